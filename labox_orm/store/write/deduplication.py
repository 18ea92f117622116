"""Finding large contents that a storage already has."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from uuid import UUID

from sqlalchemy import Connection, exists, select

from labox_orm.core import Registry, parallel_map
from labox_orm.db import Blob, batches, blobs
from labox_orm.store.read.content import LARGE_SIZE
from labox_orm.store.read.fetching import found_damaged
from labox_orm.store.sessions import run_blocking
from labox_orm.store.write.encoding import PendingStream, PendingValue
from labox_orm.store.write.upload import digest, is_packed

AnyPending = PendingValue | PendingStream

_USABLE = ~blobs.c.damaged & ~blobs.c.tombstone


def find_stored(
    connection: Connection, parts: Sequence[AnyPending], registry: Registry
) -> dict[AnyPending, Blob]:
    """Return the parts whose bytes are in their storage already, each with its object.

    Only a part whose size has been seen before is hashed here. The others are hashed while they
    are written, which costs no time.
    """
    parts = [part for part in parts if _can_share(part)]
    if not parts:
        return {}
    sizes = Counter(part.size for part in parts)
    seen = {size for size, count in sizes.items() if count > 1}
    for batch in batches(sizes.keys() - seen, 100):
        probes = [
            exists().where(blobs.c.size == size, blobs.c.content_hash.is_not(None))
            for size in batch
        ]
        found = connection.execute(select(*probes)).one()
        seen.update(size for size, is_seen in zip(batch, found, strict=True) if is_seen)
    parts = [part for part in parts if part.size in seen]
    if not parts:
        return {}
    run_blocking(lambda: list(parallel_map(lambda part: digest(part, registry), parts)))

    stored: dict[tuple[str, str | None], Blob] = {}
    for group in batches(parts, 100):
        columns = ("id", "storage_name", "storage_key", "size", "content_hash")
        query = select(*blobs.c[columns]).where(
            blobs.c.size.in_({part.size for part in group}),
            blobs.c.content_hash.in_({part.hash for part in group}),
            _USABLE,
        )
        # The newest wins: if there are several, the older ones were found wanting.
        for row in sorted(connection.execute(query)):
            if row.id not in found_damaged:
                stored[row.storage_name, row.content_hash] = Blob(*row)
    candidates = {part: blob for part in parts if (blob := stored.get(identity(part)))}
    return run_blocking(_present, candidates) if candidates else {}


def identity(part: AnyPending) -> tuple[str, str | None]:
    return part.storage.name, part.hash


def lock_blobs(connection: Connection, blob_ids: Iterable[UUID]) -> set[UUID]:
    """Keep the collector from these blobs until the transaction ends. Return those that exist.

    SQLite has no row locks: there, the connection must be in a transaction.
    """
    held: set[UUID] = set()
    for batch in batches(blob_ids):
        query = select(blobs.c.id).where(blobs.c.id.in_(batch), ~blobs.c.tombstone)
        held.update(connection.scalars(query.with_for_update(read=True, key_share=True)))
    return held


def _can_share(part: AnyPending) -> bool:
    if part.size is None or is_packed(part):
        return False
    if isinstance(part, PendingStream) and part.hash is not None:
        return True
    return part.size >= LARGE_SIZE and (isinstance(part, PendingValue) or part.stream.repeatable)


def _present(candidates: dict[AnyPending, Blob]) -> dict[AnyPending, Blob]:
    """Leave out objects that are missing or cut short, since saving again is how people repair."""
    storages = {blob: part.storage for part, blob in candidates.items()}

    def is_present(blob: Blob) -> bool:
        with suppress(Exception):  # the write that follows will report a storage that is down
            return storages[blob].size(blob.key) == blob.size
        return False

    present = dict(zip(storages, parallel_map(is_present, storages), strict=True))
    return {part: blob for part, blob in candidates.items() if present[blob]}
