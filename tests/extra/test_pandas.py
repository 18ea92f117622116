import io
from collections import OrderedDict
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from http import HTTPStatus
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st

from labox_orm import SerializationError
from labox_orm.extra.pandas import (
    ArrowDataFrameSerializer,
    ArrowDataFrameStreamSerializer,
    ParquetDataFrameSerializer,
    ParquetDataFrameStreamSerializer,
)
from labox_orm.testing import check_serializer, check_stream_serializer
from tests.extra.support import (
    dump,
    dump_stream,
    load_stream,
    local_zone,
    nested,
    refusal,
    reloaded,
    self_containing,
)

PARQUET, ARROW = ParquetDataFrameSerializer(), ArrowDataFrameSerializer()
STREAMS = [ParquetDataFrameStreamSerializer(), ArrowDataFrameStreamSerializer()]
MOMENTS = pd.to_datetime(["2024-10-27 00:30", "2024-10-27 01:30", None], utc=True)


def objects(*cells):
    return pd.Series(np.fromiter(cells, object), dtype=object)


COLUMNS = {
    **{
        name: np.array([0, 1, 1], name)
        for name in ("bool", "int8", "uint64", "float16", "complex64")
    },
    **{name: pd.array([1, None, 0], name) for name in ("Int8", "UInt64", "Float32", "boolean")},
    "floats": [np.nan, -0.0, np.inf],
    "NaN beside NA": pd.arrays.FloatingArray(np.array([np.nan, 0, 1]), np.array([0, 1, 0], bool)),
    "default text": ["a", None, "é"],
    "python text": pd.array(["a", None, ""], "string[python]"),
    "pyarrow text": pd.array(["a", None, ""], "string[pyarrow]"),
    "arrow ints": pd.array([1, None, 2], pd.ArrowDtype(pa.int16())),
    "arrow seconds": pd.array([1, None, 2], pd.ArrowDtype(pa.timestamp("s"))),
    "seconds": np.array(["0001-01-01", "NaT", "9999-01-01"], "M8[s]"),
    "nanoseconds": np.array([1, 2, "NaT"], "M8[ns]"),
    "durations": np.array([1, -2, "NaT"], "m8[s]"),
    "utc": MOMENTS,
    "zone by name": MOMENTS.tz_convert("Europe/Paris").as_unit("s"),
    "zoneinfo": MOMENTS.tz_convert(ZoneInfo("Europe/Paris")),
    "dateutil": MOMENTS.tz_convert("dateutil/Europe/Paris"),
    "dateutil utc": MOMENTS.tz_convert(tz.UTC),
    "offset": MOMENTS.tz_convert(timezone(timedelta(hours=5, minutes=30), "IST")),
    "periods": pd.PeriodIndex(["2024Q1", None, "1900Q4"], freq="Q-NOV"),
    "intervals": pd.arrays.IntervalArray.from_tuples([(0, 1.5), None, (1, 2)], closed="left"),
    "time intervals": pd.interval_range(MOMENTS[0], periods=3),
    "sparse": pd.arrays.SparseArray([0, 0, 3]),
    "sparse floats": pd.arrays.SparseArray([np.nan, 1.0, np.nan], kind="block"),
    "categories": pd.Categorical(["b", None, "a"], ["z", "b", "a"], ordered=True),
    "int categories": pd.Categorical([3, 1, 3], [3, 2, 1]),
    "bool categories": pd.Categorical([True, False, None]),
    "time categories": pd.Categorical(MOMENTS.as_unit("s")),
    "mixed categories": pd.Categorical([1, "a", (1, 2)]),
    "no categories": pd.Categorical([None] * 3),
    "bins": pd.cut([1, 5, np.nan], [0, 2, 9]),
    "str and None": objects("a", None, "b"),
    "str and NaN": objects("a", np.nan, "b"),
    "None and NaN": objects("a", None, np.nan),
    "str and float": objects("a", 1.5, np.nan),
    "only None": objects(None, None, None),
    "bool and NA": objects(True, pd.NA, False),
    "long ints": objects(1, 2**70 + 1, None),
    "dates": objects(date.min, pd.NaT, date(2024, 1, 1)),
    "datetimes": objects(datetime(2024, 1, 1), datetime(2024, 1, 2), datetime(2024, 1, 3)),
    "bytes": objects(b"\xff\0", None, b""),
    "dicts": objects({"a": 1}, {"b": [1.0, None], "__labox__": 2}, {1: {2}, (1,): frozenset()}),
    "lists": objects([1, 2], [], (1.0, [True])),
    "arrays": objects(np.arange(2), np.array([["a"], [None]], object), np.float32(1)),
    "scalars": objects(Decimal("1.10"), UUID(int=1), [1j, time(1, tzinfo=UTC), timedelta(1)]),
    "pandas scalars": objects(
        MOMENTS.tz_convert("Europe/Paris")[1],
        pd.Timedelta(1),
        [pd.Period("2024-01"), pd.Interval(0, 1), pd.NA, pd.NaT, pd.Timestamp("2024")],
    ),
}
WIDE = pd.DataFrame(COLUMNS)
GROUPED = pd.DataFrame({"a": COLUMNS["categories"], "b": [1, np.nan, 2], "c": 1})

