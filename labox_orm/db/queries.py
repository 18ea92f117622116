"""Reading and inserting the rows of manifests, many at a time."""

from __future__ import annotations

import json
from collections import namedtuple
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import cache, lru_cache
from itertools import starmap
from operator import attrgetter
from typing import NamedTuple, NoReturn
from uuid import UUID
from weakref import WeakSet

from sqlalchemy import (
    Connection,
    Dialect,
    Executable,
    LargeBinary,
    bindparam,
    case,
    func,
    literal_column,
    null,
    select,
)
from sqlalchemy.exc import DBAPIError, IntegrityError

from labox_orm.core import MissingContentError, SchemaError, StorageError
from labox_orm.db import tables
from labox_orm.db.backends import backend_of
from labox_orm.db.backends.base import Backend, Rows
from labox_orm.db.rows import (
    HASH_ALGORITHM,
    Blob,
    Content,
    Manifest,
    batches,
    inline_blob,
    lineage_of,
)
from labox_orm.db.schema import (
    database_id,
    explain_missing_tables,
    refuse_row_security,
    require_version,
)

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
    *("storage_name", "blob_id", "blob_offset", "inline_for", "inline_data"),
)

_class_id = lru_cache(maxsize=1024)(UUID)
_key_of = attrgetter("blob.key")


# A content with its manifest and blob. Its fields are read faster than those of SQLAlchemy's `Row`.
_Row = namedtuple(
    "_Row",
    "manifest_id class_id unpacker_name saved_for version position "
    "content_key serializer_name content_type content_encoding content_size content_hash "
    "blob_offset blob_id inline_for inline_data storage_name storage_key blob_size blob_hash tags",
    defaults=[None, None, None, None, None],
)


# Tables of version 1 lack the columns of inline contents. So a query names them only once its
# engine, which this set knows by its dialect, has met such a content.
_has_inline: WeakSet[Dialect] = WeakSet()
_FILE = "labox.bytes.stream@v1"


class _Shape(NamedTuple):
    """What a query on manifests includes."""

    is_one: bool
    tags: bool
    files: bool
    inline: bool
    blobs: bool


@cache
def _query(backend: Backend, shape: _Shape) -> Executable:
    """Planning is most of a small load's time, so this asks for no more than it must."""
    manifests, contents, blobs = tables.manifests.c, tables.contents.c, tables.blobs.c
    is_wanted = contents.serializer_name != literal_column(f"'{_FILE}'")
    data = contents.inline_data if shape.files else case((is_wanted, contents.inline_data))
    columns = {**contents, **manifests, **blobs} | {
        "manifest_id": backend.as_text(manifests.id),
        "class_id": backend.as_text(manifests.class_id),
        "content_hash": contents.content_hash,
        "blob_id": backend.as_text(contents.blob_id),
        "blob_size": blobs.size,
        "blob_hash": blobs.content_hash,
        "version": select(tables.schema.c.version).scalar_subquery(),
        "inline_for": contents.inline_for if shape.inline else null(),
        "inline_data": data if shape.inline else null(),
    }
    names = _Row._fields if shape.tags else _Row._fields[: -1 if shape.blobs else -5]
    # PostgreSQL plans two look-ups by one id faster than a join on it.
    manifest_id = bindparam("id", type_=tables.ID) if shape.is_one else manifests.id
    joined = tables.manifests.outerjoin(tables.contents, contents.manifest_id == manifest_id)
    return (
        select(*(columns[name] for name in names))
        .select_from(joined.outerjoin(tables.blobs) if shape.blobs else joined)
        .where(manifests.id == manifest_id if shape.is_one else backend.is_among(manifests.id))
    )


def select_manifests(
    connection: Connection, ids: Iterable[UUID], *, tags: bool = False, files: bool = False
) -> dict[UUID, Manifest]:
    """Return the manifests that exist, with all that loading them needs.

    That includes the bytes of inline contents, but only with `files` those of a file.
    """
    wanted = {manifest_id.hex: manifest_id for manifest_id in ids}
    found: dict[str, Manifest] = {}
    blobs: dict[str, Blob] = {}
    for batch in batches(wanted):
        for row in _select(connection, batch, tags, files):
            if (manifest := found.get(row.manifest_id)) is None:
                manifest = found[row.manifest_id] = Manifest(
                    wanted[row.manifest_id.replace("-", "")],
                    None,
                    row.class_id and _class_id(row.class_id),
                    row.unpacker_name,
                    row.tags if tags else {},
                    row.saved_for,
                )
            if row.content_key is None:
                continue
            offset = row.blob_offset
            if row.blob_id is None:
                blob_id = manifest.id
                if lineage_of(blob_id) != offset:
                    blob_id = UUID(int=blob_id.int >> 32 << 32 | offset)
                blob, offset = (
                    inline_blob(blob_id, row.content_size, row.inline_for, row.inline_data),
                    0,
                )
            elif (known := blobs.get(row.blob_id)) is not None:
                blob = known
            else:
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
                offset,
            )
            manifest.contents.append(content)
    return {manifest.id: manifest for manifest in found.values()}


