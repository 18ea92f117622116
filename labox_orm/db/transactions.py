"""Short transactions that lock alike on every database, never wait long, and reconnect.

A transaction that finds its connection lost opens another, and one that only reads is tried again
if it loses it later. One that writes is never repeated, since it may have been committed.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple, TypeAlias, TypeVar
from uuid import UUID

from sqlalchemy import (
    ColumnElement,
    Connection,
    Delete,
    Engine,
    Row,
    Select,
    Update,
    and_,
    select,
    true,
)
from sqlalchemy.exc import DBAPIError

from labox_orm.core import BusyError, InvalidOptionError, type_name
from labox_orm.db.backends import backend_of
from labox_orm.db.rows import batches
from labox_orm.db.schema import explain_missing_tables

R = TypeVar("R")
AnyRow: TypeAlias = "Row[*tuple[Any, ...]]"
Query: TypeAlias = "Select[*tuple[Any, ...]]"

# From 1,000 values on, MariaDB turns a list into a join.
BATCH_SIZE = 500
# One statement searches so many rows. That keeps its result small, and on SQLite its lock short.
WINDOW_SIZE = 25_000
# The seconds to wait after each lost connection. Together they outlast a server's restart.
_PAUSES = (0, 0.1, 0.5, 1, 2, 4, 8, 16)


class Window(NamedTuple):
    """The ids from `low` up to, but without, `high`. None leaves that end open."""

    low: UUID | None = None
    high: UUID | None = None

    def has(self, key: ColumnElement[UUID]) -> ColumnElement[bool]:
        """Give this to both sides of a join: few planners carry a range from one to the other."""
        ends = [key >= self.low] if self.low else []
        ends += [key < self.high] if self.high else []
        return and_(true(), *ends)

    def contains(self, some_id: UUID) -> bool:
        return (self.low or some_id) <= some_id and (self.high is None or some_id < self.high)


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
    with closing(Database(engine)) as database:
        yield database


class DisconnectedError(BusyError):
    """The connection was lost within a transaction, which may or may not have been committed."""


def reconnecting(work: Callable[[], R]) -> R:
    """Call work that is safe to repeat, and call it again if it loses its connection."""
    pauses = iter(_PAUSES)
    while True:
        try:
            return work()
        except DBAPIError as error:
            if not error.connection_invalidated:
                raise
            if (pause := next(pauses, None)) is None:
                reason = str(error.orig).strip().partition("\n")[0]
                raise DisconnectedError(
                    f"The connection to the database was lost at each try ({reason}). Run this "
                    "again once the server is back, or give it a longer idle timeout."
                ) from error
            time.sleep(pause)


def open_connection(engine: Engine, *, is_first: bool = False) -> Connection:
    """Return a connection on which each statement sees all that was committed before it."""
    try:
        connection = engine.connect()
    except DBAPIError as error:
        # A server that has answered before may be restarting. At first, the URL may be wrong.
        error.connection_invalidated = not is_first
        raise
    try:
        if options := backend_of(engine).read_committed:
            # SQLAlchemy does not notice a dead connection while it sets the isolation level.
            with connection.begin():
                connection.exec_driver_sql("SELECT 1").close()
            connection.execution_options(**options)
    except BaseException:
        connection.close()
        raise
    return connection


class Database:
    def __init__(self, engine: Engine) -> None:
        self.backend = backend_of(engine)
        self.on_reconnect: Callable[[Connection], object] = id
        """Raises if a new connection has reached another database, as after a failover."""
        self._engine = engine
        self._connection = reconnecting(lambda: self._open(is_first=True))

    def close(self) -> None:
        self._connection.close()

    def _open(self, *, is_first: bool = False) -> Connection:
        connection = open_connection(self._engine, is_first=is_first)
        try:
            if self.backend.read_committed:
                connection.detach()  # Our settings must not reach the application through its pool.
            self.on_reconnect(connection)
            connection.rollback()
        except BaseException:
            connection.close()
            raise
        return connection

    def _begin(self, wait: bool) -> Connection:
        if self._connection.invalidated or self._connection.closed:
            self.close()
            self._connection = self._open()
        transaction = self._connection.begin()
        try:
            self.backend.limit_waits(self._connection, wait=wait)
        except BaseException:
            transaction.rollback()
            raise
        return self._connection

    @contextmanager
    def reading(self, *, wait: bool = True) -> Iterator[Connection]:
        connection = reconnecting(lambda: self._begin(wait))
        try:
            with explain_missing_tables(), connection.get_transaction() or connection.begin():
                yield connection
        except DBAPIError as error:
            if error.connection_invalidated:
                raise DisconnectedError(
                    "The connection to the database was lost in a transaction. Run this again."
                ) from error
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

    def ask(self, question: Callable[[Connection], R]) -> R:
        """Call a function that only reads in a transaction, and again if that is cut off."""
        with suppress(DisconnectedError), self.reading() as connection:
            return question(connection)
        with self.reading() as connection:
            return question(connection)

    def read(self, query: Query) -> Sequence[AnyRow]:
        """Return a query's rows, from a transaction of its own."""
        return self.ask(lambda connection: connection.execute(query).all())

    def read_among(
        self, query: Query, key: ColumnElement[UUID], ids: Iterable[UUID]
    ) -> list[AnyRow]:
        """`select_among`, in a transaction of its own."""
        wanted = list(ids)  # A second try must not find them used up.
        return self.ask(lambda connection: select_among(connection, query, key, wanted))

    def windows(self, key: ColumnElement[UUID]) -> list[Window]:
        """Divide all ids into ranges, each with a like number of an indexed column's rows.

        The newest come first.
        """
        found: list[Window] = []
        while not found or found[-1].low:
            rest = Window(None, found[-1].low if found else None)
            query = select(key).where(rest.has(key), key.is_not(None)).order_by(key.desc())
            rows = self.read(query.offset(WINDOW_SIZE - 1).limit(1))
            found.append(rest._replace(low=rows[0][0] if rows else None))
        return found

    def walk(self, query: Query, key: ColumnElement[UUID]) -> Iterator[Sequence[AnyRow]]:
        """Yield rows in batches, outside any transaction. `key` must be among their columns.

        The newest come first, so that writers cannot keep the walk from ending.
        """
        page = query = query.order_by(key.desc()).limit(BATCH_SIZE)
        while True:
            if rows := self.read(page):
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


def hex_ids_among(
    connection: Connection, key: ColumnElement[UUID], where: ColumnElement[bool], ids: Iterable[str]
) -> set[str]:
    """Return those of the ids, as hex digits, whose rows meet a condition."""
    backend = backend_of(connection)
    query = select(backend.as_hex(key)).where(where, backend.is_among(key))
    pages = map(backend.among, batches(ids, BATCH_SIZE))
    return set().union(*(connection.scalars(query, page).all() for page in pages))


def lock_among(
    connection: Connection,
    query: Query,
    key: ColumnElement[UUID],
    ids: Iterable[UUID],
    *,
    shareable: bool = False,
    wait: bool = False,
) -> list[AnyRow]:
    """Lock and return those of the rows that nobody else has locked, or with `wait` all of them.

    Until the transaction ends, no new row can refer to them, unless they are left `shareable`.
    """
    return select_among(
        connection, query.with_for_update(skip_locked=not wait, key_share=shareable), key, ids
    )


def execute_among(
    connection: Connection, statement: Update | Delete, key: ColumnElement[UUID], ids: list[UUID]
) -> None:
    """Run the statement on the rows whose `key` is one of the ids."""
    for batch in batches(ids, BATCH_SIZE):
        backend_of(connection).execute_among(connection, statement, key, batch)
