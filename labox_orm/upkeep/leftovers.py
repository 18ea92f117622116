"""The other places where `erase` looks for a value: old objects, forms and versions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial
from uuid import UUID

from sqlalchemy import exists, func, or_, select

from labox_orm import db
from labox_orm.core import Storage
from labox_orm.store import Extent
from labox_orm.upkeep.lineage import can_search_by_hash, find_by_hash, find_bytes, relatives
from labox_orm.upkeep.objects import (
    OBJECTS,
    StoredObject,
    add_tombstone,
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

# An old pack that was retired longer than this after an edit is not taken to have the old version.
_LONGEST_GRACE = timedelta(days=60)

Sought = list[tuple[bytes, int, int]]
"""Contents to erase, each as its bytes, its offset and the size of the pack that it is in now."""


def erase_old_copies(run: Run, doomed: Mapping[StoredObject, set[Extent]]) -> bool:
    """Erase extents from the relatives of their objects. Return False if that failed."""
    present = [one for one, extents in doomed.items() if extents and run.owns(one.key)]
    heirs = _heirs(run, present)
    retired = {one: heirs[one.id] for group in look_up(run, heirs) for one in group}
    if len(retired) < len(heirs) or (rowless := _rowless_relatives(run, present)) is None:
        return False
    old = retired | rowless
    packs = {one for one in old if one.key.endswith(".pack") and one.storage.can_replace}
    needed = list({heir for pack in packs for heir in old[pack]})
    sought = dict(for_each(run, lambda heir: _read(heir, doomed[heir]), needed))
    if len(sought) < len(needed):
        return False
    gone: list[StoredObject] = []

    def ranges(heir: StoredObject, data: bytes) -> list[tuple[int, int]]:
        if not isinstance(wanted := sought[heir], list):
            # The bytes are damaged, or a run that was interrupted has zeroed them.
            lost = replace(heir, extents=sorted(doomed[heir]))
            if not can_search_by_hash(lost, data):
                return [(0, len(data))]
            wanted = [(found, it.offset, heir.size) for it, found in find_by_hash(lost, data)]
        return [at for it in wanted for at in find_bytes(*it, data)]

    def erase(one: StoredObject) -> bool:
        if one.extents:
            return False  # A writer of release 1 has shared it meanwhile.
        if one in packs:
            return blank(one, lambda data: (at for heir in old[one] for at in ranges(heir, data)))
        delete_copies(one)
        gone.append(one)
        return True

    results = dict((*while_locked(run, erase, list(retired)), *for_each(run, erase, list(rowless))))
    if ids := [one.id for one in gone if one in retired]:
        with run.database.writing() as connection:
            db.execute_among(connection, db.blobs.delete().where(_UNUSED), db.blobs.c.id, ids)
    changed = sum(it is True for it in results.values())
    run.counts.update(objects_removed=len(gone), packs_rewritten=changed - len(gone))
    return len(results) == len(old)


def _rowless_relatives(
    run: Run, present: list[StoredObject]
) -> dict[StoredObject, list[StoredObject]] | None:
    """Find the relatives that a restore has orphaned, and what a killed repair has left."""
    searches = {
        replace(one, storage=it, storage_name=it.name): one
        for one in present
        for it in _in_use(run)
    }
    listed = dict(for_each(run, partial(_listed, run), list(searches)))
    found = defaultdict(list)
    for search, keys in listed.items():
        assert isinstance(keys, dict)
        rows = run.database.read_among(OBJECTS, db.blobs.c.id, keys.values())
        for key in keys.keys() - {row.storage_key for row in rows}:
            found[search.storage, key, keys[key]].append(searches[search])
    rowless = {}
    for (storage, key, blob_id), heirs in found.items():
        rowless[one := StoredObject(blob_id, storage.name, key, 0, storage=storage)] = heirs
        # It may be a copy that `collect` or `move` is about to give a row.
        if not add_tombstone(run, one) and run.count(
            OBJECTS.where(db.blobs.c.id == one.id, db.blobs.c.storage_key == key)
        ):
            del rowless[one]
    return rowless if len(listed) == len(searches) else None


def _listed(run: Run, one: StoredObject) -> dict[str, UUID]:
    listings = (relatives(it.keys, one, run.survey.prefixes) for it in one.storage._with_mirror)
    return {key: blob_id for found in listings for key, blob_id in found.items()}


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
    return [(data, extent.offset, pack.size) for extent, data in found.items()]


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


def derived_from(run: Run, ids: list[UUID]) -> set[UUID]:
    """Return the manifests that storable derived columns have made of these, such as previews."""
    found = set()
    for batch in db.batches(ids, 200):
        tagged = (db.has_tags(db.manifests.c.tags, {db.DERIVED_FROM: str(it)}) for it in batch)
        found |= {
            row.id for row in run.database.read(select(db.manifests.c.id).where(or_(*tagged)))
        }
    return found


def report_collected(run: Run, collected: set[UUID]) -> None:
    """Say so if earlier versions, of whose bytes nothing is known any more, may be in old packs."""
    manifests, blobs = db.manifests.c, db.blobs.c
    with run.database.reading() as connection:
        query: db.Query = select(manifests.id, manifests.created_at)
        successors = db.select_among(connection, query, manifests.previous_id, collected)
    for manifest_id, replaced in map(tuple, successors):
        retired = blobs.released_at.between(replaced, replaced + _LONGEST_GRACE)
        query = select(func.max(blobs.released_at)).where(retired, blobs.content_hash.is_(None))
        if last := run.database.read(query.where(_UNUSED, ~blobs.tombstone))[0][0]:
            message = (
                f"The version before manifest {manifest_id} has been collected already, but an old "
                f"pack may still have it. `collect` removes those one grace after {last:%Y-%m-%d}."
            )
            run.report(Problem("left", message, manifest_id))


def report_old_versions(run: Run, erased: Iterable[StoredObject]) -> None:
    def versions(one: StoredObject) -> dict[str, UUID]:
        return relatives(one.storage.keys_with_old_versions, one, run.survey.prefixes)

    storages = [(it.name, copy) for it in _in_use(run) for copy in it._with_mirror]
    copies = [
        replace(one, storage=it, storage_name=name) for one in erased for name, it in storages
    ]
    for one, keys in for_each(run, versions, copies):
        for key in keys if isinstance(keys, dict) else ():
            message = (
                f"The bucket of {run.describe(one.storage_name, one.storage)} is versioned, and "
                f"keeps the bytes in old versions of {key!r}. Delete those versions, or wait for "
                "a lifecycle rule to expire them."
            )
            location = one.storage.location
            run.report(Problem("left", message, None, None, one.storage_name, key, location))


def _in_use(run: Run) -> list[Storage]:
    """Leave out a storage that is registered without a location, and that no row names."""
    return [
        it
        for it in run.storages.values()
        if it.location or it.name in run.survey.objects("present")
    ]
