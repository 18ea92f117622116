"""Storables that hold one value or one stream, and the unpacker of bare values."""

from __future__ import annotations

from collections.abc import AsyncIterable, Iterable, Mapping
from typing import Any, Generic, TypeVar

from labox_orm.core import (
    Registry,
    SerializerSpec,
    Storable,
    StorageSpec,
    Stream,
    Unpacked,
    Unpacker,
    declare,
)
from labox_orm.storables.attributes import attributes_of, restore_attributes, unpack_attributes

T = TypeVar("T")


class PlainUnpacker(Unpacker[Any]):
    """Stores a value that has a serializer, such as an array, as one content."""

    name = "labox.plain@v1"

    def unpack_object(self, obj: Any, registry: Registry) -> Mapping[str, Unpacked]:
        return {"value": {"value": obj}}

    def repack_object(self, cls: Any, contents: Mapping[str, Any], registry: Registry) -> Any:
        return contents["value"]["value"]


PLAIN = PlainUnpacker()
declare(Unpacker, PLAIN)


class _HolderUnpacker(Unpacker[Any]):
    """Stores the one attribute of a holder that has the name of a key of `Unpacked`."""

    def __init__(self, name: str, attribute: str) -> None:
        super().__init__(name=name)
        self._attribute = attribute

    def unpack_object(self, obj: Any, registry: Registry) -> Mapping[str, Any]:
        keys = (self._attribute, "serializer", "storage")
        content = {key: getattr(obj, key) for key in keys}
        added = self._added(obj, content)
        return {"value": content, **unpack_attributes(obj, added, registry, obj.storage)}

    def repack_object(self, cls: Any, contents: Mapping[str, Any], registry: Registry) -> Any:
        content = contents["value"]
        # A subclass may have a constructor of its own.
        obj = cls.__new__(cls)
        setattr(obj, self._attribute, content[self._attribute])
        # By name, so that a copy or a pickle of the holder carries no storage's credentials.
        obj.serializer = content["serializer"].name
        obj.storage = content["storage"].name
        restore_attributes(obj, contents, registry)
        return obj

    def _added(self, obj: Any, content: Mapping[str, Any]) -> dict[str, Any]:
        """Return a holder's other attributes, unless it has an unpacker of its own for them."""
        if obj.storable_config().unpacker is not self:
            return {}
        held = content[self._attribute]
        return {
            name: value
            for name, value in attributes_of(obj).items()
            # A property keeps what is held under a name of its own, as `value_stream` does.
            if name not in content and not (value is held and name in self._set_with(obj, held))
        }

    def _set_with(self, obj: Any, held: object) -> Mapping[str, Any]:
        """Return the attributes that loading sets when it assigns what is held."""
        cls: Any = type(obj)
        blank = cls.__new__(cls)
        setattr(blank, self._attribute, held)
        return attributes_of(blank)


class StorableValue(
    Storable,
    Generic[T],
    class_id="b81e6f0d4c7a49d3a5520c9e7d13f864",
    unpacker=_HolderUnpacker("labox.value@v1", "value"),
):
    """One value, with its own choice of serializer and storage."""

    def __init__(
        self,
        value: T,
        serializer: SerializerSpec | None = None,
        storage: StorageSpec | None = None,
    ) -> None:
        self.value = value
        self.serializer = serializer
        self.storage = storage

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value!r})"

    def __eq__(self, other: Any) -> Any:
        return self.value == other.value if type(other) is type(self) else NotImplemented


class StorableStream(
    Storable,
    Generic[T],
    class_id="3d97c2a85be04f6f8c41e07ab2965d1c",
    unpacker=_HolderUnpacker("labox.stream@v1", "value_stream"),
):
    """A stream of values, from a plain or an async iterable, stored in constant memory.

    Once it is saved or loaded, `value_stream` serves `for` and `async for` any number of times,
    also after its session has closed.
    """

    def __init__(
        self,
        value_stream: Iterable[T] | AsyncIterable[T],
        serializer: SerializerSpec | None = None,
        storage: StorageSpec | None = None,
    ) -> None:
        self.value_stream = value_stream
        self.serializer = serializer
        self.storage = storage

    @property
    def value_stream(self) -> Stream[T]:
        return self._stream

    @value_stream.setter
    def value_stream(self, source: Iterable[T] | AsyncIterable[T]) -> None:
        self._stream = source if isinstance(source, Stream) else Stream(source)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value_stream!r})"
