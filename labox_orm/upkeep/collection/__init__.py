"""Removing what nothing refers to."""

from __future__ import annotations

from datetime import timedelta

from sqlalchemy import Engine

from labox_orm.core import InvalidOptionError, Registry
from labox_orm.upkeep.collection.manifests import collect_manifests
from labox_orm.upkeep.collection.objects import collect_blobs, preview_blobs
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
    """
    if not isinstance(grace, timedelta) or grace < timedelta(0):
        raise InvalidOptionError(
            f"grace must be a timedelta of zero or more, such as timedelta(days=7), not {grace!r}."
        )
    with start("collect", engine, registry, progress, at_home=True) as run:
        reachability = Reachability(run)
        with run.step("manifests", MANIFESTS):
            collect_manifests(run, reachability, grace, dry_run=dry_run)
        with run.step("objects", OBJECTS):
            if dry_run:
                preview_blobs(run, reachability, grace)
            else:
                collect_blobs(run, grace)
        with run.step("orphans"):
            collect_orphans(run, grace, dry_run=dry_run)
    return CollectReport(dry_run=bool(dry_run), **run.findings())