INDEXES = {
    "range": pd.RangeIndex(9, 0, -3, name="n"),
    "ints": pd.Index([0, 1, 2], name=7),
    "duplicates": pd.Index(["a", "a", "A"], name="a"),
    "objects": pd.Index([1, "1", None], dtype=object, name=("x", 1)),
    "tuples": pd.Index([(1, 2), (3, 4), (5, 6)], tupleize_cols=False),
    "days": pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", name="day"),
    "month ends": pd.date_range("2024-01-01", periods=3, freq="ME", unit="s"),
    "offsets": pd.date_range("2024-01-15", periods=3, freq=pd.DateOffset(months=2)),
    "holidays": pd.bdate_range("2024-01-01", periods=3, freq="C", holidays=["2024-01-02"]),
    "hours": pd.date_range("2024-01-01", periods=3, freq="bh"),
    "durations": pd.timedelta_range(0, periods=3, freq="90min"),
    "periods": pd.period_range("2024", periods=3, freq="M"),
    "intervals": pd.interval_range(0, 3),
    "categorical": pd.CategoricalIndex(COLUMNS["categories"]),
    "nullable": pd.Index(COLUMNS["Int8"]),
    "levels": pd.MultiIndex.from_product([["b", "a"], pd.date_range("2024", periods=2)])[:3],
    "gaps": pd.MultiIndex.from_arrays([[1, None, 2], range(3)], names=["a", "a"]),
    "groups": GROUPED.groupby(["a", "b"], observed=True, dropna=False).sum().index,
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_comes_back(name):
    check_serializer(PARQUET, [WIDE[name]])


@pytest.mark.parametrize("serializer", [PARQUET, ARROW], ids=repr)
def test_whole_sliced_and_empty_frames_come_back(serializer):
    frames = [WIDE, WIDE.iloc[1:], WIDE.iloc[:0], WIDE[[]], pd.DataFrame(), pd.Series([1.5])]
    check_serializer(serializer, frames)


@pytest.mark.parametrize("serializer", [PARQUET, ARROW], ids=repr)
@pytest.mark.parametrize("name", INDEXES)
def test_an_index_comes_back_on_either_axis(serializer, name):
    index = INDEXES[name]
    frame = pd.DataFrame(np.eye(3), index, index)
    check_serializer(serializer, [frame, frame.iloc[:0, :0]])
    loaded = reloaded(serializer, frame)
    assert repr(loaded.index) == repr(loaded.columns) == repr(index)
    assert repr(getattr(loaded.index, "levels", None)) == repr(getattr(index, "levels", None))


def test_attrs_and_flags_come_back():
    frame = pd.DataFrame({"a": [1]}).set_flags(allows_duplicate_labels=False)
    frame.attrs = {"taken": date(2024, 1, 1), 1: (np.nan, {"x"})}
    check_serializer(PARQUET, [frame, frame["a"]])


@pytest.mark.parametrize("serializer", [PARQUET, ARROW], ids=repr)
def test_every_cell_of_a_loaded_frame_can_be_set_and_the_edit_shows(serializer):
    frame = WIDE.iloc[[0, 0]].drop(columns=["sparse", "sparse floats", "dateutil"])
    loaded = reloaded(serializer, frame)
    before = dump(serializer, loaded)
    loaded["dicts"].iloc[0]["a"] = 1.0
    assert dump(serializer, loaded) != before
    for position in range(loaded.shape[1]):
        loaded.iat[1, position] = loaded.iat[1, position]


cells = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary() | st.dates(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)
DTYPES = [
    ("float64", st.floats()),
    ("Int64", st.none() | st.integers(-(2**63), 2**63 - 1)),
    ("string", st.none() | st.text()),
    ("category", st.none() | st.text("abc", max_size=2)),
    ("datetime64[us]", st.none() | st.datetimes()),
    (object, st.none() | st.text()),
    (object, cells),
]


@st.composite
def frames(draw):
    rows = draw(st.integers(0, 3))
    index, *columns = (
        pd.Series(draw(st.lists(values, min_size=rows, max_size=rows)), dtype=dtype)
        for dtype, values in draw(st.lists(st.sampled_from(DTYPES), min_size=2, max_size=4))
    )
    frame = pd.concat(columns, axis=1)
    frame.columns = [draw(st.text(max_size=3) | st.integers(0, 2)) for _ in columns]
    return frame if index.dtype == object else frame.set_axis(pd.Index(index))


@given(frames())
def test_any_frame_comes_back(frame):
    check_serializer(PARQUET, [frame])


@settings(max_examples=20)
@given(st.lists(frames(), max_size=3), st.lists(st.integers(0, 10_000), max_size=5))
def test_any_stream_of_frames_comes_back_wherever_it_is_cut(stream, cuts):
    loaded = load_stream(STREAMS[1], dump_stream(STREAMS[1], stream), cuts)
    assert [dump(PARQUET, of) for of in loaded] == [dump(PARQUET, of) for of in stream]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (objects(1, {"k": object()}), "value['x'].values[1]['k']: no annotation names"),
        (objects(HTTPStatus.OK), "value['x'].values[0]: no annotation names the class HTTPStatus"),
        (objects(HTTPStatus.OK), "as itself. Store its .value or .name instead."),
        (objects("a", "\ud800"), "value['x'].values[1] holds the lone surrogate"),
        (objects(self_containing()), "contains itself"),
        (objects(nested(101)), "more than 100 levels"),
        (np.ones(1, np.longdouble), "value['x'] has the dtype"),
        (MOMENTS.tz_convert(local_zone("CET", 1)), "value['x'] has the time zone"),
        (np.array([2**62], "M8[s]"), "value['x'] cannot be stored"),
    ],
)
def test_what_cannot_be_kept_is_refused_with_its_path(bad, message):
    assert message in refusal(PARQUET, pd.DataFrame({"x": bad}))


