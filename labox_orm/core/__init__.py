"""The vocabulary: storables, unpackers, serializers, storages, the registry and the errors."""

from labox_orm.core._config import configure
from labox_orm.core._errors import (
    ConfigurationError,
    CorruptContentError,
    InvalidValueError,
    LaboxError,
    LaboxWarning,
    MissingContentError,
    NotRegisteredError,
    SchemaError,
    SerializationError,
    StorageError,
    WrongTypeError,
)
from labox_orm.core._registry import Registry
from labox_orm.core._serializer import Serializer, StreamSerializer
from labox_orm.core._storable import Storable
from labox_orm.core._storage import Storage
from labox_orm.core._unpacker import UnpackedValue, UnpackedValueStream, Unpacker

__all__ = [
    "ConfigurationError",
    "CorruptContentError",
    "InvalidValueError",
    "LaboxError",
    "LaboxWarning",
    "MissingContentError",
    "NotRegisteredError",
    "Registry",
    "SchemaError",
    "SerializationError",
    "Serializer",
    "Storable",
    "Storage",
    "StorageError",
    "StreamSerializer",
    "UnpackedValue",
    "UnpackedValueStream",
    "Unpacker",
    "WrongTypeError",
    "configure",
]
