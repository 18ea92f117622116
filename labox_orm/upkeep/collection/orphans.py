"""The collector's last step: removing objects that have no row."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial
from uuid import UUID

from sqlalchemy import select
from sqlalchemy.exc import IntegrityError

from labox_orm.core import ConfigurationError, Storage
from labox_orm.db import (
    BATCH_SIZE,
    Query,
    batches,
    blobs,
    execute_among,
    hex_ids_among,
    sighting_id,
    tombstone,
    uploads,
)
from labox_orm.store import STAGED_EXTENSION
from labox_orm.upkeep.collection.sweep import Sweep
from labox_orm.upkeep.objects import KEY, StoredObject, add_tombstone, for_each
from labox_orm.upkeep.run import Run

_LISTED_AT_ONCE = 5_000
_ROWS: Query = select(*blobs.c["id", "tombstone", "released_at"])


def collect_orphans(sweep: Sweep) -> None:
    run = sweep.run
    started, problems = Run.now(), len(run.problems)
    locations = {
        copy.location or id(copy): (storage.name, copy)
        for storage in run.storages.values()
        for copy in storage._with_mirror
    }
    for name, copy in locations.values():
        for found in batches(_listed(run, name, copy), _LISTED_AT_ONCE):
            # Nearly all have rows, so this part handles the ids as text.
            with_rows = run.database.ask(
                partial(hex_ids_among, key=blobs.c.id, where=~blobs.c.tombstone, ids=dict(found))
            )
            rowless = [
                StoredObject(UUID(digits), name, key, 0, storage=copy)
                for digits, key in found
                if digits not in with_rows
            ]
            for batch in batches(rowless, BATCH_SIZE):
                _collect(sweep, _without_uploads(run, batch))
            run.advance(len(found))
    is_complete = len(run.problems) == problems and all(
        run.is_up(it[1]) for it in locations.values()
    )
    if is_complete and not sweep.dry_run:
        _drop_sightings(sweep, Run.now() - started)
    if run.survey.version > 1 and not sweep.dry_run:
        _drop_uploads(sweep)


def _without_uploads(run: Run, found: list[StoredObject]) -> list[StoredObject]:
    """Spare what a browser has sent for as long as its token is good, whatever the grace."""
    keys = [one.key for one in found if one.key.endswith(STAGED_EXTENSION)]
    if not keys or run.survey.version < 2:
        return found
    rows = uploads.c
    is_good = rows.storage_key.in_(keys) & ~rows.used & (rows.expires_at > Run.now())
    spared = {row.storage_key for row in run.database.read(select(rows.storage_key).where(is_good))}
    return [one for one in found if one.key not in spared]


def _drop_uploads(sweep: Sweep) -> None:
    """Until its row goes, a late token is told that it has expired or has been used."""
    database, rows = sweep.run.database, uploads.c
    longest = min(sweep.grace.length, timedelta(days=36_500))  # A date cannot be much earlier.
    query = select(rows.token_hash).where(rows.expires_at < Run.now() - longest)
    while due := [row.token_hash for row in database.read(query.limit(BATCH_SIZE))]:
        with database.writing() as connection:
            connection.execute(uploads.delete().where(rows.token_hash.in_(due)))


def _collect(sweep: Sweep, found: list[StoredObject]) -> None:
    run, grace = sweep.run, sweep.grace
    rows = run.database.read_among(_ROWS, blobs.c.id, {one.id for one in found})
    has_tombstone = {row.id: row.tombstone for row in rows}
    rowless = [one for one in found if has_tombstone.get(one.id, True)]
    rows = run.database.read_among(_ROWS, blobs.c.id, {sighting_id(it.id) for it in rowless})
    seen = {row.id: row.released_at for row in rows}
    due = [one for one in rowless if grace.has_passed(seen.get(sighting_id(one.id)))]
    run.counts["orphans_waiting"] += len(rowless) - len(due)
    if sweep.dry_run:
        run.counts["orphans_removed"] += len(due)
        return
    if grace.length:
        _note(run, [it for it in rowless if not grace.has_begun(seen.get(sighting_id(it.id)))])
    for one in due:
        if one.id not in has_tombstone:
            has_tombstone[one.id] = add_tombstone(run, one)
    orphans = [one for one in due if has_tombstone[one.id]]
    for _ in for_each(run, lambda one: one.storage.delete(one.key), orphans):
        run.counts["orphans_removed"] += 1


def _listed(run: Run, name: str, copy: Storage) -> Iterator[tuple[str, str]]:
    """Yield the id and the key of each of the shard's objects."""
    prefix = ""
    try:
        for prefix in (it + folder for it in run.survey.prefixes for folder in run.shard.folders):
            for key in copy.keys(prefix) if run.is_up(copy) else ():
                if not run.is_up(copy):
                    return
                if key.startswith(prefix) and (match := KEY.fullmatch(key)):
                    yield match[2], key
    except Exception as error:
        # A storage may be registered without a location. That is a fault only if rows name it.
        if not isinstance(error, ConfigurationError) or name in run.survey.objects("present"):
            run.failed(name, copy, prefix, error)


def _note(run: Run, orphans: list[StoredObject]) -> None:
    """Record that the objects were seen without rows now. This hinders no writer."""
    by_id = {sighting_id(one.id): one for one in orphans}
    rows = [
        tombstone(it, one.storage_name, one.key, Run.now()) for it, one in sorted(by_id.items())
    ]
    if rows:
        # Only another collector, which has seen them too, can be in the way.
        with suppress(IntegrityError), run.database.writing() as connection:
            execute_among(connection, blobs.delete(), blobs.c.id, list(by_id))
            connection.execute(blobs.insert(), rows)


def _drop_sightings(sweep: Sweep, duration: timedelta) -> None:
    """Drop the sightings whose objects have got rows, or were due when the listing began."""
    run = sweep.run
    query = _ROWS.add_columns(blobs.c.storage_key).where(
        blobs.c.tombstone, blobs.c.released_at.is_not(None), blobs.c.storage_name.in_(run.storages)
    )
    for window in run.survey.blob_windows:
        rows = run.database.read(query.where(window.has(blobs.c.id)))
        own = (row for row in rows if row.id.version == 8 and run.shard.has(row.id))
        for batch in batches(own, BATCH_SIZE):
            objects = {UUID(row.storage_key[36:68]): row for row in batch}
            found = run.database.read_among(_ROWS.where(~blobs.c.tombstone), blobs.c.id, objects)
            done = {objects[row.id].id for row in found}
            done.update(it.id for it in batch if sweep.grace.has_passed(it.released_at + duration))
            if done:
                with run.database.writing() as connection:
                    execute_among(connection, blobs.delete(), blobs.c.id, sorted(done))
