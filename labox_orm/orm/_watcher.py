"""Saving edits that are made in place, and forgetting those that a rollback undoes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

from sqlalchemy import event
from sqlalchemy.orm import InstanceState, Session, SessionTransaction
from sqlalchemy.orm.attributes import flag_modified
from sqlalchemy.orm.exc import ObjectDeletedError

from labox_orm.orm import _internals
from labox_orm.orm._cache import bodies_of, columns_of
from labox_orm.orm._holding import is_held
from labox_orm.store._body import Body
from labox_orm.store._edits import edited, may_be_edited
from labox_orm.store._reader import Origin
from labox_orm.store._ref import ManifestRef
from labox_orm.store._waiting import off_loop
from labox_orm.store._write import registry_of

_KEY = "labox_orm.watcher"

# Past either bound, the oldest values are checked and released.
MAX_VALUES = 2048
MAX_BYTES = 64 * 1024 * 1024


class _Watched(NamedTuple):
    body: Body
    state: InstanceState[Any]
    key: str
    entity: object
    """Held so that an edit is saved even if the program has dropped the entity."""


class Watcher:
    """The values that a session has handed out, and that may since have been edited."""

    def __init__(self) -> None:
        self._watched: dict[Body, _Watched] = {}
        self._bytes = 0
        self._max_values, self._max_bytes = MAX_VALUES, MAX_BYTES
        self._checked = False
        """True between the check of a commit or a rollback and the transaction's end."""

    @staticmethod
    def of(session: Session) -> Watcher:
        watcher: Watcher | None = session.info.get(_KEY)
        if watcher is None:
            watcher = session.info[_KEY] = Watcher()
            event.listen(session, "before_commit", watcher._before_commit)
            event.listen(session, "after_commit", watcher._after_commit)
            event.listen(session, "after_rollback", watcher._after_rollback)
            event.listen(session, "after_transaction_create", watcher._after_transaction_create)
            event.listen(session, "after_transaction_end", watcher._after_transaction_end)
            event.listen(session, "persistent_to_detached", watcher._on_detach, raw=True)
        return watcher

    def add(self, state: InstanceState[Any], key: str, body: Body) -> None:
        if body not in self._watched:
            self._watched[body] = _Watched(body, state, key, state.obj())
            self._bytes += body.size

    def drop(self, body: Body) -> None:
        if self._watched.pop(body, None):
            self._bytes -= body.size
            body.watched = False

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

    def forget_edits(self, session: Session, bodies: Iterable[Body]) -> None:
        """Have edited values loaded anew, as expiry discards any other pending change."""
        if self._checked:
            return
        entries = self._current(session, [self._watched[b] for b in bodies if b in self._watched])
        if entries:
            for entry in off_loop(lambda: [e for e in entries if may_be_edited(e.body)]):
                self.drop(entry.body)
                del bodies_of(entry.state)[entry.key]

    def _current(self, session: Session, entries: Iterable[_Watched]) -> list[_Watched]:
        """Return the entries that still stand for an attribute, and drop the others."""
        current = []
        for entry in list(entries):
            body, state, key, _ = entry
            if state.session is session and not state.deleted and bodies_of(state).get(key) is body:
                current.append(entry)
            else:
                self.drop(body)
        return current

    def _flag_edits(self, session: Session, entries: Iterable[_Watched]) -> bool:
        current = {entry.body: entry for entry in self._current(session, entries)}
        for body, state, key, _ in current.values():
            if body.origin is None:
                column = columns_of(state.mapper)[key]
                body.origin = Origin(column.connection(session), registry_of(session))
        found = False
        for body in off_loop(edited, list(current)) if current else ():
            _, state, key, entity = current[body]
            try:
                with session.no_autoflush:
                    ref = _internals.column_value(state, key)
            except ObjectDeletedError:
                ref = None
            if isinstance(ref, ManifestRef) and ref == body.manifest.id:
                flag_modified(entity, key)
                found = True
            else:  # the row has moved on, so this is no longer the attribute's value
                self.drop(body)
                del bodies_of(state)[key]
        return found

    def _unheld(self, entries: list[_Watched]) -> list[_Watched]:
        holders = Counter(id(body.value) for body in self._watched)
        return [
            entry for entry in entries if not is_held(entry.body, holders[id(entry.body.value)])
        ]

    def _before_commit(self, session: Session) -> None:
        self._flag_edits(session, self._watched.values())

    def _after_commit(self, session: Session) -> None:
        if not session.in_nested_transaction():
            self._checked = True
            # What the program cannot reach is watched again when it reads the attribute.
            for entry in self._unheld(list(self._watched.values())):
                self.drop(entry.body)

    def _after_rollback(self, session: Session) -> None:
        self.forget_edits(session, list(self._watched))
        self._checked = True

    def _after_transaction_create(self, session: Session, transaction: SessionTransaction) -> None:
        if transaction.nested and self._watched and not _internals.is_flushing(session):
            with _internals.before_savepoint(session, transaction):
                if self._flag_edits(session, self._watched.values()):
                    session.flush()

    def _after_transaction_end(self, session: Session, transaction: SessionTransaction) -> None:
        self._checked = False

    def _on_detach(self, session: Session, state: InstanceState[Any]) -> None:
        if self._watched and columns_of(state.mapper):
            for body in bodies_of(state).values():
                self.drop(body)


def watch(state: InstanceState[Any], key: str, body: Body) -> None:
    """Note that the program may now edit this value."""
    column = columns_of(state.mapper)[key]
    body.value_type = column.value_type
    if body.immutable or not column.track_changes:
        body.watched = True
    elif (session := state.session) is not None:
        body.watched = True
        Watcher.of(session).add(state, key, body)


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


def on_refresh(state: InstanceState[Any], context: Any, keys: Iterable[str] | None) -> None:
    if getattr(context, "populate_existing", False) and context.refresh_state is None:
        on_expire(state, keys)
