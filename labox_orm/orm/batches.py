"""Changing a storable column's rows in batches, beside a running application.

`backfill` and `rewrite` both work this way. A batch is read and uploaded with no row locked. Then
the rows that nobody else holds are locked, and those that are still as they were read get their new
refs. What was stored in vain is left for `collect`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias
from uuid import UUID

import sqlalchemy as sa
from pydantic import ValidationError
from sqlalchemy.orm import Mapper, Session

from labox_orm.core import InvalidOptionError, LaboxError, Registry, type_name
from labox_orm.db import backend_of
from labox_orm.orm.column_type import WrittenRef
from labox_orm.store import PendingUploads, StorableColumn, make_ref

BATCH_ROWS = 500
BATCH_SIZE = 32 * 1024 * 1024

Key: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True, slots=True)
class RowProblem:
    """A row that `backfill` or `rewrite` left as it was."""

    key: Any
    """Its primary key, as `Session.get` takes it. None if it is about no one row."""
    message: str
    column: str | None = None
    """From `rewrite`, the attribute, such as "Run.trial"."""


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
    """Return an engine whose statements each see the latest commits."""
    if not isinstance(engine, sa.Engine) or engine.dialect.is_async:
        raise InvalidOptionError(
            f"{function}() takes an Engine with a blocking driver, not {type_name(type(engine))}. "
            "Make one with create_engine()."
        )
    return engine.execution_options(**backend_of(engine).read_committed)


@contextmanager
def transaction(engine: sa.Engine, registry: Registry) -> Iterator[Session]:
    """Yield a session that commits at the end, or else removes what it has uploaded."""
    with Session(engine, info={"labox": registry}) as session, session.begin():
        session.connection()
        with PendingUploads.of(session).statement():
            yield session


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
        self.engine = engine
        self.target = target
        self._state, self._size = state.label("labox_state"), size
        self._keys = list(target.column.table.primary_key or mapper.primary_key)
        self._query = (
            sa.select(*self._keys).select_from(mapper.persist_selectable).where(*conditions)
        )
        if mapper.single and mapper.polymorphic_on is not None:
            kinds = [sub.polymorphic_identity for sub in mapper.self_and_descendants]
            self._query = self._query.where(mapper.polymorphic_on.in_(kinds))

    def count(self) -> int:
        return int(self._fetch(self._query.with_only_columns(sa.func.count()))[0][0])

    def are_filtered(self) -> bool:
        """Say whether row-level security may hide some of them."""
        return backend_of(self.engine).hides_rows(self.engine, self._query)

    def batches(self) -> Iterator[list[Key]]:
        """Yield the keys in order, in batches that fit in memory."""
        return map(list, self._batches(sa.null()))

    def _batches(
        self, beside: sa.ColumnElement[Any], *conditions: sa.ColumnElement[bool]
    ) -> Iterator[dict[Key, Any]]:
        """Yield batches of keys, each key with the value of one more column."""
        order = map(backend_of(self.engine).sort_key, self._keys)
        query = self._query.add_columns(beside, self._size).where(*conditions)
        query = query.order_by(*order).limit(BATCH_ROWS)
        page, last = self._fetch(query), None
        while page and page[-1][:-2] != last:
            batch: dict[Key, Any] = {}
            size = 0
            for row in page:
                if batch and size + row[-1] > BATCH_SIZE:
                    yield batch
                    batch, size = {}, 0
                batch[row[:-2]] = row[-2]
                size += row[-1]
            yield batch
            page = self._fetch(query.where(_after(self._keys, last := page[-1][:-2])))

    def swap(self, connection: sa.Connection, changes: Mapping[Key, tuple[Any, UUID]]) -> list[Key]:
        """Given each row's state as it was read and its new manifest, return the rows updated."""
        # Waiting could deadlock with the application. SQLite's one lock is ours already.
        query = self._states(list(changes)).with_for_update(skip_locked=True, key_share=True)
        refs = {
            key: make_ref(WrittenRef, changes[key][1], self.target)
            for row in connection.execute(query)
            if (key := row[:-1]) in changes and row[-1] == changes[key][0]
        }
        self._update(connection, refs)
        return list(refs)

    def _update(self, connection: sa.Connection, refs: dict[Key, WrittenRef]) -> None:
        column = self.target.column
        names = [f"labox_{index}" for index in range(len(self._keys) + 1)]
        *keys, ref = (sa.BindParameter[Any](name, required=True) for name in names)
        # To the application the row is unchanged, so its `updated_at` stays.
        kept = {other: other for other in column.table.c if _changes_on_update(other)}
        statement = (
            column.table.update()
            .where(*(key == value for key, value in zip(self._keys, keys, strict=True)))
            .values({**kept, column: ref})
        )
        if rows := [dict(zip(names, (*key, ref), strict=True)) for key, ref in refs.items()]:
            connection.execute(statement, rows)

    def _states(self, keys: list[Key]) -> sa.Select[Any]:
        return self._query.add_columns(self._state).where(self._is_among(keys))

    def _is_among(self, keys: list[Key]) -> sa.ColumnElement[bool]:
        if len(self._keys) == 1:
            return self._keys[0].in_([one for (one,) in keys])
        return sa.tuple_(*self._keys).in_(keys)

    def _fetch(self, query: sa.Select[Any]) -> Sequence[Any]:
        with self.engine.connect() as connection:
            return connection.execute(query).all()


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
