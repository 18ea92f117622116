"""Finding what need not be written, because it is stored already.

`find_unchanged` finds the values whose rows have just these bytes and tags, so that nothing at all
is written. `find_stored` finds the large contents that can share an object with any other row.

Hashing a content before it is written costs time, while hashing it during the write costs none. So
both compare sizes first.

Good bytes are never exchanged for unchecked ones: an object is read before it is shared, unless the
value came from it. And what `collect` has marked for removal is never shared. A backup may have
that mark, and once restored would have the object removed though it had come back into use.

Under SERIALIZABLE, two transactions that search for a blob and then insert one would conflict. So
there nothing is searched for, and a content shares only the object that it came from.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from uuid import UUID

from sqlalchemy import Column, ColumnElement, Connection, exists, select

from labox_orm.core import LaboxError, Storage, extension_of, parallel_map
from labox_orm.db import (
    IS_IN_USE,
    IS_UNMARKED,
    Blob,
    Content,
    Manifest,
    backend_of,
    batches,
    blobs,
    manifests,
    select_manifests,
)
from labox_orm.storables import FILE_UNPACKER
from labox_orm.store.read.content import LARGE_SIZE, ContentReader
from labox_orm.store.read.fetching import Extent, fetch, found_damaged
from labox_orm.store.read.loading import LoadedValue
from labox_orm.store.read.origin import Origin
from labox_orm.store.sessions import run_blocking
from labox_orm.store.write.encoding import PendingContent, PendingStream, PendingValue, Save

# Tags are compared as text, in which 1, 1.0 and True differ.
_as_text = partial(json.dumps, sort_keys=True)


def find_stored(
    connection: Connection,
    database_id: UUID,
    contents: Iterable[PendingContent],
    just_written: Callable[[Blob], bool],
) -> dict[PendingContent, Blob]:
    """Return the contents whose bytes are in their storage already, each with its object."""
    shareable = list(filter(_can_share, contents))
    if not shareable:
        return {}
    may_search = not backend_of(connection).reads_conflict(connection)
    sizes = Counter(pending.size for pending in shareable)
    seen = {size for size, count in sizes.items() if count > 1}
    if not may_search:
        seen.update(pending.size for pending in shareable if _source(pending))
    for batch in batches(sizes.keys() - seen, 100) if may_search else ():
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

    stored: dict[tuple[str, str | None], list[Blob]] = {}
    for group in batches(shareable if may_search else filter(_source, shareable), 100):
        columns = ("id", "storage_name", "storage_key", "size", "content_hash")
        query = select(*blobs.c[columns]).where(
            blobs.c.size.in_({pending.size for pending in group}),
            blobs.c.content_hash.in_({pending.hash for pending in group}),
            # A clone does not rely on the original's objects for what it saves itself.
            blobs.c.storage_key.startswith(database_id.hex),
            ~blobs.c.damaged,
            IS_IN_USE,
        )
        if not may_search:
            query = query.where(blobs.c.id.in_(set(map(_source, group))))
        for row in connection.execute(query):
            if row.id not in found_damaged:
                stored.setdefault((row.storage_name, row.content_hash), []).append(Blob(*row))
    # If there are several, the older ones may have been found damaged.
    candidates = {
        pending: max(equal, key=lambda blob: (_came_from(pending, blob), blob.id))
        for pending in shareable
        for name, content_hash, extension in [identity(pending)]
        if (
            equal := [
                it for it in stored.get((name, content_hash), ()) if it.key.endswith(extension)
            ]
        )
    }
    return run_blocking(_sound, candidates, just_written) if candidates else {}


def identity(pending: PendingContent) -> tuple[str, str | None, str]:
    # Whatever shows a storage's root serves each object with the type that it was written with.
    is_shown = pending.storage._public_root is not None and isinstance(pending, PendingStream)
    extension = extension_of(pending.content_type()) if is_shown else ""
    return pending.storage.name, pending.hash, extension


def lock_blobs(connection: Connection, blob_ids: Collection[UUID]) -> set[UUID]:
    """Stop `collect` from removing these blobs in this transaction. Return those still in use.

    SQLite has no row locks, so there the connection must have the write lock.
    """
    return _lock(connection, blobs.c.id, IS_IN_USE, blob_ids)


def lock_manifests(connection: Connection, manifest_ids: Collection[UUID]) -> set[UUID]:
    """Stop `erase` from taking these manifests. Return those that are not marked for removal."""
    return _lock(connection, manifests.c.id, IS_UNMARKED, manifest_ids)


def _lock(
    connection: Connection, key: Column[UUID], condition: ColumnElement[bool], ids: Collection[UUID]
) -> set[UUID]:
    if not ids:
        return set()
    query = select(key).where(condition).with_for_update(read=True, key_share=True)
    return {it for batch in batches(ids) for it in connection.scalars(query.where(key.in_(batch)))}


def _can_share(pending: PendingContent) -> bool:
    if pending.size is None or pending.is_packed or pending.is_inline:
        return False
    if isinstance(pending, PendingStream) and pending.hash is not None:
        return True
    return pending.size >= LARGE_SIZE and (
        not isinstance(pending, PendingStream) or pending.stream.repeatable
    )


def _source(pending: PendingContent) -> UUID | None:
    """Return the id of the blob that a content was read from, if that is known."""
    if isinstance(pending, PendingStream):
        stored = pending.stream.stored
        return stored.content.blob.id if isinstance(stored, ContentReader) else None
    return pending.came_from


def _came_from(pending: PendingContent, blob: Blob) -> bool:
    return _source(pending) == blob.id


def _sound(
    candidates: dict[PendingContent, Blob], just_written: Callable[[Blob], bool]
) -> dict[PendingContent, Blob]:
    """Leave out the objects that are missing or damaged, in a storage or its mirror."""
    storages: dict[Blob, Storage] = {blob: pending.storage for pending, blob in candidates.items()}
    unchecked = {
        blob for it, blob in candidates.items() if not (_came_from(it, blob) or just_written(blob))
    }
    ahead = 8 if len(storages) == 1 else 0  # Several are read in the pool, where none may wait.

    def is_sound(blob: Blob) -> bool:
        storage, whole = storages[blob], Extent(0, blob.size, blob.content_hash or "")
        with suppress(Exception):  # The write that follows will report a storage that is down.
            for copy in storage._with_mirror:
                if copy.size(blob.key) != blob.size:
                    return False
                for _ in fetch(copy, blob, [whole], ahead=ahead) if blob in unchecked else ():
                    pass
            return True
        return False

    sound = dict(zip(storages, parallel_map(is_sound, storages), strict=True))
    return {pending: blob for pending, blob in candidates.items() if sound[blob]}


def find_unchanged(
    connection: Connection, origin: Origin, saves: Sequence[Save]
) -> dict[Save, Manifest]:
    """Return the saves that can be left out, each with the manifest that has its bytes and tags.

    Saving again is how people repair a value, so the stored bytes must be known to be sound.
    """
    alike = {
        save: old for save in saves if (old := save.unless_same_as) and _looks_alike(save, old)
    }
    if not alike:
        return {}
    rows = select_manifests(connection, {old.manifest.id for old in alike.values()}, tags=True)
    transaction = connection.get_transaction()

    def is_unchanged(save: Save, old: LoadedValue) -> bool:
        stored = rows.get(old.manifest.id)
        if stored is None or _as_text(stored.tags) != _as_text(save.manifest.tags):
            return False
        stored.label = save.manifest.label
        is_fresh = old.origin is not None and old.origin.was_read_in(transaction)
        is_fresh &= stored.unpacker_name != FILE_UNPACKER  # A load does not read a file's name.
        with suppress(LaboxError):  # The write will repair it, or report what is wrong.
            for pending, content in zip(save.contents, stored.contents, strict=True):
                pending.digest()
                if not _is_same(pending, content):
                    return False
                if isinstance(pending, PendingValue) and not is_fresh:
                    for _ in ContentReader(stored, content, origin).chunks():
                        pass
            return True
        return False

    return run_blocking(
        lambda: {it: rows[old.manifest.id] for it, old in alike.items() if is_unchanged(it, old)}
    )


def _looks_alike(save: Save, old: LoadedValue) -> bool:
    """Compare what is known without a query, and without hashing anything large."""
    new, was = save.manifest, old.manifest
    return (
        (new.class_id, new.unpacker_name) == (was.class_id, was.unpacker_name)
        and len(save.contents) == len(was.contents)
        and all(
            (pending.key, pending.size) == (content.key, content.size)
            and (
                _has_whole_stream(pending, content, old)
                if isinstance(pending, PendingStream)
                else content.size > LARGE_SIZE or pending.digest() == content.hash
            )
            for pending, content in zip(save.contents, was.contents, strict=True)
        )
    )


def _has_whole_stream(pending: PendingStream, content: Content, old: LoadedValue) -> bool:
    """Say whether a stream is the stored one itself, or else that one has been read to its end."""
    if _came_from(pending, content.blob):
        return True
    stored = pending.stream.stored
    was_read = old.origin is not None and content.blob.id in old.origin.read_whole
    return (was_read or not content.size) and (stored is not None or pending.stream.repeatable)


def _is_same(pending: PendingContent, content: Content) -> bool:
    return (
        pending.serializer is not None
        and (pending.hash, pending.serializer.name) == (content.hash, content.serializer_name)
        and (pending.storage.name, pending.is_inline, pending.content_type())
        == (content.blob.meant_for, content.blob.is_inline, content.content_type)
        and content.blob.id not in found_damaged
    )
