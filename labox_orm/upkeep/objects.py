"""Walking over the objects that have rows, and working on them in their storages."""

from __future__ import annotations

import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from itertools import chain
from typing import TypeVar
from uuid import UUID

from sqlalchemy import ColumnElement, Connection, exists, func, select
from sqlalchemy.exc import IntegrityError

from labox_orm.core import UNKNOWN_MEDIA_TYPE, BusyError, Storage, parallel_map
from labox_orm.db import (
    BATCH_SIZE,
    AnyRow,
    Blob,
    DisconnectedError,
    Query,
    batches,
    blobs,
    contents,
    select_among,
    tombstone,
)
from labox_orm.store import Damage, Extent, check_size, fetch, fetch_either
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

R = TypeVar("R")

# With their contents, objects are kept in memory in groups of about this many.
_GROUP_SIZE = 5_000
# Larger objects take turns, each read in parallel ranges. Smaller ones are read in parallel.
_LARGE = 8 * 1024 * 1024
_AHEAD = 16

# This matches our keys, with any suffix such as `.partial`. Never delete a key that does not match.
KEY = re.compile(r"(?a)[0-9a-f]{32}/([0-9a-f]{2})/([0-9a-f]{12}7[0-9a-f]{17}\1)\.[\w.-]{1,150}")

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
    """Yield, in groups, the query's objects that are in the run's shard and in usable storages."""
    for rows in run.database.walk(query.add_columns(run.survey.mirrored), blobs.c.id):
        left = len(rows)
        for group in _groups(run, [row for row in rows if run.shard.has(row.id)]):
            yield group
            run.advance(len(group))
            left -= len(group)
        if left:
            run.advance(left)


def look_up(run: Run, ids: Iterable[UUID]) -> Iterator[list[StoredObject]]:
    """Yield, in groups, those of these objects that have rows and are in usable storages."""
    query = OBJECTS.add_columns(run.survey.mirrored)
    for batch in batches(ids, BATCH_SIZE):
        rows = run.database.read_among(query, blobs.c.id, batch)
        yield from _groups(run, rows)


def _groups(run: Run, rows: Sequence[AnyRow]) -> Iterator[list[StoredObject]]:
    found = run.database.read_among(_COUNTS, contents.c.blob_id, (row.id for row in rows))
    counts = {row.blob_id: row.contents for row in found}
    group: list[StoredObject] = []
    weight = 0
    for row in rows:
        if (storage := run.storages.get(row.storage_name)) is None:
            report_unregistered(run, row.storage_name)
        elif any(map(run.is_up, storage._with_mirror)):
            one = StoredObject(
                *(row.id, row.storage_name, row.storage_key, row.size, row.content_hash),
                mirrored=bool(row.mirrored),
                storage=storage,
                released_at=row.released_at,
                damaged=row.damaged,
                content_count=counts.get(row.id, 0),
            )
            group.append(one)
            # Size counts too, so that progress also shows among large objects.
            weight += one.content_count + one.size // 65_536
        if group and (weight >= _GROUP_SIZE or row is rows[-1]):
            run.database.ask(partial(read_extents, objects=group))
            yield group
            group, weight = [], 0


def read_extents(connection: Connection, objects: Sequence[StoredObject]) -> None:
    by_id = {one.id: one for one in objects}
    for one in objects:
        one.extents = []
    found = select_among(connection, _EXTENTS, contents.c.blob_id, by_id)
    for blob_id, offset, size, digest, content_type in sorted(map(tuple, found)):
        one = by_id[blob_id]
        one.extents.append(Extent(offset, size, digest))
        one.content_type = UNKNOWN_MEDIA_TYPE if one.is_pack else content_type


def for_each(
    run: Run, work: Callable[[StoredObject], R], objects: Sequence[StoredObject]
) -> Iterator[tuple[StoredObject, R | Damage]]:
    """Do storage work on objects. Damage is yielded, and any other failure only reported."""
    return outcomes(run, attempts(run, work, objects))


