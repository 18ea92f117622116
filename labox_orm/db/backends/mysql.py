"""MySQL and MariaDB."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.compiler import SQLCompiler

from labox_orm.db.backends.base import Backend, Referrer, error_code, server_address

_REFERRERS = sa.text("""
    SELECT table_schema, table_name, column_name FROM information_schema.key_column_usage
    WHERE referenced_table_schema = coalesce(:schema, database())
    AND referenced_table_name = 'labox_manifests' AND referenced_column_name = 'id'
""")
_ID_COLUMNS = sa.text("""
    SELECT table_schema, table_name, column_name FROM information_schema.columns
    WHERE table_schema = database() AND column_type = 'char(32)' AND column_key <> 'PRI'
    AND table_name IN (SELECT table_name FROM information_schema.tables
        WHERE table_schema = database() AND table_type = 'BASE TABLE')
    AND (table_name, column_name) NOT IN (
        SELECT table_name, column_name FROM information_schema.key_column_usage
        WHERE table_schema = database() AND referenced_table_name IS NOT NULL)
""")
_LIMIT_WAITS = sa.text("SET SESSION innodb_lock_wait_timeout = :wait, lock_wait_timeout = 1")

_STATEMENT_SIZE = 1_000_000
_NO_DATABASE, _NO_COLUMN, _NO_TABLE, _MIXED_COLLATIONS = 1049, 1054, 1146, 1267


class MySQL(Backend):
    new_id = "replace(uuid(), '-', '')"
    clock = "utc_timestamp(6)"
    location = "concat_ws('/', @@hostname, @@port, coalesce({schema}, database()))"

    def insert_rows(
        self, connection: sa.Connection, table: sa.Table, names: tuple[str, ...], rows: list[Any]
    ) -> None:
        # mysql-connector sends all rows as one statement, whatever the server's largest packet is.
        start = size = 0
        for end, row in enumerate(rows):
            # A driver may send each byte as two.
            own = sum(2 * len(it) if isinstance(it, bytes) else len(repr(it)) for it in row)
            if size and size + own > _STATEMENT_SIZE:
                super().insert_rows(connection, table, names, rows[start:end])
                start, size = end, 0
            size += own
        super().insert_rows(connection, table, names, rows[start:])

    def largest_inline(self, connection: sa.Connection) -> int:
        # The server would drop the connection. Its setting is fixed for as long as that lasts.
        if (packet := connection.info.get("labox_orm.packet")) is None:
            packet = connection.scalar(sa.text("SELECT @@max_allowed_packet"))
            connection.info["labox_orm.packet"] = packet
        return min(super().largest_inline(connection), (int(packet) - 8192) // 2)

    def is_among(self, ids: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        return self.as_hex(ids).in_(sa.bindparam("ids", type_=sa.Text, expanding=True))

    def among(self, ids: Sequence[str]) -> dict[str, object]:
        return {"ids": ids}

    def execute_among(
        self,
        connection: sa.Connection,
        statement: sa.Update | sa.Delete,
        key: sa.ColumnElement[UUID],
        ids: list[UUID],
    ) -> None:
        # Given a list it may scan the table, and then waits for every row that a writer has locked.
        connection.execute(statement.where(key == sa.bindparam("one")), [{"one": it} for it in ids])

    def has_member(self, compiler: SQLCompiler, *operands: Any, **options: Any) -> str:
        # MariaDB's JSON_CONTAINS takes close numbers, and any two emoji, for equal.
        *documents, path = operands
        pair = [sa.func.json_extract(document, path) for document in documents]
        kinds = [sa.func.json_type(value) for value in pair]
        texts = [sa.func.json_unquote(value) for value in pair]
        same_text = sa.and_(
            (kinds[0] == "STRING") == (kinds[1] == "STRING"),
            sa.cast(texts[0], sa.BINARY) == sa.cast(texts[1], sa.BINARY),
        )
        same_number = sa.and_(
            sa.or_(*(kind == "DOUBLE" for kind in kinds)),
            *(kind.in_(["DOUBLE", "INTEGER", "UNSIGNED INTEGER"]) for kind in kinds),
            texts[0].op("+")(0) == texts[1].op("+")(0),
        )
        return compiler.process(sa.func.coalesce(same_text | same_number, sa.false()), **options)

    def referrers(self, connection: sa.Connection, schema: str | None) -> Iterable[Sequence[Any]]:
        return connection.execute(_REFERRERS, {"schema": schema})

    def id_columns(self, connection: sa.Connection) -> Iterable[Sequence[Any]]:
        return connection.execute(_ID_COLUMNS)

    def has_column(self, connection: sa.Connection, column: Referrer) -> bool | None:
        # The catalog leaves out what the user may not read, but the errors tell the two apart.
        try:
            connection.execute(sa.select(column.clause).where(sa.false()))
        except DBAPIError as error:
            if self.is_denied(error):
                return None
            if error_code(error) in (_NO_DATABASE, _NO_COLUMN, _NO_TABLE):
                return False
            raise
        return True

    def sort_key(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
        # An ENUM is sorted by position, but compared as text.
        return sa.func.concat(column) if isinstance(column.type, sa.Enum) else column

    def quote_text(self, text: str) -> str:
        return super().quote_text(text).replace("\\", "\\\\")

    def address(self, url: sa.URL) -> str:
        return server_address(url, "", "3306")

    def limit_waits(self, connection: sa.Connection, *, wait: bool) -> None:
        connection.execute(_LIMIT_WAITS, {"wait": int(wait)})

    @contextmanager
    def migration_lock(self, connection: sa.Connection) -> Iterator[None]:
        before = connection.scalar(sa.text("SELECT @@lock_wait_timeout"))
        try:
            connection.exec_driver_sql("SET SESSION lock_wait_timeout = 1")
            # Waiting for this lock holds up nobody else.
            connection.exec_driver_sql("DO GET_LOCK('labox_schema', 3600)")
            yield
        finally:
            if not connection.invalidated:
                connection.exec_driver_sql("DO RELEASE_LOCK('labox_schema')")
                connection.exec_driver_sql(f"SET SESSION lock_wait_timeout = {before:d}")

    def is_busy(self, error: DBAPIError) -> bool:
        return error_code(error) in (1205, 1213)

    def is_missing_table(self, error: DBAPIError, message: str) -> bool:
        return error_code(error) == _NO_TABLE

    def is_denied(self, error: DBAPIError) -> bool:
        return error_code(error) in (1044, 1142, 1143)

    def is_unreadable(self, error: DBAPIError) -> bool:
        return super().is_unreadable(error) or error_code(error) == _MIXED_COLLATIONS
