"""Finding rows by their primary keys, without loading entities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

from sqlalchemy import ColumnElement, Connection, RowMapping, select, tuple_

from labox_orm.db import batches
from labox_orm.store import StorableColumn

Key: TypeAlias = tuple[Any, ...]
"""The primary key of a row."""


def current_refs(
    connection: Connection, column: StorableColumn, identities: Sequence[Key]
) -> dict[Key, object]:
    """Return the column's ref, or None, in the rows that have these primary keys."""
    keys = column.mapper.primary_key
    query = select(column.column, *keys).select_from(column.mapper.persist_selectable)
    if column.keep_versions:
        # Otherwise two writers could name the same predecessor, and one's version be lost.
        query = query.with_for_update(key_share=True)
    return {
        key_of(row, keys): row[column.column]
        for batch in batches(identities, 500)
        for row in connection.execute(query.where(key_in(keys, batch))).mappings()
    }


def key_in(columns: Sequence[ColumnElement[Any]], keys: Sequence[Key]) -> ColumnElement[bool]:
    if len(columns) == 1:
        return columns[0].in_([one for (one,) in keys])
    return tuple_(*columns).in_(keys)


def key_of(row: RowMapping, columns: Sequence[ColumnElement[Any]]) -> Key:
    return tuple(row[column] for column in columns)
