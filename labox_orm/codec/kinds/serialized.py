"""Codecs for values that have a `StorableSpec`."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from types import GenericAlias
from typing import Any

from labox_orm.codec.base import (
    JSON,
    Codec,
    CodecError,
    Reader,
    Writer,
    marker_of,
)
from labox_orm.codec.contents import (
    WHOLE_TYPES,
    add_ref,
    content_at,
    embed,
    serializer_for,
)
from labox_orm.codec.kinds.containers import CollectionCodec
from labox_orm.codec.kinds.foreign import ForeignCodec
from labox_orm.codec.kinds.scalars import BytesCodec
from labox_orm.codec.spec import StorableSpec
from labox_orm.codec.streams import ItemStream, names_stream
from labox_orm.codec.type_hints import has_classes, is_json, origin_of, walk_annotation
from labox_orm.core import (
    AnySerializer,
    LaboxError,
    Registry,
    Serializer,
    Stream,
    StreamSerializer,
    class_version_of,
    is_iterable,
    type_name,
)

JSON_LINES = "labox.json.stream@v1"


def _named_serializer(spec: StorableSpec, registry: Registry) -> AnySerializer | None:
    try:
        return None if spec.serializer is None else registry.get_serializer(spec.serializer)
    except LaboxError as error:
        raise CodecError.of(error) from None


def _needs_encoding(serializer: AnySerializer, classes: bool) -> bool:
    """Say whether a serializer gets JSON data in place of the value, as the body's does."""
    return serializer.name in (JSON, JSON_LINES) or (
        classes and serializer.name.startswith("labox.msgpack.")
    )


def _has_versions(annotation: Any) -> bool:
    return any(class_version_of(origin_of(part)) > 1 for part in walk_annotation(annotation))


def _loses_version(serializer: AnySerializer) -> CodecError:
    return CodecError(
        f"{serializer!r} gets the object itself, and so would not store its class_version. Use the "
        "JSON or MessagePack serializer, or let this one keep track of versions in its place."
    )


class SerializedCodec(Codec):
    """A value that is handed to a serializer."""

    def __init__(
        self, inner: Codec, spec: StorableSpec, annotation: Any, stream: StreamCodec | None
    ) -> None:
        super().__init__(inner.label)
        self.cls = getattr(inner, "cls", None)
        self._inner = inner
        self._spec = spec
        self._has_classes = has_classes(annotation)
        self._has_versions = _has_versions(annotation)
        self._stream = stream
        self.streams = stream is not None and names_stream(spec.serializer)

    def accepts(self, value: Any) -> bool:
        return self._inner.accepts(value) or (
            self._stream is not None and isinstance(value, Stream)
        )

    def alternatives(self) -> Sequence[Codec]:
        return self._inner.alternatives()

    def wrap_stream(self, value: Any) -> Any:
        return self._stream.wrap_stream(value) if self._stream else value

    def encode(self, value: Any, writer: Writer) -> Any:
        serializer = _named_serializer(self._spec, writer.registry)
        if isinstance(serializer, StreamSerializer):
            if self._stream is None:
                raise CodecError(
                    f"{serializer!r} stores streams, and {self.label} is none. Annotate it as an "
                    "Iterable, or name a serializer for values."
                )
            return self._stream.encode(value, writer)
        chosen: Any = serializer or self._inferred(value, writer.registry)
        encoded = _needs_encoding(chosen, self._has_classes)
        if encoded:
            value = self._encode_inner(value, writer)
        elif not self._inner.accepts(value):
            raise self.wrong_type(value)
        elif self._has_versions:
            raise _loses_version(chosen)
        if self._spec.storage is None:
            data = embed(value, chosen, writer)
        else:
            data = add_ref({"value": value}, chosen, self._spec.storage, writer)
        return data | {"encoded": True} if encoded and chosen.name != JSON else data

    def decode(self, data: Any, reader: Reader) -> Any:
        if self._stream is not None and is_stream(data, reader):
            return self._stream.decode(data, reader)
        return self._inner.decode(data, reader)

    def _inferred(self, value: Any, registry: Registry) -> AnySerializer:
        return serializer_for(type(value), registry) or registry.get_serializer(JSON)

    def _encode_inner(self, value: Any, writer: Writer) -> Any:
        # What is too large to embed must not leave the storage that was asked for.
        registry = writer.registry
        try:
            writer.registry = registry._with_default(self._spec.storage)
            return self._inner.encode(value, writer)
        except LaboxError as error:
            raise CodecError.of(error) from None
        finally:
            writer.registry = registry


