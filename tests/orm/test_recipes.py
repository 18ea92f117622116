"""The patterns that SQLAlchemy's manual teaches, each with a storable column."""

import pickle
import shutil
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta

import pytest
from sqlalchemy import (
    Column,
    Delete,
    Integer,
    MetaData,
    Select,
    String,
    Update,
    create_engine,
    event,
    inspect,
    select,
    update,
)
from sqlalchemy.ext.declarative import AbstractConcreteBase
from sqlalchemy.ext.horizontal_shard import ShardedSession
from sqlalchemy.ext.mutable import MutableDict
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Session,
    composite,
    joinedload,
    loading,
    make_transient,
    mapped_column,
    selectinload,
    with_polymorphic,
)

import labox_orm
from labox_orm import (
    ConfigurationError,
    ManifestRecord,
    MissingContentError,
    StorableFile,
    StorableMixin,
    StorableType,
    history,
    load,
    preload,
    save,
)
from tests.fixtures import app as application
from tests.fixtures.app import Run, Trial, add, count, stored, with_real_transactions
from tests.fixtures.databases import only_on

NORTH, SOUTH = Trial(site="north"), Trial(site="south")
on_sqlite = only_on("sqlite")


@pytest.fixture
def Base():
    class Base(DeclarativeBase):
        pass

    yield Base
    Base.registry.dispose()


def database(path):
    engine = create_engine(f"sqlite:///{path}")
    application.Base.metadata.create_all(engine)
    return engine


# What a tool sees


def test_no_listing_of_a_mapper_has_the_manifests():
    mapper = inspect(Run)
    columns = list(Run.__table__.columns.keys())
    assert (
        sorted(mapper.attrs.keys()) == sorted(mapper.all_orm_descriptors.keys()) == sorted(columns)
    )
    assert sorted(prop.key for prop in mapper.iterate_properties) == sorted(columns)
    assert list(mapper.relationships) == []
    assert mapper.attrs["trial_manifest"] is mapper.relationships.trial_manifest
    assert mapper.attrs.get("trial_manifest").mapper.class_ is ManifestRecord
    assert Run.__table__.c.trial.type.python_type is Trial


@on_sqlite
@pytest.mark.parametrize("loader", [joinedload, selectinload])
def test_manifest_of_a_subclass_loads_eagerly_in_a_polymorphic_query(app, Base, loader):
    class Item(Base):
        __tablename__ = "items"
        id = mapped_column(Integer, primary_key=True)
        kind = mapped_column(String(10))
        __mapper_args__ = {"polymorphic_on": kind, "polymorphic_identity": "item"}

    class Tried(StorableMixin, Item):
        trial = mapped_column(StorableType(Trial))
        __mapper_args__ = {"polymorphic_identity": "tried"}

    class Again(Tried):
        __mapper_args__ = {"polymorphic_identity": "again"}

    Base.metadata.create_all(app)
    add(app, Tried(id=1, trial=NORTH), Again(id=2, trial=SOUTH))
    any_item = with_polymorphic(Item, [Tried])
    with Session(app) as session:
        query = select(any_item).options(loader(any_item.Tried.trial_manifest))
        items = session.scalars(query.order_by(any_item.id)).all()
    assert [item.trial_manifest.tags["site"] for item in items] == ["north", "south"]
    assert list(inspect(Again).relationships) == []


# SQLAlchemy 2.0 keeps a listener for such a base, which fails once the class has gone.
class Animal(StorableMixin, AbstractConcreteBase, type("Base", (DeclarativeBase,), {})):
    strict_attrs = True
    id = mapped_column(Integer, primary_key=True)
    trial = mapped_column(StorableType(Trial))


class Cat(Animal):
    __tablename__ = "cats"
    __mapper_args__ = {"polymorphic_identity": "cat", "concrete": True}


class Dog(Animal):
    __tablename__ = "dogs"
    __mapper_args__ = {"polymorphic_identity": "dog", "concrete": True}


@on_sqlite
def test_abstract_concrete_base(app):
    Animal.registry.configure()
    Animal.metadata.create_all(app)
    add(app, Cat(id=1, trial=NORTH), Dog(id=2, trial=SOUTH))
    with Session(app) as session:
        assert {it.trial.site for it in session.scalars(select(Animal))} == {"north", "south"}


@dataclass
class Labelled:
    label: str
    trial: Trial


@on_sqlite
def test_composite_has_the_value(app, Base):
    class Card(StorableMixin, Base):
        __tablename__ = "cards"
        id = mapped_column(Integer, primary_key=True)
        label = mapped_column(String(10))
        trial = mapped_column(StorableType(Trial))
        both = composite(Labelled, "label", "trial")

    Base.metadata.create_all(app)
    add(app, Card(id=1, both=Labelled("a", NORTH)))
    with Session(app) as session:
        card = session.get(Card, 1)
        assert card.both == Labelled("a", NORTH)
        card.both.trial.counts.append(1)
        session.commit()
        session.refresh(card)
        assert card.both.trial.counts == [1]
        session.execute(update(Card).values(trial=SOUTH))
        assert card.both == Labelled("a", SOUTH)


