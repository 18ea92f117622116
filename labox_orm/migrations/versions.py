"""Taking the library's tables from one version to another.

The schema row never claims more than the tables have. An upgrade records a version after its step,
and a downgrade records the lower one before. One that is cut short therefore leaves the lower
version with some spare columns, which nothing uses, and running it again finishes.

Every transaction of an application reads labox_schema, and would queue behind an ALTER TABLE that
is waiting for its lock. So the steps wait only briefly, and are tried again after a pause.

An offline script cannot ask what the database has. It starts from `from_version`, and each change
to the schema row says in its WHERE clause which version it expects.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from alembic import op
from alembic.runtime.migration import MigrationContext
from alembic.util import CommandError
from sqlalchemy import ColumnElement, Connection, Index, Table, inspect, select
from sqlalchemy.exc import DBAPIError

from labox_orm.core import BusyError, SchemaError
from labox_orm.db import (
    backend_of,
    find_referrers,
    first_server_run,
    insert_row,
    manifests,
    metadata,
    refuse_row_security,
    tables,
)
from labox_orm.migrations._steps import STEPS

# This is under Alembic's logger, which is the one that an application's alembic.ini shows.
log = logging.getLogger("alembic.labox_orm")

_ATTEMPTS = 20
_PAUSE_SECONDS = 1.5


class MigrationError(SchemaError, CommandError):
    """A migration was refused, because it would lose data or cannot be done as it is written.

    The message says what to do instead. The `alembic` command prints it without a traceback.
    """


def upgrade(*, to: int, from_version: int = 0) -> None:
    """Bring the library's tables to a version. Tables that have reached it are left alone.

    Release 1 refuses tables of version 2, so replace every process that runs it first.

    Args:
        to: The version to end at.
        from_version: The version that offline SQL starts from. Online, the database is asked.

    Raises:
        MigrationError: This labox-orm does not know the version.
        BusyError: Other transactions kept the tables locked for about half a minute.

    Examples:
        In a revision, Alembic has set up the context.

        >>> from alembic.migration import MigrationContext
        >>> from alembic.operations import Operations
        >>> from labox_orm import migrations
        >>> with create_engine("sqlite:///new.db").begin() as connection:
        ...     with Operations.context(MigrationContext.configure(connection)):
        ...         migrations.upgrade(to=2)
        ...     connection.exec_driver_sql("SELECT version FROM labox_schema").scalar()
        2
    """
    _check_known(to, from_version)

    def run(current: int) -> None:
        for version in range(current + 1, to + 1):
            step = STEPS[version - 1]
            with _keeping_indexes():
                step.upgrade()
            if version == 2 and op.get_context().dialect.name == "postgresql":
                op.execute(first_server_run(op.get_bind()))
            if version == 1:
                op.execute(insert_row(op.get_bind(), version))
            else:
                _record(version - 1, version=version, min_code_version=step.MIN_CODE_VERSION)

    _run_steps(run, from_version)


def downgrade(*, to: int, force: bool = False, from_version: int = len(STEPS)) -> None:
    """Take the library's tables back to a version. Version 0 has no tables.

    Call it first in a revision, so that a refusal comes before anything is dropped: SQLite and
    MySQL cannot roll that back. Tables that the application still refers to go when the revision
    ends, or stay as they are if it still does then. No stored object is removed.

    Args:
        to: The version to end at.
        force: Drop the tables although they have manifests, which cannot be loaded ever after.
        from_version: The version that offline SQL starts from. Online, the database is asked.

    Raises:
        MigrationError: The tables are of a later labox-orm, `to` is 1 and there is a mirror or an
            inline content, or `to` is 0 and manifests exist.
        BusyError: Other transactions kept the tables locked for about half a minute.

    Examples:
        >>> from alembic.migration import MigrationContext
        >>> from alembic.operations import Operations
        >>> from labox_orm import migrations
        >>> with engine.begin() as connection:
        ...     with Operations.context(MigrationContext.configure(connection)):
        ...         migrations.downgrade(to=1)
        ...     connection.exec_driver_sql("SELECT version FROM labox_schema").scalar()
        1
    """
    _check_known(to, from_version)
    context = op.get_context()

    def run(current: int) -> None:
        # Every reason to refuse comes here, before anything is changed.
        _check_known(current)
        if not context.as_sql:
            refuse_row_security(op.get_bind())
        if context.as_sql:
            _fail_if(tables.schema.c.version > op.inline_literal(current), "after a later upgrade")
        if to == 0 and not force:
            _refuse_with_manifests(context)
        if to == 1 and current > 1:
            _refuse_with_mirror(context)
            _refuse_with_inline(context)

        # Online, start at the last step: a run that was cut short may have left some of it.
        if 0 < to <= current:
            for version in range(current if context.as_sql else len(STEPS), to, -1):
                _record(version, version=version - 1)
                STEPS[version - 1].downgrade()

    _run_steps(run, from_version)
    if to == 0:
        if "fn" in context.opts and (context.as_sql or find_referrers(op.get_bind())):
            _drop_after_revision(context)
        else:
            _drop(context)


@contextmanager
def _keeping_indexes() -> Iterator[None]:
    """Skip the indexes that a failed run has left, as MySQL has no CREATE INDEX IF NOT EXISTS."""
    impl: Any = op.get_context().impl
    create = impl.create_index

    def create_unless_there(index: Index, **options: Any) -> None:
        table, connection = index.table, op.get_bind()
        assert table is not None
        schema = connection.schema_for_object(table)
        if not inspect(connection).has_index(table.name, str(index.name), schema):
            create(index, **options)

    if impl.dialect.name == "mysql" and not impl.as_sql:
        impl.create_index = create_unless_there
    try:
        yield
    finally:
        impl.create_index = create


def installed_version(connection: Connection) -> int:
    """Return the version in the schema row, or 0 without one."""
    if not _has_table(connection, tables.schema):
        return 0
    if (version := connection.scalar(select(tables.schema.c.version))) is None:
        refuse_row_security(connection)
    return version or 0


def _has_table(connection: Connection, table: Table) -> bool:
    return inspect(connection).has_table(table.name, connection.schema_for_object(table))


def _check_known(*versions: int) -> None:
    for version in versions:
        if type(version) is not int or not 0 <= version <= len(STEPS):
            raise MigrationError(
                f"This labox-orm knows schema versions 0 to {len(STEPS)}, not {version!r}. "
                "For a later one, install a later labox-orm."
            )


def _run_steps(run: Callable[[int], None], offline_version: int) -> None:
    """Call `run` with the tables' version, and again for as long as it finds them locked."""
    if op.get_context().as_sql:
        return run(offline_version)
    connection = op.get_bind()
    backend = backend_of(connection)
    for attempt in range(_ATTEMPTS):
        time.sleep(_PAUSE_SECONDS if attempt else 0)
        try:
            with backend.migration_lock(connection):
                return run(installed_version(connection))
        except DBAPIError as error:
            if not backend.is_busy(error):
                raise
            log.info("Waiting for other transactions to release the labox tables")
    raise BusyError(
        f"Other transactions kept the labox tables locked through {_ATTEMPTS} attempts. The tables "
        "still work. End any long or idle transaction that has used them, and run this again."
    )


