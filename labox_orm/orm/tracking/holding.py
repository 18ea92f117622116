"""Finding the parts of a value that the program still refers to.

As the garbage collector does, this compares each object's reference count with the references that
are accounted for. Weak references would not do: a list has none. So the library must not
have a part in a variable while it looks, unless it passes that reference in `ours`.
"""

from __future__ import annotations

import gc
from collections import Counter
from collections.abc import Iterable
from enum import Enum
from sys import getrefcount
from types import ModuleType
from typing import Any

from labox_orm.core import type_key
from labox_orm.orm.tracking.parts import ATOMS, cached_by_class, has_own_hash, is_flat_tuple
from labox_orm.orm.tracking.snapshot import Snapshot

# The reference count of an object that only a dict refers to, as this version of Python gives it.
[_ALONE] = map(getrefcount, {0: list[None]()}.values())


def held_parts(now: Snapshot, before: Snapshot, ours: Iterable[int]) -> list[int]:
    """Return the value's own parts that something outside it refers to, or refers into.

    Args:
        now: A snapshot of the value as it is.
        before: The same one, or an older one that also refers to some of the parts.
        ours: An id for each reference that the library has, outside snapshots.
    """
    # Besides `parts`, a part's container and the snapshot's list of items refer to it. `more` has
    # the other references that we know of, and the value itself has no container.
    usual = _ALONE + 2
    more: dict[int, int] = {now.root: -1}
    older = () if before is now else (*before.parts, *before.parts, *before.repeats)
    for key in (*ours, *now.repeats, *now.repeats, *older):
        more[key] = more.get(key, 0) + 1
    held = _held_inside(now, more) if now.buffers else []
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
    if _is_array(type(obj)):  # NumPy 2 shows the garbage collector none of its references.
        found.append(obj.base)
        # Only an array that owns its items counts as a reference to them.
        if obj.dtype == object and obj.base is None:
            found += () if ATOMS.issuperset(map(type, obj.flat)) else obj.flat
    return [it for it in found if _can_change(type(it)) and not is_flat_tuple(it)]


@cached_by_class
def _can_change(cls: type) -> bool:
    if issubclass(cls, type | Enum | ModuleType) or "__call__" in dir(cls):
        return False
    if _library(cls) == "_plotly_utils":  # All figures share these validators, in Plotly 6.
        return False
    return issubclass(cls, tuple | frozenset) or not (cls in ATOMS or has_own_hash(cls))


@cached_by_class
def _is_array(cls: type) -> bool:
    return any(type_key(base) == "numpy.ndarray" for base in cls.__mro__)


def _library(cls: type) -> str:
    return cls.__module__.partition(".")[0]
