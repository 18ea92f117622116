"""The serializers that need only the base install."""

from labox_orm.builtin._serializers._bytes import BytesSerializer, BytesStreamSerializer
from labox_orm.builtin._serializers._csv import CsvSerializer
from labox_orm.builtin._serializers._iso8601 import Iso8601Serializer
from labox_orm.builtin._serializers._json import JsonSerializer, JsonStreamSerializer

__all__ = [
    "BytesSerializer",
    "BytesStreamSerializer",
    "CsvSerializer",
    "Iso8601Serializer",
    "JsonSerializer",
    "JsonStreamSerializer",
]
