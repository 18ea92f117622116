"""Garbage collection: removing what nothing refers to, while the application goes on writing.

The database decides every race, and no clock does. A run first checks that its tables, storages and
clock can be trusted (`distrust`, `clock`). Then it has three steps, of short transactions. In each,
the database searches for the candidates, a window of ids at a time.

1. *Manifests.* One that is not reachable from a row of the application is marked, and removed if it
   is still marked a grace period later. Candidates are locked, and then checked again in a new
   statement. One `DELETE ... WHERE NOT EXISTS` could wait for a writer, miss the reference that the
   writer commits, and cascade into that row. Rows that others have locked are left for later.
2. *Objects.* A pack with unused ranges is copied without them. A blob without contents loses its
   row once the grace has passed, and its object only after that commit. A writer that shares a blob
   has a lock on it, so either the writer or the collector sees what the other has done.
3. *Orphans.* An object without a row may be newer than a backup that was restored by mistake, so
   it waits a grace from when it was first seen. It may also belong to a writer that is still under
   way. So the collector inserts a *tombstone* under the blob's id first: either that fails, or the
   writer's own insert will. Tombstones are kept for good, as removing one would reopen the race.

On SQLite, the one write lock does the work of the row locks and the foreign keys.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from datetime import timedelta

from sqlalchemy import Engine
from sqlalchemy.exc import ProgrammingError

from labox_orm.core import InvalidOptionError, Registry
from labox_orm.db import MADE_ANEW, check_home, drop_note, tables
from labox_orm.upkeep.clock import Grace, check_clock
from labox_orm.upkeep.collection.manifests import collect_manifests
from labox_orm.upkeep.collection.objects import collect_objects
from labox_orm.upkeep.collection.orphans import collect_orphans
from labox_orm.upkeep.collection.sweep import Sweep
from labox_orm.upkeep.distrust import check_storages, check_tables, forget_absent_mirrors
from labox_orm.upkeep.objects import OBJECTS
from labox_orm.upkeep.reachability import MANIFESTS, Reachability
from labox_orm.upkeep.reports import CollectReport, Progress
from labox_orm.upkeep.run import Run, start


def collect(
    engine: Engine,
    *,
    grace: timedelta = timedelta(days=7),
    dry_run: bool = False,
    shard: tuple[int, int] | None = None,
    despite: Collection[str] = (),
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> CollectReport:
    """Remove manifests that nothing refers to, their bytes, and what crashed writers left.

    It is safe beside writers, readers and other collectors, and can be interrupted. If the tables
    contradict each other, or a storage, a mirror or the clock seems to be the wrong one, it removes
    nothing, and its report says why.

    Args:
        engine: A sync engine, whose user may read every table that refers to manifests.
        grace: How long something must have been unused, counted from the first run that saw it so.
            A database backup that is younger can be restored. Zero finishes in one call.
        dry_run: Only count, and change nothing.
        shard: `(i, n)` does one of `n` shares, from 0, for several processes or machines.
        despite: Kinds of problem that you accept, such as `["misplaced"]`. They stop nothing, and
            are not reported.
        registry: Has the storages. If omitted, the default one.
        progress: Called with the step ("manifests", "objects", "orphans"), a count and a total.

    Raises:
        ConfigurationError: If the database is a clone, or hides references from this user.
        BusyError: If the tables are locked at the start. Later locks are reported as problems.

    Examples:
        >>> from datetime import timedelta
        >>> session.delete(session.get(Run, 1))
        >>> session.commit()
        >>> collect(engine).manifests_waiting
        1
        >>> collect(engine, grace=timedelta(0)).manifests_removed
        1
    """
    if not isinstance(grace, timedelta) or grace < timedelta(0):
        raise InvalidOptionError(
            f"grace must be a timedelta of zero or more, such as timedelta(days=7), not {grace!r}."
        )
    with start(
        "collect", engine, registry, progress, refuse_clone=True, shard=shard, despite=despite
    ) as run:
        sweep = None
        with run.checking():
            sweep = _prepare(run, grace, dry_run=bool(dry_run))
        if sweep:
            # After a refusal, this still takes the marks off what has come back into use.
            with run.step("manifests", MANIFESTS):
                collect_manifests(sweep)
        if sweep and not run.has_refused:
            with run.step("objects", OBJECTS):
                collect_objects(sweep)
            with run.step("orphans"):
                collect_orphans(sweep)
    return CollectReport(dry_run=bool(dry_run), **run.findings())


def _prepare(run: Run, grace: timedelta, *, dry_run: bool) -> Sweep:
    if grace:
        check_clock(run)
    check_tables(run)
    check_storages(run)
    if not dry_run:
        if news := run.database.ask(check_home):
            # Only another route needs this, so a user who may not record it can still collect.
            with suppress(ProgrammingError), run.database.writing() as connection:
                connection.execute(tables.schema.update().values(news))
        run.references.remember(forget_keyless="unprotected" in run.despite)
        if "unmirrored" in run.despite and not run.has_refused:
            forget_absent_mirrors(run)
        if "inconsistent" in run.despite:
            with run.database.writing() as connection:
                drop_note(connection, MADE_ANEW)
    run.counts["objects_inherited"] = run.survey.objects("inherited").total()
    reachability = Reachability(run)
    reachability.report_keyless()
    return Sweep(run, reachability, Grace.of(run, grace, dry_run=dry_run), dry_run)
