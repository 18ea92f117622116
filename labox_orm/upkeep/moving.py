"""Putting contents into a new object: copy, check, switch, and retire the old one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import accumulate
from pathlib import PurePosixPath

from sqlalchemy import Engine, bindparam, func, select

from labox_orm.core import InvalidOptionError, Registry, Storage, StorageError
from labox_orm.db import (
    blobs,
    contents,
    insert_blobs,
    lock_among,
    select_among,
)
from labox_orm.store import Damage, write_object
from labox_orm.upkeep import run as _run
from labox_orm.upkeep.objects import (
    OBJECTS,
    USED_OBJECTS,
    USERS,
    Piece,
    StoredObject,
    check,
    delete,
    each,
    read,
    walk,
)
from labox_orm.upkeep.reports import MoveReport, Problem, Progress
from labox_orm.upkeep.run import Run, start

_SWITCH = contents.update().where(
    contents.c.manifest_id == bindparam("manifest"), contents.c.content_key == bindparam("name")
)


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


def relocate(
    run: Run, objects: Sequence[StoredObject], target: Storage | None = None
) -> Iterator[tuple[StoredObject, int]]:
    """Copy what is used of each object, to `target` or within its storage.

    Yield each object that was replaced, with the number of its contents.
    """
    for old, new in each(run, lambda old: _copy(run, old, target or old.storage), objects):
        if isinstance(new, Damage):
            continue
        # If this raises, it may have committed all the same. The copy then stays.
        if count := _switch(run, old, new):
            yield old, count
        else:
            delete(run, [new])


def _copy(run: Run, old: StoredObject, target: Storage) -> StoredObject:
    extension = PurePosixPath(old.key).suffix
    with closing(read(old)) as chunks:
        blob = write_object(
            target, run.database_id, chunks, old.used_size, old.content_type, extension
        )
    new = StoredObject(blob.id, target.name, blob.key, blob.size, old.content_hash, storage=target)
    offsets = accumulate((piece.size for piece in old.pieces), initial=0)
    new.pieces = [p._replace(offset=at) for p, at in zip(old.pieces, offsets, strict=False)]
    try:
        check(new)
    except Damage as damage:
        with suppress(Exception):
            target.delete(new.key)
        raise StorageError(f"The bytes that were copied to {target!r} {damage}.") from None
    return new


def _switch(run: Run, old: StoredObject, new: StoredObject) -> int:
    """Point the contents at the copy, and return their number. With 0, the copy has no row."""
    offsets = {was: now.offset for was, now in zip(old.pieces, new.pieces, strict=True)}
    name = new.storage.name
    # `insert_blobs` raises if another collector has claimed the copy as an orphan.
    with suppress(StorageError), run.database.writing() as connection:
        if not lock_among(connection, OBJECTS, blobs.c.id, [old.id]):
            return 0
        # A content that came to share a range which was not copied keeps the old object alive.
        moves = [
            {"manifest": user.manifest_id, "name": user.content_key, "blob_offset": offset}
            for user in select_among(connection, USERS, contents.c.blob_id, [old.id])
            if (offset := offsets.get(Piece.of(user))) is not None
        ]
        if moves:
            insert_blobs(connection, [new])
            connection.execute(_SWITCH.values(blob_id=new.id, storage_name=name), moves)
            old.released_at = _run.now()
            retire = blobs.update().where(blobs.c.id == old.id)
            connection.execute(retire.values(released_at=old.released_at))
        return len(moves)
    return 0
