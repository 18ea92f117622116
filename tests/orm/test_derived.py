"""Derived columns, on each way of writing their source."""

import io
import pickle
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, TypedDict

import numpy as np
import pytest
from pydantic import BaseModel
from sqlalchemy import (
    JSON,
    DateTime,
    ForeignKey,
    Integer,
    Numeric,
    String,
    func,
    insert,
    null,
    select,
    update,
)
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    MappedAsDataclass,
    Session,
    make_transient,
    mapped_column,
)
from sqlalchemy.orm.attributes import flag_modified

import labox_orm
from labox_orm import (
    ConfigurationError,
    DerivedWriteError,
    ModelMixin,
    SerializationError,
    StorableFile,
    StorableMixin,
    StorableSpec,
    StorableType,
    backfill,
    derived_column,
    history,
    load,
    rewrite,
)
from tests.fixtures.app import Trial, add, count, in_both_modes, statements, stored
from tests.fixtures.databases import only_on

on_sqlite = only_on("sqlite")
calls = []


def total(counts):
    calls.append(counts)
    if 13 in counts:
        raise ValueError("unlucky")
    return sum(counts) or None


def upper(file):
    return StorableFile(file.read().upper(), "upper.txt")


class Base(StorableMixin, DeclarativeBase):
    pass


class Study(Base):
    __tablename__ = "studies"
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "study"}
    id: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[str] = mapped_column(String(10), default="study")
    name: Mapped[str | None] = mapped_column(String(10))
    old = mapped_column(JSON(none_as_null=True))
    trial: Mapped[Trial | None] = mapped_column("trial_id", StorableType(Trial))
    site: Mapped[str | None] = derived_column("trial.site", "site_name", String(10), index=True)
    total: Mapped[int | None] = derived_column("trial.counts", using=total)
    counts = derived_column("trial.counts", JSON)
    file: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile))
    loud = derived_column("file", StorableType(StorableFile), using=upper)
    loud_size = derived_column("loud.size", Integer)


class Survey(Study):
    __tablename__ = "derived_surveys"
    __mapper_args__ = {"polymorphic_identity": "survey"}
    study_id: Mapped[int] = mapped_column(ForeignKey("studies.id"), primary_key=True)
    file_name = derived_column("file.filename", String(20))


@pytest.fixture
def app(engine, storage):
    Base.metadata.create_all(engine)
    add(engine, Study(id=1, trial=Trial(site="north", counts=[1, 2])))
    calls.clear()
    return engine


def table(engine):
    """Return each row's derived columns, having checked them against its value."""
    with Session(engine) as session:
        studies = session.scalars(select(Study).order_by(Study.id)).all()
        for it in studies:
            assert (it.site, it.counts) == (
                (it.trial.site, it.trial.counts) if it.trial else (None, None)
            )
        return [(it.site, it.total) for it in studies]


def south():
    return Trial(site="south", counts=[5])


def ref(session):
    return labox_orm.save(session, south())


def upsert(session, rows, more=(), **changes):
    name = session.bind.dialect.name
    module = {"sqlite": sqlite, "postgresql": postgresql}.get(name, mysql)
    statement = module.insert(Study).values(rows)
    proposed = statement.inserted if module is mysql else statement.excluded
    changes = {key: proposed[key] if it is ... else it for key, it in changes.items()}
    changes.update(more)
    if module is mysql:
        return session.execute(statement.on_duplicate_key_update(changes))
    return session.execute(statement.on_conflict_do_update(index_elements=["id"], set_=changes))


def edit(session):
    trial = session.get(Study, 1).trial
    trial.site, trial.counts[:] = "south", [5]


def merge_edited(session):
    with Session(session.bind) as other:
        study = other.get(Study, 1)
        trial = study.trial
    trial.site, trial.counts[:] = "south", [5]
    session.merge(pickle.loads(pickle.dumps(study)))


REPLACING = {
    "assignment": lambda s: setattr(s.get(Study, 1), "trial", south()),
    "dict": lambda s: setattr(s.get(Study, 1), "trial", {"site": "south", "counts": [5]}),
    "edit": edit,
    "ref": lambda s: setattr(s.get(Study, 1), "trial", ref(s)),
    "merge": lambda s: s.merge(Study(id=1, trial=south())),
    "merge of an edit": merge_edited,
    "update": lambda s: s.execute(update(Study).values(trial=south())),
    "update to a ref": lambda s: s.execute(update(Study).values({Study.trial: ref(s)})),
    "update by key": lambda s: s.execute(update(Study), [{"id": 1, "trial": south()}]),
    "legacy update": lambda s: s.query(Study).update({"trial": south()}),
    "upsert": lambda s: upsert(s, {"id": 1, "trial": south()}, trial_id=...),
    "upsert of all": lambda s: upsert(s, {"id": 1, "trial": south()}, trial_id=..., site_name=...),
    "upsert by attribute": lambda s: upsert(s, {"id": 1}, {Study.trial: south()}),
    "upsert of a value": lambda s: upsert(s, {"id": 1}, trial_id=south()),
}


