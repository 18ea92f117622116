"""Arrow columns in the forms that Parquet gives back unchanged, and the way back."""

from __future__ import annotations

from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from labox_orm.extra._arrow._parts import pack, unpack
from labox_orm.serializers import Location

_STAND_INS = {
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
    pa.time32("s"): pa.time32("ms"),
    pa.string_view(): pa.large_string(),
    pa.binary_view(): pa.large_binary(),
}
_KEPT = (
    types.is_null,
    types.is_boolean,
    types.is_integer,
    types.is_floating,
    types.is_date,
    types.is_time,
    types.is_timestamp,
    types.is_duration,
    types.is_string,
    types.is_large_string,
    types.is_binary,
    types.is_large_binary,
    lambda of: types.is_decimal(of) and 0 <= of.scale <= of.precision,
    lambda of: types.is_fixed_size_binary(of) and of.byte_width > 0,
)


def lower(column: pa.ChunkedArray, path: Location) -> tuple[pa.ChunkedArray, Any]:
    """Return the column to write, and the dictionaries that Parquet would prune or reorder."""
    if not types.is_dictionary(column.type):
        stored = _cast(column, _stored_type(column.type, path))
        if types.is_nested(stored.type):
            # A null list may still span items, which Parquet's writer rejects. A copy drops them.
            stored = stored.filter(pa.repeat(True, len(stored)))
        return stored, None
    by_value = all(_identifies(chunk.dictionary) for chunk in column.chunks)
    plain = column.type.value_type if by_value else column.type.index_type
    pieces = [chunk.dictionary_decode() if by_value else chunk.indices for chunk in column.chunks]
    runs: list[list[Any]] = []
    for index, chunk in enumerate(column.chunks):
        if index and _are_same(chunk.dictionary, column.chunk(index - 1).dictionary):
            runs[-1][0] += len(chunk)
        else:
            runs.append([len(chunk), pack(chunk.dictionary)])
    stored, _ = lower(pa.chunked_array(pieces, plain), path)
    return stored, {"by_value": by_value, "runs": runs}


def restore(column: pa.ChunkedArray, target: pa.DataType, dictionaries: Any) -> pa.ChunkedArray:
    if dictionaries is None:
        return _cast(column, target)
    chunks, start = [], 0
    for length, packed in dictionaries["runs"]:
        dictionary, indices = unpack(packed), column.slice(start, length)
        if dictionaries["by_value"]:
            indices = pc.index_in(indices, dictionary.cast(column.type))
        indices = indices.cast(target.index_type).combine_chunks()
        chunks.append(pa.DictionaryArray.from_arrays(indices, dictionary, ordered=target.ordered))
        start += length
    return pa.chunked_array(chunks, target)


def _are_same(one: pa.Array, other: pa.Array) -> bool:
    # To `equals`, 0.0 is -0.0, but a search for the one does not find the other.
    return one.equals(other) and (not types.is_floating(one.type) or pack(one) == pack(other))


def _identifies(dictionary: pa.Array) -> bool:
    """Whether each value leads back to one position, so that the values alone can be written."""
    of = dictionary.type
    searchable = not types.is_float16(of) and any(is_kept(of) for is_kept in _KEPT)
    return searchable and not dictionary.null_count and len(dictionary.unique()) == len(dictionary)


def _cast(column: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray:
    return column if column.type.equals(target, check_metadata=True) else column.cast(target)


def _stored_type(of: pa.DataType, path: Location) -> pa.DataType:
    def stored(field: pa.Field) -> pa.Field:
        return field.with_type(_stored_type(field.type, path))

    if types.is_timestamp(of) and of.unit == "s":
        return pa.timestamp("ms", of.tz)
    if types.is_struct(of) and of.num_fields:
        return pa.struct([stored(field) for field in of])
    if types.is_map(of):
        return pa.map_(stored(of.key_field), stored(of.item_field), of.keys_sorted)
    if types.is_list(of):
        return pa.list_(stored(of.value_field))
    # Arrow writes a null in a column of fixed-size lists, and then fails to read it.
    if types.is_large_list(of) or types.is_fixed_size_list(of):
        return pa.large_list(stored(of.value_field))
    if not isinstance(of, pa.BaseExtensionType):
        if of in _STAND_INS:
            return _STAND_INS[of]
        if any(is_kept(of) for is_kept in _KEPT):
            return of
    raise path.refusal(
        f"holds the Arrow type {of!s:.100}, which Parquet would change. Name the Arrow "
        "serializer of the same module."
    )
