"""The unit that both formats store, and small tools for tables."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyarrow as pa

from labox_orm.serializers import Location

NOTE_KEY = b"labox"
_CHECKSUM_KEY = b"labox.crc32"


class Part(NamedTuple):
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
    """Return a note as metadata. It holds sizes, which must be sound before they are used."""
    data = note.encode()
    return {NOTE_KEY: data, _CHECKSUM_KEY: b"%08x" % zlib.crc32(data)}


def unseal(metadata: Mapping[bytes, bytes]) -> str:
    note = metadata[NOTE_KEY].decode()
    if seal(note)[_CHECKSUM_KEY] != metadata[_CHECKSUM_KEY]:
        raise ValueError("the metadata does not match its checksum")
    return note


def pack(array: pa.Array) -> str:
    """Return a small array as text for a note."""
    batch = pa.record_batch([array], names=[""])
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema) as writer:
        writer.write_batch(batch)
    return base64.b64encode(sink.getvalue()).decode()


def unpack(text: str) -> pa.Array:
    return pa.ipc.open_stream(base64.b64decode(text)).read_next_batch().column(0)


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one array, without a copy if it is one already."""
    if isinstance(column, pa.Array):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)


def table_of(columns: Sequence[Any], schema: pa.Schema, rows: int) -> pa.Table:
    if columns:
        return pa.Table.from_arrays(columns, schema=schema)
    # The only way to make a table that has rows but no columns.
    batch = pa.record_batch([pa.nulls(rows)], names=[""], metadata=schema.metadata).select([])
    return pa.Table.from_batches([batch])


def batch_of(table: pa.Table) -> pa.RecordBatch:
    if not table.num_columns:
        nulls = [pa.nulls(table.num_rows)]
        return pa.record_batch(nulls, names=[""], metadata=table.schema.metadata).select([])
    return pa.RecordBatch.from_arrays([whole(c) for c in table.columns], schema=table.schema)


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
def encoding(path: Location) -> Iterator[None]:
    """Say where the value is that Arrow has rejected."""
    try:
        yield
    except (pa.ArrowException, UnicodeError, OverflowError) as error:
        raise path.refusal(
            f"cannot be stored ({error!s:.200}). Convert it to another type."
        ) from error
