"""Saving assigned values when the session flushes.

The hooks are on storable mappers, and on the sessions that flush one, so that others do not pay for
them. A flush takes these steps.

1. The tracker calls `flag_modified` for values that were edited in place; see `tracking`.
2. `before_insert` or `before_update` fires for a storable entity, after the application's own
   listeners. The first one on a connection brings along all other new and dirty entities of its
   database, so that their values share packs and statements. Later ones find their work done,
   unless a listener has assigned something since.
3. Each changed attribute becomes a `_Change`. The ref that it replaces is looked up if the session
   has not loaded it. In a column that keeps versions it always is, and the row is locked.
4. `save_values` uploads the bytes, and then inserts the manifests. An assigned ref gets a manifest
   of its own, which shares the contents. A value that the row has already is not written.
5. The raw attribute becomes a `WrittenRef`, the only thing that the column's type will bind.
6. Derived columns get their values (`deriving`), and SQLAlchemy writes the entity's row.
7. At `after_flush_postexec`, the tracker starts to watch the values that the program still holds.

A rollback, of the transaction or of a savepoint, takes the manifests with it, and `PendingUploads`
removes their objects. SQLAlchemy expires the entities that had a row before, so that they get their
old refs again. It makes the others transient, and `_restore_assigned` gives those their values
back. A savepoint needs nothing else here, since it starts with a flush.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple, cast
from uuid import UUID

from sqlalchemy import Connection
from sqlalchemy.orm import NO_VALUE, InstanceState, Mapper, Session
from sqlalchemy.orm.attributes import instance_state

from labox_orm.orm import compat
from labox_orm.orm.attributes import checked_assignment, is_sql
from labox_orm.orm.column_type import WrittenRef
from labox_orm.orm.derivations import derivations_of, derived_from
from labox_orm.orm.deriving import Source, derive, save_or_share
from labox_orm.orm.loading import keep_preloaded
from labox_orm.orm.row_keys import current_refs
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

_INFO_KEY = "labox_orm.flusher"


class _Change(NamedTuple):
    state: InstanceState[Any]
    column: StorableColumn
    value: object
    """A value or a ref."""
    previous: object
    """What the row has: a ref, None, or `NO_VALUE` if that has yet to be looked up."""
    last_seen: object
    """What this session last saw there, which another session may have replaced since."""
    slot: Slot


def before_write(mapper: Mapper[Any], connection: Connection, state: InstanceState[Any]) -> None:
    """Listen to `before_insert` and `before_update`, which only storable entities pay for."""
    session = state.session
    assert session is not None
    if (flusher := session.info.get(_INFO_KEY)) is None:
        flusher = session.info[_INFO_KEY] = _Flusher(session)
    flusher.save(session, connection, state)


class _Flusher:
    """A session's hooks, and what they know of the flush that is under way."""

    def __init__(self, session: Session) -> None:
        self._scanned: set[Connection] = set()
        self._made_ids: set[int] = set()
        """The ids of the refs that this flush has made, which are no changes to save again."""
        self._written: dict[Slot, object] = {}
        """Each with its entity, which the session lets go of before `_after_flush`."""
        self._preloaded: dict[StorableColumn, list[InstanceState[Any]]] = defaultdict(list)
        self._sources: dict[tuple[InstanceState[Any], str], Source] = {}
        """What has been written to columns that others are derived from."""
        listen(session, "after_flush_postexec", self._after_flush)
        listen(session, "after_rollback", self._reset)
        listen(session, "pending_to_transient", _restore_assigned)
        listen(session, "persistent_to_transient", _restore_assigned)

    def save(self, session: Session, connection: Connection, state: InstanceState[Any]) -> None:
        states: Iterable[InstanceState[Any]] = (state,)
        if connection not in self._scanned and not compat.is_sharded(session):
            self._scanned.add(connection)
            states = _unflushed(session, state)
        changes = [change for state in states for change in self._changes(state)]
        if changes and (changes := _to_write(session, connection, changes)):
            prepared = [_prepare(change) for change in changes]
            save_values(session, connection, [write for write, _ in prepared])
            for change, (write, tracked) in zip(changes, prepared, strict=True):
                self._apply(change, write, tracked)
                if derivations_of(mapper := change.state.mapper) and not _is_left_out(write):
                    self._sources[change.state, change.column.key] = Source(
                        mapper, change.column.key, write, change.state.identity, change.state
                    )
        if self._sources:
            self._derive(session, connection)

    def _derive(self, session: Session, connection: Connection) -> None:
        sources, self._sources = self._sources, {}
        results = derive(session, connection, list(sources.values()))
        for (state, _), values in zip(sources, results, strict=True):
            for derivation, value in values.items():
                compat.write_in_flush(state, derivation.key, value, derivation.column.type)
                if column := columns_of(state.mapper).get(derivation.key):
                    slot_of(state, column.key).written(None, None)
                    self._preloaded[column].append(state)

    def _changes(self, state: InstanceState[Any]) -> Iterator[_Change]:
        is_new, values = not state.has_identity, state.dict
        derivations = derivations_of(state.mapper)
        for key, column in columns_of(state.mapper).items():
            if key in derivations:
                continue
            value = values.get(key)
            if type(value) is WrittenRef and value.int in self._made_ids:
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
            if derivations and (value is None or is_sql(value)):
                self._note_unstored(state, key, value, previous)
            last_seen = previous
            if column.keep_versions and not is_new:
                previous = NO_VALUE  # Another session may have replaced it since.
            if value is not None and not is_sql(value):
                yield _Change(state, column, value, previous, last_seen, slot_of(state, key))
            elif not is_new:
                slot_of(state, key).written(None, None)

    def _note_unstored(
        self, state: InstanceState[Any], key: str, value: object, previous: object
    ) -> None:
        """Have the derived columns follow a source that becomes NULL."""
        for derivation in derived_from(state.mapper, key):
            if value is not None:
                derivation.refuse("its source cannot be set to an SQL expression")
            has_either = not state.dict.keys().isdisjoint((key, derivation.key))
            if previous is not None if state.has_identity else has_either:
                self._sources[state, key] = Source(state.mapper, key, None, state.identity)

    def _apply(self, change: _Change, write: Save | Share, tracked: TrackedValue | None) -> None:
        state, key, slot = change.state, change.column.key, change.slot
        state.dict[key] = ref = make_ref(WrittenRef, write.manifest.id, change.column)
        # A default must also be written if the INSERT becomes the UPDATE of a row just deleted.
        compat.changes(state).setdefault(key, NO_VALUE)
        self._made_ids.add(ref.int)
        if change.column.lazy == "preload":
            self._preloaded[change.column].append(state)
        if isinstance(write, Share):
            ref.remember(cast("ManifestRef[Any]", change.value))
            slot.written(None, None)
            return
        if write.is_stored_already:
            compat.changes(state)[key] = ref  # This leaves the column out of the UPDATE.
        self._written[slot] = state.obj()
        slot.written(tracked, write.result)

    def _after_flush(self, session: Session, context: object) -> None:
        written, preloaded = self._written, self._preloaded
        self._reset(session)
        if written:
            watch_written(session, written)
        for column, states in preloaded.items():
            keep_preloaded(session, column, states)

    def _reset(self, session: Session) -> None:
        self._scanned, self._made_ids, self._written = set(), set(), {}
        self._preloaded, self._sources = defaultdict(list), {}


