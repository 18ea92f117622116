"""Changing a storable column's rows in batches, beside a running application.

`backfill` and `rewrite` both take these steps for each batch.

1. Read the rows, with no lock, and remember a *state* for each: the old column, or the ref.
2. Save their new values.
3. In the same transaction, lock the rows, skipping any that another transaction has locked. Give
   the new refs to those whose state is unchanged.

So the application's commits always win. What was saved in vain is left for `collect`.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar
from uuid import UUID

import sqlalchemy as sa
from pydantic import ValidationError
from sqlalchemy.orm import Mapper, Session

from labox_orm.core import InvalidOptionError, LaboxError, Registry, SerializationError, type_name
from labox_orm.db import backend_of, contents, database_id, open_connection, reconnecting
from labox_orm.orm.column_type import WrittenRef
from labox_orm.orm.derivations import FILLING, Derivation, derivations_of
from labox_orm.orm.deriving import Source, derive
from labox_orm.orm.row_keys import Key, key_in, key_of
from labox_orm.store import PendingUploads, Save, StorableColumn, make_ref
from labox_orm.upkeep import Progress

R = TypeVar("R")
_Values = dict[sa.Column[Any], Any]

BATCH_ROWS = 500
BATCH_SIZE = 32 * 1024 * 1024
# The seconds to wait before each further try of the rows that the application was using.
PAUSES = (0.0, 0.2, 1.0)


@dataclass(frozen=True, slots=True)
class RowProblem:
    """A row that `backfill` or `rewrite` left as it was.

    Examples:
        >>> from pathlib import Path
        >>> [path] = (path for path in Path("blobs").glob("*/**/*") if path.is_file())
        >>> path.unlink()  # The stored bytes are lost.
        >>> [problem] = rewrite(engine, Run.trial, dry_run=True).problems
        >>> problem.column, problem.key
        ('Run.trial', 1)
    """

    key: Any
    """Its primary key, as `Session.get` takes it. None if the problem is not one row's."""
    message: str
    """What is wrong."""
    column: str | None = None
    """From `rewrite`, the attribute, such as "Run.trial"."""


@dataclass(frozen=True, kw_only=True)
class BackfillReport:
    """What `backfill` did. See there for an example with rows.

    Examples:
        >>> BackfillReport(rows_filled=2).ok
        True
        >>> BackfillReport(problems=(RowProblem(7, "site: Field required"),)).ok
        False
    """

    rows_filled: int = 0
    """Rows whose target was set."""
    rows_empty: int = 0
    """Rows whose source is JSON null, or gives None. Their target stays NULL."""
    problems: tuple[RowProblem, ...] = ()
    """The rows that are still to be filled, and why."""

    @property
    def ok(self) -> bool:
        """Whether every row that has a source now has a target."""
        return not self.problems


def row_problem(key: Key, cause: Exception | str, column: str | None = None) -> RowProblem:
    if isinstance(cause, ValidationError):
        message = "; ".join(f"{dotted(it['loc'])}: {it['msg']}" for it in cause.errors()[:5])
    elif isinstance(cause, LaboxError | str):
        message = str(cause)
    else:
        message = f"{type(cause).__name__}: {cause}"
    return RowProblem(key[0] if len(key) == 1 else key, message[:1000], column)


def dotted(loc: tuple[Any, ...]) -> str:
    return ".".join(map(str, loc)) or "value"


def batch_engine(engine: object, function: str) -> sa.Engine:
    """Check the engine, and that its database has our tables."""
    if not isinstance(engine, sa.Engine) or engine.dialect.is_async:
        raise InvalidOptionError(
            f"{function}() takes an Engine with a blocking driver, not {type_name(type(engine))}. "
            "Make one with create_engine()."
        )
    ask(engine, database_id, is_first=True)
    return engine


def ask(engine: sa.Engine, question: Callable[[sa.Connection], R], *, is_first: bool = False) -> R:
    """Call a function that only reads, and call it again if it loses its connection."""

    def once() -> R:
        with open_connection(engine, is_first=is_first) as connection:
            return question(connection)

    return reconnecting(once)


@contextmanager
def transaction(engine: sa.Engine, registry: Registry) -> Iterator[Session]:
    """Yield a session that commits at the end, or else removes what it has uploaded."""
    with (
        open_connection(engine) as connection,
        Session(connection, info={"labox": registry}) as session,
        session.begin(),
    ):
        session.connection()
        with PendingUploads.of(session).statement():
            yield session


