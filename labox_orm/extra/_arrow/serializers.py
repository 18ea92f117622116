"""Base classes: a library's conversion, joined to a format, for values or for streams."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import pyarrow as pa
from pyarrow import types

from labox_orm.core import Buffer, Serializer, StreamSerializer
from labox_orm.extra._arrow import ipc, parquet
from labox_orm.extra._arrow.tables import Part, encoding
from labox_orm.serializers import STREAM, VALUE, Location, decoding, decoding_stream


class Format(NamedTuple):
    title: str
    content_type: str
    write: Callable[[Iterable[tuple[Location, Part]]], Iterator[Buffer]]
    read_value: Callable[[bytes], Iterator[Part]]
    read_chunks: Callable[[Iterator[bytes]], Iterator[Part]]


ARROW = Format(
    "Arrow", "application/vnd.apache.arrow.stream", ipc.write, ipc.read_value, ipc.read_chunks
)
PARQUET = Format(
    "Parquet",
    "application/vnd.apache.parquet",
    parquet.write,
    parquet.read_value,
    parquet.read_chunks,
)

# Parquet takes up to two levels for each of Arrow's, and both readers stop at a depth of their own.
MAX_TYPE_DEPTH = 32


class Conversion(ABC):
    """Turns a library's values into Arrow tables and back."""

    @abstractmethod
    def to_arrow(self, value: Any, path: Location) -> tuple[pa.Table, Any]:
        """Return the table, and JSON data with whatever else `from_arrow` needs."""

    @abstractmethod
    def from_arrow(self, table: pa.Table, note: Any) -> Any: ...

    def to_part(self, value: Any, path: Location) -> Part:
        with encoding(path):
            table, note = self.to_arrow(value, path)
        for field, column in zip(table.schema, table.columns, strict=True):
            with encoding(place := path.at(field.name)):
                _check_depth(field.type, place)
                column.validate(full=True)  # or it would be written, and then never load
                _check_known(field, place)
        return Part(table, json.dumps(note))

    def from_part(self, part: Part) -> Any:
        return self.from_arrow(part.table, json.loads(part.note))


class TableSerializer(Serializer[Any]):
    _format: ClassVar[Format]
    _conversion: ClassVar[Conversion]

    def serialize(self, value: Any, /) -> list[Buffer]:
        return list(self._format.write([_part(self._format, self._conversion, value, VALUE)]))

    def deserialize(self, data: bytes, /) -> Any:
        with decoding(self._format.title):
            (part,) = self._format.read_value(data)
            return self._conversion.from_part(part)


class TableStreamSerializer(StreamSerializer[Any]):
    _format: ClassVar[Format]
    _conversion: ClassVar[Conversion]

    def serialize_stream(self, values: Iterator[Any], /) -> Iterator[Buffer]:
        parts = (
            _part(self._format, self._conversion, value, STREAM.at(index))
            for index, value in enumerate(values)
        )
        # Copied, since a piece may be a view of memory that the producer fills again.
        return (bytes(piece) for piece in self._format.write(parts))

    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[Any]:
        def decode(chunks: Iterator[bytes]) -> Iterator[Any]:
            return map(self._conversion.from_part, self._format.read_chunks(chunks))

        return decoding_stream(self._format.title, decode, chunks)


def _part(
    form: Format, conversion: Conversion, value: Any, path: Location
) -> tuple[Location, Part]:
    """Convert a value, and try it out if it has a column that the libraries may get wrong."""
    part = conversion.to_part(value, path)
    if fragile := [at for at, field in enumerate(part.table.schema) if is_fragile(field.type)]:
        data = b"".join(form.write([(path, part)]))
        place = path.at(part.table.field(fragile[0]).name) if len(fragile) == 1 else path
        try:
            (loaded,) = form.read_value(data)
            if not all(are_equal(part.table[at], loaded.table[at]) for at in fragile):
                raise ValueError("it would have other values")
            conversion.from_part(loaded)
        except Exception as error:
            advice = "name the Arrow serializer of the same module, " if form is PARQUET else ""
            raise place.refusal(
                f"has a nested type that would not load from {form.title} ({error!s:.200}). You "
                f"can {advice}cast it to plain lists and nullable fields, or flatten it."
            ) from error
    return path, part


def _check_depth(of: pa.DataType, path: Location, depth: int = 0) -> None:
    if depth > MAX_TYPE_DEPTH:
        raise path.refusal(
            f"has a type that is nested more than {MAX_TYPE_DEPTH} levels deep. Flatten it."
        )
    if pa.types.is_dictionary(of):
        _check_depth(of.value_type, path, depth + 1)
    for index in range(of.num_fields):
        _check_depth(of.field(index).type, path, depth + 1)


def _check_known(field: pa.Field, path: Location) -> None:
    if not pa.ipc.read_schema(pa.schema([field]).serialize()).field(0).equals(field):
        raise path.refusal(
            f"has the type {field.type!s:.100}, which Arrow would load as another. If it is "
            "an extension type, register it with pyarrow."
        )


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
