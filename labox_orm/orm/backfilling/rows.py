"""Finding and reading the rows of a backfill."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import ColumnProperty, Mapper, QueryableAttribute
from sqlalchemy.types import NullType

from labox_orm.core import InvalidOptionError, SerializationError
from labox_orm.db import backend_of
from labox_orm.orm.attributes import storable_column
from labox_orm.orm.batches import Key, Rows


class UnfilledRows(Rows):
    """The rows that have a source and no target."""

    def __init__(self, engine: sa.Engine, source: Any, target: Any, convert: object) -> None:
        column = storable_column(target, "backfill(target=)")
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
        text = backend_of(engine).json_as_text(old) if self.is_json else old
        # What the application would read, where that is more than the database's own text.
        self._typed = [old] if convert or self.is_decorated else []
        # Given a plain IS NULL, planners read the target's whole index again for every batch.
        is_unfilled = sa.case((column.column.is_(None), 1), else_=0) > 0
        raw, size = sa.type_coerce(text, NullType()), sa.func.length(text)
        super().__init__(
            engine, mapper, column, old.is_not(None), is_unfilled, state=raw, size=size
        )

    def read(self, keys: list[Key]) -> dict[Key, tuple[Any, Any]]:
        """Return each row's source as the driver gives it, and as it is to be converted."""
        try:
            found = self._fetch(self._states(keys).add_columns(*self._typed))
        except sa.exc.SQLAlchemyError:
            raise
        except Exception as error:
            raise SerializationError(f"The column's type failed to read it: {error}") from error
        width = len(self._keys)
        return {row[:width]: (row[width], row[-1]) for row in found}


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
