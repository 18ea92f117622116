"""Checks to run against your own serializer, storage or unpacker. They raise `AssertionError`."""

from labox_orm.testing.round_trip import check_serializer, check_stream_serializer, check_unpacker
from labox_orm.testing.storage import check_storage

__all__ = ["check_serializer", "check_storage", "check_stream_serializer", "check_unpacker"]
