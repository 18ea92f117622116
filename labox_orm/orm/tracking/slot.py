"""The values of one attribute of one entity.

They are kept beside the entity's attributes, so that they outlive an expiry.
"""

from __future__ import annotations

from collections.abc import Collection, Container
from dataclasses import replace
from typing import Any
from uuid import UUID
from weakref import ref

from sqlalchemy.orm import InstanceState
from sqlalchemy.orm.exc import StaleDataError

from labox_orm.core import LaboxError, Registry, SerializationError
from labox_orm.orm import compat
from labox_orm.orm.tracking.owners import find_shared
from labox_orm.orm.tracking.parts import readers
from labox_orm.orm.tracking.snapshot import Snapshot, deep_copy
from labox_orm.orm.tracking.value import TrackedValue
from labox_orm.storages import default_registry
from labox_orm.store import LoadedValue, ManifestRef, StorableColumn, columns_of, registry_of

_KEY = "labox_orm"

BOTH_EDITED = "so was the copy that the attribute has given in its place"


class StaleValueError(LaboxError, StaleDataError):
    """An object was edited in place that no longer stands for its row's value.

    The row was changed or deleted elsewhere, or an earlier edit was rolled back. Nothing has been
    saved. Roll back, read the attribute again, and repeat the edit.
    """