@pytest.mark.parametrize("way", REPLACING)
def test_it_follows_a_new_value(app, way):
    with Session(app) as session:
        REPLACING[way](session)
        session.commit()
    assert table(app) == [("south", 5)]


CLEARING = {
    "assignment": lambda s: setattr(s.get(Study, 1), "trial", None),
    "update": lambda s: s.execute(update(Study).values(trial=None)),
    "update by key": lambda s: s.execute(update(Study), [{"id": 1, "trial": None}]),
    "upsert": lambda s: upsert(s, {"id": 1}, trial_id=None),
    "upsert of nothing": lambda s: upsert(s, {"id": 1}, trial_id=...),
}


@only_on("sqlite", "postgresql")
@pytest.mark.parametrize("way", CLEARING)
def test_it_follows_none(app, way):
    with Session(app) as session:
        CLEARING[way](session)
        assert session.scalar(select(Study.id).where(Study.counts.is_(None))) == 1
        session.commit()
    assert table(app) == [(None, None)]


def clone(session):
    study = session.get(Study, 1)
    make_transient(study)
    study.id, study.trial = 2, south()
    session.add_all([study, Study(id=3)])


ROWS = [{"id": 2, "trial": south()}, {"id": 3, "trial": None}]
ADDING = {
    "add": lambda s: s.add_all(Study(**row) for row in ROWS),
    "clone": clone,
    "insert": lambda s: s.execute(insert(Study), ROWS),
    "values": lambda s: s.execute(insert(Study).values(ROWS)),
    "upsert": lambda s: upsert(s, ROWS, trial_id=...),
}


@pytest.mark.parametrize("way", ADDING)
def test_new_rows_have_it(app, way):
    with Session(app) as session:
        ADDING[way](session)
        session.commit()
    assert table(app) == [("north", 3), ("south", 5), (None, None)]


REFUSED = {
    "assignment": lambda s: setattr(s.get(Study, 1), "site", "x"),
    "None": lambda s: setattr(s.get(Study, 1), "site", None),
    "del": lambda s: delattr(s.get(Study, 1), "site"),
    "constructor": lambda s: Study(site="x"),
    "update": lambda s: s.execute(update(Study).values(site="x")),
    "insert": lambda s: s.execute(insert(Study), [{"id": 2, "trial": south(), "site": "x"}]),
    "upsert": lambda s: upsert(s, {"id": 1, "trial": south()}, site_name=...),
    "expression": lambda s: setattr(s.get(Study, 1), "trial", null()) or s.flush(),
    "expression in an update": lambda s: s.execute(update(Study).values(trial=null())),
    "from a select": lambda s: s.execute(
        insert(Study).from_select(["id", "trial_id"], select(Study.id + 1, Study.trial))
    ),
    "core": lambda s: s.execute(update(Study.__table__).values(trial_id=None)),
    "core, of the column": lambda s: s.execute(update(Study.__table__).values(site_name="x")),
    "core, from a select": lambda s: s.execute(
        insert(Study.__table__).from_select(["id", "trial_id"], select(Study.id + 1, Study.trial))
    ),
    "core upsert": lambda s: s.execute(
        sqlite.insert(Study.__table__)
        .values(id=1)
        .on_conflict_do_update(["id"], set_={"trial_id": None})
    ),
    "flag_modified": lambda s: flag_modified(s.get(Study, 1), "site"),
    "mappings": lambda s: s.bulk_update_mappings(Study, [{"id": 1, "trial": None}]),
}


@on_sqlite
@pytest.mark.parametrize("way", REFUSED)
def test_what_would_part_it_from_its_source_is_refused(app, way):
    with Session(app) as session, pytest.raises(DerivedWriteError, match=r"Study\.site is derived"):
        REFUSED[way](session)
    assert table(app) == [("north", 3)]


