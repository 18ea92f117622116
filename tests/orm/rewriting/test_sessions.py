"""What an ordinary session does with a value that other code has stored."""

import warnings

import pytest
from pydantic import BaseModel
from sqlalchemy.orm import Session

from labox_orm import LaboxWarning, SerializationError
from tests.fixtures.app import statements
from tests.orm.rewriting.support import (
    assign,
    entity,
    fill,
    in_metres,
    in_millimetres,
    lengths,
    model,
    old_rods,
    refs,
    values,
)


class Point(BaseModel):
    x: int


def by_version(engine):
    Run = old_rods(engine, 1)
    return Run, in_millimetres()(length=1000)


def by_column(engine):
    class Old(BaseModel):
        across: int

    fill(engine, entity(engine, Old), Old(across=1))
    return entity(engine, Point, upgrade=lambda data: {"x": data["across"]}), Point(x=1)


def from_a_dict(engine):
    fill(engine, entity(engine, dict), {"across": 1})
    return entity(engine, Point, upgrade=lambda data: {"x": data["across"]}), Point(x=1)


def with_a_lost_field(engine):
    Run = entity(engine)
    fill(engine, Run, model(length=int, note=str)(length=1, note="bent"))
    return Run, in_metres()(length=1)


@pytest.mark.parametrize("release", [by_version, by_column, from_a_dict, with_a_lost_field])
def test_loading_and_committing_an_old_value_writes_nothing(engine, storage, release):
    Run, expected = release(engine)
    files = storage.files()
    with statements(engine) as sent, Session(engine) as session:
        value = session.get_one(Run, 1).value
        session.commit()
    assert value == expected
    assert [sql for sql in sent if not sql.startswith("SELECT")] == []
    assert storage.files() == files


def test_edit_of_an_old_value_is_saved_at_todays_version(engine):
    Run, _ = by_version(engine)
    with Session(engine) as session, session.begin():
        session.get_one(Run, 1).value.length += 1
    assert lengths(engine, Run) == [1001]
    Rod = in_metres()
    with pytest.raises(SerializationError, match="version"):
        values(engine, Run)
    assign(engine, Run, 1, Rod(length=2))
    assert values(engine, Run) == [Rod(length=2)]


@pytest.mark.parametrize("release", [by_column, from_a_dict])
def test_edit_of_a_value_that_the_column_upgraded_is_saved_in_todays_form(engine, release):
    Run, _ = release(engine)
    with Session(engine) as session, session.begin():
        session.get_one(Run, 1).value.x += 1
    assert values(engine, entity(engine, Point)) == [Point(x=2)]


def in_place(row):
    row.value.length = 2


def by_a_copy(row):
    row.value = row.value.model_copy(update={"length": 2})


@pytest.mark.parametrize("edit", [in_place, by_a_copy])
def test_older_code_is_warned_before_it_erases_a_newer_field(engine, storage, edit):
    Run, _ = with_a_lost_field(engine)
    before = refs(engine, Run), storage.files()
    with warnings.catch_warnings(action="error", category=LaboxWarning), Session(engine) as session:
        edit(session.get_one(Run, 1))
        with pytest.raises(LaboxWarning, match=r"Rod\.note"):
            session.commit()
    assert (refs(engine, Run), storage.files()) == before

    with Session(engine) as session:
        edit(session.get_one(Run, 1))
        with pytest.warns(LaboxWarning, match=r"Rod\.note"):
            session.commit()
    assert values(engine, Run)[0].length == 2