class Slot:
    __slots__ = (
        *("__weakref__", "_state", "assigned", "column"),
        *("earlier", "flagged", "original", "saved"),
    )

    column: StorableColumn

    def __init__(self) -> None:
        self._state: ref[InstanceState[Any]] | None = None
        self.saved: TrackedValue | None = None
        """It counts only while the column holds the ref of its manifest."""
        self.assigned: TrackedValue | None = None
        self.earlier: list[TrackedValue] = []
        self.original: TrackedValue | None = None
        """The earlier value of which the attribute's is an unedited copy."""
        self.flagged = False
        """Whether `flag_modified` has asked for a write."""

    @property
    def state(self) -> InstanceState[Any] | None:
        return self._state() if self._state else None

    @property
    def is_detached(self) -> bool:
        return (state := self.state) is not None and (state.detached or state.deleted)

    @property
    def is_handed_out(self) -> bool:
        return any(it.handed_out for it in self.watched())

    def registry(self) -> Registry:
        session = (state := self.state) and state.session
        return registry_of(session) if session else default_registry()

    def saved_as(self, manifest_id: UUID) -> TrackedValue | None:
        """Return the value of this manifest, if it is at hand."""
        body = self.saved and self.saved.body
        is_at_hand = body and body.readable and body.manifest.id.int == manifest_id.int
        return self.saved if is_at_hand else None

    def current(self, held: object) -> TrackedValue | None:
        """Return the value for what the entity's `__dict__` holds: a ref, or an assigned object."""
        if isinstance(held, ManifestRef):
            return self.saved_as(held)
        return self.assigned if self.assigned and self.assigned.value is held else None

    def is_replaced(self) -> bool:
        """Say whether an assignment waits for the flush, so that other values count no more."""
        state, key = self.state, self.column.key
        if state is None or key not in compat.changes(state):
            return False
        held = state.dict.get(key)
        return not (isinstance(held, ManifestRef) and self.saved_as(held))

    def stands_for(self, tracked: TrackedValue) -> bool:
        """Say whether an edit of this value would be an edit of the row."""
        if self.assigned is not None:
            return tracked is self.assigned or tracked is self.original
        return self.state is not None and tracked.body is not None and not self.is_replaced()

    def watched(self) -> list[TrackedValue]:
        """Return the watched and the earlier values."""
        saved = self.saved
        if not self.earlier:
            return (
                [saved] if saved and saved.snapshot and (saved.may_be_held or saved.edited) else []
            )
        values = (saved, *self.earlier)
        return [it for it in values if it and it.snapshot and (it.may_be_held or it.edited)]

    def stale_error(self, cause: str) -> StaleValueError:
        state = self.state
        row = f" of the row with the key {state.identity}" if state and state.identity else ""
        return StaleValueError(
            f"{self.column.label}{row} was edited in place, but {cause}. Roll back, read the "
            "attribute again, and repeat the edit. To keep the edited object, assign it."
        )

    # Transitions

    def load(self, body: LoadedValue) -> TrackedValue:
        """Take in a value that was loaded. This blocks."""
        tracked = TrackedValue(self, body.value, body)
        if self.column.track_changes and _can_change(body):
            tracked.record(tracked.now())
            tracked.prepare_baseline()
        else:
            tracked.ready = not body.dropped
        self.promote(tracked)
        return tracked

    def export(self, held: object) -> tuple[Any, LoadedValue | None] | None:
        """Return the value for `merge` to give another entity, and its body if it is saved."""
        tracked, state = self.current(held), self.state
        if tracked is None or state is None or (tracked is self.saved and not tracked.is_intact()):
            return None
        body, snapshot = tracked.body, tracked.snapshot
        value = tracked.value
        edited = body is not None and tracked.may_be_held and tracked.is_edited()
        if snapshot is not None and (snapshot.borrowed or state.session is not None):
            self._refuse_if_not_intact(tracked)
            value = tracked.now().rebuild(private=True)
        else:
            tracked.disown()
        return value, body and replace(body, value=value, edited=edited)

    def adopt(self, body: LoadedValue) -> None:
        """Take in a value that `merge` has brought, in place of what the attribute had.

        The attribute gets a copy, as the other entity may be in a cache, and be merged again. The
        original is watched beside it.
        """
        self.earlier = [it for it in self.earlier if it.value is not body.value]
        self.discard_edits(for_certain=True)
        tracked = self.load(replace(body, value=deep_copy(body.value)))
        if tracked.snapshot is not None:
            tracked.edited = bool(body.edited)
            original = self.original = TrackedValue(self, body.value, body)
            original.start_over(ask=False)
            original.may_be_held = original.handed_out = True
            self.earlier.append(original)

    def promote(self, tracked: TrackedValue) -> None:
        """Make this the row's value."""
        if (before := self.saved) is not tracked:
            if tracked in self.earlier:
                self.earlier.remove(tracked)
            if before is not None and before.snapshot is not None and before.may_be_held:
                self.earlier.append(before)
            self.saved, self.original = tracked, None
            tracked.move_to(self)

    def assign(self, value: Any) -> Any:
        """Take in an assigned value. Return what the attribute is to hold."""
        tracked = TrackedValue(self, value, None)
        tracked.may_be_held = tracked.is_new = True
        now = Snapshot(value) if readers[type(value)] else None
        if now is None or not now.parts:
            self.withdraw()
        elif self.column.track_changes:
            tracked.given = set(now.parts)
            for before in {self.saved, self.assigned, *self.watched()}:
                if before is not None and before.snapshot is not None:
                    tracked.inherit(before)
            if self.assigned is not None:
                self.assigned.end_loan(now.parts)
                self.assigned.stop_tracking()  # which is quicker than to take its parts over
            tracked.record(now)
            self.withdraw(now.parts)
        else:
            found = find_shared(now, tracked).items()
            if any(it.owners_key not in owner.given for owner, shared in found for it in shared):
                tracked.value = deep_copy(value)
        self.assigned = tracked
        return tracked.value

    def withdraw(self, still_wanted: Collection[int] = ()) -> None:
        """Make way for an assignment."""
        for before in (self.assigned, self.saved, *self.earlier):
            if before is not None:
                before.end_loan(still_wanted)
        self.assigned = self.original = None
        if self.earlier:  # Stale values go too: the program has chosen what the row is to hold.
            self.earlier = [it for it in self.earlier if it.body is not None]

    def expire(self) -> None:
        if (assigned := self.assigned) is not None:
            self.earlier = [it for it in self.earlier if it is not self.original]
            self.assigned = self.original = None
            if not assigned.is_new and assigned.snapshot is not None:
                assigned.start_over()
                self.earlier.append(assigned)
        self.flagged = False
        body = self.saved and self.saved.body
        if body and not body.immutable and not self.column.track_changes:
            self.saved = None  # Nothing tells whether it still equals what is stored.

    def hand_out(self, tracked: TrackedValue) -> TrackedValue | None:
        """Return the value for the attribute to give. None if it has to be loaded again."""
        if tracked.snapshot is not None and tracked.snapshot.borrowed:
            if tracked is self.saved and not tracked.is_intact():
                self._make_stale(tracked)
                return None
            tracked = self.separate(tracked)
        tracked.note_read()
        return tracked

    def separate(self, tracked: TrackedValue, *, keep: bool = True) -> TrackedValue:
        """Put a copy in a value's place. Go on watching the original if the program holds it."""
        self._refuse_if_not_intact(tracked)
        has_changed = tracked.has_changed
        is_held = keep and tracked.look_for_holders(has_changed=has_changed)
        value = tracked.now().rebuild(private=True)
        copy = TrackedValue(self, value, tracked.body and replace(tracked.body, value=value))
        copy.edited = tracked.edited or (has_changed and tracked.is_edited())
        copy.record(copy.now())
        copy.baseline, copy.is_new, copy.may_be_held = tracked.baseline, tracked.is_new, True
        self.earlier = [it for it in self.earlier if it is not tracked]
        if tracked is self.assigned:
            self._show(copy)
            if is_held:
                copy.start_over()
        elif tracked is self.saved:
            self.saved = copy
        if is_held:
            tracked.start_over()
            self.earlier.append(tracked)
            self.original = tracked
        else:
            tracked.stop_tracking()
        return copy

    def to_write(self, held: object) -> TrackedValue:
        """Return the value that a flush is to store, with a snapshot of what it stores."""
        if (tracked := self.current(held)) is None:  # a default, or assigned without an event
            self.assign(held)
            tracked = self.assigned
            assert tracked is not None
        if tracked is self.assigned:
            tracked = self._with_edit_of_original(tracked)
        if tracked.snapshot is None:
            return tracked
        self._refuse_if_not_intact(tracked)
        if (has_changed := tracked.has_changed) or tracked.is_opaque:
            self.original = None
            # If the flush fails, the rollback must still find the edit.
            tracked.edited = tracked is self.saved
        if has_changed:
            tracked.record(tracked.now())
        if not tracked.snapshot.is_as_borrowed():
            tracked = self.separate(tracked)
        tracked.ready = False
        tracked.forget_reads()
        return tracked

    def _with_edit_of_original(self, assigned: TrackedValue) -> TrackedValue:
        """Choose between an assigned object and the copy of it that the attribute has given."""
        original = self.original
        if original is None or not original.is_edited():
            return assigned
        if assigned.is_edited():
            raise self.stale_error(BOTH_EDITED)
        self.earlier = [assigned, *(it for it in self.earlier if it is not original)]
        self.original = None
        self._show(original)
        return original

    def _show(self, assigned: TrackedValue) -> None:
        self.assigned = assigned
        if (state := self.state) is not None:
            state.dict[self.column.key] = assigned.value

    def _refuse_if_not_intact(self, tracked: TrackedValue) -> None:
        if not tracked.is_intact():
            raise SerializationError(
                f"{self.column.label}: a frame or a large array in this value was assigned to "
                "another row as well, and has been edited since. Give each row a copy, or flush "
                "before you edit."
            )

    def written(self, tracked: TrackedValue | None, body: LoadedValue | None) -> None:
        """Note what a flush has stored: a value, or else None, a ref or an SQL expression."""
        if self.earlier and (tracked is None or tracked is self.assigned):
            self.earlier = [it for it in self.earlier if tracked and it.body is None]
        self.saved, self.assigned, self.flagged = tracked, None, False
        if tracked is not None and body is not None:
            if tracked.snapshot is not None and not (_can_change(body) and body.readable):
                tracked.stop_tracking()
            tracked.set_body(body)
            if self.original is not None:
                self.original.set_body(body)

    def release(self, unheld: Container[TrackedValue]) -> None:
        """Stop watching the values that the program does not hold."""
        for tracked in self.watched():
            tracked.forget_reads()
            tracked.may_be_held = tracked not in unheld
        if self.earlier:
            self.earlier = [it for it in self.earlier if it.may_be_held or it.edited]
            self.original = self.original if self.original in self.earlier else None

    def give_back(self) -> None:
        """Leave the values to the program, as their assignment has been rolled back."""
        if self.assigned is not None:
            self.assigned.is_new = True
        for tracked in self.watched():
            tracked.may_be_held = tracked.edited = False
            self._make_stale(tracked)

    def take_back(self, manifest_id: UUID) -> bool:
        """Make the value an assigned one again, as its INSERT has been rolled back."""
        if self.saved is None and self.earlier:  # The rollback has taken it for stale.
            self.saved = self.earlier.pop()
        tracked = self.saved
        if tracked is None or (tracked.body and tracked.body.manifest.id != manifest_id):
            return False
        for it in (tracked, *self.earlier):
            it.body, it.ready, it.edited, it.may_be_held = None, False, False, True
        self.saved = None
        self._show(tracked)
        return True

    def discard_edits(self, *, for_certain: bool) -> None:
        """Have an edited value loaded anew. Unless `for_certain`, the next check will raise."""
        for tracked in self.watched():
            try:
                is_edited = tracked.is_edited()
            except LaboxError:
                is_edited = True
            if is_edited:
                self._make_stale(tracked)
                if for_certain:
                    tracked.start_over()

    def _make_stale(self, tracked: TrackedValue) -> None:
        tracked.body = None
        if tracked is self.saved:
            self.saved = None
            self.earlier.append(tracked)


