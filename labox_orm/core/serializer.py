"""Serializers turn values into bytes and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

from labox_orm.core.component import Buffer, Component

T = TypeVar("T")


class BaseSerializer(Component):
    types: tuple[type, ...] = ()
    """The types for which a registry picks this serializer when none is named."""
    content_type: str = "application/octet-stream"
    content_encoding: str | None = None


class Serializer(BaseSerializer, ABC, Generic[T]):
    """Turns one value into bytes and back, exactly.

    Bytes are read by whichever instance the registry has under the recorded name. An option that
    changes how they must be read therefore needs a name of its own.
    """

    @abstractmethod
    def serialize(self, value: T, /) -> Buffer | Sequence[Buffer]:
        """Return the bytes, or a list of pieces to save joining them.

        Raise `SerializationError` if `deserialize` would not give back an equal value of the same
        type. The same value should give the same bytes: edits are found by comparing hashes.
        """

    @abstractmethod
    def deserialize(self, data: bytes, /) -> T:
        """Rebuild the value from bytes that have passed their hash check."""

    def content_type_of(self, value: T, /) -> str:
        """Return the media type of this value's bytes."""
        return self.content_type

    def is_immutable(self, value: T, /) -> bool:
        """Say whether the value cannot be edited in place, and so needs no check at commit."""
        return False


class StreamSerializer(BaseSerializer, ABC, Generic[T]):
    """Turns a stream of values into a stream of bytes and back, in constant memory."""

    @abstractmethod
    def serialize_stream(self, values: Iterator[T], /) -> Iterator[Buffer]:
        """Yield the bytes, in chunks of any size. The stream may be empty."""

    @abstractmethod
    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[T]:
        """Yield the values from chunks that are cut at arbitrary places.

        The hash is checked only before the last chunk, so trust no length found in the data.
        """


AnySerializer: TypeAlias = Serializer[Any] | StreamSerializer[Any]
SerializerSpec: TypeAlias = AnySerializer | type[AnySerializer] | str
"""An instance, a registered name, or a class (the registry's instance under its default name)."""
