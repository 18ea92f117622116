"""Storing the values in an entity's `insert()` and `update()` statements."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

from sqlalchemy import Column, Connection, Insert, Result, Update, select
from sqlalchemy.orm import Mapper, Session

from labox_orm.core import ConfigurationError
from labox_orm.orm.attributes import checked, is_sql
from labox_orm.orm.column_type import WrittenRef
from labox_orm.orm.compat import dml
from labox_orm.orm.flush import current_refs, default_of, order_for
from labox_orm.orm.tracking import tracker_of
from labox_orm.store import PendingUploads, StorableColumn, columns_of, make_ref, save_values


class _Cell(NamedTuple):
    """A value to store, and the place in a row of parameters where its ref goes."""

    row: dict[Any, Any]
    key: Any
    column: StorableColumn
    value: object


def store_values(
    session: Session,
    connection: Connection,
    mapper: Mapper[Any],
    statement: Insert | Update,
    parameters: Any,
    execute: dml.Execute,
) -> Result[Any]:
    """Execute the statement with the refs of new manifests in place of its values."""
    if not columns_of(mapper):
        return execute(statement, parameters)
    tracker = tracker_of(session) if isinstance(statement, Update) else None
    with tracker.updating(session) if tracker else nullcontext():
        return _store_values(session, connection, mapper, statement, parameters, execute)


def _store_values(
    session: Session,
    connection: Connection,
    mapper: Mapper[Any],
    statement: Insert | Update,
    parameters: Any,
    execute: dml.Execute,
) -> Result[Any]:
    columns = columns_of(mapper)
    is_list = not isinstance(parameters, Mapping)
    rows = [dict(row) for row in (parameters if is_list else [parameters]) if row]
    inline = dml.values_rows(statement)
    replaced: list[dict[Any, Any]] = [{} for _ in inline]

    cells: list[_Cell] = []
    for column in columns.values():
        keys = [_key_in(row, column) for row in inline]
        takes_default = isinstance(statement, Insert) and statement.select is None
        for row, target, key in zip(inline, replaced, keys, strict=True):
            if key is not None:
                cells.append(_Cell(target, key, column, row[key]))
            elif takes_default and not rows:
                cells.append(_Cell(target, column.column, column, default_of(column)))
        for row in rows:
            value = row.get(key := _key_in(row, column) or column.key)
            if value is None and takes_default and keys[0] is None:
                value = default_of(column)
            cells.append(_Cell(row, key, column, value))
    cells = [
        cell._replace(value=checked(cell.column, cell.value))
        for cell in cells
        if cell.value is not None and not is_sql(cell.value)
    ]
    if not cells:
        return execute(statement, parameters)

    with PendingUploads.of(session).statement():
        if any(cell.column.keep_versions for cell in cells):
            PendingUploads.of(session).take_write_lock(connection)
        previous = _predecessors(connection, mapper, statement, rows if is_list else [], cells)
        orders = [
            order_for(cell.column, cell.value, old)
            for cell, old in zip(cells, previous, strict=True)
        ]
        save_values(session, connection, orders)
        for cell, order in zip(cells, orders, strict=True):
            cell.row[cell.key] = make_ref(WrittenRef, order.manifest.id, cell.column)
        if any(replaced):
            statement = dml.with_values(statement, replaced)  # type: ignore[type-var]
        return execute(statement, rows if is_list else rows[0] if rows else parameters)


def _key_in(row: Mapping[Any, Any], column: StorableColumn) -> Any:
    if column.key in row:
        return column.key
    for key in row:
        if isinstance(key, Column) and key.shares_lineage(column.column):
            return key
    return None


def _predecessors(
    connection: Connection,
    mapper: Mapper[Any],
    statement: Insert | Update,
    rows: list[dict[Any, Any]],
    cells: list[_Cell],
) -> list[object]:
    """Return the manifest that each value replaces, where a statement lets that be known."""
    if isinstance(statement, Insert):
        if dml.is_upsert(statement):
            _refuse_if_versioned(cells, "an upsert")
        return [None] * len(cells)
    names = [mapper.get_property_by_column(key).key for key in mapper.primary_key]
    identities = {id(row): tuple(row.get(name) for name in names) for row in rows}
    found = {
        column: current_refs(connection, column, list(identities.values()))
        for column in {cell.column for cell in cells}
    }
    previous: list[object] = []
    for cell in cells:
        if id(cell.row) in identities:
            previous.append(found[cell.column].get(identities[id(cell.row)]))
            continue
        refs = list(found[cell.column].values())
        if cell.column.keep_versions and not rows:
            query = select(cell.column.column).select_from(mapper.selectable)
            if statement.whereclause is not None:
                query = query.where(statement.whereclause)
            query = query.with_for_update(key_share=True, of=cell.column.column)
            refs = list(connection.scalars(query))
        if len(set(refs)) > 1:
            _refuse_if_versioned([cell], "one value for several rows")
        previous.append(refs[0] if len(set(refs)) == 1 else None)
    return previous


def _refuse_if_versioned(cells: list[_Cell], what: str) -> None:
    for cell in cells:
        if cell.column.keep_versions:
            raise ConfigurationError(
                f"{cell.column.label} keeps versions, and {what} would cut off each row's history. "
                "Assign to the entities, or pass update() a list of parameters with primary keys."
            )
