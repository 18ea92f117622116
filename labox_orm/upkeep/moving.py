"""Putting contents into new objects, as `move` does, and as `collect` does with a pack.

The used bytes of an object are copied under a new key, and read back. One transaction then inserts
the new blob and points the contents at it. The old object stays for a grace period, since readers
and backups may still name it.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import accumulate
from pathlib import PurePosixPath

from sqlalchemy import Engine, bindparam

from labox_orm.core import INLINE, InvalidOptionError, Registry, Storage, StorageError
from labox_orm.db import (
    blobs,
    contents,
    insert_blobs,
    lineage_of,
    lock_among,
    prepare_for_inline,
    select_among,
    uuid7,
)
from labox_orm.store import Damage, write_object
from labox_orm.upkeep.damage import report_damage
from labox_orm.upkeep.distrust import absent_mirrors
from labox_orm.upkeep.inline import INLINE_CONTENTS, move_in, move_out
from labox_orm.upkeep.objects import (
    CONTENTS,
    OBJECTS,
    USED_OBJECTS,
    StoredObject,
    check,
    delete,
    delete_copies,
    extent_of,
    for_each,
    read,
    walk,
)
from labox_orm.upkeep.reports import MoveReport, Problem, Progress
from labox_orm.upkeep.run import Run, start

log = logging.getLogger("labox_orm")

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
    """Move all objects from one storage to another, while the application runs.

    Each object is copied, read back and switched over by itself, so a move that was interrupted
    goes on when it is run again. The old objects are left to `collect`.

    Args:
        engine: A sync engine.
        source: The name of a registered storage. Either may be "labox.database@v1".
        target: The name of another, which every reader must have registered too.
        registry: Has the storages. If omitted, the default one.
        progress: Called with the step ("objects" or "contents"), a count and a total.

    Raises:
        ConfigurationError: If the database is a clone.
        NotRegisteredError: If the registry lacks one of the storages.

    Examples:
        >>> from labox_orm.builtin import FileStorage
        >>> old, new = FileStorage("./blobs"), FileStorage("./archive", name="archive")
        >>> _ = configure(registry=Registry(storages=[old, new], default_storage="archive"))
        >>> move(engine, old.name, "archive").contents_moved
        1
    """
    with start("move", engine, registry, progress, refuse_clone=True) as run:
        old, new = _storages(run.registry, source, target)
        if len(old._with_mirror) > len(new._with_mirror):
            log.warning("%r has a mirror and %r has none, so one copy will be left", old, new)
        if new.name == INLINE:
            run.database.ask(prepare_for_inline)
        is_inline = old.name == INLINE
        items = (
            INLINE_CONTENTS if is_inline else USED_OBJECTS.where(blobs.c.storage_name == old.name)
        )
        with run.step(step := "contents" if is_inline else "objects", items):
            for problem in absent_mirrors(run):
                if problem.storage_name in (old.name, new.name):
                    run.report(problem)
            if is_inline and not run.problems:
                move_out(run, new)
                # A writer that has the target still keeps small contents in the database.
                items = (
                    items.where(contents.c.inline_for != new.name)
                    if run.survey.version > 1
                    else items
                )
            for group in () if is_inline or run.problems else walk(run, items):
                used = [one for one in group if one.extents]
                for one, count in (
                    move_in(run, used) if new.name == INLINE else relocate(run, used, new)
                ):
                    run.counts.update(
                        objects_moved=1, contents_moved=count, bytes_moved=one.used_size
                    )
            if (left := run.count(items)) and not run.problems:
                message = (
                    f"{old.name!r} still has {step} in use ({left}), "
                    "which were written or shared during the move. Have all writers use "
                    f"{new.name!r}, and run it again."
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
            f"The source and the target are both {old.name!r}. Register the new location under a "
            "name= of its own."
        )
    if old.durable and not new.durable:
        raise InvalidOptionError(
            f"The values would be lost when this process ends, as {new!r} does not outlive it. "
            "Move them to a folder or a bucket."
        )
    return old, new


def relocate(
    run: Run,
    objects: Sequence[StoredObject],
    target: Storage | None = None,
    source: Callable[[StoredObject], Generator[bytes, None, None]] = read,
) -> Iterator[tuple[StoredObject, int]]:
    """Copy what is used of each object, to `target` or within its storage.

    Yield each object that was replaced, with the number of its contents. One that turns out to be
    damaged is reported, and gets `damaged` set.
    """

    def copy(old: StoredObject) -> StoredObject:
        # Changed bytes show at an object's end, and only the next read can turn to the mirror.
        for _ in old.storage._with_mirror[1:]:
            with suppress(Damage):
                return _copy(run, old, target or old.storage, source(old))
        return _copy(run, old, target or old.storage, source(old))

    for old, new in for_each(run, copy, objects):
        old.damaged = isinstance(new, Damage)
        if isinstance(new, Damage):
            report_damage(run, old, {old.storage: new})
        # If this raises, it may have committed all the same. The copy then stays.
        elif count := _switch(run, old, new):
            yield old, count
        else:
            delete(run, [new])


def _copy(
    run: Run, old: StoredObject, target: Storage, chunks: Generator[bytes, None, None]
) -> StoredObject:
    extension, blob_id = PurePosixPath(old.key).suffix, uuid7(lineage_of(old.id))
    with closing(chunks):
        blob = write_object(
            target, run.database_id, chunks, old.used_size, old.content_type, extension, blob_id
        )
    new = StoredObject(blob.id, target.name, blob.key, blob.size, old.content_hash, storage=target)
    offsets = accumulate((extent.size for extent in old.extents), initial=0)
    new.extents = [p._replace(offset=at) for p, at in zip(old.extents, offsets, strict=False)]
    new.mirrored = blob.mirrored
    for copy in target._with_mirror:
        try:
            check(replace(new, storage=copy))
        except Damage as damage:
            with suppress(Exception):
                delete_copies(new)
            raise StorageError(f"The bytes that were copied to {copy!r} {damage}.") from None
    return new


def _switch(run: Run, old: StoredObject, new: StoredObject) -> int:
    """Point the contents at the copy, and return their number. With 0, the copy has no row."""
    offsets = {was: now.offset for was, now in zip(old.extents, new.extents, strict=True)}
    name = new.storage.name
    # `insert_blobs` raises if a collector has taken the copy for an orphan.
    with suppress(StorageError), run.database.writing() as connection:
        if not lock_among(connection, OBJECTS, blobs.c.id, [old.id]):
            return 0
        using = select_among(connection, CONTENTS, contents.c.blob_id, [old.id])
        if not offsets.keys() <= set(map(extent_of, using)):
            return 0  # The copy has bytes that have been removed meanwhile, perhaps by `erase`.
        # A content that came to share a range which was not copied keeps the old object alive.
        moves = [
            {"manifest": content.manifest_id, "name": content.content_key, "blob_offset": offset}
            for content in using
            if (offset := offsets.get(extent_of(content))) is not None
        ]
        if moves:
            insert_blobs(connection, [new])
            connection.execute(_SWITCH.values(blob_id=new.id, storage_name=name), moves)
            old.released_at = Run.now()
            retire = blobs.update().where(blobs.c.id == old.id)
            connection.execute(retire.values(released_at=old.released_at))
        return len(moves)
    return 0
