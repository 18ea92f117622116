"""From a value to the bytes of its contents."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from labox_orm.core import (
    AnySerializer,
    Buffer,
    Registry,
    Serializer,
    Storage,
    Stream,
    StreamSerializer,
    WrongTypeError,
    check_name,
    type_name,
)
from labox_orm.db import Content
from labox_orm.store.failures import as_labox_error, in_content


@dataclass(slots=True, eq=False)
class PendingContent:
    """A content on its way to a storage."""

    key: str
    storage: Storage
    size: int | None
    hash: str | None = None
    content: Content | None = None
    """Set once its bytes have a place."""
    label: str | None = None
    siblings: Mapping[str, Any] | None = None
    """All the contents of its value, among which an error finds the field that holds it."""

    @property
    def place(self) -> str:
        return f"{self.label + ', ' if self.label else ''}content {self.key!r}"


@dataclass(slots=True, eq=False, kw_only=True)
class PendingValue(PendingContent):
    value: object
    serializer: Serializer[Any]
    content_type: str
    pieces: list[Buffer]

    def digest(self) -> str:
        if self.hash is None:
            hasher = sha256()
            for piece in self.pieces:
                hasher.update(piece)
            self.hash = hasher.hexdigest()
        return self.hash


@dataclass(slots=True, eq=False, kw_only=True)
class PendingStream(PendingContent):
    stream: Stream[Any]
    serializer: StreamSerializer[Any] | None
    """None until the first value has been seen."""
    wrapped: bool
    """Whether the object holds a bare iterable, and not the `Stream` itself."""

    def follow_stream(self, registry: Registry) -> None:
        """Take over from a stream that is stored already, unless another format is wanted."""
        if stored := self.stream.stored:
            serializer = self.serializer or registry.get_serializer(stored.serializer_name)
            if (
                isinstance(serializer, StreamSerializer)
                and serializer.name == stored.serializer_name
            ):
                self.serializer, self.size, self.hash = serializer, stored.size, stored.sha256


def encode(
    owner: object, contents: Mapping[str, Any], registry: Registry, label: str | None
) -> list[PendingValue | PendingStream]:
    """Serialize the values among an object's contents. Its streams are left unread."""
    parts: list[PendingValue | PendingStream] = []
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
                part: PendingValue | PendingStream = _stream_part(key, content, registry, owner)
            else:
                part = _value_part(key, content, registry)
        except Exception as error:
            place = f"{label + ', ' if label else ''}content {key!r:.80}"
            raise in_content(as_labox_error(error, place, "serializing"), contents, key)  # noqa: B904
        part.label, part.siblings = label, contents
        parts.append(part)
    return parts


def _value_part(key: str, content: Mapping[str, Any], registry: Registry) -> PendingValue:
    value = content["value"]
    named = content.get("serializer")
    serializer = registry.get_serializer(named) if named else registry.infer_serializer(type(value))
    if not isinstance(serializer, Serializer):
        raise _wrong_kind(serializer, "a single value")
    storage = registry.get_storage(content.get("storage"))
    data = getattr(content, "pieces", None) or serializer.serialize(value)  # see SerializedValue
    pieces = [flat(piece) for piece in data] if isinstance(data, list | tuple) else [flat(data)]
    return PendingValue(
        key,
        storage,
        sum(map(len, pieces)),
        value=value,
        serializer=serializer,
        content_type=serializer.content_type_of(value),
        pieces=pieces,
    )


def _stream_part(
    key: str, content: Mapping[str, Any], registry: Registry, owner: object
) -> PendingStream:
    source = content["value_stream"]
    stream = source if isinstance(source, Stream) else _wrap(source, owner)
    named = content.get("serializer")
    serializer = registry.get_serializer(named) if named else None
    if serializer is not None and not isinstance(serializer, StreamSerializer):
        raise _wrong_kind(serializer, "a stream")
    part = PendingStream(
        key,
        registry.get_storage(content.get("storage")),
        None,
        stream=stream,
        serializer=serializer,
        wrapped=stream is not source,
    )
    if stream.stored is None:
        part.size = stream.size()
    part.follow_stream(registry)
    return part


def flat(piece: Any) -> Buffer:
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
            with suppress(TypeError):  # an owner that has no weak references
                weakref.finalize(owner, _iterators.pop, id(source), None)
                _iterators[id(source)] = stream
    return stream


def _wrong_kind(serializer: AnySerializer, wanted: str) -> WrongTypeError:
    return WrongTypeError(f"{type_name(type(serializer))} cannot store {wanted}. Name another.")
