"""Reading and inserting the rows of manifests, many at a time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from uuid import UUID

from sqlalchemy import Connection, bindparam, select
from sqlalchemy.exc import IntegrityError

from labox_orm.core._errors import MissingContentError, StorageError
from labox_orm.store import _tables as tables
from labox_orm.store._model import HASH_ALGORITHM, Blob, Content, Manifest, batches
from labox_orm.store._schema import database_id, explain_missing_tables

_SELECT = (
    select(
        select(tables.schema.c.version).scalar_subquery(),
        *tables.manifests.c["id", "class_id", "unpacker_name", "saved_for"],
        *tables.blobs.c["id", "storage_name", "storage_key", "size", "content_hash"],
        *tables.contents.c["content_key", "serializer_name", "content_type", "content_encoding"],
        *tables.contents.c["content_size", "content_hash", "blob_offset"],
    )
    .select_from(tables.manifests.outerjoin(tables.contents).outerjoin(tables.blobs))
    .where(tables.manifests.c.id.in_(bindparam("ids", expanding=True)))
    .order_by(tables.contents.c.position)
)


def select_manifests(
    connection: Connection, ids: Iterable[UUID], *, tags: bool = False
) -> dict[UUID, Manifest]:
    """Return the manifests that exist, with all that loading them needs."""
    query = _SELECT.add_columns(tables.manifests.c.tags) if tags else _SELECT
    found: dict[UUID, Manifest] = {}
    blobs: dict[str, Blob] = {}
    for batch in batches(ids):
        with explain_missing_tables():
            rows = connection.execute(query, {"ids": batch}).all()
        if not rows or rows[0][0] != tables.VERSION:
            database_id(connection)  # raises if the version is the cause
        for row in rows:
            _, manifest_id, class_id, unpacker_name, saved_for = row[:5]
            if (manifest := found.get(manifest_id)) is None:
                manifest = Manifest(manifest_id, None, class_id, unpacker_name, {}, saved_for)
                found[manifest_id] = manifest
                if tags:
                    manifest.tags = row[-1]
            if (key := row[7]) is not None:
                if (blob := blobs.get(key)) is None:
                    blob = blobs[key] = Blob(*row[5:10])
                name, serializer, content_type, encoding, size, digest, offset = row[10:17]
                manifest.contents.append(
                    Content(name, serializer, content_type, encoding, size, digest, blob, offset)
                )
    return found


def missing_manifest(manifest: Manifest) -> MissingContentError:
    error = MissingContentError(
        f"{manifest.place()}: there is no such manifest in this database. It was deleted, "
        "collected or rolled back. Assign a new value, or restore it from a backup."
    )
    error.manifest_id = manifest.id
    return error


def insert_blobs(connection: Connection, blobs: Sequence[Blob]) -> None:
    rows = [
        {
            "id": blob.id,
            "storage_name": blob.storage_name,
            "storage_key": blob.key,
            "size": blob.size,
            "content_hash": blob.content_hash,
            "damaged": False,
            "tombstone": False,
        }
        for blob in blobs
    ]
    try:
        if rows:
            connection.execute(tables.blobs.insert(), rows)
    except IntegrityError as error:
        raise StorageError(
            "A collection removed an object between its upload and its row. Roll back and try "
            "again, and give `collect` a grace longer than any upload."
        ) from error


def insert_manifests(connection: Connection, manifests: Sequence[Manifest]) -> None:
    now = datetime.now(UTC)
    manifest_rows = [
        {
            "id": manifest.id,
            "created_at": now,
            "class_id": manifest.class_id,
            "unpacker_name": manifest.unpacker_name,
            "tags": manifest.tags,
            "saved_for": manifest.saved_for,
            "keep_versions": manifest.keep_versions,
            "previous_id": manifest.previous_id,
        }
        for manifest in manifests
    ]
    content_rows = [
        {
            "manifest_id": manifest.id,
            "content_key": content.key,
            "position": position,
            "content_type": content.content_type,
            "content_encoding": content.content_encoding,
            "content_size": content.size,
            "content_hash": content.hash,
            "content_hash_algorithm": HASH_ALGORITHM,
            "serializer_name": content.serializer_name,
            "storage_name": content.blob.storage_name,
            "blob_id": content.blob.id,
            "blob_offset": content.offset,
        }
        for manifest in manifests
        for position, content in enumerate(manifest.contents)
    ]
    for table, rows in ((tables.manifests, manifest_rows), (tables.contents, content_rows)):
        if rows:
            connection.execute(table.insert(), rows)
