import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis.extra import numpy as npst

from labox_orm import SerializationError
from labox_orm.extra.numpy import NpySerializer, NpyStreamSerializer
from labox_orm.testing import check_serializer, check_stream_serializer
from tests.extra.support import (
    count_rejected_damage,
    dump,
    dump_stream,
    load_stream,
    refusal,
    reloaded,
)

NPY = NpySerializer()
GRID = np.arange(24.0).reshape(4, 6)
PADDED = np.dtype([("a", "i1"), ("b", "f8", (2,))], align=True)


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize(
    "array",
    [
        np.array(3),
        np.zeros((0, 3)),
        np.asfortranarray(GRID),
        GRID[::2, ::-3],
        np.broadcast_to(1.5, (2, 3)),
        np.array([np.nan, -0.0, np.inf], ">f4"),
        np.array(["2024-01-01", "NaT"], "M8[D]"),
        np.array([1], "m8[25ms]"),
        np.array(["é", ""]),
        np.ones(5, PADDED)[::2],
        np.zeros(2, [("報告", "M8[s]"), (("title", "b"), [("c", "S3")])]),
        np.ones(2, "i4,f8,i2")[["f0", "f2"]],
    ],
    ids=lambda array: f"{array.dtype.kind}{array.shape}",
)
def test_arrays_come_back_and_numpy_reads_them(array):
    check_serializer(NPY, [array])
    theirs = np.load(io.BytesIO(dump(NPY, array)))
    assert (theirs.dtype, repr(theirs.tolist())) == (array.dtype, repr(array.tolist()))


@given(
    npst.arrays(
        npst.nested_dtypes(max_leaves=3), npst.array_shapes(min_dims=0, min_side=0, max_side=3)
    )
)
def test_any_array_comes_back(array):
    check_serializer(NPY, [array, array.T])


def test_scalars_stay_scalars():
    scalars = [np.float64("nan"), np.int8(1), np.True_, np.str_("é"), np.datetime64("2024-01")]
    check_serializer(NPY, scalars, refused=[np.str_("a\0"), 1.5])
    assert np.load(io.BytesIO(dump(NPY, np.int8(7)))) == 7


@pytest.mark.parametrize(
    "bad",
    [
        np.array([{}]),
        np.zeros(1, [("a", "O")]),
        np.array(["a"], np.dtypes.StringDType()),
        np.ma.array([1], mask=[True]),
        np.asarray(np.rec.array([(1, 2)])),
        np.zeros(1, np.dtype("f8", metadata={"unit": "m"})),
        np.zeros(1, "i4,f8")[["f1", "f0"]],
        [1, 2],
    ],
)
def test_what_npy_would_change_or_pickle_is_refused(bad):
    assert refusal(NPY, bad).startswith("value ")


def test_record_arrays_stay_record_arrays():
    records = pd.DataFrame({"a": [1.5], "at": pd.to_datetime(["2024"])}).to_records()
    nested = np.zeros(2, [("a", [("b", "i4")])])
    for array in (records, np.ones(3, PADDED).view(np.recarray), nested.view(np.recarray)):
        check_serializer(NPY, [array])
        assert reloaded(NPY, array).dtype.type is np.record
        assert np.load(io.BytesIO(dump(NPY, array))).dtype.names == array.dtype.names


def test_a_refused_subclass_is_told_a_conversion_that_suits_it(tmp_path):
    np.save(tmp_path / "a.npy", GRID)
    mapped = np.load(tmp_path / "a.npy", mmap_mode="r")
    assert "np.asarray(array)" in refusal(NPY, mapped)
    check_serializer(NPY, [np.asarray(mapped)])
    message = refusal(NPY, np.ma.masked_equal([1, -999], -999))
    assert ".filled(" in message
    assert "asarray" not in message


