"""Storing assigned values when the session flushes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple, cast
from uuid import UUID

from sqlalchemy import Connection, select, tuple_
from sqlalchemy.orm import NO_VALUE, InstanceState, Mapper, Session
from sqlalchemy.orm.attributes import instance_state

from labox_orm.db import batches
from labox_orm.orm import compat
from labox_orm.orm.attributes import checked, is_sql
from labox_orm.orm.column_type import WrittenRef
from labox_orm.orm.compat import instances
from labox_orm.orm.tracking import Slot, TrackedValue, deep_copy, slot_of, watch_written
from labox_orm.store import (
    ManifestRef,
    PendingUploads,
    Save,
    Share,
    StorableColumn,
    columns_of,
    listen,
    make_ref,
    save_values,
)

_KEY = "labox_orm.flusher"


class _Change(NamedTuple):
    state: InstanceState[Any]
    column: StorableColumn
    value: object
    """A value or a ref."""
    previous: object
    """What the column held: a ref, None, or `NO_VALUE` if that has yet to be looked up."""
    believed: object
    """What this session last saw there, which another may have replaced since."""


def before_write(mapper: Mapper[Any], connection: Connection, state: InstanceState[Any]) -> None:
    """Listen to `before_insert` and `before_update`, which only storable entities pay for."""
    session = state.session
    assert session is not None
    flusher: _Flusher | None = session.info.get(_KEY)
    if flusher is None:
        flusher = session.info[_KEY] = _Flusher(session)
    flusher.store(session, connection, state)


class _Flusher:
    def __init__(self, session: Session) -> None:
        self._scanned: set[Connection] = set()
        self._refs: set[int] = set()
        self._written: list[tuple[object, Slot]] = []
        listen(session, "after_flush_postexec", self._after_flush)
        listen(session, "after_rollback", self._reset)
        listen(session, "pending_to_transient", _restore_assigned, raw=True)
        listen(session, "persistent_to_transient", _restore_assigned, raw=True)

    def store(self, session: Session, connection: Connection, state: InstanceState[Any]) -> None:
        # The first row brings all others along, so that they share packs and statements.
        states: Iterable[InstanceState[Any]] = (state,)
        if connection not in self._scanned and session.connection_callable is None:
            self._scanned.add(connection)
            states = _unflushed(session, state)
        changes = [change for state in states for change in self._changes(state)]
        changes = _with_previous(session, connection, changes)
        if changes := [change for change in changes if not _restates_ref(change)]:
            orders = [_prepare(change) for change in changes]
            save_values(session, connection, [order for order, _ in orders])
            for change, (order, tracked) in zip(changes, orders, strict=True):
                self._apply(change, order, tracked)

    def _changes(self, state: InstanceState[Any]) -> Iterator[_Change]:
        is_new, values = not state.has_identity, state.dict
        for key, column in columns_of(state.mapper).items():
            value = values.get(key)
            if type(value) is WrittenRef and value.int in self._refs:
                continue
            previous = None
            if is_new:
                value = default_of(column) if value is None else value
            elif key in compat.changes(state):
                previous = compat.changes(state)[key]
            else:
                continue
            if isinstance(value, ManifestRef):
                if isinstance(previous, ManifestRef) and previous == value:
                    continue
                if not is_new and (slot := slot_of(state, key)).flagged and slot.saved_as(value):
                    previous = value
            believed = previous
            if column.keep_versions and not is_new:
                previous = NO_VALUE  # another session may have replaced it since
            if value is not None and not is_sql(value):
                yield _Change(state, column, value, previous, believed)
            elif not is_new:
                slot_of(state, key).written(None, None)

    def _apply(self, change: _Change, order: Save | Share, tracked: TrackedValue | None) -> None:
        state, key, slot = change.state, change.column.key, slot_of(change.state, change.column.key)
        state.dict[key] = ref = make_ref(WrittenRef, order.manifest.id, change.column)
        self._refs.add(ref.int)
        if isinstance(order, Share):
            ref.remember(cast("ManifestRef[Any]", change.value))
            slot.written(None, None)
            return
        if order.is_stored_already:
            compat.changes(state)[key] = ref  # which leaves the column out of the UPDATE
        # With the entity, which the session lets go of before `_after_flush`.
        self._written.append((state.obj(), slot))
        slot.written(tracked, order.body)

    def _after_flush(self, session: Session, context: object) -> None:
        written = self._written
        self._reset(session)
        if written:
            watch_written(session, [slot for _, slot in written])

    def _reset(self, session: Session) -> None:
        self._scanned, self._refs, self._written = set(), set(), []


def _prepare(change: _Change) -> tuple[Save | Share, TrackedValue | None]:
    state, column, value, previous, believed = change
    slot = slot_of(state, column.key)
    if isinstance(value, ManifestRef) and not _writes_own_value(change):
        return order_for(column, value, previous), None
    # The value that the new one replaces, if this session has it.
    seen = previous if believed is NO_VALUE else believed
    replaced = slot.saved_as(seen) if isinstance(seen, ManifestRef) else None
    body = replaced and replaced.body
    tracked = slot.to_write(value)
    manifest = column.new_manifest(previous if isinstance(previous, UUID) else None)
    save = Save(manifest, column.value_type, tracked.value)
    if body and not slot.flagged:
        save.unless_same_as = body
    if body and replaced and replaced.handed_out:
        save.drops = body.dropped
    return save, tracked


def _restates_ref(change: _Change) -> bool:
    """Say whether the column is given the ref that it has, and leave it out of the UPDATE if so."""
    state, column, value, previous, _ = change
    if not isinstance(value, ManifestRef) or value != previous or _writes_own_value(change):
        return False
    compat.changes(state)[column.key] = previous
    slot_of(state, column.key).flagged = False
    return True


def _writes_own_value(change: _Change) -> bool:
    """Say whether a ref stands for the entity's loaded value: flagged, or in a copy of a row."""
    slot = slot_of(change.state, change.column.key)
    is_wanted = slot.flagged or not change.state.has_identity
    return is_wanted and slot.current(change.value) is not None


