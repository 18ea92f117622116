"""Checking the copies of objects, and saying whose data a damaged one has."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

from sqlalchemy.exc import DBAPIError

from labox_orm import db
from labox_orm.core import BusyError, Storage
from labox_orm.store import Damage, found_damaged
from labox_orm.upkeep.objects import CONTENTS, OBJECTS, StoredObject, check, extent_of, for_each
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

log = logging.getLogger("labox_orm")

Findings = dict[Storage, Damage | None]
"""What is wrong with each copy of an object. One that could not be checked is left out."""

_USERS = CONTENTS.add_columns(db.manifests.c.saved_for).join_from(db.contents, db.manifests)


def check_copies(
    run: Run, group: list[StoredObject], *, quick: bool = False
) -> dict[StoredObject, Findings]:
    found: dict[StoredObject, Findings] = {one: {} for one in group}
    copies = {replace(one, storage=it): one for one in group for it in one.storage._with_mirror}
    for copy, damage in for_each(run, partial(check, quick=quick), list(copies)):
        found[copies[copy]][copy.storage] = damage
    return found


def is_sound(one: StoredObject, findings: Findings) -> bool:
    return list(findings.values()) == [None] * len(one.storage._with_mirror)


def record(run: Run, column: str, value: bool, objects: list[StoredObject]) -> None:
    """Set `damaged` or `mirrored` on those of the blobs that differ, if this user may write."""
    if column == "damaged" and not value:
        found_damaged.difference_update(one.id for one in objects)
    if not (ids := [one.id for one in objects if getattr(one, column) != value]):
        return
    try:
        with run.database.writing() as connection:
            locked = db.lock_among(connection, OBJECTS, db.blobs.c.id, ids, shareable=True)
            change = db.blobs.update().values({column: value})
            db.execute_among(connection, change, db.blobs.c.id, [row.id for row in locked])
    except (BusyError, DBAPIError) as error:
        # The report is worth having from a replica or a read-only user too.
        log.warning("Could not record which objects are %s: %r", column, error.__cause__)


def report_damage(run: Run, one: StoredObject, findings: Findings, advice: str = "") -> None:
    """Report one problem for all that is wrong with an object's copies."""
    damages = {copy: damage for copy, damage in findings.items() if damage}
    extents = {extent for damage in damages.values() for extent in damage.extents}
    # The rows are read again, as an object that `collect` has just removed harms no content.
    users = run.database.read(_USERS.where(db.contents.c.blob_id == one.id))
    if not (harmed := sorted(it for it in users if extent_of(it) in extents)):
        return
    ids = list(dict.fromkeys(it.manifest_id for it in harmed))
    held = run.references.rows_and_ids(ids)
    rows = [row for row, _ in held]
    keepers = run.references.rows_with_history(ids)
    keepers = tuple(row for row in keepers if row not in rows)
    in_use = {it for _, it in held} | {it.manifest_id for it in harmed if it.saved_for is None}
    first = next((it for it in harmed if it.manifest_id in in_use), harmed[0])

    subject = db.Manifest(first.manifest_id, first.saved_for).describe(first.content_key)
    if len(harmed) > 1:
        subject += f", and {len(harmed) - 1} more in the same object"
    places = (f"in {run.describe(one.storage_name, copy)} {it}" for copy, it in damages.items())
    if not advice:
        advice = _advice(run, one, findings, bool(in_use), bool(keepers))
    copy, damage = next(iter(damages.items()))
    run.report(
        Problem(
            damage.kind,
            f"{subject}: the bytes {', and those '.join(places)}. {advice}",
            first.manifest_id,
            first.content_key,
            one.storage_name,
            one.key,
            copy.location,
            (*rows, *keepers),
            tuple(ids),
        )
    )


def _advice(run: Run, one: StoredObject, findings: Findings, is_in_use: bool, is_kept: bool) -> str:
    if len(findings) < len(one.storage._with_mirror) or None in findings.values():
        return f"`labox-orm repair` puts {one.key!r} back from the other copy, if that is sound."
    restore = f"Restore {one.key!r} with `labox-orm repair --source BACKUP`"
    references = run.references
    if is_in_use or len(references.visible) < len(references.keyed) + len(references.keyless):
        return f"{restore}, or assign a new value."
    if is_kept:
        return f"Only earlier versions use it. {restore}, or give them up with `labox-orm erase`."
    return "No row uses it any more, and `collect` will remove it."
