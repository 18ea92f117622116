"""The serializers, storages and storables that need only the base install."""

from labox_orm.builtin._dataclass import StorableDataclass
from labox_orm.builtin._file import StorableFile
from labox_orm.builtin._serializers import (
    BytesSerializer,
    BytesStreamSerializer,
    CsvSerializer,
    Iso8601Serializer,
    JsonSerializer,
    JsonStreamSerializer,
)
from labox_orm.builtin._storages import FileStorage, FsspecStorage, MemoryStorage, S3Storage
from labox_orm.builtin._value import StorableStream, StorableValue

__all__ = [
    "BytesSerializer",
    "BytesStreamSerializer",
    "CsvSerializer",
    "FileStorage",
    "FsspecStorage",
    "Iso8601Serializer",
    "JsonSerializer",
    "JsonStreamSerializer",
    "MemoryStorage",
    "S3Storage",
    "StorableDataclass",
    "StorableFile",
    "StorableStream",
    "StorableValue",
]
