"""Tables in Arrow's IPC streaming format.

The last batch of each table carries its note and its number of rows, as custom metadata. An IPC
stream has one schema, so a table with another schema starts a new stream after the first.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from tempfile import SpooledTemporaryFile

import pyarrow as pa

from labox_orm.core import Buffer
from labox_orm.extra._arrow.serializers import TableMixin
from labox_orm.extra._arrow.tables import NOTE_KEY, Sink, TableWithNote, batch_of, seal, unseal
from labox_orm.serializers import ValuePath

_END = b"\xff\xff\xff\xff\0\0\0\0"
_TRUSTED_LENGTH = 16 << 20


class Arrow(TableMixin):
    content_type = "application/vnd.apache.arrow.stream"
    _format = "Arrow"

    def _write(self, tables: Iterable[tuple[ValuePath, TableWithNote]]) -> Iterator[Buffer]:
        sink, writer, schema = Sink(), None, None
        for _, (table, note) in tables:
            if writer is None or not table.schema.equals(schema, check_metadata=True):
                if writer is not None:
                    writer.close()
                schema = table.schema
                writer = pa.ipc.new_stream(sink, schema)
            # An empty table has no batches, but may have dictionaries.
            *batches, last = (table.num_rows and table.to_batches()) or [batch_of(table)]
            for batch in batches:
                writer.write_batch(batch)
            entry = json.dumps({"rows": table.num_rows, "note": note})
            writer.write_batch(last, custom_metadata=seal(entry))
            yield from sink.take()
        (writer or pa.ipc.new_stream(sink, pa.schema([]))).close()
        yield from sink.take()

    def _read_bytes(self, data: bytes) -> Iterator[TableWithNote]:
        source = pa.BufferReader(data)
        yield from _read_stream(source)
        if source.tell() < len(data) or not data.endswith(_END):
            raise ValueError("the end is missing")

    def _read_chunks(self, chunks: Iterator[bytes]) -> Iterator[TableWithNote]:
        source = _ChunkFile(chunks)
        while True:
            yield from _read_stream(source)
            if source.cut_short:
                raise ValueError("the end is missing")
            if not source.has_more():
                return


def _read_stream(source: object) -> Iterator[TableWithNote]:
    reader = pa.ipc.open_stream(source)
    batches = []
    for batch, metadata in reader.iter_batches_with_custom_metadata():
        batch.validate(full=True)  # Arrow follows offsets without checking them.
        batches.append(batch)
        if metadata and NOTE_KEY in metadata:
            entry = json.loads(unseal(metadata))
            table = pa.Table.from_batches(batches)
            if table.num_rows != entry["rows"]:
                raise ValueError("the number of rows is wrong")
            batches = []
            yield TableWithNote(table, entry["note"])
    if batches:
        raise ValueError("the last table is cut short")


class _ChunkFile:
    """Chunks as a file that Arrow can read."""

    closed = False

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = filter(None, chunks)
        self._chunk = memoryview(b"")
        self.cut_short = False

    def has_more(self) -> bool:
        if not self._chunk:
            self._chunk = memoryview(next(self._chunks, b""))
        return bool(self._chunk)

    def read(self, size: int) -> bytes:
        # A damaged length would pull the rest of the stream into memory, so long reads go to disk.
        with SpooledTemporaryFile(_TRUSTED_LENGTH) as spool:
            while size > 0 and self.has_more():
                piece, self._chunk = self._chunk[:size], self._chunk[size:]
                size -= spool.write(piece)
            if size:
                self.cut_short = True
                return b""
            spool.seek(0)
            return spool.read()
