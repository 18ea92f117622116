"""What a save first checks. The wrong storage, above all, takes bytes without complaint."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from uuid import UUID
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, null, select, union

from labox_orm import db
from labox_orm.core import LaboxWarning, Storage
from labox_orm.store.columns import find_column
from labox_orm.store.sessions import run_blocking

SAMPLE_SIZE = 8
# A writer looks only among so many of the oldest and newest blobs, as no index finds a storage's.
_ENDS = 100

_sampled: WeakKeyDictionary[Storage, set[UUID]] = WeakKeyDictionary()
_with_same_tables: set[tuple[UUID, str | None, str | None]] = set()


def check_storage(connection: Connection, storage: Storage, database: UUID, version: int) -> None:
    engine = connection.engine
    if len(storage._with_mirror) > 1 and version < 2:
        db.require_version(connection, 2, "A mirror")
    if not storage.durable and not db.backend_of(engine).is_in_memory(engine.url):
        _warn(
            f"The values in {storage!r} are lost when this process ends, but their rows will "
            'stay. Use a folder or a bucket: configure(storage="./blobs").'
        )
    elif database not in (sampled := _sampled.setdefault(storage, set())):
        sampled.add(database)
        if not db.backend_of(engine).reads_conflict(connection):
            _check_sample(connection, storage, version)


def check_tenant(connection: Connection, database: UUID, saved: Iterable[db.Manifest]) -> None:
    """Explain it if `schema_translate_map` has moved our tables away from a column's own."""
    for name in {manifest.saved_for for manifest in saved}:
        if (found := find_column(name)) and found.column.table.schema:
            checked = database, connection.schema_for_object(found.column.table), name
            if checked not in _with_same_tables:
                db.check_same_tables(connection, found.column)
                _with_same_tables.add(checked)


def lacks_all(storage: Storage, keys: Sequence[str]) -> bool:
    return bool(keys) and all(storage.size(key) is None for key in keys)


def describe_lack(storage: Storage, copy: Storage, keys: Sequence[str]) -> str:
    """Say what `lacks_all` has found in a storage or its mirror, and what may be the cause."""
    subject = repr(storage) if copy is storage else f"The mirror of {storage!r}"
    return (
        f"{subject}{f' at {copy.location!r}' if copy.location else ''} has none of a sample of "
        f"{len(keys)} of the objects that the database records in it, such as {keys[0]!r}. It may "
        "be the wrong folder or bucket (a relative path depends on where the process starts), or "
        "its disk may not be mounted."
    )


def _check_sample(connection: Connection, storage: Storage, version: int) -> None:
    rows = _oldest_first(connection, storage, version)
    # The oldest are asked for, since the newest may be what this job wrote there the last time.
    keys = [row.storage_key for row in rows][:SAMPLE_SIZE]
    mirrored = [row.storage_key for row in rows if row.mirrored][:SAMPLE_SIZE]
    for copy, sample in zip(storage._with_mirror, (keys, mirrored), strict=False):
        is_lacking = False
        with suppress(Exception):  # The write will report a storage that is down.
            is_lacking = bool(sample) and run_blocking(lacks_all, copy, sample)
        # `collect` may have removed the whole sample meanwhile.
        if is_lacking and rows[:1] == _oldest_first(connection, storage, version)[:1]:
            _warn(
                f"{describe_lack(storage, copy, sample)} Other processes will then not find what "
                "this one writes."
            )
    if mirrored and len(storage._with_mirror) == 1:
        _warn(
            f"The database records a mirror of {storage!r}, but this process has none, so what it "
            "writes has one copy. Configure it with mirror=, and run `labox-orm repair`."
        )


def _oldest_first(connection: Connection, storage: Storage, version: int) -> Sequence[db.AnyRow]:
    blobs = db.blobs.c
    mirrored = blobs.mirrored if version > 1 else null().label("mirrored")
    rows = select(*blobs["id", "storage_name", "storage_key", "tombstone"], mirrored)
    ends = [rows.order_by(order).limit(_ENDS).subquery() for order in (blobs.id, blobs.id.desc())]
    both = union(
        *(select(end).where(end.c.storage_name == storage.name, ~end.c.tombstone) for end in ends)
    )
    return sorted(connection.execute(both))


def _warn(message: str) -> None:
    warnings.warn(message, LaboxWarning, stacklevel=3)
