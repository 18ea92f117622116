"""Which value owns each part, in the whole process.

It is not per session, because an entity is given its values before it joins one. Two parts count as
one if they are the same object, or if they are views of the same memory.

For views, the address range of each owned array is filed under the buffer that it lies in. The
ranges only narrow the search, and NumPy has the last word on whether two arrays overlap.
"""

from __future__ import annotations

import os
import sys
import threading
from bisect import bisect_left, insort
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar
from weakref import ref

from labox_orm.codec import is_read_only
from labox_orm.core import type_key
from labox_orm.orm.tracking.parts import buffer_of
from labox_orm.orm.tracking.snapshot import Snapshot


class Owner(Protocol):
    def part(self, key: int) -> Any: ...


V = TypeVar("V", bound=Owner)


class Shared(NamedTuple):
    """A part of a snapshot, and the part of another value that it is, or overlaps."""

    key: int
    owners_key: int


class _Span(NamedTuple):
    """The addresses between which a part's array lies."""

    low: int
    high: int
    part: int
    buffer: int
    period: int
    """Its longest stride."""
    width: int
    """How many bytes it covers from the start of each period, as a matrix's column covers few."""


@dataclass(slots=True)
class _Buffer:
    spans: list[_Span] = field(default_factory=list)
    """Sorting spares comparing all the rows of one large matrix with each other."""
    widest: int = 0


_owners: dict[int, ref[Any]] = {}
_spans: dict[int, list[_Span]] = {}
_buffers: dict[int, _Buffer] = {}
# It is reentrant, as a value gives up its parts whenever the garbage collector frees it.
_lock = threading.RLock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def find_shared(snapshot: Snapshot, me: V) -> dict[V, list[Shared]]:
    """Return the outermost parts of a snapshot that other values own, outer ones first."""
    if not snapshot.buffers and _owners.keys().isdisjoint(snapshot.parts):
        return {}
    found: dict[V, list[Shared]] = {}
    owners: dict[int, V | None] = {}
    for key, part in snapshot.parts.items():
        if key in snapshot.borrowed:
            continue
        if key in _owners:
            owner = owners[key] = _owner_of(key, me)
            if owner is not None and owner is not owners.get(snapshot.parent(key)):
                found.setdefault(owner, []).append(Shared(key, key))
        elif key in snapshot.buffers:
            for owner, owners_key in _overlapping(key, part, me):
                found.setdefault(owner, []).append(Shared(key, owners_key))
    return found


def own(snapshot: Snapshot, owner: ref[V]) -> None:
    """Note the owner of all parts that are not borrowed."""
    parts, borrowed = snapshot.parts, snapshot.borrowed
    _owners.update(dict.fromkeys(parts.keys() - borrowed if borrowed else parts, owner))
    for key in snapshot.buffers:
        if key not in borrowed and key not in _spans:
            spans = [_span(array, key) for array in _arrays_in(parts[key])]
            with _lock:
                _spans[key] = spans
                for span in spans:
                    buffer = _buffers.setdefault(span.buffer, _Buffer())
                    insort(buffer.spans, span)
                    buffer.widest = max(buffer.widest, span.high - span.low)


def disown(keys: Iterable[int], owner: ref[V]) -> None:
    for key in keys:
        if _owners.get(key) is owner:
            _owners.pop(key, None)
            if _spans and key in _spans:
                _forget_spans(key)


def _forget_spans(key: int) -> None:
    with _lock:
        for span in _spans.pop(key, ()):
            if (buffer := _buffers.get(span.buffer)) is not None:
                at = bisect_left(buffer.spans, span)
                if buffer.spans[at : at + 1] == [span]:
                    del buffer.spans[at]
                if not buffer.spans:
                    _buffers.pop(span.buffer, None)


def _owner_of(key: int, me: V) -> V | None:
    found = _owners.get(key)
    owner = found() if found else None
    return owner if owner is not me and owner is not None and owner.part(key) is not None else None


def _overlapping(key: int, part: object, me: V) -> Iterator[tuple[V, int]]:
    for array in _arrays_in(part):
        if (buffer := _buffers.get(id(buffer_of(array)))) is None:
            continue
        span, spans = _span(array, key), buffer.spans
        with _lock:
            first = bisect_left(spans, (span.low - buffer.widest + 1,))
            near = spans[first : bisect_left(spans, (span.high,))]
        # Two columns of one matrix cover the same range, but at other offsets in each row.
        low, period, width = span.low, span.period, span.width
        near = [
            it
            for it in near
            if it.period != period or not width <= (it.low - low) % period <= period - it.width
        ]
        shares_memory = sys.modules["numpy"].shares_memory
        for other in near:
            if (owner := _owner_of(other.part, me)) and any(
                shares_memory(array, theirs) for theirs in _arrays_in(owner.part(other.part))
            ):
                yield owner, other.part


def _span(array: Any, key: int) -> _Span:
    low = high = array.__array_interface__["data"][0]
    period, reach = 1, 0
    for length, stride in zip(array.shape, array.strides, strict=True):
        low += min(0, (length - 1) * stride)
        high += max(0, (length - 1) * stride)
        if length > 1 and abs(stride) > period:
            period, reach = abs(stride), (length - 1) * abs(stride)
    high += array.itemsize
    return _Span(low, high, key, id(buffer_of(array)), period, high - low - reach)


def _arrays_in(part: Any) -> list[Any]:
    """Return the NumPy arrays through which an edit of the part could change another."""
    name = type_key(type(part))
    if name in ("numpy.ndarray", "numpy.recarray"):
        return [] if is_read_only(part) else [part]
    if name in ("pandas.DataFrame", "pandas.Series"):
        pandas = sys.modules["pandas"]
        # Frames can share memory in pandas 2. From pandas 3 on, an edit copies it first.
        if pandas.__version__.startswith("2.") and pandas.options.mode.copy_on_write is not True:
            # Without `iloc`, `items()` would leave the columns in a cache of the program's frame.
            columns = [part] if part.ndim == 1 else [it for _, it in part.iloc[:, :].items()]
            return [it.values for it in columns if type_key(type(it.values)) == "numpy.ndarray"]
    return []
