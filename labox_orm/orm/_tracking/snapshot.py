"""What each part of a value held at one moment."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import is_dataclass
from itertools import repeat
from operator import is_
from types import MappingProxyType
from typing import Any

from pydantic import BaseModel

from labox_orm.core import _catalog
from labox_orm.core._errors import LaboxError
from labox_orm.extra.pydantic._contents import pieces_of
from labox_orm.orm._tracking.parts import (
    ATOMS,
    OPAQUE,
    ArrayImage,
    Opaque,
    items_of,
    readers,
    remake,
    state_of,
)

Part = tuple[Any, Sequence[Any], int]
"""An object, its items, and the id of the part in which it was found, or 0."""
Parts = Mapping[int, Part]
"""By the object's id, which stays valid because the part refers to the object."""

NO_PARTS: Parts = MappingProxyType({})

# Pydantic's own names for state that is not private.
_PUBLIC = ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__")


class Snapshot:
    __slots__ = ("borrowed", "buffers", "handles", "parts", "repeats", "root")

    def __init__(
        self, value: object, borrowed: Parts = NO_PARTS, constants: Collection[int] = ()
    ) -> None:
        """Take a value apart. A part that is in `borrowed` is taken from there, as it was."""
        self.root = id(value)
        parts: dict[int, Part] = {}
        self.parts = parts
        self.repeats: list[int] = []
        """A part's id, for each further time that the value refers to it."""
        self.buffers: list[int] = []
        """The parts that have no objects as items: arrays, and all that is opaque."""
        self.handles = False
        """Whether a private attribute has an object such as a lock or a client. It is no part."""
        pending: list[tuple[int, Sequence[Any]]] = [(0, (value,))]
        for parent, siblings in pending:
            for obj in siblings:
                if (reader := readers[type(obj)]) is None:
                    continue
                if (key := id(obj)) in parts:
                    self.repeats.append(key)
                    continue
                items = borrowed[key][1] if borrowed and key in borrowed else reader(obj)
                if items is None or (key in constants and type(items) is not ArrayImage):
                    continue
                if type(items) in (Opaque, ArrayImage):
                    if self._is_handle(obj, parent):
                        self.handles = True
                        continue
                    self.buffers.append(key)
                elif not ATOMS.issuperset(map(type, items)):
                    pending.append((key, items))
                parts[key] = obj, items, parent
        self.borrowed: Parts = borrowed and {key: parts[key] for key in parts.keys() & borrowed}
        """The parts that another value owns. Whatever is inside one is borrowed too."""

    def _is_handle(self, obj: object, parent: int) -> bool:
        if not parent or type(obj).__eq__ is not object.__eq__:
            return False
        holder, _, outer = self.parts[parent]
        if type(holder) is not dict or not outer:
            return False
        owner = self.parts[outer][0]
        return (isinstance(owner, BaseModel) or is_dataclass(owner)) and any(
            item is obj and _is_private(name) for name, item in holder.items()
        )

    def opaque(self) -> set[int]:
        """Return the parts of which the snapshot has neither a record nor a copy."""
        return {key for key in self.buffers if self.parts[key][1] is OPAQUE}

    def has_changed(self, among: Parts | None = None) -> bool:
        """Say whether a part holds other items. By default, of those that are not borrowed."""
        parts: Iterable[Part] = (self.parts if among is None else among).values()
        if among is None and self.borrowed:
            parts = [part for key, part in self.parts.items() if key not in self.borrowed]
        for obj, items, _ in parts:  # noqa: SIM110 - each check of each value comes here
            if not _is_same(items, items_of(obj)):
                return True
        return False

    def is_as_borrowed(self) -> bool:
        """Say whether the borrowed parts can be stored as they are, with no copy put in."""
        parts = self.borrowed
        is_frozen = (type(it) is Opaque and it is not OPAQUE for _, it, _ in parts.values())
        return not parts or not (any(is_frozen) or self.has_changed(parts))

    def has_changed_in_public(self) -> bool:
        """As `has_changed`, but without looking at private attributes."""
        pending, seen = [(self.root, False)], set()
        for key, is_namespace in pending:
            if key not in self.parts or key in self.borrowed or key in seen:
                continue
            seen.add(key)
            obj, items, _ = self.parts[key]
            before = _public(obj, items, is_namespace)
            if not _is_same(before, _public(obj, items_of(obj) or (), is_namespace)):
                return True
            namespace = getattr(obj, "__dict__", None)
            pending += [(id(item), item is namespace) for item in before]
        return False

    def still_has(self, key: int) -> bool:
        """Say whether a part is still where it was found."""
        while key != self.root:
            obj, _, key = self.parts[key]
            holder, _, outer = self.parts[key]
            if outer and self._is_namespace(holder, outer):
                # Pydantic gives a model a new `__dict__` at each assignment.
                holder, key = vars(self.parts[outer][0]), outer
            if not any(map(is_, items_of(holder) or (), repeat(obj))):
                return False
        return True

    def _is_namespace(self, obj: object, parent: int) -> bool:
        owner, items, _ = self.parts[parent]
        names = list(state_of(type(owner)))
        return "__dict__" in names and items[names.index("__dict__") - len(names)] is obj

    def within(self, keys: Iterable[int]) -> dict[int, Part]:
        """Return these parts, and all that are inside them."""
        found: dict[int, Part] = {}
        pending = list(keys)
        for key in pending:
            if key in self.parts and key not in found:
                found[key] = self.parts[key]
                pending += map(id, found[key][1])
        return found

    def borrow(self, keys: Iterable[int], *, freeze: bool) -> Collection[int]:
        """Count these parts as another value's. With `freeze`, copy the opaque ones now."""
        parts = {key: it for key, it in self.within(keys).items() if key not in self.borrowed}
        for key, (obj, items, parent) in parts.items():
            if freeze and items is OPAQUE:
                record = Opaque()
                record.frozen = _copy_of(obj)
                parts[key] = self.parts[key] = obj, record, parent
        self.borrowed = {**self.borrowed, **parts}  # a new dict, as another thread may read it
        return parts

    def rebuild(self, *, private: bool = False) -> Any:
        """Return the value as it was. It has the opaque parts themselves, unless `private`."""
        made: dict[int, Any] = {}
        for key in self._inside_out():
            obj, items, _ = self.parts[key]
            if isinstance(items, Opaque):
                obj = obj if items.frozen is None else items.frozen
                made[key] = _copy_of(obj) if private else obj
            elif isinstance(items, ArrayImage):
                is_reused = not private and items.data is None and items == items_of(obj)
                made[key] = obj if is_reused else remake(obj, items)
            else:
                made[key] = remake(obj, [made.get(id(item), item) for item in items])
        return made[self.root]

    def _inside_out(self) -> Iterator[int]:
        """Yield each part after those that it holds. In a cycle, one of them has to come first."""
        seen = {self.root}
        path = [(self.root, map(id, self.parts[self.root][1]))]
        while path:
            for key in path[-1][1]:
                if key in self.parts and key not in seen:
                    seen.add(key)
                    path.append((key, map(id, self.parts[key][1])))
                    break
            else:
                yield path.pop()[0]


