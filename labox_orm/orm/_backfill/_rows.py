"""Finding, reading, locking and updating the rows of a backfill."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import sqlalchemy as sa
from sqlalchemy.orm import ColumnProperty, Mapper, QueryableAttribute
from sqlalchemy.types import NullType

from labox_orm.core._errors import InvalidOptionError, SerializationError
from labox_orm.orm._attributes import storable_column
from labox_orm.orm._type import WrittenRef
from labox_orm.store._columns import StorableColumn
from labox_orm.store._tables import MYSQL

_BATCH_ROWS = 500
_BATCH_SIZE = 32 * 1024 * 1024

Key: TypeAlias = tuple[Any, ...]


class Rows:
    """The rows that have a source and no target."""

    def __init__(self, engine: sa.Engine, source: Any, target: Any, convert: object) -> None:
        self.engine = engine
        self.target: StorableColumn = storable_column(target, "backfill(target=)")
        old = _source_column(source)
        mapper = _common_mapper(source, target)
        type_ = old.type.dialect_impl(engine.dialect)
        self.is_decorated = isinstance(type_, sa.TypeDecorator)
        while isinstance(type_, sa.TypeDecorator):
            type_ = type_.impl_instance
        self.is_json = isinstance(type_, sa.JSON)
        if not self.is_json and not _holds_text_or_bytes(type_):
            raise InvalidOptionError(
                f"backfill() reads a JSON, text or binary column, and {source} is {old.type!r}."
            )
        text = sa.cast(old, sa.Text) if self.is_json and engine.name == "postgresql" else old
        self._raw, self._size = sa.type_coerce(text, NullType()), sa.func.length(text)
        # What the application would read, where that is more than the database's own text.
        self._typed = [old] if convert or self.is_decorated else []
        self._keys = list(self.target.column.table.primary_key or mapper.primary_key)
        # Given a plain IS NULL, planners read the target's whole index again for every batch.
        is_unfilled = sa.case((self.target.column.is_(None), 1), else_=0) > 0
        self._pending = (
            sa.select(*self._keys)
            .select_from(mapper.persist_selectable)
            .where(old.is_not(None), is_unfilled)
        )
        if mapper.single and mapper.polymorphic_on is not None:
            kinds = [sub.polymorphic_identity for sub in mapper.self_and_descendants]
            self._pending = self._pending.where(mapper.polymorphic_on.in_(kinds))

    def count(self) -> int:
        return int(self._fetch(self._pending.with_only_columns(sa.func.count()))[0][0])

    def are_filtered(self) -> bool:
        if self.engine.name != "postgresql":
            return False
        with self.engine.connect() as connection:
            connection.execute(sa.text("SET LOCAL row_security = off"))
            try:
                connection.execute(self._pending.limit(0))
            except sa.exc.ProgrammingError:
                return True
        return False

    def batches(self) -> Iterator[list[Key]]:
        """Yield the keys in order, in batches whose sources fit in memory."""
        # MySQL sorts an ENUM by position, but compares it as text.
        as_text = sa.func.concat if self.engine.name in MYSQL else lambda key: key
        order = [as_text(key) if isinstance(key.type, sa.Enum) else key for key in self._keys]
        query = self._pending.add_columns(self._size).order_by(*order).limit(_BATCH_ROWS)
        page, last = self._fetch(query), None
        while page and page[-1][:-1] != last:
            batch: list[Key] = []
            size = 0
            for row in page:
                if batch and size + row[-1] > _BATCH_SIZE:
                    yield batch
                    batch, size = [], 0
                batch.append(row[:-1])
                size += row[-1]
            yield batch
            page = self._fetch(query.where(_after(self._keys, last := batch[-1])))

    def read(self, keys: list[Key]) -> dict[Key, tuple[Any, Any]]:
        """Return each row's source as the driver gives it, and as it is to be converted."""
        try:
            found = self._fetch(self._among(keys).add_columns(*self._typed))
        except sa.exc.SQLAlchemyError:
            raise
        except Exception as error:
            raise SerializationError(f"The column's type failed to read it: {error}") from error
        width = len(self._keys)
        return {row[:width]: (row[width], row[-1]) for row in found}

    def lock(self, connection: sa.Connection, keys: list[Key]) -> dict[Key, Any]:
        """Lock the rows that still have no target, and return their sources as they are now."""
        # Waiting could deadlock with the application. SQLite's one lock is ours already.
        query = self._among(keys).with_for_update(skip_locked=True, key_share=True)
        return {row[:-1]: row[-1] for row in connection.execute(query)}

    def update(self, connection: sa.Connection, refs: dict[Key, WrittenRef]) -> None:
        column = self.target.column
        names = [f"labox_{index}" for index in range(len(self._keys) + 1)]
        *keys, ref = (sa.BindParameter[Any](name, required=True) for name in names)
        # To the application the row is unchanged, so its `updated_at` stays.
        kept = {other: other for other in column.table.c if other.onupdate is not None}
        statement = (
            column.table.update()
            .where(*(key == value for key, value in zip(self._keys, keys, strict=True)))
            .values({**kept, column: ref})
        )
        if rows := [dict(zip(names, (*key, ref), strict=True)) for key, ref in refs.items()]:
            connection.execute(statement, rows)

    def _among(self, keys: list[Key]) -> sa.Select[Any]:
        if len(self._keys) == 1:
            among = self._keys[0].in_([one for (one,) in keys])
        else:
            among = sa.tuple_(*self._keys).in_(keys)
        return self._pending.add_columns(self._raw.label("labox_raw")).where(among)

    def _fetch(self, query: sa.Select[Any]) -> Sequence[Any]:
        with self.engine.connect() as connection:
            return connection.execute(query).all()


def _source_column(source: object) -> sa.Column[Any]:
    prop = source.property if isinstance(source, QueryableAttribute) else None
    if not isinstance(prop, ColumnProperty) or not isinstance(prop.columns[0], sa.Column):
        raise InvalidOptionError(
            f"backfill(source=) takes a mapped column such as Run.old_json, not {source!s:.80}."
        )
    return prop.columns[0]


def _common_mapper(source: Any, target: Any) -> Mapper[Any]:
    one: Mapper[Any] = source.parent.mapper
    other: Mapper[Any] = target.parent.mapper
    if not (one.isa(other) or other.isa(one)):
        raise InvalidOptionError(f"backfill() needs {source} and {target} to be on one entity.")
    return one if one.isa(other) else other


def _holds_text_or_bytes(type_: Any) -> bool:
    with suppress(NotImplementedError):
        return type_.python_type in (str, bytes) and not isinstance(type_, sa.Enum | sa.Uuid)
    return False


def _after(keys: Sequence[Any], last: Key) -> Any:
    """Compare key by key, since MySQL uses no index to compare tuples."""
    value = sa.literal(last[0], keys[0].type)
    if len(keys) == 1:
        return keys[0] > value
    return (keys[0] >= value) & ((keys[0] > value) | _after(keys[1:], last[1:]))
