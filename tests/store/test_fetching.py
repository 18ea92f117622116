"""Every way of reading checks the bytes, notes damage, and follows bytes that have moved."""

import asyncio
import random
from contextlib import suppress
from datetime import timedelta

import pytest
from sqlalchemy import StaticPool, create_engine, select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import (
    CorruptContentError,
    MissingContentError,
    NotRegisteredError,
    Registry,
    SerializationError,
    Serializer,
    StorableFile,
    StorableStream,
    StorableValue,
    StreamSerializer,
    collect,
    load,
    move,
    preload,
    save,
    verify,
)
from tests.fixtures.app import Base, Run, SpyStorage, add, async_engine_like, stored

DATA = random.Random(1).randbytes(100_000)


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture
def other(tmp_path, storage):
    """A second registered storage."""
    other = SpyStorage(tmp_path / "other", name="other")
    labox_orm.configure(registry=Registry(storages=[storage, other], default_storage=storage.name))
    return other


def round_trip(engine, value):
    with Session(engine) as session:
        manifest_id = save(session, value).id
        session.commit()
        return load(session, manifest_id)


def move_away(engine, storage):
    assert move(engine, storage.name, "other").ok
    assert collect(engine, grace=timedelta(0)).ok
    assert storage.files() == []


def in_ranges(file):
    with file.open() as reader:
        return b"".join(iter(lambda: reader.read(1000), b""))


def preloaded(engine):
    with Session(engine) as session:
        return session.scalars(select(Run).options(preload(Run.raw))).all()


READS = {
    "value": lambda engine, file: stored(engine, Run.raw),
    "preload": lambda engine, file: preloaded(engine),
    "file": lambda engine, file: file.read(),
    "chunks": lambda engine, file: list(file),
    "ranges": lambda engine, file: in_ranges(file),
    "move": lambda engine, file: move(engine, "labox.file@v1", "other"),
}


@pytest.mark.parametrize("read_size", [7_000, 1_000_000])
@pytest.mark.parametrize("way", READS)
def test_no_save_shares_an_object_that_any_read_found_corrupt(app, storage, other, way, read_size):
    storage.read_size = read_size
    add(app, Run(id=1, raw=DATA), Run(id=2, raw=b"small"))
    file = round_trip(app, StorableFile(DATA))
    [path] = (path for path in storage.files() if path.read_bytes() == DATA)
    path.write_bytes(DATA[::-1])
    if way == "move":
        assert {problem.kind for problem in READS[way](app, file).problems} == {"corrupt"}
    else:
        with pytest.raises(CorruptContentError, match="sha256") as caught:
            READS[way](app, file)
        assert storage.folder / caught.value.key == path
    add(app, Run(id=3, raw=DATA))
    assert stored(app, Run.raw, 3) == DATA


def test_file_that_is_cut_short_fails_at_the_range_that_is_missing(app, storage):
    file = round_trip(app, StorableFile(DATA))
    [path] = (path for path in storage.files() if path.suffix != ".pack")
    path.write_bytes(DATA[:50_000])
    with file.open() as reader:
        reader.seek(100)
        assert reader.read(10) == DATA[100:110]
        reader.seek(90_000)
        with pytest.raises(CorruptContentError, match="cut short"):
            reader.read(10)


def test_contents_that_lie_far_apart_in_a_pack_are_fetched_apart(app, storage):
    add(app, *(Run(id=n, raw=bytes([n]) * 60_000) for n in range(1, 11)))
    with Session(app) as session:
        query = select(Run).where(Run.id.in_([1, 2, 10])).options(preload(Run.raw))
        assert [run.raw[:1] for run in session.scalars(query)] == [b"\x01", b"\x02", b"\x0a"]
    assert storage.count("read") == 2


def test_one_failed_request_among_many_is_made_again(app, storage):
    storage.read_size = 10_000
    add(app, Run(id=1, raw=DATA))
    failures = [TimeoutError()]

    def fail_once(operation, key):
        with suppress(IndexError):
            raise failures.pop()

    storage.before = fail_once
    assert stored(app, Run.raw) == DATA
    assert storage.count("read") == 11


