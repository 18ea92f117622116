"""Pandas frames and series, as Parquet or as Arrow IPC.

The table has the frame's columns, and then the levels of its index. Pyarrow's own conversion
guesses the type of an object column, turns labels into text, and drops `freq` and more. So each
column is converted here, to an Arrow array, and a `meta` dict for the note that has its dtype.
"""

from __future__ import annotations

import json
from contextlib import suppress
from datetime import date
from types import NoneType
from typing import Any, TypeAlias

from labox_orm.core import SerializationError, needs_extra
from labox_orm.extra import _literals
from labox_orm.serializers import (
    ValuePath,
    check_no_attributes,
    decode_zone,
    encode_zone,
    wrong_type,
)

with needs_extra("pandas"):
    import pandas as pd  # isort: skip (The error names the first package that is missing.)
    import numpy as np
    import pyarrow as pa
    from numpy.typing import NDArray
    from pandas.tseries.frequencies import to_offset

    from labox_orm.extra import _arrow
    from labox_orm.extra._arrow.tables import (
        array_from_text,
        array_to_text,
        as_array,
        encoding,
        table_of,
        unique_names,
    )

__all__ = [
    "ArrowDataFrameSerializer",
    "ArrowDataFrameStreamSerializer",
    "ParquetDataFrameSerializer",
    "ParquetDataFrameStreamSerializer",
]

_Meta: TypeAlias = dict[str, Any]

_MASKED: dict[str, Any] = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}
_NATIVE = {
    str: pa.large_string(),
    bytes: pa.large_binary(),
    bool: pa.bool_(),
    int: pa.int64(),
    date: pa.date32(),
}
_MISSING = {"None": None, "NaN": np.nan, "NA": pd.NA, "NaT": pd.NaT}
_MISSING_BY_TYPE = {type(value): name for name, value in _MISSING.items()}
# The offsets whose `freqstr` leaves out their arguments.
_WITH_ARGUMENTS = {
    cls.__name__: cls
    for cls in (
        pd.offsets.DateOffset,
        pd.offsets.BusinessHour,
        pd.offsets.CustomBusinessDay,
        pd.offsets.CustomBusinessHour,
        pd.offsets.CustomBusinessMonthBegin,
        pd.offsets.CustomBusinessMonthEnd,
    )
}


class _PandasMixin(_arrow.TableMixin):
    def _to_arrow(self, value: Any, path: ValuePath) -> tuple[pa.Table, Any]:
        if type(value) not in (pd.DataFrame, pd.Series):
            raise wrong_type(value, path, "This serializer takes a pandas DataFrame or Series.")
        note = {
            "attrs": _literals.encode(value.attrs, path.attribute("attrs")),
            "allows_duplicate_labels": value.flags.allows_duplicate_labels,
            **_literals.encode_attributes(value, path),
        }
        if type(value) is pd.Series:
            note["name"] = _literals.encode(value.name, path.attribute("name"))
            columns = [("value" if value.name is None else value.name, value, path)]
        else:
            labels, note["labels"] = _encode_index(value.columns, path.attribute("columns"))
            note["labels"]["arrays"] = [array_to_text(array) for array in labels]
            columns = [
                (label, value.iloc[:, position], path.at(label))
                for position, label in enumerate(value.columns)
            ]
        encoded = [_encode_values(column, column_path) for _, column, column_path in columns]
        note["columns"] = [meta for _, meta in encoded]
        levels, note["index"] = _encode_index(value.index, path.attribute("index"))

        level_names = [
            f"__index_level_{level}__" if name is None else name
            for level, name in enumerate(value.index.names[: len(levels)])
        ]
        names = unique_names(map(str, [label for label, _, _ in columns] + level_names))
        arrays = [array for array, _ in encoded] + levels
        dtypes = [column.dtype for _, column, _ in columns]
        schema = pa.schema(
            [(name, array.type) for name, array in zip(names, arrays, strict=True)],
            {"pandas": _pandas_metadata(names, dtypes)},
        )
        return table_of(arrays, schema, len(value)), note

    def _from_arrow(self, table: pa.Table, note: Any) -> Any:
        count, columns = len(note["columns"]), table.columns
        arrays = map(_decode_values, columns[:count], note["columns"])
        # Without the dtype, pandas would infer a narrower one than object.
        # Arrow's memory is read-only, and the frame below is sure to copy only NumPy's arrays.
        series = [
            pd.Series(of, dtype=of.dtype, copy=not isinstance(of, np.ndarray)) for of in arrays
        ]
        value: Any
        if "labels" in note:
            rows = pd.RangeIndex(table.num_rows)
            value = pd.DataFrame(dict(enumerate(series)), index=rows, copy=True)
            value.columns = _decode_index(
                map(array_from_text, note["labels"]["arrays"]), note["labels"]
            )
        else:
            value = series[0].copy()
            value.name = _literals.decode(note["name"])
        value.index = _decode_index(columns[count:], note["index"])
        value.attrs = _literals.decode(note["attrs"])
        value.flags.allows_duplicate_labels = note["allows_duplicate_labels"]
        return _literals.decode_attributes(value, note)