@pytest.mark.filterwarnings("ignore")
def test_streams_of_arrays_come_back_and_report_damage():
    stream = NpyStreamSerializer()
    values = [GRID.T, np.zeros(0), np.int8(1), np.rec.array([(1, 2)])]
    check_stream_serializer(stream, [values], refused=[[GRID, [1]]])
    data = dump_stream(stream, [GRID, GRID])
    file = io.BytesIO(data)
    assert np.array_equal([np.load(file), np.load(file)], [GRID, GRID])
    assert count_rejected_damage(lambda bad: load_stream(stream, bad), data)
    for end in (3, 50, len(data) - 1):
        with pytest.raises(SerializationError, match="not valid NPY"):
            load_stream(stream, data[:end])


@pytest.mark.parametrize("order", "CF")
def test_a_large_array_is_not_copied_and_loads_read_only(order):
    array = np.ones((512, 256), order=order)
    _, body = NPY.serialize(array)
    assert np.shares_memory(array, np.asarray(body))
    data = dump(NPY, array)
    loaded = NPY.deserialize(data)
    assert np.shares_memory(loaded, np.frombuffer(data, "u1"))
    assert loaded.strides == array.strides
    assert NPY.is_immutable(loaded)
    assert NPY.is_immutable(loaded[1:])
    with pytest.raises(ValueError, match="WRITEABLE"):
        loaded.flags.writeable = True


def test_a_smaller_array_loads_writable():
    loaded = reloaded(NPY, np.zeros(2**20 - 1, "u1"))
    loaded[0] = 1
    assert not NPY.is_immutable(loaded)
    loaded.flags.writeable = False  # which can be undone
    assert not NPY.is_immutable(loaded)


def test_pickles_are_never_loaded():
    file = io.BytesIO()
    np.save(file, np.array([{}]), allow_pickle=True)
    with pytest.raises(SerializationError, match="pickled"):
        NPY.deserialize(file.getvalue())


@pytest.mark.filterwarnings("ignore")
def test_damage_is_reported():
    data = dump(NPY, GRID)
    assert count_rejected_damage(NPY.deserialize, data)
    huge = data.replace(b"(4, 6)}" + b" " * 12, b"(4000000000000, 6)}")
    for bad in (huge, *(data[:end] for end in range(len(data)))):
        with pytest.raises(SerializationError, match="not valid NPY"):
            NPY.deserialize(bad)


def test_what_can_change_behind_a_read_only_array_is_not_immutable():
    view = np.zeros(3)[:]
    view.flags.writeable = False
    renamed = reloaded(NPY, np.zeros(2**18, "i4,i4"))
    renamed.dtype.names = ("a", "b")
    assert (NPY.is_immutable(view), NPY.is_immutable(renamed)) == (False, False)


def test_an_attribute_of_a_record_array_is_refused():
    (records := np.rec.array([(1, 2)])).unit = "m"
    assert refusal(NPY, records).startswith("value.unit is an attribute")


def test_a_dtype_loads_or_is_refused_at_any_depth():
    dtype = np.dtype("i1")
    for _ in range(99):
        dtype = np.dtype([("a", dtype)])
    assert reloaded(NPY, np.zeros(1, dtype)).dtype == dtype
    assert "nest too deep" in refusal(NPY, np.zeros(1, [("a", dtype)]))


def test_a_scalar_is_immutable_unless_it_has_fields():
    assert NPY.is_immutable(np.float32(1))
    assert not NPY.is_immutable(np.zeros(1, PADDED)[0])


def test_a_subclass_of_a_scalar_is_refused():
    class Metres(np.float64): ...

    assert "Metres, which would not load" in refusal(NPY, Metres(1))


def test_a_header_of_over_a_mebibyte_is_neither_written_nor_read():
    assert "over 1 MiB" in refusal(NPY, np.zeros(1, [("a" * 2**20, "i1")]))
    with pytest.raises(SerializationError, match="header is too long"):
        NPY.deserialize(b"\x93NUMPY\3\0" + (2**21).to_bytes(4, "little"))
