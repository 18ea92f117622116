"""Finding the parts of a value that the program still refers to.

As the garbage collector does, this compares each object's reference count with the references that
are accounted for. Weak references would not do: a list has none.
"""

from __future__ import annotations

import gc
from collections import Counter
from collections.abc import Callable, Iterable
from enum import Enum
from functools import lru_cache
from sys import getrefcount
from types import ModuleType
from typing import Any

from labox_orm.core import type_key
from labox_orm.orm.tracking.parts import ATOMS, has_own_hash
from labox_orm.orm.tracking.snapshot import Snapshot

# The reference count of an object that only a dict refers to, as this version of Python gives it.
[_ALONE] = map(getrefcount, {0: list[None]()}.values())


def held_parts(now: Snapshot, before: Snapshot, holders: Iterable[int]) -> list[int]:
    """Return the value's own parts that something outside it refers to, or refers into.

    Args:
        now: A snapshot of the value as it is.
        before: The same one, or an older one that also refers to some of the parts.
        holders: An id for each reference that the library has, outside snapshots.
    """
    # A part is referred to by its holder, and by the snapshot's list of items.
    usual = _ALONE + 2
    more: dict[int, int] = {now.root: -1}
    for key in holders:
        more[key] = more.get(key, 0) + 1
    for key in now.repeats:
        more[key] = more.get(key, 0) + 2
    if before is not now:
        for key in (*before.parts, *before.parts, *before.repeats):
            more[key] = more.get(key, 0) + 1
    held = []
    if now.buffers:
        held = _held_inside(now, more)
    return held + [
        key
        for key, count in zip(now.parts, map(getrefcount, now.parts.values()), strict=True)
        if count > usual + more.get(key, 0) and key not in now.borrowed
    ]


def _held_inside(snapshot: Snapshot, more: dict[int, int]) -> list[int]:
    """Return the arrays and opaque parts whose insides are held, as by a view or `frame.attrs`.

    References from those insides to a part, as from a trace to its figure, are added to `more`.
    """
    insides, owners, references = _insides(snapshot)
    for key in references.keys() & snapshot.parts.keys():
        more[key] = more.get(key, 0) + references[key]
    counts = zip(insides, map(getrefcount, insides.values()), strict=True)
    return [owners[key] for key, count in counts if count > _ALONE + references[key]]


def _insides(snapshot: Snapshot) -> tuple[dict[int, Any], dict[int, int], Counter[int]]:
    """Return the mutable objects inside opaque parts, the part of each, and reference counts."""
    insides: dict[int, Any] = {}
    owners: dict[int, int] = {}
    references = Counter[int]()
    for part in snapshot.buffers:
        if part in snapshot.borrowed:
            continue
        pending = [snapshot.parts[part]]
        library = _library(type(pending[0]))
        while pending:
            for obj in _referents(pending.pop()):
                key = id(obj)
                references[key] += 1
                if key not in insides and key not in snapshot.parts:
                    insides[key], owners[key] = obj, part
                    # Any other library could lead on to the whole process.
                    if _library(type(obj)) in (library, "builtins", "collections", "numpy"):
                        pending.append(obj)
    return insides, owners, references


def _referents(obj: Any) -> list[Any]:
    found = gc.get_referents(obj)
    if _is_array(type(obj)):  # which tells the garbage collector of nothing
        found.append(obj.base)
        # Only an array that owns its items counts as a reference to them.
        if obj.dtype == object and obj.base is None:
            found += () if ATOMS.issuperset(map(type, obj.flat)) else obj.flat
    return [it for it in found if _can_change(type(it)) and not _is_flat_tuple(it)]


def _is_flat_tuple(obj: Any) -> bool:
    return type(obj) in (tuple, frozenset) and ATOMS.issuperset(map(type, obj))


def _class_can_change(cls: type) -> bool:
    if issubclass(cls, type | Enum | ModuleType) or "__call__" in dir(cls):
        return False
    if _library(cls) == "_plotly_utils":  # its validators, which all figures share
        return False
    return issubclass(cls, tuple | frozenset) or not (cls in ATOMS or has_own_hash(cls))


def _class_is_array(cls: type) -> bool:
    return any(type_key(base) == "numpy.ndarray" for base in cls.__mro__)


_can_change: Callable[[type], bool] = lru_cache(maxsize=1024)(_class_can_change)
_is_array: Callable[[type], bool] = lru_cache(maxsize=1024)(_class_is_array)


def _library(cls: type) -> str:
    return cls.__module__.partition(".")[0]
