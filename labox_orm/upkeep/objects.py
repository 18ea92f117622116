"""Walking over the objects that have rows, and working on them in their storages."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from typing import TypeVar
from uuid import UUID

from sqlalchemy import exists, func, select

from labox_orm.core import UNKNOWN_MEDIA_TYPE, Storage, parallel_map
from labox_orm.db import AnyRow, Blob, Manifest, Query, blobs, contents, manifests, select_among
from labox_orm.store import Damage, Extent, check_size, fetch, found_damaged
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

R = TypeVar("R")

# With their contents, objects are kept in memory in groups of about this many.
_GROUP_SIZE = 5_000
# Larger objects take turns, each read in parallel ranges. Smaller ones are read in parallel.
_LARGE = 8 * 1024 * 1024
_AHEAD = 16

OBJECTS: Query = select(
    *blobs.c["id", "storage_name", "storage_key", "size", "content_hash", "released_at", "damaged"]
).where(~blobs.c.tombstone)
USED_OBJECTS = OBJECTS.where(exists().where(contents.c.blob_id == blobs.c.id))

_COUNTS: Query = select(contents.c.blob_id, func.count().label("contents")).group_by(
    contents.c.blob_id
)
_EXTENT = contents.c["blob_id", "blob_offset", "content_size", "content_hash"]
_EXTENTS: Query = select(*_EXTENT, func.min(contents.c.content_type)).group_by(*_EXTENT)
CONTENTS: Query = select(*_EXTENT, *contents.c["manifest_id", "content_key"])
_CONTENTS_WITH_MANIFESTS = CONTENTS.add_columns(
    *manifests.c["saved_for", "unreferenced_at"]
).outerjoin_from(contents, manifests)


def extent_of(content: AnyRow) -> Extent:
    return Extent(content.blob_offset, content.content_size, content.content_hash)


@dataclass(slots=True, eq=False, kw_only=True)
class StoredObject(Blob):
    """A blob's row, with its storage and what upkeep has learnt of its contents."""

    storage: Storage
    released_at: datetime | None = None
    damaged: bool = False
    content_count: int = 0
    content_type: str = UNKNOWN_MEDIA_TYPE
    extents: list[Extent] = field(default_factory=list)
    """In the order of their offsets."""

    @property
    def is_pack(self) -> bool:
        return self.content_hash is None

    @property
    def used_size(self) -> int:
        return sum(extent.size for extent in self.extents) if self.is_pack else self.size


def walk(run: Run, query: Query) -> Iterator[list[StoredObject]]:
    """Yield, in groups, the query's objects that are in storages which can be used."""
    unregistered: set[str] = set()
    for rows in run.database.walk(query, blobs.c.id):
        for row in rows:
            if row.storage_name not in run.storages and row.storage_name not in unregistered:
                unregistered.add(row.storage_name)
                _report_unregistered(run, row)
        for group in _groups(run, rows):
            usable = {one.id: one for one in group if run.is_up(one.storage.name)}
            with run.database.reading() as connection:
                found = select_among(connection, _EXTENTS, contents.c.blob_id, usable)
            for blob_id, offset, size, digest, content_type in map(tuple, found):
                one = usable[blob_id]
                one.extents.append(Extent(offset, size, digest))
                one.content_type = UNKNOWN_MEDIA_TYPE if one.is_pack else content_type
            for one in group:
                one.extents.sort()
            yield list(usable.values())
            run.advance(len(group))
        if skipped := sum(row.storage_name in unregistered for row in rows):
            run.advance(skipped)


def _groups(run: Run, rows: Sequence[AnyRow]) -> Iterator[list[StoredObject]]:
    with run.database.reading() as connection:
        found = select_among(connection, _COUNTS, contents.c.blob_id, (row.id for row in rows))
    counts = {row.blob_id: row.contents for row in found}
    group: list[StoredObject] = []
    weight = 0
    for row in rows:
        if (storage := run.storages.get(row.storage_name)) is not None:
            one = StoredObject(
                *(row.id, row.storage_name, row.storage_key, row.size, row.content_hash),
                storage=storage,
                released_at=row.released_at,
                damaged=row.damaged,
                content_count=counts.get(row.id, 0),
            )
            group.append(one)
            # Size counts too, so that progress also shows among large objects.
            weight += one.content_count + one.size // 65_536
        if weight >= _GROUP_SIZE:
            yield group
            group, weight = [], 0
    if group:
        yield group


