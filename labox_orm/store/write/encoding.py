"""Serializing a value's contents, which are then *pending* until their bytes are in a storage.

A single value is serialized at once. A stream is not read until its bytes are asked for, as it may
be larger than memory, and good for one reading only.
"""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import KW_ONLY, dataclass, field
from hashlib import sha256
from itertools import chain, islice
from typing import Any
from uuid import UUID

from labox_orm.core import (
    INLINE,
    AnySerializer,
    Buffer,
    LaboxError,
    Registry,
    Serializer,
    Storage,
    StoredContent,
    Stream,
    StreamSerializer,
    WrongTypeError,
    check_name,
    stop_if_cancelled,
    type_name,
)
from labox_orm.db import Blob, Content, Manifest
from labox_orm.store.columns import ValueType
from labox_orm.store.failures import as_labox_error, in_content
from labox_orm.store.read.loading import LoadedValue, source_of

_CHUNK_SIZE = 256 * 1024


@dataclass(slots=True, eq=False)
class PendingContent(ABC):
    """A content on its way to a storage."""

    key: str
    storage: Storage
    serializer: AnySerializer | None
    size: int | None
    hash: str | None = None
    content: Content | None = None
    """Its row, once it is known which object has its bytes."""
    label: str | None = None
    came_from: UUID | None = None
    """The blob that this very object was read from, or was last saved to for its row."""
    siblings: Mapping[str, Any] | None = None
    """All the contents of its value, among which an error finds the field that it came from."""

    @property
    def description(self) -> str:
        return _describe(self.label, repr(self.key))

    @property
    def is_packed(self) -> bool:
        return False

    @property
    def is_inline(self) -> bool:
        return self.storage.name == INLINE

    @abstractmethod
    def content_type(self) -> str: ...

    @abstractmethod
    def digest(self) -> str:
        """Set and return the hash, without writing anything."""

    def stored_at(self, blob: Blob, offset: int = 0) -> Content:
        """Record where the bytes are."""
        assert self.serializer is not None
        self.content = Content(
            self.key,
            self.serializer.name,
            self.content_type(),
            self.serializer.content_encoding,
            self.size or 0,
            self.hash or "",
            blob,
            offset,
        )
        return self.content


@dataclass(slots=True, eq=False)
class PendingValue(PendingContent):
    serializer: Serializer[Any]
    size: int
    _: KW_ONLY
    value: object
    chunks: list[Buffer]
    media_type: str

    @property
    def is_packed(self) -> bool:
        return self.size < self.storage.pack_threshold

    @property
    def is_inline(self) -> bool:
        return self.size < self.storage.inline_threshold or self.storage.name == INLINE

    def content_type(self) -> str:
        return self.media_type

    def digest(self) -> str:
        if self.hash is None:
            hasher = sha256()
            for chunk in self.chunks:
                hasher.update(chunk)
            self.hash = hasher.hexdigest()
        return self.hash


@dataclass(slots=True, eq=False)
class PendingStream(PendingContent):
    serializer: StreamSerializer[Any] | None
    """None until the first value has been seen."""
    _: KW_ONLY
    stream: Stream[Any]
    registry: Registry
    wrapped: bool
    """Whether the value has a bare iterable here, and not the `Stream` itself."""

    @property
    def copied_from(self) -> StoredContent | None:
        """The stored content whose bytes this will have, if it need not be serialized again."""
        stored = self.stream.stored
        return stored if stored and self.hash == stored.sha256 else None

    def content_type(self) -> str:
        assert self.serializer is not None
        return self.stream.content_type() or (self.copied_from or self.serializer).content_type

    def digest(self) -> str:
        """This reads the stream, which must be one that can be read again."""
        if self.hash is None:
            with closing(StreamBytes(self)) as source:
                for _ in source:
                    pass
            self.hash = source.digest()
        return self.hash

    def follow_stream(self) -> None:
        """If the stream is stored already, take its bytes, unless another format is wanted."""
        if stored := self.stream.stored:
            serializer = self.serializer or self.registry.get_serializer(stored.serializer_name)
            if (
                isinstance(serializer, StreamSerializer)
                and serializer.name == stored.serializer_name
            ):
                self.serializer, self.size, self.hash = serializer, stored.size, stored.sha256


@dataclass(slots=True, eq=False)
class Save:
    """A value to be saved as a new manifest."""

    manifest: Manifest
    value_type: ValueType
    value: Any
    unless_same_as: LoadedValue | None = None
    """The value that it replaces, if nothing need be written when the two are stored alike."""
    replaces: LoadedValue | None = None
    """The value that its row had, if the session has it."""
    dropped: tuple[str, ...] = ()
    """The stored fields that the value it replaces was loaded without."""
    contents: list[PendingContent] = field(default_factory=list)
    result: LoadedValue | None = None
    is_stored_already: bool = False
    """Whether nothing was written. `manifest` is then that of `unless_same_as`."""

    def trace_contents(self) -> None:
        """Set `came_from` of the large contents, where that is known."""
        old = self.replaces
        blobs = {it.key: it.blob.id for it in old.manifest.contents} if old else {}
        for pending in self.contents:
            if isinstance(pending, PendingValue) and not pending.is_packed:
                is_old = old and (
                    old.value is self.value or old.fixed.get(pending.key) is pending.value
                )
                pending.came_from = blobs.get(pending.key) if is_old else source_of(pending.value)


