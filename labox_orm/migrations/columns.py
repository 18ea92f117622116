"""Adding and dropping a column that refers to manifests, in one spelling for every database.

Alembic can change SQLite's foreign keys only by copying the table, which loses its triggers and
fires its children's cascades. These never copy.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.ext.compiler import compiles

from labox_orm.db import MYSQL, manifests
from labox_orm.migrations.errors import MigrationError


def add_column(table_name: str, column: sa.Column[Any], *, schema: str | None = None) -> None:
    """Like `op.add_column`, for a column that has one `ForeignKey` to `labox_manifests.id`."""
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
    if context.dialect.name == "sqlite":
        _add_to_sqlite(table_name, column, schema)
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
    """Like `op.drop_column`, for a column that refers to manifests. `collect` removes its bodies.

    Args:
        table_name: The table.
        column_name: The column.
        foreign_key: The name of its foreign key, which offline SQL for MySQL cannot look up.
        indexes: The names of its indexes, which go with it.
        schema: The table's schema.
    """
    context = op.get_context()
    on_mysql = context.dialect.name in MYSQL
    if on_mysql:
        for name in _mysql_keys(table_name, column_name, schema, foreign_key):
            op.drop_constraint(name, table_name, type_="foreignkey", schema=schema)
    for index in indexes:
        op.drop_index(index, table_name, schema=schema, if_exists=not on_mysql)
    if context.dialect.name == "sqlite" and not context.as_sql:
        _drop_from_sqlite(table_name, column_name, schema)
    else:
        op.drop_column(table_name, column_name, schema=schema)


def _has_rows(table_name: str, schema: str | None) -> bool:
    query = sa.select(sa.exists().select_from(sa.table(table_name, schema=schema)))
    return bool(op.get_bind().scalar(query))


def _mysql_keys(table: str, column: str, schema: str | None, declared: str | None) -> list[str]:
    if not op.get_context().as_sql:
        keys = sa.inspect(op.get_bind()).get_foreign_keys(table, schema)
        return [op.f(str(key["name"])) for key in keys if key["constrained_columns"] == [column]]
    if declared is None:
        raise MigrationError(f"Offline, dropping {table}.{column} needs foreign_key=<its name>.")
    return [declared]


def _add_to_sqlite(table_name: str, column: sa.Column[Any], schema: str | None) -> None:
    table = sa.Table(table_name, sa.MetaData(), column, schema=schema)
    (key,) = table.foreign_key_constraints
    op.execute(_AddColumnWithKey(column, key))


class _AddColumnWithKey(sa.schema.ExecutableDDLElement):
    def __init__(self, column: sa.Column[Any], key: sa.ForeignKeyConstraint) -> None:
        self.column = column
        self.key = key


@compiles(_AddColumnWithKey)
def _compile(element: _AddColumnWithKey, compiler: Any, **kw: Any) -> str:
    column, key = element.column, element.key
    return (
        f"ALTER TABLE {compiler.preparer.format_table(column.table)} "
        f"ADD COLUMN {compiler.get_column_specification(column)} "
        + (f"CONSTRAINT {compiler.preparer.format_constraint(key)} " if key.name else "")
        + f"REFERENCES {manifests.name} (id){compiler.define_constraint_cascades(key)}"
        + str(compiler.define_constraint_deferrability(key))
    )


def _drop_from_sqlite(table_name: str, column_name: str, schema: str | None) -> None:
    """Drop a column even if its key is a clause of the table, as CREATE TABLE writes it.

    Taking the clause out of the stored definition is the procedure that SQLite's manual gives for
    removing a foreign key. DROP COLUMN then parses the result, and a failure undoes both.
    """
    connection = op.get_bind()
    stored = sa.table("sqlite_master", *map(sa.column, ("type", "name", "sql")), schema=schema)
    ours = sa.and_(stored.c.type == "table", stored.c.name == table_name)
    definition = connection.scalar(sa.select(stored.c.sql).where(ours)) or ""
    without_key, found = _key_clause(column_name).subn("", definition)
    if not found:
        op.drop_column(table_name, column_name, schema=schema)
        return
    try:
        with connection.begin_nested():
            connection.exec_driver_sql("PRAGMA writable_schema = ON")
            connection.execute(stored.update().where(ours).values(sql=without_key))
            connection.exec_driver_sql("PRAGMA writable_schema = RESET")
            op.drop_column(table_name, column_name, schema=schema)
    finally:
        connection.exec_driver_sql("PRAGMA writable_schema = RESET")


def _key_clause(column_name: str) -> re.Pattern[str]:
    column = re.escape(column_name.replace('"', '""'))
    return re.compile(
        rf"""
        ,\s* (CONSTRAINT \s+ ("([^"]|"")+" | \S+) \s+)?
        FOREIGN \s+ KEY \s* \( "?{column}"? \) \s*
        REFERENCES \s+ "?{manifests.name}"? \s* \( "?id"? \)
        [A-Z\s]* (?=[,)])  # ON DELETE and the like
        """,
        re.VERBOSE | re.IGNORECASE,
    )
