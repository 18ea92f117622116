"""Turning what a component raises into a `LaboxError` that says where it happened."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from labox_orm.codec import path_to
from labox_orm.core import LaboxError, LaboxWarning, SerializationError, Storage, StorageError


def as_labox_error(error: Exception, description: object, doing: str) -> LaboxError:
    """Return the error to raise for one from an unpacker or a serializer."""
    if isinstance(error, LaboxWarning):
        raise error  # The application has turned it into an error, and expects it as such.
    if not isinstance(error, LaboxError):
        cause, error = error, SerializationError(f"{doing} failed with {error!r:.2000}")
        error.__cause__ = cause
    return error._within(description) if description else error


def in_content(error: LaboxError, contents: Mapping[str, Any], key: str) -> LaboxError:
    """Begin the path of an error about one of a value's contents with its field."""
    if (path := path_to(contents.get("body", {}).get("value"), key)) is not None:
        error.path = (*path, *error.path)
    return error


def storage_error(error: Exception, storage: Storage, description: str) -> LaboxError:
    """Return the error to raise for one from a storage."""
    if isinstance(error, LaboxWarning):
        raise error
    if not isinstance(error, LaboxError):
        cause, error = error, StorageError(f"{storage!r} failed with {error!r:.2000}")
        error.__cause__ = cause
    return error._within(description)
