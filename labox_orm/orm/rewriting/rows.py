"""Finding the columns and the rows of a rewrite."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.orm import Mapper

from labox_orm.core import InvalidOptionError, type_name
from labox_orm.db import batches, contents
from labox_orm.orm.attributes import storable_column
from labox_orm.orm.batches import BATCH_ROWS, Key, Rows
from labox_orm.store import StorableColumn, columns_of


class StoredRows(Rows):
    """The rows whose storable column is not NULL."""

    def __init__(self, engine: sa.Engine, mapper: Mapper[Any], target: StorableColumn) -> None:
        self.label = f"{mapper.class_.__name__}.{target.key}"
        ref = target.column
        size = sa.select(sa.func.coalesce(sa.func.sum(contents.c.content_size), 0))
        size = size.where(contents.c.manifest_id == ref).correlate_except(contents)
        # Given a plain IS NOT NULL, planners may read the column's whole index for every batch.
        is_stored = sa.case((ref.is_(None), 0), else_=1) > 0
        super().__init__(engine, mapper, target, is_stored, state=ref, size=size.scalar_subquery())

    def refs(self) -> Iterator[dict[Key, UUID]]:
        """Yield the refs of all rows, in batches whose values fit in memory."""
        return self._batches(self._state)

    def refs_again(self, earlier: Mapping[Key, UUID]) -> Iterator[dict[Key, UUID]]:
        """Yield the present refs of these rows, in batches, unless they are gone or NULL."""
        for keys in batches(earlier, BATCH_ROWS):
            # A row that its key no longer finds must not pass for deleted.
            has_ref = self.target.column.in_([earlier[key] for key in keys])
            yield from self._batches(self._state, self._is_among(keys) | has_ref)

    def changed(self, earlier: Mapping[Key, UUID]) -> list[Key]:
        """Return those of a batch's rows that no longer have these refs."""
        now = {key: ref for batch in self.refs_again(earlier) for key, ref in batch.items()}
        return [key for key, ref in earlier.items() if now.get(key) != ref]


def rows_of(engine: sa.Engine, columns: Iterable[object]) -> list[StoredRows]:
    """Return the rows of attributes and of entities, so that none comes twice for one column."""
    found = list(dict.fromkeys(pair for column in columns for pair in _columns_in(column)))
    if not found:
        raise InvalidOptionError(
            "rewrite() needs the columns to check: rewrite(engine, Run.trial). For all those of "
            "an entity or of a declarative base, pass the class: rewrite(engine, Base)."
        )
    return [
        StoredRows(engine, mapper, column)
        for mapper, column in found
        if not any(
            parent is not mapper and mapper.isa(parent) and other.column is column.column
            for parent, other in found
        )
    ]


def _columns_in(given: Any) -> list[tuple[Mapper[Any], StorableColumn]]:
    if not isinstance(given, type):
        column = storable_column(given, "rewrite()")
        # A subclass with concrete inheritance has the attribute in a table of its own.
        pairs = _columns_in(given.parent.mapper.class_)
        return [(mapper, other) for mapper, other in pairs if other.key == column.key]
    mappers = filter(None, (sa.inspect(cls, raiseerr=False) for cls in with_subclasses(given)))
    found = [(mapper, column) for mapper in mappers for column in columns_of(mapper).values()]
    if not found:
        raise InvalidOptionError(
            f"{type_name(given)} has no storable column to rewrite. Pass an entity, or a "
            "declarative base whose entities have been imported."
        )
    return found


def with_subclasses(cls: type[Any]) -> Iterator[type[Any]]:
    yield cls
    for subclass in type.__subclasses__(cls):
        yield from with_subclasses(subclass)
