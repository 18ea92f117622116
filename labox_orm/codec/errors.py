"""What goes wrong in a value, or is worth a report, together with its path.

Codecs raise `CodecError`, which never reaches a user: whoever started the conversion turns it into
a `LaboxError` with `as_error`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

from labox_orm.core import (
    MAX_DEPTH,
    FileRejectedError,
    LaboxError,
    LaboxWarning,
    SerializationError,
)

_CHANGED = (
    " The class has changed since this was saved. Let it read the old form with a default, an "
    "alias, a class_version and storable_upgrade, or the column's upgrade=, or assign a new value."
)


class CodecError(Exception):
    """A failure that gathers its path on the way up, so that success pays nothing for it."""

    def __init__(self, reason: str, kind: type[LaboxError] = SerializationError) -> None:
        super().__init__(reason)
        self.kind = kind
        self.steps: list[str] = []
        """The path as a message shows it, from the inside out."""
        self.keys: list[str | int] = []
        """The path as `LaboxError.path` has it, from the inside out."""
        self.rejection: FileRejectedError | None = None
        """An error whose message is for the sender of a file, and so gets no path put before it."""

    def at(self, name: str) -> Self:
        """Add the field or attribute in which it happened."""
        self.steps.append(f".{name:.60}")
        self.keys.append(name)
        return self

    def at_key(self, key: object) -> Self:
        """Add the key or index at which it happened."""
        self.steps.append(f"[{key!r:.60}]")
        self.keys.append(key if type(key) is str or type(key) is int else repr(key))
        return self

    def in_key(self, key: object) -> Self:
        """Say that it is a key itself that is at fault, as Pydantic does."""
        self.steps.append(" (the key)")
        self.keys.append("[key]")
        return self.at_key(key)

    def format_path(self, root: str) -> str:
        """Return the path as a message shows it, such as `Trial.counts[3]`."""
        steps = self.steps[::-1]
        if len(steps) > 20:
            steps[10:-5] = ["..."]
        return root + "".join(steps)

    @staticmethod
    def of(error: Exception, doing: str = "it") -> CodecError:
        """Wrap what a serializer, an unpacker, the registry or a user's method has raised."""
        if isinstance(error, RecursionError):
            return too_deep()
        if isinstance(error, LaboxError):
            # The message is long if it has come up through frames within frames.
            text = str(error)
            text = f"{text[:200]} ... {text[-600:]}" if text[999:] else text
            wrapped = CodecError(text, type(error))
            wrapped.keys += error.path[::-1]
            wrapped.rejection = error if isinstance(error, FileRejectedError) else None
            return wrapped
        return CodecError(f"{doing} failed with {error!r:.500}")

    def as_error(self, root: str, advice: str = "") -> LaboxError:
        """Return the error for the user. `root` is the word with which the path begins."""
        error = self.rejection or self.kind(f"{self.format_path(root)}: {self}{advice}")
        error.path = tuple(self.keys[::-1])
        error.__cause__ = self.__cause__
        return error


class Mismatch(CodecError):
    """A value or stored data is not of this type. Another member of a union may still take it."""

    final = False
    """Whether a class has tried all that it can. Callers must not repeat that work."""
    lost = False
    """Whether the data is of a class that its union has lost, and must not load as another."""


class Notice(CodecError):
    """What a load has to report though it succeeds. It is never raised, but gathers a path too."""

    def __init__(self, *, dropped: bool = True, warning: str = "") -> None:
        super().__init__(warning)
        self.dropped = dropped
        """Whether the stored data has something here that the loaded value lacks."""


# `warnings.catch_warnings` would also catch the warnings of the application's other threads.
_gathered: ContextVar[list[tuple[Notice, str]] | None] = ContextVar("labox_notices", default=None)


@contextmanager
def gathering_notices() -> Iterator[list[tuple[Notice, str]]]:
    """Yield a list that gets the notices of loads, each with its root, instead of any warning."""
    gathered: list[tuple[Notice, str]] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


def warn_of(notices: Iterable[Notice], root: str) -> None:
    """Give each warning once, though it may apply to every item of a list."""
    if (gathered := _gathered.get()) is not None:
        gathered += ((notice, root) for notice in notices)
        return
    for text, notice in {str(it): it for it in reversed(list(notices)) if str(it)}.items():
        warnings.warn(f"{notice.format_path(root)}: {text}", LaboxWarning, stacklevel=2)


def locate(notices: Sequence[Notice], start: int, step: Callable[..., Any], key: Any) -> int:
    """Add a step to the paths of the notices from `start` on, and return where the next begin."""
    for notice in notices[start:]:
        step(notice, key)
    return len(notices)


def too_deep() -> CodecError:
    return CodecError(
        f"the value contains itself, or is nested more than {MAX_DEPTH} levels deep. Flatten it."
    )


def load_error(error: CodecError, annotation: Any) -> LaboxError:
    """Return the error for a failed load, with advice if the type seems to have changed."""
    return error.as_error(root_name(annotation), _CHANGED if isinstance(error, Mismatch) else "")


def root_name(annotation: Any) -> str:
    """Return the word with which the paths in a value of this type begin."""
    return annotation.__name__ if isinstance(annotation, type) else "value"
