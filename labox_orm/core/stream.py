"""Streams of values, before and after they are stored."""

from __future__ import annotations

import inspect
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Callable,
    Generator,
    Iterable,
    Iterator,
    Mapping,
    Set,
    ValuesView,
)
from datetime import timedelta
from typing import Any, Generic, Protocol, TypeVar

from labox_orm.core.catalog import VALUE_TYPES, type_key
from labox_orm.core.errors import SerializationError, WrongTypeError, type_name
from labox_orm.core.threads import aiterate, iterate
from labox_orm.core.truncation import to_the_end

T = TypeVar("T")

# Iterating over one of these gives its labels, or its items without their labels.
_SINGLE_VALUES = VALUE_TYPES.keys() - {"builtins.list", "numpy.ndarray", "numpy.recarray"}


def is_iterable(value: object) -> bool:
    """Say whether a value is a series of values, and not one that merely allows `for`."""
    return (
        isinstance(value, Iterable | AsyncIterable)
        and not isinstance(value, bytearray | memoryview | Mapping)
        and not any(
            type_key(cls) in _SINGLE_VALUES or cls.__name__ == "DataFrame"
            for cls in type(value).__mro__
        )
    )


class StoredContent(Protocol):
    """A content in its storage. Reading it needs no session."""

    size: int
    content_type: str
    serializer_name: str
    sha256: str

    @property
    def discarded(self) -> bool:
        """Whether a rollback has removed it."""

    def values(self) -> Generator[Any, None, None]:
        """Yield the stream's values, checking the hash."""

    def chunks(self) -> Generator[bytes, None, None]:
        """Yield all its bytes, checking the hash."""

    def read(self) -> bytes:
        """Return all its bytes, checking the hash."""

    def range_reader(self) -> Callable[[int, int], bytes]:
        """Return a function of a start and an end, both within the content, that reads the range.

        The hash is checked if the ranges cover the content from its start, without a gap.
        """

    def url(
        self, *, expires: timedelta, filename: str | None = None, inline: bool = False
    ) -> str: ...

    def public_url(self) -> str: ...


class Stream(Generic[T]):
    """Serves `for` and `async for`: from its source until it is stored, then from the storage.

    A source that can be read only once raises the second time, so that it never passes for empty.
    The library makes these, and only their iteration is public.

    Examples:
        >>> stream = load(session, save(session, StorableStream(iter([1, 2])))).value_stream
        >>> list(stream), [value async for value in stream]
        ([1, 2], [1, 2])
    """

    stands_in = False
    """Whether it is saved in place of the stream that the program has, which is then outdated."""

    def __init__(self, source: Iterable[T] | AsyncIterable[T] | None) -> None:
        if source is not None and not is_iterable(source):
            raise WrongTypeError(
                f"A stream needs an iterable or an async iterable of values, not "
                f"{type_name(type(source))}. Put a single value in a list."
            )
        self._source = source
        self._started = False
        self._stored: StoredContent | None = None

    def __repr__(self) -> str:
        return f"<stream of {self.stored.size} stored bytes>" if self.stored else "<unsaved stream>"

    def __iter__(self) -> Generator[T, None, None]:
        return self.stored.values() if self.stored else self.from_source()

    def __aiter__(self) -> AsyncIterator[T]:
        if self.stored is None and isinstance(self._source, AsyncIterable):
            self._start()
            return aiter(self._source)
        return aiterate(iter(self))

    def __deepcopy__(self, memo: object) -> Stream[T]:
        return self  # A source cannot be copied, and what is stored cannot change.

    @property
    def stored(self) -> StoredContent | None:
        return None if self._stored is None or self._stored.discarded else self._stored

    @stored.setter
    def stored(self, content: StoredContent) -> None:
        self._stored = content

    @property
    def repeatable(self) -> bool:
        """Whether the source can be read more than once."""
        return not isinstance(self._source, Iterator | AsyncIterator | None)

    def size(self) -> int | None:
        """The number of bytes that the source will serialize to, if that is known."""
        return None

    def content_type(self) -> str | None:
        """The media type of those bytes, if it is not the serializer's."""
        return None

    def from_source(self) -> Generator[T, None, None]:
        self._start()
        if isinstance(self._source, Iterable):
            return to_the_end(self._source, iter(self._source))
        assert self._source is not None
        return iterate(self._source)

    def _start(self) -> None:
        # An iterable that holds no items of its own, such as a progress bar, may wrap an iterator.
        holds_items = hasattr(self._source, "__getitem__") or isinstance(
            self._source, Set | ValuesView
        )
        if not (holds_items and self.repeatable) and (self._started or _is_finished(self._source)):
            raise SerializationError(
                "The stream has been read already, and its source cannot be read again. Assign a "
                "new stream."
            )
        self._started = True


def _is_finished(source: object) -> bool:
    if inspect.isgenerator(source):
        return source.gi_frame is None
    return source is None or (inspect.isasyncgen(source) and source.ag_frame is None)
