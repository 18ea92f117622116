"""Short transactions that lock alike on every database, and never wait long."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias
from uuid import UUID

from sqlalchemy import (
    ColumnElement,
    Connection,
    Delete,
    Engine,
    Row,
    Select,
    Update,
    bindparam,
    false,
    text,
)
from sqlalchemy.exc import DBAPIError

from labox_orm.core.errors import InvalidOptionError, LaboxError, type_name
from labox_orm.db.many import among, is_among
from labox_orm.db.references import error_code
from labox_orm.db.rows import batches
from labox_orm.db.tables import MYSQL, schema

AnyRow: TypeAlias = "Row[*tuple[Any, ...]]"
Query: TypeAlias = "Select[*tuple[Any, ...]]"

# From 1,000 values on, MariaDB turns a list into a join.
BATCH_SIZE = 500

_BUSY = {"55P03", "40P01", 1205, 1213}

# Less than `deadlock_timeout`, so that in a deadlock it is never the application that gives way.
_POSTGRESQL_SETTINGS = text(
    "SELECT set_config('lock_timeout', CASE WHEN :wait THEN '800ms' ELSE '5ms' END, true),"
    " set_config('row_security', 'off', true)"
)
_MYSQL_SETTINGS = text("SET SESSION innodb_lock_wait_timeout = :wait, lock_wait_timeout = 1")


class BusyError(LaboxError):
    """Another transaction holds a lock for longer than upkeep waits."""


@contextmanager
def connect(engine: Engine, caller: str) -> Iterator[Database]:
    if getattr(getattr(engine, "dialect", None), "is_async", False):
        raise InvalidOptionError(
            f"{caller}() needs an Engine with a sync driver, from create_engine(). In a coroutine, "
            f"run it as `await asyncio.to_thread({caller}, engine)`."
        )
    if not isinstance(engine, Engine):
        raise InvalidOptionError(
            f"{caller}() makes its own transactions, and so takes an Engine, not "
            f"{type_name(type(engine))}."
        )
    with engine.connect() as connection:
        if connection.dialect.name in ("postgresql", *MYSQL):
            # Each statement must see what was committed before it, whatever the engine's level.
            connection.execution_options(isolation_level="READ COMMITTED")
            connection.detach()  # our settings must not reach the application through its pool
        yield Database(connection)


class Database:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.is_sqlite = connection.dialect.name == "sqlite"

    @contextmanager
    def reading(self, *, wait: bool = True) -> Iterator[Connection]:
        connection = self._connection
        try:
            with connection.begin():
                if connection.dialect.name == "postgresql":
                    connection.execute(_POSTGRESQL_SETTINGS, {"wait": wait})
                elif connection.dialect.name in MYSQL:
                    connection.execute(_MYSQL_SETTINGS, {"wait": int(wait)})
                yield connection
        except DBAPIError as error:
            code = error_code(error)
            if code not in _BUSY and not str(code).startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                raise
            connection.connection.rollback()  # SQLite's transaction outlives a refused commit
            raise BusyError(
                "Another transaction held a lock for too long. Run this again once it has ended."
            ) from error

    @contextmanager
    def writing(self, *, wait: bool = True) -> Iterator[Connection]:
        """Begin a transaction that is committed at the end. On SQLite, it has the write lock."""
        with self.reading(wait=wait) as connection:
            driver: Any = connection.connection.dbapi_connection
            if not self.is_sqlite:
                yield connection
            elif driver.in_transaction:
                connection.execute(schema.update().where(false()).values(id=1))
                yield connection
            else:
                # Ended by hand too, as a driver in autocommit mode would not end it.
                try:
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                    yield connection
                    connection.exec_driver_sql("COMMIT")
                finally:
                    if not connection.invalidated and driver.in_transaction:
                        driver.execute("ROLLBACK")

    def walk(self, query: Query, key: ColumnElement[UUID]) -> Iterator[Sequence[AnyRow]]:
        """Yield rows in batches, outside any transaction. Their first column must be `key`.

        The newest come first, so that writers cannot keep the walk from ending.
        """
        page = query = query.order_by(key.desc()).limit(BATCH_SIZE)
        while True:
            with self.reading() as connection:
                rows = connection.execute(page).all()
            if rows:
                yield rows
            if len(rows) < BATCH_SIZE:
                return
            page = query.where(key < rows[-1][0])


def select_among(
    connection: Connection, query: Query, key: ColumnElement[UUID], ids: Iterable[UUID]
) -> list[AnyRow]:
    """Return the query's rows whose `key` is one of the ids."""
    dialect = connection.dialect.name
    query = query.where(is_among(dialect, key))
    pages = (among(dialect, batch) for batch in batches((one.hex for one in ids), BATCH_SIZE))
    return [row for page in pages for row in connection.execute(query, page).all()]


def lock(
    connection: Connection,
    query: Query,
    key: ColumnElement[UUID],
    ids: Iterable[UUID],
    *,
    shareable: bool = False,
) -> list[AnyRow]:
    """Lock and return those of the rows that nobody holds.

    Until the transaction ends, no new row can refer to them, unless they are left `shareable`.
    """
    return select_among(
        connection, query.with_for_update(skip_locked=True, key_share=shareable), key, ids
    )


def change(
    connection: Connection, statement: Update | Delete, key: ColumnElement[UUID], ids: list[UUID]
) -> None:
    """Run the statement on the rows whose `key` is one of the ids."""
    dialect = connection.dialect.name
    for batch in batches(ids, BATCH_SIZE):
        if dialect in MYSQL:
            # For a list it may scan the table, and then waits for every row that a writer holds.
            parameters = [{"one": one} for one in batch]
            connection.execute(statement.where(key == bindparam("one")), parameters)
        else:
            hex_ids = [one.hex for one in batch]
            connection.execute(statement.where(is_among(dialect, key)), among(dialect, hex_ids))
