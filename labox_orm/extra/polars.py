"""Polars frames and series, as Parquet or as Arrow IPC."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from labox_orm.builtin._serializers._refusals import wrong_type
from labox_orm.core._catalog import needs_extra
from labox_orm.core._errors import SerializationError

with needs_extra("polars"):
    import polars as pl
    import pyarrow as pa

    from labox_orm.extra._arrow._parts import table_of
    from labox_orm.extra._arrow._serializers import (
        ARROW,
        PARQUET,
        Conversion,
        TableSerializer,
        TableStreamSerializer,
    )

__all__ = [
    "ArrowDataFrameSerializer",
    "ArrowDataFrameStreamSerializer",
    "ParquetDataFrameSerializer",
    "ParquetDataFrameStreamSerializer",
]


class _Frames(Conversion):
    def to_arrow(self, value: Any, path: str) -> tuple[pa.Table, Any]:
        if type(value) not in (pl.DataFrame, pl.Series):
            raise wrong_type(value, path, "This serializer takes a polars DataFrame or Series.")
        columns = [value] if type(value) is pl.Series else value.get_columns()
        arrays, casts = [], {}
        for index, column in enumerate(columns):
            stored, leaves = _stored_dtype(column.dtype, f"{path}[{column.name!r:.60}]")
            if any(leaves):
                casts[str(index)] = leaves
            arrays.append(column.cast(stored).rechunk().to_arrow())
        schema = pa.schema([(c.name, a.type) for c, a in zip(columns, arrays, strict=True)])
        note = {"series": type(value) is pl.Series, "casts": casts}
        return table_of(arrays, schema, len(value)), note

    def from_arrow(self, table: pa.Table, note: Any) -> Any:
        columns = [_series(*pair) for pair in zip(table.column_names, table.columns, strict=True)]
        for index, leaves in note["casts"].items():
            column = columns[int(index)]
            columns[int(index)] = column.cast(_loaded_dtype(column.dtype, iter(leaves)))
        if note["series"]:
            return columns[0]
        if not columns:
            return pl.DataFrame(height=table.num_rows) if table.num_rows else pl.DataFrame()
        return pl.DataFrame({column.name: column for column in columns})


def _series(name: str, column: pa.ChunkedArray) -> pl.Series:
    # By way of a frame: in polars 1, casting a list series made straight from Arrow can crash.
    return pl.DataFrame(pa.table({"column": column})).to_series().alias(name)


def _map_leaves(dtype: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(dtype, pl.List):
        return pl.List(_map_leaves(dtype.inner, convert))
    if isinstance(dtype, pl.Array):
        return pl.Array(_map_leaves(dtype.inner, convert), dtype.size)
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: _map_leaves(field.dtype, convert) for field in dtype.fields})
    return convert(dtype)


def _stored_dtype(dtype: Any, path: str) -> tuple[Any, list[Any]]:
    """Return the dtype to write, and for each of its leaves what it is to be cast back to."""
    leaves = []

    def convert(leaf: Any) -> Any:
        if leaf == pl.Object:
            raise SerializationError(
                f"{path} has the dtype Object, which holds Python objects. Convert it to another."
            )
        leaves.append(_describe(leaf))
        return pl.String() if leaves[-1] else leaf

    return _map_leaves(dtype, convert), leaves


def _describe(dtype: Any) -> list[Any] | None:
    # Pyarrow has no 128-bit ints, and a categorical's dictionary depends on the process's past.
    name = dtype.base_type().__name__
    if name == "Enum":
        return [name, dtype.categories.to_list()]
    if name == "Categorical" and (shared := getattr(dtype, "categories", None)) is not None:
        return [name, shared.name(), shared.namespace(), str(shared.physical())]
    return [name] if name in ("Categorical", "Int128", "UInt128") else None


def _loaded_dtype(stored: Any, leaves: Iterator[Any]) -> Any:
    def convert(leaf: Any) -> Any:
        match next(leaves):
            case None:
                return leaf
            case ["Enum", categories]:
                return pl.Enum(categories)
            case ["Categorical", name, namespace, "UInt8" | "UInt16" | "UInt32" as physical]:
                return pl.Categorical(pl.Categories(name, namespace, getattr(pl, physical)))
            case ["Categorical" | "Int128" | "UInt128" as name]:
                return getattr(pl, name)()
        raise ValueError("a dtype is unknown")

    return _map_leaves(stored, convert)


class ParquetDataFrameSerializer(TableSerializer):
    """A polars `DataFrame` or `Series`, as a Parquet file."""

    name = "labox.polars.parquet.value@v1"
    types = (pl.DataFrame, pl.Series)
    content_type = PARQUET.content_type
    _format = PARQUET
    _conversion = _Frames()


class ParquetDataFrameStreamSerializer(TableStreamSerializer):
    """A stream of frames that share their columns, as one Parquet file."""

    name = "labox.polars.parquet.stream@v1"
    content_type = PARQUET.content_type
    _format = PARQUET
    _conversion = _Frames()


class ArrowDataFrameSerializer(TableSerializer):
    """A polars `DataFrame` or `Series`, in Arrow's IPC streaming format."""

    name = "labox.polars.arrow.value@v1"
    content_type = ARROW.content_type
    _format = ARROW
    _conversion = _Frames()


class ArrowDataFrameStreamSerializer(TableStreamSerializer):
    """A stream of frames, in Arrow's IPC streaming format. Their columns may differ."""

    name = "labox.polars.arrow.stream@v1"
    types = (pl.DataFrame, pl.Series)
    content_type = ARROW.content_type
    _format = ARROW
    _conversion = _Frames()
