"""Turning what a component raises into a `LaboxError` that says where it happened."""

from __future__ import annotations

from labox_orm.core._errors import LaboxError, SerializationError, StorageError
from labox_orm.core._storage import Storage


def as_labox_error(error: Exception, place: object, doing: str) -> LaboxError:
    """Return the error to raise for one from an unpacker or a serializer."""
    if not isinstance(error, LaboxError):
        cause, error = error, SerializationError(f"{doing} failed with {error!r:.2000}")
        error.__cause__ = cause
    return error._within(place) if place else error


def storage_error(error: Exception, storage: Storage, place: str) -> LaboxError:
    """Return the error to raise for one from a storage."""
    if not isinstance(error, LaboxError):
        cause, error = error, StorageError(f"{storage!r} failed with {error!r:.2000}")
        error.__cause__ = cause
    return error._within(place)