def order_for(column: StorableColumn, value: object, previous: object) -> Save | Share:
    manifest = column.new_manifest(previous if isinstance(previous, UUID) else None)
    if isinstance(value, ManifestRef):
        return Share(manifest, column.value_type, value)
    return Save(manifest, column.value_type, value)


def default_of(column: StorableColumn) -> object:
    """Return the column's Python-side default, which SQLAlchemy would bind without storing it."""
    if (default := instances.python_default(column.column)) is None:
        return None
    value = default.arg(None) if default.is_callable else default.arg
    # A copy, or an edit of one row would change the default for all later ones.
    return checked(column, value if is_sql(value) else deep_copy(value))


def current_refs(
    connection: Connection, column: StorableColumn, identities: Sequence[tuple[Any, ...]]
) -> dict[tuple[Any, ...], object]:
    """Return what the column holds in the rows that have these primary keys."""
    keys = column.mapper.primary_key
    query = select(column.column, *keys).select_from(column.mapper.persist_selectable)
    if column.keep_versions:
        # Otherwise two writers could name the same predecessor, and one's version be lost.
        query = query.with_for_update(key_share=True)
    found = {}
    for batch in batches(identities, 500):
        among = (
            keys[0].in_([one for (one,) in batch]) if len(keys) == 1 else tuple_(*keys).in_(batch)
        )
        found.update({row[1:]: row[0] for row in connection.execute(query.where(among))})
    return found


def _unflushed(session: Session, first: InstanceState[Any]) -> Iterator[InstanceState[Any]]:
    """Yield the new and changed storable entities that go to the same database as `first`."""
    yield first
    bind = session.get_bind(first.mapper)
    belongs: dict[Mapper[Any], bool] = {}
    for state in map(instance_state, chain(session.new, session.dirty)):
        if (mapper := state.mapper) not in belongs:
            belongs[mapper] = bool(columns_of(mapper)) and session.get_bind(mapper) is bind
        if belongs[mapper] and state is not first:
            yield state


def _with_previous(
    session: Session, connection: Connection, changes: list[_Change]
) -> list[_Change]:
    """Look up the manifests that are being replaced, without loading rows or bodies."""
    unknown: dict[StorableColumn, list[Any]] = defaultdict(list)
    for change in changes:
        if change.previous is NO_VALUE:
            unknown[change.column].append(change.state.identity)
    if not unknown:
        return changes
    if any(column.keep_versions for column in unknown):
        PendingUploads.of(session).take_write_lock(connection)
    found = {column: current_refs(connection, column, keys) for column, keys in unknown.items()}
    return [
        change._replace(previous=found[change.column].get(change.state.identity or ()))
        if change.previous is NO_VALUE
        else change
        for change in changes
    ]


def _restore_assigned(session: Session, state: InstanceState[Any]) -> None:
    """Give a new entity whose row was rolled back its values again, so that it can be re-added."""
    for key in columns_of(state.mapper):
        ref = state.dict.get(key)
        if isinstance(ref, ManifestRef) and not slot_of(state, key).take_back(ref):
            state.dict[key] = getattr(ref, "source", ref)
