"""`begin_upload` and `finish_upload`. The protocol is in store/write/staging.py."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection
from sqlalchemy.orm import QueryableAttribute, Session, scoped_session

from labox_orm.codec import declares_fields, field_types, parts_of
from labox_orm.core import WrongTypeError, rejected, type_name
from labox_orm.orm.derivations import derivations_of
from labox_orm.orm.loading import storable_column
from labox_orm.storables import FileRules, StorableFile, file_as_sent
from labox_orm.store import (
    DirectUpload,
    PendingUploads,
    Route,
    StorableColumn,
    async_session,
    begin_staging,
    finish_staging,
    real_session,
)

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncSession

_AN_HOUR = timedelta(hours=1)


def begin_upload(
    session: Session | scoped_session[Any],
    attribute: QueryableAttribute[Any],
    *,
    filename: str | None,
    size: int,
    content_type: str | None = None,
    expires: timedelta = _AN_HOUR,
) -> DirectUpload:
    """Let a browser send one file straight to S3. Commit, and then hand it the result.

    Args:
        session: The session.
        attribute: The column that the file is for, such as `Report.photo`. It may be a list of
            files, or a model that has some.
        filename: The file's name.
        size: Its exact number of bytes, which is at most 5 GB.
        content_type: The type that the browser claims.
        expires: The time in which it must be both sent and finished. It is at most 7 days.

    Raises:
        FileRejectedError: If the size is past a limit, or the name is unusable.
        ConfigurationError: If the column's storage cannot sign URLs.
        SchemaError: If the labox tables are of version 1.

    Examples:
        >>> try:
        ...     begin_upload(session, Run.report, filename="scan.pdf", size=6 * 10**9)
        ... except FileRejectedError as error:
        ...     print(error)
        The file is too large. The limit is 5 GB.
    """
    session = real_session(session, "abegin_upload")
    column, rules = _file_column(attribute, "begin_upload()")
    if type(size) is not int or size < 0:
        raise rejected("size", "The size of the file must be a whole number of bytes.")
    described = file_as_sent(b"", filename, content_type)
    return begin_staging(
        session, _connection(session, column), column, rules, described, size, expires
    )


def finish_upload(
    session: Session | scoped_session[Any], attribute: QueryableAttribute[Any], token: str
) -> StorableFile:
    """Check what has arrived, and return it as a file. Assign that, and commit.

    It reads the file once, for its hash. After a rollback the token is good again.

    Args:
        session: The session.
        attribute: The column that `begin_upload` was given.
        token: The token that it returned.

    Raises:
        FileRejectedError: If the token is unknown, used or expired, or the file has not arrived or
            breaks the column's `FileRules`. Its `reason` says which.
        StorageError: If the storage refuses or cannot be reached.

    Examples:
        >>> try:
        ...     finish_upload(session, Run.report, "made up")
        ... except FileRejectedError as error:
        ...     error.reason
        'unknown'
    """
    session = real_session(session, "afinish_upload")
    column, rules = _file_column(attribute, "finish_upload()")
    with PendingUploads.of(session).statement():
        return finish_staging(session, _connection(session, column), column, rules, token)


async def abegin_upload(
    session: AsyncSession,
    attribute: QueryableAttribute[Any],
    *,
    filename: str | None,
    size: int,
    content_type: str | None = None,
    expires: timedelta = _AN_HOUR,
) -> DirectUpload:
    """`begin_upload` for an `AsyncSession`.

    Examples:
        >>> await abegin_upload(async_session, Run.report, filename="scan.pdf", size=1000)
        Traceback (most recent call last):
        labox_orm.core.errors.ConfigurationError: FileStorage("labox.file@v1") cannot sign URLs ...
    """
    options: Any = {"filename": filename, "size": size, "content_type": content_type}
    return await async_session(session, "begin_upload").run_sync(
        begin_upload, attribute, expires=expires, **options
    )


async def afinish_upload(
    session: AsyncSession, attribute: QueryableAttribute[Any], token: str
) -> StorableFile:
    """`finish_upload` for an `AsyncSession`.

    Examples:
        >>> await afinish_upload(async_session, Run.report, "made up")
        Traceback (most recent call last):
        labox_orm.core.errors.FileRejectedError: There is no such upload. Upload the file again.
    """
    return await async_session(session, "finish_upload").run_sync(finish_upload, attribute, token)


def _file_column(attribute: object, doing: str) -> tuple[StorableColumn, list[FileRules]]:
    column = storable_column(attribute, doing)
    if derivation := derivations_of(column.mapper).get(column.key):
        derivation.refuse("nothing can be uploaded to it")
    parts = list(_parts(column.value_type.cls, set()))
    files = [it for it in parts if isinstance(it, type) and issubclass(it, StorableFile)]
    if not files:
        raise WrongTypeError(
            f"{doing} takes a column of files, and {column.label} has "
            f"{type_name(column.value_type.cls)}."
        )
    # Where a column has several kinds of file, only the assignment tells which rules apply.
    return column, [it for it in parts if isinstance(it, FileRules) and len(files) == 1]


def _parts(annotation: Any, seen: set[type]) -> Iterator[Any]:
    """Yield the types and the metadata in an annotation, and in the fields of its classes."""
    for part in parts_of(annotation, set()):
        yield part
        if declares_fields(part) and part not in seen:
            seen.add(part)
            for hint in field_types(part, ()).values():
                yield from _parts(hint, seen)


def _connection(session: Session, column: StorableColumn) -> Connection:
    route = Route.for_writing(session, column.mapper)
    return route.connection(route.writer())
