"""The collector's second step: rewriting packs, and removing objects that no content uses."""

from __future__ import annotations

from datetime import datetime, timedelta
from uuid import UUID

from sqlalchemy import select

from labox_orm import db
from labox_orm.upkeep.collection.manifests import decide
from labox_orm.upkeep.collection.reachability import MANIFESTS, Reachability, dangling, is_dangling
from labox_orm.upkeep.moving import relocate
from labox_orm.upkeep.objects import CONTENTS, OBJECTS, StoredObject, delete, extent_of, walk
from labox_orm.upkeep.run import Run

_USED: db.Query = select(db.contents.c.blob_id).distinct()


def collect_objects(run: Run, grace: timedelta) -> None:
    if not run.database.backend.enforces_foreign_keys:
        _cascade(run)
    for group in walk(run, OBJECTS):
        for pack, _ in relocate(run, _with_dead_ranges(group)):
            _count_rewritten(run, pack)
            pack.extents = []
        unused = (one for one in group if not one.extents)
        if due := [o for o in unused if not o.released_at or _has_expired(o.released_at, grace)]:
            _remove(run, due, grace)


def preview_objects(run: Run, reachability: Reachability, grace: timedelta) -> None:
    """Count what `collect_objects` would do, had the first step been carried out."""
    for group in walk(run, OBJECTS):
        if run.counts["manifests_removed"] or not run.database.backend.enforces_foreign_keys:
            _leave_out_expired(run, reachability, group, grace)
        for pack in _with_dead_ranges(group):
            _count_rewritten(run, pack)
            pack.extents, pack.released_at = [], Run.now()
        for one in group:
            if not one.extents and _has_expired(one.released_at, grace):
                run.counts.update(objects_removed=1, bytes_freed=one.size)


def _with_dead_ranges(group: list[StoredObject]) -> list[StoredObject]:
    return [one for one in group if one.extents and one.used_size < one.size]


def _count_rewritten(run: Run, pack: StoredObject) -> None:
    run.counts.update(packs_rewritten=1, bytes_written=pack.used_size)


def _has_expired(released_at: datetime | None, grace: timedelta) -> bool:
    """An object that is found without contents and without a time is released now."""
    now = Run.now()
    return now - (released_at or now) >= grace


def _remove(run: Run, due: list[StoredObject], grace: timedelta) -> None:
    with run.database.writing() as connection:
        # This second look counts, since no content can come to share a locked blob.
        locked = db.lock_among(connection, OBJECTS, db.blobs.c.id, (one.id for one in due))
        used = db.select_among(connection, _USED, db.contents.c.blob_id, (row.id for row in locked))
        unused = {row.id: row.released_at for row in locked}
        for row in used:
            del unused[row.blob_id]
        gone = [one for one in due if one.id in unused and _has_expired(unused[one.id], grace)]
        unmarked = [blob_id for blob_id, time in unused.items() if grace and time is None]
        db.execute_among(
            connection, db.blobs.update().values(released_at=Run.now()), db.blobs.c.id, unmarked
        )
        db.execute_among(connection, db.blobs.delete(), db.blobs.c.id, [one.id for one in gone])
    # Rows before objects: a crash here leaves an orphan, never a hole.
    for one in delete(run, gone):
        run.counts.update(objects_removed=1, bytes_freed=one.size)


def _cascade(run: Run) -> None:
    """Remove the contents of manifests that SQL has deleted while SQLite enforced no keys."""
    key = db.contents.c.manifest_id
    for ids in dangling(run.database, key):
        with run.database.writing() as connection:
            db.execute_among(connection, db.contents.delete().where(is_dangling(key)), key, ids)


def _leave_out_expired(
    run: Run, reachability: Reachability, group: list[StoredObject], grace: timedelta
) -> None:
    """Make the objects look as they would without the manifests that have expired."""
    objects = {one.id: one for one in group}
    with run.database.reading() as connection:
        using = db.select_among(connection, CONTENTS, db.contents.c.blob_id, objects)
    existing: set[UUID] = set()
    expired: dict[UUID, datetime] = {}
    for ids in db.batches({content.manifest_id for content in using}, db.BATCH_SIZE):
        with run.database.reading() as connection:
            rows = db.select_among(connection, MANIFESTS, db.manifests.c.id, ids)
            expired |= decide(connection, reachability, rows, grace).expired
        existing.update(row.id for row in rows)
    kept = set()
    for content in using:
        one = objects[content.blob_id]
        if mark := expired.get(content.manifest_id):
            one.released_at = max(mark, one.released_at or mark)
        elif content.manifest_id in existing:
            kept.add((one, extent_of(content)))
    for one in group:
        one.extents = [extent for extent in one.extents if (one, extent) in kept]
