import io
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from labox_orm import CorruptContentError, SerializationError
from labox_orm.extra.pyarrow import (
    ArrowTableSerializer,
    ArrowTableStreamSerializer,
    ParquetTableSerializer,
    ParquetTableStreamSerializer,
)
from labox_orm.testing import check_serializer, check_stream_serializer
from tests.extra.support import (
    count_rejected_damage,
    dump,
    dump_stream,
    load_stream,
    nested,
    refusal,
    reloaded,
)

ARROW, PARQUET = ArrowTableSerializer(), ParquetTableSerializer()
ARROWS, PARQUETS = ArrowTableStreamSerializer(), ParquetTableStreamSerializer()
values = pytest.mark.parametrize("serializer", [ARROW, PARQUET], ids=repr)
streams = pytest.mark.parametrize("serializer", [ARROWS, PARQUETS], ids=repr)

coded = pa.DictionaryArray.from_arrays
TABLE = pa.table(
    {
        "int": [1, None],
        "half": np.ones(2, "f2"),
        "null": pa.nulls(2),
        "view": pa.array(["é", None], pa.string_view()),
        "seconds": pa.array([1, None], pa.timestamp("s", "+01:00")),
        "time": pa.array([1, None], pa.time32("s")),
        "date": pa.array([86_400_000, None], pa.date64()),
        "decimal": [Decimal("1.10"), None],
        "list": pa.array([[1], None], pa.list_(pa.timestamp("s"))),
        "fixed": pa.array([[1, 2], None], pa.list_(pa.int8(), 2)),
        "map": pa.array([[("a", 1)], None], pa.map_(pa.string(), pa.int8())),
        "struct": [{"a": [1], "b": None}, None],
        "dictionary": coded(pa.array([2, None], pa.int8()), [30, 20, 10], ordered=True),
        "repeats": coded([1, 0], ["a", "a", None]),
        "chunks": pa.chunked_array([pa.array([text]).dictionary_encode() for text in "ab"]),
    },
    metadata={"unit": b"\xff"},
)
SMALL = TABLE.select(["int", "null", "list", "dictionary"])
ONLY_ARROW = {
    "union": pa.UnionArray.from_sparse(pa.array([0], pa.int8()), [pa.array([1])]),
    "interval": pa.array([(1, 2, 3)], pa.month_day_nano_interval()),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((1, 2, 2))),
    "nested dictionary": pa.ListArray.from_arrays([0, 1], coded([1], ["a", "b"])),
}


@values
def test_tables_and_batches_come_back(serializer):
    twice = pa.table([[1], [2]], names=["a", "a"])
    strict = pa.table([[1]], pa.schema([pa.field("a", pa.int8(), False, {"k": "v"})]))
    tables = [TABLE, TABLE.slice(1), TABLE.slice(0, 0), TABLE.select([]), pa.table({})]
    check_serializer(serializer, [*tables, twice, strict, *TABLE.to_batches()], refused=[{}])
    assert reloaded(serializer, TABLE).equals(TABLE, check_metadata=True)


@values
def test_a_table_of_several_row_groups_comes_back(serializer):
    table = pa.table({"n": coded(np.arange(2**20 + 5).astype("u1"), np.arange(256))})
    assert reloaded(serializer, table).equals(table)


@pytest.mark.parametrize("name", ONLY_ARROW)
def test_arrow_keeps_what_parquet_refuses(name):
    table = pa.table({name: ONLY_ARROW[name]})
    check_serializer(ARROW, [table, table.slice(0, 0)])
    assert f"value[{name!r}] holds the Arrow type" in refusal(PARQUET, table)