@on_sqlite
def test_as_mutable_is_harmless(app, Base):
    class Doc(StorableMixin, Base):
        __tablename__ = "docs"
        id = mapped_column(Integer, primary_key=True)
        data = mapped_column(MutableDict.as_mutable(StorableType(dict)))

    Base.metadata.create_all(app)
    add(app, Doc(id=1, data={"a": [1]}))
    with Session(app) as session:
        session.get(Doc, 1).data["a"].append(2)
        session.commit()
    assert stored(app, Doc.data) == {"a": [1, 2]}
    with pytest.raises(ConfigurationError, match="Leave out track_changes=False"):

        class Blind(StorableMixin, Base):
            __tablename__ = "blind"
            id = mapped_column(Integer, primary_key=True)
            data = mapped_column(MutableDict.as_mutable(StorableType(dict, track_changes=False)))


# Copies of tables


@pytest.mark.parametrize("how", ["to_metadata", "pickle"])
def test_copied_metadata_makes_the_same_tables(engine, storage, how):
    if how == "pickle":
        copy = pickle.loads(pickle.dumps(application.Base.metadata))
    else:
        copy = MetaData()
        for table in application.Base.metadata.sorted_tables:
            table.to_metadata(copy)
    copy.create_all(engine)
    keys = {key["name"]: key["referred_table"] for key in inspect(engine).get_foreign_keys("runs")}
    assert keys["fk_runs_trial_labox"] == "labox_manifests"
    add(engine, Run(id=1, trial=NORTH))
    with Session(engine) as session:
        assert session.scalar(select(copy.tables["runs"].c.trial)).load(session) == NORTH


def test_history_table_keeps_old_values_through_collect(engine, storage, Base):
    class Page(StorableMixin, Base):
        __tablename__ = "pages"
        id = mapped_column(Integer, primary_key=True, autoincrement=False)
        version = mapped_column(Integer, default=1)
        trial = mapped_column(StorableType(Trial), active_history=True)

    table = Page.__table__.to_metadata(Base.metadata, name="pages_history")
    for index in table.indexes:
        index.name += "_history"
    table.append_column(Column("version", Integer, primary_key=True), replace_existing=True)

    class PageHistory(Base):
        __table__ = table

    Base.metadata.create_all(engine)
    with Session(engine) as session:

        @event.listens_for(session, "before_flush")
        def keep_old(session, *_):
            for page in session.dirty:
                added, unchanged, deleted = inspect(page).attrs.trial.history
                [old] = deleted or unchanged or added
                session.add(PageHistory(id=page.id, version=page.version, trial=old))
                page.version += 1

        session.add(page := Page(id=1, trial=Trial(site="north")))
        session.commit()
        page.trial = Trial(site="south")
        session.commit()
        page.trial.site = "east"
        session.commit()
    assert labox_orm.collect(engine, grace=timedelta(0)).ok
    with Session(engine) as session:
        old = session.scalars(select(PageHistory).order_by(PageHistory.version))
        assert [it.trial.site for it in old] == ["north", "south"]
        assert session.get(Page, 1).trial.site == "east"


@on_sqlite
def test_versioned_rows_turn_an_update_into_an_insert(app):
    add(app, Run(id=1, trial=NORTH, raw=b"kept"))
    with Session(app) as session:

        @event.listens_for(session, "before_flush")
        def new_version(session, *_):
            for run in session.dirty:
                if session.is_modified(run):
                    make_transient(run)
                    run.id = None
                    session.add(run)

        run = session.get(Run, 1)
        run.trial = Trial(site="south")
        session.commit()
        run.trial.counts.append(3)
        session.commit()
    trials = [stored(app, key=key) for key in (1, 2, 3)]
    assert trials == [NORTH, SOUTH, Trial(site="south", counts=[3])]
    assert stored(app, Run.raw, 3) == b"kept"


# Caches and tests


@on_sqlite
def test_cached_query_gives_its_values_without_the_storage(app, storage):
    add(app, Run(id=1, trial=NORTH), Run(id=2, trial=SOUTH))
    cache, query = {}, select(Run).order_by(Run.id).options(preload(Run.trial))

    def cached(state):
        if "runs" not in cache:
            cache["runs"] = pickle.dumps(state.invoke_statement().freeze())
        frozen = pickle.loads(cache["runs"])
        return loading.merge_frozen_result(state.session, state.statement, frozen, load=False)()

    for _ in range(2):
        storage.calls.clear()
        with Session(app) as session:
            event.listen(session, "do_orm_execute", cached)
            assert [run.trial for run in session.scalars(query)] == [NORTH, SOUTH]
    assert storage.calls == []


class Filed(StorableMixin, type("Base", (DeclarativeBase,), {})):
    __tablename__ = "filed"
    id: Mapped[int] = mapped_column(primary_key=True)
    file: Mapped[StorableFile] = mapped_column(StorableType(StorableFile))


