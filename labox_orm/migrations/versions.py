"""Taking the library's tables from one version to another."""

from __future__ import annotations

import logging
from typing import Any

from alembic import op
from alembic.runtime.migration import MigrationContext
from alembic.util import CommandError
from sqlalchemy import Connection, inspect, select

from labox_orm.core import SchemaError
from labox_orm.db import find_referrers, insert_row, manifests, tables
from labox_orm.migrations._steps import STEPS

# Under Alembic's logger, which is the one that an application's alembic.ini shows.
log = logging.getLogger("alembic.labox_orm")


class MigrationError(SchemaError, CommandError):
    """A `SchemaError` that the `alembic` command prints without a traceback."""


def upgrade(*, to: int) -> None:
    """Bring the library's tables to version `to`. Tables that have reached it are left alone."""
    _check_known(to)
    context = op.get_context()
    current = 0 if context.as_sql else installed_version(op.get_bind())
    for version in range(current + 1, to + 1):
        STEPS[version - 1].upgrade()
        if version == 1:
            op.execute(insert_row(op.get_bind(), version))
        else:
            _set_version(version)


def downgrade(*, to: int, force: bool = False) -> None:
    """Take the library's tables back to version `to`. Version 0 has no tables.

    Call it first in a revision, so that a refusal comes before anything is dropped: SQLite and
    MySQL cannot roll that back. Tables that the application still refers to go when the revision
    ends, or stay if it still does then. No stored object is removed.

    Args:
        to: The version to end at.
        force: Drop the tables although they hold manifests, which cannot be loaded ever after.
    """
    _check_known(to)
    context = op.get_context()
    current = len(STEPS) if context.as_sql else installed_version(op.get_bind())
    _check_known(current)
    if to == 0 and not force:
        _refuse_with_manifests(context)
    for version in range(current, max(to, 1), -1):
        STEPS[version - 1].downgrade()
        _set_version(version - 1)
    if to == 0:
        if "fn" in context.opts and (context.as_sql or find_referrers(op.get_bind())):
            _drop_after_revision(context)
        else:
            _drop(context)


def installed_version(connection: Connection) -> int:
    if not _has_table(connection, tables.schema.name):
        return 0
    return connection.scalar(select(tables.schema.c.version)) or 0


def _has_table(connection: Connection, name: str) -> bool:
    return inspect(connection).has_table(name, connection.schema_for_object(tables.schema))


def _set_version(version: int) -> None:
    op.execute(tables.schema.update().values(version=op.inline_literal(version)))


def _check_known(version: int) -> None:
    if type(version) is not int or not 0 <= version <= len(STEPS):
        raise MigrationError(
            f"This labox-orm knows schema versions 0 to {len(STEPS)}, not {version!r}. "
            "For a later one, install a later labox-orm."
        )


def _refuse_with_manifests(context: MigrationContext) -> None:
    any_manifest = select(manifests.c.id).limit(1)
    if context.as_sql:
        # A script cannot raise, but it can break a primary key.
        op.execute(
            "/* Fails while labox_manifests has rows: see force=True. */ INSERT INTO labox_schema "
            "SELECT * FROM labox_schema WHERE EXISTS (SELECT 1 FROM labox_manifests)"
        )
    elif _has_table(op.get_bind(), manifests.name) and op.get_bind().scalar(any_manifest):
        raise MigrationError(
            "labox_manifests is not empty, and without it the stored objects cannot be loaded. "
            "Delete what refers to them and run `labox-orm collect`, or give them up by writing "
            "`downgrade(to=0, force=True)` in the revision."
        )


def _drop_after_revision(context: MigrationContext) -> None:
    callbacks = context.on_version_apply_callbacks

    def drop_once(**_: Any) -> None:
        context.on_version_apply_callbacks = callbacks
        _drop(context)

    context.on_version_apply_callbacks = (drop_once, *callbacks)


def _drop(context: MigrationContext) -> None:
    if not context.as_sql and (columns := find_referrers(op.get_bind())):
        tables = sorted({column.table for column in columns})
        log.warning("Keeping the labox tables, which are still used by %s", ", ".join(tables))
    else:
        STEPS[0].downgrade()
