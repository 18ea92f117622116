"""Tables in one Parquet file, each in row groups of its own.

Parquet would change some of Arrow's types, and prune or reorder dictionaries. So each column is
cast to a type that it keeps, and the file's metadata has an entry for each table with the true
schema, the dictionaries, the number of rows and the note. An entry leaves out what is the same as
in the one before it.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from tempfile import SpooledTemporaryFile
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import types

from labox_orm.core import Buffer
from labox_orm.extra._arrow.serializers import TableMixin
from labox_orm.extra._arrow.tables import (
    Sink,
    TableWithNote,
    array_from_text,
    array_to_text,
    encoding,
    seal,
    table_of,
    unique_names,
    unseal,
)
from labox_orm.serializers import ValuePath

_GROUP_ROWS = 1 << 20
_SPOOL_SIZE = 16 << 20
# Most readers reject a file without columns.
_PLACEHOLDER = "__empty__"
_NO_COLUMNS = pa.schema({_PLACEHOLDER: pa.null()})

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


class Parquet(TableMixin):
    content_type = "application/vnd.apache.parquet"
    _format = "Parquet"
    _advice = "name the Arrow serializer of the same module, "

    def _write(self, tables: Iterable[tuple[ValuePath, TableWithNote]]) -> Iterator[Buffer]:
        sink, writer = Sink(), None
        entries: list[dict[str, Any]] = []
        previous: dict[str, Any] = {}
        with ExitStack() as stack:
            for path, converted in tables:
                table, entry = _stored_table(converted, path)
                writer = writer or stack.enter_context(_writer(sink, table.schema))
                _check_columns(table.schema, writer.schema, path)
                with encoding(path):
                    for start in range(0, table.num_rows, _GROUP_ROWS):
                        writer.write_table(table.slice(start, _GROUP_ROWS), _GROUP_ROWS)
                entries.append({key: new for key, new in entry.items() if previous.get(key) != new})
                previous = entry
                yield from sink.take()
            writer = writer or stack.enter_context(_writer(sink, _NO_COLUMNS))
            writer.add_key_value_metadata(seal(json.dumps(entries)))
        yield from sink.take()

    def _read_bytes(self, data: bytes) -> Iterator[TableWithNote]:
        return _read(pa.BufferReader(data), len(data))

    def _read_chunks(self, chunks: Iterator[bytes]) -> Iterator[TableWithNote]:
        # Parquet is read from its end, so the whole stream has to be at hand.
        with SpooledTemporaryFile(_SPOOL_SIZE) as spool:
            size = sum(spool.write(chunk) for chunk in chunks)
            yield from _read(spool, size)


def _writer(sink: Sink, schema: pa.Schema) -> pq.ParquetWriter:
    return pq.ParquetWriter(sink, schema, compression="snappy", write_page_checksum=True)


def _stored_table(converted: TableWithNote, path: ValuePath) -> tuple[pa.Table, dict[str, Any]]:
    table, note = converted
    columns, dictionaries = [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        with encoding(column_path := path.at(name)):
            column, dictionary = _stored_column(column, column_path)
        columns.append(column)
        dictionaries.append(dictionary)
    entry = {
        "rows": table.num_rows,
        "schema": base64.b64encode(table.schema.serialize()).decode(),
        "dictionaries": dictionaries,
        "note": note,
    }
    # Arrow's reader would take this key for its own. The entry has the whole schema.
    if metadata := table.schema.metadata:
        metadata = {key: value for key, value in metadata.items() if key != b"ARROW:schema"}
    names = unique_names(table.column_names) or [_PLACEHOLDER]
    return pa.table(columns or [pa.nulls(table.num_rows)], names=names, metadata=metadata), entry


def _check_columns(schema: pa.Schema, first: pa.Schema, path: ValuePath) -> None:
    if not schema.equals(first):
        own, others = ([f"{field.name}: {field.type}" for field in of] for of in (schema, first))
        raise path.refusal(
            "has other columns than the first in the stream "
            f"({[c for c in own if c not in others] or own!s:.200} against "
            f"{[c for c in others if c not in own] or others!s:.200}), and a Parquet file has one "
            "schema. Cast them alike, or name the Arrow stream serializer of the same module."
        )


def _read(source: object, size: int) -> Iterator[TableWithNote]:
    # Arrow's default limits are below what it writes. Nothing in a file is larger than the file.
    limit = min(max(size, 1), 2**31 - 1)
    file = pq.ParquetFile(
        source,
        page_checksum_verification=True,
        thrift_string_size_limit=limit,
        thrift_container_size_limit=limit,
    )
    metadata = file.metadata
    entry: dict[str, Any] = {}
    start = 0
    for changes in json.loads(unseal(metadata.metadata)):
        entry |= changes
        rows = entry["rows"]
        groups = range(start, start + -(-rows // _GROUP_ROWS))
        start = groups.stop
        if sum(metadata.row_group(group).num_rows for group in groups) != rows:
            raise ValueError("the number of rows is wrong")
        stored = file.read_row_groups(groups) if groups else file.schema_arrow.empty_table()
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(entry["schema"])))
        columns = [
            _loaded_column(stored.column(index), field.type, entry["dictionaries"][index])
            for index, field in enumerate(schema)
        ]
        yield TableWithNote(table_of(columns, schema, rows), entry["note"])


def _stored_column(column: pa.ChunkedArray, path: ValuePath) -> tuple[pa.ChunkedArray, Any]:
    """Return the column to write, and the dictionaries that Parquet would prune or reorder."""
    if not types.is_dictionary(column.type):
        stored = _cast(column, _stored_type(column.type, path))
        if types.is_nested(stored.type):
            # A null list may still span items, which Parquet's writer rejects. A copy drops them.
            stored = stored.filter(pa.repeat(True, len(stored)))
        return stored, None
    by_value = all(_has_unique_values(chunk.dictionary) for chunk in column.chunks)
    plain = column.type.value_type if by_value else column.type.index_type
    pieces = [chunk.dictionary_decode() if by_value else chunk.indices for chunk in column.chunks]
    runs: list[list[Any]] = []
    for index, chunk in enumerate(column.chunks):
        if index and _are_same(chunk.dictionary, column.chunk(index - 1).dictionary):
            runs[-1][0] += len(chunk)
        else:
            runs.append([len(chunk), array_to_text(chunk.dictionary)])
    stored, _ = _stored_column(pa.chunked_array(pieces, plain), path)
    return stored, {"by_value": by_value, "runs": runs}


def _loaded_column(
    column: pa.ChunkedArray, target: pa.DataType, dictionaries: Any
) -> pa.ChunkedArray:
    if dictionaries is None:
        return _cast(column, target)
    chunks, start = [], 0
    for length, text in dictionaries["runs"]:
        dictionary, indices = array_from_text(text), column.slice(start, length)
        if dictionaries["by_value"]:
            indices = pc.index_in(indices, dictionary.cast(column.type))
        indices = indices.cast(target.index_type).combine_chunks()
        chunks.append(pa.DictionaryArray.from_arrays(indices, dictionary, ordered=target.ordered))
        start += length
    return pa.chunked_array(chunks, target)


def _are_same(one: pa.Array, other: pa.Array) -> bool:
    # To `equals`, 0.0 is -0.0, but a search for the one does not find the other.
    return one.equals(other) and (
        not types.is_floating(one.type) or array_to_text(one) == array_to_text(other)
    )


def _has_unique_values(dictionary: pa.Array) -> bool:
    """Return whether each value leads back to one index, so that indices need not be written."""
    of = dictionary.type
    searchable = not types.is_float16(of) and any(is_kept(of) for is_kept in _KEPT)
    return searchable and not dictionary.null_count and len(dictionary.unique()) == len(dictionary)


def _cast(column: pa.ChunkedArray, target: pa.DataType) -> pa.ChunkedArray:
    return column if column.type.equals(target, check_metadata=True) else column.cast(target)


def _stored_type(of: pa.DataType, path: ValuePath) -> pa.DataType:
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
    # Pyarrow writes a null in a column of fixed-size lists, and then fails to read it.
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
