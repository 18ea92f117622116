import io
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from labox_orm.extra.polars import (
    ArrowDataFrameSerializer,
    ArrowDataFrameStreamSerializer,
    ParquetDataFrameSerializer,
    ParquetDataFrameStreamSerializer,
)
from labox_orm.testing import check_serializer, check_stream_serializer
from tests.extra.support import dump, refusal, reloaded

PARQUET = ParquetDataFrameSerializer()
ARROW = ArrowDataFrameSerializer()
SIZES = pl.Enum(["small", "unused", "large"])
COLUMNS = {
    "uint": ([2**64 - 1, None], pl.UInt64),
    "wide": ([2**100, None], pl.Int128),
    "float": ([float("nan"), None], pl.Float32),
    "text": (["é", None], pl.String),
    "": ([b"\xff", None], pl.Binary),
    "date": ([date(2024, 1, 1), None], pl.Date),
    "time": ([time(1, 2, 3, 4), None], pl.Time),
    "zoned": ([datetime(2024, 1, 1), None], pl.Datetime("ms", "Europe/Paris")),
    "duration": ([timedelta(1), None], pl.Duration("ns")),
    "decimal": ([Decimal("1.10"), None], pl.Decimal(10, 2)),
    "null": ([None, None], pl.Null),
    "categorical": (["b", "a"], pl.Categorical),
    "named": (["b", None], pl.Categorical(pl.Categories("shades", "tests", pl.UInt8))),
    "no members": ([None, None], pl.Enum([])),
    "enum": (["large", None], SIZES),
    "list": ([["small", None], None], pl.List(SIZES)),
    "array": ([[1, 2], None], pl.Array(pl.Int8, 2)),
    "struct": ([{"a": "x", "b": [1]}, None], pl.Struct({"a": pl.Categorical, "b": pl.List(int)})),
}
FRAME = pl.DataFrame({name: pl.Series(name, *column) for name, column in COLUMNS.items()})


@pytest.mark.parametrize("serializer", [PARQUET, ArrowDataFrameSerializer()], ids=repr)
def test_frames_and_series_of_every_dtype_come_back(serializer):
    frames = [FRAME, FRAME[1:], FRAME.clear(), pl.concat([FRAME, FRAME]), pl.DataFrame()]
    check_serializer(serializer, [*frames, *FRAME.get_columns()], refused=[FRAME.lazy()])


@pytest.mark.parametrize(
    "serializer", [ParquetDataFrameStreamSerializer(), ArrowDataFrameStreamSerializer()], ids=repr
)
def test_streams_come_back(serializer):
    check_stream_serializer(serializer, [[FRAME, FRAME.clear(), FRAME[1:]]])


def test_lists_that_were_masked_come_back():
    frame = pl.DataFrame({"keep": [True, False], "list": [[1], [2, 3]]})
    masked = frame.select(pl.when("keep").then("list"))
    check_serializer(PARQUET, [masked, masked.select(pl.struct("list"))])


def test_other_categories_in_the_process_do_not_change_the_bytes():
    before = dump(PARQUET, FRAME)
    other = pl.Series(["new", "words"], dtype=pl.Categorical)
    assert dump(PARQUET, FRAME) == before != dump(PARQUET, other)


def test_objects_are_refused():
    frame = pl.DataFrame({"x": pl.Series([object()], dtype=pl.Object)})
    assert "value['x'] has the dtype Object" in refusal(PARQUET, frame)


def test_polars_reads_the_file_by_itself():
    frame = FRAME.select("uint", "float", "text", "zoned", "decimal")
    assert_frame_equal(pl.read_parquet(io.BytesIO(dump(PARQUET, frame))), frame)


has_extensions = pytest.mark.skipif(not hasattr(pl, "Extension"), reason="polars is too old")


@has_extensions
def test_extension_dtypes_come_back():
    length = pl.Series("length", [1, None]).ext.to(pl.Extension("test.length", pl.Int64, "m"))
    size = FRAME["enum"].ext.to(pl.Extension("test.size", SIZES))
    frame = pl.DataFrame([length, size]).with_columns(
        list=pl.concat([length.implode()] * 2), struct=pl.struct("length", other=FRAME["enum"])
    )
    for serializer in (PARQUET, ARROW):
        assert reloaded(serializer, frame).schema == frame.schema
        assert reloaded(serializer, frame).rows() == frame.rows()
        assert reloaded(serializer, length).dtype == length.dtype
    for serializer in (ParquetDataFrameStreamSerializer(), ArrowDataFrameStreamSerializer()):
        check_stream_serializer(serializer, [[frame, frame[1:]]])


@has_extensions
def test_an_extension_dtype_that_polars_would_drop_is_refused():
    column = pl.Series("x", [1]).ext.to(pl.Extension("test.dropped", pl.Int64))
    pl.register_extension_type("test.dropped", as_storage=True)
    try:
        for bad in (column, column.implode()):
            assert "which would load as" in refusal(PARQUET, bad)
    finally:
        pl.unregister_extension_type("test.dropped")


@pytest.mark.parametrize("serializer", [PARQUET, ARROW], ids=repr)
@pytest.mark.parametrize(
    ("dtype", "cells"),
    [
        (pl.Array(pl.String, 2), [["a", "b"], None, ["c", None], ["d", "e"]]),
        (pl.List(pl.Array(pl.Int8, 2)), [[[1, 2]], None, [[3, 4], None], [[5, None]]]),
        (pl.List(pl.Array(pl.Int128, 2)), [[[1, 2], None], None, [None]]),
        (pl.Struct({"a": SIZES}), [{"a": "small"}, None, {"a": "large"}, {"a": None}]),
    ],
    ids=str,
)
def test_slices_of_nested_columns_with_nulls_come_back(serializer, dtype, cells):
    column = pl.Series("x", cells, dtype)
    for start in (0, 1):
        loaded = reloaded(serializer, column[start:])
        assert (loaded.dtype, loaded.to_list()) == (dtype, cells[start:])


def test_a_name_that_arrow_cannot_take_is_refused():
    assert "Remove any NUL" in refusal(PARQUET, pl.DataFrame({"a\0": [1]}))


def test_an_attribute_comes_back_or_is_refused():
    for value in (FRAME.clone(), FRAME["text"]):
        value.source = ("survey", date(2024, 1, 1))
        assert reloaded(PARQUET, value).source == value.source
        value.source = object()
        assert refusal(PARQUET, value).startswith("value.source: ")


def test_computing_with_a_frame_does_not_change_its_bytes():
    frame = pl.concat([FRAME[1:], FRAME[:1]], rechunk=False)
    before = dump(ARROW, frame)
    frame.rechunk(), frame.sort("uint"), frame.rows(), frame["date"].is_sorted(), repr(frame)
    assert dump(ARROW, frame) == before
