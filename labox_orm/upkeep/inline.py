"""Upkeep of inline contents: checking them, and moving them out of the database or into it.

They have no blob, so they are walked by their manifests. In place of an offset each has a lineage:
that of the object that `move` took it from, or else its first manifest's. A copy keeps it, so that
`erase` can tell a copy from a value that merely has the same bytes.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from hashlib import sha256
from itertools import accumulate
from typing import Any
from uuid import UUID

from sqlalchemy import Connection, bindparam, exists, func, null, select

from labox_orm import db
from labox_orm.core import INLINE, UNKNOWN_MEDIA_TYPE, Storage, StorageError
from labox_orm.store import PACK_EXTENSION, PACK_SIZE, Damage, Extent, describe_limit, write_object
from labox_orm.upkeep.damage import report_damage
from labox_orm.upkeep.objects import (
    CONTENTS,
    OBJECTS,
    StoredObject,
    check,
    delete,
    extent_of,
    for_each,
    pieces,
)
from labox_orm.upkeep.reachability import MANIFESTS
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

_columns = db.contents.c
IS_INLINE = _columns.blob_id.is_(None)
INLINE_CONTENTS = CONTENTS.add_columns(*_columns["content_type", "serializer_name"]).where(
    IS_INLINE
)
_BY_KEY = db.contents.update().where(
    _columns.manifest_id == bindparam("manifest"), _columns.content_key == bindparam("name")
)
_GROUP_SIZE = 32 * 1024 * 1024

_Read = list[tuple[db.AnyRow, bytes]]


def sound_contents(run: Run, *, quick: bool = False) -> Iterator[_Read]:
    """Yield the run's inline contents with their bytes, in groups. Report the damaged ones."""
    if run.survey.version < 2:
        return
    owners = select(_columns.manifest_id).where(IS_INLINE).distinct()
    if not run.database.read(owners.limit(1)):
        return
    data = null() if quick else _columns.inline_data
    query = INLINE_CONTENTS.add_columns(
        data.label("data"), func.length(_columns.inline_data).label("size")
    )
    sizes = select(_columns.manifest_id, func.sum(_columns.content_size)).where(IS_INLINE)
    for rows in run.database.walk(sizes.group_by(_columns.manifest_id), _columns.manifest_id):
        ours = [(row[0], int(row[1])) for row in rows if run.shard.has(row[0])]
        ends = accumulate(0 if quick else size for _, size in ours)
        groups: dict[int, list[UUID]] = defaultdict(list)
        for (manifest_id, _), end in zip(ours, ends, strict=True):
            groups[end // _GROUP_SIZE].append(manifest_id)
        for ids in groups.values():
            found = run.database.read_among(query, _columns.manifest_id, ids)
            yield [(row, row.data or b"") for row in found if _is_sound(run, row, quick)]


def _is_sound(run: Run, row: db.AnyRow, quick: bool) -> bool:
    if row.size == row.content_size and (quick or sha256(row.data).hexdigest() == row.content_hash):
        return True
    ids, is_missing = (row.manifest_id,), row.size is None
    message = (
        f"{db.Manifest(row.manifest_id).describe(row.content_key)}: the bytes in the database "
        f"{'are missing' if is_missing else 'have changed'}. Restore its row of labox_contents "
        "from a backup, or assign a new value."
    )
    rows = tuple(dict.fromkeys((*run.references.rows(ids), *run.references.rows_with_history(ids))))
    kind: Any = "missing" if is_missing else "corrupt"
    run.report(Problem(kind, message, ids[0], row.content_key, INLINE, rows=rows, manifest_ids=ids))
    return False


def move_out(run: Run, target: Storage) -> None:
    """Give all inline contents objects, as a save would have."""
    for group in sound_contents(run):
        parts: dict[StoredObject, _Read] = {}
        for members in _objects(group, target):
            size = sum(len(data) for _, data in members)
            parts[StoredObject(db.uuid7(), target.name, "", size, storage=target)] = members
        for one, _ in for_each(run, partial(_write, run, parts), list(parts)):
            if _switch(run, one, parts[one]):
                run.counts.update(contents_moved=len(parts[one]), bytes_moved=one.size)
            else:
                delete(run, [one])
            run.advance(len(parts[one]))


def _objects(group: _Read, target: Storage) -> Iterator[_Read]:
    pack: _Read = []
    size = 0
    for member in group:
        if _needs_own_object(member[0], target):
            yield [member]
            continue
        pack.append(member)
        if (size := size + len(member[1])) >= PACK_SIZE:
            yield pack
            pack, size = [], 0
    if pack:
        yield pack


def _needs_own_object(row: db.AnyRow, target: Storage) -> bool:
    # Only such a content has a URL. A stream's serializer may be unknown here, but for its name.
    return bool(row.content_size >= target.pack_threshold or "stream" in row.serializer_name)


def _write(run: Run, parts: dict[StoredObject, _Read], one: StoredObject) -> None:
    """Write an object, read it back, and fill in its row."""
    members = parts[one]
    first = members[0][0]
    is_pack = not _needs_own_object(first, one.storage)
    kind, suffix = (UNKNOWN_MEDIA_TYPE, PACK_EXTENSION) if is_pack else (first.content_type, None)
    data = b"".join(data for _, data in members)
    blob = write_object(one.storage, run.database_id, [data], one.size, kind, suffix, one.id)
    one.key, one.mirrored = blob.key, blob.mirrored
    one.content_hash = None if is_pack else first.content_hash
    offsets = accumulate((row.content_size for row, _ in members), initial=0)
    one.extents = [
        extent_of(row)._replace(offset=at) for (row, _), at in zip(members, offsets, strict=False)
    ]
    for copy in one.storage._with_mirror:
        try:
            check(replace(one, storage=copy))
        except Damage as damage:
            raise StorageError(f"The bytes that were copied to {copy!r} {damage}.") from None


def _switch(run: Run, one: StoredObject, members: _Read) -> bool:
    """Point the contents at their object, unless one has gone meanwhile, perhaps by `erase`."""
    ids = {row.manifest_id for row, _ in members}
    # `insert_blobs` raises if a collector has taken the object for an orphan.
    with suppress(StorageError), run.database.writing() as connection:
        locked = db.lock_among(connection, MANIFESTS, db.manifests.c.id, ids, shareable=True)
        present = db.select_among(
            connection, INLINE_CONTENTS, _columns.manifest_id, [it.id for it in locked]
        )
        keys = {(row.manifest_id, row.content_key) for row in present}
        if not keys.issuperset((row.manifest_id, row.content_key) for row, _ in members):
            return False
        db.insert_blobs(connection, [one])
        change = _BY_KEY.values(
            blob_id=one.id, storage_name=one.storage_name, inline_for=None, inline_data=None
        )
        connection.execute(
            change,
            [
                {"manifest": row.manifest_id, "name": row.content_key, "blob_offset": extent.offset}
                for (row, _), extent in zip(members, one.extents, strict=True)
            ],
        )
        return True
    return False


def move_in(run: Run, objects: Sequence[StoredObject]) -> Iterator[tuple[StoredObject, int]]:
    """Put the contents of objects into their rows. Yield each object with how many it had."""
    limit = run.database.ask(run.database.backend.largest_inline)
    fitting = []
    for one in objects:
        if max(extent.size for extent in one.extents) <= limit:
            fitting.append(one)
            continue
        message = f"{one.key!r} of {one.storage_name!r} was left, as {describe_limit(limit)}"
        run.report(Problem("left", message, storage_name=one.storage_name, key=one.key))
    for one, found in for_each(run, _read, fitting):
        if isinstance(found, Damage):
            report_damage(run, one, {one.storage: found})
            continue
        with run.database.writing() as connection:
            count = _take_in(connection, one, found)
        if count:
            yield one, count


def _read(one: StoredObject) -> dict[Extent, bytes]:
    found = dict.fromkeys(one.extents, b"")
    for extent, piece in pieces(one):
        found[extent] += piece
    return found


def _take_in(connection: Connection, one: StoredObject, found: dict[Extent, bytes]) -> int:
    if not db.lock_among(connection, OBJECTS, db.blobs.c.id, [one.id]):
        return 0
    using = db.select_among(connection, CONTENTS, _columns.blob_id, [one.id])
    moves = [
        {"manifest": it.manifest_id, "name": it.content_key, "inline_data": found[extent_of(it)]}
        for it in using
        if extent_of(it) in found
    ]
    if moves:
        lineage = db.lineage_of(one.id)
        change = {
            "blob_id": None,
            "blob_offset": lineage,
            "storage_name": INLINE,
            "inline_for": INLINE,
        }
        connection.execute(_BY_KEY.values(change), moves)
        connection.execute(
            db.blobs.update().where(db.blobs.c.id == one.id).values(released_at=Run.now())
        )
    return len(moves)


def copies_of(connection: Connection, rows: Sequence[db.AnyRow]) -> dict[UUID, db.AnyRow]:
    """Return the manifests with a copy of one of these inline contents, each with its original."""
    originals = {(row.blob_offset, row.content_hash): row for row in rows if row.content_size}
    query = INLINE_CONTENTS.where(_columns.blob_offset.in_({it for it, _ in originals}))
    found = connection.execute(query) if originals else ()
    return {
        row.manifest_id: original
        for row in found
        if (original := originals.get((row.blob_offset, row.content_hash)))
    }


def report_old_objects(run: Run, rows: Sequence[db.AnyRow]) -> None:
    """Name the objects that `move` has taken these contents from, and that await `collect`."""
    by_lineage = {row.blob_offset: row for row in rows}
    is_unused = ~exists().where(_columns.blob_id == db.blobs.c.id)
    for found in run.database.walk(OBJECTS.where(is_unused), db.blobs.c.id) if rows else ():
        for old in found:
            if row := by_lineage.get(db.lineage_of(old.id)):
                message = (
                    f"{old.storage_key!r} still has the bytes of manifest {row.manifest_id}, which "
                    "`move` has taken into the database. `collect` removes it after the grace."
                )
                run.report(
                    Problem(
                        "left", message, row.manifest_id, None, old.storage_name, old.storage_key
                    )
                )
