"""The process's default registry."""

from __future__ import annotations

import os
from functools import lru_cache
from importlib import import_module
from typing import Any

from labox_orm.core._errors import InvalidOptionError
from labox_orm.core._registry import Registry
from labox_orm.core._storage import Storage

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


def default_registry() -> Registry:
    return _configured or _registry_for(os.environ.get("LABOX_STORAGE_URL"))


def open_storage(location: Storage | str | os.PathLike[str], **options: Any) -> Storage:
    if not isinstance(location, Storage):
        # Imported by name, as the catalog does: the built-in storages depend on this package.
        location = import_module("labox_orm.builtin._storages").storage_at(location, **options)
    elif options:
        raise InvalidOptionError(
            f"{location!r} is already made: pass {', '.join(options)} to its constructor."
        )
    return location


@lru_cache(maxsize=1)
def _registry_for(url: str | None) -> Registry:
    return Registry(default_storage=open_storage(url) if url else None)
