"""The vocabulary: storables, unpackers, serializers, storages, the registry and the errors."""

from typing import TYPE_CHECKING

from labox_orm.core.errors import (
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
from labox_orm.core.lazy import lazy_names
from labox_orm.core.registry import Registry
from labox_orm.core.serializer import Serializer, StreamSerializer
from labox_orm.core.storable import Storable
from labox_orm.core.storage import Storage
from labox_orm.core.unpacker import UnpackedValue, UnpackedValueStream, Unpacker

if TYPE_CHECKING:
    from labox_orm.storages import configure
else:
    __getattr__ = lazy_names(__name__, configure="labox_orm.storages")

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
