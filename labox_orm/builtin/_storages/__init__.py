"""The built-in storages."""

from __future__ import annotations

from typing import Any

from labox_orm.builtin._storages._folder import FileStorage
from labox_orm.builtin._storages._fsspec import FsspecStorage
from labox_orm.builtin._storages._location import S3_SCHEMES, Location, is_local, scheme_of, text_of
from labox_orm.builtin._storages._memory import MemoryStorage
from labox_orm.builtin._storages._s3 import S3Storage
from labox_orm.core._errors import InvalidOptionError
from labox_orm.core._storage import Storage

__all__ = ["FileStorage", "FsspecStorage", "MemoryStorage", "S3Storage", "storage_at"]


def storage_at(location: Location, **options: Any) -> Storage:
    """Make the storage that suits a folder or a URL."""
    text = text_of(location)
    if not is_local(text):
        return (S3Storage if scheme_of(text) in S3_SCHEMES else FsspecStorage)(text, **options)
    if unknown := sorted(options.keys() - {"name", "pack_threshold"}):
        raise InvalidOptionError(
            f"The storage {text!r} is a folder, which takes only name= and pack_threshold=, not "
            f"{', '.join(unknown)}. For a bucket, write 's3://bucket/prefix'."
        )
    return FileStorage(text, **options)