def test_the_zones_of_a_machine_on_utc_come_back(monkeypatch):
    monkeypatch.setattr("time.timezone", 0)
    monkeypatch.setattr("time.daylight", 0)
    monkeypatch.setattr("time.tzname", ("UTC", "UTC"))
    # As `astimezone()` and dateutil's parser make them.
    for zone in (timezone(timedelta(0), "UTC"), tz.tzlocal()):
        frame = pd.DataFrame({"x": [datetime(2024, 1, 1, tzinfo=zone)]})
        pd.testing.assert_frame_equal(reloaded(PARQUET, frame), frame)


def test_cells_keep_whatever_an_untyped_field_does():
    cells = objects(Path("a"), OrderedDict(a=1), bytes(2**20 + 1), pd.DataFrame({"inner": [1]}))
    for saved, loaded in zip(cells, reloaded(PARQUET, pd.Series(cells)), strict=True):
        assert type(loaded) is type(saved)
        assert np.all(loaded == saved)


def test_a_frame_that_contains_itself_is_refused():
    frame = pd.DataFrame({"x": objects(None)})
    frame.at[0, "x"] = [frame]
    assert "contains itself" in refusal(PARQUET, frame)


def test_a_subclass_is_refused():
    class Mine(pd.DataFrame): ...

    assert "Mine" in refusal(PARQUET, Mine())


