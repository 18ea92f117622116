import subprocess
import sys
import types

import numpy as np
import pytest
from sqlalchemy import create_engine
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import ConfigurationError, LaboxWarning, NotRegisteredError, Registry, load, save
from labox_orm.builtin import FileStorage, JsonSerializer, MemoryStorage, S3Storage
from tests.fixtures.app import Base


@pytest.fixture
def session(sqlite_url):
    engine = create_engine(sqlite_url)
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        yield session


def test_builtin_module_defaults_to_memory_and_has_a_rootless_folder():
    registry = Registry(modules=["labox_orm.builtin"], default_storage=True)
    assert repr(registry.default_storage) == 'MemoryStorage("labox.memory@v1")'
    assert repr(registry.get_storage(FileStorage)) == 'FileStorage("labox.file@v1")'
    assert repr(registry.infer_serializer(dict)) == 'JsonSerializer("labox.json.value@v1")'


def test_later_entry_wins():
    class Mine(JsonSerializer):
        name = "tests.mine@v1"

    module = types.ModuleType("plugin")
    module.Mine, module.__all__ = Mine, ["Mine"]
    first, second = MemoryStorage(), MemoryStorage()
    base = Registry(modules=["labox_orm.builtin", module], storages=[first])
    assert (type(base.infer_serializer(dict)), base.default_storage) == (Mine, first)
    assert Registry(registries=[base], storages=[second]).default_storage is second


def test_default_storage_by_name_instance_or_last():
    a, b = MemoryStorage(name="a"), MemoryStorage(name="b")
    chosen = [Registry(storages=[a, b], default_storage=d).default_storage for d in ("a", a, True)]
    assert chosen == [a, a, b]
    with pytest.raises(ConfigurationError, match="default_storage"):
        _ = Registry(storages=[a, b]).default_storage


@pytest.mark.parametrize(
    "options",
    [
        {"storages": [MemoryStorage]},
        {"serializers": ["json"]},
        {"modules": ["tests.fixtures.app"]},
        {"default_storage": True},
    ],
)
def test_bad_entries_are_refused(options):
    with pytest.raises(ConfigurationError):
        Registry(**options)


@pytest.mark.parametrize("lookup", ["get_serializer", "get_storage", "get_unpacker"])
def test_stored_name_is_never_imported(lookup):
    with pytest.raises(NotRegisteredError, match="'antigravity' is not registered"):
        getattr(Registry(), lookup)("antigravity")
    assert "antigravity" not in sys.modules


def test_component_that_another_would_stand_in_for_is_refused(tmp_path):
    class Unnamed(JsonSerializer):
        pass

    registry = Registry(storages=[FileStorage(tmp_path / "one")])
    assert registry.get_storage(FileStorage(tmp_path / "one")) is registry.default_storage
    with pytest.raises(ConfigurationError, match="Two different storages"):
        registry.get_storage(FileStorage(tmp_path / "other"))
    with pytest.raises(ConfigurationError, match="a name of its own"):
        registry.get_serializer(Unnamed())


def test_configure_makes_the_storage_for_a_location(tmp_path):
    assert type(labox_orm.configure(storage=tmp_path).default_storage) is FileStorage
    s3 = labox_orm.configure(
        storage="s3://bucket/a", name="mine", endpoint_url="http://127.0.0.1:1"
    )
    assert (type(s3.default_storage), s3.default_storage.name) == (S3Storage, "mine")
    assert labox_orm.configure(registry=s3) is s3
    for options in [
        {},
        {"storage": tmp_path, "registry": s3},
        {"storage": MemoryStorage(), "x": 1},
    ]:
        with pytest.raises(ConfigurationError):
            labox_orm.configure(**options)


def test_storage_comes_from_session_then_configure_then_environment(session, tmp_path, monkeypatch):
    with pytest.raises(ConfigurationError, match=r"configure\(storage=.*LABOX_STORAGE_URL"):
        save(session, b"x")
    monkeypatch.setenv("LABOX_STORAGE_URL", str(tmp_path / "environment"))
    save(session, b"x")
    labox_orm.configure(storage=tmp_path / "configured", name="configured")
    save(session, b"x")
    session.info["labox"] = Registry(storages=[FileStorage(tmp_path / "own", name="own")])
    assert load(session, save(session, np.arange(2))).tolist() == [0, 1]
    folders = sorted(path.parts[-4] for path in tmp_path.rglob("*.pack"))
    assert folders == ["configured", "environment", "own"]


def test_memory_storage_warns_only_when_the_database_outlives_it(session):
    labox_orm.configure(storage=MemoryStorage())
    with pytest.warns(LaboxWarning, match="lost when this process ends"):
        save(session, b"x")
    engine = create_engine("sqlite://")
    Base.metadata.create_all(engine)
    with Session(engine) as in_memory:
        assert load(in_memory, save(in_memory, b"x")) == b"x"


def test_import_loads_no_heavy_or_optional_package():
    heavy = {"alembic", "fsspec", "s3fs", "numpy", "pandas", "pyarrow", "plotly", "rich", "typer"}
    heavy |= {"pydantic.fields", "sqlalchemy.dialects.postgresql"}
    code = f"import sys, labox_orm; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_two_columns_cannot_give_one_name_to_different_serializers():
    class Text(labox_orm.Serializer):
        name = "tests.clashing@v1"
        serialize = deserialize = None

        def __init__(self, encoding):
            self.encoding, self.scratch = encoding, object()

    class Reversed(Text):
        pass

    for _ in range(2):
        labox_orm.StorableType(str, serializer=Text("utf-8"))
    for other in (Text("latin-1"), Reversed("utf-8")):
        with pytest.raises(ConfigurationError, match="another name"):
            labox_orm.StorableType(str, serializer=other)


def test_unpacker_that_returns_bare_values_is_told_the_shape(session, folder):
    class Bare(labox_orm.Unpacker):
        name = "tests.bare@v1"
        repack_object = None

        def unpack_object(self, obj, registry):
            return {"weights": np.zeros(2)}

    class Net(labox_orm.Storable, class_id="7e57c04e000000ba", unpacker=Bare()):
        pass

    with pytest.raises(labox_orm.SerializationError, match=r'weights.*\{"value": '):
        save(session, Net())


def test_a_component_needs_a_name_that_a_database_can_store():
    class Nameless(labox_orm.Serializer):
        serialize = deserialize = bytes

    with pytest.raises(ConfigurationError, match=r'Nameless has no name.*"myapp.nameless@v1"'):
        Registry(serializers=[Nameless()])
    with pytest.raises(ConfigurationError, match="name of MemoryStorage must be a str of 1 to"):
        MemoryStorage(name="")


def test_repr_names_the_storages():
    registry = Registry(storages=[MemoryStorage(name="a")])
    assert repr(registry) == "Registry(storages=['a'], default_storage='a')"
