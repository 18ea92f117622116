"""Clients that belong to one process."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar
from weakref import WeakSet

T = TypeVar("T")

_holders: WeakSet[PerProcess[Any]] = WeakSet()
_inherited: list[object] = []


class PerProcess(Generic[T]):
    """Holds a value that is made on first use, and again after a fork or a pickle."""

    def __init__(self) -> None:
        self._value: T | None = None
        self._lock = threading.Lock()
        _holders.add(self)

    def __reduce__(self) -> tuple[object, ...]:
        return PerProcess, ()

    def get(self, make: Callable[[], T]) -> T:
        if self._value is None:
            with self._lock:
                if self._value is None:
                    self._value = make()
        return self._value


def _after_fork() -> None:
    for holder in _holders:
        # Kept, as its finalizer would close connections that the parent still uses.
        _inherited.append(holder._value)
        holder._value, holder._lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
