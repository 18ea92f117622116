"""Putting contents into a new object: copy, check, switch, and retire the old one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import accumulate
from pathlib import PurePosixPath

from sqlalchemy import bindparam

from labox_orm.core import Storage, StorageError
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
    USERS,
    Piece,
    StoredObject,
    check,
    delete,
    each,
    read,
)
from labox_orm.upkeep.run import Run

_SWITCH = contents.update().where(
    contents.c.manifest_id == bindparam("manifest"), contents.c.content_key == bindparam("name")
)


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