def deep_copy(value: Any) -> Any:
    """Return a value that shares no part with this one. No constructor or validator runs."""
    snapshot = Snapshot(value)
    return snapshot.rebuild(private=True) if snapshot.parts else value


def _copy_of(obj: object) -> Any:
    # `deepcopy` would share the objects in a frame's cells, and narrow the arrays of a figure.
    if (name := _catalog.VALUE_TYPES.get(_catalog.type_key(type(obj)))) and "numpy" not in name:
        serializer: Any = _catalog.serializer(name)
        with suppress(LaboxError):
            return serializer.deserialize(b"".join(pieces_of(obj, serializer)))
    try:
        return deepcopy(obj)
    except TypeError:
        return obj  # What refuses to be copied is a resource, and not data.


def _is_same(before: Sequence[Any], now: Sequence[Any] | None) -> bool:
    if type(before) is Opaque:
        return True
    if type(before) is ArrayImage:
        return before == now
    return now is not None and len(before) == len(now) and all(map(is_, before, now))


def _is_private(name: object) -> bool:
    return isinstance(name, str) and name.startswith("_") and name not in _PUBLIC


def _public(obj: object, items: Sequence[Any], is_namespace: bool) -> Sequence[Any]:
    """Return the items without those that are private attributes."""
    if is_namespace:
        names, items = items[: len(items) // 2], items[len(items) // 2 :]
        pairs = zip(names, items, strict=True)
        return [it for pair in pairs if not _is_private(pair[0]) for it in pair]
    if isinstance(obj, BaseModel) or is_dataclass(obj):
        pairs = zip(state_of(type(obj)), items, strict=False)
        return (
            items if isinstance(items, Opaque) else [it for at, it in pairs if not _is_private(at)]
        )
    return items
