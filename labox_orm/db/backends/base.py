"""What the library asks of a database, with the answers that most databases share."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from typing import Any, ClassVar, NamedTuple
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError, IntegrityError
from sqlalchemy.sql.compiler import SQLCompiler

from labox_orm.core import MAX_INLINE_SIZE
from labox_orm.db.rows import batches
from labox_orm.db.tables import ID, manifests

InRange = Callable[[sa.ColumnElement[Any]], sa.ColumnElement[bool]]


class Referrer(NamedTuple):
    """A column of the application that holds ids of manifests."""

    schema: str | None
    table: str
    column: str

    def __str__(self) -> str:
        return ".".join(filter(None, self))

    @property
    def clause(self) -> sa.ColumnClause[UUID]:
        return sa.table(self.table, sa.column(self.column, ID), schema=self.schema).c[self.column]


class Rows(NamedTuple):
    """Tuples to insert, each with a value for each of the column names."""

    table: sa.Table
    names: tuple[str, ...]
    rows: list[Any]


class Backend(ABC):
    """One kind of database.

    Ids are hex digits here, and JSON and times are text. Having SQLAlchemy's types convert each
    value would cost more than the database spends on the row.
    """

    enforces_foreign_keys = True
    has_row_locks = True
    """False if one lock covers the whole database."""
    read_committed: ClassVar[dict[str, Any]] = {"isolation_level": "READ COMMITTED"}
    """The execution options under which a statement sees all that was committed before it."""
    new_id: str
    """The SQL for a random id."""
    clock: str | None = None
    """The SQL for the server's time in UTC, without a zone. None if there is no server."""
    location: str
    """The SQL for where the database says that it is, given the `{schema}` of our tables."""
    server_run = "NULL"
    """The SQL for when the server started, a space, and the database and schema of our tables."""

    # Statements over many rows

    inserts_at_once = False
    """Whether `insert` sends one statement, which checks the version if it has inline bytes."""

    def insert(self, connection: sa.Connection, groups: Sequence[Rows]) -> bool:
        """Insert rows into several tables, in this order. Return False if the version forbids."""
        for table, names, rows in groups:
            for batch in batches(rows):
                self.insert_rows(connection, table, names, batch)
        return True

    def largest_inline(self, connection: sa.Connection) -> int:
        """Return how many bytes one inline content may have."""
        return MAX_INLINE_SIZE

    def insert_rows(
        self, connection: sa.Connection, table: sa.Table, names: tuple[str, ...], rows: list[Any]
    ) -> None:
        """Insert tuples, which have a value for each of the column names."""
        dialect = connection.dialect
        preparer, schema = dialect.identifier_preparer, connection.schema_for_object(table)
        target = f"{preparer.quote_schema(schema)}.{table.name}" if schema else table.name
        mark = "%s" if "format" in dialect.paramstyle else "?"
        columns, marks = ", ".join(map(preparer.quote, names)), ", ".join([mark] * len(names))
        connection.exec_driver_sql(f"INSERT INTO {target} ({columns}) VALUES ({marks})", rows)

    def time_as_text(self, utc: datetime) -> str:
        return utc.isoformat(" ", "microseconds")[:26]

    def as_text(self, ids: sa.ColumnElement[Any]) -> sa.ColumnElement[str]:
        """Select ids as hex digits, with or without dashes, which is faster than as UUIDs."""
        return self.as_hex(ids)

    def as_hex(self, ids: sa.ColumnElement[Any]) -> sa.ColumnElement[str]:
        return sa.type_coerce(ids, sa.Text)

    def is_absent(
        self, ids: sa.ColumnElement[Any], others: sa.ColumnElement[Any], in_range: InRange
    ) -> sa.ColumnElement[bool]:
        """Test that an id, known to be in a range, is not in a column that may have no index."""
        return ids.not_in(sa.select(others).where(in_range(others), others.is_not(None)))

    @abstractmethod
    def is_among(self, ids: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        """Test a column against the parameter from `among`. One parameter keeps the SQL alike."""

    @abstractmethod
    def among(self, ids: Sequence[str]) -> dict[str, object]:
        """Return the parameters for `is_among`."""

    def execute_among(
        self,
        connection: sa.Connection,
        statement: sa.Update | sa.Delete,
        key: sa.ColumnElement[UUID],
        ids: list[UUID],
    ) -> None:
        """Run the statement on the rows whose `key` is one of the ids."""
        parameters = self.among([one.hex for one in ids])
        connection.execute(statement.where(self.is_among(key)), parameters)

    @abstractmethod
    def has_member(self, compiler: SQLCompiler, *operands: Any, **options: Any) -> str:
        """Compile a test that a JSON object has the one member of another, with type and value.

        The operands are the two objects, and that member's JSON path.
        """

    # The application's tables

    @abstractmethod
    def referrers(self, connection: sa.Connection, schema: str | None) -> Iterable[Sequence[Any]]:
        """Return the schema, table and column of each foreign key to the manifests in `schema`."""

    @abstractmethod
    def id_columns(self, connection: sa.Connection) -> Iterable[Sequence[Any]]:
        """Return the schema, table and column of each column of ids that is in no key."""

    def find_keyless(
        self, connection: sa.Connection, candidates: Iterable[Referrer], referrers: list[Referrer]
    ) -> Referrer | None:
        """Return the first candidate that may exist and be none of the `referrers`."""
        schemas = connection.get_execution_options().get("schema_translate_map") or {}
        default_schema = connection.dialect.default_schema_name
        for named in candidates:
            named = named._replace(schema=schemas.get(named.schema, named.schema) or default_schema)
            alike = [one for one in referrers if _folded(one)[1:] == _folded(named)[1:]]
            if _folded(named) in map(_folded, alike):
                return None
            exists = self.has_column(connection, named)
            # A schema that cannot be seen may be one that the application translates to ours.
            if exists or (exists is None and not alike):
                return named
        return None

    def has_column(self, connection: sa.Connection, column: Referrer) -> bool | None:
        """Say whether a column exists, or None if this connection cannot tell."""
        return None

    def hides_rows(self, connection: sa.Connection, query: sa.Select[Any]) -> bool:
        """Say whether row-level security may hide some of a query's rows."""
        return False

    def secured_table(self, connection: sa.Connection) -> str | None:
        """Return one of our tables on which row-level security applies to this user."""
        return None

    def sort_key(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
        """Return what sorts a column's values in the order in which they compare."""
        return column

    def json_as_text(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
        return column

    # Where the database is

    def home_schema(self, connection: sa.Connection) -> str | None:
        """Return the schema of our tables, as `referrers` names it."""
        return connection.schema_for_object(manifests) or connection.dialect.default_schema_name

    def quote_text(self, text: str) -> str:
        return "'" + text.replace("'", "''") + "'"

    @abstractmethod
    def address(self, url: sa.URL) -> str | None:
        """Spell a server's host and port in one way, however the URL does."""

    def is_in_memory(self, url: sa.URL) -> bool:
        return False

    # Locks. Only a database without row locks needs more than the first three of these.

    def reads_conflict(self, connection: sa.Connection) -> bool:
        """Say whether a search can make this transaction clash with another's new rows."""
        return self.has_row_locks and connection.get_isolation_level() == "SERIALIZABLE"

    @abstractmethod
    def limit_waits(self, connection: sa.Connection, *, wait: bool) -> None:
        """Let this transaction wait for a lock for about a second, or else hardly at all."""

    @abstractmethod
    def migration_lock(self, connection: sa.Connection) -> AbstractContextManager[None]:
        """Keep other migrations out of a block, whose DDL waits only briefly for a table's lock.

        The block may be part of a longer transaction. If it fails as busy, it can be run again.
        """

    def write_lock(self, connection: sa.Connection) -> AbstractContextManager[None]:
        """Hold the write lock for a block that is a whole transaction."""
        return nullcontext()

    def take_write_lock(self, connection: sa.Connection) -> bool:
        """Take the write lock in a session's transaction, which may not have begun in earnest.

        Return True on an autocommit connection, where the caller must then send COMMIT itself.
        """
        return False

    # Errors, by code where there is one, as servers translate their messages.

    @abstractmethod
    def is_busy(self, error: DBAPIError) -> bool:
        """Say whether a statement gave up on a lock, or lost a deadlock."""

    @abstractmethod
    def is_missing_table(self, error: DBAPIError, message: str) -> bool: ...

    def is_still_referenced(self, error: DBAPIError) -> bool:
        """Say whether a foreign key has stopped a DELETE. pg8000 has no class for that."""
        return isinstance(error, IntegrityError) or error_code(error) == "23503"

    def is_denied(self, error: DBAPIError) -> bool:
        return False

    def is_unreadable(self, error: DBAPIError) -> bool:
        """Say whether a column is hidden, absent, or cannot be compared with an id."""
        return self.is_denied(error) or self.is_missing_table(error, str(error.orig))


def error_code(error: DBAPIError) -> object:
    """Return PostgreSQL's SQLSTATE, MySQL's number, or the name of SQLite's code."""
    for name in ("sqlite_errorname", "errno", "pgcode"):
        if code := getattr(error.orig, name, None):
            return code
    first = next(iter(getattr(error.orig, "args", ())), None)
    if isinstance(first, dict):  # pg8000 passes on the fields of the server's message.
        return first.get("C")
    return first if isinstance(first, int) else getattr(error.orig, "sqlstate", None)


def server_address(url: sa.URL, default_host: str, default_port: str) -> str:
    hosts = ",".join(url.normalized_query.get("host", ())) or url.host or default_host
    port = ",".join(url.normalized_query.get("port", ())) or str(url.port or default_port)
    if re.fullmatch(r"|[/@].*|localhost|127(\.\d+){3}|::1", hosts.lower()):
        hosts = "localhost"
    return f"{hosts.lower()}:{port}"


def _folded(referrer: Referrer) -> list[str]:
    return [(name or "").lower() for name in referrer]
