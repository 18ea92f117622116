"""The errors that every serializer raises, so that they all read alike."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from labox_orm.core._errors import LaboxError, SerializationError, WrongTypeError, type_name

T = TypeVar("T")


def wrong_type(value: object, path: str, takes: str) -> WrongTypeError:
    return WrongTypeError(
        f"{path} is of type {type_name(type(value))}, which would not load as it was saved. "
        f"{takes} Convert the value, or name another serializer."
    )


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


def check_utf8(text: str, path: str) -> None:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise SerializationError(
            f"{path} holds the lone surrogate {text[error.start]!r}, which UTF-8 cannot encode. "
            "Remove it, or store the text as bytes."
        ) from None


def decoding_stream(
    form: str, decode: Callable[[Iterator[bytes]], Iterator[T]], chunks: Iterator[bytes]
) -> Iterator[T]:
    """Do as `decoding` does, but let an error of the storage pass as what it is."""
    failures: list[Exception] = []

    def watched() -> Iterator[bytes]:
        try:
            while (chunk := next(chunks, None)) is not None:
                yield chunk
        except Exception as error:
            failures.append(error)
            raise

    try:
        with decoding(form):
            yield from decode(watched())
    except SerializationError:
        if not failures:
            raise
    if failures:
        raise failures[0]
