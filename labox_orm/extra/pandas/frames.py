"""Frames and series as Arrow tables: the columns, then the levels of the index.

Pyarrow's own conversion guesses the type of an object column, turns labels into text, and drops
`freq` and more, so each column is converted here.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from labox_orm.extra import _arrow, _literals
from labox_orm.extra._arrow.tables import (
    array_from_text,
    array_to_text,
    as_array,
    table_of,
    unique_names,
)
from labox_orm.extra.pandas.columns import (
    Spec,
    decode_coded,
    decode_flat_index,
    decode_values,
    encode_coded,
    encode_flat_index,
    encode_values,
)
from labox_orm.serializers import ValuePath, check_no_attributes, wrong_type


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
        encoded = [encode_values(column, place) for _, column, place in columns]
        note["columns"] = [spec for _, spec in encoded]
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
            {"pandas": _hints(names, dtypes)},
        )
        return table_of(arrays, schema, len(value)), note

    def _from_arrow(self, table: pa.Table, note: Any) -> Any:
        count, columns = len(note["columns"]), table.columns
        arrays = map(decode_values, columns[:count], note["columns"])
        # With its dtype, or pandas would look for a better one than object.
        # Arrow's memory is read-only, and a frame copies only NumPy's arrays for certain.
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


def _encode_index(index: Any, path: ValuePath) -> tuple[list[pa.Array], Spec]:
    if not type(index).__module__.startswith("pandas"):
        raise wrong_type(index, path, "Only pandas' own kinds of index are kept.")
    # The `sortorder` of a MultiIndex is only a hint, which pandas can do without.
    check_no_attributes(index, path, "Put it in the frame's .attrs.", own="sortorder")
    if isinstance(index, pd.RangeIndex):
        name = _literals.encode(index.name, path.attribute("name"))
        return [], {"range": [index.start, index.stop, index.step], "name": name}
    if isinstance(index, pd.MultiIndex):
        levels = [
            encode_coded(codes, level, path.attribute("levels").at(number))
            for number, (codes, level) in enumerate(zip(index.codes, index.levels, strict=True))
        ]
        return [array for array, _ in levels], {"levels": [spec for _, spec in levels]}
    array, spec = encode_flat_index(index, path)
    return [array], spec


def _decode_index(columns: Any, spec: Spec) -> Any:
    if "levels" not in spec:
        return decode_flat_index(next(iter(columns), None), spec)
    codes, levels = zip(*map(decode_coded, map(as_array, columns), spec["levels"]), strict=True)
    names = [level.name for level in levels]
    return pd.MultiIndex(levels, codes, names=names, verify_integrity=False)


def _hints(names: list[str], dtypes: list[Any]) -> str:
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
