"""One object that stands for a row's value: whether it has been edited, and what it owns.

*Edits.* If the snapshot shows a change, or the value is opaque, the value is serialized to a
fingerprint. It is edited if that is neither the stored fingerprint nor the `baseline`, which is the
fingerprint that it had at its snapshot. The two differ if its class has changed since it was
stored. The baseline is found as late as possible, by rebuilding the value or loading it again.

*Sharing.* A value that gets a new snapshot asks the owners of its parts for them. An owner gives up
those that are `given`, and goes on as their borrower. It keeps the others, which the asker then
borrows. If the owner is replaced before the flush, that loan ends and the asker gets the parts.
"""

from __future__ import annotations

import logging
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, Protocol
from weakref import ref

from labox_orm.core import ConfigurationError, LaboxError, Registry, SerializationError
from labox_orm.orm.tracking import owners
from labox_orm.orm.tracking.holding import held_parts
from labox_orm.orm.tracking.snapshot import NO_KEYS, Snapshot
from labox_orm.store import (
    Fingerprint,
    LoadedValue,
    StorableColumn,
    fingerprint,
    is_reproducible,
    load_again,
    stored_fingerprint,
)

log = logging.getLogger("labox_orm")

# To look for an edit at every read of an attribute would be too slow. Only the first few reads do,
# and none if that means serializing more than so many bytes.
_READS_LOOKED_AT, _CHEAP = 3, 1024 * 1024


class ValueSlot(Protocol):
    """What a value asks of the `Slot` that has it."""

    column: StorableColumn
    assigned: TrackedValue | None

    def is_detached(self) -> bool: ...
    def registry(self) -> Registry: ...
    def stands_for(self, tracked: TrackedValue) -> bool: ...
    def separate(self, tracked: TrackedValue, *, keep: bool) -> TrackedValue: ...


