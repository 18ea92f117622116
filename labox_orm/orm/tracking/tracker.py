"""When a session checks its values, and what it does about an edit.

A *check* takes some of the watched slots through these steps.

1. Find the values that have changed or are opaque, and those that the program no longer holds.
2. Serialize the former, to see which are edited. In async code, other tasks run meanwhile.
3. Call `flag_modified` for each edit, so that the flush saves it, or raise `StaleValueError`.
4. Stop watching the values that are not held.

`flush()` checks the recent slots, a savepoint and a commit check all, and an autoflush checks none.
A rollback or an expiry makes edited values stale, just as it discards any other pending change.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any
from weakref import ref

from sqlalchemy.orm import InstanceState, Session, SessionTransaction
from sqlalchemy.orm.attributes import flag_modified, instance_state
from sqlalchemy.orm.exc import ObjectDeletedError

from labox_orm.core import LaboxError
from labox_orm.orm import compat
from labox_orm.orm.tracking.slot import BOTH_EDITED, Slot, slot_of, slots_of
from labox_orm.orm.tracking.value import TrackedValue
from labox_orm.store import ManifestRef, current_transaction, is_within, listen, run_blocking

_KEY = "labox_orm.tracker"

# Past either bound, the oldest values are checked and released.
MAX_VALUES = 2048
MAX_BYTES = 64 * 1024 * 1024

# A held value that is left alone is checked by only so many flushes, and then by the next savepoint
# or commit. Otherwise a loop that flushes each item of a list would be quadratic.
_FLUSHES_IF_SMALL, _FLUSHES_IF_COSTLY = 100, 3
_SMALL = 64 * 1024


@dataclass(slots=True, eq=False)
class _Watch:
    """What the tracker knows of one slot."""

    state: InstanceState[Any]
    checked_at: int
    """The number of the flush up to which it has been checked."""
    entity: object = None
    """It is kept alive, so that an edit is saved even if the program drops it."""
    size: int = 0
    assigned_in: SessionTransaction | None = None
    """The transaction whose rollback gives an assigned object back to the program."""
    on_drop: object = None
    """The weak reference that takes over from `entity`; see `_let_go_of_entity`."""
    was_dropped_edited: bool = False


class Tracker:
    """The slots of a session that have values which the program may edit."""

    def __init__(self, session: Session) -> None:
        self._watched: dict[Slot, _Watch] = {}
        self._recent: dict[Slot, int] = {}
        """How many more flushes will check each."""
        self._touched: set[Slot] = set()
        """Those whose attributes have been read since they were last checked."""
        self._flushes = self._bytes = 0
        self._max_values, self._max_bytes = MAX_VALUES, MAX_BYTES
        compat.before_looking_for_changes(session, self._look, self._forget_edits)
        self._committing = compat.is_committing(session)
        """Whether the commit that is under way has checked all slots already."""
        self._settled = False
        """True between a commit or a rollback and the end of its transaction."""
        listen(session, "after_commit", self._after_commit)
        listen(session, "after_rollback", self._after_rollback)
        listen(session, "after_transaction_end", self._after_transaction_end)
        listen(session, "persistent_to_detached", self._on_detach)
        listen(session, "persistent_to_transient", self._on_detach)

    def watch(self, state: InstanceState[Any], slot: Slot, *, touched: bool) -> _Watch:
        if (watch := self._watched.get(slot)) is None:
            watch = self._watched[slot] = _Watch(state, self._flushes)
        watch.entity, watch.on_drop = state.obj(), None
        size = slot.saved.loaded.size if slot.saved and slot.saved.loaded else 0
        self._bytes += size - watch.size
        watch.size = size
        self._renew(slot, watch)
        if touched:
            self._touched.add(slot)
        return watch

    def check_recent(self, session: Session) -> None:
        """Check as a flush does."""
        slots = list(self._recent)
        self._check(session, slots)
        self._flushes += 1
        for slot in self._recent.keys() & slots:
            self._watched[slot].checked_at = self._flushes
            if left := self._recent.pop(slot) - 1:
                self._recent[slot] = left

    def before_commit(self, session: Session) -> None:
        self._committing = False
        if compat.has_other_listeners(session, "before_commit"):  # They may read `session.dirty`.
            self._check(session, list(self._watched))

    def trim(self, session: Session) -> None:
        """Keep a long scan from piling up values."""
        if len(self._watched) <= self._max_values and self._bytes <= self._max_bytes:
            return
        if compat.is_flushing(session) and session.dirty:
            return
        oldest = list(islice(self._watched, (len(self._watched) + 1) // 2))
        self._check(session, [slot for slot in oldest if not _is_held(slot)])
        held = {slot: self._watched.pop(slot) for slot in oldest if slot in self._watched}
        self._watched.update(held)
        # What the program holds must not be looked at again for every load.
        self._max_values = max(MAX_VALUES, 3 * len(held))
        self._max_bytes = max(MAX_BYTES, 3 * sum(watch.size for watch in held.values()))

    def on_expire(self, slots: Iterable[Slot]) -> None:
        """Forget edits, as an expiry discards any other pending change."""
        if not self._settled:
            self._discard([slot for slot in slots if slot in self._watched])

    @contextmanager
    def updating(self, session: Session) -> Iterator[None]:
        """Enclose an `update()`, which replaces values just as an assignment does."""
        if session.autoflush:
            self.check_recent(session)  # An earlier edit must not overwrite the statement's value.
            compat.autoflush(session)
        before = {slot: it.state.dict.get(slot.column.key) for slot, it in self._watched.items()}
        yield
        for slot, old in before.items():
            if (watch := self._watched.get(slot)) and isinstance(old, ManifestRef):
                now = watch.state.dict.get(slot.column.key)
                if not isinstance(now, ManifestRef) or now != old:
                    slot.written(None, None)

    def _look(self, session: Session, occasion: compat.Occasion) -> None:
        if occasion == "flush":
            self.check_recent(session)
        elif occasion == "commit" and self._committing:
            # A commit looks again after each flush, for the edits of event listeners.
            self._check(session, list(self._touched))
        else:
            self._check(session, list(self._watched))
            self._committing = occasion == "commit"
            for slot, watch in self._watched.items():
                self._renew(slot, watch)

    def _check(self, session: Session, slots: list[Slot]) -> None:
        """Flag the edited values as modified, and release those that the program does not hold."""
        slots = [slot for slot in slots if self._is_present(session, slot)]
        values = [(slot, it) for slot in slots if not slot.is_replaced() for it in slot.to_check()]
        changed = {it for _, it in values if it.has_changed}
        suspects = [(slot, it) for slot, it in values if it in changed or it.edited or it.is_opaque]
        # Settle who owns what first: an edit of a part that has gone to another row is that row's.
        if any(it.given for _, it in suspects):
            for tracked in chain(changed, _changed_assignments(session)):
                tracked.take_parts(tracked.take_snapshot())
        # Look for holders before serializing, during which other tasks may edit and then let go.
        unheld = {it for _, it in values if not it.look_for_holders(has_changed=it in changed)}
        self._touched.difference_update(slots)
        for _, tracked in values:
            tracked.skips_tracker = False
        for slot, tracked in run_blocking(_edited, suspects) if suspects else ():
            self._flag(session, slot, tracked)
        for slot in slots:
            if watch := self._watched.get(slot):
                watch.checked_at = self._flushes
                # A slot is touched again if another task has read it in the meantime.
                if not slot.is_replaced() and slot not in self._touched:
                    slot.release(unheld)
                if not slot.to_check() or watch.was_dropped_edited:
                    self._drop(slot)

    def _is_present(self, session: Session, slot: Slot) -> bool:
        """Say whether a slot's entity is still this session's, and drop the slot if not."""
        if (watch := self._watched.get(slot)) is None:
            return False
        if watch.state.session is session or watch.was_dropped_edited:
            return True
        is_unchecked = watch.checked_at < self._flushes and watch.state.obj() is not None
        if is_unchecked and watch.state.has_identity and run_blocking(_has_edit, slot):
            raise slot.stale_error("the entity left the session before a flush had seen that")
        self._drop(slot)
        return False

    def _flag(self, session: Session, slot: Slot, tracked: TrackedValue) -> None:
        """Have the flush save an edited value, or raise if it is no longer its row's."""
        state, key = self._watched[slot].state, slot.column.key
        if state.deleted:
            return
        raw = None
        with session.no_autoflush, suppress(ObjectDeletedError):
            if (entity := state.obj()) is None:
                entity = compat.get_again(session, state)
            if entity is not None:
                raw = compat.column_value(state := instance_state(entity), key)
        target = slot_of(state, key) if entity is not None else slot
        if target.is_replaced():
            return
        if tracked.loaded is None:
            raise slot.stale_error("it has not been the row's value since a rollback or an expiry")
        if not isinstance(raw, ManifestRef) or raw != tracked.loaded.manifest.id:
            raise slot.stale_error("the row has been changed or deleted since that was read")
        if (other := target.saved) and other is not tracked and other.edited:
            # An edit from before a copy was made is in the original too.
            if target.original is not tracked or run_blocking(other.has_new_edit):
                raise slot.stale_error(BOTH_EDITED)
            other.edited = False
        target.promote(tracked)
        self.watch(state, target, touched=False)
        flag_modified(entity, key)

    def _renew(self, slot: Slot, watch: _Watch) -> None:
        is_costly = watch.size > _SMALL or (slot.saved is not None and slot.saved.is_opaque)
        self._recent[slot] = _FLUSHES_IF_COSTLY if is_costly else _FLUSHES_IF_SMALL

    def _drop(self, slot: Slot) -> None:
        if watch := self._watched.pop(slot, None):
            self._bytes -= watch.size
            watch.on_drop = None
            self._recent.pop(slot, None)
            self._touched.discard(slot)
            if slot.saved is not None:
                slot.saved.skips_tracker = False

    def _discard(self, slots: list[Slot]) -> None:
        def discard() -> None:
            for slot in slots:
                # An edit that a flush has passed over was perhaps meant to be saved by it.
                is_certain = self._watched[slot].checked_at == self._flushes
                slot.discard_edits(silently=is_certain)

        if slots := [slot for slot in slots if any(it.may_be_edited for it in slot.to_check())]:
            run_blocking(discard)

    def _forget_edits(self, session: Session) -> None:
        transaction = current_transaction(session)
        for slot, watch in list(self._watched.items()):
            is_undone = watch.assigned_in and is_within(watch.assigned_in, transaction)
            if watch.was_dropped_edited or (is_undone and not slot.is_handed_out()):
                self._drop(slot)
                slot.give_back()
            watch.checked_at = self._flushes
        self._discard(list(self._watched))

    def _after_commit(self, session: Session) -> None:
        self._settled = not session.in_nested_transaction()

    def _after_rollback(self, session: Session) -> None:
        self._forget_edits(session)
        self._settled = True

    def _after_transaction_end(self, session: Session, transaction: SessionTransaction) -> None:
        self._settled = False
        if transaction.nested or transaction.parent is None:
            self._committing = False
        if transaction.parent is None:
            for slot, watch in list(self._watched.items()):
                watch.assigned_in = None
                if watch.state.session is not session and not watch.was_dropped_edited:
                    self._drop(slot)
                elif watch.entity is not None and not slot.is_handed_out():
                    _let_go_of_entity(slot, watch)

    def _on_detach(self, session: Session, state: InstanceState[Any]) -> None:
        """Drop an entity's slots. One that a flush has passed over stays, for `_is_present`."""
        for slot in slots_of(state) if self._watched else ():
            watch = self._watched.get(slot)
            if watch and (state.transient or watch.checked_at == self._flushes):
                self._drop(slot)


