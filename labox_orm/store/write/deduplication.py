"""Finding large contents that a storage has already, so that their objects can be shared.

Hashing a content before it is written costs time, while hashing it during the write costs none. So
a content is looked up by its size first, and hashed only if some object has that size.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from uuid import UUID

from sqlalchemy import Connection, exists, select

from labox_orm.core import parallel_map
from labox_orm.db import Blob, batches, blobs
from labox_orm.store.read.content import LARGE_SIZE
from labox_orm.store.read.fetching import found_damaged
from labox_orm.store.sessions import run_blocking
from labox_orm.store.write.encoding import PendingContent, PendingStream

_USABLE = ~blobs.c.damaged & ~blobs.c.tombstone


def find_stored(
    connection: Connection, contents: Iterable[PendingContent]
) -> dict[PendingContent, Blob]:
    """Return the contents whose bytes are in their storage already, each with its object."""
    shareable = list(filter(_can_share, contents))
    if not shareable:
        return {}
    sizes = Counter(pending.size for pending in shareable)
    seen = {size for size, count in sizes.items() if count > 1}
    for batch in batches(sizes.keys() - seen, 100):
        probes = [
            exists().where(blobs.c.size == size, blobs.c.content_hash.is_not(None))
            for size in batch
        ]
        found = connection.execute(select(*probes)).one()
        seen.update(size for size, is_seen in zip(batch, found, strict=True) if is_seen)
    shareable = [pending for pending in shareable if pending.size in seen]
    if not shareable:
        return {}
    run_blocking(lambda: list(parallel_map(lambda pending: pending.digest(), shareable)))

    stored: dict[tuple[str, str | None], Blob] = {}
    for group in batches(shareable, 100):
        columns = ("id", "storage_name", "storage_key", "size", "content_hash")
        query = select(*blobs.c[columns]).where(
            blobs.c.size.in_({pending.size for pending in group}),
            blobs.c.content_hash.in_({pending.hash for pending in group}),
            _USABLE,
        )
        # The newest wins: if there are several, the older ones were found damaged.
        for row in sorted(connection.execute(query)):
            if row.id not in found_damaged:
                stored[row.storage_name, row.content_hash] = Blob(*row)
    candidates = {pending: blob for pending in shareable if (blob := stored.get(identity(pending)))}
    return run_blocking(_present, candidates) if candidates else {}


def identity(pending: PendingContent) -> tuple[str, str | None]:
    return pending.storage.name, pending.hash


def lock_blobs(connection: Connection, blob_ids: Iterable[UUID]) -> set[UUID]:
    """Stop `collect` from removing these blobs in this transaction. Return those that exist.

    SQLite has no row locks, so there the connection must have the write lock.
    """
    locked: set[UUID] = set()
    for batch in batches(blob_ids):
        query = select(blobs.c.id).where(blobs.c.id.in_(batch), ~blobs.c.tombstone)
        locked.update(connection.scalars(query.with_for_update(read=True, key_share=True)))
    return locked


def _can_share(pending: PendingContent) -> bool:
    if pending.size is None or pending.is_packed:
        return False
    if isinstance(pending, PendingStream) and pending.hash is not None:
        return True
    return pending.size >= LARGE_SIZE and (
        not isinstance(pending, PendingStream) or pending.stream.repeatable
    )


def _present(candidates: dict[PendingContent, Blob]) -> dict[PendingContent, Blob]:
    """Leave out objects that are missing or cut short, since saving again is how people repair."""
    storages = {blob: pending.storage for pending, blob in candidates.items()}

    def is_present(blob: Blob) -> bool:
        with suppress(Exception):  # The write that follows will report a storage that is down.
            return storages[blob].size(blob.key) == blob.size
        return False

    present = dict(zip(storages, parallel_map(is_present, storages), strict=True))
    return {pending: blob for pending, blob in candidates.items() if present[blob]}
