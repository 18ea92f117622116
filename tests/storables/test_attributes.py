"""Attributes that a program adds to a file, a value or a stream are saved, or refused."""

import copy
import json
import pickle
import threading
from datetime import date
from functools import cached_property

import numpy as np
import pytest
from sqlalchemy import create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import (
    Registry,
    SerializationError,
    Storable,
    StorableFile,
    StorableMixin,
    StorableStream,
    StorableType,
    StorableValue,
    Unpacker,
)
from labox_orm.builtin import JsonSerializer, MemoryStorage
from tests.fixtures.app import add, count, stored


class Base(DeclarativeBase): ...


class Row(StorableMixin, Base):
    __tablename__ = "rows"
    id: Mapped[int] = mapped_column(primary_key=True)
    one: Mapped[Storable | None] = mapped_column(StorableType(Storable))
    many: Mapped[list | None] = mapped_column(StorableType(list[Storable]))


class Extras:
    _handle = None

    @cached_property
    def lock(self):
        return threading.Lock()


class Photo(Extras, StorableFile, class_id="a77b000000000001"):
    __slots__ = ("width",)

    def __init__(self, data, width):
        super().__init__(data, "a.png")
        self.width, self._labels = width, []


class Reading(Extras, StorableValue, class_id="a77b000000000002"):
    def __init__(self, data, width):
        super().__init__(data)
        self.width, self._labels = width, []


class Samples(Extras, StorableStream, class_id="a77b000000000003"):
    def __init__(self, data, width):
        super().__init__([data])
        self.width, self._labels = width, []


each_class = pytest.mark.parametrize("cls", [Photo, Reading, Samples])


@pytest.fixture
def engine(sqlite_url, folder):
    engine = create_engine(sqlite_url)
    Base.metadata.create_all(engine)
    yield engine
    engine.dispose()


def content_keys(engine):
    with Session(engine) as session:
        return {content.content_key for content in session.get(Row, 1).one_manifest.contents}


@each_class
def test_the_attributes_of_a_subclass_come_back(engine, cls):
    value = cls(b"x", 640)
    value._labels += [(date(2024, 1, 1), StorableFile(b"thumbnail"))]
    value.large = np.ones(2**18)
    add(engine, Row(id=1, one=value, many=[value]))
    for loaded in (stored(engine, Row.one), *stored(engine, Row.many)):
        assert (type(loaded), loaded.width, loaded._labels) == (cls, 640, value._labels)
        assert np.array_equal(loaded.large, value.large)


@each_class
def test_an_attribute_set_after_a_save_or_a_load_is_saved(engine, cls):
    with Session(engine) as session:
        session.add(row := Row(id=1, one=cls(b"x", 1)))
        session.flush()
        row.one.width = 2
        session.commit()
    with Session(engine) as session:
        row = session.get(Row, 1)
        row.one.caption = "new"
        row.one._labels.append("cat")
        session.commit()
    loaded = stored(engine, Row.one)
    assert (loaded.width, loaded.caption, loaded._labels) == (2, "new", ["cat"])


def test_a_plain_holder_keeps_an_attribute(engine):
    holders = [StorableValue[int](1), StorableStream([1])]
    for holder in holders:
        holder.unit = "m"
    add(engine, Row(id=1, many=holders))
    assert [holder.unit for holder in stored(engine, Row.many)] == ["m", "m"]


@pytest.mark.parametrize("name", ["caption", "_caption", "filename", "content_type"])
def test_a_plain_file_takes_no_attribute(engine, name):
    add(engine, Row(id=1, one=StorableFile(b"x")))
    for file in (StorableFile(b"x"), stored(engine, Row.one)):
        with pytest.raises(AttributeError, match=f"immutable, so '{name}'.* in a subclass"):
            setattr(file, name, "x")


@each_class
@pytest.mark.parametrize("name", ["client", "_client"])
def test_an_attribute_that_cannot_be_stored_is_refused(engine, cls, name):
    setattr(value := cls(b"x", 1), name, [threading.Lock()])
    with pytest.raises(SerializationError, match=rf"\.{name}\[0\]: .*cached_property") as raised:
        add(engine, Row(id=1, one=value))
    assert raised.value.path == (name, 0)


@each_class
def test_caches_are_neither_refused_nor_saved(engine, cls):
    value = cls(b"x", 1)
    value._handle = value.lock
    add(engine, Row(id=1, one=value))
    with Session(engine) as session:
        row = session.get(Row, 1)
        assert row.one._handle is None
        row.one._opened = row.one.lock
        session.commit()
    assert count(engine) == 1


def test_what_a_property_holds_is_stored_once(engine):
    class Checked(StorableValue, class_id="a77b000000000004"):
        value = property(lambda self: self._held, lambda self, it: setattr(self, "_held", it))

    add(engine, Row(id=1, one=Checked([1])))
    assert (stored(engine, Row.one).value, content_keys(engine)) == ([1], {"value"})


def test_an_unpacker_of_the_subclass_is_left_to_store_its_attributes(engine):
    class LockedUnpacker(Unpacker):
        name = "test.locked@v1"
        base = StorableFile.storable_config().unpacker

        def unpack_object(self, obj, registry):
            return {**self.base.unpack_object(obj, registry), "held": {"value": obj.lock.locked()}}

        def repack_object(self, cls, contents, registry):
            file = self.base.repack_object(cls, contents, registry)
            file.lock = threading.Lock()
            return file

    class Locked(StorableFile, class_id="a77b000000000005", unpacker=LockedUnpacker()): ...

    (file := Locked(b"x")).lock = threading.Lock()
    add(engine, Row(id=1, one=file))
    assert not stored(engine, Row.one).lock.locked()
    assert content_keys(engine) == {"data", "filename", "held"}


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))]
)
def test_a_copy_of_a_file_has_attributes_of_its_own(clone):
    other = clone(photo := Photo(b"x", 1))
    assert (other.read(), other.width) == (b"x", 1)
    other.width = 2
    assert photo.width == 1
    assert (other._labels is photo._labels) == (clone is copy.copy)


def test_reprs_show_what_is_wrapped():
    assert repr(StorableValue([1])) == "StorableValue([1])"
    assert repr(StorableStream([1])) == "StorableStream(<unsaved stream>)"


def test_a_stored_attribute_that_no_longer_decodes_is_named():
    unpacker, value = StorableValue.storable_config().unpacker, StorableValue(1)
    value.day, registry = date(2024, 1, 1), Registry(storages=[MemoryStorage()])
    contents = unpacker.unpack_object(value, registry)
    contents["value"] |= {"serializer": JsonSerializer(), "storage": registry.default_storage}
    attributes = contents["labox.attributes"]
    attributes["value"] = json.loads(json.dumps(attributes["value"]).replace("2024-01", "2024-13"))
    with pytest.raises(SerializationError, match=r"StorableValue\.day"):
        unpacker.repack_object(StorableValue, contents, registry)


def test_a_wrapper_with_an_unpacker_of_its_own_decides_about_its_attributes():
    inherited = StorableValue.storable_config().unpacker

    class Delegating(Unpacker):
        name = "tests.delegating@v1"
        unpack_object, repack_object = inherited.unpack_object, inherited.repack_object

    class Own(StorableValue, unpacker=Delegating()): ...

    value = Own(1)
    value.lock = threading.Lock()
    assert list(Delegating().unpack_object(value, Registry())) == ["value"]
