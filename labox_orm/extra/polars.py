"""Polars frames and series, as Parquet or as Arrow IPC."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from labox_orm.core import needs_extra
from labox_orm.extra import _literals
from labox_orm.serializers import ValuePath, wrong_type

with needs_extra("polars"):
    import polars as pl
    import pyarrow as pa

    from labox_orm.extra import _arrow
    from labox_orm.extra._arrow.tables import table_of

__all__ = [
    "ArrowDataFrameSerializer",
    "ArrowDataFrameStreamSerializer",
    "ParquetDataFrameSerializer",
    "ParquetDataFrameStreamSerializer",
]

_EXTENSION: Any = getattr(pl, "BaseExtension", ())  # Polars 1.32 has no extension types.


class _PolarsMixin(_arrow.TableMixin):
    def _to_arrow(self, value: Any, path: ValuePath) -> tuple[pa.Table, Any]:
        if type(value) not in (pl.DataFrame, pl.Series):
            raise wrong_type(value, path, "This serializer takes a polars DataFrame or Series.")
        columns = [value] if type(value) is pl.Series else value.get_columns()
        arrays, fields, casts = [], [], {}
        for index, column in enumerate(columns):
            column_path = path.at(column.name)
            stored, leaves = _stored_dtype(column.dtype, column_path)
            if any(leaves):
                casts[str(index)] = leaves
            # A cast to text cannot fail, but a strict one in polars 1 rejects a null struct.
            cast = _unsliced(column).cast(stored, strict=False).rechunk()
            array, field = _exported(cast, column_path)
            arrays.append(array)
            fields.append(field)
        note = {"series": type(value) is pl.Series, "casts": casts}
        note |= _literals.encode_attributes(value, path)
        return table_of(arrays, pa.schema(fields), len(value)), note

    def _from_arrow(self, table: pa.Table, note: Any) -> Any:
        columns = [_series(*pair) for pair in zip(table.schema, table.columns, strict=True)]
        for index, leaves in note["casts"].items():
            column = columns[int(index)]
            columns[int(index)] = _cast_back(column, _loaded_dtype(column.dtype, iter(leaves)))
        value = columns[0] if note["series"] else _frame(columns, table.num_rows)
        return _literals.decode_attributes(value, note)


def _frame(columns: list[pl.Series], rows: int) -> pl.DataFrame:
    if not columns:
        return pl.DataFrame(height=rows) if rows else pl.DataFrame()
    return pl.DataFrame({column.name: column for column in columns})


def _exported(column: pl.Series, path: ValuePath) -> tuple[pa.Array, pa.Field]:
    try:
        array = column.to_arrow()
        field = pa.field(column.name, array.type)
        if isinstance(column.dtype, _EXTENSION):
            # The name of an extension type is in the metadata of its field.
            field = column.clear().to_frame().to_arrow().field(0)
        if _contains(column.dtype, _EXTENSION):
            loaded = _series(field, pa.chunked_array([array[:0]])).dtype
            if loaded != column.dtype:
                raise path.refusal(
                    f"has the dtype {column.dtype!s:.100}, which would load as {loaded!s:.100}. "
                    "Register the extension type with polars, or store its .ext.storage()."
                )
    except pl.exceptions.PanicException as error:  # It does not derive from `Exception`.
        raise path.refusal(
            f"cannot be handed to Arrow ({error!s:.200}). Remove any NUL from its names, or "
            "convert it to another dtype."
        ) from error
    return array, field


def _contains(dtype: Any, cls: Any) -> bool:
    if isinstance(dtype, cls):
        return True
    if isinstance(dtype, pl.Struct):
        return any(_contains(field.dtype, cls) for field in dtype.fields)
    return isinstance(dtype, pl.List | pl.Array) and _contains(dtype.inner, cls)


def _unsliced(column: pl.Series) -> pl.Series:
    """Copy arrays and structs, since polars 1.32 exports the wrong items of a slice with nulls."""
    if pl.__version__.startswith("1.") and _contains(column.dtype, pl.Array | pl.Struct):
        return column.gather(pl.int_range(len(column), eager=True))
    return column


def _cast_back(column: pl.Series, dtype: Any) -> pl.Series:
    try:
        return column.cast(dtype)
    except pl.exceptions.InvalidOperationError:
        # A strict cast in polars 1 rejects some nested nulls.
        lenient = column.cast(dtype, strict=False)
        if lenient.cast(column.dtype, strict=False).to_arrow().equals(column.to_arrow()):
            return lenient
        raise


def _series(field: pa.Field, column: pa.ChunkedArray) -> pl.Series:
    table = pa.table([column], pa.schema([field.with_name("column")]))
    # Go through a frame: in polars 1, casting a list series made straight from Arrow can crash.
    return pl.DataFrame(table).to_series().alias(field.name)


def _map_leaves(dtype: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(dtype, pl.List):
        return pl.List(_map_leaves(dtype.inner, convert))
    if isinstance(dtype, pl.Array):
        return pl.Array(_map_leaves(dtype.inner, convert), dtype.size)
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: _map_leaves(field.dtype, convert) for field in dtype.fields})
    return convert(dtype)


def _stored_dtype(dtype: Any, path: ValuePath) -> tuple[Any, list[Any]]:
    """Return the dtype to write, and for each of its leaves what it is to be cast back to."""
    leaves = []

    def convert(leaf: Any) -> Any:
        if leaf == pl.Object:
            raise path.refusal(
                "has the dtype Object, which holds Python objects. Convert it to another."
            )
        leaves.append(_describe(leaf))
        return pl.String() if leaves[-1] else leaf

    return _map_leaves(dtype, convert), leaves


def _describe(dtype: Any) -> list[Any] | None:
    """Return how to rebuild a dtype that is stored as text, or None if it is stored as it is."""
    # Pyarrow has no 128-bit ints, and a categorical's dictionary depends on what ran earlier.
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


class ParquetDataFrameSerializer(_PolarsMixin, _arrow.Parquet, _arrow.TableSerializer):
    """A polars `DataFrame` or `Series`, as a Parquet file. It is the default for both.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a dtype, or anything else in the value, would not load as it is.

    Examples:
        >>> import polars as pl
        >>> frame = pl.DataFrame({"count": [1, 2]})
        >>> manifest = save(session, frame)
        >>> load(session, manifest).equals(frame)
        True
    """

    name = "labox.polars.parquet.value@v1"
    types = (pl.DataFrame, pl.Series)


class ParquetDataFrameStreamSerializer(_PolarsMixin, _arrow.Parquet, _arrow.TableStreamSerializer):
    """A stream of frames that share their columns, as one Parquet file.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a value would not load as it is, or has other columns.

    Examples:
        >>> import polars as pl
        >>> frame = pl.DataFrame({"count": [1, 2]})
        >>> from labox_orm.extra.polars import ParquetDataFrameStreamSerializer
        >>> stream = StorableStream([frame, frame[:1]], ParquetDataFrameStreamSerializer)
        >>> [len(each) for each in load(session, save(session, stream)).value_stream]
        [2, 1]
    """

    name = "labox.polars.parquet.stream@v1"


class ArrowDataFrameSerializer(_PolarsMixin, _arrow.Arrow, _arrow.TableSerializer):
    """A polars `DataFrame` or `Series`, in Arrow's IPC streaming format.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a dtype, or anything else in the value, would not load as it is.

    Examples:
        >>> import polars as pl
        >>> frame = pl.DataFrame({"count": [1, 2]})
        >>> from labox_orm.extra.polars import ArrowDataFrameSerializer
        >>> manifest = save(session, StorableValue(frame, ArrowDataFrameSerializer))
        >>> load(session, manifest).value.equals(frame)
        True
    """

    name = "labox.polars.arrow.value@v1"


class ArrowDataFrameStreamSerializer(_PolarsMixin, _arrow.Arrow, _arrow.TableStreamSerializer):
    """A stream of frames, in Arrow's IPC streaming format. Their columns may differ.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a value would not load as it is.

    Examples:
        >>> import polars as pl
        >>> frame = pl.DataFrame({"count": [1, 2]})
        >>> from labox_orm.extra.polars import ArrowDataFrameStreamSerializer
        >>> stream = StorableStream([frame, frame[:1]], ArrowDataFrameStreamSerializer)
        >>> [len(each) for each in load(session, save(session, stream)).value_stream]
        [2, 1]
    """

    name = "labox.polars.arrow.stream@v1"
    types = (pl.DataFrame, pl.Series)
