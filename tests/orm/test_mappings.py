import dataclasses
import pickle
import subprocess
import sys
import textwrap
import uuid
from collections import Counter
from typing import TypedDict

import flask
import flask_sqlalchemy
import numpy as np
import numpy.typing as npt
import pydantic
import pytest
import sqlmodel
from sqlalchemy import (
    Column,
    ForeignKey,
    Integer,
    MetaData,
    String,
    Table,
    create_engine,
    event,
    insert,
    inspect,
    select,
    text,
)
from sqlalchemy.exc import CompileError
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    MappedAsDataclass,
    Session,
    mapped_column,
    registry,
    validates,
    with_polymorphic,
)
from sqlalchemy.orm.exc import StaleDataError

from labox_orm import (
    ConfigurationError,
    ContentRecord,
    ManifestRecord,
    NotRegisteredError,
    Registry,
    SerializationError,
    StorableFile,
    StorableMixin,
    StorableType,
    history,
    load,
    preload,
)
from labox_orm.builtin import CsvSerializer, FileStorage
from tests.fixtures.app import Run, Trial, add, count, in_both_modes, stored
from tests.fixtures.databases import only_on

on_sqlite = only_on("sqlite")


@pytest.fixture
def Base():
    class Base(DeclarativeBase):
        pass

    yield Base
    Base.registry.dispose()


@pytest.fixture
def Item(Base):
    class Item(StorableMixin, Base):
        __abstract__ = True
        __tablename__ = "items"
        id: Mapped[int] = mapped_column(primary_key=True)

    return Item


def exercise(engine, entity, key="data", identity=1, **others):
    """Take one attribute through a value's whole life."""
    attribute = getattr(entity, key)
    add(engine, entity(**others or {"id": identity}, **{key: {"n": 1}}))
    with Session(engine) as session:
        row = session.get(entity, identity, options=[preload(attribute)])
        session.expunge(row)
        assert getattr(row, key) == {"n": 1}
        session.add(row)
        getattr(row, key)["n"] = 2
        session.commit()
        setattr(row, key, {"n": 3})
        session.commit()
        assert [load(session, m)["n"] for m in history(row, key)] == [3, 2, 1]
        assert getattr(row, f"{key}_manifest") is history(row, key)[0]
    assert stored(engine, attribute, identity) == {"n": 3}


def test_column_without_the_mixin_is_an_error(Base):
    with pytest.raises(ConfigurationError, match=r"Plain\.data.*needs StorableMixin"):

        class Plain(Base):
            __tablename__ = "plain"
            id: Mapped[int] = mapped_column(primary_key=True)
            data = mapped_column(StorableType(dict))


@pytest.mark.parametrize(
    "arguments",
    [{"cls": "dict"}, {"cls": None}, {"keep_versions": -1}, {"serializer": 3}, {"storage": dict}],
)
def test_bad_options_are_refused_at_once(arguments):
    with pytest.raises(ConfigurationError):
        StorableType(**{"cls": dict} | arguments)


@pytest.mark.parametrize("options", [{"onupdate": dict}, {"default": lambda context: {}}])
def test_values_that_only_a_statement_could_make_are_refused(Item, options):
    with pytest.raises(ConfigurationError, match=r"Late\.data.*listener"):

        class Late(Item):
            data = mapped_column(StorableType(dict), **options)


def test_column_cannot_be_a_primary_key(Base):
    with pytest.raises(ConfigurationError, match=r"Keyed\.data cannot be a primary key"):

        class Keyed(StorableMixin, Base):
            __tablename__ = "keyed"
            data = mapped_column(StorableType(dict), primary_key=True)


def test_name_of_the_manifest_must_be_free(Item):
    with pytest.raises(ConfigurationError, match="needs the name 'extra_manifest'"):

        class Late(Item):
            extra = mapped_column(StorableType(dict))
            extra_manifest = mapped_column(Integer)


def test_value_cannot_be_rendered_as_a_literal(Item):
    class Literal(Item):
        data = mapped_column(StorableType(dict))

    statement = insert(Literal.__table__).values(data=uuid.uuid4())
    with pytest.raises(CompileError) as caught:
        statement.compile(compile_kwargs={"literal_binds": True})
    assert "this way of writing cannot store" in str(caught.value.__cause__)


def test_column_gets_a_foreign_key_and_an_index(app):
    keys = {tuple(k["constrained_columns"]): k for k in inspect(app).get_foreign_keys("runs")}
    assert keys["trial",]["referred_table"] == "labox_manifests"
    assert "ix_runs_trial" in [index["name"] for index in inspect(app).get_indexes("runs")]


