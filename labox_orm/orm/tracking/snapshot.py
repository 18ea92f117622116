"""What each part of a value contained at one moment.

A snapshot refers to the parts and their items, and copies none. It compares them by identity, and
can rebuild the value as it was, except for the opaque parts of which it has no copy.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import suppress
from copy import deepcopy
from dataclasses import is_dataclass
from itertools import accumulate, chain, compress, filterfalse, pairwise, repeat
from operator import call, is_
from typing import Any

from pydantic import BaseModel

from labox_orm.codec import has_no_equality, pieces_of
from labox_orm.core import VALUE_TYPES, LaboxError, shipped_serializer, type_key
from labox_orm.orm.tracking.parts import (
    OPAQUE,
    ArrayImage,
    Opaque,
    descriptors_of,
    items_of,
    reader_of,
    remake,
    with_copy,
)

NO_KEYS: Set[int] = frozenset()

# Pydantic's own names for state that is not private.
_PUBLIC = ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__")

_reader_of: Any = reader_of


class Snapshot:
    """A part's key is its `id`, which stays valid because the snapshot refers to the part.

    Each load and each check comes here, so the items of all parts lie in one list, over which
    iterators run without a Python step for each item.
    """

    __slots__ = (
        *("_items", "_lengths", "_parents", "_offsets"),
        *("borrowed", "buffers", "handles", "parts", "repeats", "root"),
    )

    def __init__(
        self, value: object, before: Snapshot | None = None, constants: Set[int] = NO_KEYS
    ) -> None:
        """Take a value apart. What `before` has borrowed is taken from there, as it was."""
        self.root = id(value)
        self.handles = False
        """Whether a private attribute has an object such as a lock or a client. It is no part."""
        self._take_apart(value, before, constants)
        if self.buffers and (handles := set(filter(self._is_handle, self.buffers))):
            self._take_apart(value, before, handles | constants)
            self.handles = True

    def _take_apart(self, value: object, before: Snapshot | None, constants: Set[int]) -> None:
        parts: dict[int, Any] = {}
        items, lengths = [value], list[int]()
        borrowed = before.borrowed if before else NO_KEYS
        self.parts, self._items, self._lengths = parts, items, lengths
        self._offsets: dict[int, tuple[int, int]] | None = None
        self._parents: dict[int, int] | None = None
        self.repeats: list[int] = []
        """A part's key, for each further time that the value refers to it."""
        self.buffers: dict[int, Opaque | ArrayImage] = {}
        """The parts that have no objects as items: arrays, and all that is opaque."""
        # `items` grows as the loop runs, which makes this a breadth-first walk.
        for obj in compress(items, map(_reader_of, map(type, items))):
            if (key := id(obj)) in parts:
                self.repeats.append(key)
                continue
            found = before.items(key) if before and key in borrowed else _reader_of(type(obj))(obj)
            if type(found) is ArrayImage or (type(found) is Opaque and key not in constants):
                self.buffers[key], found = found, ()
            elif found is None or key in constants:
                continue
            parts[key] = obj
            lengths.append(len(found))
            items += found
        self.borrowed: Set[int] = borrowed and parts.keys() & borrowed
        """The parts that another value owns. Whatever is inside one is borrowed too."""

    def _is_handle(self, key: int) -> bool:
        obj = self.parts[key]
        if not has_no_equality(obj):
            return False
        container = self.parts.get(parent := self.parent(key))
        return (
            type(container) is dict
            and _is_model(self.parts.get(self.parent(parent)))
            and any(item is obj and _is_private(name) for name, item in container.items())
        )

    def items(self, key: int) -> Sequence[Any]:
        """Return what a part contained."""
        if key in self.buffers:
            return self.buffers[key]
        if self._offsets is None:
            offsets = pairwise(accumulate(self._lengths, initial=1))
            self._offsets = dict(zip(self.parts, offsets, strict=True))
        return self._items[slice(*self._offsets[key])]

    def everything(self) -> Sequence[Any]:
        """Return the value, and all that its parts contained."""
        return self._items

    def parent(self, key: int) -> int:
        """Return the part in which a part was found, or 0 for the value itself."""
        if self._parents is None:
            parents = {inner: it for it in reversed(self.parts) for inner in self._inside(it)}
            self._parents = parents | {self.root: 0}
        return self._parents.get(key, 0)

    def _inside(self, key: int) -> Set[int]:
        return self.parts.keys() & map(id, self.items(key))

    def within(self, keys: Iterable[int]) -> set[int]:
        """Return those of these keys that are parts, with all the parts inside them."""
        found = self.parts.keys() & keys
        if self.root in found:
            return set(self.parts)
        pending = list(found)
        for key in pending:
            pending += (inner := self._inside(key) - found)
            found |= inner
        return found

    def has_opaque(self, among: Iterable[int] | None = None) -> bool:
        """Say whether one of these parts is opaque. By default, of those that are not borrowed."""
        keys = self.buffers.keys() - self.borrowed if among is None else among
        return any(type(self.buffers.get(key)) is Opaque for key in keys)

    def uncopied(self) -> set[int]:
        """Return the opaque parts of which the snapshot has no copy."""
        return {key for key, items in self.buffers.items() if items is OPAQUE}

    def has_changed(self, among: Iterable[int] | None = None) -> bool:
        """Say whether a part has other items. By default, of those that are not borrowed."""
        if among is None and not self.borrowed and not self.buffers:
            parts = self.parts.values()
            with suppress(TypeError):  # A part has become a constant.
                now = list(map(call, map(_reader_of, map(type, parts)), parts))
                items = chain(self._items[:1], *now)
                return list(map(len, now)) != self._lengths or not all(map(is_, items, self._items))
        keys = self.parts.keys() - self.borrowed if among is None else among
        return not all(_are_same_items(self.items(key), items_of(self.parts[key])) for key in keys)

    def has_changed_in_public(self) -> bool:
        """As `has_changed`, but without looking at private attributes."""
        pending, seen = [(self.root, False)], set(self.borrowed)
        for key, is_namespace in pending:
            if key in self.parts and key not in seen:
                seen.add(key)
                obj = self.parts[key]
                before = _public(obj, self.items(key), is_namespace)
                if not _are_same_items(before, _public(obj, items_of(obj) or (), is_namespace)):
                    return True
                namespace = getattr(obj, "__dict__", None)
                pending += [(id(item), item is namespace) for item in before]
        return False

    def still_has(self, key: int) -> bool:
        """Say whether a part is still where it was found."""
        while key != self.root:
            obj, key = self.parts[key], self.parent(key)
            container = self.parts[key]
            if self._is_namespace(key):
                # Pydantic 2 gives a model a new `__dict__` at each assignment.
                container = vars(self.parts[key := self.parent(key)])
            if not any(map(is_, items_of(container) or (), repeat(obj))):
                return False
        return True

    def _is_namespace(self, key: int) -> bool:
        """Say whether a part is the `__dict__` of its parent."""
        parent = self.parent(key)
        names = list(descriptors_of(type(self.parts[parent]))) if parent else []
        return (
            "__dict__" in names
            and id(self.items(parent)[names.index("__dict__") - len(names)]) == key
        )

    def borrow(self, keys: Iterable[int], *, freeze: bool) -> set[int]:
        """Count these parts as another value's. With `freeze`, copy the opaque ones now."""
        keys = self.within(keys) - self.borrowed
        for key in keys & self.uncopied() if freeze else ():
            self.buffers[key] = with_copy(_copy_of(self.parts[key]))
        self.borrowed = keys | self.borrowed  # Another thread may be reading the old set.
        return keys

    def is_as_borrowed(self) -> bool:
        """Say whether the borrowed parts can be stored as they are, with no copy put in."""
        if not self.borrowed:
            return True
        buffers = map(self.buffers.get, self.borrowed)
        is_frozen = (type(it) is Opaque and it is not OPAQUE for it in buffers)
        return not (any(is_frozen) or self.has_changed(self.borrowed))

    def rebuild(self, *, copy_opaque: bool = False) -> Any:
        """Return the value as it was. It has the opaque parts themselves, unless `copy_opaque`."""
        made: dict[int, Any] = {}
        for key in self._inside_out():
            obj, items = self.parts[key], self.items(key)
            if isinstance(items, Opaque):
                obj = obj if items.frozen is None else items.frozen
                made[key] = _copy_of(obj) if copy_opaque else obj
            elif isinstance(items, ArrayImage):
                is_reused = not copy_opaque and items.data is None and items == items_of(obj)
                made[key] = obj if is_reused else remake(obj, items)
            else:
                made[key] = remake(obj, list(map(made.get, map(id, items), items)))
        return made[self.root]

    def _inside_out(self) -> Iterator[int]:
        """Yield each part after those that it contains. In a cycle, one has to come first."""
        seen = {self.root}
        path = [(self.root, iter(self._inside(self.root)))]
        while path:
            outer, inner = path[-1]
            if key := next(filterfalse(seen.__contains__, inner), None):
                seen.add(key)
                path.append((key, iter(self._inside(key))))
            else:
                path.pop()
                yield outer


def deep_copy(value: Any) -> Any:
    """Return a value that shares no part with this one. No constructor or validator runs."""
    snapshot = Snapshot(value)
    return snapshot.rebuild(copy_opaque=True) if snapshot.parts else value


def _copy_of(obj: object) -> Any:
    # `deepcopy` would share the objects in a frame's cells, and narrow the arrays of a figure.
    if (name := VALUE_TYPES.get(type_key(type(obj)))) and "numpy" not in name:
        serializer: Any = shipped_serializer(name)
        with suppress(LaboxError):
            return serializer.deserialize(b"".join(pieces_of(obj, serializer)))
    try:
        return deepcopy(obj)
    except TypeError:
        return obj  # What refuses to be copied is a resource, and not data.


def _are_same_items(before: Sequence[Any], now: Sequence[Any] | None) -> bool:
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
        return [it for name, item in pairs if not _is_private(name) for it in (name, item)]
    if _is_model(obj) and not isinstance(items, Opaque):
        named = zip(descriptors_of(type(obj)), items, strict=True)
        return [item for name, item in named if not _is_private(name)]
    return items


def _is_model(obj: object) -> bool:
    return isinstance(obj, BaseModel) or is_dataclass(obj)
