"""Storing assigned values when the session flushes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import Connection, select, tuple_
from sqlalchemy.orm import NO_VALUE, InstanceState, Mapper, Session
from sqlalchemy.orm.attributes import instance_state

from labox_orm.orm import _internals
from labox_orm.orm._attributes import checked, is_sql
from labox_orm.orm._cache import bodies_of, body_of, columns_of
from labox_orm.orm._internals import instances
from labox_orm.orm._type import WrittenRef
from labox_orm.orm._watcher import existing_watcher, watch
from labox_orm.store._body import Body
from labox_orm.store._columns import StorableColumn
from labox_orm.store._ledger import Ledger
from labox_orm.store._model import batches
from labox_orm.store._ref import ManifestRef, make_ref
from labox_orm.store._sessions import listen
from labox_orm.store._write import Save, Share, write

_KEY = "labox_orm.flusher"


class _Change(NamedTuple):
    state: InstanceState[Any]
    column: StorableColumn
    value: object
    previous: object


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
        self._bodies: list[tuple[object, str, Body]] = []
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
        if changes := _with_previous(session, connection, changes):
            orders = [order_for(column, value, old) for _, column, value, old in changes]
            write(session, connection, orders)
            for change, order in zip(changes, orders, strict=True):
                self._apply(change, order)

    def _changes(self, state: InstanceState[Any]) -> Iterator[_Change]:
        is_new, values = not state.has_identity, state.dict
        for key, column in columns_of(state.mapper).items():
            value = values.get(key)
            if type(value) is WrittenRef and value.int in self._refs:
                continue
            previous = None
            if is_new:
                value = default_of(column) if value is None else value
            elif key in _internals.changes(state):
                previous = _internals.changes(state)[key]
            else:
                continue
            if isinstance(value, ManifestRef):
                if isinstance(previous, ManifestRef) and previous == value:
                    continue
                if body := body_of(state, key, value):  # flagged as modified, or a copy of a row
                    value, previous = body.value, None if is_new else value
            if column.keep_versions and not is_new:
                previous = NO_VALUE  # another session may have replaced it since
            if value is not None and not is_sql(value):
                yield _Change(state, column, value, previous)

    def _apply(self, change: _Change, order: Save | Share) -> None:
        state, key = change.state, change.column.key
        state.dict[key] = ref = make_ref(WrittenRef, order.manifest.id, change.column)
        ref.remember(order.body if isinstance(order, Save) else change.value)
        self._refs.add(ref.int)
        bodies = bodies_of(state)
        if (old := bodies.pop(key, None)) and (watcher := existing_watcher(state.session)):
            watcher.drop(old)
        if isinstance(order, Save) and order.body and order.body.readable:
            bodies[key] = order.body
            order.body.assigned = old is None or old.assigned
            # With the entity, which the session lets go of before `_after_flush`.
            self._bodies.append((state.obj(), key, order.body))

    def _after_flush(self, session: Session, context: object) -> None:
        written = self._bodies
        self._reset(session)
        if written and (watcher := existing_watcher(session)):
            watcher.hand_over(body.value for _, _, body in written if body.assigned)
            watcher.trim(session)
        for entity, key, body in written:
            watch(instance_state(entity), key, body, was_read=not body.assigned)

    def _reset(self, session: Session) -> None:
        self._scanned, self._refs, self._bodies = set(), set(), []


def order_for(column: StorableColumn, value: object, previous: object) -> Save | Share:
    manifest = column.new_manifest(previous if isinstance(previous, UUID) else None)
    if isinstance(value, ManifestRef):
        return Share(manifest, column.value_type, value)
    return Save(manifest, column.value_type, value)


def default_of(column: StorableColumn) -> object:
    """Return the column's Python-side default, which SQLAlchemy would bind without storing it."""
    if (default := instances.python_default(column.column)) is None:
        return None
    return checked(column, default.arg(None) if default.is_callable else default.arg)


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
        Ledger.of(session).lock_sqlite(connection)
    found = {column: current_refs(connection, column, keys) for column, keys in unknown.items()}
    remaining = []
    for change in changes:
        state, column, value, previous = change
        if previous is NO_VALUE:
            previous = found[column].get(state.identity or ())
            if isinstance(value, ManifestRef) and value == previous:
                _internals.changes(state)[column.key] = previous
                continue
        remaining.append(change._replace(previous=previous))
    return remaining


def _restore_assigned(session: Session, state: InstanceState[Any]) -> None:
    """Give a new entity whose row was rolled back its values again, so that it can be re-added."""
    for key in columns_of(state.mapper):
        ref = state.dict.get(key)
        if isinstance(ref, ManifestRef):
            made_from: object = getattr(ref, "source", ref)
            source = body_of(state, key, ref) or made_from
            state.dict[key] = source.value if isinstance(source, Body) else source
            if (body := bodies_of(state).pop(key, None)) and (watcher := existing_watcher(session)):
                watcher.drop(body)
