"""Foreign keys to the manifests on SQLite.

Alembic can change SQLite's foreign keys only by copying the table, which loses its triggers and
fires its children's cascades. These functions never copy.
"""

from __future__ import annotations

import re
from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.ext.compiler import compiles

from labox_orm.db import manifests


def has_actions(connection: sa.Connection, key: sa.ForeignKeyConstraint) -> bool:
    """Say whether the database has this key with the same ON UPDATE and ON DELETE.

    SQLAlchemy 2.1 does not reflect those of a key that came with ADD COLUMN.
    """
    actions = connection.exec_driver_sql(
        "SELECT on_update, on_delete FROM pragma_foreign_key_list(?, ?) "
        """WHERE "from" = ? AND "table" = 'labox_manifests'""",
        (key.table.name, key.table.schema or "main", key.columns[0].name),
    )
    declared = (key.onupdate, key.ondelete)
    return actions.first() == tuple((action or "NO ACTION").upper() for action in declared)


def add_column(table_name: str, column: sa.Column[Any], schema: str | None) -> None:
    """Add the column and its foreign key in one statement, as SQLite cannot add a key later."""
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


def drop_column(table_name: str, column_name: str, schema: str | None) -> None:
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
        [A-Z\s]* (?=[,)])  # This is ON DELETE and the like.
        """,
        re.VERBOSE | re.IGNORECASE,
    )
