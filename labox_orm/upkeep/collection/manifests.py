"""The collector's first step: marking manifests that nothing needs, and later removing them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from uuid import UUID

from sqlalchemy import Connection, select
from sqlalchemy.exc import DBAPIError

from labox_orm import db
from labox_orm.core import ConfigurationError
from labox_orm.upkeep.collection.sweep import Sweep
from labox_orm.upkeep.reachability import MANIFESTS
from labox_orm.upkeep.run import Run

_USES: db.Query = select(*db.contents.c["manifest_id", "blob_id"]).distinct()
_USES = _USES.where(db.contents.c.blob_id.is_not(None))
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


def decide(connection: Connection, sweep: Sweep, rows: Sequence[db.AnyRow]) -> Verdict:
    unneeded, grace = sweep.reachability.unneeded(connection, rows), sweep.grace
    verdict = Verdict(Run.now())
    for row in rows:
        mark = row.unreferenced_at
        if row.id not in unneeded:
            if mark:
                verdict.to_unmark.append(row.id)
        elif sweep.run.has_refused:
            continue
        elif grace.has_passed(mark):
            verdict.expired[row.id] = min(mark or verdict.time, verdict.time)
        elif grace.has_begun(mark):
            verdict.waiting += 1
        else:
            verdict.to_mark.append(row.id)
    return verdict


def collect_manifests(sweep: Sweep) -> None:
    run = sweep.run
    for window in run.over(run.survey.manifest_windows, db.manifests.c.id):
        for rows in db.batches(sweep.reachability.candidates(window), db.BATCH_SIZE):
            _collect(sweep, rows)
        if not run.database.backend.enforces_foreign_keys and not run.has_refused:
            _cascade(sweep, window)


def _collect(sweep: Sweep, rows: Sequence[db.AnyRow]) -> None:
    run = sweep.run
    verdict = run.database.ask(partial(decide, sweep=sweep, rows=_of_shard(run, rows)))
    if sweep.dry_run or run.shard.total > 1:
        uses = run.database.read_among(_USES, db.contents.c.manifest_id, verdict.expired)
        sweep.release(use.blob_id for use in uses)
    run.counts["manifests_waiting"] += verdict.waiting
    if not sweep.dry_run and (ids := [*verdict.to_mark, *verdict.to_unmark, *verdict.expired]):
        with run.database.writing() as connection:
            # The second look counts, since no row or table can come to refer to a locked row.
            locked = db.lock_among(connection, MANIFESTS, db.manifests.c.id, ids)
            sweep.reachability.read_catalog(connection)
            verdict = decide(connection, sweep, locked)
            for mark, marked in ((verdict.time, verdict.to_mark), (None, verdict.to_unmark)):
                change = db.manifests.update().values(unreferenced_at=mark)
                db.execute_among(connection, change, db.manifests.c.id, marked)
            remove_manifests(connection, verdict.expired)
    run.counts["manifests_waiting"] += len(verdict.to_mark)
    run.counts["manifests_removed"] += len(verdict.expired)


def _of_shard(run: Run, rows: Sequence[db.AnyRow]) -> Sequence[db.AnyRow]:
    """A manifest goes with its first content's object, so that one shard rewrites a pack, once."""
    if run.shard.total == 1:
        return rows
    first = _USES.where(db.contents.c.position == 0)
    uses = run.database.read_among(first, db.contents.c.manifest_id, (row.id for row in rows))
    blob_ids = {use.manifest_id: use.blob_id for use in uses}
    return [row for row in rows if run.shard.has(blob_ids.get(row.id, row.id))]


def _cascade(sweep: Sweep, window: db.Window) -> None:
    """Remove the contents of manifests that SQL has deleted while SQLite enforced no keys."""
    database, key = sweep.run.database, db.contents.c.manifest_id
    is_left = window.has(key) & database.backend.is_absent(key, db.manifests.c.id, window.has)
    blob_ids = [row[0] for row in database.read(select(db.contents.c.blob_id).where(is_left))]
    sweep.release(filter(None, blob_ids))
    if blob_ids and not sweep.dry_run:
        with database.writing() as connection:
            restart = db.blobs.update().values(released_at=None)
            db.execute_among(connection, restart, db.blobs.c.id, list(set(blob_ids) - {None}))
            connection.execute(db.contents.delete().where(is_left))


def remove_manifests(
    connection: Connection, expired: dict[UUID, datetime], *, wait: bool = False
) -> None:
    """Delete locked manifests and their contents. Any that must stay are taken out of `expired`."""
    _release(connection, expired, wait=wait)
    ids = list(expired)
    db.execute_among(connection, db.contents.delete(), db.contents.c.manifest_id, ids)
    try:
        db.execute_among(connection, db.manifests.delete(), db.manifests.c.id, ids)
    except DBAPIError as error:
        if not db.backend_of(connection).is_still_referenced(error):
            raise
        raise ConfigurationError(
            "A table that is hidden from this user refers to manifests, so none can be proved "
            "unreferenced. Connect as a user who may read every table."
        ) from error


def _release(connection: Connection, expired: dict[UUID, datetime], *, wait: bool) -> None:
    """Pass the manifests' marks on to their blobs. Spare those whose blobs others have locked."""
    uses = db.select_among(connection, _USES, db.contents.c.manifest_id, expired)
    # Whoever changes a content locks its blob first, so that nobody waits for a content.
    locked = db.lock_among(
        connection,
        _RELEASES,
        db.blobs.c.id,
        {use.blob_id for use in uses},
        shareable=True,
        wait=wait,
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
