"""Reading and inserting the rows of manifests, many at a time."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from functools import cache, lru_cache
from typing import Any
from uuid import UUID

from sqlalchemy import Connection, Executable, select
from sqlalchemy.exc import IntegrityError

from labox_orm.core.errors import MissingContentError, StorageError
from labox_orm.db import tables
from labox_orm.db.many import among, as_hex, insert_rows, is_among, now_as_text
from labox_orm.db.rows import HASH_ALGORITHM, Blob, Content, Manifest, batches
from labox_orm.db.schema import database_id, explain_missing_tables

_BLOB = ("id", "storage_name", "storage_key", "size", "content_hash", "damaged", "tombstone")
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


@cache
def _query(dialect: str, tags: bool) -> Executable:
    manifests, contents, blobs = tables.manifests.c, tables.contents.c, tables.blobs.c
    return (
        select(
            as_hex(dialect, manifests.id),
            as_hex(dialect, manifests.class_id),
            *manifests["unpacker_name", "saved_for"],
            *contents["content_key", "serializer_name", "content_type", "content_encoding"],
            *contents["content_size", "content_hash", "blob_offset"],
            as_hex(dialect, contents.blob_id),
            *blobs["storage_name", "storage_key", "size", "content_hash"],
            select(tables.schema.c.version).scalar_subquery(),
            *([manifests.tags] if tags else []),
        )
        .select_from(tables.manifests.outerjoin(tables.contents).outerjoin(tables.blobs))
        .where(is_among(dialect, manifests.id))
        .order_by(contents.position)
    )


def select_manifests(
    connection: Connection, ids: Iterable[UUID], *, tags: bool = False
) -> dict[UUID, Manifest]:
    """Return the manifests that exist, with all that loading them needs."""
    dialect = connection.dialect.name
    query = _query(dialect, tags)
    wanted = {manifest_id.hex: manifest_id for manifest_id in ids}
    found: dict[str, Manifest] = {}
    blobs: dict[str, Blob] = {}
    for batch in batches(wanted):
        with explain_missing_tables():
            rows: Sequence[Any] = connection.execute(query, among(dialect, batch)).all()
        if not rows or rows[0][16] != tables.VERSION:
            database_id(connection)  # raises if the version is the cause
        for row in rows:
            hex_id, class_id, unpacker, saved_for, key, serializer = row[:6]
            content_type, encoding, size, digest, offset, blob_id = row[6:12]
            if (manifest := found.get(hex_id)) is None:
                manifest = found[hex_id] = Manifest(
                    wanted[hex_id],
                    None,
                    class_id and _class_id(class_id),
                    unpacker,
                    row[17] if tags else {},
                    saved_for,
                )
            if blob_id is not None:
                if (blob := blobs.get(blob_id)) is None:
                    blob = blobs[blob_id] = Blob(UUID(blob_id), *row[12:16])
                manifest.contents.append(
                    Content(key, serializer, content_type, encoding, size, digest, blob, offset)
                )
    return {manifest.id: manifest for manifest in found.values()}


def missing_manifest(manifest: Manifest) -> MissingContentError:
    error = MissingContentError(
        f"{manifest.place()}: there is no such manifest in this database. It was deleted, "
        "collected or rolled back. Assign a new value, or restore it from a backup."
    )
    error.manifest_id = manifest.id
    return error


def insert_blobs(connection: Connection, blobs: Sequence[Blob]) -> None:
    rows = (
        (blob.id.hex, blob.storage_name, blob.key, blob.size, blob.content_hash, False, False)
        for blob in blobs
    )
    try:
        insert_rows(connection, tables.blobs, _BLOB, rows)
    except IntegrityError as error:
        raise StorageError(
            "A collection removed an object between its upload and its row. Roll back and try "
            "again, and give `collect` a grace longer than any upload."
        ) from error


def insert_manifests(connection: Connection, manifests: Sequence[Manifest]) -> None:
    now = now_as_text(connection)
    zone = "+00" if connection.dialect.name == "postgresql" else ""
    manifest_rows = (
        (
            manifest.id.hex,
            f"{manifest.created_at:%Y-%m-%d %H:%M:%S.%f}{zone}" if manifest.created_at else now,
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
    insert_rows(connection, tables.manifests, _MANIFEST, manifest_rows)
    insert_rows(connection, tables.contents, _CONTENT, content_rows)
