"""The process's default registry."""

from __future__ import annotations

import os
from functools import lru_cache
from inspect import signature
from typing import Any

from labox_orm.core import InvalidOptionError, Registry, Storage
from labox_orm.storages.database import DATABASE
from labox_orm.storages.folder import FileStorage
from labox_orm.storages.fsspec import FsspecStorage
from labox_orm.storages.locations import S3_SCHEMES, is_local, scheme_of, text_of
from labox_orm.storages.s3 import S3Storage

_configured: Registry | None = None


def configure(
    storage: Storage | str | os.PathLike[str] | None = None,
    *,
    registry: Registry | None = None,
    **storage_options: Any,
) -> Registry:
    """Set the default registry of this process, replacing any earlier one, and return it.

    Args:
        storage: A folder, any fsspec URL such as `s3://bucket/prefix`, `database://`, or a
            `Storage`.
        registry: A ready registry, instead of `storage`.
        **storage_options: Passed to the storage that is made for a folder or a URL, such as
            `mirror=`.

    Raises:
        InvalidOptionError: If the location or an option is unusable, or if both or neither of
            `storage` and `registry` are given.

    Examples:
        >>> configure(storage="./blobs").default_storage
        FileStorage("labox.file@v1")
        >>> configure(storage="s3://lab/runs", endpoint_url="http://127.0.0.1:9000").default_storage
        S3Storage("labox.s3@v1")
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
    return _configured or _registry_for(
        os.environ.get("LABOX_STORAGE_URL"), os.environ.get("LABOX_MIRROR_URL") or None
    )


def open_storage(location: Storage | str | os.PathLike[str], **options: Any) -> Storage:
    """Return a storage as it is, or make the one that suits a folder or a URL."""
    if isinstance(location, Storage):
        if options:
            raise InvalidOptionError(
                f"{location!r} is already made: pass {', '.join(options)} to its constructor."
            )
        return location
    if isinstance(location, str) and location.strip().lower().startswith("database://"):
        given = [name for name, value in options.items() if value is not None]
        if given or location.strip()[len("database://") :]:
            raise InvalidOptionError(
                "'database://' is the database of each session, and takes no path and no option."
            )
        return DATABASE
    text = text_of(location)
    if not is_local(text):
        return (S3Storage if scheme_of(text) in S3_SCHEMES else FsspecStorage)(text, **options)
    known = list(signature(Storage).parameters)
    if unknown := sorted(options.keys() - known):
        raise InvalidOptionError(
            f"The storage {text!r} is a folder, which takes only {'=, '.join(known)}=, not "
            f"{', '.join(unknown)}. For a bucket, write 's3://bucket/prefix'."
        )
    return FileStorage(text, **options)


@lru_cache(maxsize=1)
def _registry_for(url: str | None, mirror: str | None) -> Registry:
    return Registry(default_storage=open_storage(url, mirror=mirror) if url else None)