class ParquetDataFrameSerializer(_PandasMixin, _arrow.Parquet, _arrow.TableSerializer):
    """A pandas `DataFrame` or `Series`, as a Parquet file. It is the default for both.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a dtype, or anything else in the value, would not load as it is.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"count": [1, 2]})
        >>> manifest = save(session, frame)
        >>> load(session, manifest).equals(frame)
        True
    """

    name = "labox.pandas.parquet.value@v1"
    types = (pd.DataFrame, pd.Series)


class ParquetDataFrameStreamSerializer(_PandasMixin, _arrow.Parquet, _arrow.TableStreamSerializer):
    """A stream of frames that share their columns, as one Parquet file.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a value would not load as it is, or has other columns.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"count": [1, 2]})
        >>> from labox_orm.extra.pandas import ParquetDataFrameStreamSerializer
        >>> stream = StorableStream([frame, frame[:1]], ParquetDataFrameStreamSerializer)
        >>> [len(each) for each in load(session, save(session, stream)).value_stream]
        [2, 1]
    """

    name = "labox.pandas.parquet.stream@v1"


class ArrowDataFrameSerializer(_PandasMixin, _arrow.Arrow, _arrow.TableSerializer):
    """A pandas `DataFrame` or `Series`, in Arrow's IPC streaming format.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a dtype, or anything else in the value, would not load as it is.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"count": [1, 2]})
        >>> from labox_orm.extra.pandas import ArrowDataFrameSerializer
        >>> manifest = save(session, StorableValue(frame, ArrowDataFrameSerializer))
        >>> load(session, manifest).value.equals(frame)
        True
    """

    name = "labox.pandas.arrow.value@v1"


class ArrowDataFrameStreamSerializer(_PandasMixin, _arrow.Arrow, _arrow.TableStreamSerializer):
    """A stream of frames, in Arrow's IPC streaming format. Their columns may differ.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a value would not load as it is.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"count": [1, 2]})
        >>> from labox_orm.extra.pandas import ArrowDataFrameStreamSerializer
        >>> stream = StorableStream([frame, frame[:1]], ArrowDataFrameStreamSerializer)
        >>> [len(each) for each in load(session, save(session, stream)).value_stream]
        [2, 1]
    """

    name = "labox.pandas.arrow.stream@v1"
    types = (pd.DataFrame, pd.Series)


def _encode_index(index: Any, path: ValuePath) -> tuple[list[pa.Array], _Meta]:
    if not type(index).__module__.startswith("pandas"):
        raise wrong_type(index, path, "Only pandas' own kinds of index are kept.")
    # The `sortorder` of a MultiIndex is only a hint, which pandas can do without.
    check_no_attributes(index, path, "Put it in the frame's .attrs.", ignore="sortorder")
    if isinstance(index, pd.RangeIndex):
        name = _literals.encode(index.name, path.attribute("name"))
        return [], {"range": [index.start, index.stop, index.step], "name": name}
    if isinstance(index, pd.MultiIndex):
        levels = [
            _encode_coded(codes, level, path.attribute("levels").at(number))
            for number, (codes, level) in enumerate(zip(index.codes, index.levels, strict=True))
        ]
        return [array for array, _ in levels], {"levels": [meta for _, meta in levels]}
    array, meta = _encode_flat_index(index, path)
    return [array], meta


