"""The process's default registry."""

from __future__ import annotations

import os
from functools import lru_cache
from typing import Any

from labox_orm.core import InvalidOptionError, Registry, Storage
from labox_orm.storages.folder import FileStorage
from labox_orm.storages.fsspec import FsspecStorage
from labox_orm.storages.locations import S3_SCHEMES, Location, is_local, scheme_of, text_of
from labox_orm.storages.s3 import S3Storage

_configured: Registry | None = None


def configure(
    storage: Storage | str | os.PathLike[str] | None = None,
    *,
    registry: Registry | None = None,
    **storage_options: Any,
) -> Registry:
    """Set the default registry of this process, in place of any earlier one, and return it.

    Args:
        storage: A folder, any fsspec URL such as `s3://bucket/prefix`, or a `Storage`.
        registry: A ready registry, instead of `storage`.
        **storage_options: Passed to the storage that is made for a folder or a URL.
    """
    global _configured
    if storage is not None and registry is None:
        registry = Registry(default_storage=open_storage(storage, **storage_options))
    elif storage is not None or storage_options or not isinstance(registry, Registry):
        raise InvalidOptionError(
            "configure() takes either storage=, with its options, or registry=, a Registry."
        )
    _configured = registry
    return registry


def configured_registry() -> Registry | None:
    return _configured


def default_registry() -> Registry:
    return _configured or _registry_for(os.environ.get("LABOX_STORAGE_URL"))


def open_storage(location: Storage | str | os.PathLike[str], **options: Any) -> Storage:
    if not isinstance(location, Storage):
        location = _storage_at(location, **options)
    elif options:
        raise InvalidOptionError(
            f"{location!r} is already made: pass {', '.join(options)} to its constructor."
        )
    return location


def _storage_at(location: Location, **options: Any) -> Storage:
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


@lru_cache(maxsize=1)
def _registry_for(url: str | None) -> Registry:
    return Registry(default_storage=open_storage(url) if url else None)