def attempts(
    run: Run, work: Callable[[StoredObject], R], objects: Sequence[StoredObject]
) -> Iterator[tuple[StoredObject, R | Exception]]:
    """The first half of `for_each`. It sends no SQL, and so can run within a transaction."""

    def attempt(one: StoredObject) -> tuple[StoredObject, R | Exception]:
        try:
            return one, work(one)
        except Exception as error:
            return one, error

    def sized(*, large: bool) -> Iterator[StoredObject]:
        return (o for o in objects if (o.size > _LARGE) == large and run.is_up(o.storage))

    with closing(parallel_map(attempt, sized(large=False), ahead=_AHEAD)) as small:
        yield from chain(small, map(attempt, sized(large=True)))


def outcomes(
    run: Run, results: Iterable[tuple[StoredObject, R | Exception]]
) -> Iterator[tuple[StoredObject, R | Damage]]:
    for one, result in results:
        if isinstance(result, Exception) and not isinstance(result, Damage):
            manifest_id = _a_manifest(run, contents.c.blob_id == one.id)
            run.failed(one.storage_name, one.storage, one.key, result, manifest_id)
        else:
            run.succeeded(one.storage)
            yield one, result


def pieces(
    one: StoredObject, source: Storage | None = None
) -> Generator[tuple[Extent, bytes], None, None]:
    """`fetch` an object's extents from one source, or by default from its storage or mirror."""
    # `for_each` puts a small object in the thread pool, whose tasks must not wait for others.
    ahead = 4 if one.size > _LARGE else 0
    if one.extents:
        method = fetch_either if source is None else fetch
        yield from method(source or one.storage, one, one.extents, ahead=ahead)


def read(one: StoredObject, source: Storage | None = None) -> Generator[bytes, None, None]:
    """Yield the bytes of an object's extents. Raise `Damage` before the end if any are wrong."""
    with closing(pieces(one, source)) as found:
        if one.is_pack:
            yield b"".join(chunk for _, chunk in sorted(found, key=lambda piece: piece[0]))
        else:
            yield from (chunk for _, chunk in found)


def check(one: StoredObject, *, quick: bool = False) -> None:
    """Raise `Damage` unless the copy in `one.storage` is as its rows say."""
    if not quick:
        for _ in pieces(one, one.storage):
            pass
    check_size(one.storage, one, one.extents)


def delete(run: Run, objects: Sequence[StoredObject]) -> list[StoredObject]:
    """Remove objects that can never have a row again. Return those that went."""
    return [one for one, _ in for_each(run, delete_copies, objects)]


def delete_copies(one: StoredObject) -> None:
    for copy in one.storage._with_mirror:
        copy.delete(one.key)


def add_tombstone(run: Run, one: StoredObject) -> bool:
    """Take an object's id with a tombstone, so that a writer still under way cannot."""
    try:
        with run.database.writing(wait=False) as connection:
            connection.execute(blobs.insert(), tombstone(one.id, one.storage_name, one.key))
    except IntegrityError:
        return False  # The writer has committed.
    except BusyError as error:
        # SQLite's one write lock would block every other tombstone too.
        if isinstance(error, DisconnectedError) or not run.database.backend.has_row_locks:
            raise
        return False  # The writer has inserted its row.
    return True


def report_unregistered(run: Run, name: str) -> None:
    if name not in run.unregistered:
        run.unregistered.add(name)
        message = (
            f"The storage {name!r} is not registered (known: {list(run.storages)}), so its objects "
            "were left alone. Configure it, or pass a registry that has it."
        )
        manifest_id = _a_manifest(run, contents.c.storage_name == name)
        run.report(Problem("unregistered", message, manifest_id, None, name))


def _a_manifest(run: Run, condition: ColumnElement[bool]) -> UUID | None:
    rows = run.database.read(select(contents.c.manifest_id).where(condition).limit(1))
    return rows[0].manifest_id if rows else None
