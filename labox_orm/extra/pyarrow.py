"""Arrow tables and record batches, as Arrow IPC or as Parquet."""

from __future__ import annotations

from typing import Any
from weakref import WeakValueDictionary

from labox_orm.core import needs_extra
from labox_orm.serializers import Location, wrong_type

with needs_extra("pyarrow"):
    import pyarrow as pa

    from labox_orm.extra._arrow.serializers import (
        ARROW,
        PARQUET,
        Conversion,
        TableSerializer,
        TableStreamSerializer,
    )
    from labox_orm.extra._arrow.tables import batch_of, table_of

__all__ = [
    "ArrowTableSerializer",
    "ArrowTableStreamSerializer",
    "ParquetTableSerializer",
    "ParquetTableStreamSerializer",
]

_loaded: WeakValueDictionary[int, Any] = WeakValueDictionary()


class _Tables(Conversion):
    def to_arrow(self, value: Any, path: Location) -> tuple[pa.Table, Any]:
        if type(value) is pa.Table:
            return value, "table"
        if type(value) is pa.RecordBatch:
            return table_of(value.columns, value.schema, value.num_rows), "batch"
        raise wrong_type(value, path, "This serializer takes a pyarrow Table or RecordBatch.")

    def from_arrow(self, table: pa.Table, note: Any) -> Any:
        return table if note == "table" else batch_of(table)


class _TableSerializer(TableSerializer):
    """Takes only the tables that it has loaded for immutable.

    Any other may be a view of a NumPy array or a bytearray, and Arrow cannot say whether it is.
    """

    _conversion = _Tables()

    def deserialize(self, data: bytes, /) -> Any:
        table = super().deserialize(data)
        _loaded[id(table)] = table
        return table

    def is_immutable(self, value: Any, /) -> bool:
        return id(value) in _loaded


class ParquetTableSerializer(_TableSerializer):
    """A `Table` or `RecordBatch`, as a Parquet file."""

    name = "labox.pyarrow.parquet.value@v1"
    content_type = PARQUET.content_type
    _format = PARQUET


class ParquetTableStreamSerializer(TableStreamSerializer):
    """A stream of tables that share their columns, as one Parquet file."""

    name = "labox.pyarrow.parquet.stream@v1"
    content_type = PARQUET.content_type
    _format = PARQUET
    _conversion = _Tables()


class ArrowTableSerializer(_TableSerializer):
    """A `Table` or `RecordBatch`, in Arrow's IPC streaming format."""

    name = "labox.pyarrow.arrow.value@v1"
    types = (pa.Table, pa.RecordBatch)
    content_type = ARROW.content_type
    _format = ARROW


class ArrowTableStreamSerializer(TableStreamSerializer):
    """A stream of tables, in Arrow's IPC streaming format. Their columns may differ."""

    name = "labox.pyarrow.arrow.stream@v1"
    types = (pa.Table, pa.RecordBatch)
    content_type = ARROW.content_type
    _format = ARROW
    _conversion = _Tables()
