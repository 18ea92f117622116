"""The collector's first step: marking manifests that nothing needs, and later removing them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from uuid import UUID

from sqlalchemy import Connection, select
from sqlalchemy.exc import IntegrityError

from labox_orm import db
from labox_orm.core import ConfigurationError
from labox_orm.upkeep.collection.reachability import MANIFESTS, Reachability
from labox_orm.upkeep.run import Run

_USES: db.Query = select(*db.contents.c["manifest_id", "blob_id"]).distinct()
_RELEASES: db.Query = select(*db.blobs.c["id", "released_at"])


@dataclass
class Verdict:
    """What is to become of a batch of manifests."""

    time: datetime
    to_mark: list[UUID] = field(default_factory=list)
    to_unmark: list[UUID] = field(default_factory=list)
    expired: dict[UUID, datetime] = field(default_factory=dict)
    """Each with the time since which it is known to be unreferenced."""
    waiting: int = 0


def decide(
    connection: Connection, reachability: Reachability, rows: Sequence[db.AnyRow], grace: timedelta
) -> Verdict:
    unneeded = reachability.unneeded(connection, rows)
    verdict = Verdict(Run.now())
    for row in rows:
        mark = row.unreferenced_at
        if row.id not in unneeded:
            if mark:
                verdict.to_unmark.append(row.id)
        elif verdict.time - (mark or verdict.time) >= grace:
            verdict.expired[row.id] = mark or verdict.time
        elif mark:
            verdict.waiting += 1
        else:
            verdict.to_mark.append(row.id)
    return verdict


def collect_manifests(
    run: Run, reachability: Reachability, grace: timedelta, *, dry_run: bool
) -> None:
    for rows in run.database.walk(MANIFESTS, db.manifests.c.id):
        with run.database.reading() as connection:
            verdict = decide(connection, reachability, rows, grace)
        run.counts["manifests_waiting"] += verdict.waiting
        if not dry_run and (ids := [*verdict.to_mark, *verdict.to_unmark, *verdict.expired]):
            with run.database.writing() as connection:
                # The second look counts, since no row or table can come to refer to a locked row.
                locked = db.lock_among(connection, MANIFESTS, db.manifests.c.id, ids)
                reachability.read_catalog(connection)
                verdict = decide(connection, reachability, locked, grace)
                _carry_out(connection, verdict)
        run.counts["manifests_waiting"] += len(verdict.to_mark)
        run.counts["manifests_removed"] += len(verdict.expired)
        run.advance(len(rows))


def _carry_out(connection: Connection, verdict: Verdict) -> None:
    for mark, ids in ((verdict.time, verdict.to_mark), (None, verdict.to_unmark)):
        db.execute_among(
            connection, db.manifests.update().values(unreferenced_at=mark), db.manifests.c.id, ids
        )
    _release(connection, verdict.expired)
    ids = list(verdict.expired)
    db.execute_among(connection, db.contents.delete(), db.contents.c.manifest_id, ids)
    try:
        db.execute_among(connection, db.manifests.delete(), db.manifests.c.id, ids)
    except IntegrityError as error:
        raise ConfigurationError(
            "A table that is hidden from this user refers to manifests, so none can be proved "
            "unreferenced. Connect as a user who may read every table."
        ) from error


def _release(connection: Connection, expired: dict[UUID, datetime]) -> None:
    """Pass the manifests' marks on to their blobs. Spare those whose blobs others have locked."""
    uses = db.select_among(connection, _USES, db.contents.c.manifest_id, expired)
    # Whoever changes a content locks its blob first, so that nobody waits for a content.
    locked = db.lock_among(
        connection, _RELEASES, db.blobs.c.id, {use.blob_id for use in uses}, shareable=True
    )
    released = {row.id: row.released_at for row in locked}
    for use in uses:
        if use.blob_id not in released:
            expired.pop(use.manifest_id, None)
    for use in uses:
        if mark := expired.get(use.manifest_id):
            released[use.blob_id] = max(mark, released[use.blob_id] or mark)
    by_time: dict[datetime, list[UUID]] = defaultdict(list)
    for row in locked:
        if released[row.id] != row.released_at:
            by_time[released[row.id]].append(row.id)
    for time, ids in by_time.items():
        db.execute_among(connection, db.blobs.update().values(released_at=time), db.blobs.c.id, ids)