@in_both_modes
def test_it_is_written_with_its_source_and_only_then(app):
    with Session(app) as session, statements(app) as sent:
        study = session.get(Study, 1)
        study.name, study.site, study.trial = "n", study.site, study.trial.model_copy(deep=True)
        session.flush()
        [written] = (it for it in sent if it.startswith("UPDATE"))
        assert ("site_name" in written, calls) == (False, [])
        study.trial.counts.append(4)
        session.flush()
        assert ["site_name" in it for it in sent if "trial_id=" in it and "UPDATE" in it] == [True]
        study.trial.counts.append(8)
        assert (study.total, study.counts) == (7, [1, 2, 4])
        session.rollback()
        assert study.total == 3


@only_on("postgresql")
def test_the_last_of_two_writers_brings_all_its_columns(app):
    with Session(app) as slow, Session(app) as quick:
        study = slow.get(Study, 1)
        quick.get(Study, 1).trial = south()
        quick.commit()
        study.trial = Trial(site="north", counts=[3])
        slow.commit()
    assert table(app) == [("north", 3)]


@on_sqlite
def test_loaded_entity_shows_an_update(app):
    with Session(app) as session:
        study = session.get(Study, 1)
        session.execute(update(Study).values(trial=south()))
        assert (study.site, study.total) == ("south", 5)


@on_sqlite
@pytest.mark.parametrize("way", ["add", "insert"])
def test_failure_of_using_names_the_column_and_the_row(app, storage, way):
    before, row = storage.files(), {"id": 7, "trial": Trial(site="x", counts=[13])}
    with Session(app) as session:
        session.add(Study(**row)) if way == "add" else None
        with pytest.raises(
            SerializationError, match=r"Study\.total .* key 7\. ValueError: unlucky"
        ):
            session.flush() if way == "add" else session.execute(insert(Study), [row])
    assert (count(app, Study), storage.files()) == (1, before)


@in_both_modes
def test_storable_one_is_replaced_and_collected_with_its_source(app):
    class Pipe(io.RawIOBase):
        readinto, readable = io.BytesIO(b"once").readinto, lambda _: True

    with Session(app) as session:
        session.add(survey := Survey(id=2, file=StorableFile(Pipe(), "a.txt")))
        session.commit()
        assert (survey.loud.read(), survey.loud_size, survey.file_name) == (b"ONCE", 4, "a.txt")
        with pytest.raises(DerivedWriteError, match="cannot be assigned"):
            survey.loud = StorableFile(b"mine")
        survey.file = StorableFile(b"again", "b.txt")
        session.commit()
        assert [load(session, it).read() for it in history(survey, "loud")] == [b"AGAIN", b"ONCE"]
        survey.file = None
        session.commit()
        assert (survey.loud, survey.loud_size, survey.file_name) == (None, None, None)
        with pytest.raises(DerivedWriteError, match=r"Survey\.file_name .* statement on Study"):
            session.execute(update(Study).values(file=StorableFile(b"all")))
    if not app.dialect.is_async:
        labox_orm.collect(app, grace=timedelta(0))
        assert count(app) == 1


def test_erase_takes_what_was_derived_from_each_version(app, storage):
    with Session(app) as session:
        session.add(study := Study(id=2, file=StorableFile(b"secret one")))
        session.commit()
        study.file = StorableFile(b"secret two")
        last = study.file_manifest.id
        session.delete(study)
        session.commit()
    assert labox_orm.erase(app, last).manifests_removed == 4
    assert not any(b"secret" in path.read_bytes().lower() for path in storage.files())


def test_backfill_fills_it_and_reports_the_rows_that_fail(app):
    add(app, *(Study(id=n, trial=Trial(site=str(n), counts=[n - 2])) for n in (2, 3)), Study(id=4))
    with Session(app) as session:
        unlucky = labox_orm.save(session, Trial(site="x", counts=[13])).id.hex
        session.commit()
    with app.begin() as connection:
        connection.exec_driver_sql(
            f"INSERT INTO studies (id, kind, trial_id) VALUES (5, 'study', '{unlucky}')"
        )
        connection.exec_driver_sql("UPDATE studies SET total = NULL WHERE id < 3")
        connection.exec_driver_sql("UPDATE studies SET total = 99 WHERE id IN (3, 4)")

    def totals():
        with Session(app) as session:
            return session.scalars(select(Study.total).order_by(Study.id)).all()

    report = backfill(app, Study.trial, Study.total)
    assert (report.rows_filled, report.rows_empty, totals()) == (1, 1, [3, None, 99, 99, None])
    [problem] = report.problems
    assert (problem.key, "unlucky" in problem.message) == (5, True)
    assert backfill(app, Study.trial, Study.total, overwrite=True).rows_filled == 2
    assert totals() == [3, None, 1, None, None]
    with pytest.raises(ConfigurationError, match=r"derived from Study\.trial"):
        backfill(app, Study.file, Study.total)
    with pytest.raises(ConfigurationError, match="is for derived columns"):
        backfill(app, Study.old, Study.trial, overwrite=True)


