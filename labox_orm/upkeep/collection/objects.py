"""The collector's second step: rewriting packs, and removing objects that no content uses."""

from __future__ import annotations

from datetime import datetime
from uuid import UUID

from sqlalchemy import exists, func, select

from labox_orm import db
from labox_orm.upkeep.collection.manifests import decide
from labox_orm.upkeep.collection.sweep import Sweep
from labox_orm.upkeep.moving import relocate
from labox_orm.upkeep.objects import CONTENTS, OBJECTS, StoredObject, delete, extent_of, look_up
from labox_orm.upkeep.patching import blank_unused, while_locked
from labox_orm.upkeep.reachability import MANIFESTS
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

_USED: db.Query = select(db.contents.c.blob_id).distinct()


def collect_objects(sweep: Sweep) -> None:
    run, spared = sweep.run, 0
    for window in run.over(run.survey.blob_windows, db.blobs.c.id):
        for group in look_up(run, _candidates(sweep, window)):
            if sweep.dry_run and sweep.released:
                _leave_out_expired(sweep, group)
            spared += sum(not run.owns(it.key) and _is_wasteful(it) for it in group)
            own = [one for one in group if run.owns(one.key) and run.is_up(one.storage)]
            (_preview if sweep.dry_run else _collect)(sweep, own)
    if spared:
        message = (
            f"Objects from before `labox-orm claim` are never removed, as the original database "
            f"may need them, and {spared} of them have bytes that this one no longer uses. If the "
            "original is out of use for good, run `labox-orm claim --take-over`. If this is a "
            "copy, add `--despite inherited`."
        )
        run.report(Problem("inherited", message))


def _candidates(sweep: Sweep, window: db.Window) -> list[UUID]:
    """Have the database search for objects that are marked, unused or partly unused."""
    run, blobs, contents = sweep.run, db.blobs.c, db.contents.c
    objects = select(blobs.id).where(window.has(blobs.id), ~blobs.tombstone)
    # A pack from which `collect` takes a content gets a mark. The sum finds the others.
    used = select(contents.blob_id, func.sum(contents.content_size).label("size"))
    sizes = used.where(window.has(contents.blob_id)).group_by(contents.blob_id).subquery().c
    queries = [
        objects.where(blobs.released_at.is_not(None)),
        objects.where(~exists().where(contents.blob_id == blobs.id)),
        objects.where(sizes.blob_id == blobs.id, sizes.size < blobs.size),
    ]
    if sweep.dry_run and sweep.has_released_more:
        queries = [objects]
    ids = {row.id for query in queries for row in run.database.read(query)}
    if sweep.dry_run:
        ids.update(filter(window.contains, sweep.released))
    return sorted((it for it in ids if run.shard.has(it) or it in sweep.released), reverse=True)


def _is_wasteful(one: StoredObject) -> bool:
    return not one.extents or one.used_size < one.size


def _collect(sweep: Sweep, group: list[StoredObject]) -> None:
    run, grace = sweep.run, sweep.grace
    packs = [one for one in group if one.extents and _is_wasteful(one)]
    for pack, _ in relocate(run, packs):
        run.counts.update(packs_rewritten=1, bytes_written=pack.used_size)
        pack.extents = []

    # A pack that is damaged keeps its key, under which a backup may have it whole.
    stuck = [one for one in packs if one.damaged and one.storage.can_replace]
    due = [one for one in stuck if grace.has_passed(one.released_at)]
    for pack, is_changed in while_locked(run, blank_unused, due):
        if is_changed:
            run.counts.update(packs_rewritten=1, bytes_written=pack.size)

    # An old mark on an object in use would be taken for its own once it falls out of use.
    in_use = (one for one in group if not _is_wasteful(one) and one.released_at)
    to_clear = [one for one in in_use if grace.has_passed(one.released_at)]
    waiting = [one for one in stuck if one not in due] + [one for one in group if not one.extents]
    changes = [
        one
        for one in waiting
        if grace.has_passed(one.released_at) or not grace.has_begun(one.released_at)
    ]
    if changes or to_clear:
        _mark_or_remove(sweep, changes, to_clear)


def _mark_or_remove(
    sweep: Sweep, waiting: list[StoredObject], to_clear: list[StoredObject]
) -> None:
    run, grace, key = sweep.run, sweep.grace, db.blobs.c.id
    with run.database.writing() as connection:
        # This second look counts, since no content can come to share a locked blob.
        locked = db.lock_among(connection, OBJECTS, key, (one.id for one in waiting + to_clear))
        marks = {row.id: row.released_at for row in locked}
        used = {row[0] for row in db.select_among(connection, _USED, db.contents.c.blob_id, marks)}
        due = {blob_id for blob_id, mark in marks.items() if grace.has_passed(mark)}
        gone = [one for one in waiting if one.id in due and one.id not in used]
        unmarked = [
            one.id
            for one in waiting
            if one.id in marks and one.id not in due and not grace.has_begun(marks[one.id])
        ]
        cleared = [one.id for one in to_clear if one.id in due and one.id in used]
        for mark, ids in ((Run.now(), unmarked), (None, cleared)):
            db.execute_among(connection, db.blobs.update().values(released_at=mark), key, ids)
        db.execute_among(connection, db.blobs.delete(), key, [one.id for one in gone])
    # Rows before objects: a crash here leaves an orphan, never a hole.
    for one in delete(run, gone):
        run.counts.update(objects_removed=1, bytes_freed=one.size)


def _preview(sweep: Sweep, group: list[StoredObject]) -> None:
    """Count what `_collect` would do."""
    for one in group:
        if one.extents and _is_wasteful(one):
            sweep.run.counts.update(packs_rewritten=1, bytes_written=one.used_size)
            one.extents, one.released_at = [], Run.now()
        if not one.extents and sweep.grace.has_passed(one.released_at):
            sweep.run.counts.update(objects_removed=1, bytes_freed=one.size)


def _leave_out_expired(sweep: Sweep, group: list[StoredObject]) -> None:
    """Make the objects look as they would without the manifests that have expired."""
    database, objects = sweep.run.database, {one.id: one for one in group}
    using = database.read_among(CONTENTS, db.contents.c.blob_id, objects)
    existing: set[UUID] = set()
    expired: dict[UUID, datetime] = {}
    for ids in db.batches({content.manifest_id for content in using}, db.BATCH_SIZE):
        with database.reading() as connection:
            rows = db.select_among(connection, MANIFESTS, db.manifests.c.id, ids)
            expired |= decide(connection, sweep, rows).expired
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
