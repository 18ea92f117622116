"""Checking stored bytes against their rows."""

from __future__ import annotations

import logging
from functools import partial

from sqlalchemy import Engine
from sqlalchemy.exc import DBAPIError

from labox_orm.core import BusyError, Registry
from labox_orm.db import blobs, execute_among, find_referrers, lock_among
from labox_orm.store import Damage
from labox_orm.upkeep.collection.reachability import dangling
from labox_orm.upkeep.objects import OBJECTS, USED_OBJECTS, StoredObject, check, for_each, walk
from labox_orm.upkeep.reports import Problem, Progress, VerifyReport
from labox_orm.upkeep.run import Run, start

log = logging.getLogger("labox_orm")


def verify(
    engine: Engine,
    *,
    quick: bool = False,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> VerifyReport:
    """Read and hash every content, and report those that are missing or changed.

    A damaged object is marked, so that saving its value again writes a new one.

    Args:
        engine: A sync engine.
        quick: Check only that each object is present, at its size.
        registry: Has the storages. If omitted, the default one.
        progress: Called with the step ("objects"), a count and a total.

    Raises:
        SchemaError: If the database lacks the library's tables. Damage is reported, not raised.

    Examples:
        >>> verify(engine).ok
        True
    """
    with (
        start("verify", engine, registry, progress, refuse_clone=False) as run,
        run.step("objects", USED_OBJECTS),
    ):
        for group in walk(run, USED_OBJECTS):
            _verify(run, group, quick=quick)
        if not run.database.backend.enforces_foreign_keys:
            _verify_references(run)
    return VerifyReport(quick=bool(quick), **run.findings())


def _verify(run: Run, group: list[StoredObject], *, quick: bool) -> None:
    changed = []
    for one, result in for_each(run, partial(check, quick=quick), group):
        is_damaged = isinstance(result, Damage)
        size = 0 if quick or is_damaged else one.size
        run.counts.update(objects_checked=1, contents_checked=one.content_count, bytes_read=size)
        # The right size does not prove a repair.
        if is_damaged != one.damaged and (is_damaged or not quick):
            changed.append(one)
    if changed:
        _flip_marks(run, changed)


def _flip_marks(run: Run, objects: list[StoredObject]) -> None:
    try:
        with run.database.writing() as connection:
            for damaged in (True, False):
                ids = (one.id for one in objects if one.damaged != damaged)
                locked = lock_among(connection, OBJECTS, blobs.c.id, ids, shareable=True)
                mark = blobs.update().values(damaged=damaged)
                execute_among(connection, mark, blobs.c.id, [row.id for row in locked])
    except (BusyError, DBAPIError) as error:
        if isinstance(error, DBAPIError) and error.connection_invalidated:
            raise
        # The report is worth having from a replica or a read-only user too.
        log.warning("Could not record which objects are damaged: %r", error.__cause__)


def _verify_references(run: Run) -> None:
    """Find what a foreign key would have prevented, as SQLite enforces none by default."""
    with run.database.reading() as connection:
        referrers = find_referrers(connection)
    for referrer in referrers:
        for ids in dangling(run.database, referrer.clause):
            for manifest_id in ids:
                message = (
                    f"{str(referrer)!r} refers to manifest {manifest_id}, which has been deleted. "
                    "Restore it from a backup, or assign a new value."
                )
                run.report(Problem("missing", message, manifest_id))
