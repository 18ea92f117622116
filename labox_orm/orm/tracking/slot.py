"""The values of one attribute of one entity, and their transitions from state to state.

The slots are kept in `InstanceState.info`, so that they outlive an expiry and are pickled with the
entity. A pickle has only the saved values, and tracking resumes when the entity is next used. Of a
value with files or streams it has the manifest, so that their bytes stay in the storage.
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
from labox_orm.db import Manifest
from labox_orm.orm import compat
from labox_orm.orm.tracking.owners import find_shared
from labox_orm.orm.tracking.parts import reader_of
from labox_orm.orm.tracking.snapshot import Snapshot, deep_copy
from labox_orm.orm.tracking.value import TrackedValue
from labox_orm.storages import default_registry
from labox_orm.store import (
    LoadedValue,
    ManifestRef,
    Origin,
    StorableColumn,
    columns_of,
    decode,
    registry_of,
)

_KEY = "labox_orm"

BOTH_EDITED = "so was the copy that the attribute has given in its place"


class StaleValueError(LaboxError, StaleDataError):
    """An object was edited in place that no longer stands for its row's value.

    The row was changed or deleted elsewhere, or an earlier edit was rolled back. Nothing has been
    saved. Roll back, read the attribute again, and repeat the edit. To keep the edited object as it
    is, assign it to the attribute.

    A flush, a savepoint or a commit raises it. It is also SQLAlchemy's `StaleDataError`.
    """


class Slot:
    """Its methods take the *raw* attribute as the entity's `__dict__` has it: a ref or a value."""

    __slots__ = (
        *("__weakref__", "_state", "assigned", "column"),
        *("earlier", "flagged", "original", "pickled", "saved"),
    )

    column: StorableColumn

    def __init__(self) -> None:
        self._state: ref[InstanceState[Any]] | None = None
        self.saved: TrackedValue | None = None
        """The row's value. It counts only while the raw attribute is the ref of its manifest."""
        self.assigned: TrackedValue | None = None
        self.earlier: list[TrackedValue] = []
        self.original: TrackedValue | None = None
        """The earlier value of which the attribute's is an unedited copy."""
        self.pickled: Manifest | None = None
        """What a pickle has brought in place of a value with files or streams."""
        self.flagged = False
        """Whether `flag_modified` has asked for a write."""

    @property
    def state(self) -> InstanceState[Any] | None:
        return self._state() if self._state else None

    def is_detached(self) -> bool:
        return (state := self.state) is not None and (state.detached or state.deleted)

    def is_handed_out(self) -> bool:
        return any(it.handed_out for it in self.to_check())

    def registry(self) -> Registry:
        session = (state := self.state) and state.session
        return registry_of(session) if session else default_registry()

    def saved_as(self, manifest_id: UUID) -> TrackedValue | None:
        """Return the value of this manifest, if it is at hand."""
        loaded = self.saved and self.saved.loaded
        is_at_hand = loaded and loaded.readable and loaded.manifest.id.int == manifest_id.int
        return self.saved if is_at_hand else None

    def current(self, raw: object) -> TrackedValue | None:
        """Return the value that the raw attribute stands for, if it is at hand."""
        if isinstance(raw, ManifestRef):
            return self.saved and self.saved_as(raw)
        return self.assigned if self.assigned and self.assigned.value is raw else None

    def is_replaced(self) -> bool:
        """Say whether an assignment waits for the flush, so that other values count no more."""
        state, key = self.state, self.column.key
        if state is None or key not in compat.changes(state):
            return False
        raw = state.dict.get(key)
        return not (isinstance(raw, ManifestRef) and self.saved_as(raw))

    def stands_for(self, tracked: TrackedValue) -> bool:
        """Say whether an edit of this value would be an edit of the row."""
        if self.assigned is not None:
            return tracked is self.assigned or tracked is self.original
        return self.state is not None and tracked.loaded is not None and not self.is_replaced()

    def to_check(self) -> list[TrackedValue]:
        """Return the watched and the earlier values."""
        saved = self.saved
        if not self.earlier:  # This is the usual case, and runs several times for each value.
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

    def load(self, loaded: LoadedValue) -> TrackedValue:
        """Take in a value that was loaded. This blocks."""
        tracked = TrackedValue(self, loaded.value, loaded)
        if self.column.track_changes and _is_mutable(loaded):
            tracked.set_snapshot(tracked.take_snapshot())
            tracked.prepare_baseline()
        else:
            tracked.skips_tracker = not loaded.dropped
        if self.saved is None:
            self.saved, self.original = tracked, None
        else:
            self.promote(tracked)
        return tracked

    def load_pickled(self) -> bool:
        """Load the value from its storage alone, if a pickle has brought its manifest."""
        manifest, state = self.pickled, self.state
        if manifest is None or state is None or state.dict.get(self.column.key) != manifest.id:
            return False
        self.load(decode([(manifest, self.column.value_type)], Origin(None, self.registry()))[0])
        return True

    def export(self, raw: object) -> tuple[Any, LoadedValue | None] | None:
        """Return the value for `merge` to give another entity, and what is stored of it."""
        tracked, state = self.current(raw), self.state
        if (
            tracked is None
            or state is None
            or (tracked is self.saved and not tracked.loans_intact())
        ):
            return None
        value, loaded, snapshot = tracked.value, tracked.loaded, tracked.snapshot
        edited = loaded is not None and tracked.may_be_held and tracked.is_edited()
        if snapshot is not None and (snapshot.borrowed or state.session is not None):
            self._require_loans_intact(tracked)
            value = tracked.take_snapshot().rebuild(copy_opaque=True)
        else:
            tracked.disown()
        return value, loaded and replace(loaded, value=value, edited=edited)

    def adopt(self, loaded: LoadedValue) -> None:
        """Take in a value that `merge` has brought, instead of what the attribute had.

        The attribute gets a copy, as the other entity may be in a cache, and be merged again. The
        original is watched beside it.
        """
        self.earlier = [it for it in self.earlier if it.value is not loaded.value]
        self.discard_edits(silently=True)
        tracked = self.load(replace(loaded, value=deep_copy(loaded.value)))
        if tracked.snapshot is not None:
            tracked.edited = bool(loaded.edited)
            original = self.original = TrackedValue(self, loaded.value, loaded)
            original.reset_baseline(ask=False)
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
        """Take in an assigned value. Return what the raw attribute is to be."""
        tracked = TrackedValue(self, value, None)
        tracked.may_be_held = tracked.is_new = True
        now = Snapshot(value) if reader_of(type(value)) else None
        if now is None or not now.parts:
            self.withdraw()
        elif self.column.track_changes:
            tracked.given = set(now.parts)
            for before in {self.saved, self.assigned, *self.to_check()}:
                if before is not None and before.snapshot is not None:
                    tracked.inherit(before)
            if self.assigned is not None:
                self.assigned.end_loan(now.parts)
                self.assigned.stop_tracking()  # That is quicker than taking its parts over.
            tracked.set_snapshot(now)
            self.withdraw(now.parts)
        else:
            # Nothing is tracked here, so a part that a tracked row keeps must be copied at once.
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
        if self.earlier:  # Stale values go too: the program has chosen the row's value.
            self.earlier = [it for it in self.earlier if it.loaded is not None]

    def expire(self) -> None:
        """Forget an assignment that waits for the flush. The tracker sees to edits."""
        if (assigned := self.assigned) is not None:
            self.earlier = [it for it in self.earlier if it is not self.original]
            self.assigned = self.original = None
            if not assigned.is_new and assigned.snapshot is not None:
                assigned.reset_baseline()
                self.earlier.append(assigned)
        self.flagged = False
        loaded = self.saved and self.saved.loaded
        if loaded and not loaded.immutable and not self.column.track_changes:
            self.saved = None  # Nothing tells whether it still equals what is stored.

    def hand_out(self, tracked: TrackedValue) -> TrackedValue | None:
        """Return the value for the attribute to give. None if it has to be loaded again."""
        if tracked.snapshot is not None and tracked.snapshot.borrowed:
            if tracked is self.saved and not tracked.loans_intact():
                self._make_stale(tracked)
                return None
            tracked = self.separate(tracked)
        tracked.note_read()
        return tracked

    def separate(self, tracked: TrackedValue, *, keep: bool = True) -> TrackedValue:
        """Replace a value by a copy. Go on watching the original if the program holds it."""
        self._require_loans_intact(tracked)
        has_changed = tracked.has_changed
        is_held = keep and tracked.look_for_holders(has_changed=has_changed)
        value = tracked.take_snapshot().rebuild(copy_opaque=True)
        copy = TrackedValue(self, value, tracked.loaded and replace(tracked.loaded, value=value))
        copy.edited = tracked.edited or (has_changed and tracked.is_edited())
        copy.set_snapshot(copy.take_snapshot())
        copy.baseline, copy.is_new, copy.may_be_held = tracked.baseline, tracked.is_new, True
        self.earlier = [it for it in self.earlier if it is not tracked]
        if tracked is self.assigned:
            self._set_assigned(copy)
            if is_held:
                copy.reset_baseline()
        elif tracked is self.saved:
            self.saved = copy
        if is_held:
            tracked.reset_baseline()
            self.earlier.append(tracked)
            self.original = tracked
        else:
            tracked.stop_tracking()
        return copy

    def to_write(self, raw: object) -> TrackedValue:
        """Return the value that a flush is to store, with a snapshot of what it stores."""
        if (tracked := self.current(raw)) is None:  # It is a default, or no event has seen it.
            self.assign(raw)
            tracked = self.assigned
            assert tracked is not None
        if tracked is self.assigned:
            tracked = self._with_edit_of_original(tracked)
        if tracked.snapshot is None:
            return tracked
        self._require_loans_intact(tracked)
        if (has_changed := tracked.has_changed) or tracked.is_opaque:
            self.original = None
            # If the flush fails, the rollback must still find the edit.
            tracked.edited = tracked is self.saved
        if has_changed:
            tracked.set_snapshot(tracked.take_snapshot())
        if not tracked.snapshot.is_as_borrowed():
            tracked = self.separate(tracked)
        tracked.skips_tracker = False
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
        self._set_assigned(original)
        return original

    def _set_assigned(self, assigned: TrackedValue) -> None:
        self.assigned = assigned
        if (state := self.state) is not None:
            state.dict[self.column.key] = assigned.value

    def _require_loans_intact(self, tracked: TrackedValue) -> None:
        if not tracked.loans_intact():
            raise SerializationError(
                f"{self.column.label}: a frame or a large array in this value was assigned to "
                "another row as well, and has been edited since. Give each row a copy, or flush "
                "before you edit."
            )

    def written(self, tracked: TrackedValue | None, loaded: LoadedValue | None) -> None:
        """Note what a flush has stored: a value, or else None, a ref or an SQL expression."""
        if self.earlier and (tracked is None or tracked is self.assigned):
            self.earlier = [it for it in self.earlier if tracked and it.loaded is None]
        self.saved, self.assigned, self.flagged = tracked, None, False
        if tracked is not None and loaded is not None:
            if tracked.snapshot is not None and not (_is_mutable(loaded) and loaded.readable):
                tracked.stop_tracking()
            tracked.mark_stored(loaded)
            if self.original is not None:
                self.original.mark_stored(loaded)

    def release(self, unheld: Container[TrackedValue]) -> None:
        """Stop watching the values that the program does not hold."""
        for tracked in self.to_check():
            tracked.forget_reads()
            tracked.may_be_held = tracked not in unheld
        if self.earlier:
            self.earlier = [it for it in self.earlier if it.may_be_held or it.edited]
            self.original = self.original if self.original in self.earlier else None

    def give_back(self) -> None:
        """Leave the values to the program, as their assignment has been rolled back."""
        if self.assigned is not None:
            self.assigned.is_new = True
        for tracked in self.to_check():
            tracked.may_be_held = tracked.edited = False
            self._make_stale(tracked)

    def take_back(self, manifest_id: UUID) -> bool:
        """Make the value an assigned one again, as its INSERT has been rolled back."""
        if self.saved is None and self.earlier:  # The rollback has taken it for stale.
            self.saved = self.earlier.pop()
        tracked = self.saved
        if tracked is None or (tracked.loaded and tracked.loaded.manifest.id != manifest_id):
            return False
        for it in (tracked, *self.earlier):
            it.loaded, it.skips_tracker, it.edited, it.may_be_held = None, False, False, True
        self.saved = None
        self._set_assigned(tracked)
        return True

    def discard_edits(self, *, silently: bool) -> None:
        """Have an edited value loaded anew. Unless `silently`, the next check will raise."""
        for tracked in self.to_check():
            try:
                is_edited = tracked.is_edited()
            except LaboxError:
                is_edited = True
            if is_edited:
                self._make_stale(tracked)
                if silently:
                    tracked.reset_baseline()

    def _make_stale(self, tracked: TrackedValue) -> None:
        tracked.loaded = None
        if tracked is self.saved:
            self.saved = None
            self.earlier.append(tracked)


