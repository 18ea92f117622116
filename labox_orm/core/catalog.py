"""The fixed table of the serializers that ship with the library.

A name read from a database is only ever looked up here. Modules are imported on first use.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

from labox_orm.core.errors import MissingExtraError
from labox_orm.core.serializer import AnySerializer

SERIALIZERS = {
    "labox.bytes.stream@v1": ("serializers", "BytesStreamSerializer"),
    "labox.bytes.value@v1": ("serializers", "BytesSerializer"),
    "labox.csv@v1": ("serializers", "CsvSerializer"),
    "labox.iso8601@v1": ("serializers", "Iso8601Serializer"),
    "labox.json.stream@v1": ("serializers", "JsonStreamSerializer"),
    "labox.json.value@v1": ("serializers", "JsonSerializer"),
    "labox.imageio.media@v1": ("extra.imageio", "MediaSerializer"),
    "labox.msgpack.stream@v1": ("extra.msgpack", "MsgPackStreamSerializer"),
    "labox.msgpack.value@v1": ("extra.msgpack", "MsgPackSerializer"),
    "labox.numpy.npy.stream@v1": ("extra.numpy", "NpyStreamSerializer"),
    "labox.numpy.npy@v1": ("extra.numpy", "NpySerializer"),
    "labox.pandas.arrow.stream@v1": ("extra.pandas", "ArrowDataFrameStreamSerializer"),
    "labox.pandas.arrow.value@v1": ("extra.pandas", "ArrowDataFrameSerializer"),
    "labox.pandas.parquet.stream@v1": ("extra.pandas", "ParquetDataFrameStreamSerializer"),
    "labox.pandas.parquet.value@v1": ("extra.pandas", "ParquetDataFrameSerializer"),
    "labox.plotly.value@v1": ("extra.plotly", "FigureSerializer"),
    "labox.polars.arrow.stream@v1": ("extra.polars", "ArrowDataFrameStreamSerializer"),
    "labox.polars.arrow.value@v1": ("extra.polars", "ArrowDataFrameSerializer"),
    "labox.polars.parquet.stream@v1": ("extra.polars", "ParquetDataFrameStreamSerializer"),
    "labox.polars.parquet.value@v1": ("extra.polars", "ParquetDataFrameSerializer"),
    "labox.pyarrow.arrow.stream@v1": ("extra.pyarrow", "ArrowTableStreamSerializer"),
    "labox.pyarrow.arrow.value@v1": ("extra.pyarrow", "ArrowTableSerializer"),
    "labox.pyarrow.parquet.stream@v1": ("extra.pyarrow", "ParquetTableStreamSerializer"),
    "labox.pyarrow.parquet.value@v1": ("extra.pyarrow", "ParquetTableSerializer"),
}

_JSON_TYPES = ("dict", "list", "str", "int", "float", "bool", "NoneType")
_NUMPY_TYPES = ("ndarray", "recarray", "generic", "str_", "bytes_")

# A type is named by its top-level package, since libraries move classes between their modules.
VALUE_TYPES = {
    **{f"builtins.{name}": "labox.json.value@v1" for name in _JSON_TYPES},
    "builtins.bytes": "labox.bytes.value@v1",
    **{f"datetime.{name}": "labox.iso8601@v1" for name in ("date", "time", "timedelta")},
    **{f"numpy.{name}": "labox.numpy.npy@v1" for name in _NUMPY_TYPES},
    "labox_orm.Media": "labox.imageio.media@v1",
    "pandas.DataFrame": "labox.pandas.parquet.value@v1",
    "pandas.Series": "labox.pandas.parquet.value@v1",
    "plotly.Figure": "labox.plotly.value@v1",
    "polars.DataFrame": "labox.polars.parquet.value@v1",
    "polars.Series": "labox.polars.parquet.value@v1",
    "pyarrow.RecordBatch": "labox.pyarrow.arrow.value@v1",
    "pyarrow.Table": "labox.pyarrow.arrow.value@v1",
}
STREAM_TYPES = {
    **{f"builtins.{name}": "labox.json.stream@v1" for name in _JSON_TYPES},
    "builtins.bytearray": "labox.bytes.stream@v1",
    "builtins.bytes": "labox.bytes.stream@v1",
    "builtins.memoryview": "labox.bytes.stream@v1",
    "builtins.object": "labox.json.stream@v1",  # whose refusal says how to stream anything else
    **{f"numpy.{name}": "labox.numpy.npy.stream@v1" for name in _NUMPY_TYPES},
    "pandas.DataFrame": "labox.pandas.arrow.stream@v1",
    "pandas.Series": "labox.pandas.arrow.stream@v1",
    "polars.DataFrame": "labox.polars.arrow.stream@v1",
    "polars.Series": "labox.polars.arrow.stream@v1",
    "pyarrow.RecordBatch": "labox.pyarrow.arrow.stream@v1",
    "pyarrow.Table": "labox.pyarrow.arrow.stream@v1",
}


def type_key(cls: type) -> str:
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


@cache
def shipped_serializer(name: str) -> AnySerializer:
    module, attribute = SERIALIZERS[name]
    instance: AnySerializer = getattr(import_module(f"labox_orm.{module}"), attribute)()
    return instance


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into the name of the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"The package {error.name!r} is not installed. Install labox-orm with its "
            f'"{extra}" extra: labox-orm[{extra}].',
            name=error.name,
        ) from error


def is_built_in(name: str) -> bool:
    return name in SERIALIZERS and SERIALIZERS[name][0] == "serializers"
