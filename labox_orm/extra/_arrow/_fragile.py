"""The nested types that Arrow or Polars can write, and then fail to read or read as other values.

Which of them do depends on the version and on where the nulls are, so a value that has one is read
back before it is saved. Plain lists and structs, and arrays of numbers, are spared that cost.
"""

from __future__ import annotations

import pyarrow as pa
from pyarrow import types


def is_fragile(of: pa.DataType, depth: int = 1) -> bool:
    if of.num_fields and depth >= 3:
        return True
    if types.is_map(of):
        return is_fragile(of.key_type, depth + 1) or _is_fragile_field(of.item_field, depth)
    if types.is_fixed_size_list(of):
        inner = of.value_type
        if not of.list_size or not (types.is_integer(inner) or types.is_floating(inner)):
            return True
    return any(_is_fragile_field(of.field(index), depth) for index in range(of.num_fields))


def are_equal(saved: pa.ChunkedArray, loaded: pa.ChunkedArray) -> bool:
    loaded.validate(full=True)
    # `equals` holds that NaN differs from itself.
    return bool(saved.equals(loaded)) or repr(saved.to_pylist()) == repr(loaded.to_pylist())


def _is_fragile_field(field: pa.Field, depth: int) -> bool:
    return not field.nullable or types.is_null(field.type) or is_fragile(field.type, depth + 1)
