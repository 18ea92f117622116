"""The other places where `erase` looks for a value: old objects, forms and versions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from uuid import UUID

from sqlalchemy import exists, select

from labox_orm import db
from labox_orm.store import Extent
from labox_orm.upkeep.objects import (
    OBJECTS,
    StoredObject,
    delete_copies,
    for_each,
    look_up,
    pieces,
)
from labox_orm.upkeep.patching import blank, while_locked
from labox_orm.upkeep.reachability import MANIFESTS, Reachability
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

_UNUSED = ~exists().where(db.contents.c.blob_id == db.blobs.c.id)

Sought = list[tuple[Extent, bytes, int]]
"""Contents to erase, each with its bytes and the size of the pack that it is in now."""


def erase_old_copies(run: Run, doomed: Mapping[StoredObject, set[Extent]]) -> bool:
    """Erase extents from the objects that had them before these. Return False if that failed."""
    heirs = _heirs(run, [one for one, extents in doomed.items() if extents])
    objects = [one for group in look_up(run, heirs) for one in group]
    packs = {one for one in objects if one.is_pack and one.storage.can_replace}
    needed = list({heir for pack in packs for heir in heirs[pack.id]})
    sought = dict(for_each(run, lambda heir: _read(heir, doomed[heir]), needed))
    if len(objects) < len(heirs) or len(sought) < len(needed):
        return False
    gone: list[UUID] = []

    def erase(one: StoredObject) -> bool:
        if one.extents:
            return False  # A writer of release 1 has shared it meanwhile.
        delete_fragments(one)
        readable = [it for heir in heirs[one.id] if isinstance(it := sought.get(heir), list)]
        if one in packs and len(readable) == len(heirs[one.id]):
            return blank(one, partial(_occurrences, [each for it in readable for each in it]))
        delete_copies(one)
        gone.append(one.id)
        return True

    results = dict(while_locked(run, erase, objects))
    if gone:
        with run.database.writing() as connection:
            db.execute_among(connection, db.blobs.delete().where(_UNUSED), db.blobs.c.id, gone)
    changed = [one for one, is_changed in results.items() if is_changed]
    run.counts.update(objects_removed=len(gone), packs_rewritten=len(changed) - len(gone))
    report_old_versions(run, changed)
    return len(results) == len(objects)


def _heirs(run: Run, present: list[StoredObject]) -> dict[UUID, list[StoredObject]]:
    """Return the unused blobs that these objects have replaced, each with those that did."""
    by_origin = defaultdict(list)
    for one in present:
        by_origin[one.content_hash or db.lineage_of(one.id)].append(one)
    return {
        row.id: heirs
        for rows in run.database.walk(OBJECTS.where(_UNUSED, run.survey.is_own), db.blobs.c.id)
        for row in rows
        if (heirs := by_origin.get(row.content_hash or db.lineage_of(row.id)))
    }


def _read(pack: StoredObject, doomed: set[Extent]) -> Sought:
    # Bytes that a neighbour has too cannot be told from its, and stay in any case.
    staying = {extent.hash for extent in pack.extents if extent not in doomed}
    wanted = sorted(extent for extent in doomed if extent.size and extent.hash not in staying)
    found: dict[Extent, bytes] = defaultdict(bytes)
    for extent, piece in pieces(replace(pack, extents=wanted)):
        found[extent] += piece
    return [(extent, data, pack.size) for extent, data in found.items()]


def _occurrences(sought: Sought, old: bytes) -> Iterator[tuple[int, int]]:
    """A pack is its predecessor less some ranges, so a content has moved by at most their size."""
    for extent, data, present_size in sought:
        at, end = extent.offset, extent.offset + extent.size + max(len(old) - present_size, 0)
        while (at := old.find(data, at, end)) >= 0:
            yield at, (at := at + extent.size)


def rewritten_from(run: Run, reachability: Reachability, ids: list[UUID]) -> set[UUID]:
    """Return the manifests that `rewrite` has replaced with these, and that await `collect`.

    Such a pair has one column, time and predecessor. Values of one flush that have no predecessor
    cannot be told apart in this way, and are reported instead.
    """
    columns, found = db.manifests.c, set()
    details = select(*columns["id", "created_at", "saved_for", "previous_id"])
    with run.database.reading() as connection:
        for row in db.select_among(connection, details, columns.id, ids):
            # Any other manifest gets its id before its time.
            if datetime.fromtimestamp((row.id.int >> 80) / 1000, UTC) <= row.created_at:
                continue
            alike = (columns[name] == getattr(row, name) for name in row._fields[1:])
            rows = connection.execute(MANIFESTS.where(*alike, columns.id < row.id)).all()
            originals = sorted(reachability.unneeded(connection, rows))
            if row.previous_id or len(originals) <= 1:
                found.update(originals)
                continue
            message = (
                f"`rewrite` made manifest {row.id} from one of {len(originals)} that were saved "
                "together, which were left for `collect`. Erase them too, unless a backup from "
                "before the rewrite may still be needed."
            )
            run.report(Problem("left", message, row.id, manifest_ids=tuple(originals)))
    return found


def delete_fragments(one: StoredObject) -> None:
    """Remove the unfinished copies of an object that a killed `repair` or `erase` has left."""
    for copy in one.storage._with_mirror:
        for key in list(copy.keys(one.key.rpartition("/")[0] + "/")):
            if key.startswith(one.key + "."):
                copy.delete(key)


def report_old_versions(run: Run, erased: Iterable[StoredObject]) -> None:
    copies = [replace(one, storage=it) for one in erased for it in one.storage._with_mirror]
    for one, has_some in for_each(run, lambda it: it.storage.has_old_versions(it.key), copies):
        if has_some:
            message = (
                f"The bucket of {run.describe(one.storage_name, one.storage)} is versioned, and "
                f"keeps the bytes in old versions of {one.key!r}. Delete those versions, or wait "
                "for a lifecycle rule to expire them."
            )
            location = one.storage.location
            run.report(Problem("left", message, None, None, one.storage_name, one.key, location))
