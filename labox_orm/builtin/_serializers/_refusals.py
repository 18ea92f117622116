"""The errors that every serializer raises, so that they all read alike."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from labox_orm.core._errors import LaboxError, SerializationError, WrongTypeError, type_name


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
