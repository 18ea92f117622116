"""Polars frames and series, as Parquet or as Arrow IPC."""

from __future__ import annotations

import base64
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

# Pyarrow has no 128-bit ints, and the dictionary of a categorical depends on the process's past.
_AS_TEXT = {"Categorical", "Enum", "Int128", "UInt128"}


class _Frames(Conversion):
    def to_arrow(self, value: Any, path: str) -> tuple[pa.Table, Any]:
        if type(value) not in (pl.DataFrame, pl.Series):
            raise wrong_type(value, path, "This serializer takes a polars DataFrame or Series.")
        columns = [value] if type(value) is pl.Series else value.get_columns()
        arrays, dtypes = [], {}
        for index, column in enumerate(columns):
            stored = _stored_dtype(column.dtype, f"{path}[{column.name!r:.60}]")
            if stored != column.dtype:
                dtypes[str(index)] = column.dtype
            arrays.append(column.cast(stored).rechunk().to_arrow())
        schema = pa.schema([(c.name, a.type) for c, a in zip(columns, arrays, strict=True)])
        note = {"series": type(value) is pl.Series, "dtypes": _pack(dtypes) if dtypes else None}
        return table_of(arrays, schema, len(value)), note

    def from_arrow(self, table: pa.Table, note: Any) -> Any:
        columns = [_series(*pair) for pair in zip(table.column_names, table.columns, strict=True)]
        if note["dtypes"]:
            for index, dtype in pl.read_ipc_stream(base64.b64decode(note["dtypes"])).schema.items():
                columns[int(index)] = columns[int(index)].cast(dtype)
        if note["series"]:
            return columns[0]
        if not columns:
            return pl.DataFrame(height=table.num_rows) if table.num_rows else pl.DataFrame()
        return pl.DataFrame({column.name: column for column in columns})


def _series(name: str, column: pa.ChunkedArray) -> pl.Series:
    # By way of a frame: in polars 1, casting a list series made straight from Arrow can crash.
    return pl.DataFrame(pa.table({"column": column})).to_series().alias(name)


def _pack(dtypes: dict[str, Any]) -> str:
    return base64.b64encode(pl.DataFrame(schema=dtypes).write_ipc_stream(None).getvalue()).decode()


def _stored_dtype(dtype: Any, path: str) -> Any:
    if isinstance(dtype, pl.List):
        return pl.List(_stored_dtype(dtype.inner, path))
    if isinstance(dtype, pl.Array):
        return pl.Array(_stored_dtype(dtype.inner, path), dtype.size)
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: _stored_dtype(field.dtype, path) for field in dtype.fields})
    if dtype == pl.Object:
        raise SerializationError(
            f"{path} has the dtype Object, which holds Python objects. Convert it to another dtype."
        )
    return pl.String() if dtype.base_type().__name__ in _AS_TEXT else dtype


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