def _to_write(session: Session, connection: Connection, changes: list[_Change]) -> list[_Change]:
    return [it for it in _with_previous(session, connection, changes) if not _restates_ref(it)]


def _is_left_out(write: Save | Share) -> bool:
    return isinstance(write, Save) and write.is_stored_already


def _prepare(change: _Change) -> tuple[Save | Share, TrackedValue | None]:
    slot, column, value, previous = change.slot, change.column, change.value, change.previous
    if isinstance(value, ManifestRef) and not _writes_own_value(change):
        return save_or_share(column, value, previous), None
    # If this session has the value that is being replaced, an equal one need not be written.
    seen = previous if change.last_seen is NO_VALUE else change.last_seen
    replaced = slot.saved_as(seen) if isinstance(seen, ManifestRef) else None
    loaded = replaced.loaded if replaced else None
    tracked = slot.to_write(value)
    manifest = column.new_manifest(previous if isinstance(previous, UUID) else None)
    save = Save(manifest, column.value_type, tracked.value, replaces=loaded)
    if loaded and not slot.flagged:
        save.unless_same_as = loaded
    if loaded and replaced and replaced.handed_out:
        save.dropped = loaded.dropped
    return save, tracked


def _restates_ref(change: _Change) -> bool:
    """Say whether the column is given the ref that it has, and leave it out of the UPDATE if so."""
    is_restated = isinstance(change.value, ManifestRef) and change.value == change.previous
    if not is_restated or _writes_own_value(change):
        return False
    compat.changes(change.state)[change.column.key] = change.previous
    change.slot.flagged = False
    return True


def _writes_own_value(change: _Change) -> bool:
    """Say whether the entity's loaded value is to be written, though its column has a ref.

    That is so after `flag_modified`, and for an entity that was made transient to copy its row.
    """
    is_wanted = change.slot.flagged or not change.state.has_identity
    return is_wanted and change.slot.current(change.value) is not None


def default_of(column: StorableColumn) -> object:
    """Return the column's Python-side default, which SQLAlchemy would bind without storing it."""
    if (default := compat.python_default(column.column)) is None:
        return None
    value = default.arg(None) if default.is_callable else default.arg
    # Copy it, or an edit of one row would change the default for all later ones.
    return checked_assignment(column, value if is_sql(value) else deep_copy(value))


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
    """Look up the manifests that are being replaced, without loading entities or values."""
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
