"""Telling whether the program still holds a value, or any part of it that could be edited."""

from __future__ import annotations

import gc
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import is_dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import Any

from pydantic import BaseModel

from labox_orm.core._component import Component
from labox_orm.core._storable import Storable
from labox_orm.core._stream import Stream
from labox_orm.store._body import Body

_ATOMS = frozenset({str, int, float, bool, bytes, type(None)})


class _Kind(Enum):
    CONSTANT = auto()
    CONTAINER = auto()
    OPAQUE = auto()
    """An object of another library, such as a DataFrame, whose insides may be shared."""


def is_held(body: Body, holders: int = 1) -> bool:
    """Say whether anything but `holders` bodies refers to the value or into it.

    As the garbage collector does, this compares each part's reference count with the references
    that the value itself accounts for. Weak references would not do: a list has none.
    """
    parts, references = _parts(body, holders)
    parts.append(object())
    counts = [sys.getrefcount(part) for part in parts]
    ours = counts.pop()  # that of an object which only `parts` holds
    return any(
        count > ours + references[id(part)] for part, count in zip(parts, counts, strict=False)
    )


def _parts(body: Body, holders: int) -> tuple[list[Any], dict[int, int]]:
    parts = [body.value]
    references = {id(body.value): holders}
    fixed = {id(value) for value in body.fixed.values()}
    # The insides of an opaque object are not judged, but they may refer back to it.
    pending: list[tuple[Any, str | None]] = [(body.value, None)]
    while pending:
        parent, library = pending.pop()
        if _kind(type(parent)) is _Kind.OPAQUE:
            library = _library(parent)
        for child in [item for item in gc.get_referents(parent) if type(item) not in _ATOMS]:
            if id(child) in references:
                references[id(child)] += 1
                continue
            kind = _kind(type(child))
            if kind is _Kind.CONSTANT or id(child) in fixed or _is_flat_constant(child):
                continue
            references[id(child)] = 1
            if library is None:
                parts.append(child)
            if library is None or kind is _Kind.CONTAINER or _library(child) == library:
                pending.append((child, library))
    return parts, references


def _kind_of(cls: type) -> _Kind:
    if issubclass(cls, type | Enum | Component | Stream) or "__call__" in dir(cls):
        return _Kind.CONSTANT
    containers = (dict, list, set, tuple, frozenset, deque, BaseModel, Storable)
    if issubclass(cls, containers) or is_dataclass(cls):
        return _Kind.CONTAINER
    # Only what cannot change defines a hash of its own: dates, decimals, paths and the like.
    return _Kind.OPAQUE if cls.__hash__ in (None, object.__hash__) else _Kind.CONSTANT


_kind: Callable[[type], _Kind] = lru_cache(maxsize=1024)(_kind_of)


def _is_flat_constant(value: object) -> bool:
    return isinstance(value, tuple | frozenset) and _ATOMS.issuperset(map(type, value))


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]
