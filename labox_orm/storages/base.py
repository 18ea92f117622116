"""What the built-in storages share: key checks, error messages and per-process clients."""

from __future__ import annotations

import errno
import os
import re
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Generic, TypeVar
from weakref import WeakSet

from labox_orm.core import (
    Buffer,
    InvalidOptionError,
    LaboxError,
    MissingContentError,
    Storage,
    StorageError,
    WatchedChunks,
)

T = TypeVar("T")

# No segment starts with a dot, and no character means anything to a glob, a URL or Windows.
_SEGMENT = r"[A-Za-z0-9_-][A-Za-z0-9._-]*"
_KEY = re.compile(rf"({_SEGMENT}/)*{_SEGMENT}")
_PREFIX = re.compile(rf"({_SEGMENT}/)*")

PARTIAL = ".partial"
"""Added to the key of an object that is still being written."""

NO_CACHES = {
    "use_listings_cache": False,
    "listings_expiry_time": None,
    "max_paths": None,
    "skip_instance_cache": True,
}
"""How every file system is opened, so that it sees other writers and survives a fork."""

_HINTS = {
    errno.ENOSPC: "The disk is full: free some space.",
    errno.EDQUOT: "The disk quota is used up: free some space.",
    errno.EFBIG: "The file is larger than this file system or process allows.",
    errno.EROFS: "The file system is read-only.",
    errno.ENOTDIR: "A part of the path is a file, where a folder is needed.",
    errno.EEXIST: "A part of the path is a file, where a folder is needed.",
    errno.EMFILE: "This process has too many files open: raise its limit.",
}

_instances: WeakSet[PerProcess[Any]] = WeakSet()
_inherited: list[object] = []


def check_key(key: str) -> str:
    if not isinstance(key, str) or not _KEY.fullmatch(key):
        raise StorageError(
            f"{key!r:.120} is not a storage key. A key is a relative path of letters, digits, dots "
            "and dashes, and no part of it starts with a dot."
        )
    return key


def check_prefix(prefix: str) -> str:
    if not isinstance(prefix, str) or not _PREFIX.fullmatch(prefix):
        raise StorageError(f"{prefix!r:.120} is not a prefix of keys, such as 'ab/cd/'.")
    return prefix


def check_fixed(options: Mapping[str, object], fixed: Mapping[str, object]) -> None:
    """Refuse an option that would have no effect, unless it asks for what is done anyway."""
    if unused := [it for it in options if it in fixed and options[it] not in (None, fixed[it])]:
        raise InvalidOptionError(
            f"The option {', '.join(unused)} would have no effect on this storage. Remove it."
        )


class BuiltinStorage(Storage):
    """A storage whose errors say where, why and what to do."""

    _secrets: tuple[str, ...] = ()

    @contextmanager
    def _explaining(
        self, action: str, key: str, chunks: WatchedChunks[Buffer] | None = None
    ) -> Iterator[None]:
        """Turn any failure of the storage into a `StorageError` that shows no credential."""
        try:
            yield
        except Exception as error:
            if isinstance(error, LaboxError) or (chunks and chunks.failure is not None):
                raise
            reason = self._describe(error)
            for secret in self._secrets:
                reason = reason.replace(secret, "***")
            message = (
                f"Could not {action} {key!r} in {self._label()}: {reason}. {self._hint(error)}"
            )
            raise StorageError(message.rstrip()) from self._printable(error)

    def _printable(self, error: Exception) -> Exception | None:
        """Return the error as a cause, unless a traceback would then show a credential."""
        shown = "".join(traceback.format_exception(error, limit=0))
        return None if any(secret in shown for secret in self._secrets) else error

    def _missing(self, key: str, hint: str = "Restore it from a backup.") -> MissingContentError:
        error = MissingContentError(f"There is no object {key!r} in {self._label()}. {hint}")
        error.key, error.storage_name = key, self.name
        return error

    def _label(self) -> str:
        return f"{self!r} at {self.location!r}" if self.location else repr(self)

    def _describe(self, error: Exception) -> str:
        reason = error.strerror if isinstance(error, OSError) else None
        return (reason or str(error) or type(error).__name__).rstrip(".")

    def _hint(self, error: Exception) -> str:
        if isinstance(error, PermissionError):
            return "Give this process permission to read and write there."
        if isinstance(error, ConnectionError | TimeoutError):
            return "Check the address, and that the server is up."
        return _HINTS.get(error.errno or 0, "") if isinstance(error, OSError) else ""


class PerProcess(Generic[T]):
    """A client that is made on first use, and again after a fork or a pickle."""

    def __init__(self) -> None:
        self._value: T | None = None
        self._lock = threading.Lock()
        _instances.add(self)

    def __reduce__(self) -> tuple[object, ...]:
        return PerProcess, ()

    def get(self, make: Callable[[], T]) -> T:
        if self._value is None:
            with self._lock:
                if self._value is None:
                    self._value = make()
        return self._value


def _after_fork() -> None:
    for instance in _instances:
        # Keep the parent's client alive, as its finalizer would close the parent's connections.
        _inherited.append(instance._value)
        instance._value, instance._lock = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
