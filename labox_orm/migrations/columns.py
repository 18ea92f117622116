"""Adding and dropping a column that refers to manifests, in one spelling for every database."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from alembic import op

from labox_orm.db import MYSQL, fit_to_mysql, manifests
from labox_orm.migrations import mysql, sqlite
from labox_orm.migrations.versions import MigrationError


def add_column(table_name: str, column: sa.Column[Any], *, schema: str | None = None) -> None:
    """Like `op.add_column`, for a column that refers to manifests. It never copies the table.

    Args:
        table_name: The table.
        column: The column, with one `ForeignKey` to `labox_manifests.id`.
        schema: The table's schema.

    Raises:
        MigrationError: The column lacks that key, or is NOT NULL and the table has rows.
        ConfigurationError: On MySQL, the table cannot have a foreign key, as a partitioned one.

    Examples:
        >>> import sqlalchemy as sa
        >>> from alembic.migration import MigrationContext
        >>> from alembic.operations import Operations
        >>> from labox_orm import migrations
        >>> column = sa.Column("plot", sa.Uuid, sa.ForeignKey("labox_manifests.id"))
        >>> with engine.begin() as connection:
        ...     with Operations.context(MigrationContext.configure(connection)):
        ...         migrations.add_column("runs", column)
        >>> [column["name"] for column in sa.inspect(engine).get_columns("runs")]
        ['id', 'trial', 'report', 'plot']
    """
    if [key.target_fullname for key in column.foreign_keys] != [str(manifests.c.id)]:
        raise MigrationError(
            f"{table_name}.{column.name} needs one sa.ForeignKey('{manifests.c.id}'). "
            "Add any other column with op.add_column."
        )
    context = op.get_context()
    if not column.nullable and not context.as_sql and _has_rows(table_name, schema):
        raise MigrationError(
            f"{table_name}.{column.name} cannot be added as NOT NULL, as the table has rows. "
            "Declare it as `Mapped[... | None]` and generate the revision again. Fill it, for "
            "example with `labox_orm.backfill`, and make it NOT NULL in a later revision."
        )
    if context.dialect.name in MYSQL and not context.as_sql:
        options = sa.inspect(op.get_bind()).get_table_options(table_name, schema)
        table = sa.Table(table_name, sa.MetaData(), schema=schema)
        fit_to_mysql(op.get_bind(), table, options, column)
    if context.dialect.name == "sqlite":
        sqlite.add_column(table_name, column, schema)
    else:
        op.add_column(table_name, column, schema=schema)


def drop_column(
    table_name: str,
    column_name: str,
    *,
    foreign_key: str | None = None,
    indexes: Sequence[str] = (),
    schema: str | None = None,
) -> None:
    """Like `op.drop_column`, for a column that refers to manifests. `collect` removes its values.

    Args:
        table_name: The table.
        column_name: The column.
        foreign_key: The name of its foreign key, which offline SQL for MySQL cannot look up.
        indexes: The names of its indexes, which go with it.
        schema: The table's schema.

    Raises:
        MigrationError: Offline SQL is wanted for MySQL, and `foreign_key` is not given.

    Examples:
        >>> import sqlalchemy as sa
        >>> from alembic.migration import MigrationContext
        >>> from alembic.operations import Operations
        >>> from labox_orm import migrations
        >>> with engine.begin() as connection:
        ...     with Operations.context(MigrationContext.configure(connection)):
        ...         migrations.drop_column("runs", "trial", indexes=["ix_runs_trial"])
        >>> [column["name"] for column in sa.inspect(engine).get_columns("runs")]
        ['id', 'report']
    """
    context = op.get_context()
    on_mysql = context.dialect.name in MYSQL
    if on_mysql:
        mysql.drop_foreign_keys(table_name, column_name, schema, foreign_key)
    for index in indexes:
        op.drop_index(index, table_name, schema=schema, if_exists=not on_mysql)
    if context.dialect.name == "sqlite" and not context.as_sql:
        sqlite.drop_column(table_name, column_name, schema)
    else:
        op.drop_column(table_name, column_name, schema=schema)


def _has_rows(table_name: str, schema: str | None) -> bool:
    query = sa.select(sa.exists().select_from(sa.table(table_name, schema=schema)))
    return bool(op.get_bind().scalar(query))
