"""The serializers that need only the base install."""

from labox_orm.serializers.bytes import BytesSerializer, BytesStreamSerializer
from labox_orm.serializers.csv import CsvSerializer
from labox_orm.serializers.iso8601 import Iso8601Serializer
from labox_orm.serializers.json import JsonSerializer, JsonStreamSerializer

__all__ = [
    "BytesSerializer",
    "BytesStreamSerializer",
    "CsvSerializer",
    "Iso8601Serializer",
    "JsonSerializer",
    "JsonStreamSerializer",
]
