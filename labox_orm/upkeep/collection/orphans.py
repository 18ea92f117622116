"""The collector's last step: removing objects that have no row."""

from __future__ import annotations

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from uuid import UUID

from sqlalchemy import exists, select
from sqlalchemy.exc import IntegrityError

from labox_orm.core import BusyError, ConfigurationError, Storage
from labox_orm.db import BATCH_SIZE, Query, batches, blobs, select_among
from labox_orm.upkeep.objects import StoredObject, delete
from labox_orm.upkeep.run import Run

# This matches our keys, with any suffix such as `.partial`. Never delete a key that does not match.
_KEY = re.compile(r"(?a)[0-9a-f]{32}/([0-9a-f]{2})/([0-9a-f]{12}7[0-9a-f]{17}\1)\.[\w.-]{1,150}")
_EPOCH = datetime.fromtimestamp(0, UTC)
_ROWS: Query = select(*blobs.c["id", "tombstone"])


def collect_orphans(run: Run, grace: timedelta, *, dry_run: bool) -> None:
    locations = {storage.location or id(storage): storage for storage in run.storages.values()}
    for storage in locations.values():
        for found in batches(_listed(run, storage), BATCH_SIZE):
            with run.database.reading() as connection:
                rows = select_among(connection, _ROWS, blobs.c.id, {one.id for one in found})
            has_tombstone = {row.id: row.tombstone for row in rows}
            for one in found:
                if one.id not in has_tombstone and _age(one.id) >= grace:
                    has_tombstone[one.id] = dry_run or _add_tombstone(run, one)
            orphans = [one for one in found if has_tombstone.get(one.id)]
            run.counts["orphans_removed"] += len(orphans if dry_run else delete(run, orphans))
            run.advance(len(found))


def _listed(run: Run, storage: Storage) -> Iterator[StoredObject]:
    prefix = f"{run.database_id.hex}/"
    try:
        for key in storage.keys(prefix):
            if not run.is_up(storage.name):
                return
            if key.startswith(prefix) and (match := _KEY.fullmatch(key)):
                yield StoredObject(UUID(match[2]), storage.name, key, 0, storage=storage)
    except Exception as error:
        # A storage may be registered without a location. That is a fault only if rows name it.
        if not isinstance(error, ConfigurationError) or _is_used(run, storage):
            run.failed(storage, prefix, error)


def _is_used(run: Run, storage: Storage) -> bool:
    with run.database.reading() as connection:
        return bool(connection.scalar(select(exists().where(blobs.c.storage_name == storage.name))))


def _age(blob_id: UUID) -> timedelta:
    return Run.now() - _EPOCH - timedelta(milliseconds=blob_id.int >> 80)


def _add_tombstone(run: Run, one: StoredObject) -> bool:
    """Take an object's id with a tombstone, so that a writer still under way cannot."""
    tombstone = blobs.insert().values(
        id=one.id,
        storage_name=one.storage.name,
        storage_key=one.key,
        size=0,
        damaged=False,
        tombstone=True,
    )
    try:
        with run.database.writing(wait=False) as connection:
            connection.execute(tombstone)
    except IntegrityError:
        return False  # The writer has committed.
    except BusyError:
        if not run.database.backend.has_row_locks:
            raise  # The one write lock would block every other tombstone too.
        return False  # The writer has inserted its row.
    return True
