"""Base classes: a library's conversion, joined to a format, for values or for streams."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa

from labox_orm.builtin._serializers._refusals import decoding, decoding_stream
from labox_orm.core._component import Buffer
from labox_orm.core._errors import SerializationError
from labox_orm.core._serializer import Serializer, StreamSerializer
from labox_orm.extra._arrow import _ipc, _parquet
from labox_orm.extra._arrow._parts import Part, encoding


class Format(NamedTuple):
    title: str
    content_type: str
    write: Callable[[Iterable[tuple[str, Part]]], Iterator[Buffer]]
    read_value: Callable[[bytes], Iterator[Part]]
    read_chunks: Callable[[Iterator[bytes]], Iterator[Part]]


ARROW = Format(
    "Arrow", "application/vnd.apache.arrow.stream", _ipc.write, _ipc.read_value, _ipc.read_chunks
)
PARQUET = Format(
    "Parquet",
    "application/vnd.apache.parquet",
    _parquet.write,
    _parquet.read_value,
    _parquet.read_chunks,
)

# Parquet takes up to two levels for each of Arrow's, and both readers stop at a depth of their own.
MAX_TYPE_DEPTH = 32


class Conversion(ABC):
    """Turns a library's values into Arrow tables and back."""

    @abstractmethod
    def to_arrow(self, value: Any, path: str) -> tuple[pa.Table, Any]:
        """Return the table, and JSON data with whatever else `from_arrow` needs."""

    @abstractmethod
    def from_arrow(self, table: pa.Table, note: Any) -> Any: ...

    def to_part(self, value: Any, path: str) -> tuple[str, Part]:
        with encoding(path):
            table, note = self.to_arrow(value, path)
        for field, column in zip(table.schema, table.columns, strict=True):
            with encoding(place := f"{path}[{field.name!r:.60}]"):
                _check_depth(field.type, place)
                column.validate(full=True)  # or it would be written, and then never load
                _check_known(field, place)
        return path, Part(table, json.dumps(note))

    def from_part(self, part: Part) -> Any:
        return self.from_arrow(part.table, json.loads(part.note))


class TableSerializer(Serializer[Any]):
    _format: ClassVar[Format]
    _conversion: ClassVar[Conversion]

    def serialize(self, value: Any, /) -> list[Buffer]:
        return list(self._format.write([self._conversion.to_part(value, "value")]))

    def deserialize(self, data: bytes, /) -> Any:
        with decoding(self._format.title):
            (part,) = self._format.read_value(data)
            return self._conversion.from_part(part)


class TableStreamSerializer(StreamSerializer[Any]):
    _format: ClassVar[Format]
    _conversion: ClassVar[Conversion]

    def serialize_stream(self, values: Iterator[Any], /) -> Iterator[Buffer]:
        parts = (
            self._conversion.to_part(value, f"stream[{index}]")
            for index, value in enumerate(values)
        )
        # Copied, since a piece may be a view of memory that the producer fills again.
        return (bytes(piece) for piece in self._format.write(parts))

    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[Any]:
        def decode(chunks: Iterator[bytes]) -> Iterator[Any]:
            return map(self._conversion.from_part, self._format.read_chunks(chunks))

        return decoding_stream(self._format.title, decode, chunks)


def _check_depth(of: pa.DataType, path: str, depth: int = 0) -> None:
    if depth > MAX_TYPE_DEPTH:
        raise SerializationError(
            f"{path} has a type that is nested more than {MAX_TYPE_DEPTH} levels deep. Flatten it."
        )
    if pa.types.is_dictionary(of):
        _check_depth(of.value_type, path, depth + 1)
    for index in range(of.num_fields):
        _check_depth(of.field(index).type, path, depth + 1)


def _check_known(field: pa.Field, path: str) -> None:
    if not pa.ipc.read_schema(pa.schema([field]).serialize()).field(0).equals(field):
        raise SerializationError(
            f"{path} has the type {field.type!s:.100}, which Arrow would load as another. If it is "
            "an extension type, register it with pyarrow."
        )