def test_duckdb_reads_the_values(tmp_path):
    (path := tmp_path / "frame.parquet").write_bytes(dump(PARQUET, WIDE))
    names = 'boolean, floats, categories, "int categories", "str and NaN", dicts'
    rows = duckdb.execute(f"select {names} from read_parquet(?)", [str(path)]).fetchall()
    assert rows[0] == (True, None, "b", 3, "a", '{"a":1}')
    assert len(duckdb.sql(f"select columns(*)::text from '{path}'").fetchall()[0]) == WIDE.shape[1]


def test_pandas_reads_an_ordinary_frame_by_itself():
    frame = WIDE[["floats", "Int8", "default text", "utc"]].set_axis(pd.Index([5, 6, 7], name="id"))
    pd.testing.assert_frame_equal(pd.read_parquet(io.BytesIO(dump(PARQUET, frame))), frame)


@pytest.mark.parametrize("serializer", STREAMS, ids=repr)
def test_each_batch_keeps_its_own_index_and_categories(serializer):
    text = io.StringIO("n,kind\n1,a\n2,b\n3,c\n")
    first, second = pd.read_csv(text, chunksize=2, dtype={"kind": "category"})
    check_stream_serializer(serializer, [[first, first.iloc[:0], second]], refused=[[first, 1]])


def test_batches_with_other_dtypes_need_arrow():
    batches = list(pd.read_csv(io.StringIO("n\n1\n2.5\n"), chunksize=1))
    check_stream_serializer(STREAMS[1], [batches])
    with pytest.raises(SerializationError, match=r"stream\[1\] .*n: double.*n: int64.*Arrow"):
        dump_stream(STREAMS[0], batches)


def test_an_attribute_comes_back_or_is_refused():
    for value in (pd.DataFrame({"a": [1]}), pd.Series([1])):
        value.taken = date(2024, 1, 1)
        assert reloaded(PARQUET, value).taken == value.taken
        value.index.source = "survey"
        assert refusal(PARQUET, value).startswith("value.index.source is an attribute")
        value.taken = object()
        assert refusal(PARQUET, value).startswith("value.taken: ")


def test_a_group_is_kept_with_the_name_that_pandas_gives_it():
    groups = pd.DataFrame({"key": [7], "a": [1]}).groupby("key")[["a"]]
    assert groups.apply(lambda group: reloaded(PARQUET, group).name).tolist() == [7]


def test_a_dtype_with_metadata_is_refused():
    column = np.zeros(1, np.dtype("f8", metadata={"unit": "m"}))
    assert "has a dtype with metadata" in refusal(PARQUET, pd.Series(column))


def test_computing_with_a_frame_does_not_change_its_bytes():
    frame = pd.DataFrame({"a": [1, 2]}, pd.Index(["x", "y"]))
    frame["b"], frame["c"] = 1.5, 3
    series = pd.Series(["p", "q"], pd.to_datetime(["2024-01-01", "2024-01-02"]))
    before = dump(ARROW, frame), dump(ARROW, series)
    frame.to_numpy(), frame.T, frame.take([0]), frame.groupby("a").sum(), frame.index.str.upper()
    series.str.len(), series.index.inferred_freq, series.resample("D").first(), series.plot
    assert (dump(ARROW, frame), dump(ARROW, series)) == before


class OwnArray(pd.arrays.IntegerArray): ...


class OwnIndex(pd.RangeIndex): ...


class OwnOffset(pd.offsets.DateOffset): ...


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pd.Series(OwnArray(np.ones(1, int), np.zeros(1, bool)), copy=False), "the dtype"),
        (lambda: pd.Series([1], OwnIndex(1)), "Only pandas' own kinds of index"),
        (lambda: pd.Series(1, pd.date_range("2024", periods=2, freq=OwnOffset(days=2))), "freq is"),
    ],
)
def test_what_pandas_could_not_rebuild_is_refused(make, message):
    assert message in refusal(ParquetDataFrameSerializer(), make())
