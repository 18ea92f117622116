"""The marks from which a grace counts, as far as writers must know of them."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta
from uuid import UUID

from sqlalchemy import Connection, literal_column, select

from labox_orm.db.backends import backend_of
from labox_orm.db.tables import blobs, contents, manifests
from labox_orm.db.transactions import execute_among

CLOCK_TOLERANCE = timedelta(minutes=15)
"""Clocks that differ by less than this agree."""

IS_UNMARKED = manifests.c.unreferenced_at.is_(None)
IS_IN_USE = (
    select(contents.c.blob_id)
    .join(manifests)
    .where(contents.c.blob_id == blobs.c.id, IS_UNMARKED)
    .exists()
)
"""Whether a blob has a content that is not marked for removal."""


def server_time(connection: Connection) -> datetime | None:
    sql = backend_of(connection).clock
    now: datetime | None = connection.scalar(select(literal_column(sql))) if sql else None
    return now and now.replace(tzinfo=UTC)


def release_contents(connection: Connection, manifest_id: UUID) -> None:
    """Delete a manifest's contents, and start the grace of the blobs that nothing else uses.

    With a clock that seems to be behind, that is left to the next `collect`.
    """
    now = datetime.now(UTC)
    newest = select(manifests.c.created_at).order_by(manifests.c.id.desc()).limit(1)
    witnesses = filter(None, (connection.scalar(newest), server_time(connection)))
    mark = now if all(it <= now + CLOCK_TOLERANCE for it in witnesses) else None
    its_contents = contents.c.manifest_id == manifest_id
    ids = sorted(set(connection.scalars(select(contents.c.blob_id).where(its_contents))) - {None})
    # Whoever changes a content locks its blob first, so that nobody waits for a content.
    execute_among(connection, blobs.update().values(released_at=None), blobs.c.id, ids)
    connection.execute(contents.delete().where(its_contents))
    execute_among(
        connection, blobs.update().where(~IS_IN_USE).values(released_at=mark), blobs.c.id, ids
    )