def stored_size(ref: sa.Column[Any]) -> sa.ColumnElement[Any]:
    size = sa.select(sa.func.coalesce(sa.func.sum(contents.c.content_size), 0))
    return size.where(contents.c.manifest_id == ref).correlate_except(contents).scalar_subquery()


def unindexed(condition: sa.ColumnElement[bool]) -> sa.ColumnElement[bool]:
    """Hide a test for NULL from the planner, which would read its whole index for each batch."""
    return sa.case((condition, 1), else_=0) > 0


class Rows:
    """The rows of one entity, with its subclasses, that meet some conditions.

    Each has a `state`, which must be the same when its ref is set as when it was read, and a
    `size`, which says how many bytes it brings into a batch.
    """

    def __init__(
        self,
        engine: sa.Engine,
        mapper: Mapper[Any],
        target: StorableColumn,
        *conditions: sa.ColumnElement[bool],
        state: sa.ColumnElement[Any],
        size: sa.ColumnElement[Any],
    ) -> None:
        self.engine, self.mapper, self.target = engine, mapper, target
        self._state, self._size = state.label("labox_state"), size.label("labox_size")
        self._keys = list(target.column.table.primary_key or mapper.primary_key)
        self._query = (
            sa.select(*self._keys).select_from(mapper.persist_selectable).where(*conditions)
        )
        if mapper.single and mapper.polymorphic_on is not None:
            kinds = [sub.polymorphic_identity for sub in mapper.self_and_descendants]
            self._query = self._query.where(mapper.polymorphic_on.in_(kinds))

    def count(self) -> int:
        query = self._query.with_only_columns(sa.func.count())
        return ask(self.engine, lambda connection: connection.execute(query).scalar_one())

    def problem_if_hidden(self, function: str, column: str | None = None) -> Iterator[RowProblem]:
        if ask(self.engine, lambda it: backend_of(it).hides_rows(it, self._query)):
            remedy = f"Run {function} as a user that bypasses it."
            yield RowProblem(None, f"Row-level security may hide rows. {remedy}", column)

    def walk(self, step: str, progress: Progress | None) -> Iterator[dict[Key, UUID]]:
        """Yield all batches, and report progress as each one is finished."""
        done, total = 0, self.count() if progress else 0
        for batch in self.batches():
            yield batch
            done += len(batch)
            if progress:
                progress(step, done, max(done, total))

    def batches(self, *conditions: sa.ColumnElement[bool]) -> Iterator[dict[Key, UUID]]:
        """Yield the keys in order, each with its row's ref, in batches that fit in memory."""
        order = map(backend_of(self.engine).sort_key, self._keys)
        query = self._query.add_columns(self.target.column, self._size).where(*conditions)
        query = query.order_by(*order).limit(BATCH_ROWS)
        page, last = self._fetch(query), None
        # A key that loses precision on its way back, as a float can, would give one page for ever.
        while page and (end := key_of(page[-1], self._keys)) != last:
            batch: dict[Key, UUID] = {}
            size = 0
            for row in page:
                if batch and size + row["labox_size"] > BATCH_SIZE:
                    yield batch
                    batch, size = {}, 0
                batch[key_of(row, self._keys)] = row[self.target.column]
                size += row["labox_size"]
            yield batch
            page, last = self._fetch(query.where(_after(self._keys, end))), end

    def swap(
        self, session: Session, saves: Mapping[Key, Save], states: Mapping[Key, Any]
    ) -> list[Key]:
        """Give the new manifests to the rows that are still in these states. Return those rows."""
        column = self.target.column
        changes = {
            key: {column: make_ref(WrittenRef, saves[key].manifest.id, self.target), **derived}
            for key, derived in self.derive(session, saves).items()
        }
        return self.update(session.connection(), changes, states)

    def derive(
        self,
        session: Session,
        stored: Mapping[Key, Save | UUID | None],
        only: Derivation | None = None,
    ) -> dict[Key, _Values]:
        """Return the derived columns of rows that have, or will have, these values."""
        classes: dict[Key, Mapper[Any]] = {}
        kind, mappers = self.mapper.polymorphic_on, self.mapper.polymorphic_map
        if kind is not None and any(map(derivations_of, self.mapper.self_and_descendants)):
            query = self._states(list(stored)).add_columns(kind.label("labox_kind"))
            rows = session.connection().execute(query).mappings()
            classes = {
                key_of(it, self._keys): mappers.get(it["labox_kind"], self.mapper) for it in rows
            }
        sources = [
            Source(classes.get(key, self.mapper), self.target.key, value, key, only=only)
            for key, value in stored.items()
        ]
        results = zip(stored, derive(session, session.connection(), sources), strict=True)
        return {key: {it.column: found[it] for it in found} for key, found in results}

    def update(
        self, connection: sa.Connection, changes: Mapping[Key, _Values], states: Mapping[Key, Any]
    ) -> list[Key]:
        """Change the rows that are still in these states, and return them."""
        # Waiting could deadlock with the application. SQLite's one lock is ours already.
        query = self._states(list(changes)).with_for_update(skip_locked=True, key_share=True)
        keys = [
            key
            for row in connection.execute(query).mappings()
            if (key := key_of(row, self._keys)) in changes and row["labox_state"] == states[key]
        ]
        alike: dict[tuple[sa.Column[Any], ...], list[Key]] = defaultdict(list)
        for key in keys:
            for table in {column.table for column in changes[key]}:
                alike[tuple(it for it in changes[key] if it.table is table)].append(key)
        for columns, group in alike.items():
            own_keys, found = self._keys_in(connection, columns[0].table, group)
            rows = [(*found[key], *(changes[key][it] for it in columns)) for key in group]
            _update(connection, own_keys, columns, rows)
        return keys

    def _keys_in(
        self, connection: sa.Connection, table: sa.Table, keys: list[Key]
    ) -> tuple[list[Any], dict[Key, Key]]:
        """Return the key columns of one of the entity's tables, and these rows' keys there."""
        if table is self.target.column.table:
            return self._keys, {key: key for key in keys}
        own = list(table.primary_key)
        mapper = next(it for it in self.mapper.self_and_descendants if table in it.tables)
        query = sa.select(*self._keys, *own).select_from(mapper.persist_selectable)
        rows = connection.execute(query.where(key_in(self._keys, keys))).mappings()
        return own, {key_of(row, self._keys): key_of(row, own) for row in rows}

    def _states(self, keys: list[Key]) -> sa.Select[Any]:
        return self._query.add_columns(self._state).where(key_in(self._keys, keys))

    def _fetch(self, query: sa.Select[Any]) -> Sequence[sa.RowMapping]:
        return ask(self.engine, lambda connection: connection.execute(query).mappings().all())


