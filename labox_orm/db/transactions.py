"""Short transactions that lock alike on every database, and never wait long."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias
from uuid import UUID

from sqlalchemy import ColumnElement, Connection, Delete, Engine, Row, Select, Update
from sqlalchemy.exc import DBAPIError

from labox_orm.core import BusyError, InvalidOptionError, type_name
from labox_orm.db.backends import backend_of
from labox_orm.db.rows import batches

AnyRow: TypeAlias = "Row[*tuple[Any, ...]]"
Query: TypeAlias = "Select[*tuple[Any, ...]]"

# From 1,000 values on, MariaDB turns a list into a join.
BATCH_SIZE = 500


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
        # Each statement must see what was committed before it, whatever the engine's level.
        if options := backend_of(connection).read_committed:
            connection.execution_options(**options)
            connection.detach()  # Our settings must not reach the application through its pool.
        yield Database(connection)


class Database:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self.backend = backend_of(connection)

    @contextmanager
    def reading(self, *, wait: bool = True) -> Iterator[Connection]:
        connection = self._connection
        try:
            with connection.begin():
                self.backend.limit_waits(connection, wait=wait)
                yield connection
        except DBAPIError as error:
            if not self.backend.is_busy(error):
                raise
            connection.connection.rollback()  # SQLite's transaction outlives a refused commit.
            raise BusyError(
                "Another transaction held a lock for too long. Run this again once it has ended."
            ) from error

    @contextmanager
    def writing(self, *, wait: bool = True) -> Iterator[Connection]:
        """Begin a transaction that is committed at the end. On SQLite, it has the write lock."""
        with self.reading(wait=wait) as connection, self.backend.write_lock(connection):
            yield connection

    def walk(self, query: Query, key: ColumnElement[UUID]) -> Iterator[Sequence[AnyRow]]:
        """Yield rows in batches, outside any transaction. `key` must be among their columns.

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
            page = query.where(key < rows[-1]._mapping[key])


def select_among(
    connection: Connection, query: Query, key: ColumnElement[UUID], ids: Iterable[UUID]
) -> list[AnyRow]:
    """Return the query's rows whose `key` is one of the ids."""
    backend = backend_of(connection)
    query = query.where(backend.is_among(key))
    pages = map(backend.among, batches((one.hex for one in ids), BATCH_SIZE))
    return [row for page in pages for row in connection.execute(query, page).all()]


def lock_among(
    connection: Connection,
    query: Query,
    key: ColumnElement[UUID],
    ids: Iterable[UUID],
    *,
    shareable: bool = False,
) -> list[AnyRow]:
    """Lock and return those of the rows that nobody else has locked.

    Until the transaction ends, no new row can refer to them, unless they are left `shareable`.
    """
    return select_among(
        connection, query.with_for_update(skip_locked=True, key_share=shareable), key, ids
    )


def execute_among(
    connection: Connection, statement: Update | Delete, key: ColumnElement[UUID], ids: list[UUID]
) -> None:
    """Run the statement on the rows whose `key` is one of the ids."""
    for batch in batches(ids, BATCH_SIZE):
        backend_of(connection).execute_among(connection, statement, key, batch)
