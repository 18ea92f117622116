"""The serializers, storages and storables that need only the base install."""

from labox_orm.serializers import (
    BytesSerializer,
    BytesStreamSerializer,
    CsvSerializer,
    Iso8601Serializer,
    JsonSerializer,
    JsonStreamSerializer,
)
from labox_orm.storables import StorableDataclass, StorableFile, StorableStream, StorableValue
from labox_orm.storages import DatabaseStorage, FileStorage, FsspecStorage, MemoryStorage, S3Storage

__all__ = [
    "BytesSerializer",
    "BytesStreamSerializer",
    "CsvSerializer",
    "DatabaseStorage",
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
