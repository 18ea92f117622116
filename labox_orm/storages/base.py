"""What the built-in storages share: the check of keys, and the wording of failures."""

from __future__ import annotations

import errno
import re
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from labox_orm.core import Buffer, LaboxError, MissingContentError, Storage, StorageError

# No part starts with a dot, and no character means anything to a glob, a URL or Windows.
_PART = r"[A-Za-z0-9_-][A-Za-z0-9._-]*"
_KEY = re.compile(rf"({_PART}/)*{_PART}")
_PREFIX = re.compile(rf"({_PART}/)*")

PARTIAL = ".partial"
"""Added to the key of an object that is still being written."""

_HINTS = {
    errno.ENOSPC: "The disk is full: free some space.",
    errno.EDQUOT: "The disk quota is used up: free some space.",
    errno.EFBIG: "The file is larger than this file system or process allows.",
    errno.EROFS: "The file system is read-only.",
    errno.ENOTDIR: "A part of the path is a file, where a folder is needed.",
    errno.EEXIST: "A part of the path is a file, where a folder is needed.",
    errno.EMFILE: "This process has too many files open: raise its limit.",
}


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


class Chunks:
    """The chunks of one write. Tells the errors of their source from those of the storage."""

    def __init__(self, source: Iterable[Buffer]) -> None:
        self._source = source
        self.failed = False

    def __iter__(self) -> Iterator[Buffer]:
        try:
            # Not `yield from`, which would close the source along with this generator.
            for chunk in self._source:  # noqa: UP028
                yield chunk
        except Exception:
            self.failed = True
            raise


class ExplainedStorage(Storage):
    """A storage whose errors say where, why and what to do."""

    _secrets: tuple[str, ...] = ()

    @contextmanager
    def _doing(self, action: str, key: str, chunks: Chunks | None = None) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, LaboxError) or (chunks is not None and chunks.failed):
                raise
            reason = self._describe(error)
            for secret in self._secrets:
                reason = reason.replace(secret, "***")
            message = (
                f"Could not {action} {key!r} in {self._place()}: {reason}. {self._hint(error)}"
            )
            raise StorageError(message.rstrip()) from self._printable(error)

    def _printable(self, error: Exception) -> Exception | None:
        """Return the error as a cause, unless a traceback would then show a credential."""
        shown = "".join(traceback.format_exception(error, limit=0))
        return None if any(secret in shown for secret in self._secrets) else error

    def _missing(self, key: str, hint: str = "Restore it from a backup.") -> MissingContentError:
        error = MissingContentError(f"There is no object {key!r} in {self._place()}. {hint}")
        error.key, error.storage_name = key, self.name
        return error

    def _place(self) -> str:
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