@on_sqlite
def test_pickled_entity_keeps_its_file_without_the_bytes(app):
    data = bytes(range(256)) * 1000
    Filed.metadata.create_all(app)
    add(app, Filed(id=1, file=StorableFile(data, "a.bin")))
    with Session(app) as session:
        pickled = pickle.dumps(session.get(Filed, 1, options=[preload(Filed.file)]))
    assert len(pickled) < 10_000
    file = pickle.loads(pickle.dumps(pickle.loads(pickled))).file
    assert (file.filename, file.read()) == ("a.bin", data)
    assert file.url().startswith("file://")


def test_outer_transaction_of_a_test_takes_everything_back(app):
    with with_real_transactions(app).connect() as connection:
        outer = connection.begin()
        with Session(connection, join_transaction_mode="create_savepoint") as session:
            session.add(run := Run(id=1, trial=Trial(site="north")))
            session.commit()
            run.trial.counts.append(1)
            session.commit()
            run.trial = SOUTH
            session.flush()
            session.rollback()
        with Session(connection, join_transaction_mode="create_savepoint") as session:
            assert session.get(Run, 1).trial.counts == [1]
        outer.rollback()
    assert (count(app, Run), count(app)) == (0, 0)


# Several databases


@pytest.fixture
def shards(tmp_path, storage):
    return {name: database(tmp_path / f"{name}.db") for name in ("even", "odd")}


def sharded(shards):
    return ShardedSession(
        shards=shards,
        shard_chooser=lambda mapper, run, **_: "odd" if run is not None and run.id % 2 else "even",
        identity_chooser=lambda *_, **__: list(shards),
        execute_chooser=lambda _: list(shards),
    )


def test_each_value_is_in_the_shard_of_its_row(shards):
    with sharded(shards) as session:
        session.add_all(Run(id=n, notes={"n": n}, raw=bytes(100_000 + n)) for n in range(4))
        session.commit()
    assert [count(engine) for engine in shards.values()] == [4, 4]
    for options in ([], [preload(Run.notes)]):
        with sharded(shards) as session:
            runs = session.scalars(select(Run).options(*options))
            assert {run.id: run.notes["n"] for run in runs} == {n: n for n in range(4)}
    with sharded(shards) as session:
        run = session.get(Run, 3)
        run.notes["n"] = "edited"
        session.commit()
        assert [load(session, it)["n"] for it in history(run, "notes")] == ["edited", 3]
        assert run.raw_manifest.contents[0].content_size == 100_003
        assert run.raw_manifest.contents[0].url().startswith("file://")
        refs = session.scalars(select(Run.notes)).all()
        assert {ref.load(session)["n"] for ref in refs} == {0, 1, 2, "edited"}
        session.execute(update(Run).where(Run.id < 2).values(trial=NORTH))
        manifest = save(session, SOUTH)
        session.commit()
        assert load(session, manifest.id) == SOUTH
    assert [stored(shards["even"], key=0), stored(shards["odd"], key=1)] == [NORTH, NORTH]
    assert all(labox_orm.verify(engine).ok for engine in shards.values())


def test_ref_from_another_shard_is_refused(shards):
    add(shards["odd"], Run(id=1, trial=NORTH))
    with sharded(shards) as session:
        session.add(Run(id=2, trial=session.scalar(select(Run.trial))))
        with pytest.raises(MissingContentError, match="another database"):
            session.commit()


ROUTERS = {
    "by the flush": lambda session, clause: (
        session._flushing or isinstance(clause, Update | Delete)
    ),
    "by the statement": lambda session, clause: not isinstance(clause, Select),
}


@pytest.mark.parametrize("router", ROUTERS)
def test_writes_go_to_the_primary_and_are_read_back_before_the_replica_has_them(
    tmp_path, storage, router
):
    primary = database(tmp_path / "primary.db")
    add(primary, Run(id=1, trial=NORTH, notes={"n": 0}))
    shutil.copy(tmp_path / "primary.db", tmp_path / "replica.db")
    replica = create_engine(f"sqlite:///file:{tmp_path}/replica.db?mode=ro&uri=true")

    class Routing(Session):
        def get_bind(self, mapper=None, clause=None):
            return primary if ROUTERS[router](self, clause) else replica

    with Routing(expire_on_commit=False) as session:
        run = session.get(Run, 1)
        assert (run.trial, run.trial_manifest.tags) == (NORTH, {"site": "north"})
        manifest = save(session, SOUTH)
        assert (manifest.tags, load(session, manifest)) == ({"site": "south"}, SOUTH)
        run.trial, run.notes = manifest, {"n": 1}
        session.commit()
        assert (run.trial, run.trial_manifest.tags) == (SOUTH, {"site": "south"})
        assert [load(session, it) for it in history(run, "notes")] == [{"n": 1}, {"n": 0}]
    assert (stored(primary), stored(replica)) == (SOUTH, NORTH)


@on_sqlite
def test_context_variables_reach_the_storages_threads(app, storage):
    request, seen = ContextVar("request", default=None), []
    storage.before = lambda *_: seen.append(request.get())
    request.set("mine")
    add(app, *(Run(id=n, raw=bytes([n]) * 300_000) for n in range(3)))
    with Session(app) as session:
        session.scalars(select(Run).options(preload(Run.raw))).all()
    assert min(storage.count("write"), storage.count("read")) >= 3
    assert set(seen) == {"mine"}