def _decode_index(columns: Any, meta: _Meta) -> Any:
    if "levels" not in meta:
        return _decode_flat_index(next(iter(columns), None), meta)
    codes, levels = zip(*map(_decode_coded, map(as_array, columns), meta["levels"]), strict=True)
    names = [level.name for level in levels]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)


def _pandas_metadata(names: list[str], dtypes: list[Any]) -> str:
    """Return the metadata by which `pandas.read_parquet` finds the index and nullable dtypes."""
    nullable = {
        name: dtype.name
        for name, dtype in zip(names, dtypes, strict=False)
        if getattr(dtype, "na_value", None) is pd.NA and not isinstance(dtype, pd.ArrowDtype)
    }
    columns = [
        {
            "name": name,
            "field_name": name,
            "pandas_type": "object",
            "numpy_type": nullable.get(name, "object"),
            "metadata": None,
        }
        for name in names
    ]
    return json.dumps({"index_columns": names[len(dtypes) :], "columns": columns})


def _encode_values(series: Any, path: ValuePath) -> tuple[Any, _Meta]:
    """Encode the values of a series or a flat index."""
    with encoding(path):
        if isinstance(series.dtype, np.dtype):
            return _encode_numpy(series.to_numpy(), path)
        return _encode_extension(series.array, path)


def _decode_values(column: Any, meta: _Meta) -> Any:
    """Return a NumPy or pandas array, which may be a read-only view of the column."""
    kind = meta["kind"]
    if kind == "arrow":
        return pd.arrays.ArrowExtensionArray(column)
    if kind == "string":
        return _decode_strings(column, meta)
    array = as_array(column)
    if kind in ("object", "json"):
        return _decode_objects(array, meta)
    if kind == "numpy":
        return _decode_numpy(array, np.dtype(meta["dtype"]))
    if kind == "masked":
        values = _numpy(array.fill_null(pa.scalar(0).cast(array.type)))
        return _MASKED[values.dtype.kind](values, _numpy(array.is_null()))
    if kind == "zoned":
        moments = pd.DatetimeIndex(_numpy(array)).tz_localize("UTC")
        return moments.tz_convert(decode_zone(meta["zone"])).array
    if kind == "period":
        return pd.arrays.PeriodArray(_numpy(array.fill_null(pd.NaT.value)), dtype=meta["dtype"])
    if kind == "categorical":
        codes, categories = _decode_coded(array, meta["categories"])
        return pd.Categorical.from_codes(
            codes, dtype=pd.CategoricalDtype(categories, meta["ordered"])
        )
    if kind == "interval":
        left, right = (_decode_values(side, meta["sides"]) for side in array.flatten())
        return pd.arrays.IntervalArray.from_arrays(left, right, meta["closed"])
    if kind == "sparse":
        dense = _decode_values(array, meta["dense"])
        dtype = pd.SparseDtype(dense.dtype, _literals.decode(meta["fill"]))
        return pd.arrays.SparseArray(dense, dtype=dtype, kind=meta["layout"])
    raise ValueError(f"unknown kind of column {kind!r}")


def _encode_flat_index(index: Any, path: ValuePath) -> tuple[pa.Array, _Meta]:
    array, values = _encode_values(index, path)
    meta = {"values": values, "name": _literals.encode(index.name, path.attribute("name"))}
    if isinstance(index, pd.RangeIndex):
        meta["range"] = [index.start, index.stop, index.step]
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        meta["freq"] = _encode_freq(index, path)
    return as_array(array), meta


def _decode_flat_index(column: Any, meta: _Meta) -> Any:
    name = _literals.decode(meta["name"])
    if "range" in meta:
        return pd.RangeIndex.from_range(range(*meta["range"]), name=name)
    values = _decode_values(column, meta["values"])
    index = pd.Index(values, dtype=values.dtype, name=name, copy=True, tupleize_cols=False)
    return type(index)(index, freq=_decode_freq(meta["freq"])) if "freq" in meta else index


