"""SQLite. It enforces no foreign keys by default, so its one write lock has to do their work."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ClassVar

import sqlalchemy as sa
from pydantic_core import to_json
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.compiler import SQLCompiler

from labox_orm.db import tables
from labox_orm.db.backends.base import Backend, Referrer, error_code

_REFERRERS = """
    SELECT coalesce(:schema, 'main'), t.name, k."from" FROM {prefix}sqlite_master t,
        pragma_foreign_key_list(t.name, coalesce(:schema, 'main')) k
    WHERE t.type = 'table' AND lower(k."table") = 'labox_manifests'
"""
_ID_COLUMNS = sa.text("""
    SELECT 'main', t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c
    WHERE t.type = 'table' AND t.rootpage > 0 AND upper(c.type) IN ('CHAR(32)', 'TEXT', '')
    AND NOT c.pk AND c.name NOT IN (SELECT "from" FROM pragma_foreign_key_list(t.name))
""")
_SCHEMAS = sa.text("SELECT name FROM pragma_database_list")
_COLUMN = sa.text(
    "SELECT 1 FROM pragma_table_info(:table, :schema) WHERE name = :column COLLATE NOCASE"
)


class SQLite(Backend):
    enforces_foreign_keys = False
    has_row_locks = False
    read_committed: ClassVar[dict[str, Any]] = {}
    new_id = "lower(hex(randomblob(16)))"
    location = "(SELECT file FROM pragma_database_list WHERE name = coalesce({schema}, 'main'))"

    def is_among(self, ids: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        wanted = sa.func.json_each(sa.bindparam("ids", type_=sa.Text))
        return ids.in_(sa.select(wanted.table_valued("value")))

    def among(self, ids: Sequence[str]) -> dict[str, object]:
        return {"ids": to_json(ids).decode()}

    def has_member(self, compiler: SQLCompiler, *operands: Any, **options: Any) -> str:
        # A JSON path could not name every key, so the members are compared one by one.
        tags, wanted = (compiler.process(operand, **options) for operand in operands[:2])
        return (
            f"EXISTS (SELECT 1 FROM json_each({tags}) AS tag, json_each({wanted}) AS wanted "
            "WHERE tag.key = wanted.key AND tag.atom = wanted.atom "
            "AND (tag.type IN ('true', 'false')) = (wanted.type IN ('true', 'false')))"
        )

    def referrers(self, connection: sa.Connection, schema: str | None) -> Iterable[Sequence[Any]]:
        prefix = connection.dialect.identifier_preparer.quote_schema(schema) + "." if schema else ""
        query = sa.text(_REFERRERS.format(prefix=prefix.replace(":", r"\:")))
        return connection.execute(query, {"schema": schema})

    def id_columns(self, connection: sa.Connection) -> Iterable[Sequence[Any]]:
        # CREATE TABLE ... AS makes TEXT of a CHAR(32).
        return connection.execute(_ID_COLUMNS)

    def has_column(self, connection: sa.Connection, column: Referrer) -> bool | None:
        if column.schema not in connection.scalars(_SCHEMAS).all():
            return None
        return bool(connection.scalar(_COLUMN, column._asdict()))

    def address(self, url: sa.URL) -> None:
        return None

    def is_in_memory(self, url: sa.URL) -> bool:
        return not url.database or ":memory:" in url.database or url.query.get("mode") == "memory"

    def limit_waits(self, connection: sa.Connection, *, wait: bool) -> None:
        """The driver's `timeout` limits them already."""

    def migration_lock(self, connection: sa.Connection) -> AbstractContextManager[None]:
        # Within a transaction, `write_lock` needs a table that may not exist yet.
        driver: Any = connection.connection.driver_connection
        return nullcontext() if driver.in_transaction else self.write_lock(connection)

    @contextmanager
    def write_lock(self, connection: sa.Connection) -> Iterator[None]:
        driver: Any = connection.connection.driver_connection
        if driver.in_transaction:
            connection.execute(tables.schema.update().where(sa.false()).values(id=1))
            yield
            return
        # The transaction is ended by hand too, as a driver in autocommit mode would not end it.
        try:
            self.take_write_lock(connection)
            yield
            connection.exec_driver_sql("COMMIT")
        finally:
            if not connection.invalidated and driver.in_transaction:
                connection.connection.cursor().execute("ROLLBACK")

    def take_write_lock(self, connection: sa.Connection) -> bool:
        driver = connection.connection.driver_connection
        if driver is None or driver.in_transaction:
            return False
        connection.exec_driver_sql("BEGIN IMMEDIATE")
        return driver.isolation_level is None or getattr(driver, "autocommit", None) is True

    def is_busy(self, error: DBAPIError) -> bool:
        return str(error_code(error)).startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))

    def is_missing_table(self, error: DBAPIError, message: str) -> bool:
        return "no such table" in message