def _update(
    connection: sa.Connection,
    keys: Sequence[Any],
    columns: Sequence[sa.Column[Any]],
    rows: list[tuple[Any, ...]],
) -> None:
    """Set columns of one table. Each row has its key, and then their values."""
    table, names = columns[0].table, [f"labox_{index}" for index in range(len(rows[0]))]
    bound = [sa.BindParameter[Any](name, required=True) for name in names]
    # To the application the row is unchanged, so its `updated_at` stays.
    kept = {other: other for other in table.c if _changes_on_update(other)}
    statement = (
        table.update()
        .where(*(key == value for key, value in zip(keys, bound, strict=False)))
        .values(kept | dict(zip(columns, bound[len(keys) :], strict=True)))
    )
    parameters = [dict(zip(names, row, strict=True)) for row in rows]
    try:
        connection.execute(statement.execution_options(**{FILLING: True}), parameters)
    except sa.exc.StatementError as error:
        # A derived value may break a constraint, or not fit its type. That is its row's problem.
        is_drivers = isinstance(error, sa.exc.DBAPIError)
        if is_drivers and not isinstance(error, sa.exc.IntegrityError | sa.exc.DataError):
            raise
        raise SerializationError(f"The table {table.name} refused the row: {error.orig}") from error


def _changes_on_update(column: sa.Column[Any]) -> bool:
    """Recognize `onupdate=`, and MySQL's `DEFAULT ... ON UPDATE CURRENT_TIMESTAMP`."""
    default = str(getattr(column.server_default, "arg", ""))
    return column.onupdate is not None or "ON UPDATE" in default.upper()


def _after(keys: Sequence[Any], last: Key) -> Any:
    """Compare key by key, since MySQL uses no index to compare tuples."""
    value = sa.literal(last[0], keys[0].type)
    if len(keys) == 1:
        return keys[0] > value
    return (keys[0] >= value) & ((keys[0] > value) | _after(keys[1:], last[1:]))
