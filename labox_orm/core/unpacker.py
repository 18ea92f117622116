"""Unpackers split an object into named contents and put it together again."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Generic, NotRequired, TypeAlias, TypedDict, TypeVar

from labox_orm.core.component import Component
from labox_orm.core.serializer import SerializerSpec
from labox_orm.core.storage import StorageSpec

if TYPE_CHECKING:
    from labox_orm.core.registry import Registry

T = TypeVar("T")


class UnpackedValue(TypedDict):
    """One value. By default its type picks the serializer, and the registry the storage."""

    value: Any
    serializer: NotRequired[SerializerSpec | None]
    storage: NotRequired[StorageSpec | None]


class UnpackedValueStream(TypedDict):
    """A stream. By default its first value picks the serializer, and the registry the storage."""

    value_stream: Iterable[Any] | AsyncIterable[Any]
    serializer: NotRequired[SerializerSpec | None]
    storage: NotRequired[StorageSpec | None]


Unpacked: TypeAlias = UnpackedValue | UnpackedValueStream


class Unpacker(Component, ABC, Generic[T]):
    """Splits an object into named contents, and puts it together again.

    A manifest is always loaded by the unpacker that wrote it. When a class moves to a new one,
    keep the old one in the registry.
    """

    @abstractmethod
    def unpack_object(self, obj: T, registry: Registry, /) -> Mapping[str, Unpacked]:
        """Return the object's contents by name, without changing it or consuming its streams."""

    @abstractmethod
    def repack_object(self, cls: type[T], contents: Mapping[str, Any], registry: Registry, /) -> T:
        """Build a `cls` from the shape that `unpack_object` returned, with every key filled in."""

    def is_immutable(self, obj: T, /) -> bool:
        """Say whether the object cannot be edited in place, and so needs no check at commit."""
        return False
