"""A cache or a queue may hold what release 1 pickled."""

import pickle
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest
from sqlalchemy import create_engine, select
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

import labox_orm
from labox_orm import LaboxError, Problem, RowProblem, StorableMixin, load, save
from labox_orm.testing.compare import require_equal
from tests.fixtures.app import Run, Trial, add, stored
from tests.fixtures.databases import only_on
from tests.release import pickled, v1
from tests.release.pickled import Box


@only_on("sqlite")
def test_entity_keeps_its_loaded_values_and_their_edits(app):
    run = pickle.loads(Path(__file__).with_name("entity-v1.pickle").read_bytes())
    assert (run.trial, run.notes) == (Trial(site="north", counts=[1, 2]), {"a": 1})

    add(app, Run(id=1))
    with Session(app) as session:
        session.merge(run)
        session.commit()
    assert (stored(app).counts, stored(app, Run.notes)) == ([1, 2], {"a": 1})


@pytest.fixture(scope="module")
def written(release1, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pickles")
    release1(pickled.write, folder)
    return folder


@pytest.fixture
def unpickle(written):
    return lambda name: pickle.loads((written / f"{name}.pickle").read_bytes())


@pytest.fixture
def session(written, tmp_path):
    folder = shutil.copytree(written, tmp_path / "copy")
    labox_orm.configure(registry=v1.registry(folder))
    engine = create_engine(f"sqlite:///{folder}/app.db")
    with Session(engine) as session:
        yield session
    engine.dispose()


def assert_same(expected, found):
    assert type(found) is type(expected)
    require_equal(v1.comparable(expected), v1.comparable(found), "value")


def assert_whole(box):
    for name, value in pickled.attributes().items():
        assert_same(value, getattr(box, name))


def test_classes_and_functions_are_todays(unpickle):
    found, expected = unpickle("names"), dict(pickled.public_names())
    for name, today in expected.items():
        has_grown = today in (Problem, RowProblem)
        assert issubclass(found[name], today) if has_grown else found[name] is today


def test_components_equal_new_ones(unpickle):
    def described(components):
        return [(type(it), it.name, vars(it).keys()) for it in components]

    assert described(unpickle("components")) == described(pickled.components())


def test_values_can_be_saved(unpickle, session):
    values = unpickle("values")
    for name, (value, cls) in v1.values().items():
        if "plotly" not in name:  # Plotly's own pickle of a figure changes its arrays.
            assert_same(value, load(session, save(session, values[name], cls=cls), cls=cls))
    assert unpickle("file") == pickled.attributes()["file"]


@pytest.mark.parametrize("name", ["entity", "transient"])
def test_entity_with_a_value_of_each_kind(unpickle, session, name):
    session.add(box := unpickle(name))
    assert_whole(box)
    box.dogs.append(v1.Dog(name="e"))
    session.commit()
    with Session(session.bind) as other:
        again = other.get(Box, box.id)
        assert again.dogs.pop() == v1.Dog(name="e")
        assert_whole(again)


def test_ref_and_record_load(unpickle, session):
    assert load(session, unpickle("ref")) == [v1.Dog(name="d")]
    record = unpickle("record")
    assert [content.content_size for content in record.contents] == [3]
    assert load(session, session.merge(record), cls=bytes) == b"raw"


def test_storages_registry_and_spec(unpickle, written):
    expected = pickled.unsaved(written)
    storages = unpickle("storages")
    for found, new in zip(storages, expected["storages"], strict=True):
        assert (repr(found), vars(found).keys()) == (repr(new), vars(new).keys())
    for storage in storages[:2]:
        storage.write("a/b", [b"bytes"], size=5, content_type="text/plain")
        assert storage.read("a/b", 1, 3) == b"yt"

    registry = unpickle("registry")
    assert vars(registry).keys() == vars(expected["registry"]).keys()
    assert (registry.storages["own"].pack_threshold, registry.get_storage().name) == (5, "own")
    assert asdict(unpickle("spec")) == asdict(expected["spec"])


def test_column_types_and_tables_can_be_mapped(unpickle, session):
    class Base(StorableMixin, DeclarativeBase):
        metadata = unpickle("metadata")

    class Plain(Base):
        __table__ = Base.metadata.tables["plain"]

    columns = {name: mapped_column(kind) for name, kind in unpickle("types").items()}
    del columns["dogs"]
    key = mapped_column(Box.id.type, primary_key=True)
    typed = type("Typed", (Base,), {"__tablename__": "typed", "id": key, **columns})
    Base.metadata.create_all(session.bind)
    values = pickled.attributes()
    session.add_all([Plain(dogs=values.pop("dogs")), typed(**values)])
    session.commit()

    with Session(session.bind) as other:
        plain = other.get(Plain, 1)
        assert (plain.dogs, plain.dogs_manifest.keep_versions) == ([v1.Dog(name="d")], 2)
        for name in columns:
            assert_same(pickled.attributes()[name], getattr(other.get(typed, 1), name))
        manifests = unpickle("our metadata").tables["labox_manifests"]
        assert other.execute(select(manifests)).first().created_at.tzinfo


def test_reports(unpickle):
    verified, collected, filled, moved = reports = unpickle("reports")
    assert [report.ok for report in reports] == [False, True, False, True]
    assert [len(asdict(report)["problems"]) for report in reports] == [1, 0, 1, 0]
    assert verified.problems[0].kind == "missing"
    assert (type(verified.problems[0]), verified.problems[0].rows) == (Problem, ())
    assert filled.problems == (RowProblem(2, filled.problems[0].message),)
    assert (collected.manifests_removed, moved.objects_moved) == (0, 1)


def test_errors(unpickle):
    errors = unpickle("errors")
    assert len(errors) > 15
    assert all(isinstance(error, LaboxError) and error.args == ("message",) for error in errors)
