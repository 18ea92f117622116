"""Reading and inserting the rows of manifests, many at a time."""

from __future__ import annotations

import json
from collections import namedtuple
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import cache, lru_cache
from typing import Any
from uuid import UUID

from sqlalchemy import Connection, Executable, Table, null, select
from sqlalchemy.exc import IntegrityError

from labox_orm.core import MissingContentError, StorageError
from labox_orm.db import tables
from labox_orm.db.backends import backend_of
from labox_orm.db.backends.base import Backend
from labox_orm.db.rows import HASH_ALGORITHM, Blob, Content, Manifest, batches
from labox_orm.db.schema import database_id, explain_missing_tables, refuse_row_security

_BLOB = (
    *("id", "storage_name", "storage_key", "size", "content_hash"),
    *("damaged", "tombstone", "mirrored"),
)
_MANIFEST = (
    *("id", "created_at", "class_id", "unpacker_name", "tags"),
    *("saved_for", "keep_versions", "previous_id"),
)
_CONTENT = (
    *("manifest_id", "position", "content_key", "serializer_name", "content_type"),
    *("content_encoding", "content_size", "content_hash", "content_hash_algorithm"),
    *("storage_name", "blob_id", "blob_offset"),
)

_class_id = lru_cache(maxsize=1024)(UUID)


# A content with its manifest and blob. Its fields are read faster than those of SQLAlchemy's `Row`.
_Row = namedtuple(
    "_Row",
    "manifest_id class_id unpacker_name saved_for tags "
    "content_key serializer_name content_type content_encoding content_size content_hash "
    "blob_offset blob_id storage_name storage_key blob_size blob_hash version",
)


@cache
def _query(backend: Backend, tags: bool) -> Executable:
    manifests, contents, blobs = tables.manifests.c, tables.contents.c, tables.blobs.c
    columns = {**contents, **manifests, **blobs} | {
        "manifest_id": backend.as_hex(manifests.id),
        "class_id": backend.as_hex(manifests.class_id),
        "tags": manifests.tags if tags else null(),
        "content_hash": contents.content_hash,
        "blob_id": backend.as_hex(contents.blob_id),
        "blob_size": blobs.size,
        "blob_hash": blobs.content_hash,
        "version": select(tables.schema.c.version).scalar_subquery(),
    }
    return (
        select(*(columns[name] for name in _Row._fields))
        .select_from(tables.manifests.outerjoin(tables.contents).outerjoin(tables.blobs))
        .where(backend.is_among(manifests.id))
        .order_by(contents.position)
    )


def select_manifests(
    connection: Connection, ids: Iterable[UUID], *, tags: bool = False
) -> dict[UUID, Manifest]:
    """Return the manifests that exist, with all that loading them needs."""
    backend = backend_of(connection)
    query = _query(backend, tags)
    wanted = {manifest_id.hex: manifest_id for manifest_id in ids}
    found: dict[str, Manifest] = {}
    blobs: dict[str, Blob] = {}
    for batch in batches(wanted):
        with explain_missing_tables():
            rows = list(map(_Row._make, connection.execute(query, backend.among(batch)).all()))
        if not rows or rows[0].version not in tables.SUPPORTED_VERSIONS:
            database_id(connection)  # This raises if the version is the cause.
        if len({row.manifest_id for row in rows if row.storage_key}) < len(batch):
            refuse_row_security(connection)
        for row in rows:
            if (manifest := found.get(row.manifest_id)) is None:
                manifest = found[row.manifest_id] = Manifest(
                    wanted[row.manifest_id],
                    None,
                    row.class_id and _class_id(row.class_id),
                    row.unpacker_name,
                    row.tags if tags else {},
                    row.saved_for,
                )
            if row.blob_id is None:
                continue
            if (blob := blobs.get(row.blob_id)) is None:
                blob = blobs[row.blob_id] = Blob(
                    UUID(row.blob_id),
                    row.storage_name,
                    row.storage_key,
                    row.blob_size,
                    row.blob_hash,
                )
            content = Content(
                row.content_key,
                row.serializer_name,
                row.content_type,
                row.content_encoding,
                row.content_size,
                row.content_hash,
                blob,
                row.blob_offset,
            )
            manifest.contents.append(content)
    return {manifest.id: manifest for manifest in found.values()}


def missing_manifest(connection: Connection, manifest: Manifest) -> MissingContentError:
    where = "this database. It"
    if schema := connection.schema_for_object(tables.manifests):
        where = (
            f"the schema {schema!r}, where schema_translate_map puts the labox tables. If its row "
            "is in a table that tenants share, read that without the map. Otherwise it"
        )
    error = MissingContentError(
        f"{manifest.describe()}: there is no such manifest in {where} was deleted, collected or "
        "rolled back, or it belongs to another database or shard. Assign a new value, or restore "
        "it from a backup."
    )
    error.manifest_id = manifest.id
    return error


def check_whole(manifest: Manifest) -> None:
    """Refuse a manifest that has lost rows. Only a user's unpacker may give no contents."""
    has_contents = manifest.contents or not manifest.unpacker_name.startswith("labox.")
    if has_contents and all(content.blob.key for content in manifest.contents):
        return
    error = MissingContentError(
        f"{manifest.describe()}: labox_{'blobs' if has_contents else 'contents'} has lost its "
        "rows. Restore all tables from one backup, or assign a new value."
    )
    error.manifest_id = manifest.id
    raise error


def insert_blobs(connection: Connection, blobs: Sequence[Blob]) -> None:
    # Tables of version 1 lack the last column.
    names = _BLOB if any(blob.mirrored for blob in blobs) else _BLOB[:-1]
    rows = (
        (b.id.hex, b.storage_name, b.key, b.size, b.content_hash, False, False, b.mirrored or None)
        for b in blobs
    )
    try:
        _insert(connection, tables.blobs, names, (row[: len(names)] for row in rows))
    except IntegrityError as error:
        raise StorageError(
            "A collection removed an object between its upload and its row. Roll back and try "
            "again, and give `collect` a grace longer than any upload."
        ) from error


def insert_manifests(connection: Connection, manifests: Sequence[Manifest]) -> None:
    as_text = backend_of(connection).time_as_text
    now = as_text(datetime.now(UTC))
    manifest_rows = (
        (
            manifest.id.hex,
            as_text(manifest.created_at) if manifest.created_at else now,
            manifest.class_id and manifest.class_id.hex,
            manifest.unpacker_name,
            json.dumps(manifest.tags) if manifest.tags else "{}",
            manifest.saved_for,
            manifest.keep_versions,
            manifest.previous_id and manifest.previous_id.hex,
        )
        for manifest in manifests
    )
    content_rows = (
        (
            manifest.id.hex,
            position,
            content.key,
            content.serializer_name,
            content.content_type,
            content.content_encoding,
            content.size,
            content.hash,
            HASH_ALGORITHM,
            content.blob.storage_name,
            content.blob.id.hex,
            content.offset,
        )
        for manifest in manifests
        for position, content in enumerate(manifest.contents)
    )
    _insert(connection, tables.manifests, _MANIFEST, manifest_rows)
    _insert(connection, tables.contents, _CONTENT, content_rows)


def _insert(
    connection: Connection, table: Table, names: tuple[str, ...], rows: Iterable[Any]
) -> None:
    for batch in batches(rows):
        backend_of(connection).insert_rows(connection, table, names, batch)