def _can_change(body: LoadedValue) -> bool:
    return not body.immutable or type(body.value).__name__ == "ndarray"


class _Slots(dict[str, Slot]):
    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        bodies = {key: body for key, slot in self.items() if (body := portable(slot.saved))}
        return unpickle, (bodies,)


def portable(tracked: TrackedValue | None) -> LoadedValue | None:
    """Return a saved value without what ties it to this process. None if it must be loaded anew."""
    if tracked is None or tracked.body is None or not tracked.body.readable:
        return None
    if tracked.slot.state is None:  # Its entity has not been used since it was unpickled.
        return replace(tracked.body, edited=tracked.has_changed or tracked.body.edited)
    edited = tracked.edited or (tracked.may_be_held and tracked.is_edited())
    if not edited and (tracked.body.has_streams or not tracked.is_intact()):
        return None
    is_whole = tracked.snapshot is None or not tracked.snapshot.borrowed
    value = tracked.value if is_whole else tracked.now().rebuild()
    return replace(tracked.body, value=value, origin=None, immutable=False, fixed={}, edited=edited)


def unpickle(bodies: dict[str, LoadedValue]) -> _Slots:
    slots = _Slots({key: Slot() for key in bodies})
    for key, body in bodies.items():
        tracked = slots[key].saved = TrackedValue(slots[key], body.value, body)
        tracked.record(tracked.now())
    return slots


def slot_of(state: InstanceState[Any], key: str) -> Slot:
    slots: _Slots | None = state.info.get(_KEY)
    if slots is None:
        slots = state.info[_KEY] = _Slots()
    if (slot := slots.get(key)) is None:
        slot = slots[key] = Slot()
    if slot._state is None:
        slot._state, slot.column = ref(state), columns_of(state.mapper)[key]
        if slot.saved is not None:
            _resume(slot, slot.saved)
    return slot


def slots_of(state: InstanceState[Any]) -> list[Slot]:
    """Return the slots that an entity has so far."""
    slots: _Slots | None = state.info.get(_KEY) if columns_of(state.mapper) else None
    return [it if it._state else slot_of(state, key) for key, it in slots.items()] if slots else []


def _resume(slot: Slot, tracked: TrackedValue) -> None:
    """Finish unpickling a value, now that its column is known."""
    assert tracked.body is not None
    if not slot.column.track_changes:
        tracked.stop_tracking()
    elif tracked.snapshot is not None:
        edited = tracked.body.edited
        tracked.edited = tracked.differs_from_stored() if edited is None else edited
        tracked.may_be_held = True
        tracked.prepare_baseline()
