"""What upkeep remembers from one run to the next.

A note is a tombstone in labox_blobs, with its text as the key and its time as `released_at`. So it
needs no table that version 1 lacks, and release 1 passes over it. Its id is a UUID of version 8,
which no object has.
"""

from __future__ import annotations

from datetime import datetime
from hashlib import sha256
from uuid import UUID

from sqlalchemy import Connection, select

from labox_orm.db.tables import blobs

_VERSION_8 = 8 << 76 | 2 << 62
# A note's id starts with zeros where an object's has its time, so one range finds them all.
IS_NOTE = blobs.c.id < UUID(int=1 << 80)

MADE_ANEW = "table made anew"
"""The note that labox_blobs has been made again beside an older labox_schema, and so was lost."""


def read_notes(connection: Connection) -> dict[str, datetime]:
    rows = connection.execute(select(*blobs.c["storage_key", "released_at"]).where(IS_NOTE))
    return {row.storage_key: row.released_at for row in rows}


def write_note(connection: Connection, text: str, time: datetime) -> None:
    drop_note(connection, text)
    connection.execute(blobs.insert(), tombstone(_id_of(text), "", text, time))


def drop_note(connection: Connection, text: str) -> None:
    connection.execute(blobs.delete().where(blobs.c.id == _id_of(text)))


def sighting_id(blob_id: UUID) -> UUID:
    """Return the id of the note that says when an object was first seen without its row."""
    return UUID(int=blob_id.int & ~(15 << 76) | 8 << 76)


def tombstone(
    row_id: UUID, storage_name: str, key: str, time: datetime | None = None
) -> dict[str, object]:
    names = {"id": row_id, "storage_name": storage_name, "storage_key": key}
    return names | {"size": 0, "released_at": time, "damaged": False, "tombstone": True}


def _id_of(text: str) -> UUID:
    return UUID(int=_VERSION_8 | int.from_bytes(sha256(text.encode()).digest()[:7]))
