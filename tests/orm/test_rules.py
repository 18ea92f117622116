"""Constraints and validators in a column's type hold on every way of writing."""

from typing import Annotated

import numpy as np
import pytest
from pydantic import AfterValidator, Field, PositiveInt
from sqlalchemy import JSON, create_engine, insert, select, update
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import (
    InvalidValueError,
    SerializationError,
    StorableMixin,
    StorableType,
    backfill,
    save,
)
from tests.fixtures.app import add, count, stored


class Base(DeclarativeBase):
    pass


class Row(StorableMixin, Base):
    __tablename__ = "rows"
    id: Mapped[int] = mapped_column(primary_key=True)
    old = mapped_column(JSON)
    positive = mapped_column(StorableType(list[PositiveInt]))
    whole = mapped_column(StorableType(list[int]))
    words = mapped_column(StorableType(list[str]))
    short = mapped_column(StorableType(Annotated[bytes, Field(max_length=4)]))
    ordered = mapped_column(StorableType(Annotated[list[int], AfterValidator(sorted)]))
    trace = mapped_column(StorableType(np.ndarray))


class Defaulted(StorableMixin, Base):
    __tablename__ = "defaulted"
    id: Mapped[int] = mapped_column(primary_key=True)
    positive = mapped_column(StorableType(list[PositiveInt]), default=[1, -1])


@pytest.fixture
def app(sqlite_url, storage):
    engine = create_engine(sqlite_url)
    Base.metadata.create_all(engine)
    add(engine, Row(id=1, positive=[1], whole=[1, -1], words=["a"]))
    yield engine
    engine.dispose()


WAYS = {
    "constructor": lambda s: Row(positive=[1, -1]),
    "assignment": lambda s: setattr(s.get(Row, 1), "positive", [1, -1]),
    "edit": lambda s: s.get(Row, 1).positive.append(-1),
    "ref": lambda s: s.add(Row(positive=s.scalar(select(Row.whole)))),
    "insert": lambda s: s.execute(insert(Row), [{"positive": [1, -1]}]),
    "update": lambda s: s.execute(update(Row).values(positive=[1, -1])),
    "update_with_ref": lambda s: s.execute(
        update(Row).values(positive=s.scalar(select(Row.whole)))
    ),
    "default": lambda s: s.add(Defaulted()),
    "save": lambda s: save(s, [1, -1], cls=list[PositiveInt]),
}


@pytest.mark.parametrize("way", WAYS)
def test_broken_constraint_is_refused(app, way):
    def write(session):
        WAYS[way](session)
        session.commit()

    with Session(app) as session, pytest.raises(InvalidValueError, match="greater than 0") as error:
        write(session)
    assert (error.value.path, isinstance(error.value, ValueError)) == ((1,), True)
    assert (stored(app, Row.positive), count(app)) == ([1], 3)


def test_length_of_bytes():
    assert Row(short=b"1234").short == b"1234"
    with pytest.raises(InvalidValueError, match=r"Row\.short"):
        Row(short=b"12345")


def test_backfill_reports_a_broken_constraint(app):
    add(app, Row(id=2, old=[-1]), Row(id=3, old=[1]))
    report = backfill(app, Row.old, Row.positive, convert=list)
    assert ([it.key for it in report.problems], report.rows_filled) == ([2], 1)


def test_validator_changes_an_assigned_value_but_not_an_edited_one(app):
    with Session(app) as session:
        row = session.get(Row, 1)
        row.ordered = [2, 1]
        session.commit()
        assert stored(app, Row.ordered) == row.ordered == [1, 2]
        row.ordered.append(0)
        with pytest.raises(InvalidValueError, match=r"Row\.ordered"):
            session.commit()


def test_ref_is_not_read_for_a_like_column_without_rules(app, storage):
    with Session(app) as session:
        session.add(Row(id=2, whole=session.scalar(select(Row.positive))))
        session.commit()
    assert (storage.count("read"), stored(app, Row.whole, 2)) == (0, [1])


@pytest.mark.parametrize("name", ["whole", "trace"])
def test_ref_that_the_column_could_never_load_is_refused(app, name):
    with Session(app) as session:
        ref = session.scalar(select(Row.words))
    with pytest.raises(SerializationError, match=f"Row.{name}"):
        add(app, Row(id=2, **{name: ref}))
    assert count(app, Row) == 1
