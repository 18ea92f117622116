"""Moving bodies from one storage to another."""

from __future__ import annotations

from sqlalchemy import Engine, func, select

from labox_orm.core import InvalidOptionError, Registry, Storage
from labox_orm.db import blobs
from labox_orm.upkeep.objects import USED_OBJECTS, walk
from labox_orm.upkeep.relocation import relocate
from labox_orm.upkeep.reports import MoveReport, Problem, Progress
from labox_orm.upkeep.run import start


def move(
    engine: Engine,
    source: str,
    target: str,
    *,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> MoveReport:
    """Move all bodies from one storage to another, while the application runs.

    Each object is copied, read back and switched over by itself, so a move that was interrupted
    goes on when it is run again. The old objects are left to `collect`.

    Args:
        engine: A sync engine.
        source: The name of a registered storage.
        target: The name of another, which every reader must have registered too.
        registry: Has the storages. If omitted, the default one.
        progress: Called with the step ("objects"), a count and a total.

    Raises:
        ConfigurationError: If the database is a clone.
    """
    with start("move", engine, registry, progress, at_home=True) as run:
        old, new = _storages(run.registry, source, target)
        objects = USED_OBJECTS.where(blobs.c.storage_name == old.name)
        with run.step("objects", objects):
            for group in walk(run, objects):
                for one, count in relocate(run, [one for one in group if one.pieces], new):
                    run.counts.update(
                        objects_moved=1, contents_moved=count, bytes_moved=one.used_size
                    )
            with run.database.reading() as connection:
                left = connection.scalar(select(func.count()).select_from(objects.subquery()))
            if left and not run.problems:
                message = (
                    f"{old.name!r} still has objects in use ({left}), which were written or shared "
                    f"during the move. Have all writers use {new.name!r}, and run it again."
                )
                run.report(Problem("busy", message, storage_name=old.name))
    return MoveReport(**run.findings())


def _storages(registry: Registry, source: str, target: str) -> tuple[Storage, Storage]:
    # None would mean the default storage, which nobody should empty by accident.
    if not isinstance(source, str | Storage) or not isinstance(target, str | Storage):
        raise InvalidOptionError("move() takes the names of two registered storages.")
    old, new = registry.get_storage(source), registry.get_storage(target)
    if old.name == new.name:
        raise InvalidOptionError(
            f"The source and the target are both {old.name!r}. Register the new place under a "
            "name= of its own."
        )
    if old.durable and not new.durable:
        raise InvalidOptionError(
            f"The bodies would be lost when this process ends, as {new!r} does not outlive it. "
            "Move them to a folder or a bucket."
        )
    return old, new