@in_both_modes
def test_inheritance_and_shared_mixins(app, Base):
    class HasData(StorableMixin):
        data = mapped_column(StorableType(dict))

    class Parent(HasData, Base):
        __tablename__ = "parents"
        __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "parent"}
        id: Mapped[int] = mapped_column(primary_key=True)
        kind: Mapped[str] = mapped_column(String(9))

    class Single(Parent):
        __mapper_args__ = {"polymorphic_identity": "single"}
        own = mapped_column(StorableType(dict))

    class Joined(Parent):
        __tablename__ = "joined"
        __mapper_args__ = {"polymorphic_identity": "joined"}
        id: Mapped[int] = mapped_column(ForeignKey("parents.id"), primary_key=True)
        extra = mapped_column(StorableType(dict))

    class Other(HasData, Base):
        __tablename__ = "others"
        id: Mapped[int] = mapped_column(primary_key=True)

    Base.metadata.create_all(app)
    cases = [(Parent, "data"), (Single, "data"), (Single, "own"), (Joined, "data")]
    for n, (entity, key) in enumerate([*cases, (Joined, "extra"), (Other, "data")], 1):
        exercise(app, entity, key, n)
    with Session(app) as session:
        session.execute(insert(Joined), [{"id": 9, "data": {"n": 4}, "extra": {"n": 5}}])
        everyone = with_polymorphic(Parent, "*")
        query = select(everyone).options(preload(everyone.data), preload(everyone.Joined.extra))
        rows = session.scalars(query.order_by(everyone.id)).all()
        assert session.get(Other, 6).data_manifest.saved_for == "others.data"
        session.expunge_all()
    assert (rows[0].data, rows[-1].data, rows[-1].extra) == ({"n": 3}, {"n": 4}, {"n": 5})


@on_sqlite
def test_dataclass_mapping(app):
    class Base(StorableMixin, MappedAsDataclass, DeclarativeBase):
        pass

    class Item(Base):
        __tablename__ = "items"
        id: Mapped[int] = mapped_column(primary_key=True)
        data: Mapped[dict | None] = mapped_column(StorableType(dict), default=None)
        more: Mapped[list] = mapped_column(StorableType(list), default_factory=list)

    Base.metadata.create_all(app)
    exercise(app, Item)
    assert stored(app, Item.more) == []


@on_sqlite
@pytest.mark.parametrize("style", ["imperative", "__table__"])
def test_mapping_of_a_ready_table(app, Base, style):
    columns = Column("id", Integer, primary_key=True), Column("data", StorableType(dict))
    table = Table("items", Base.metadata, *columns)
    if style == "imperative":
        Item = type("Item", (StorableMixin,), {})
        registry(metadata=Base.metadata).map_imperatively(Item, table)
    else:
        Item = type("Item", (StorableMixin, Base), {"__table__": table})
    Base.metadata.create_all(app)
    exercise(app, Item)


@on_sqlite
def test_deferred_renamed_and_late_columns_sharing_one_type(app, Item):
    shared = StorableType(dict)

    class Odd(Item):
        later = mapped_column(shared, deferred=True)
        data = mapped_column("the data", shared)

    Odd.added = mapped_column(shared)
    Odd.registry.configure()
    Odd.metadata.create_all(app)
    for n, key in enumerate(["later", "data", "added"], 1):
        exercise(app, Odd, key, n)
    with Session(app) as session:
        names = set(session.scalars(select(ManifestRecord.saved_for)))
    assert names == {"items.later", "items.the data", "items.added"}


def test_composite_key_and_version_counter(app, Base):
    class Item(StorableMixin, Base):
        __tablename__ = "items"
        owner: Mapped[uuid.UUID] = mapped_column(primary_key=True)
        name: Mapped[str] = mapped_column(String(9), primary_key=True)
        version: Mapped[int] = mapped_column()
        data = mapped_column(StorableType(dict))
        __mapper_args__ = {"version_id_col": version}

    Base.metadata.create_all(app)
    key = (uuid.uuid4(), "a")
    exercise(app, Item, identity=key, owner=key[0], name=key[1])
    with Session(app, expire_on_commit=False) as one, Session(app) as other:
        mine = one.get(Item, key)
        one.commit()
        other.get(Item, key).data["n"] = 4
        other.commit()
        mine.data = {"n": 5}
        with pytest.raises(StaleDataError):
            one.commit()
    assert stored(app, Item.data, key) == {"n": 4}


