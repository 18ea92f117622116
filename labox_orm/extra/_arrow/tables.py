"""A table with its note, which is what both formats store, and small tools for tables."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyarrow as pa

from labox_orm.serializers import ValuePath

NOTE_KEY = b"labox"
_CHECKSUM_KEY = b"labox.crc32"


class TableWithNote(NamedTuple):
    """One value as a table, and JSON text with whatever else it takes to rebuild the value."""

    table: pa.Table
    note: str


class Sink:
    """A file for Arrow's writers, from which what they have written so far can be taken."""

    closed = False

    def __init__(self) -> None:
        self._pieces: list[Any] = []

    def write(self, data: Any) -> None:
        self._pieces.append(data if isinstance(data, bytes) else memoryview(data).cast("B"))

    def take(self) -> list[Any]:
        pieces, self._pieces = self._pieces, []
        return pieces


def seal(note: str) -> dict[bytes, bytes]:
    """Return a note as metadata with a checksum, as its sizes are used before any hash check."""
    data = note.encode()
    return {NOTE_KEY: data, _CHECKSUM_KEY: b"%08x" % zlib.crc32(data)}


def unseal(metadata: Mapping[bytes, bytes]) -> str:
    note = metadata[NOTE_KEY].decode()
    if seal(note)[_CHECKSUM_KEY] != metadata[_CHECKSUM_KEY]:
        raise ValueError("the metadata does not match its checksum")
    return note


def array_to_text(array: pa.Array) -> str:
    """Return a small array as text for a note."""
    batch = pa.record_batch([array], names=[""])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return base64.b64encode(sink.getvalue()).decode()


def array_from_text(text: str) -> pa.Array:
    return pa.ipc.open_stream(base64.b64decode(text)).read_next_batch().column(0)


def as_array(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one array, without a copy if it is one already."""
    if isinstance(column, pa.Array):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)


def table_of(columns: Sequence[Any], schema: pa.Schema, rows: int) -> pa.Table:
    if columns:
        return pa.Table.from_arrays(columns, schema=schema)
    return pa.Table.from_batches([_batch_without_columns(schema, rows)])


def batch_of(table: pa.Table) -> pa.RecordBatch:
    if not table.num_columns:
        return _batch_without_columns(table.schema, table.num_rows)
    return pa.RecordBatch.from_arrays([as_array(c) for c in table.columns], schema=table.schema)


def _batch_without_columns(schema: pa.Schema, rows: int) -> pa.RecordBatch:
    # Dropping a column is the only way to get rows without columns.
    return pa.record_batch([pa.nulls(rows)], names=[""], metadata=schema.metadata).select([])


def unique_names(names: Iterable[str]) -> list[str]:
    taken: dict[str, int] = {}
    for name in names:
        candidate = name
        while candidate in taken:
            taken[name] += 1
            candidate = f"{name}_{taken[name]}"
        taken[candidate] = 0
    return list(taken)


@contextmanager
def encoding(path: ValuePath) -> Iterator[None]:
    """Turn an error of Arrow's into a `SerializationError` for this path."""
    try:
        yield
    except (pa.ArrowException, UnicodeError, OverflowError) as error:
        raise path.refusal(
            f"cannot be stored ({error!s:.200}). Convert it to another type."
        ) from error
