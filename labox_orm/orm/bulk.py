"""Saving the values in an entity's `insert()` and `update()` statements.

These bypass the flush and its events, so `Session.execute` routes them through `store_values`.

1. Before an `update()`, the session autoflushes its edits in place as well, so that they cannot
   overwrite the statement's values later.
2. The values are gathered from the parameters, `.values()` and an upsert's conflict clause, with
   the columns' defaults for an `insert()`, and checked. SQL expressions and None pass as they are.
3. The refs that they replace are looked up, where the statement shows which rows it means, so that
   `history` and `erase` find them. If it does not, and the column keeps versions, it is refused.
4. `save_values` saves them all together, and a copy of the statement runs with their refs. The
   caller's statement and parameters are never changed.
5. After an `update()`, the tracker forgets the values that it has replaced on loaded entities.

The manifests belong to the session's transaction or savepoint, as those of a flush do: a rollback
takes them with it, and `PendingUploads` removes their objects.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

from sqlalchemy import Column, Connection, Insert, Result, Update, select
from sqlalchemy.orm import Mapper, Session
from sqlalchemy.orm.attributes import instance_state

from labox_orm.core import ConfigurationError
from labox_orm.orm import compat
from labox_orm.orm.attributes import checked_assignment, is_sql
from labox_orm.orm.column_type import WrittenRef
from labox_orm.orm.flush import Key, current_refs, default_of, save_or_share
from labox_orm.orm.loading import keep_preloaded
from labox_orm.orm.tracking import tracker_of
from labox_orm.store import PendingUploads, StorableColumn, columns_of, make_ref, save_values

_Dml = Insert | Update
_Rows = list[dict[Any, Any]]
_Pair = tuple[dict[Any, Any], dict[Any, Any]]


class _Cell(NamedTuple):
    """A value to save, and the row of parameters and the key under which its ref goes."""

    row: dict[Any, Any]
    key: Any
    column: StorableColumn
    value: object


def store_values(
    session: Session,
    connection: Connection,
    mapper: Mapper[Any],
    statement: _Dml,
    parameters: Any,
    execute: compat.Execute,
) -> Result[Any]:
    """Execute the statement with the refs of new manifests in place of its values."""
    if not columns_of(mapper):
        return execute(statement, parameters)
    tracker = tracker_of(session) if isinstance(statement, Update) else None
    with tracker.updating(session) if tracker else nullcontext():
        is_list = not isinstance(parameters, Mapping)
        rows = [dict(row) for row in (parameters if is_list else [parameters]) if row]
        inline = compat.values_rows(statement)
        replaced: _Rows = [{} for _ in inline]
        on_conflict = [(row, dict[Any, Any]()) for row in compat.conflict_rows(statement)]
        cells = [
            cell._replace(value=checked_assignment(column, cell.value))
            for column in columns_of(mapper).values()
            for cell in _cells(column, statement, rows, inline, replaced, on_conflict)
            if cell.value is not None and not is_sql(cell.value)
        ]
        if not cells:
            return execute(statement, parameters)

        with PendingUploads.of(session).statement():
            if any(cell.column.keep_versions for cell in cells):
                PendingUploads.of(session).take_write_lock(connection)
            identities = _identities(
                mapper, statement, rows, is_list, zip(replaced, inline, strict=True)
            )
            if len(identities) == 1:  # Then that is the row whose value a conflict replaces.
                [only] = identities.values()
                identities |= {id(target): only for _, target in on_conflict}
            bound = {} if is_list else parameters
            previous = _predecessors(connection, mapper, statement, bound, identities, cells)
            writes = [
                save_or_share(cell.column, cell.value, old)
                for cell, old in zip(cells, previous, strict=True)
            ]
            save_values(session, connection, writes)
            for cell, write in zip(cells, writes, strict=True):
                cell.row[cell.key] = make_ref(WrittenRef, write.manifest.id, cell.column)
            if any(replaced):
                statement = compat.with_values(statement, replaced)
            if any(targets := [target for _, target in on_conflict]):
                statement = compat.with_conflict_values(statement, targets)
            result = execute(statement, rows if is_list else rows[0] if rows else parameters)
    for column in {cell.column for cell in cells} if isinstance(statement, Update) else ():
        states = (it for it in map(instance_state, session) if it.mapper.isa(column.mapper))
        keep_preloaded(session, column, states)
    return result


def _cells(
    column: StorableColumn,
    statement: _Dml,
    rows: _Rows,
    inline: _Rows,
    replaced: _Rows,
    on_conflict: list[_Pair],
) -> Iterator[_Cell]:
    """Yield a column's values. A ref for one of `inline` goes into its row of `replaced`."""
    for row, target in on_conflict:
        # A conflict clause names columns as the table does, and not as the entity does.
        if (key := _name_in(row, column, column.column.key)) is not None:
            yield _Cell(target, key, column, row[key])
    keys = [_name_in(row, column, column.key) for row in inline]
    takes_default = isinstance(statement, Insert) and statement.select is None
    for row, target, key in zip(inline, replaced, keys, strict=True):
        if key is not None:
            yield _Cell(target, key, column, row[key])
        elif takes_default and not rows:
            yield _Cell(target, column.column, column, default_of(column))
    for row in rows:
        value = row.get(key := _name_in(row, column, column.key) or column.key)
        if value is None and takes_default and keys[0] is None:
            value = default_of(column)
        yield _Cell(row, key, column, value)