def for_each(
    run: Run, work: Callable[[StoredObject], R], objects: Sequence[StoredObject]
) -> Iterator[tuple[StoredObject, R | Damage]]:
    """Do storage work on objects. Damage is reported and yielded, a failure only reported."""

    def attempt(one: StoredObject) -> tuple[StoredObject, R | Exception]:
        try:
            return one, work(one)
        except Exception as error:
            return one, error

    def sized(*, large: bool) -> Iterator[StoredObject]:
        return (o for o in objects if (o.size > _LARGE) == large and run.is_up(o.storage.name))

    with closing(parallel_map(attempt, sized(large=False), ahead=_AHEAD)) as small:
        for one, result in chain(small, map(attempt, sized(large=True))):
            if isinstance(result, Exception) and not isinstance(result, Damage):
                run.failed(one.storage, one.key, result, _a_manifest_of(run, one.id))
                continue
            run.succeeded(one.storage)
            if isinstance(result, Damage):
                _report_damage(run, one, result)
            yield one, result


def read(one: StoredObject) -> Generator[bytes, None, None]:
    """Yield the bytes of an object's extents. Raise `Damage` before the end if any are wrong."""
    if not one.extents:
        return
    # `for_each` puts a small object in the thread pool, whose tasks must not wait for others.
    ahead = 4 if one.size > _LARGE else 0
    with closing(fetch(one.storage, one, one.extents, ahead=ahead)) as found:
        chunks = (chunk for _, chunk in found)
        yield from [b"".join(chunks)] if one.is_pack else chunks


def check(one: StoredObject, *, quick: bool = False) -> None:
    """Raise `Damage` unless the object is as its rows say."""
    if not quick:
        for _ in read(one):
            pass
    check_size(one.storage, one, one.extents)
    if not quick:
        found_damaged.discard(one.id)


def delete(run: Run, objects: Sequence[StoredObject]) -> list[StoredObject]:
    """Remove objects that can never have a row again. Return those that went."""
    return [one for one, _ in for_each(run, lambda one: one.storage.delete(one.key), objects)]


def _report_damage(run: Run, one: StoredObject, damage: Damage) -> None:
    # The rows are read again, as an object that `collect` has just removed harms no content.
    with run.database.reading() as connection:
        using = select_among(connection, _CONTENTS_WITH_MANIFESTS, contents.c.blob_id, [one.id])
    name, location = one.storage.name, one.storage.location
    where = f"storage {name!r} at {location!r}" if location else f"storage {name!r}"
    for content in using:
        if extent_of(content) in damage.extents:
            advice = f"Restore {one.key!r} from a backup, or assign a new value."
            if content.unreferenced_at:
                advice = "No row uses it any more, and `collect` will remove it."
            manifest = Manifest(content.manifest_id, content.saved_for)
            subject = manifest.describe(content.content_key)
            message = f"{subject}: the bytes in {where} {damage}. {advice}"
            run.report(
                Problem(damage.kind, message, manifest.id, content.content_key, name, one.key)
            )


def _report_unregistered(run: Run, row: AnyRow) -> None:
    message = (
        f"The storage {row.storage_name!r} is not registered (known: {list(run.storages)}), so "
        "its objects were left alone. Configure it, or pass a registry that has it."
    )
    run.report(
        Problem("unregistered", message, _a_manifest_of(run, row.id), None, row.storage_name)
    )


def _a_manifest_of(run: Run, blob_id: UUID) -> UUID | None:
    query = select(contents.c.manifest_id).where(contents.c.blob_id == blob_id).limit(1)
    with run.database.reading() as connection:
        found: UUID | None = connection.scalar(query)
    return found
