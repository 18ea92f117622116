"""Short transactions that lock alike on every database, and never wait long."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias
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

AnyRow: TypeAlias = "Row[*tuple[Any, ...]]"
Query: TypeAlias = "Select[*tuple[Any, ...]]"

# From 1,000 values on, MariaDB turns a list into a join.
BATCH_SIZE = 500
# One statement searches so many rows. That keeps its result small, and on SQLite its lock short.
WINDOW_SIZE = 25_000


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
            with explain_missing_tables(), connection.begin():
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

    def read(self, query: Query) -> Sequence[AnyRow]:
        """Return a query's rows, from a transaction of its own."""
        with self.reading() as connection:
            return connection.execute(query).all()

    def windows(self, key: ColumnElement[UUID]) -> list[Window]:
        """Divide all ids into ranges, each with a like number of an indexed column's rows.

        The newest come first.
        """
        found: list[Window] = []
        while not found or found[-1].low:
            rest = Window(None, found[-1].low if found else None)
            query = select(key).where(rest.has(key)).order_by(key.desc())
            with self.reading() as connection:
                low = connection.scalar(query.offset(WINDOW_SIZE - 1).limit(1))
            found.append(rest._replace(low=low))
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
