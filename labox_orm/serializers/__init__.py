"""The serializers that need only the base install."""

from labox_orm.serializers.bytes import BytesSerializer, BytesStreamSerializer
from labox_orm.serializers.csv import CsvSerializer
from labox_orm.serializers.errors import STREAM as STREAM
from labox_orm.serializers.errors import VALUE as VALUE
from labox_orm.serializers.errors import ValuePath as ValuePath
from labox_orm.serializers.errors import added_attributes as added_attributes
from labox_orm.serializers.errors import check_no_attributes as check_no_attributes
from labox_orm.serializers.errors import decoding as decoding
from labox_orm.serializers.errors import decoding_stream as decoding_stream
from labox_orm.serializers.errors import wrong_type as wrong_type
from labox_orm.serializers.iso8601 import Iso8601Serializer
from labox_orm.serializers.iso8601 import decode_zone as decode_zone
from labox_orm.serializers.iso8601 import encode_zone as encode_zone
from labox_orm.serializers.iso8601 import from_iso8601 as from_iso8601
from labox_orm.serializers.iso8601 import to_iso8601 as to_iso8601
from labox_orm.serializers.json import JsonSerializer, JsonStreamSerializer
from labox_orm.serializers.json import decode_json as decode_json
from labox_orm.serializers.json import encode_json as encode_json
from labox_orm.serializers.plain_data import PlainFormat as PlainFormat
from labox_orm.serializers.plain_data import descend as descend

__all__ = [
    "BytesSerializer",
    "BytesStreamSerializer",
    "CsvSerializer",
    "Iso8601Serializer",
    "JsonSerializer",
    "JsonStreamSerializer",
]