def _record(expected: int, **values: int) -> None:
    row = tables.schema.update().where(tables.schema.c.version == op.inline_literal(expected))
    op.execute(row.values({name: op.inline_literal(value) for name, value in values.items()}))


def _fail_if(condition: ColumnElement[bool], when: str) -> None:
    """Make an offline script refuse. It cannot raise, but it can break a primary key."""
    row = select(*tables.schema.c["id", "version", "database_id", "location"]).where(condition)
    insert = tables.schema.insert().from_select(row.selected_columns.keys(), row)
    op.execute(insert.prefix_with(f"/* Fails {when}. */"))


def _refuse_with_manifests(context: MigrationContext) -> None:
    any_manifest = select(manifests.c.id).exists()
    if context.as_sql:
        _fail_if(any_manifest, "while labox_manifests has rows: see force=True")
    elif _has_table(op.get_bind(), manifests) and op.get_bind().scalar(select(any_manifest)):
        raise MigrationError(
            "labox_manifests is not empty, and without it the stored objects cannot be loaded. "
            "Delete what refers to them and run `labox-orm collect`, or give them up by writing "
            "`downgrade(to=0, force=True)` in the revision."
        )


def _refuse_with_inline(context: MigrationContext) -> None:
    contents = tables.contents.c
    any_inline = select(contents.manifest_id).where(contents.blob_id.is_(None)).exists()
    if context.as_sql:
        _fail_if(any_inline, "while contents are kept in the database")
    elif op.get_bind().scalar(select(any_inline)):
        raise MigrationError(
            "Some contents are kept in the database, where release 1 cannot read them. Configure a "
            "storage without inline_threshold, and run `labox-orm move labox.database@v1 NAME`."
        )


def _refuse_with_mirror(context: MigrationContext) -> None:
    any_mirrored = select(tables.blobs.c.id).where(tables.blobs.c.mirrored.is_not(None)).exists()
    if context.as_sql:
        _fail_if(any_mirrored, "while a storage has a mirror")
    elif op.get_bind().scalar(select(any_mirrored)):
        raise MigrationError(
            "A storage has a mirror, to which release 1 would not write and from which it would "
            "never delete. Take the mirror out of the configuration, and then run "
            "`labox-orm collect --apply --despite unmirrored`."
        )


def _drop_after_revision(context: MigrationContext) -> None:
    callbacks = context.on_version_apply_callbacks

    def drop_once(**_: Any) -> None:
        context.on_version_apply_callbacks = callbacks
        _drop(context)

    context.on_version_apply_callbacks = (drop_once, *callbacks)


def _drop(context: MigrationContext) -> None:
    if not context.as_sql and (columns := find_referrers(op.get_bind())):
        users = sorted({column.table for column in columns})
        log.warning("Keeping the labox tables, which are still used by %s", ", ".join(users))
        return
    # Dropping whole tables works at every version, where undoing the steps would need to know it.
    for table in reversed(metadata.sorted_tables):
        op.drop_table(table.name, if_exists=True)
