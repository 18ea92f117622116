"""Which objects a database may remove: those under its own prefix, and any that it has taken over.

A claim cannot tell a copy from a move, so a plain one is safe for both: the database gets a new
prefix, and what its rows name under any other is *inherited*, to be read but never removed.
"""

from __future__ import annotations

from datetime import UTC, datetime

from sqlalchemy import Connection, func, select

from labox_orm import db
from labox_orm.db import drop_note, read_notes, write_note

RESTART_AT = "restart marks"
"""The note of a time from which on the next `collect` makes all marks wait again."""
_OWNS = "owns "
_PREFIX = func.substr(db.blobs.c.storage_key, 1, 33)


def own_prefixes(connection: Connection) -> tuple[str, ...]:
    taken_over = [it.removeprefix(_OWNS) for it in read_notes(connection) if it.startswith(_OWNS)]
    return f"{db.database_id(connection).hex}/", *taken_over


def claim(connection: Connection, *, take_over: bool = False) -> None:
    """Make the database's present location its home, in the caller's transaction."""
    db.set_home(connection, new_id=not take_over)
    own, now = own_prefixes(connection), datetime.now(UTC)
    if not take_over:
        for prefix in own[1:]:
            drop_note(connection, _OWNS + prefix)
        return
    for prefix in connection.scalars(select(_PREFIX).where(~db.blobs.c.tombstone).distinct()).all():
        if prefix not in own:
            write_note(connection, _OWNS + prefix, now)
    # After a restore, what the marks call due may have been in use until a moment ago.
    write_note(connection, RESTART_AT, datetime.fromtimestamp(0, UTC))