@only_on("postgresql", "mariadb")
def test_backfill_does_not_overwrite_what_the_application_writes_meanwhile(app, storage):
    def replace(operation, key):
        storage.before = lambda *_: None
        with Session(app) as session:
            session.get(Study, 1).trial = south()
            session.commit()

    storage.before = replace
    assert backfill(app, Study.trial, Study.total, overwrite=True).ok
    assert table(app) == [("south", 5)]


def test_backfill_of_a_source_and_of_a_storable_one_bring_what_follows(app):
    add(app, Survey(id=2, old={"site": "east", "counts": [4]}, file=StorableFile(b"abc", "a.txt")))
    assert backfill(app, Study.old, Study.trial).rows_filled == 1
    assert table(app) == [("north", 3), ("east", 4)]
    with app.begin() as connection:
        connection.exec_driver_sql("UPDATE studies SET loud = NULL, loud_size = NULL")
        connection.exec_driver_sql("UPDATE derived_surveys SET file_name = NULL")
    assert backfill(app, Study.file, Study.loud).rows_filled == 1
    assert backfill(app, Study.file, Survey.file_name).rows_filled == 1
    assert (stored(app, Study.loud, 2).read(), stored(app, Study.loud_size, 2)) == (b"ABC", 3)
    assert stored(app, Survey.file_name, 2) == "a.txt"


@pytest.fixture
def entity():
    """Makes an entity with a column `data` and a column `shown` that is derived from it."""
    bases = []

    def make(cls, path, *args, mixins=(), data=None, **options):
        bases.append(base := type("Base", (*mixins, StorableMixin, DeclarativeBase), {}))
        columns = {
            "id": mapped_column(Integer, primary_key=True),
            "data": mapped_column(StorableType(cls), **(data or {})),
            "shown": derived_column(path, *(args or [JSON]), **options),
        }
        made = type("Row", (base,), {"__tablename__": "derived_rows", **columns})
        base.registry.configure()
        return made

    yield make
    for base in bases:
        base.registry.dispose()


def test_rewrite_brings_it_up_to_date(engine, storage, entity):
    class Before(BaseModel):
        a: int

    class After(BaseModel):
        a: int
        b: int = 7

    Old = entity(Before, "data.a")
    Old.metadata.create_all(engine)
    add(engine, Old(id=1, data=Before(a=1)))
    New = entity(After, "data.b")
    assert rewrite(engine, New.data).rows_rewritten == 1
    assert stored(engine, New.shown) == 7


class Order(BaseModel):
    prices: list[Decimal]
    at: datetime | None = None

    @cached_property
    def total(self):
        return sum(self.prices)


def test_decimal_from_a_cache_that_an_edit_has_outdated(engine, storage, entity):
    Row = entity(list[Order], "data", Numeric, using=lambda orders: orders[0].total)
    Row.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(row := Row(id=1, data=[Order(prices=["1.5"])]))
        assert row.data[0].total == Decimal("1.5")
        row.data[0].prices.append(Decimal("19.25"))
        session.commit()
    assert stored(engine, Row.shown) == Decimal("20.75")


def test_time_with_a_zone_is_kept_in_utc(engine, storage, entity):
    Row = entity(Order, "data.at", DateTime)
    Row.metadata.create_all(engine)
    add(engine, Row(id=1, data=Order(prices=[], at="2026-01-01T12:00+05:00")))
    assert stored(engine, Row.shown) == datetime(2026, 1, 1, 7)


def test_row_that_a_constraint_refuses_is_reported_and_the_others_go_on(engine, storage, entity):
    Old = entity(dict, "data.absent", Integer, unique=True)
    Old.metadata.create_all(engine)
    add(engine, *(Old(id=key, data={"a": a}) for key, a in enumerate([1, 1, 2], 1)))
    New = entity(dict, "data.a", Integer, unique=True)
    report = backfill(engine, New.data, New.shown)
    assert (report.rows_filled, [it.key for it in report.problems]) == (2, [2])
    Typed = entity(
        Annotated[dict, StorableSpec(serializer="labox.msgpack.value@v1")], "data.a", Integer
    )
    report = rewrite(engine, Typed.data)
    assert (report.rows_rewritten, [it.key for it in report.problems]) == (2, [2])