class StreamBytes:
    """A stream's bytes, counted and hashed as they pass."""

    def __init__(self, pending: PendingStream) -> None:
        self.size = 0
        self.failure: Exception | None = None
        """What the stream itself raised, which must not be blamed on the storage."""
        self._pending = pending
        self._hasher = sha256()
        try:
            if stored := pending.copied_from:
                self._source: Generator[Any, None, None] = stored.chunks()
                self._chunks: Iterator[Buffer] = self._source
                return
            self._source = iter(pending.stream)
        except LaboxError as error:
            raise error._within(pending.description) from error.__cause__
        first = list(islice(self._source, 1))
        if pending.serializer is None:
            try:
                pending.serializer = pending.registry.infer_stream_serializer(
                    type(first[0] if first else {})
                )
            except LaboxError as error:
                self.close()
                raise error._within(pending.description) from None
        self._chunks = pending.serializer.serialize_stream(chain(first, self._values()))

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in _coalesced(self._chunks):
                stop_if_cancelled()
                self._hasher.update(chunk)
                self.size += len(chunk)
                yield chunk
        except Exception as error:
            if self.failure is None or (self.failure is error and isinstance(error, LaboxError)):
                failure = as_labox_error(error, self._pending.description, "serializing")
                self.failure = in_content(failure, self._pending.siblings or {}, self._pending.key)
            raise
        if self.failure is not None:  # The serializer took the failure for the end of the stream.
            raise self.failure

    def _values(self) -> Iterator[Any]:
        try:
            yield from self._source
        except Exception as error:
            self.failure = error
            raise

    def digest(self) -> str:
        return self._hasher.hexdigest()

    def close(self) -> None:
        self._source.close()


def _coalesced(chunks: Iterable[Buffer]) -> Iterator[bytes]:
    """Join small chunks, and copy any that its producer could overwrite."""
    gathered = bytearray()
    for chunk in chunks:
        if type(chunk) is bytes and len(chunk) >= _CHUNK_SIZE and not gathered:
            yield chunk
            continue
        gathered += _flat(chunk)
        if len(gathered) >= _CHUNK_SIZE:
            yield bytes(gathered)
            gathered.clear()
    if gathered:
        yield bytes(gathered)


def encode(
    owner: object, contents: Mapping[str, Any], registry: Registry, label: str | None
) -> list[PendingContent]:
    """Serialize the values among the contents of `owner`. Its streams are left unread."""
    result: list[PendingContent] = []
    for key, content in contents.items():
        try:
            check_name(key, "The name of a content")
            if not isinstance(content, dict) or not (
                "value" in content or "value_stream" in content
            ):
                raise WrongTypeError(
                    'an unpacker must give each content as {"value": ...} or {"value_stream": ...}.'
                )
            if "value_stream" in content:
                pending: PendingContent = _pending_stream(key, content, registry, owner)
            else:
                pending = _pending_value(key, content, registry)
        except Exception as error:
            failure = as_labox_error(error, _describe(label, f"{key!r:.80}"), "serializing")
            raise in_content(failure, contents, key)  # noqa: B904
        pending.label, pending.siblings = label, contents
        result.append(pending)
    return result


def _pending_value(key: str, content: Mapping[str, Any], registry: Registry) -> PendingValue:
    value = content["value"]
    named = content.get("serializer")
    serializer = registry.get_serializer(named) if named else registry.infer_serializer(type(value))
    if not isinstance(serializer, Serializer):
        raise _wrong_kind(serializer, "a single value")
    storage = registry.get_storage(content.get("storage"))
    # The codec serializes some contents itself, and hands on the result as `pieces`.
    data = getattr(content, "pieces", None) or serializer.serialize(value)
    chunks = list(map(_flat, data)) if isinstance(data, list | tuple) else [_flat(data)]
    size, media_type = sum(map(len, chunks)), serializer.content_type_of(value)
    return PendingValue(
        key, storage, serializer, size, value=value, chunks=chunks, media_type=media_type
    )


def _pending_stream(
    key: str, content: Mapping[str, Any], registry: Registry, owner: object
) -> PendingStream:
    source = content["value_stream"]
    stream = source if isinstance(source, Stream) else _wrap(source, owner)
    named = content.get("serializer")
    serializer = registry.get_serializer(named) if named else None
    if serializer is not None and not isinstance(serializer, StreamSerializer):
        raise _wrong_kind(serializer, "a stream")
    storage = registry.get_storage(content.get("storage"))
    size = stream.size() if stream.stored is None else None
    wrapped = stream is not source
    pending = PendingStream(
        key, storage, serializer, size, stream=stream, registry=registry, wrapped=wrapped
    )
    pending.follow_stream()
    return pending


def _flat(piece: Any) -> Buffer:
    """Return a serializer's output as something whose `len` counts bytes."""
    if type(piece) is bytes:
        return piece
    view = memoryview(piece)
    return view.cast("B") if view.c_contiguous and view.nbytes else view.tobytes()


_iterators: dict[int, Stream[Any]] = {}


def _wrap(source: Any, owner: object) -> Stream[Any]:
    """Wrap a bare iterable. A used-up iterator looks empty, so its wrapper is remembered."""
    if (stream := _iterators.get(id(source))) is None:
        stream = Stream(source)
        if not stream.repeatable:
            with suppress(TypeError):  # The owner may take no weak references.
                weakref.finalize(owner, _iterators.pop, id(source), None)
                _iterators[id(source)] = stream
    return stream


def _describe(label: str | None, key: str) -> str:
    return f"{label + ', ' if label else ''}content {key}"


def _wrong_kind(serializer: AnySerializer, wanted: str) -> WrongTypeError:
    return WrongTypeError(f"{type_name(type(serializer))} cannot store {wanted}. Name another.")
