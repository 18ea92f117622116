"""Telling a value that validation has changed from one that it has merely copied."""

from __future__ import annotations

from collections import deque
from operator import is_
from typing import Any


def is_copy(copy: Any, original: Any) -> bool:
    if copy is original:
        return True
    if not isinstance(original, type(copy)):
        return False
    if isinstance(copy, dict):
        return _same_items(copy, original) and _same_items(copy.values(), original.values())
    if isinstance(copy, list | tuple | deque):
        return _same_items(copy, original)
    if isinstance(copy, set | frozenset):
        return {(type(it), it) for it in copy} == {(type(it), it) for it in original}
    # Not `==` for all: it overlooks a change of time zone, or of a decimal's places.
    return type(original) in (str, bytes, int, float) and bool(copy == original)


def _same_items(copy: Any, original: Any) -> bool:
    return len(copy) == len(original) and (
        all(map(is_, copy, original)) or all(map(is_copy, copy, original))
    )
