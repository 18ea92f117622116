"""Arrow tables and record batches, as Arrow IPC or as Parquet."""

from __future__ import annotations

from typing import Any
from weakref import WeakValueDictionary

from labox_orm.core import needs_extra
from labox_orm.serializers import ValuePath, wrong_type

with needs_extra("pyarrow"):
    import pyarrow as pa

    from labox_orm.extra import _arrow
    from labox_orm.extra._arrow.tables import batch_of, table_of

__all__ = [
    "ArrowTableSerializer",
    "ArrowTableStreamSerializer",
    "ParquetTableSerializer",
    "ParquetTableStreamSerializer",
]

_loaded: WeakValueDictionary[int, Any] = WeakValueDictionary()


class _PyarrowMixin(_arrow.TableMixin):
    def _to_arrow(self, value: Any, path: ValuePath) -> tuple[pa.Table, Any]:
        if type(value) is pa.Table:
            return value, "table"
        if type(value) is pa.RecordBatch:
            return table_of(value.columns, value.schema, value.num_rows), "batch"
        raise wrong_type(value, path, "This serializer takes a pyarrow Table or RecordBatch.")

    def _from_arrow(self, table: pa.Table, note: Any) -> Any:
        return table if note == "table" else batch_of(table)


class _TableSerializer(_PyarrowMixin, _arrow.TableSerializer):
    """Treats a table as immutable only if it has loaded that table itself.

    Any other may be a view of a NumPy array or a bytearray, and Arrow cannot say whether it is.
    """

    def deserialize(self, data: bytes, /) -> Any:
        table = super().deserialize(data)
        _loaded[id(table)] = table
        return table

    def is_immutable(self, value: Any, /) -> bool:
        return id(value) in _loaded


class ParquetTableSerializer(_arrow.Parquet, _TableSerializer):
    """A `Table` or `RecordBatch`, as a Parquet file.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a column has a type that Parquet would change.

    Examples:
        >>> import pyarrow as pa
        >>> table = pa.table({"count": [1, 2]})
        >>> from labox_orm.extra.pyarrow import ParquetTableSerializer
        >>> manifest = save(session, StorableValue(table, ParquetTableSerializer))
        >>> load(session, manifest).value.to_pydict()
        {'count': [1, 2]}
    """

    name = "labox.pyarrow.parquet.value@v1"


class ParquetTableStreamSerializer(_PyarrowMixin, _arrow.Parquet, _arrow.TableStreamSerializer):
    """A stream of tables that share their columns, as one Parquet file.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a value would not load as it is, or has other columns.

    Examples:
        >>> import pyarrow as pa
        >>> table = pa.table({"count": [1, 2]})
        >>> from labox_orm.extra.pyarrow import ParquetTableStreamSerializer
        >>> stream = StorableStream([table, table[:1]], ParquetTableStreamSerializer)
        >>> [len(each) for each in load(session, save(session, stream)).value_stream]
        [2, 1]
    """

    name = "labox.pyarrow.parquet.stream@v1"


class ArrowTableSerializer(_arrow.Arrow, _TableSerializer):
    """A `Table` or `RecordBatch`, in Arrow's IPC streaming format. It is the default for both.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a dtype, or anything else in the value, would not load as it is.

    Examples:
        >>> import pyarrow as pa
        >>> table = pa.table({"count": [1, 2]})
        >>> load(session, save(session, table)).to_pydict()
        {'count': [1, 2]}
    """

    name = "labox.pyarrow.arrow.value@v1"
    types = (pa.Table, pa.RecordBatch)


class ArrowTableStreamSerializer(_PyarrowMixin, _arrow.Arrow, _arrow.TableStreamSerializer):
    """A stream of tables, in Arrow's IPC streaming format. Their columns may differ.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a value would not load as it is.

    Examples:
        >>> import pyarrow as pa
        >>> table = pa.table({"count": [1, 2]})
        >>> from labox_orm.extra.pyarrow import ArrowTableStreamSerializer
        >>> stream = StorableStream([table, table[:1]], ArrowTableStreamSerializer)
        >>> [len(each) for each in load(session, save(session, stream)).value_stream]
        [2, 1]
    """

    name = "labox.pyarrow.arrow.stream@v1"
    types = (pa.Table, pa.RecordBatch)
