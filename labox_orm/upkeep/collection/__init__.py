"""Garbage collection: removing what nothing refers to, while the application goes on writing.

The database decides every race, and no clock does. A run has three steps, of short transactions.

1. *Manifests.* One that is not reachable from a row of the application is marked, and removed if it
   is still marked a grace period later. Candidates are locked, and then checked again in a new
   statement. One `DELETE ... WHERE NOT EXISTS` could wait for a writer, miss the reference that the
   writer commits, and cascade into that row. Rows that others have locked are left for later.
2. *Objects.* A pack with unused ranges is copied without them. A blob without contents loses its
   row once the grace has passed, and its object only after that commit. A writer that shares a blob
   has a lock on it, so either the writer or the collector sees what the other has done.
3. *Orphans.* An object without a row may belong to a writer that is still under way. The collector
   inserts a *tombstone* under the blob's id first: either that fails, or the writer's own insert
   will. Tombstones are kept for good, as removing one would reopen the race.

On SQLite, the one write lock does the work of the row locks and the foreign keys.
"""

from __future__ import annotations

from datetime import timedelta

from sqlalchemy import Engine

from labox_orm.core import InvalidOptionError, Registry
from labox_orm.upkeep.collection.manifests import collect_manifests
from labox_orm.upkeep.collection.objects import collect_objects, preview_objects
from labox_orm.upkeep.collection.orphans import collect_orphans
from labox_orm.upkeep.collection.reachability import MANIFESTS, Reachability
from labox_orm.upkeep.objects import OBJECTS
from labox_orm.upkeep.reports import CollectReport, Progress
from labox_orm.upkeep.run import start


def collect(
    engine: Engine,
    *,
    grace: timedelta = timedelta(days=7),
    dry_run: bool = False,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> CollectReport:
    """Remove manifests that nothing refers to, their bytes, and what crashed writers left.

    It is safe beside writers, readers and other collectors, and can be interrupted.

    Args:
        engine: A sync engine, whose user may read every table that refers to manifests.
        grace: How long something must have been unused, counted from the first run that saw it so.
            A database backup that is younger can be restored. Zero finishes in one call.
        dry_run: Only count, and change nothing.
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
    with start("collect", engine, registry, progress, refuse_clone=True) as run:
        reachability = Reachability(run)
        with run.step("manifests", MANIFESTS):
            collect_manifests(run, reachability, grace, dry_run=dry_run)
        with run.step("objects", OBJECTS):
            if dry_run:
                preview_objects(run, reachability, grace)
            else:
                collect_objects(run, grace)
        with run.step("orphans"):
            collect_orphans(run, grace, dry_run=dry_run)
    return CollectReport(dry_run=bool(dry_run), **run.findings())