def _name_in(row: Mapping[Any, Any], column: StorableColumn, name: str) -> Any:
    """Return the name or the `Column` by which a row names this column, or None."""
    if name in row:
        return name
    for key in row:
        if isinstance(key, Column) and key.shares_lineage(column.column):
            return key
    return None


def _predecessors(
    connection: Connection,
    mapper: Mapper[Any],
    statement: _Dml,
    parameters: Mapping[Any, Any],
    identities: dict[int, Key],
    cells: list[_Cell],
) -> list[object]:
    """Return the manifest that each value replaces, where a statement lets that be known."""
    if isinstance(statement, Insert):
        if not compat.is_upsert(statement):
            return [None] * len(cells)
        _refuse_if_versioned(cells, "an upsert")
    found = {
        column: current_refs(connection, column, list(identities.values()))
        for column in {cell.column for cell in cells}
    }
    previous: list[object] = []
    for cell in cells:
        if id(cell.row) in identities or isinstance(statement, Insert):
            previous.append(found[cell.column].get(identities.get(id(cell.row), ())))
            continue
        refs = list(found[cell.column].values())
        if not identities:
            query = select(cell.column.column).select_from(mapper.selectable)
            if statement.whereclause is not None:
                query = query.where(statement.whereclause)
            if cell.column.keep_versions:
                query = query.with_for_update(key_share=True, of=cell.column.column)
            else:
                query = query.limit(2)  # Only `erase` follows this link, so it needs no lock.
            refs = list(connection.scalars(query, parameters))
        if len(set(refs)) > 1:
            _refuse_if_versioned([cell], "one value for several rows")
        previous.append(refs[0] if len(set(refs)) == 1 else None)
    return previous


def _identities(
    mapper: Mapper[Any], statement: _Dml, rows: _Rows, is_list: bool, inline: Iterable[_Pair]
) -> dict[int, Key]:
    """Return the primary keys that a statement gives, by the `id` of each cell's row."""
    pairs = [(row, row) for row in rows]
    if isinstance(statement, Insert):
        pairs = [*pairs, *inline] if compat.is_upsert(statement) else []
    elif not is_list:
        return {}
    return {id(target): _identity_in(row, mapper) for target, row in pairs}


def _identity_in(row: Mapping[Any, Any], mapper: Mapper[Any]) -> Key:
    by_name = {getattr(name, "key", name): value for name, value in row.items()}
    values = (
        by_name.get(mapper.get_property_by_column(it).key, by_name.get(it.key))
        for it in mapper.primary_key
    )
    return tuple(None if is_sql(value) else value for value in values)


def _refuse_if_versioned(cells: list[_Cell], what: str) -> None:
    for cell in cells:
        if cell.column.keep_versions:
            raise ConfigurationError(
                f"{cell.column.label} keeps versions, and {what} would cut off each row's history. "
                "Assign to the entities, or pass update() a list of parameters with primary keys."
            )
