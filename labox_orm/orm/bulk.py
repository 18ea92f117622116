"""Saving the values in an entity's `insert()` and `update()` statements.

These bypass the flush and its events, so `Session.execute` routes them through `store_values`.

1. Before an `update()`, the session autoflushes its edits in place as well, so that they cannot
   overwrite the statement's values later.
2. The values are gathered from the parameters, `.values()` and an upsert's conflict clause, with
   the columns' defaults for an `insert()`, and checked. SQL expressions and None pass as they are.
3. The refs that they replace are looked up, where the statement shows which rows it means, so that
   `history` and `erase` find them. If it does not, and the column keeps versions, it is refused.
4. `save_values` saves them all together, and a copy of the statement runs with their refs and
   their derived columns. The caller's statement and parameters are never changed.
5. After an `update()`, the tracker forgets the values that it has replaced on loaded entities.

The manifests belong to the session's transaction or savepoint, as those of a flush do: a rollback
takes them with it, and `PendingUploads` removes their objects.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import Column, Connection, Insert, Result, Update, select
from sqlalchemy.orm import Mapper, Session
from sqlalchemy.orm.attributes import instance_state

from labox_orm.core import ConfigurationError
from labox_orm.orm import compat
from labox_orm.orm.attributes import check_expression, checked_assignment, is_sql
from labox_orm.orm.column_type import WrittenRef
from labox_orm.orm.derivations import derivations_of, derived_from
from labox_orm.orm.deriving import Source, derive, save_or_share
from labox_orm.orm.flush import default_of
from labox_orm.orm.loading import keep_preloaded
from labox_orm.orm.row_keys import Key, current_refs
from labox_orm.orm.tracking import tracker_of
from labox_orm.store import PendingUploads, StorableColumn, columns_of, make_ref, save_values

_Dml = Insert | Update
_Rows = list[dict[Any, Any]]
_Pair = tuple[dict[Any, Any], dict[Any, Any]]


class _Cell(NamedTuple):
    """An attribute's value, and the row of parameters and the name under which its ref goes."""

    row: dict[Any, Any]
    name: Any
    key: str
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
        given = _Given(statement, parameters)
        cells = _checked_cells(mapper, given)
        if not cells:
            return execute(statement, parameters)
        with PendingUploads.of(session).statement():
            _save(session, connection, mapper, given, cells)
            result = execute(*given.replaced())
    for column in columns_of(mapper).values() if isinstance(statement, Update) else ():
        states = (it for it in map(instance_state, session) if it.mapper.isa(column.mapper))
        keep_preloaded(session, column, states)
    return result


class _Given:
    """The three places in which a statement has values, each with a row for their replacements."""

    def __init__(self, statement: _Dml, parameters: Any) -> None:
        self.statement, self.parameters = statement, parameters
        self.is_list = not isinstance(parameters, Mapping)
        self.rows = [dict(row) for row in (parameters if self.is_list else [parameters]) if row]
        self.inline: list[_Pair] = [({}, row) for row in compat.values_rows(statement)]
        self.on_conflict: list[_Pair] = [({}, row) for row in compat.conflict_rows(statement)]

    def replaced(self) -> tuple[_Dml, Any]:
        statement = self.statement
        if any(changes := [target for target, _ in self.inline]):
            statement = compat.with_values(statement, changes)
        if any(changes := [target for target, _ in self.on_conflict]):
            statement = compat.with_conflict_values(statement, changes)
        return statement, self.rows if self.is_list else (*self.rows, self.parameters)[0]

    def cells(self, key: str, column: Column[Any]) -> Iterator[_Cell]:
        """Yield what the statement has for a column."""
        for target, row in self.on_conflict:
            # A conflict clause names columns as the table does, and not as the entity does.
            if column.key in row:
                yield _Cell(target, column.key, key, row[column.key])
        for target, row in (*self.inline, *zip(self.rows, self.rows, strict=True)):
            if (name := _name_in(row, column, key)) is not None:
                yield _Cell(target, name, key, row[name])

    def name_for(self, cell: _Cell, key: str, column: Column[Any]) -> Any:
        """Return how the cell's row names another column."""
        if any(cell.row is target for target, _ in self.on_conflict):
            return column.key
        return column if id(cell.row) in self._inline_ids else key

    @cached_property
    def _inline_ids(self) -> set[int]:
        return {id(target) for target, _ in self.inline}


