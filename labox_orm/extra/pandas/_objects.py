"""Columns of dtype object, whose cells may be of any type."""

from __future__ import annotations

from contextlib import suppress
from datetime import date
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from labox_orm.extra import _literals
from labox_orm.serializers import Location

_NATIVE = {
    str: pa.large_string(),
    bytes: pa.large_binary(),
    bool: pa.bool_(),
    int: pa.int64(),
    date: pa.date32(),
}
_MISSING = {"None": None, "NaN": np.nan, "NA": pd.NA, "NaT": pd.NaT}
_MISSING_BY_TYPE = {type(value): name for name, value in _MISSING.items()}


def encode_objects(cells: NDArray[Any], path: Location) -> tuple[pa.Array, dict[str, Any]]:
    """Return a native column for one plain type and one kind of gap, and JSON text otherwise."""
    found = set(map(type, cells))
    gaps = found & _MISSING_BY_TYPE.keys()
    kinds = (found - gaps) or {str}
    if len(gaps) <= 1 and len(kinds) == 1 and (native := _NATIVE.get(kinds.pop())):
        gap = gaps.pop() if gaps else NoneType
        if gap is not float or all(cell != cell for cell in cells if type(cell) is float):
            # What Arrow rejects here, such as a long int, the general way keeps or reports.
            with suppress(OverflowError, UnicodeError, pa.ArrowInvalid):
                array = pa.array(cells, native, mask=pd.isna(cells) if gap in found else None)
                return array, {"kind": "object", "missing": _MISSING_BY_TYPE[gap]}
    texts = [
        None if cell is None else _literals.dumps(cell, path.at(row, ".values[{}]"))
        for row, cell in enumerate(cells)
    ]
    return pa.array(texts, pa.large_string()), {"kind": "json"}


def decode_objects(array: pa.Array, spec: dict[str, Any]) -> NDArray[Any]:
    if spec["kind"] == "json":
        texts = array.to_pylist()
        cells = (None if text is None else _literals.loads(text) for text in texts)
        return np.fromiter(cells, object, len(texts))
    if pa.types.is_large_string(array.type):
        values: NDArray[Any] = array.to_numpy(zero_copy_only=False, writable=True)
    else:
        values = np.fromiter(array.to_pylist(), object, len(array))
    if array.null_count:
        values[array.is_null().to_numpy(zero_copy_only=False)] = _MISSING[spec["missing"]]
    return values