class TrackedValue:
    loaded: LoadedValue | None
    """The stored value that it is an edit of. None if it is assigned, or stale."""
    snapshot: Snapshot | None = None
    """None if it cannot change, or if its column does not track changes."""
    baseline: Fingerprint | None = None
    """What it serialized to when the snapshot was taken, once that is known."""
    edited = False
    """Whether a check has found an edit, which is not saved yet."""
    may_be_held = False
    """False from when a check finds that the program holds none of it, until it is read again."""
    skips_tracker = False
    """Whether reading the attribute can skip the tracker: it is watched already, or need not be."""
    reads = 0
    """How often the attribute has been read since the last check, until it was `skips_tracker`."""
    was_read_edited = False
    """Whether it had been edited already at one of those reads."""
    handed_out = False
    """Whether the program got it from the attribute, and not by making it."""
    is_new = False
    """Whether it has been assigned since the last flush, and was not the row's value before."""
    given = NO_KEYS
    """The parts that the program put in and still holds. Another row may take those over."""
    passed_on = NO_KEYS
    """Those of `given` that another value had first. They stay the program's for good."""
    _registry: Registry | None = None
    _ref: ref[TrackedValue]
    _loan: tuple[ref[TrackedValue], list[owners.Shared]] | None = None
    """The last value that borrowed from this one, and what it borrowed."""

    def __init__(self, slot: ValueSlot, value: Any, loaded: LoadedValue | None) -> None:
        self._slot, self.value, self.loaded = ref(slot), value, loaded

    def disown(self) -> None:
        if self.snapshot is not None and owners is not None:  # It is None as the process ends.
            owners.disown(self.snapshot.parts, self._ref)

    __del__ = disown

    @property
    def slot(self) -> ValueSlot:
        slot = self._slot()
        assert slot is not None
        return slot

    def move_to(self, slot: ValueSlot) -> None:
        self._slot = ref(slot)

    def mark_stored(self, loaded: LoadedValue) -> None:
        """Note that the value, as its snapshot has it, is now stored."""
        self.loaded = loaded if loaded.value is self.value else replace(loaded, value=self.value)
        self.edited, self._registry = False, None
        self.baseline = None if self._can_rebuild() else stored_fingerprint(loaded)

    def stop_tracking(self) -> None:
        self.disown()
        self.snapshot, self.given = None, NO_KEYS

    # Snapshots, and the parts that two values share

    def take_snapshot(self) -> Snapshot:
        """Take a new snapshot, in which borrowed parts stay as they were."""
        fixed = self.loaded.fixed if self.loaded else None
        constants = set(map(id, fixed.values())) if fixed else NO_KEYS
        return Snapshot(self.value, self.snapshot, constants)

    def own_view(self) -> Any:
        """Return the value as it is for its row, to which borrowed parts are as they were."""
        return (
            self.take_snapshot().rebuild()
            if self.snapshot and self.snapshot.borrowed
            else self.value
        )

    def set_snapshot(self, now: Snapshot, *, ask: bool = True) -> None:
        """Compare with this snapshot from now on, and own its parts. `ask` their owners first."""
        before = self.snapshot
        if ask and (kept := self.take_parts(now)):
            now.borrow(kept, freeze=True)
        if before is not None:
            self.given = now.parts.keys() - (before.parts.keys() - self.given)
            owners.disown(before.parts, self._ref)
        self.snapshot = now if now.parts else None
        self._ref = ref(self)
        owners.own(now, self._ref)

    def inherit(self, before: TrackedValue) -> None:
        """Do not count as given what came from the attribute, as in `row.x = dict(row.x)`."""
        assert before.snapshot is not None
        self.given -= before.snapshot.parts.keys() - before.snapshot.borrowed - before.given
        self.passed_on = self.passed_on | (before.passed_on & self.given)
        if before.value is self.value and id(self.value) not in before.snapshot.borrowed:
            self.handed_out, self.is_new = before.handed_out, before.is_new

    def reset_baseline(self, *, ask: bool = True) -> None:
        """Take the value as it is now for unedited."""
        self.set_snapshot(self.take_snapshot(), ask=ask)
        self.edited = False
        self.baseline = None if self._can_rebuild() else self._fingerprint_now()

    def take_parts(self, now: Snapshot) -> set[int]:
        """Take over the parts that other values will give up. Return those that they keep."""
        kept: set[int] = set()
        for owner, shared in owners.find_shared(now, self).items():
            shared = [it for it in shared if it.key not in kept]
            slot = owner._slot()
            if slot is not None and slot is not self._slot() and slot.stands_for(owner):
                present = owner._still_has([it.owners_key for it in shared])
                shared = [it for it in shared if it.owners_key in present]
                staying = [it for it in shared if owner._keeps(it.owners_key)]
                if staying and slot.is_detached() and owner.loans_intact():
                    slot.separate(owner, keep=False)
                    continue
                if staying:
                    kept |= now.within(it.key for it in staying)
                    owner._loan = ref(self), staying
            if taken := [it for it in shared if it.key not in kept]:
                owner._give_up([it.owners_key for it in taken])
                self.passed_on = self.passed_on | now.within(it.key for it in taken)
        return kept

    def end_loan(self, still_wanted: Collection[int]) -> None:
        """As this value is replaced, let the last row that borrowed from it have those parts.

        That makes a swap or a move come out the same in any order of its assignments.
        """
        if self._loan is None:
            return
        (borrower_ref, shared), self._loan = self._loan, None
        borrower = borrower_ref()
        slot = borrower._slot() if borrower else None
        if not (borrower and slot and slot.assigned is borrower and borrower.snapshot):
            return
        snapshot = borrower.snapshot
        keys = snapshot.within(it.key for it in shared)
        is_free = all(self.part(it.owners_key) is not None for it in shared)
        if not (is_free and keys <= snapshot.borrowed and keys.isdisjoint(still_wanted)):
            return
        # An edit since the loan was this row's, and must not reach the other.
        if snapshot.has_changed(keys) or (
            snapshot.has_opaque(keys)
            and borrower._fingerprint(borrower.value) != borrower._fingerprint_now()
        ):
            return
        self._give_up([it.owners_key for it in shared])
        snapshot.borrowed = snapshot.borrowed - keys
        borrower.passed_on = borrower.passed_on | keys
        borrower.set_snapshot(borrower.take_snapshot())

    def part(self, key: int) -> Any:
        """Return the part with this id, if this value owns it."""
        snapshot = self.snapshot
        is_own = snapshot is not None and key in snapshot.parts and key not in snapshot.borrowed
        return snapshot.parts[key] if snapshot and is_own else None

    def _still_has(self, keys: list[int]) -> Collection[int]:
        """Return those of these parts that have not been taken out of the value by an edit."""
        if (snapshot := self.snapshot) is None:
            return ()
        if len(keys) <= 8:
            found = set(filter(snapshot.still_has, keys))
            # Searching a large value each time would make it quadratic to deal out its items.
            if len(found) == len(keys) or len(snapshot.parts) >= 2000:
                return found
        return self.take_snapshot().parts.keys() & keys

    def _keeps(self, key: int) -> bool:
        """Say whether a part stays with this value when it is put into another row's."""
        assert self.snapshot is not None
        if key not in self.given or not self.reads:
            return key not in self.given
        # The program has the part itself, but may also have got it from the attribute.
        label = self.slot.column.label
        if self.snapshot.root not in self.given:
            if self.snapshot.has_changed(self.snapshot.within([key])):
                _explain_doubt(label)
            return False
        if self.loaded is None or self.was_read_edited or not self.is_edited():
            return True
        if self.slot.is_detached():
            return False
        raise SerializationError(
            f"{label}: the object that is being assigned is another row's value, and has been "
            "edited since that row's attribute was read, so the edit may be meant for either row. "
            "If you reuse the object for row after row, give each a copy. If the edit is meant "
            "for both, flush before you assign."
        )

    def note_read(self) -> None:
        """Note that the attribute is about to give this value."""
        if self.given and not self.reads:
            self.look_for_holders()  # This drops from `given` what the program has let go of.
        self.reads += 1
        self.may_be_held = self.skips_tracker = True
        if id(self.value) not in self.given:
            self.handed_out = True
        elif self.loaded and not (self.is_opaque and self.loaded.size > _CHEAP):
            # An edit that a read finds, as in `edit; other.data = row.data`, is this row's.
            self.was_read_edited = self.was_read_edited or self.is_edited()
            self.skips_tracker = self.was_read_edited or self.reads >= _READS_LOOKED_AT

    def forget_reads(self) -> None:
        self.reads, self.was_read_edited = 0, False

    def _give_up(self, outermost: list[int]) -> None:
        """Let another value have these parts, and borrow them as they were at the snapshot."""
        if self.snapshot is None:
            return
        keys = self.snapshot.borrow(outermost, freeze=False)
        owners.disown(keys, self._ref)
        self.skips_tracker = False
        slot = self._slot()
        if slot and slot.assigned is self and not self.baseline and self.snapshot.uncopied() & keys:
            # No copy is made, as many rows may share one large frame. A change will be refused.
            self.baseline = self._fingerprint(self.snapshot.rebuild())

    def loans_intact(self) -> bool:
        """Say whether the borrowed parts of which there is no copy are still unchanged."""
        snapshot = self.snapshot
        if snapshot is None or not (snapshot.borrowed and snapshot.uncopied() & snapshot.borrowed):
            return True
        return self._is_baseline(self._fingerprint(snapshot.rebuild()))

    # Holding

    def look_for_holders(self, *, has_changed: bool | None = None) -> bool:
        """Say whether the program holds a part that this value owns, and bring `given` up to date.

        Pass `has_changed` if it is known, to spare a comparison.
        """
        if self.snapshot is None:
            return False
        has_changed = self.has_changed if has_changed is None else has_changed
        now = self.take_snapshot() if has_changed else self.snapshot
        # We refer to the value from here, from `loaded`, and from the entity if it is assigned.
        ours = [now.root] * (1 + (self.loaded is not None) + (self.slot.assigned is self))
        if self.loaded is not None and self.loaded.fixed:
            ours += map(id, self.loaded.fixed.values())
        held = held_parts(now, self.snapshot, ours)
        if not held:
            self.given = self.passed_on and self.given & self.passed_on
        elif self.given and not (now.root in self.given and now.root in held):
            self.given &= now.within(self.given & set(held)) | self.passed_on
        return bool(held)

    # Edits

    @property
    def has_changed(self) -> bool:
        return self.snapshot is not None and self.snapshot.has_changed()

    @property
    def is_opaque(self) -> bool:
        """Whether it can change without its snapshot showing that."""
        snapshot = self.snapshot
        return bool(snapshot and (snapshot.handles or (snapshot.buffers and snapshot.has_opaque())))

    def _can_rebuild(self) -> bool:
        """Say whether the snapshot alone is enough to make the value again as it was."""
        snapshot = self.snapshot
        return not (snapshot and (snapshot.handles or (snapshot.buffers and snapshot.uncopied())))

    def prepare_baseline(self) -> None:
        """Serialize an opaque value before the program gets it, unless that can be done later."""
        if self.is_opaque and not self._can_rebuild():
            loaded, value_type = self.loaded, self.slot.column.value_type
            if not (loaded and loaded.origin and is_reproducible(loaded, value_type)):
                self.baseline = self._fingerprint_now()

    @property
    def may_be_edited(self) -> bool:
        return self.edited or self.is_opaque or self.has_changed

    def is_edited(self, *, catch_up: bool = False) -> bool:
        """Say whether it would be stored otherwise than at its snapshot. This blocks.

        With `catch_up`, a change that is no edit is not looked into again.
        """
        return self.edited or self.has_new_edit(catch_up=catch_up)

    def has_new_edit(self, *, catch_up: bool = False) -> bool:
        """As `is_edited`, but not counting an edit that it had before its snapshot."""
        if (snapshot := self.snapshot) is None:
            return False
        has_changed = snapshot.has_changed()
        if not has_changed and not self.is_opaque:
            return False
        if not self.loans_intact():
            # Serializing cannot tell whose edit it is, so assume the worst where there can be one.
            return has_changed or self.reads > 0 or self.look_for_holders(has_changed=False)
        if has_changed and self.loaded is not None:
            # A read-only array can still be given another shape, and must then be hashed again.
            self.loaded.fixed = {
                name: it
                for name, it in self.loaded.fixed.items()
                if not snapshot.has_changed(snapshot.within([id(it)]))
            }
        present = self.take_snapshot() if has_changed and catch_up else None
        now = self._fingerprint_now()
        if now is None and has_changed:
            if snapshot.has_changed_in_public():
                return True
            # A getter has filled a private cache with something that cannot be stored.
            has_changed, present, now = False, None, self._fingerprint(snapshot.rebuild())
        if not self._is_baseline(now):
            return has_changed or not self._is_serializers_doing(now)
        if present is not None:
            self.set_snapshot(present)
        return False

    def differs_from_stored(self) -> bool:
        assert self.loaded is not None
        now = self._fingerprint_now()
        return now is None or now.hashes != stored_fingerprint(self.loaded).hashes

    def _is_baseline(self, now: Fingerprint | None) -> bool:
        """Say whether the value had this fingerprint at its snapshot."""
        snapshot, loaded = self.snapshot, self.loaded
        assert snapshot is not None
        stored = stored_fingerprint(loaded) if loaded else None
        if now is not None and now in (stored, self.baseline):
            return True
        if self._can_rebuild():
            self.baseline = self._fingerprint(snapshot.rebuild())
        elif self.baseline is None:
            if loaded is None or loaded.origin is None:
                return True
            if now is not None and stored is not None and now.hashes == stored.hashes:
                self.baseline = now
            else:  # The library that wrote it may have been of another version.
                self.baseline = self._fingerprint(load_again(loaded, self.slot.column.value_type))
        return now == self.baseline

    def _is_serializers_doing(self, now: Fingerprint | None) -> bool:
        """Say whether the bytes differ only because the serializer puts the time in them."""
        loaded, column = self.loaded, self.slot.column
        if now is None or (loaded is not None and is_reproducible(loaded, column.value_type)):
            return False
        for _ in range(2):  # A clock may tick between two tries, but not twice.
            if loaded is not None and loaded.origin is not None:
                with suppress(LaboxError):
                    if now == self._fingerprint(load_again(loaded, column.value_type)):
                        return True
            earlier, now = now, self._fingerprint_now()
            if now == earlier:
                return False
        raise ConfigurationError(
            f"{column.label}: its serializer gives other bytes each time, so an edit in place "
            "cannot be told from none. Leave the time or nonce out of the bytes, or pass "
            "track_changes=False to StorableType."
        )

    def _fingerprint_now(self) -> Fingerprint | None:
        return self._fingerprint(self.own_view())

    def _fingerprint(self, value: object) -> Fingerprint | None:
        if self._registry is None:  # Fingerprints are comparable only under one registry.
            origin = self.loaded and self.loaded.origin
            self._registry = origin.registry if origin else self.slot.registry()
        return fingerprint(value, self.slot.column.value_type, self._registry, self.loaded)


@cache
def _explain_doubt(label: str) -> None:
    log.warning(
        "%s: a part that you made was edited and then assigned to another row, after the first "
        "row's attribute had been read. The edit goes to the new row alone. If it was meant for "
        "both, flush before you assign.",
        label,
    )