def _checked_cells(mapper: Mapper[Any], given: _Given) -> list[_Cell]:
    """Return the values to save, and whatever else a derived column must follow."""
    derivations, cells = derivations_of(mapper), []
    for key, derivation in derivations.items():
        source = columns_of(mapper)[derivation.source]
        for cell in given.cells(key, derivation.column):
            # An upsert may take all of `excluded`.
            if not compat.is_proposed(cell.value, derivation.column) or not any(
                it.row is cell.row for it in given.cells(source.key, source.column)
            ):
                derivation.refuse("a statement cannot set it")
        if compat.selected_for(given.statement, derivation.column) is not None:
            derivation.refuse("a statement cannot set it")
    for key, column in columns_of(mapper).items():
        dependents = derived_from(mapper, key)
        for cell in () if key in derivations else _with_defaults(given, column):
            if dependents or not (cell.value is None or is_sql(cell.value)):
                cells.append(cell._replace(value=checked_assignment(column, cell.value)))
            if is_sql(cell.value) and not compat.is_proposed(cell.value, column.column):
                check_expression(column, cell.value)
                for derivation in dependents:
                    derivation.refuse("its source cannot be set to an SQL expression")
            if isinstance(given.statement, Update) or given.on_conflict:
                _refuse_for_subclasses(mapper, key)
        if (selected := compat.selected_for(given.statement, column.column)) is not None:
            for derivation in dependents:
                derivation.refuse("its source cannot come from a SELECT")
            check_expression(column, selected)
    return cells


def _refuse_for_subclasses(mapper: Mapper[Any], key: str) -> None:
    for subclass in mapper.self_and_descendants:
        for derivation in () if subclass.concrete else derived_from(subclass, key):
            if derivation.key not in derivations_of(mapper):
                derivation.refuse(f"a statement on {mapper.class_.__name__} would leave it behind")


def _save(
    session: Session, connection: Connection, mapper: Mapper[Any], given: _Given, cells: list[_Cell]
) -> None:
    """Save the cells' values, and put their refs and their derived columns into their rows."""
    columns = columns_of(mapper)
    identities = _identities(mapper, given)
    values = [cell for cell in cells if cell.value is not None and not is_sql(cell.value)]
    if any(columns[cell.key].keep_versions for cell in values):
        PendingUploads.of(session).take_write_lock(connection)
    previous = _predecessors(connection, mapper, given, identities, values)
    writes = {
        id(cell): save_or_share(columns[cell.key], cell.value, old)
        for cell, old in zip(values, previous, strict=True)
    }
    if writes:
        save_values(session, connection, list(writes.values()))
    for cell in values:
        cell.row[cell.name] = make_ref(WrittenRef, writes[id(cell)].manifest.id, columns[cell.key])

    followed = [it for it in cells if derived_from(mapper, it.key) and not is_sql(it.value)]
    named = {id(target): row for target, row in given.inline}
    sources = [
        Source(
            mapper,
            it.key,
            writes.get(id(it)),
            identities.get(id(it.row)) or _identity_in(named.get(id(it.row), it.row), mapper),
        )
        for it in followed
    ]
    for cell, derived in zip(followed, derive(session, connection, sources), strict=True):
        for derivation, value in derived.items():
            cell.row[given.name_for(cell, derivation.key, derivation.column)] = value
    for cell in cells:
        if is_sql(cell.value):
            _follow_proposed(mapper, cell, cell.key)


def _follow_proposed(mapper: Mapper[Any], cell: _Cell, key: str) -> None:
    """Where a conflict takes `excluded.trial`, have it take `excluded.site` too."""
    proposed: Any = cell.value
    for derivation in derived_from(mapper, key):
        cell.row[derivation.column.key] = proposed.table.c[derivation.column.key]
        _follow_proposed(mapper, cell, derivation.key)


