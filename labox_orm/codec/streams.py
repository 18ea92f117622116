"""The stream in a field, whose items may need a codec.

A serializer such as that of JSON Lines cannot take models or dates. So the field has an
`ItemStream` of the values, and the store gets a second stream, of their encoded data. Once that one
is stored, the first reads through it, since saving may have used up its own source.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Generator, Iterator
from contextlib import closing
from typing import Any, TypeVar

from labox_orm.codec.base import Codec, Reader, Writer
from labox_orm.codec.errors import CodecError, Notice, warn_of
from labox_orm.core import (
    BaseSerializer,
    Registry,
    SerializerSpec,
    Stream,
    StreamSerializer,
    aiterate,
    declared,
    type_name,
)

T = TypeVar("T")


def names_stream(serializer: SerializerSpec | None) -> bool:
    """Say whether a spec's serializer is one for streams, before any registry is at hand."""
    if isinstance(serializer, str):
        known = declared(BaseSerializer).get(serializer)
        return isinstance(known, StreamSerializer) if known else ".stream@" in serializer
    cls = serializer if isinstance(serializer, type) else type(serializer)
    return issubclass(cls, StreamSerializer)


def not_in_a_field(source: object) -> CodecError:
    """Refuse the source of a stream where it cannot be replaced with an `ItemStream`."""
    return CodecError(
        f"only a field of a model or a dataclass can hold a {type_name(type(source))} as a "
        "stream. Put it in one or in a StorableStream, or pass a list."
    )


class UnreadItems(Notice):
    """A stream whose items are fitted to today's classes only as they are read."""

    def __init__(self, data: _EncodedItems) -> None:
        super().__init__(dropped=False)
        self._data = data

    def check(self) -> list[Notice]:
        """Read the items, and return the notices of the first one that has any.

        If an item is not stored in today's form, the next save encodes all of them again.
        """
        data = self._data
        with closing(data.read()) as items:
            for index, (stored, value, notices) in enumerate(items):
                for notice in notices:
                    notice.at_key(index).steps += self.steps
                if notices:
                    return notices
                if data.encoded(index, value) != stored:
                    data.is_outdated = True
        return []


class ItemStream(Stream[T]):
    """A stream whose items may be stored as JSON data."""

    _view: _EncodedItems | None = None

    @staticmethod
    def encoding(source: Any, item: Codec, registry: Registry) -> Stream[Any]:
        """Return the stream of data for a stream of items, the same one each time."""
        items = source if isinstance(source, ItemStream) else ItemStream(source)
        if items._view is not None and (items._view.item is not item or items._view.is_outdated):
            items = ItemStream(items)
        if items._view is None:
            items._view = _EncodedItems(items, item, registry, None)
        return items._view.stream

    @staticmethod
    def decoding(data: Stream[Any], item: Codec, reader: Reader) -> ItemStream[Any]:
        """Return the items of a stored stream, and add a notice that gathers the path to it."""
        items: ItemStream[Any] = ItemStream(None)
        items._view = view = _EncodedItems(items, item, reader.registry, data)
        view.notice = UnreadItems(view)
        reader.notices.append(view.notice)
        return items

    def __repr__(self) -> str:
        return super().__repr__() if self._view is None else repr(self._view.stream)

    def __aiter__(self) -> AsyncIterator[T]:
        return aiterate(self.from_source()) if self._reads_data() else super().__aiter__()

    @property
    def repeatable(self) -> bool:
        return self._reads_data() or super().repeatable

    def from_source(self) -> Generator[T, None, None]:
        return self._view.decoded() if self._view and self._reads_data() else super().from_source()

    def _reads_data(self) -> bool:
        return self._view is not None and (self._view.is_loaded or bool(self._view.stream.stored))


class _EncodedItems:
    """The data of an `ItemStream`: encoded from its items, or `loaded` from a storage."""

    def __init__(
        self, items: Stream[Any], item: Codec, registry: Registry, loaded: Stream[Any] | None
    ) -> None:
        self._items = items
        self._registry = registry
        self.item = item
        self.is_loaded = loaded is not None
        self.is_outdated = False
        self.notice = Notice()
        self.stream = loaded or Stream(self)

    def __getstate__(self) -> dict[str, Any]:
        # The stream comes first, so that its refusal is raised before pickle fails on a codec.
        return {"stream": self.stream} | vars(self)

    def __iter__(self) -> Iterator[Any]:
        with closing(iter(self._items)) as items:
            for index, value in enumerate(items):
                yield self.encoded(index, value)

    def encoded(self, index: int, value: Any) -> Any:
        try:
            return Writer(self._registry, alone=True).write(self.item.encode, value)
        except CodecError as error:
            raise error.at_key(index).as_error("stream") from error.__cause__

    def decoded(self) -> Generator[Any, None, None]:
        with closing(self.read()) as items:
            for _, value, notices in items:
                if notices:
                    # Nothing is lost with a dropped field, as a stream is saved by its bytes.
                    warn_of(notices, "a stream's item")
                yield value

    def read(self) -> Generator[tuple[Any, Any, list[Notice]], None, None]:
        """Yield each item's data, its value, and its notices."""
        reader = Reader(self._registry, {})
        with closing(iter(self.stream)) as stream:
            for index, data in enumerate(stream):
                try:
                    value = self.item.decode(data, reader)
                except CodecError as error:
                    error.at_key(index).keys += self.notice.keys
                    raise error.as_error("stream") from error.__cause__
                yield data, value, reader.notices
                reader.notices = []
