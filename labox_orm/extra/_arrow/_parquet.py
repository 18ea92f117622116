"""Tables in one Parquet file, each in row groups of its own."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from tempfile import SpooledTemporaryFile
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from labox_orm.core import Buffer
from labox_orm.extra._arrow._parquet_columns import lower, restore
from labox_orm.extra._arrow._parts import (
    Part,
    Sink,
    encoding,
    seal,
    table_of,
    unique_names,
    unseal,
)
from labox_orm.serializers import Location

_GROUP_ROWS = 1 << 20
_SPOOL_SIZE = 16 << 20
# Most readers reject a file without columns.
_PLACEHOLDER = "__empty__"


def write(parts: Iterable[tuple[Location, Part]]) -> Iterator[Buffer]:
    sink, writer = Sink(), None
    entries: list[dict[str, Any]] = []
    previous: dict[str, Any] = {}
    with ExitStack() as stack:
        for path, part in parts:
            table, entry = _lowered(part, path)
            writer = writer or stack.enter_context(_writer(sink, table.schema))
            _check_columns(table.schema, writer.schema, path)
            with encoding(path):
                for start in range(0, table.num_rows, _GROUP_ROWS):
                    writer.write_table(table.slice(start, _GROUP_ROWS), _GROUP_ROWS)
            entries.append({key: new for key, new in entry.items() if previous.get(key) != new})
            previous = entry
            yield from sink.take()
        writer = writer or stack.enter_context(_writer(sink, pa.schema({_PLACEHOLDER: pa.null()})))
        writer.add_key_value_metadata(seal(json.dumps(entries)))
    yield from sink.take()


def read_value(data: bytes) -> Iterator[Part]:
    return _read(pa.BufferReader(data), len(data))


def read_chunks(chunks: Iterator[bytes]) -> Iterator[Part]:
    # Parquet is read from its end.
    with SpooledTemporaryFile(_SPOOL_SIZE) as spool:
        size = sum(spool.write(chunk) for chunk in chunks)
        yield from _read(spool, size)


def _writer(sink: Sink, schema: pa.Schema) -> pq.ParquetWriter:
    return pq.ParquetWriter(sink, schema, compression="snappy", write_page_checksum=True)


def _lowered(part: Part, path: Location) -> tuple[pa.Table, dict[str, Any]]:
    table = part.table
    columns, dictionaries = [], []
    for name, column in zip(table.column_names, table.columns, strict=True):
        with encoding(place := path.at(name)):
            stored, dictionary = lower(column, place)
        columns.append(stored)
        dictionaries.append(dictionary)
    entry = {
        "rows": table.num_rows,
        "schema": base64.b64encode(table.schema.serialize()).decode(),
        "dictionaries": dictionaries,
        "note": part.note,
    }
    lowered = pa.table(
        columns or [pa.nulls(table.num_rows)],
        names=unique_names(table.column_names) or [_PLACEHOLDER],
        # Arrow's reader would take this key for its own. The entry has the whole schema.
        metadata=_without(table.schema.metadata, b"ARROW:schema"),
    )
    return lowered, entry


def _without(metadata: dict[bytes, bytes] | None, key: bytes) -> dict[bytes, bytes] | None:
    return metadata and {name: value for name, value in metadata.items() if name != key}


def _check_columns(schema: pa.Schema, first: pa.Schema, path: Location) -> None:
    if not schema.equals(first):
        own, others = ([f"{field.name}: {field.type}" for field in of] for of in (schema, first))
        raise path.refusal(
            "has other columns than the first in the stream "
            f"({[c for c in own if c not in others] or own!s:.200} against "
            f"{[c for c in others if c not in own] or others!s:.200}), and a Parquet file has one "
            "schema. Cast them alike, or name the Arrow stream serializer of the same module."
        )


def _read(source: object, size: int) -> Iterator[Part]:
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
            restore(stored.column(index), field.type, entry["dictionaries"][index])
            for index, field in enumerate(schema)
        ]
        yield Part(table_of(columns, schema, rows), entry["note"])
