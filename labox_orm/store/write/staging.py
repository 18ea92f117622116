"""Direct uploads, in which a browser sends a file straight to the storage.

A signed PUT can be repeated until it expires, so no row ever names the key that the browser writes:

1. `begin_staging` signs a *staging* key, and inserts a row of labox_uploads for the token.
2. `finish_staging` has the server copy the staged object to a new key, and checks that copy.
3. It marks the row as used, and saves the copy under a manifest that nothing refers to yet. The
   file that it returns is thus a stored one, and assigning it shares its object.
4. The staged object is removed once the transaction has committed. A rollback removes the copy
   instead, and makes the token good again.

A staged object has no row in labox_blobs, so `collect` takes it for an orphan once its token is no
longer good. It also removes the manifest of a file that was never assigned.
"""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from hashlib import sha256

from sqlalchemy import Connection, select
from sqlalchemy.orm import Session

from labox_orm import db
from labox_orm.core import FileRejectedError, Storage, StorageError, rejected
from labox_orm.storables import FileRules, StorableFile, detect_type, too_large
from labox_orm.store.columns import StorableColumn
from labox_orm.store.sessions import registry_of, run_blocking
from labox_orm.store.write.pending import PendingUploads
from labox_orm.store.write.saving import ManifestWriter
from labox_orm.store.write.upload import Upload

STAGED_EXTENSION = ".staged"
MAX_UPLOAD_SIZE = 5 * 10**9
"""S3 takes no more in one PUT, and copies no more in one request."""

_FEATURE = "A direct upload"
_START_AGAIN = "Upload the file again."


@dataclass(frozen=True)
class DirectUpload:
    """What a browser needs to send a file to the storage. `begin_upload` returns it.

    Attributes:
        url: Where to PUT the bytes.
        headers: The headers to send with them.
        token: What to pass to `finish_upload` afterwards. Whoever has it can claim the file.

    Examples:
        >>> from dataclasses import asdict
        >>> asdict(DirectUpload("https://...", {}, "3q2+7w"))
        {'url': 'https://...', 'headers': {}, 'token': '3q2+7w'}
    """

    url: str = field(repr=False)
    headers: Mapping[str, str]
    token: str = field(repr=False)


def begin_staging(
    session: Session,
    connection: Connection,
    column: StorableColumn,
    rules: Sequence[FileRules],
    described: StorableFile,
    size: int,
    expires: timedelta,
) -> DirectUpload:
    """Sign an upload. `described` is an empty file with the name and the type that are claimed."""
    limit = min([MAX_UPLOAD_SIZE, *(it.max_size for it in rules if it.max_size is not None)])
    if size > limit:
        raise too_large(limit)
    storage = registry_of(session)._with_default(column.value_type.storage).default_storage
    key = db.blob_key(db.database_id(connection), db.uuid7(), STAGED_EXTENSION)
    url, headers = run_blocking(storage._sign_upload, key, size, expires)
    db.require_version(connection, 2, _FEATURE)
    token = secrets.token_urlsafe(32)
    row = {
        "token_hash": _hash_of(token),
        "saved_for": column.name,
        "storage_name": storage.name,
        "storage_key": key,
        "filename": described.filename,
        "content_type": described.content_type,
        "size": size,
        "expires_at": datetime.now(UTC) + expires,
        "used": False,
    }
    connection.execute(db.uploads.insert(), row)
    return DirectUpload(url, headers, token)


def finish_staging(
    session: Session,
    connection: Connection,
    column: StorableColumn,
    rules: Sequence[FileRules],
    token: object,
) -> StorableFile:
    db.require_version(connection, 2, _FEATURE)
    is_it = db.uploads.c.token_hash == _hash_of(token)
    query = select(db.uploads).where(is_it)
    row = _good(connection.execute(query).first(), column)
    storage = registry_of(session).get_storage(row.storage_name)
    writer = ManifestWriter(session, connection)
    try:
        with writer.uploading({storage}) as upload:
            blob, content_type = run_blocking(_take, upload, storage, row, rules)
            # Of two who finish at once, the second waits here, and then finds it used.
            writer.uploads.take_write_lock(connection)
            claim = db.uploads.update().where(is_it, ~db.uploads.c.used)
            if not connection.execute(claim.values(used=True, filename=None)).rowcount:
                raise _used()
    except (FileNotFoundError, StorageError):
        # Whoever has finished it meanwhile has also removed the staged object.
        _good(connection.execute(query.with_for_update()).first(), column)
        if run_blocking(storage.size, row.storage_key) is None:
            raise rejected("unfinished", f"The file has not arrived. {_START_AGAIN}") from None
        raise
    PendingUploads.of(session).after_commit(session, partial(_remove, storage, row.storage_key))
    return writer.adopt_file(column, blob, row.filename, content_type)


def _good(row: db.AnyRow | None, column: StorableColumn) -> db.AnyRow:
    if row is None:
        raise rejected("unknown", f"There is no such upload. {_START_AGAIN}")
    if row.saved_for != column.name:
        raise rejected("unknown", f"This upload was meant for another field. {_START_AGAIN}")
    if row.used:
        raise _used()
    if row.expires_at < datetime.now(UTC):
        raise rejected("expired", f"This upload has expired. {_START_AGAIN}")
    return row


def _used() -> Exception:
    return rejected("used", "This upload has been finished already.")


def _take(
    upload: Upload, storage: Storage, row: db.AnyRow, rules: Sequence[FileRules]
) -> tuple[db.Blob, str]:
    """Copy a staged object, and return the copy's row and type. One that is refused is removed."""

    def check(key: str) -> str:
        if (size := storage.size(key)) is None:
            raise FileNotFoundError(key)
        try:
            if size != row.size:
                message = f"The file has {size:,} bytes, and not {row.size:,}. {_START_AGAIN}"
                raise rejected("size", message)
            read = partial(storage.read, key)
            return detect_type(rules, read, size, row.filename, row.content_type)
        except FileRejectedError:
            _remove(storage, row.storage_key)
            raise

    # The first check is quick, and gives the copy its type. Only the second one counts.
    content_type = check(row.storage_key)
    blob = upload.take_over(storage, row.storage_key, row.size, content_type)
    if check(blob.key) != content_type:
        raise rejected("type", f"The file has changed while it was checked. {_START_AGAIN}")
    return blob, content_type


def _remove(storage: Storage, key: str) -> None:
    with suppress(StorageError):  # What stays is an orphan, which `collect` removes.
        storage.delete(key)


def _hash_of(token: object) -> str:
    """The database has only this, so that who can read it cannot claim an upload."""
    text = token[:100] if isinstance(token, str) else ""
    return sha256(text.encode(errors="replace")).hexdigest()