def _with_defaults(given: _Given, column: StorableColumn) -> Iterator[_Cell]:
    """Yield a column's cells, and its default for each row of an `insert()` that has none."""
    statement, cells = given.statement, list(given.cells(column.key, column.column))
    if (
        column.column.default is None
        or isinstance(statement, Update)
        or statement.select is not None
    ):
        yield from cells
        return
    # As in a flush, a None among the parameters counts as no value.
    parameters = set(map(id, given.rows))
    cells = [it for it in cells if it.value is not None or id(it.row) not in parameters]
    yield from cells
    filled = {id(cell.row) for cell in cells}
    lacking: list[tuple[dict[Any, Any], Any]]
    if not given.rows:
        lacking = [(target, column.column) for target, _ in given.inline]
    elif id(given.inline[0][0]) in filled:
        return
    else:
        lacking = [
            (row, _name_in(row, column.column, column.key) or column.key) for row in given.rows
        ]
    for row, name in lacking:
        if id(row) not in filled and (value := default_of(column)) is not None:
            yield _Cell(row, name, column.key, value)


def _name_in(row: Mapping[Any, Any], column: Column[Any], name: str) -> Any:
    """Return the name or the `Column` by which a row names this column, or None."""
    if name in row:
        return name
    for key in row:
        if isinstance(key, Column) and key.shares_lineage(column):
            return key
    return None


def _predecessors(
    connection: Connection,
    mapper: Mapper[Any],
    given: _Given,
    identities: dict[int, Key],
    cells: list[_Cell],
) -> list[object]:
    """Return the manifest that each value replaces, where a statement lets that be known."""
    statement = given.statement
    columns = {cell.key: columns_of(mapper)[cell.key] for cell in cells}
    if isinstance(statement, Insert):
        if not compat.is_upsert(statement):
            return [None] * len(cells)
        _refuse_if_versioned(columns.values(), "an upsert")
    found = {
        key: current_refs(connection, column, list(identities.values()))
        for key, column in columns.items()
    }
    previous: list[object] = []
    for cell in cells:
        if id(cell.row) in identities or isinstance(statement, Insert):
            previous.append(found[cell.key].get(identities.get(id(cell.row), ())))
            continue
        column, refs = columns[cell.key], list(found[cell.key].values())
        if not identities:
            query = select(column.column).select_from(mapper.selectable)
            if statement.whereclause is not None:
                query = query.where(statement.whereclause)
            if column.keep_versions:
                query = query.with_for_update(key_share=True, of=column.column)
            else:
                query = query.limit(2)  # Only `erase` follows this link, so it needs no lock.
            refs = list(connection.scalars(query, {} if given.is_list else given.parameters))
        if len(set(refs)) > 1:
            _refuse_if_versioned([column], "one value for several rows")
        previous.append(refs[0] if len(set(refs)) == 1 else None)
    return previous


def _identities(mapper: Mapper[Any], given: _Given) -> dict[int, Key]:
    """Return the primary keys of the rows that may exist, by the `id` of each cell's row."""
    pairs = [(row, row) for row in given.rows]
    if isinstance(given.statement, Insert):
        pairs = [*pairs, *given.inline] if compat.is_upsert(given.statement) else []
    elif not given.is_list:
        return {}
    found = {id(target): _identity_in(row, mapper) for target, row in pairs}
    if len(found) == 1:  # Then that is the row whose value a conflict replaces.
        [only] = found.values()
        found |= {id(target): only for target, _ in given.on_conflict}
    return found


def _identity_in(row: Mapping[Any, Any], mapper: Mapper[Any]) -> Key:
    by_name = {getattr(name, "key", name): value for name, value in row.items()}
    values = (
        by_name.get(mapper.get_property_by_column(it).key, by_name.get(it.key))
        for it in mapper.primary_key
    )
    return tuple(None if is_sql(value) else value for value in values)


def _refuse_if_versioned(columns: Iterable[StorableColumn], what: str) -> None:
    for column in columns:
        if column.keep_versions:
            raise ConfigurationError(
                f"{column.label} keeps versions, and {what} would cut off each row's history. "
                "Assign to the entities, or pass update() a list of parameters with primary keys."
            )