def _select(connection: Connection, ids: list[str], tags: bool, files: bool) -> list[_Row]:
    backend, is_one, inline = (
        backend_of(connection),
        len(ids) == 1,
        connection.dialect in _has_inline,
    )
    parameters = {"id": UUID(ids[0])} if is_one else backend.among(ids)

    def run(*, inline: bool, blobs: bool) -> list[_Row]:
        query = _query(backend, _Shape(is_one, tags, files, inline, blobs))
        try:
            return list(starmap(_Row, connection.execute(query, parameters).all()))
        except DBAPIError as error:
            _explain(connection, error)

    # Where there are inline values, one that has an object is large enough to bear a second query.
    rows = run(inline=inline, blobs=(blobs := tags or not (inline and is_one)))
    if not rows or rows[0].version not in tables.SUPPORTED_VERSIONS:
        database_id(connection)  # This raises if the version is the cause.
    if not inline and any(row.content_key and not row.blob_id for row in rows):
        _has_inline.add(connection.dialect)
        rows = run(inline=True, blobs=True)
    elif not blobs and any(row.blob_id for row in rows):
        rows = run(inline=True, blobs=True)
    if any(row.position for row in rows):
        rows.sort(key=lambda row: row.position or 0)
    whole = {it.manifest_id for it in rows if it.storage_key or (it.content_key and not it.blob_id)}
    if len(whole) < len(ids):
        refuse_row_security(connection)
    return rows


def _explain(connection: Connection, error: DBAPIError) -> NoReturn:
    if "inline_" in str(error.orig).partition("\n")[0]:
        _has_inline.discard(connection.dialect)
        raise SchemaError(
            "This engine has met inline contents, but these labox tables are of version 1 and have "
            "no place for them. Upgrade the tables of every schema. After a downgrade, try again."
        ) from error
    with explain_missing_tables():
        raise error


def select_inline(
    connection: Connection, manifest_id: UUID, key: str, start: int, end: int
) -> bytes | None:
    """Return a range of an inline content's bytes, or None if its row has none."""
    contents = tables.contents.c
    piece = func.substr(contents.inline_data, start + 1, end - start, type_=LargeBinary)
    query = select(piece).where(contents.manifest_id == manifest_id, contents.content_key == key)
    return connection.scalar(query)


def prepare_for_inline(connection: Connection) -> None:
    """Refuse tables that cannot take inline contents, unless `insert_manifests` will."""
    if not (backend_of(connection).inserts_at_once and connection.dialect in _has_inline):
        require_version(connection, 2, "Keeping contents in the database")
        _has_inline.add(connection.dialect)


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
    if has_contents and all(map(_key_of, manifest.contents)):
        return
    error = MissingContentError(
        f"{manifest.describe()}: labox_{'blobs' if has_contents else 'contents'} has lost its "
        "rows. Restore all tables from one backup, or assign a new value."
    )
    error.manifest_id = manifest.id
    raise error


def insert_blobs(connection: Connection, blobs: Sequence[Blob]) -> None:
    _insert(connection, [_blob_rows(blobs)])


def _insert(connection: Connection, groups: list[Rows]) -> bool:
    """Insert rows, of which the first group are blobs."""
    try:
        return backend_of(connection).insert(connection, groups)
    except DBAPIError as error:
        if not (groups[0].rows and isinstance(error, IntegrityError)):
            _explain(connection, error)
        raise StorageError(
            "A collection removed an object between its upload and its row. Roll back and try "
            "again, and give `collect` a grace longer than any upload."
        ) from error


def _blob_rows(blobs: Sequence[Blob]) -> Rows:
    # Tables of version 1 lack the last column.
    names = _BLOB if any(blob.mirrored for blob in blobs) else _BLOB[:-1]
    rows = (
        (b.id.hex, b.storage_name, b.key, b.size, b.content_hash, False, False, b.mirrored or None)
        for b in blobs
    )
    return Rows(tables.blobs, names, [row[: len(names)] for row in rows])


def insert_manifests(
    connection: Connection, manifests: Sequence[Manifest], blobs: Sequence[Blob] = ()
) -> None:
    """Insert manifests with their contents, and the new blobs that those refer to."""
    as_text = backend_of(connection).time_as_text
    now = as_text(datetime.now(UTC))
    ids = [manifest.id.hex for manifest in manifests]
    manifest_rows = [
        (
            manifest_id,
            as_text(manifest.created_at) if manifest.created_at else now,
            manifest.class_id and manifest.class_id.hex,
            manifest.unpacker_name,
            json.dumps(manifest.tags) if manifest.tags else "{}",
            manifest.saved_for,
            manifest.keep_versions,
            manifest.previous_id and manifest.previous_id.hex,
        )
        for manifest_id, manifest in zip(ids, manifests, strict=True)
    ]
    content_rows = [
        (
            manifest_id,
            position,
            content.key,
            content.serializer_name,
            content.content_type,
            content.content_encoding,
            content.size,
            content.hash,
            HASH_ALGORITHM,
            (blob := content.blob).storage_name,
            None if blob.data is not None else blob.id.hex,
            lineage_of(blob.id) if blob.data is not None else content.offset,
            blob.inline_for,
            blob.data,
        )
        for manifest_id, manifest in zip(ids, manifests, strict=True)
        for position, content in enumerate(manifest.contents)
    ]
    contents = Rows(tables.contents, _CONTENT, content_rows)
    if all(row[-1] is None for row in content_rows):  # Tables of version 1 lack these two columns.
        contents = Rows(tables.contents, _CONTENT[:-2], [row[:-2] for row in content_rows])
    groups = [_blob_rows(blobs), Rows(tables.manifests, _MANIFEST, manifest_rows), contents]
    if not _insert(connection, groups):
        require_version(connection, 2, "Keeping contents in the database")
        raise SchemaError("The labox tables changed their version meanwhile. Try again.")
