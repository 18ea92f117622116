"""Serializers turn values into bytes and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

from labox_orm.core.component import Buffer, Component

T = TypeVar("T")


class BaseSerializer(Component):
    """What serializers of values and of streams have in common."""

    types: tuple[type, ...] = ()
    """The types for which a registry picks this serializer when none is named."""
    content_type: str = "application/octet-stream"
    """The media type of the bytes."""
    content_encoding: str | None = None
    """The character encoding of the bytes, if they are text."""


class Serializer(BaseSerializer, ABC, Generic[T]):
    """Turns one value into bytes and back, exactly.

    Bytes are read by whichever instance the registry has under the recorded name. An option that
    changes how they must be read therefore needs a name of its own.

    Test yours with `labox_orm.testing.check_serializer`.

    Args:
        name: Replaces the class's name. It is recorded with what is written, so it must not change.

    Raises:
        InvalidOptionError: If the name is not a str of 1 to 255 characters.

    Examples:
        >>> from fractions import Fraction
        >>> class FractionSerializer(Serializer[Fraction]):
        ...     name = "myapp.fraction@v1"
        ...     types = (Fraction,)
        ...
        ...     def serialize(self, value):
        ...         if type(value) is not Fraction:
        ...             raise WrongTypeError(f"{value!r} is not a Fraction.")
        ...         return str(value).encode()
        ...
        ...     def deserialize(self, data):
        ...         return Fraction(data.decode())
        >>> from labox_orm.builtin import FileStorage
        >>> registry = Registry(serializers=[FractionSerializer()], storages=[FileStorage("blobs")])
        >>> session.info["labox"] = registry
        >>> load(session, save(session, Fraction(1, 3)))
        Fraction(1, 3)
    """

    @abstractmethod
    def serialize(self, value: T, /) -> Buffer | Sequence[Buffer]:
        """Return the bytes, or a list of pieces to save joining them.

        The same value should give the same bytes, because edits are found by comparing hashes.

        Args:
            value: The value, which may be of any type.

        Raises:
            SerializationError: If `deserialize` would not return an equal value of the same type.
        """

    @abstractmethod
    def deserialize(self, data: bytes, /) -> T:
        """Rebuild the value from bytes that have passed their hash check."""

    def content_type_of(self, value: T, /) -> str:
        """Return the media type of this value's bytes."""
        return self.content_type

    def is_immutable(self, value: T, /) -> bool:
        """Return whether the value cannot be edited in place, and so needs no check at commit."""
        return False


class StreamSerializer(BaseSerializer, ABC, Generic[T]):
    r"""Turns a stream of values into a stream of bytes and back, in constant memory.

    Test yours with `labox_orm.testing.check_stream_serializer`.

    Args:
        name: Replaces the class's name. It is recorded with what is written, so it must not change.

    Raises:
        InvalidOptionError: If the name is not a str of 1 to 255 characters.

    Examples:
        >>> class LineSerializer(StreamSerializer[int]):
        ...     name = "myapp.lines@v1"
        ...
        ...     def serialize_stream(self, values):
        ...         return (b"%d\n" % value for value in values)
        ...
        ...     def deserialize_stream(self, chunks):
        ...         rest = b""
        ...         for chunk in chunks:
        ...             *lines, rest = (rest + chunk).split(b"\n")
        ...             yield from map(int, lines)
        >>> list(LineSerializer().deserialize_stream(iter([b"1\n2", b"0\n"])))
        [1, 20]
    """

    @abstractmethod
    def serialize_stream(self, values: Iterator[T], /) -> Iterator[Buffer]:
        """Yield the bytes, in chunks of any size.

        Args:
            values: The values, of which there may be none.

        Raises:
            SerializationError: If a value would not load as an equal one of the same type.
        """

    @abstractmethod
    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[T]:
        """Yield the values.

        Args:
            chunks: The bytes, cut at arbitrary offsets. The hash is checked only before the last
                chunk, so trust no length that is found in the data.
        """


AnySerializer: TypeAlias = Serializer[Any] | StreamSerializer[Any]
SerializerSpec: TypeAlias = AnySerializer | type[AnySerializer] | str
"""An instance, a registered name, or a class (the registry's instance under its default name)."""