@on_sqlite
def test_validators_defaults_and_hooks_see_values(app, Item):
    seen = []

    class Checked(Item):
        data = mapped_column(StorableType(dict), default=lambda: {"default": True})
        stamp = mapped_column(StorableType(bytes))

        @validates("data")
        def convert(self, key, value):
            seen.append(value)
            return dict(value)

    @event.listens_for(Checked, "before_insert")
    def stamp(mapper, connection, target):
        target.stamp = b"%d" % target.id

    Checked.metadata.create_all(app)
    add(app, Checked(id=1, data=[("a", 1)]), Checked(id=2))
    with Session(app) as session:
        detached = session.get(Checked, 1)
    with Session(app) as session:
        session.merge(detached)
        session.execute(insert(Checked), [{"id": 3}])
        session.commit()
    assert seen == [[("a", 1)]]
    assert [stored(app, Checked.data, n) for n in (1, 2, 3)] == [{"a": 1}] + [{"default": True}] * 2
    assert stored(app, Checked.stamp, 2) == b"2"


@only_on("postgresql")
def test_table_in_another_schema(app):
    class Base(StorableMixin, DeclarativeBase):
        metadata = MetaData(schema="lab")

    class Item(Base):
        __tablename__ = "items"
        id: Mapped[int] = mapped_column(primary_key=True)
        data = mapped_column(StorableType(dict))

    with app.begin() as connection:
        connection.execute(text("CREATE SCHEMA lab"))
    Base.metadata.create_all(app)
    exercise(app, Item)


@only_on("postgresql")
def test_each_translated_schema_has_its_own_tables(app, storage):
    with app.begin() as connection:
        connection.execute(text("CREATE SCHEMA tenant"))
    tenant = app.execution_options(schema_translate_map={None: "tenant"})
    Run.metadata.create_all(tenant)
    exercise(tenant, Run, "notes")
    with Session(tenant) as session:
        session.add(Run(id=2, raw=b"x"))
        session.flush()
    assert (count(tenant), count(app), len(storage.files())) == (3, 0, 3)


@on_sqlite
def test_session_with_several_binds(app, Item, tmp_path):
    class Far(Item):
        data = mapped_column(StorableType(list[int]))

    far = create_engine(f"sqlite:///{tmp_path}/far.db")
    Far.metadata.create_all(far)
    with Session(binds={Run: app, Far: far}) as session:
        session.add_all([Run(id=1, raw=b"near"), Far(id=1, data=[1]), Far(id=2, data=[2])])
        session.commit()
        row = session.get(Far, 1)
        assert (row.data, session.get(Run, 1).raw) == ([1], b"near")
        assert [content.content_key for content in row.data_manifest.contents] == ["body"]
        assert history(row, "data") == [row.data_manifest]
        assert load(session, history(row, "data")[0]) == [1]
        assert session.scalar(select(Far.data).filter_by(id=2)).load(session) == [2]
    assert (count(app), count(far)) == (1, 2)


class Point(pydantic.BaseModel):
    x: int


@dataclasses.dataclass
class Pair:
    both: tuple[int, int]


class Named(TypedDict):
    name: str


@on_sqlite
@pytest.mark.parametrize(
    ("cls", "value", "wrong"),
    [
        (Point, Point(x=1), [1]),
        (Pair, Pair((1, 2)), (1, 2)),
        (Named, {"name": "a"}, ["a"]),
        (list[Trial], [Trial(site="a")], [Point(x=1)]),
        (Trial | Point | None, Point(x=1), 1),
        (dict[int, set[str]], {1: {"a"}}, {"1": {"a"}}),
        (tuple, (1, "a"), [1]),
        (str, "", b""),
        (Counter, Counter({1: 2}), {1: 2}),
    ],
)
def test_plain_classes_and_type_expressions(app, Item, cls, value, wrong):
    class Typed(Item):
        typed = mapped_column(StorableType(cls))

    Typed.metadata.create_all(app)
    add(app, Typed(id=1, typed=value))
    assert stored(app, Typed.typed) == value
    with Session(app) as session:
        assert load(session, session.scalar(select(ManifestRecord.id))) == value
    with pytest.raises(SerializationError, match=r"Typed\.typed"):
        Typed(typed=wrong)


@on_sqlite
def test_columns_of_one_name_in_two_applications_are_told_apart(app):
    def entity(name, cls):
        base = type("Base", (DeclarativeBase,), {})
        columns = {"id": mapped_column(Integer, primary_key=True)}
        columns["value"] = mapped_column(StorableType(cls))
        return type(name, (StorableMixin, base), {"__tablename__": "twins", **columns})

    first, _second = entity("First", Point), entity("Second", Pair)
    first.metadata.create_all(app)
    add(app, first(id=1, value=Point(x=1)))
    with Session(app) as session:
        ref = pickle.loads(pickle.dumps(session.scalar(select(first.value))))
        assert ref.load(session) == Point(x=1)
        with pytest.raises(NotRegisteredError, match="cls="):
            load(session, str(ref))