def _edited(values: list[tuple[Slot, TrackedValue]]) -> list[tuple[Slot, TrackedValue]]:
    for slot, tracked in values:
        is_flagged = slot.flagged and tracked is slot.saved
        tracked.edited = is_flagged or tracked.is_edited(catch_up=True)
    return [(slot, tracked) for slot, tracked in values if tracked.edited]


def _has_edit(slot: Slot) -> bool:
    return any(tracked.is_edited() for tracked in slot.to_check())


def _is_held(slot: Slot) -> bool:
    return any(it.look_for_holders() for it in slot.to_check())


def _changed_assignments(session: Session) -> Iterable[TrackedValue]:
    for state in map(instance_state, chain(session.new, session.dirty)):
        for slot in slots_of(state):
            if slot.assigned is not None and slot.assigned.has_changed:
                yield slot.assigned


def _let_go_of_entity(slot: Slot, watch: _Watch) -> None:
    """Let an assigned object be the program's again once it drops the entity."""
    watch.entity = None
    if (entity := watch.state.obj()) is None:
        return

    def on_drop(_: object) -> None:
        # An edit that came before the drop is still to be saved.
        watch.was_dropped_edited = True
        with suppress(LaboxError):
            watch.was_dropped_edited = _has_edit(slot)

    watch.on_drop = ref(entity, on_drop)


def tracker_of(session: Session | None) -> Tracker | None:
    """Return the session's tracker, if it has needed one."""
    return None if session is None else session.info.get(_KEY)


def watch(state: InstanceState[Any], slot: Slot, *, touched: bool = True) -> _Watch | None:
    """Have the entity's session check the values that the program may hold."""
    if (session := state.session) is None or not slot.to_check():
        return None
    if (tracker := tracker_of(session)) is None:
        tracker = session.info[_KEY] = Tracker(session)
    return tracker.watch(state, slot, touched=touched)


def watch_written(session: Session, slots: Iterable[Slot]) -> None:
    """After a flush, watch what the program holds of the values."""
    for slot in slots:
        if (saved := slot.saved) is None:
            continue
        is_new, saved.is_new = saved.is_new, False
        if saved.snapshot is None and not slot.earlier:
            continue
        if not (saved.reads or saved.look_for_holders(has_changed=False)):
            saved.may_be_held = False
        state = slot.state
        if state and (to_check := watch(state, slot, touched=False)) and is_new:
            to_check.assigned_in = current_transaction(session)
    if tracker := tracker_of(session):
        tracker.trim(session)


def before_commit(session: Session) -> None:
    if tracker := tracker_of(session):
        tracker.before_commit(session)