def _is_mutable(loaded: LoadedValue) -> bool:
    # A read-only array can still be given another shape.
    return not loaded.immutable or type(loaded.value).__name__ == "ndarray"


class _Slots(dict[str, Slot]):
    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        values = {key: loaded for key, slot in self.items() if (loaded := _portable(slot))}
        manifests = {key: _manifest(slot) for key, slot in self.items() if key not in values}
        return unpickle, (values, manifests)


def _manifest(slot: Slot) -> Manifest | None:
    loaded = slot.saved and slot.saved.loaded
    return loaded.manifest if loaded else slot.pickled


def _portable(slot: Slot) -> LoadedValue | None:
    """Return a saved value without what ties it to this process. None if it must be loaded anew."""
    tracked = slot.saved
    if tracked is None or (loaded := tracked.loaded) is None or not loaded.readable:
        return None
    if slot.state is None:  # Its entity has not been used since it was unpickled.
        return replace(loaded, edited=tracked.has_changed or loaded.edited)
    edited = tracked.edited or (tracked.may_be_held and tracked.is_edited())
    if not edited and (loaded.has_streams or not tracked.loans_intact()):
        return None
    value = tracked.own_view()
    return replace(loaded, value=value, origin=None, immutable=False, fixed={}, edited=edited)


def unpickle(
    values: dict[str, LoadedValue], manifests: dict[str, Manifest | None] | None = None
) -> _Slots:
    """Pickles name this function, and those of release 1 are mapped to it."""
    slots = _Slots({key: Slot() for key in values})
    for key, manifest in (manifests or {}).items():
        slots.setdefault(key, Slot()).pickled = manifest
    for key, loaded in values.items():
        tracked = slots[key].saved = TrackedValue(slots[key], loaded.value, loaded)
        tracked.set_snapshot(tracked.take_snapshot())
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
    assert tracked.loaded is not None
    if not slot.column.track_changes:
        tracked.stop_tracking()
    elif tracked.snapshot is not None:
        edited = tracked.loaded.edited
        tracked.edited = tracked.differs_from_stored() if edited is None else edited
        tracked.may_be_held = True
        tracked.prepare_baseline()
