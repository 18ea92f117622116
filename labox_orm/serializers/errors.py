"""The errors of serializers, which all read alike and say where in the value the fault is."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from labox_orm.core import LaboxError, SerializationError, WatchedChunks, WrongTypeError, type_name

T = TypeVar("T")
E = TypeVar("E", bound=LaboxError)


@dataclass(slots=True)
class ValuePath:
    """The path to something within a value, as one step from its parent.

    It costs little until an error needs its text.
    """

    template: str
    """The step as a message shows it, with `{}` for the key."""
    key: object = None
    parent: ValuePath | None = None

    def __str__(self) -> str:
        return f"{self.parent or ''}{self.template.format(self.key)}"

    def at(self, key: object, template: str = "[{!r:.60}]") -> ValuePath:
        return ValuePath(template, key, self)

    def attribute(self, name: str) -> ValuePath:
        return self.at(name, ".{}")

    @property
    def keys(self) -> tuple[str | int, ...]:
        if self.parent is None:
            return ()
        key = self.key
        return (*self.parent.keys, key if type(key) is str or type(key) is int else repr(key))

    def refusal(self, reason: str) -> SerializationError:
        """Return an error whose message continues from this path."""
        return self.locate(SerializationError(f"{self} {reason}"))

    def locate(self, error: E) -> E:
        """Put this path in front of an error's `path`."""
        error.path = (*self.keys, *error.path)
        return error


VALUE = ValuePath("value")
STREAM = ValuePath("stream")
THE_VALUE = ValuePath("the value")
"""For a caller that puts the path in front of the message itself."""


def wrong_type(value: object, path: ValuePath, takes: str) -> WrongTypeError:
    message = (
        f"{path} is of type {type_name(type(value))}, which would not load as it was saved. "
        f"{takes} Convert the value, or name another serializer."
    )
    return path.locate(WrongTypeError(message))


def added_attributes(value: object) -> dict[str, Any]:
    """Return the attributes that the program has set on an array, a frame or an index."""
    # The libraries keep their state under private names, and cache their accessors, such as `.str`,
    # under the names that these have in the class.
    return {
        name: item
        for name, item in vars(value).items()
        if not name.startswith("_") and not hasattr(type(value), name)
    }


def check_no_attributes(value: object, path: ValuePath, advice: str, ignore: str = "") -> None:
    for name in added_attributes(value):
        if name != ignore:
            raise path.attribute(name).refusal(f"is an attribute that would be lost. {advice}")


def unreadable(form: str, cause: object) -> SerializationError:
    return SerializationError(
        f"The stored bytes are not valid {form} ({cause!s:.200}). `labox-orm verify` tells whether "
        "they are damaged."
    )


@contextmanager
def decoding(form: str) -> Iterator[None]:
    """Turn whatever a parser raises on bad bytes into a `SerializationError`."""
    try:
        yield
    except LaboxError:
        raise
    except Exception as error:
        raise unreadable(form, error) from error


def check_utf8(text: str, path: ValuePath) -> None:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise path.refusal(
            f"holds the lone surrogate {text[error.start]!r}, which UTF-8 cannot encode. "
            "Remove it, or store the text as bytes."
        ) from None


def decoding_stream(
    form: str, decode: Callable[[Iterator[bytes]], Iterator[T]], chunks: Iterator[bytes]
) -> Iterator[T]:
    """Like `decoding`, but an error of the storage, raised by `chunks`, passes unchanged."""
    source = WatchedChunks(chunks)
    try:
        with decoding(form):
            yield from decode(iter(source))
    except SerializationError:
        if source.failure is None:
            raise
    if source.failure is not None:
        raise source.failure