def is_stream(data: Any, reader: Reader) -> bool:
    return marker_of(data) == "ref" and "value_stream" in content_at(data["ref"], reader)


class StreamCodec(Codec):
    """An iterable that is written item by item. It loads as a `Stream`, a list or a tuple."""

    streams = True

    def __init__(self, item: Codec, annotation: Any, spec: StorableSpec | None) -> None:
        super().__init__(f"Iterable[{item.label}]", [list, dict])
        self._item = item
        self.as_list = GenericAlias(list, annotation)
        self._spec = spec or StorableSpec()
        self._inline = CollectionCodec(Iterable, item)
        self._prefers_inline = spec is None
        self._is_json = is_json(annotation)
        self._has_classes = has_classes(annotation)
        self._has_versions = _has_versions(annotation)

    def accepts(self, value: Any) -> bool:
        return self._stays_inline(value) or is_iterable(value)

    def item_codec(self, value: Any, key: Any) -> Codec | None:
        return self._inline.item_codec(value, key)

    def wrap_stream(self, value: Any) -> Any:
        if (
            type(value) in WHOLE_TYPES.values()
            or self._stays_inline(value)
            or not is_iterable(value)
        ):
            return value
        if isinstance(value, ItemStream) or (isinstance(value, Stream) and self._is_json):
            return value
        return ItemStream(value)

    def encode(self, value: Any, writer: Writer) -> Any:
        if self._stays_inline(value):
            return self._inline.encode(value, writer)
        if not is_iterable(value):
            raise self.wrong_type(value)
        if self.wrap_stream(value) is not value:
            # Nothing here could remember that it has been read, so a second save would be empty.
            raise CodecError(
                f"only a field of a model or a dataclass can hold a {type_name(type(value))} as a "
                "stream. Put it in one or in a StorableStream, or pass a list."
            )
        serializer = self._serializer(writer.registry)
        whole = type(value) in WHOLE_TYPES.values()
        marks: dict[str, Any] = {"type": type(value).__name__} if whole else {}
        if serializer and not self._is_json and _needs_encoding(serializer, self._has_classes):
            marks["encoded"] = True
            if whole:
                value = self._item.encode_all(value, writer)
            else:
                value = ItemStream.encoding(value, self._item, writer.registry)
        elif serializer and self._has_versions:
            raise _loses_version(serializer)
        return add_ref({"value_stream": value}, serializer, self._spec.storage, writer) | marks

    def decode(self, data: Any, reader: Reader) -> Any:
        if not is_stream(data, reader):
            return self._inline.decode(data, reader)
        stream = content_at(data["ref"], reader)["value_stream"]
        if cls := WHOLE_TYPES.get(data.get("type")):
            items = list(stream)
            return cls(self._item.decode_all(items, reader) if "encoded" in data else items)
        if "encoded" in data or (self._has_classes and _holds_json(data, reader)):
            return ItemStream.decoding(stream, self._item, reader)
        return stream

    def _stays_inline(self, value: Any) -> bool:
        return self._prefers_inline and isinstance(value, Collection)

    def _serializer(self, registry: Registry) -> AnySerializer | None:
        """Return the serializer, or None if the first item is to choose it."""
        serializer = _named_serializer(self._spec, registry)
        if isinstance(serializer, Serializer):
            raise CodecError(
                f"{serializer!r} stores single values, not a stream. Annotate the field as a list, "
                "or name a stream serializer."
            )
        if serializer is None and not (
            self._is_json or isinstance(self._item, BytesCodec | ForeignCodec)
        ):
            return registry.get_serializer(JSON_LINES)
        return serializer


def _holds_json(data: Any, reader: Reader) -> bool:
    return getattr(reader.contents[data["ref"]].get("serializer"), "name", None) == JSON_LINES
