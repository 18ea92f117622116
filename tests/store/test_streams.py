import asyncio
import contextlib
import sqlite3

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import polars as pl
import pyarrow as pa
import pytest
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import SerializationError, StorableStream, load, save
from tests.fixtures.app import Run, add, count, stored
from tests.store.test_save_and_load import Bundle


@pytest.fixture
def backend():
    return "sqlite"


async def agen(values):
    for value in values:
        await asyncio.sleep(0)
        yield value


async def alist(stream):
    return [value async for value in stream]


@pytest.mark.parametrize("source", [list, iter, agen])
@pytest.mark.parametrize(
    ("values", "serializer"),
    [
        ([], "labox.json.stream@v1"),
        ([{"n": n} for n in range(3000)], "labox.json.stream@v1"),
        ([None, "a"], "labox.json.stream@v1"),
        ([b"\xff\x00"], "labox.bytes.stream@v1"),
    ],
    ids=["empty", "dicts", "none first", "bytes"],
)
def test_stream_is_read_any_number_of_times_after_its_session(
    app, storage, source, values, serializer
):
    storage.read_size = 1000
    assigned = StorableStream(source(values))
    add(app, Run(id=1, log=assigned))
    loaded = stored(app, Run.log)
    assert loaded.serializer == serializer
    for stream in (assigned.value_stream, loaded.value_stream):
        assert list(stream) == asyncio.run(alist(stream)) == list(stream) == values


def test_source_is_read_in_the_caller_s_thread_and_may_reuse_its_buffer(app):
    def chunks():
        buffer = bytearray(300_000)
        for (n,) in rows:
            buffer[:] = bytes([n]) * len(buffer)
            yield buffer

    rows = sqlite3.connect(":memory:").execute("VALUES (1), (2)")
    stream = StorableStream(chunks(), serializer="labox.bytes.stream@v1")
    add(app, Run(id=1, log=stream, raw=bytes(10**5)))
    assert b"".join(stored(app, Run.log).value_stream) == b"\1" * 300_000 + b"\2" * 300_000


def test_one_stream_in_several_rows_is_stored_once(app, storage):
    stream = StorableStream(iter([1, 2]))
    add(app, Run(id=1, log=stream), Run(id=2, log=stream))
    add(app, Run(id=3, log=stored(app, Run.log)))
    assert [list(stored(app, Run.log, n).value_stream) for n in (1, 2, 3)] == [[1, 2]] * 3
    assert storage.count("write") == 1


def test_loaded_stream_can_be_transformed_into_another(app):
    add(app, Run(id=1, log=StorableStream([1, 2])))
    loaded = stored(app, Run.log).value_stream
    add(app, Run(id=2, log=StorableStream(n + 1 for n in loaded)))
    add(app, Run(id=3, log=StorableStream(loaded, serializer="labox.msgpack.stream@v1")))
    assert [list(stored(app, Run.log, n).value_stream) for n in (2, 3)] == [[2, 3], [1, 2]]


@pytest.mark.parametrize("source", [iter, agen])
@pytest.mark.parametrize("position", [0, 1])
def test_error_of_the_source_surfaces_as_it_is(app, storage, source, position):
    def values():
        yield from range(position)
        raise FileNotFoundError("mine")

    with pytest.raises(FileNotFoundError, match=r"^mine$"):
        add(app, Run(id=1, raw=b"x", log=StorableStream(source(values()))))
    assert (count(app, Run), count(app), storage.files()) == (0, 0, [])


def test_stream_that_fails_after_several_parts_leaves_no_upload(app, s3_url, s3_client, s3_bucket):
    def chunks():
        yield from [bytes(2**20)] * 40
        raise KeyError("mine")

    labox_orm.configure(storage=s3_url)
    with pytest.raises(KeyError, match="mine"):
        add(app, Run(id=1, log=StorableStream(chunks())))
    assert "Contents" not in s3_client.list_objects_v2(Bucket=s3_bucket)
    assert "Uploads" not in s3_client.list_multipart_uploads(Bucket=s3_bucket)


@pytest.mark.parametrize(
    "single",
    [
        pd.DataFrame({"a": [1]}),
        pd.Series([1], ["a"]),
        pl.DataFrame({"a": [1]}),
        pa.table({"a": [1]}),
        go.Figure(),
        memoryview(b"a"),
        {"a": 1},
        "a",
    ],
    ids=lambda single: type(single).__name__,
)
def test_single_value_that_allows_iteration_is_no_stream(single):
    with pytest.raises(SerializationError, match="Put a single value in a list"):
        StorableStream(single)


def test_stream_of_arrays_may_reuse_its_array(app):
    def arrays():
        array = np.zeros(2)
        for array[:] in range(3):
            yield array

    add(app, Run(id=1, log=StorableStream(arrays())))
    assert [of.tolist() for of in stored(app, Run.log).value_stream] == [[0, 0], [1, 1], [2, 2]]


@pytest.mark.parametrize("values", [[1, {2}], [object()], [{"at": pd.Timestamp(0)}]])
def test_value_that_cannot_be_stored_fails_the_stream(app, storage, values):
    with pytest.raises(SerializationError, match=r"^Run\.log, content 'value': .*Iterable\[T\]"):
        add(app, Run(id=1, log=StorableStream(values)))
    assert storage.files() == []


def test_bare_iterator_from_an_unpacker_is_never_saved_as_empty(app):
    bundle = Bundle({"s": {"value_stream": iter([1])}})
    with Session(app) as session:
        save(session, bundle)
        assert list(load(session, save(session, bundle)).contents["s"]["value_stream"]) == [1]
    with Session(app) as session, pytest.raises(SerializationError, match="read already"):
        save(session, bundle)


def test_wrapper_of_a_used_up_iterator_is_never_saved_as_empty(app):
    class Progress:
        items = iter([1, 2])

        def __iter__(self):
            yield from self.items

    with Session(app) as session:
        session.add(run := Run(id=1, log=StorableStream(Progress())))
        session.flush()
        session.rollback()
        session.add(run)
        with pytest.raises(SerializationError, match="read already"):
            session.commit()


class Forgiving(labox_orm.StreamSerializer):
    name = "tests.forgiving@v1"

    def serialize_stream(self, values):
        with contextlib.suppress(Exception):
            yield from values

    def deserialize_stream(self, chunks):
        yield from chunks


def test_failure_that_a_serializer_swallows_does_not_store_half_a_stream(app, storage):
    def source():
        yield b"first"
        raise ConnectionResetError

    labox_orm.configure(
        registry=labox_orm.Registry(serializers=[Forgiving()], default_storage=storage)
    )
    with pytest.raises(ConnectionResetError):
        add(app, Run(id=1, log=StorableStream(source(), serializer=Forgiving)))
    assert (count(app), storage.files()) == (0, [])