@on_sqlite
def test_column_s_own_serializer_and_storage(app, Item, storage, tmp_path):
    cold = FileStorage(tmp_path / "cold", name="cold")

    class Tuned(Item):
        rows = mapped_column(StorableType(list[list[int]], serializer=CsvSerializer))
        trial = mapped_column(StorableType(Trial, storage="cold"))
        array = mapped_column(StorableType(npt.NDArray[np.int64], storage="cold"))
        files = mapped_column(StorableType(list[StorableFile], storage="cold"))

    Tuned.metadata.create_all(app)
    info = {"labox": Registry(storages=[cold], default_storage=storage)}
    with Session(app, info=info) as session:
        files = [StorableFile(b"a", "a.txt")]
        session.add(Tuned(id=1, rows=[[1]], trial=Trial(site="a"), array=np.arange(2), files=files))
        session.commit()
    with Session(app, info=info) as session:
        row = session.get(Tuned, 1)
        assert (row.rows, row.trial.site, row.array.tolist()) == ([[1]], "a", [0, 1])
        assert row.files[0].read() == b"a"
        not_cold = select(ContentRecord.serializer_name).where(ContentRecord.storage_name != "cold")
        assert session.scalars(not_cold).all() == ["labox.csv@v1"]


def test_clear_mappers_leaves_the_library_working(tmp_path):
    script = """
        import labox_orm, sqlalchemy as sa, sqlalchemy.orm as orm
        labox_orm.configure(storage="blobs")
        class Item(labox_orm.StorableMixin): ...
        data = sa.Column("data", labox_orm.StorableType(bytes))
        columns = sa.Column("id", sa.Integer, primary_key=True), data
        table, engine = sa.Table("items", sa.MetaData(), *columns), sa.create_engine("sqlite://")
        for key in (1, 2):
            orm.registry().map_imperatively(Item, table)
            table.metadata.create_all(engine)
            with orm.Session(engine) as session:
                session.add(item := Item())
                item.data = b"x"
                print(item.data_manifest.saved_for, item.data)
            orm.clear_mappers()
    """
    output = subprocess.check_output([sys.executable, "-c", textwrap.dedent(script)], cwd=tmp_path)
    assert output.splitlines() == [b"items.data b'x'"] * 2


def test_flask_sqlalchemy(sqlite_url, storage):
    db = flask_sqlalchemy.SQLAlchemy()

    class Item(StorableMixin, db.Model):
        id = db.Column(db.Integer, primary_key=True)
        trial = db.Column(StorableType(Trial))

    web = flask.Flask(__name__)
    web.config["SQLALCHEMY_DATABASE_URI"] = sqlite_url
    db.init_app(web)
    with web.app_context():
        db.create_all()
        db.session.add(Item(id=1, trial=Trial(site="a")))
        db.session.commit()
    with web.app_context():
        db.session.get(Item, 1).trial.counts.append(1)
        db.session.commit()
    with web.app_context():
        item = Item.query.options(preload(Item.trial)).one()
        assert item.trial == load(db.session, item.trial_manifest) == Trial(site="a", counts=[1])


@on_sqlite
@pytest.mark.filterwarnings("error")
def test_sqlmodel(app):
    class Hero(StorableMixin, sqlmodel.SQLModel, table=True):
        id: int = sqlmodel.Field(primary_key=True)
        trial: Trial | None = sqlmodel.Field(default=None, sa_type=StorableType(Trial))

    sqlmodel.SQLModel.metadata.create_all(app)
    add(
        app,
        Hero(id=1, trial=Trial(site="a")),
        Hero.model_validate({"id": 2, "trial": {"site": "b"}}),
    )
    with sqlmodel.Session(app) as session:
        one, two = session.exec(sqlmodel.select(Hero).order_by(Hero.id))
        assert two.model_dump(exclude={"trial"}) == {"id": 2}
        assert one.model_dump() == {"id": 1, "trial": {"site": "a", "counts": []}}
        one.trial = Trial(site="c")
        two.trial.counts.append(1)
        session.commit()
    assert [stored(app, Hero.trial, n) for n in (1, 2)] == [
        Trial(site="c"),
        Trial(site="b", counts=[1]),
    ]
    assert "trial" in Hero.model_json_schema(mode="serialization")["properties"]


def test_sqlmodel_without_a_table_and_with_a_model_validator_dumps_as_usual():
    class Draft(StorableMixin, sqlmodel.SQLModel):
        title: str

        @pydantic.model_validator(mode="after")
        def check(self):
            return self

    assert Draft(title="a").model_dump() == {"title": "a"}
