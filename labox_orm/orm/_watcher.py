"""Saving edits that are made in place, and forgetting those that a rollback undoes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from sqlalchemy.orm import InstanceState, Session, SessionTransaction
from sqlalchemy.orm.attributes import flag_modified, instance_state
from sqlalchemy.orm.exc import ObjectDeletedError

from labox_orm.orm import _internals
from labox_orm.orm._cache import bodies_of, columns_of
from labox_orm.orm._holding import is_held
from labox_orm.store._body import Body
from labox_orm.store._edits import edited, may_be_edited
from labox_orm.store._reader import Origin
from labox_orm.store._ref import ManifestRef
from labox_orm.store._sessions import listen, registry_of
from labox_orm.store._waiting import off_loop

_KEY = "labox_orm.watcher"

# Past either bound, the oldest values are checked and released.
MAX_VALUES = 2048
MAX_BYTES = 64 * 1024 * 1024


@dataclass(slots=True, eq=False)
class _Watched:
    body: Body
    state: InstanceState[Any]
    key: str
    entity: object = None
    """Held so that an edit is saved even if the program has dropped the entity."""
    was_read: bool = False
    """Whether the attribute has handed the value out in this transaction."""


class Watcher:
    """The values of a session's entities that the program may have edited."""

    def __init__(self, committing: bool) -> None:
        self._watched: dict[Body, _Watched] = {}
        self._fresh: dict[Body, _Watched] = {}
        """Those that were read or assigned since they were last checked."""
        self._holders: Counter[int] = Counter()
        self._bytes = 0
        self._max_values, self._max_bytes = MAX_VALUES, MAX_BYTES
        self._committing = committing
        self._settled = False
        """True between the check of a commit or a rollback and the transaction's end."""

    @staticmethod
    def of(session: Session) -> Watcher:
        watcher: Watcher | None = session.info.get(_KEY)
        if watcher is None:
            watcher = session.info[_KEY] = Watcher(_internals.is_committing(session))
            _internals.before_looking_for_changes(session, watcher._look)
            listen(session, "after_commit", watcher._after_commit)
            listen(session, "after_rollback", watcher._after_rollback)
            listen(session, "after_transaction_end", watcher._after_transaction_end)
            listen(session, "persistent_to_detached", watcher._on_detach, raw=True)
        return watcher

    def add(self, state: InstanceState[Any], key: str, body: Body, was_read: bool) -> None:
        if (entry := self._watched.get(body)) is None:
            entry = self._watched[body] = _Watched(body, state, key)
            self._holders[id(body.value)] += 1
            self._bytes += body.size
        entry.entity = state.obj()
        if was_read:
            entry.was_read = body.watched = True
        if was_read or not self._committing:
            self._fresh[body] = entry

    def drop(self, body: Body) -> None:
        if self._watched.pop(body, None):
            self._fresh.pop(body, None)
            if count := self._holders.pop(id(body.value)) - 1:
                self._holders[id(body.value)] = count
            self._bytes -= body.size
            body.watched = False

    def hand_over(self, values: Iterable[object]) -> None:
        """Part earlier rows from values that are assigned again, as a reused buffer is."""
        if reused := self._holders.keys() & map(id, values):
            for entry in list(self._watched.values()):
                if id(entry.body.value) in reused and not entry.was_read:
                    self._forget(entry)

    def trim(self, session: Session) -> None:
        """Keep a long scan from piling up values."""
        if len(self._watched) <= self._max_values and self._bytes <= self._max_bytes:
            return
        if _internals.is_flushing(session) and session.dirty:
            return
        oldest = list(islice(self._watched.values(), (len(self._watched) + 1) // 2))
        unheld = self._unheld(oldest)
        self._flag_edits(session, unheld)
        for entry in unheld:
            self.drop(entry.body)
        held = [self._watched.pop(entry.body) for entry in oldest if entry.body in self._watched]
        self._watched.update((entry.body, entry) for entry in held)
        # What the program holds must not be walked again at every load.
        self._max_values = max(MAX_VALUES, 3 * len(held))
        self._max_bytes = max(MAX_BYTES, 3 * sum(entry.body.size for entry in held))

    def flag_fresh_edits(self, session: Session) -> None:
        """Check as a flush does. Checking all values would make a loop of flushes quadratic."""
        self._flag_edits(session, self._fresh.values())

    def forget_edits(self, session: Session, bodies: Iterable[Body]) -> None:
        """Have edited values loaded anew, as expiry discards any other pending change."""
        if self._settled:
            return
        entries = self._current(session, [self._watched[b] for b in bodies if b in self._watched])
        if entries:
            for entry in off_loop(lambda: [e for e in entries if may_be_edited(e.body)]):
                self._forget(entry)

    def _look(self, session: Session, occasion: _internals.Occasion) -> None:
        # A commit looks again after each flush, for the edits of event listeners.
        if occasion == "flush" or (occasion == "commit" and self._committing):
            self.flag_fresh_edits(session)
        else:
            self._flag_edits(session, self._watched.values())
            self._committing = occasion == "commit"

    def _flag_edits(self, session: Session, entries: Iterable[_Watched]) -> None:
        current = {entry.body: entry for entry in self._current(session, entries)}
        for body, entry in current.items():
            self._fresh.pop(body, None)
            body.watched = False  # so that the next read makes it fresh again
            if body.origin is None:
                column = columns_of(entry.state.mapper)[entry.key]
                body.origin = Origin(column.connection(session), registry_of(session))
        if current and (changed := off_loop(edited, list(current))):
            self.hand_over(_unflushed_values(session))
            for entry in self._current(session, [current[body] for body in changed]):
                self._flag(session, entry)

    def _flag(self, session: Session, entry: _Watched) -> None:
        entity = entry.state.obj()
        try:
            with session.no_autoflush:
                ref = entity is not None and _internals.column_value(entry.state, entry.key)
        except ObjectDeletedError:
            ref = None
        if isinstance(ref, ManifestRef) and ref == entry.body.manifest.id:
            flag_modified(entity, entry.key)
        else:  # the row has moved on, so this is no longer the attribute's value
            self._forget(entry)

    def _forget(self, entry: _Watched) -> None:
        self.drop(entry.body)
        if bodies_of(entry.state).get(entry.key) is entry.body:
            del bodies_of(entry.state)[entry.key]

    def _current(self, session: Session, entries: Iterable[_Watched]) -> list[_Watched]:
        """Return the entries that still stand for an attribute, and drop the others."""
        current = []
        for entry in list(entries):
            state = entry.state
            is_present = state.session is session and not state.deleted
            if is_present and bodies_of(state).get(entry.key) is entry.body:
                current.append(entry)
            else:
                self.drop(entry.body)
        return current

    def _unheld(self, entries: list[_Watched]) -> list[_Watched]:
        return [e for e in entries if not is_held(e.body, self._holders[id(e.body.value)])]

    def _after_commit(self, session: Session) -> None:
        if session.in_nested_transaction():
            return
        self._settled = True
        # What the program cannot reach is watched again when it reads the attribute.
        for entry in self._unheld(list(self._watched.values())):
            self.drop(entry.body)
        for entry in self._watched.values():
            entry.was_read = False
            if entry.body.assigned:
                entry.entity = None  # the value is the program's again once it drops the entity

    def _after_rollback(self, session: Session) -> None:
        self.forget_edits(session, list(self._watched))
        self._settled = True

    def _after_transaction_end(self, session: Session, transaction: SessionTransaction) -> None:
        self._settled = False
        if transaction.nested or transaction.parent is None:
            self._committing = False

    def _on_detach(self, session: Session, state: InstanceState[Any]) -> None:
        if self._watched and columns_of(state.mapper):
            for body in bodies_of(state).values():
                self.drop(body)


def _unflushed_values(session: Session) -> Iterable[object]:
    states = map(instance_state, chain(session.new, session.dirty))
    return (state.dict.get(key) for state in states for key in columns_of(state.mapper))


def watch(state: InstanceState[Any], key: str, body: Body, *, was_read: bool = True) -> None:
    """Note that the program may now edit this value."""
    column = columns_of(state.mapper)[key]
    body.value_type = column.value_type
    if body.immutable or not column.track_changes:
        body.watched = True
    elif (session := state.session) is not None:
        Watcher.of(session).add(state, key, body, was_read)


def existing_watcher(session: Session | None) -> Watcher | None:
    return None if session is None else session.info.get(_KEY)


def watch_again(session: Session, state: InstanceState[Any]) -> None:
    """Watch what a detached entity brings into a session."""
    if columns_of(state.mapper):
        for key, body in bodies_of(state).items():
            watch(state, key, body)


def on_expire(state: InstanceState[Any], keys: Iterable[str] | None) -> None:
    bodies = bodies_of(state)
    if not bodies:
        return
    columns = columns_of(state.mapper)
    expired = {key: bodies[key] for key in (bodies if keys is None else keys) if key in bodies}
    for key, body in expired.items():
        if not body.immutable and not columns[key].track_changes:
            del bodies[key]  # nothing tells whether it still equals what is stored
    if (session := state.session) is not None and (watcher := existing_watcher(session)):
        watcher.forget_edits(session, expired.values())
