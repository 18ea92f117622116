"""Changing a pack under its own key, in a storage that `can_replace`.

A new key would not do. Backups of the database name the old one for the pack's other contents, and
backups of the storage have the pack's bytes under it. Those contents keep their offsets and bytes,
so a reader notices nothing. The blob is locked meanwhile, so that no change undoes another.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

from labox_orm import db
from labox_orm.core import UNKNOWN_MEDIA_TYPE, Storage, StorageError
from labox_orm.store import Damage
from labox_orm.upkeep.objects import OBJECTS, StoredObject, attempts, outcomes, read_extents
from labox_orm.upkeep.run import Run

R = TypeVar("R")

# On SQLite the lock stops all writers, so it is held for only so many packs at a time.
_LOCKED_AT_ONCE = 16


def while_locked(
    run: Run, work: Callable[[StoredObject], R], packs: Sequence[StoredObject]
) -> Iterator[tuple[StoredObject, R | Damage]]:
    """`for_each` of the packs that still have rows, with their extents as they are now."""
    for batch in db.batches(packs, _LOCKED_AT_ONCE):
        with run.database.writing() as connection:
            ids = sorted(one.id for one in batch)
            rows = db.lock_among(connection, OBJECTS, db.blobs.c.id, ids, shareable=True, wait=True)
            locked = [one for one in batch if any(row.id == one.id for row in rows)]
            read_extents(connection, locked)
            results = list(attempts(run, work, locked))
        yield from outcomes(run, results)


def read_raw(storage: Storage, key: str) -> bytes | None:
    """Return an object as it is, unchecked, or None if it is missing."""
    size = storage.size(key)
    return None if size is None else storage.read(key, 0, size)


def overwrite(storage: Storage, key: str, data: bytes | bytearray) -> None:
    storage.write(key, [data], size=len(data), content_type=UNKNOWN_MEDIA_TYPE)
    if read_raw(storage, key) != data:
        raise StorageError(f"{storage!r} does not return the bytes that were written to {key!r}.")


def blank(pack: StoredObject, ranges: Callable[[bytes], Iterable[tuple[int, int]]]) -> bool:
    """Put zeros in ranges of each copy of a pack, and return whether any of them changed."""
    is_changed = False
    for copy in pack.storage._with_mirror:
        before = read_raw(copy, pack.key) or b""
        after = bytearray(before)
        for start, end in ranges(before):
            after[start:end] = bytes(len(after[start:end]))
        if after != before:
            overwrite(copy, pack.key, after)
            is_changed = True
    return is_changed


def blank_unused(pack: StoredObject) -> bool:
    ends = [0, *(extent.offset + extent.size for extent in pack.extents if extent.size)]
    starts = [*(extent.offset for extent in pack.extents if extent.size), pack.size]
    return blank(pack, lambda _: zip(ends, starts, strict=True))