def _encode_coded(codes: Any, choices: Any, path: ValuePath) -> tuple[pa.Array, _Meta]:
    """Encode a categorical, or a level of a MultiIndex: codes, and the index they point into."""
    if isinstance(choices, pd.MultiIndex):
        raise path.refusal("is a MultiIndex. Convert it with .to_flat_index().")
    dictionary, meta = _encode_flat_index(choices, path)
    if pa.types.is_dictionary(dictionary.type):  # Arrow has no dictionary of dictionaries.
        meta["packed"] = array_to_text(dictionary)
        dictionary = dictionary.dictionary_decode()
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), dictionary), meta


def _decode_coded(array: pa.Array, meta: _Meta) -> tuple[Any, Any]:
    dictionary = array_from_text(meta["packed"]) if "packed" in meta else array.dictionary
    return _numpy(array.indices.fill_null(-1)).copy(), _decode_flat_index(dictionary, meta)


def _encode_numpy(values: Any, path: ValuePath) -> tuple[Any, _Meta]:
    dtype = values.dtype
    if dtype.metadata:
        raise path.refusal(
            "has a dtype with metadata, which would be lost. Put that in the frame's .attrs, and "
            "make the column anew from its .tolist()."
        )
    if dtype.kind == "O":
        return _encode_objects(values, path)
    if dtype.kind not in "biufcmM" or dtype.type in (np.longdouble, np.clongdouble):
        raise _unknown_dtype(dtype, path)
    values = values.astype(dtype.newbyteorder("="), copy=False)
    if dtype.kind == "c":
        array = pa.StructArray.from_arrays([values.real, values.imag], ["real", "imag"])
    else:
        array = pa.array(values, from_pandas=True)  # Other tools expect null for NaN and NaT.
    return array, {"kind": "numpy", "dtype": dtype.str}


def _decode_numpy(array: pa.Array, dtype: np.dtype[Any]) -> Any:
    if dtype.kind != "c":
        return _numpy(array).astype(dtype, copy=False)
    values = np.empty(len(array), dtype)
    values.real, values.imag = map(_numpy, array.flatten())
    return values


def _encode_extension(values: Any, path: ValuePath) -> tuple[Any, _Meta]:
    dtype = values.dtype
    cls = type(dtype)
    if cls is pd.StringDtype:
        missing = "NA" if dtype.na_value is pd.NA else "NaN"
        storage = dtype.storage.partition("_")[0]
        array = as_array(pa.array(values).cast(pa.large_string()))
        return array, {"kind": "string", "storage": storage, "missing": missing}
    if cls is pd.ArrowDtype:
        return values.__arrow_array__(), {"kind": "arrow"}
    if type(values) in _MASKED.values():
        return pa.array(values), {"kind": "masked"}
    if cls is pd.DatetimeTZDtype:
        zone = encode_zone(dtype.tz, path)
        shown = zone[1] if isinstance(zone[1], str) else "UTC"
        array = pa.array(values.tz_convert(None).to_numpy(), from_pandas=True)
        return array.view(pa.timestamp(dtype.unit, shown)), {"kind": "zoned", "zone": zone}
    if cls is pd.PeriodDtype:
        return pa.array(values.asi8, mask=values.isna()), {"kind": "period", "dtype": dtype.name}
    if cls is pd.CategoricalDtype:
        array, categories = _encode_coded(
            values.codes, dtype.categories, path.attribute("cat").attribute("categories")
        )
        return array, {"kind": "categorical", "categories": categories, "ordered": dtype.ordered}
    if cls is pd.IntervalDtype:
        (left, sides), (right, _) = (
            _encode_values(end, path) for end in (values.left, values.right)
        )
        array = pa.StructArray.from_arrays([as_array(left), as_array(right)], ["left", "right"])
        return array, {"kind": "interval", "sides": sides, "closed": dtype.closed}
    if cls is pd.SparseDtype:
        cells = np.asarray(values)
        if cells.dtype != dtype.subtype:  # Ints whose gaps are NaN become floats.
            raise _unknown_dtype(dtype, path)
        array, dense = _encode_numpy(cells, path)
        fill = _literals.encode(dtype.fill_value, path.attribute("sparse").attribute("fill_value"))
        return array, {"kind": "sparse", "dense": dense, "fill": fill, "layout": values.kind}
    raise _unknown_dtype(dtype, path)


