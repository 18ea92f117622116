"""Rows of the library's tables, as plain objects for the paths that must be fast, and their ids."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice
from typing import Any, TypeVar
from uuid import UUID

from labox_orm.core import INLINE

T = TypeVar("T")

HASH_ALGORITHM = "sha256"


@dataclass(slots=True, eq=False)
class Blob:
    id: UUID
    storage_name: str
    key: str
    size: int
    content_hash: str | None = None
    discarded: bool = False
    """Set once the object is known to have no row, and is removed."""
    mirrored: bool = False
    inline_for: str | None = None
    """For an inline content, which has no blob's row, the storage that it was meant for."""
    data: bytes | None = None
    """An inline content's bytes, unless it is a file that has only been loaded."""

    @property
    def is_inline(self) -> bool:
        return self.storage_name == INLINE

    @property
    def meant_for(self) -> str:
        """The name of the storage that was chosen for the content."""
        return self.inline_for or self.storage_name

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # The pickles of release 1 lack these.
        for name, value in (
            {"mirrored": False, "inline_for": None, "data": None} | state[1]
        ).items():
            setattr(self, name, value)


def inline_blob(blob_id: UUID, size: int, inline_for: str | None, data: bytes | None) -> Blob:
    """Return what stands for an inline content's object. Only the lineage of its id is stored."""
    return Blob(blob_id, INLINE, "inline", size, None, False, False, inline_for, data)


@dataclass(slots=True, eq=False)
class Content:
    key: str
    serializer_name: str
    content_type: str
    content_encoding: str | None
    size: int
    hash: str
    blob: Blob
    offset: int = 0


@dataclass(slots=True, eq=False)
class Manifest:
    id: UUID
    label: str | None = None
    """The attribute that it is read or written for, as messages name it."""
    class_id: UUID | None = None
    unpacker_name: str = ""
    tags: dict[str, Any] = field(default_factory=dict)
    saved_for: str | None = None
    keep_versions: int = 0
    previous_id: UUID | None = None
    contents: list[Content] = field(default_factory=list)
    created_at: datetime | None = None
    """The time, in UTC, of the manifest that `rewrite` replaces with this one. Otherwise None."""

    def describe(self, content_key: str | None = None) -> str:
        """Name this manifest, or one of its contents, at the start of a message."""
        content = "" if content_key is None else f"content {content_key!r} of "
        return f"{self.label + ', ' if self.label else ''}{content}manifest {self.id}"


def batches(items: Iterable[T], size: int = 10_000) -> Iterator[list[T]]:
    """Split items into lists. The default size is within every driver's limit on parameters."""
    items = iter(items)
    while batch := list(islice(items, size)):
        yield batch


_VERSION_AND_VARIANT = 7 << 76 | 2 << 62


def uuid7(lineage: int | None = None) -> UUID:
    """Return a version 7 UUID, whose order keeps index inserts local. It may end in a `lineage`."""
    milliseconds, rest = divmod(time.time_ns(), 1_000_000)
    fraction = rest * 4096 // 1_000_000
    random = int.from_bytes(os.urandom(8)) >> 2
    if lineage is not None:
        random = random >> 32 << 32 | lineage
    return UUID(int=milliseconds << 80 | fraction << 64 | _VERSION_AND_VARIANT | random)


def lineage_of(blob_id: UUID) -> int:
    """Return the last 32 bits of an id, which a blob hands on to the one that replaces it.

    So an object stays in its shard, and `erase` finds its earlier copies.
    """
    return blob_id.int & 0xFFFF_FFFF


def blob_key(database_id: UUID, blob_id: UUID, extension: str) -> str:
    # The middle part is random. It keeps folders small and spreads the load over S3's partitions.
    return f"{database_id.hex}/{blob_id.hex[-2:]}/{blob_id.hex}{extension}"
