"""Finding the *relatives* of an object: those that it has replaced, or that have replaced it.

They have its lineage, and so lie in a folder of the same name. A pack is its predecessor less some
ranges, so between two relatives a content has moved by at most the difference of their sizes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from hashlib import sha256
from uuid import UUID

from labox_orm.db import lineage_of
from labox_orm.store import Extent
from labox_orm.upkeep.objects import KEY, StoredObject

# A search by hash ends after this many bytes. Each try counts as at least 1 KiB.
_MAX_HASHED = 2 * 1024**3


def relatives(
    listing: Callable[[str], Iterable[str]], one: StoredObject, prefixes: Iterable[str]
) -> dict[str, UUID]:
    """Return the listed keys of an object, its relatives and their fragments, each with its id."""
    keys = (key for prefix in prefixes for key in listing(f"{prefix}{one.id.hex[-2:]}/"))
    ids = {key: UUID(match[2]) for key in keys if (match := KEY.fullmatch(key))}
    return {key: it for key, it in ids.items() if lineage_of(it) == lineage_of(one.id)}


def find_bytes(
    data: bytes, offset: int, pack_size: int, relative: bytes
) -> Iterator[tuple[int, int]]:
    """Yield each range in which a relative may have a content of a pack."""
    moved = len(relative) - pack_size
    at, end = max(offset + min(moved, 0), 0), offset + len(data) + max(moved, 0)
    while (at := relative.find(data, at, end)) >= 0:
        yield at, (at := at + len(data))


def can_search_by_hash(pack: StoredObject, relative: bytes) -> bool:
    """Say whether `find_by_hash` is sure to finish its search."""
    tries = abs(len(relative) - pack.size) + 1
    return tries * sum(max(extent.size, 1024) for extent in pack.extents) <= _MAX_HASHED


def find_by_hash(pack: StoredObject, relative: bytes) -> Iterator[tuple[Extent, bytes]]:
    """Yield those of a pack's contents that a relative has."""
    view, moved, budget = memoryview(relative), len(relative) - pack.size, _MAX_HASHED
    least, step = 0, 1 if moved >= 0 else -1
    for extent in (it for it in pack.extents if it.size):
        # Each content has moved at least as far as the one before it.
        for shift in range(least, moved + step, step):
            if (start := extent.offset + shift) < 0:
                break
            if (budget := budget - max(extent.size, 1024)) < 0:
                return
            if sha256(piece := view[start : start + extent.size]).hexdigest() == extent.hash:
                yield extent, bytes(piece)
                least = shift
                break