def _decode_strings(column: Any, meta: _Meta) -> Any:
    dtype: Any
    if meta["missing"] == "NA":
        dtype = pd.StringDtype(meta["storage"])
    elif pd.__version__.startswith("2.2."):  # Pandas 2.2 has another name for this dtype.
        dtype = pd.api.types.pandas_dtype("string[pyarrow_numpy]")
    else:
        dtype = pd.StringDtype(meta["storage"], np.nan)
    return dtype.__from_arrow__(column)


def _numpy(array: pa.Array) -> Any:
    return array.to_numpy(zero_copy_only=False)


def _unknown_dtype(dtype: object, path: ValuePath) -> SerializationError:
    return path.refusal(
        f"has the dtype {dtype!s:.80}, which would not load as it was saved. Convert it "
        "with .astype()."
    )


def _encode_objects(cells: NDArray[Any], path: ValuePath) -> tuple[pa.Array, dict[str, Any]]:
    """Return a native column for one plain type and one kind of gap, and JSON text otherwise."""
    found = set(map(type, cells))
    gaps = found & _MISSING_BY_TYPE.keys()
    kinds = (found - gaps) or {str}
    if len(gaps) <= 1 and len(kinds) == 1 and (native := _NATIVE.get(kinds.pop())):
        gap = gaps.pop() if gaps else NoneType
        if gap is not float or all(cell != cell for cell in cells if type(cell) is float):
            # If Arrow rejects a cell, such as a long int, the column falls back to JSON.
            with suppress(OverflowError, UnicodeError, pa.ArrowInvalid):
                array = pa.array(cells, native, mask=pd.isna(cells) if gap in found else None)
                return array, {"kind": "object", "missing": _MISSING_BY_TYPE[gap]}
    texts = [
        None if cell is None else _literals.dumps(cell, path.at(row, ".values[{}]"))
        for row, cell in enumerate(cells)
    ]
    return pa.array(texts, pa.large_string()), {"kind": "json"}


def _decode_objects(array: pa.Array, meta: dict[str, Any]) -> NDArray[Any]:
    if meta["kind"] == "json":
        texts = array.to_pylist()
        cells = (None if text is None else _literals.loads(text) for text in texts)
        return np.fromiter(cells, object, len(texts))
    if pa.types.is_large_string(array.type):
        values: NDArray[Any] = array.to_numpy(zero_copy_only=False, writable=True)
    else:
        values = np.fromiter(array.to_pylist(), object, len(array))
    if array.null_count:
        values[array.is_null().to_numpy(zero_copy_only=False)] = _MISSING[meta["missing"]]
    return values


def _encode_freq(index: Any, path: ValuePath) -> Any:
    freq = index.freq
    data = freq.freqstr
    if (name := type(freq).__name__) in _WITH_ARGUMENTS:
        arguments = {"n": freq.n, "normalize": freq.normalize, **freq.kwds}
        arguments.pop("calendar", None)  # Pandas makes it from the weekmask and the holidays.
        data = [name, _literals.encode(arguments, path.attribute("freq"))]
    with suppress(ValueError, TypeError):
        # Pandas can carry along a frequency that it would reject for a new index.
        if type(index)(type(index)(index, freq=None), freq=_decode_freq(data)).freq == freq:
            return data
    raise path.attribute("freq").refusal(
        f"is {freq!r:.80}, which could not be rebuilt on loading. Set it to None."
    )


def _decode_freq(data: Any) -> Any:
    if isinstance(data, str):
        return to_offset(data)
    name, arguments = data
    return _WITH_ARGUMENTS[name](**_literals.decode(arguments))