class Lab(BaseModel):
    country: str | None = None

    @property
    def code(self):
        return self.country[:2]


class Farm(Lab):
    cows: int = 0


@dataclass
class Place:
    lab: Lab | None
    extra: Any = None


class Named(TypedDict, total=False):
    lab: Lab


PATHS = [
    (Place, "lab.country", Place(Lab(country="Peru")), "Peru"),
    (Place, "lab.country", Place(None), None),
    (Place, "lab", Place(Lab(country="Peru")), {"country": "Peru"}),
    (Place, "lab.code", Place(Lab(country="Peru")), "Pe"),
    (Place, "extra.a.b", Place(None, {"a": {"b": 0}}), 0),
    (Named, "lab.country", {}, None),
    (dict, "a.b", {"a": {}}, None),
    (dict, "a.count", {"a": "text"}, None),
    (dict, "items", {"items": [1]}, [1]),
    (dict[str, Lab], "x.country", {"x": Lab(country="Mali")}, "Mali"),
    (Lab | Trial, "site", Lab(), None),
    (Lab, "cows", Lab(), None),
    (np.ndarray, "ndim", np.eye(2), 2),
    (StorableFile, "content_type", StorableFile(b"", "a.csv"), "text/csv"),
]


@on_sqlite
@pytest.mark.parametrize(("cls", "path", "value", "expected"), PATHS)
def test_paths(engine, storage, entity, cls, path, value, expected):
    Row = entity(cls, f"data.{path}")
    Row.metadata.create_all(engine)
    add(engine, Row(id=1, data=value))
    assert stored(engine, Row.shown) == expected


@pytest.mark.parametrize(
    ("cls", "path", "message"),
    [
        (Place, "data.lab.county", "Lab has no field 'county'"),
        (Place, "data.lab.country.length", "str has no field 'length'"),
        (Named, "data.farm", "Named has no field 'farm'"),
        (dict[str, Lab], "data.x.y", "Lab has no field 'y'"),
        (list[Lab], "data.0", "pass using="),
        (Lab, "data.model_dump", "pass using="),
        (StorableFile, "data.sise", "no field 'sise'"),
        (Lab, "id", "no storable attribute of Row. Those are: data"),
        (Lab, "data..country", "takes a path"),
    ],
)
def test_wrong_path_fails_when_mappers_are_configured(entity, cls, path, message):
    with pytest.raises(ConfigurationError, match=message):
        entity(cls, path)


def test_unusable_columns_are_refused(entity):
    with pytest.raises(ConfigurationError, match="or have a default"):
        entity(Lab, "data.country", server_default=func.now())
    with pytest.raises(ConfigurationError, match="derived from itself"):
        entity(Lab, "shown", StorableType(Lab))


@on_sqlite
def test_default_of_the_source_and_edits_of_a_storable_one(engine, storage, entity):
    Row = entity(dict, "data.inner", StorableType(list), data={"default": {"inner": [1]}})
    Row.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(row := Row(id=1))
        session.execute(insert(Row), [{"id": 2}])
        session.commit()
        assert (row.shown, session.get(Row, 2).shown) == ([1], [1])
        row.data = {"inner": [5]}
        session.commit()
        session.delete(row)
        session.add(row := Row(id=1))
        session.commit()
        assert (row.data, row.shown) == ({"inner": [1]}, [1])
        row.shown.append(2)
        with pytest.raises(DerivedWriteError, match="cannot be edited"):
            session.commit()


@on_sqlite
def test_dataclass_and_validated_entities(engine, storage, entity):
    class Card(StorableMixin, type("Base", (MappedAsDataclass, DeclarativeBase), {})):
        __tablename__ = "cards"
        id: Mapped[int] = mapped_column(primary_key=True)
        trial: Mapped[Trial] = mapped_column(StorableType(Trial))
        site: Mapped[str] = derived_column("trial.site", init=False)

    Row = entity(Trial, "data.site", String(10), mixins=[ModelMixin], nullable=False)
    for cls in (Card, Row):
        cls.metadata.create_all(engine)
    dump = {"id": 1, "data": {"site": "south", "counts": []}, "shown": "stale"}
    add(engine, Card(1, south()), Row.model_validate(dump))
    with Session(engine) as session:
        assert session.get(Card, 1).site == "south"
        assert session.get(Row, 1).model_dump() == dump | {"shown": "south"}
