"""The components that every registry knows without being told.

These are the serializers that ship with the library, and the components that a class, a field or a
column declares. A name that is read from a database is only looked up in a table, and never
imported. The module of a shipped serializer is imported when it is first used.
"""

from __future__ import annotations

import inspect
from functools import cache
from importlib import import_module

from labox_orm.core.component import Component, declare, declared, name_of
from labox_orm.core.errors import InvalidOptionError, type_name
from labox_orm.core.serializer import AnySerializer, BaseSerializer, SerializerSpec
from labox_orm.core.storage import Storage, StorageSpec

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

# The default serializer for each type, by `type_key`.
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
    "builtins.object": "labox.json.stream@v1",  # Its error says how to stream any other type.
    **{f"numpy.{name}": "labox.numpy.npy.stream@v1" for name in _NUMPY_TYPES},
    "pandas.DataFrame": "labox.pandas.arrow.stream@v1",
    "pandas.Series": "labox.pandas.arrow.stream@v1",
    "polars.DataFrame": "labox.polars.arrow.stream@v1",
    "polars.Series": "labox.polars.arrow.stream@v1",
    "pyarrow.RecordBatch": "labox.pyarrow.arrow.stream@v1",
    "pyarrow.Table": "labox.pyarrow.arrow.stream@v1",
}


def type_key(cls: type) -> str:
    """Name a class by its top-level package, as libraries move classes between their modules."""
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


@cache
def shipped_serializer(name: str) -> AnySerializer:
    module, attribute = SERIALIZERS[name]
    instance: AnySerializer = getattr(import_module(f"labox_orm.{module}"), attribute)()
    return instance


def is_built_in(name: str) -> bool:
    """Return whether a serializer ships with the library and needs no extra."""
    return name in SERIALIZERS and SERIALIZERS[name][0] == "serializers"


def declare_specs(serializer: SerializerSpec | None, storage: StorageSpec | None) -> None:
    """Check the components that a field or a column names, and make them known to registries."""
    if serializer is not None:
        spec_name(serializer, BaseSerializer)
        instance = instantiated(serializer)
        if isinstance(instance, BaseSerializer) and instance.name not in SERIALIZERS:
            _refuse_clash(instance, declared(BaseSerializer).get(instance.name, instance))
        declare(BaseSerializer, instance)
    if storage is not None:
        spec_name(storage, Storage)
        declare(Storage, storage)


def _refuse_clash(new: Component, old: Component) -> None:
    """Refuse a second serializer with the same name, unless it redefines the first."""

    def options(serializer: Component) -> dict[str, object]:
        plain = (str, bytes, int, float, tuple, type(None))
        found = getattr(serializer, "__dict__", {}).items()
        return {key: value for key, value in found if isinstance(value, plain)}

    same_class = type(new) is type(old)
    if options(new) != options(old) if same_class else type_name(type(new)) != type_name(type(old)):
        raise InvalidOptionError(
            f"{new!r} has the name of {old!r}{', with other options' if same_class else ''}, so "
            "one would read what the other writes. Give one of them another name."
        )


def spec_name(spec: object, kind: type[Component]) -> str:
    """Return the name of a component that is given as an instance, a class or a name."""
    if isinstance(spec, str):
        return spec
    if isinstance(spec, kind) or (isinstance(spec, type) and issubclass(spec, kind)):
        return getattr(spec, "name", None) or name_of(spec)
    noun = "storage" if kind is Storage else "serializer"
    raise InvalidOptionError(f"Expected a {noun}, its class or its name, not {spec!r:.80}.")


def instantiated(entry: object) -> object:
    """Return an instance for a component class that needs no arguments, else the entry itself."""
    if not (isinstance(entry, type) and issubclass(entry, Component) and hasattr(entry, "name")):
        return entry
    try:
        inspect.signature(entry).bind()
    except TypeError:
        return entry
    return entry if inspect.isabstract(entry) else entry()