@values
def test_a_column_that_would_not_load_is_refused(serializer):
    class Unregistered(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return b""

        @classmethod
        def __arrow_ext_deserialize__(cls, storage_type, serialized):
            return cls(storage_type, "test.unregistered")

    unknown = Unregistered(pa.int64(), "test.unregistered").wrap_array(pa.array([1]))
    for bad in (unknown, pa.array([b"\xff"]).view(pa.string()), pa.array([nested(33)])):
        assert refusal(serializer, pa.table({"x": bad})).startswith("value['x']")
    check_serializer(serializer, [pa.table({"x": [nested(32)]})])


@streams
def test_streams_keep_their_boundaries_and_types(serializer):
    stream = [TABLE, TABLE.slice(0, 0), *TABLE.to_batches(), TABLE.replace_schema_metadata()]
    check_stream_serializer(serializer, [stream])


@streams
def test_a_stream_is_written_as_it_comes(serializer):
    source = iter([SMALL] * 3)
    assert next(serializer.serialize_stream(source))
    assert len(list(source)) == 2


@streams
def test_memory_that_is_filled_again_does_not_change_earlier_batches(serializer):
    def batches():
        array = np.zeros(1000, int)
        for array[:] in range(3):
            yield pa.record_batch({"n": array})

    loaded = load_stream(serializer, dump_stream(serializer, batches()))
    assert [batch["n"][0].as_py() for batch in loaded] == [0, 1, 2]


def test_pyarrow_reads_the_files_by_itself():
    table = pa.table({"n": [1, 2]})
    both = pa.concat_tables([table, table])
    assert pa.ipc.open_stream(dump_stream(ARROWS, [table, table])).read_all().equals(both)
    assert pq.read_table(io.BytesIO(dump_stream(PARQUETS, [table, table]))).equals(both)


@pytest.mark.parametrize(("value", "stream"), [(ARROW, ARROWS), (PARQUET, PARQUETS)], ids=repr)
def test_damage_and_truncation_are_reported(value, stream):
    data = dump(value, SMALL)
    for load in (value.deserialize, lambda data: load_stream(stream, data)):
        assert count_rejected_damage(load, data)
        for end in (*range(0, len(data), 41), len(data) - 8, len(data) - 1):
            with pytest.raises(SerializationError):
                load(data[:end])


@streams
def test_an_error_of_the_storage_is_not_taken_for_bad_bytes(serializer):
    def chunks(error):
        yield dump_stream(serializer, [SMALL])[:500]
        raise error

    for error in (CorruptContentError("hash"), ConnectionResetError()):
        with pytest.raises(type(error)):
            list(serializer.deserialize_stream(chunks(error)))


@values
def test_only_a_table_that_was_loaded_is_immutable(serializer):
    array = np.zeros(2)
    (view := array[:]).flags.writeable = False
    table = pa.table({"n": view})
    loaded = reloaded(serializer, table)
    array[0] = 1
    assert (table["n"][0].as_py(), serializer.is_immutable(table)) == (1, False)
    assert (loaded["n"][0].as_py(), serializer.is_immutable(loaded)) == (0, True)


def required(of):
    return pa.field("i", of, nullable=False)


@pytest.mark.parametrize(
    "column",
    [
        pa.array([["a"], None], pa.list_(pa.string_view(), 1)),
        pa.array([{"i": [1]}, None], pa.struct([required(pa.list_(pa.int8(), 1))])),
        pa.array(
            [{"i": {"i": [None]}}, None],
            pa.struct([required(pa.struct([required(pa.list_(pa.null()))]))]),
        ),
        pa.array([[1, None]], pa.list_(required(pa.int8()))),
        pa.StructArray.from_arrays([pa.array([1, None])], fields=[required(pa.int64())]),
        pa.array([[[1.0, float("nan")]]], pa.list_(pa.list_(pa.float32(), 2), 1)),
    ],
    ids=lambda column: str(column.type),
)
def test_a_nested_column_loads_from_parquet_or_is_refused(column):
    """Which of the two depends on the version of Arrow."""
    table = pa.table({"x": column})
    check_serializer(ARROW, [table])
    try:
        PARQUET.serialize(table)
    except SerializationError:
        assert refusal(PARQUET, table).startswith("value")
        check_stream_serializer(PARQUETS, [], refused=[[table]])
    else:
        check_serializer(PARQUET, [table])


def test_metadata_under_the_key_that_arrow_uses_comes_back():
    check_serializer(PARQUET, [pa.table({"a": [1]}, metadata={"ARROW:schema": "x"})])


def test_dictionaries_that_differ_in_the_sign_of_zero_come_back():
    table = pa.table({"x": pa.chunked_array([coded([0], [0.0]), coded([0], [-0.0])])})
    assert repr(reloaded(PARQUET, table)["x"].to_pylist()) == "[0.0, -0.0]"


def test_chunks_that_share_a_dictionary_come_back_from_parquet():
    chunk = pa.DictionaryArray.from_arrays([1, 0], ["b", "a", "unused"])
    table = pa.table({"kind": pa.chunked_array([chunk, chunk])})
    loaded = reloaded(ParquetTableSerializer(), table)
    assert loaded.equals(table)
    assert loaded["kind"].chunk(0).dictionary == chunk.dictionary


@pytest.mark.parametrize(("kept", "message"), [(0, "cut short"), (1, "number of rows is wrong")])
def test_an_arrow_stream_that_lacks_a_batch_is_rejected(kept, message):
    serializer, sink = ArrowTableSerializer(), io.BytesIO()
    reader = pa.ipc.open_stream(dump(serializer, pa.table({"a": pa.chunked_array([[1], [2]])})))
    batch, metadata = list(reader.iter_batches_with_custom_metadata())[kept]
    with pa.ipc.new_stream(sink, reader.schema) as writer:
        writer.write_batch(batch, custom_metadata=metadata)
    with pytest.raises(SerializationError, match=message):
        serializer.deserialize(sink.getvalue())


def test_a_parquet_file_that_lacks_a_row_is_rejected():
    serializer, table, sink = ParquetTableSerializer(), pa.table({"a": [1, 2]}), io.BytesIO()
    metadata = pq.read_metadata(io.BytesIO(dump(serializer, table))).metadata
    with pq.ParquetWriter(sink, table.schema) as writer:
        writer.write_table(table[:1])
        writer.add_key_value_metadata({key: metadata[key] for key in (b"labox", b"labox.crc32")})
    with pytest.raises(SerializationError, match="number of rows is wrong"):
        serializer.deserialize(sink.getvalue())
