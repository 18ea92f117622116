"""Storables that wrap one value or one stream, and the unpacker of bare values."""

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


class _WrapperUnpacker(Unpacker[Any]):
    """Stores a `StorableValue` or a `StorableStream`: `attribute` is "value" or "value_stream"."""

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
        # Keep only the names, so that a copy or a pickle carries no storage's credentials.
        obj.serializer = content["serializer"].name
        obj.storage = content["storage"].name
        restore_attributes(obj, contents, registry)
        return obj

    def _added(self, obj: Any, content: Mapping[str, Any]) -> dict[str, Any]:
        """Return a wrapper's other attributes, unless it has an unpacker of its own for them."""
        if obj.storable_config().unpacker is not self:
            return {}
        wrapped = content[self._attribute]
        return {
            name: value
            for name, value in attributes_of(obj).items()
            # A property, such as `value_stream`, keeps the wrapped value under another name too.
            if name not in content
            and not (value is wrapped and name in self._set_with(obj, wrapped))
        }

    def _set_with(self, obj: Any, wrapped: object) -> Mapping[str, Any]:
        """Return the attributes that loading sets when it assigns the wrapped value."""
        cls: Any = type(obj)
        blank = cls.__new__(cls)
        setattr(blank, self._attribute, wrapped)
        return attributes_of(blank)


class StorableValue(
    Storable,
    Generic[T],
    class_id="b81e6f0d4c7a49d3a5520c9e7d13f864",
    unpacker=_WrapperUnpacker("labox.value@v1", "value"),
):
    """One value, with its own choice of serializer and storage.

    Args:
        value: The value.
        serializer: An instance, a class or a name. By default the value's type decides.
        storage: An instance, a class or a name. By default the column's, or else the registry's.

    Raises:
        SerializationError: When it is saved, if the serializer cannot keep the value exactly.
        NotRegisteredError: When it is saved, if the serializer or the storage is unknown.

    Examples:
        >>> table = StorableValue([["north", 1]], serializer="labox.csv@v1")
        >>> load(session, save(session, table))
        StorableValue([['north', 1]])
    """

    def __init__(
        self, value: T, serializer: SerializerSpec | None = None, storage: StorageSpec | None = None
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
    unpacker=_WrapperUnpacker("labox.stream@v1", "value_stream"),
):
    """A stream of values, from a plain or an async iterable, stored in constant memory.

    Once it is saved or loaded, `value_stream` serves `for` and `async for` any number of times,
    also after its session has closed.

    Args:
        value_stream: The values. They are read when the session flushes.
        serializer: An instance, a class or a name. By default the first value's type decides.
        storage: An instance, a class or a name. By default the column's, or else the registry's.

    Raises:
        WrongTypeError: If `value_stream` is a single value, such as a str, a dict or a frame.
        SerializationError: When it is saved, if a value cannot be kept exactly, or the source is
            an iterator that has been read already.

    Examples:
        >>> manifest = save(session, StorableStream({"step": step} for step in range(2)))
        >>> steps = load(session, manifest).value_stream
        >>> list(steps)
        [{'step': 0}, {'step': 1}]
        >>> [each["step"] async for each in steps]
        [0, 1]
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
        """The values: from the source until they are saved, and then from the storage."""
        return self._stream

    @value_stream.setter
    def value_stream(self, source: Iterable[T] | AsyncIterable[T]) -> None:
        self._stream = source if isinstance(source, Stream) else Stream(source)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.value_stream!r})"
