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
from tests.extra.support import dump, refusal

PARQUET = ParquetDataFrameSerializer()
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
