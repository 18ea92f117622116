"""The base classes of the serializers for tables and frames."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyarrow import types

from labox_orm.core import BaseSerializer, Buffer, Serializer, StreamSerializer
from labox_orm.extra._arrow.tables import TableWithNote, encoding
from labox_orm.serializers import STREAM, VALUE, ValuePath, decoding, decoding_stream

# Parquet takes up to two levels for each of Arrow's, and both readers limit the depth.
_MAX_TYPE_DEPTH = 32


class TableMixin(BaseSerializer, ABC):
    """One subclass converts a library's values to tables, and another writes a format."""

    _format: str
    _advice = ""
    """What else to suggest for a nested type that the format cannot keep."""

    @abstractmethod
    def _to_arrow(self, value: Any, path: ValuePath) -> tuple[pa.Table, Any]:
        """Return the table, and JSON data with whatever else `_from_arrow` needs."""

    @abstractmethod
    def _from_arrow(self, table: pa.Table, note: Any) -> Any: ...

    @abstractmethod
    def _write(self, tables: Iterable[tuple[ValuePath, TableWithNote]]) -> Iterator[Buffer]: ...

    @abstractmethod
    def _read_bytes(self, data: bytes) -> Iterator[TableWithNote]: ...

    @abstractmethod
    def _read_chunks(self, chunks: Iterator[bytes]) -> Iterator[TableWithNote]: ...

    def _convert(self, value: Any, path: ValuePath) -> tuple[ValuePath, TableWithNote]:
        """Return a value as a table that is known to load again."""
        with encoding(path):
            table, note = self._to_arrow(value, path)
        for field, column in zip(table.schema, table.columns, strict=True):
            with encoding(column_path := path.at(field.name)):
                _check_depth(field.type, column_path)
                column.validate(full=True)  # An invalid column can be written, but never loaded.
                _check_type_is_known(field, column_path)
        converted = TableWithNote(table, json.dumps(note))
        if risky := [at for at, field in enumerate(table.schema) if _needs_read_back(field.type)]:
            self._read_back(converted, risky, path)
        return path, converted

    def _rebuild(self, loaded: TableWithNote) -> Any:
        return self._from_arrow(loaded.table, json.loads(loaded.note))

    def _read_back(self, saved: TableWithNote, columns: list[int], path: ValuePath) -> None:
        """Write and read a table in memory, and refuse it if one of these columns changes."""
        data = b"".join(self._write([(path, saved)]))
        try:
            (loaded,) = self._read_bytes(data)
            if not all(_are_equal(saved.table[at], loaded.table[at]) for at in columns):
                raise ValueError("it would have other values")
            self._rebuild(loaded)
        except Exception as error:
            at_fault = path.at(saved.table.field(columns[0]).name) if len(columns) == 1 else path
            raise at_fault.refusal(
                f"has a nested type that would not load from {self._format} ({error!s:.200}). You "
                f"can {self._advice}cast it to plain lists and nullable fields, or flatten it."
            ) from error


class TableSerializer(TableMixin, Serializer[Any]):
    def serialize(self, value: Any, /) -> list[Buffer]:
        return list(self._write([self._convert(value, VALUE)]))

    def deserialize(self, data: bytes, /) -> Any:
        with decoding(self._format):
            (loaded,) = self._read_bytes(data)
            return self._rebuild(loaded)


class TableStreamSerializer(TableMixin, StreamSerializer[Any]):
    def serialize_stream(self, values: Iterator[Any], /) -> Iterator[Buffer]:
        tables = (self._convert(value, STREAM.at(index)) for index, value in enumerate(values))
        # Each piece is copied, as it may be a view of memory that the producer fills again.
        return (bytes(piece) for piece in self._write(tables))

    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[Any]:
        return decoding_stream(self._format, self._decode_stream, chunks)

    def _decode_stream(self, chunks: Iterator[bytes]) -> Iterator[Any]:
        return map(self._rebuild, self._read_chunks(chunks))


def _check_depth(of: pa.DataType, path: ValuePath, depth: int = 0) -> None:
    if depth > _MAX_TYPE_DEPTH:
        raise path.refusal(
            f"has a type that is nested more than {_MAX_TYPE_DEPTH} levels deep. Flatten it."
        )
    if types.is_dictionary(of):
        _check_depth(of.value_type, path, depth + 1)
    for index in range(of.num_fields):
        _check_depth(of.field(index).type, path, depth + 1)


def _check_type_is_known(field: pa.Field, path: ValuePath) -> None:
    if not pa.ipc.read_schema(pa.schema([field]).serialize()).field(0).equals(field):
        raise path.refusal(
            f"has the type {field.type!s:.100}, which Arrow would load as another. If it is "
            "an extension type, register it with pyarrow."
        )


def _needs_read_back(of: pa.DataType, depth: int = 1) -> bool:
    """Return whether Arrow or Polars may write this type, and then misread it or fail to read it.

    Which nested types do depends on the version, from pyarrow 18 and polars 1.32 on, and on where
    the nulls are. Plain lists and structs, and arrays of numbers, are spared the cost of a trial.
    """
    if of.num_fields and depth >= 3:
        return True
    if types.is_map(of):
        return _needs_read_back(of.key_type, depth + 1) or _field_needs_read_back(
            of.item_field, depth
        )
    if types.is_fixed_size_list(of):
        inner = of.value_type
        if not of.list_size or not (types.is_integer(inner) or types.is_floating(inner)):
            return True
    return any(_field_needs_read_back(of.field(index), depth) for index in range(of.num_fields))


def _field_needs_read_back(field: pa.Field, depth: int) -> bool:
    return (
        not field.nullable or types.is_null(field.type) or _needs_read_back(field.type, depth + 1)
    )


def _are_equal(saved: pa.ChunkedArray, loaded: pa.ChunkedArray) -> bool:
    loaded.validate(full=True)
    # To `equals`, NaN differs from itself.
    return bool(saved.equals(loaded)) or repr(saved.to_pylist()) == repr(loaded.to_pylist())