def test_reads_that_are_under_way_follow_a_move_and_are_still_checked(app, storage, other):
    storage.read_size, other.read_size = 1000, 7000
    file = round_trip(app, StorableFile(DATA))
    chunks, reader = iter(file), round_trip(app, StorableFile(DATA)).open()
    head, start = next(chunks), reader.read(1000)
    move_away(app, storage)
    assert head + b"".join(chunks) == DATA
    [path] = (path for path in other.files() if path.suffix != ".pack")
    assert start == DATA[:1000]
    path.write_bytes(DATA[:-1] + b"?")
    with reader, pytest.raises(CorruptContentError):
        reader.read()


def test_coroutine_follows_a_move(app, storage, other):
    add(app, Run(id=1, log=StorableStream([1, 2])))

    async def main():
        engine = async_engine_like(app)
        try:
            async with AsyncSession(engine) as session:
                log = await (await session.get(Run, 1)).awaitable_attrs.log
            await asyncio.to_thread(move_away, app, storage)
            return [value async for value in log.value_stream]
        finally:
            await engine.dispose()

    assert asyncio.run(main()) == [1, 2]


def test_looking_for_moved_bytes_spares_the_transaction_on_a_pool_s_only_connection(storage):
    engine = create_engine("sqlite://", poolclass=StaticPool)
    Base.metadata.create_all(engine)
    add(engine, Run(id=1, raw=b"lost"))
    storage.files()[0].unlink()
    with Session(engine) as session:
        session.add(Run(id=2))
        session.flush()
        with pytest.raises(MissingContentError):
            _ = session.get(Run, 1).raw
        session.commit()
        assert sorted(session.scalars(select(Run.id))) == [1, 2]
    engine.dispose()


def test_stored_stream_is_copied_to_another_storage_byte_for_byte(app, storage, other):
    source = round_trip(app, StorableStream([{"n": 1}, {"n": 2}]))
    copy = round_trip(app, StorableStream(source.value_stream, storage="other"))
    assert list(copy.value_stream) == [{"n": 1}, {"n": 2}]
    assert [it.read_bytes() for it in other.files()] == [it.read_bytes() for it in storage.files()]
    assert verify(app).objects_checked == 2


class Unreadable(Serializer):
    name = "tests.unreadable@v1"

    def serialize(self, value):
        return b"bytes"

    def deserialize(self, data):
        raise KeyError("no such field")


class UnreadableStream(StreamSerializer):
    name = "tests.unreadable.stream@v1"

    def serialize_stream(self, values):
        yield from values

    def deserialize_stream(self, chunks):
        raise KeyError("no such field")


def test_serializer_that_fails_is_named_unless_the_bytes_are_damaged(app, storage):
    labox_orm.configure(
        registry=Registry(serializers=[Unreadable(), UnreadableStream()], default_storage=storage)
    )
    failure = "content 'value' of manifest .*deserializing failed with KeyError"
    log = round_trip(app, StorableStream([b"a"], serializer=UnreadableStream))
    with pytest.raises(SerializationError, match=failure):
        list(log.value_stream)
    storage.files()[0].write_bytes(b"b")
    with pytest.raises(CorruptContentError):
        list(log.value_stream)
    with pytest.raises(SerializationError, match=failure):
        round_trip(app, StorableValue(1, serializer=Unreadable))


def test_stream_that_has_moved_to_an_unknown_storage_names_it(app, storage, tmp_path):
    log = round_trip(app, StorableStream([1]))
    unknown = SpyStorage(tmp_path / "other", name="other")
    labox_orm.configure(registry=Registry(storages=[storage, unknown]))
    move_away(app, storage)
    with pytest.raises(NotRegisteredError, match="content 'value' of manifest .*'other'"):
        list(log.value_stream)
