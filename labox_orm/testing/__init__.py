"""Checks to run against your own serializer, storage or unpacker. They raise `AssertionError`."""

from labox_orm.testing.serializer import check_serializer, check_stream_serializer
from labox_orm.testing.storage import check_storage
from labox_orm.testing.unpacker import check_unpacker

__all__ = ["check_serializer", "check_storage", "check_stream_serializer", "check_unpacker"]
