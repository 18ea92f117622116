"""Codecs for values that go to a serializer: those with a `StorableSpec`, and streams."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cached_property
from types import GenericAlias
from typing import Any

from labox_orm.codec.base import JSON, Codec, Reader, WrapperCodec, Writer, refuse_if_guarded
from labox_orm.codec.contents import (
    WHOLE_TYPES,
    add_ref,
    content_at,
    embed,
    find_serializer,
    is_stream_ref,
    serializer_name,
)
from labox_orm.codec.errors import CodecError
from labox_orm.codec.kinds.containers import CollectionCodec, TypedDictCodec
from labox_orm.codec.kinds.foreign import ForeignCodec
from labox_orm.codec.kinds.scalars import BytesCodec
from labox_orm.codec.kinds.unions import LenientCodec, can_be_bypassed
from labox_orm.codec.kinds.untyped import ANY
from labox_orm.codec.storable_spec import StorableSpec
from labox_orm.codec.streams import ItemStream, names_stream, not_in_a_field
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
)

JSON_LINES = "labox.json.stream@v1"
_LATER = "the items would have to be loaded as a stream"


def _named_serializer(spec: StorableSpec, registry: Registry) -> AnySerializer | None:
    try:
        return None if spec.serializer is None else registry.get_serializer(spec.serializer)
    except LaboxError as error:
        raise CodecError.of(error) from None


def _needs_encoding(serializer: AnySerializer, classes: bool) -> bool:
    """Say whether a serializer gets JSON data instead of the value, as the body's does."""
    return serializer.name in (JSON, JSON_LINES) or (
        classes and serializer.name.startswith("labox.msgpack.")
    )


def _has_versions(annotation: Any) -> bool:
    return any(class_version_of(origin_of(it)) > 1 for it in walk_annotation(annotation))


def _loses_version(serializer: AnySerializer) -> CodecError:
    return CodecError(
        f"{serializer!r} gets the object itself, and so would not store its class_version. Use the "
        "JSON or MessagePack serializer, or let this one keep track of versions in its place."
    )


class SerializedCodec(WrapperCodec):
    """A value that is handed to a serializer."""

    def __init__(
        self, inner: Codec, spec: StorableSpec, annotation: Any, stream: StreamCodec | None
    ) -> None:
        super().__init__(inner.label)
        self.cls = inner.cls
        self.inner = inner
        self._spec = spec
        self._has_classes = has_classes(annotation)
        self._has_versions = _has_versions(annotation)
        self._stream = stream
        self.streams = stream is not None and names_stream(spec.serializer)

    def accepts(self, value: Any) -> bool:
        return self.inner.accepts(value) or (self._stream is not None and isinstance(value, Stream))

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
        chosen: Any = serializer or find_serializer(type(value), writer)
        chosen = chosen or writer.registry.get_serializer(JSON)
        encoded = _needs_encoding(chosen, self._has_classes)
        if encoded:
            value = self._encode_inner(value, writer)
        elif not self.inner.accepts(value):
            raise self.wrong_type(value)
        elif self._has_versions:
            raise _loses_version(chosen)
        if self._spec.storage is None:
            data = embed(value, chosen, writer)
        else:
            data = add_ref({"value": value}, chosen, self._spec.storage, writer)
        return data | {"encoded": True} if encoded and chosen.name != JSON else data

    def decode(self, data: Any, reader: Reader) -> Any:
        if self._stream is not None and is_stream_ref(data, reader):
            return self._stream.decode(data, reader)
        return self.inner.decode(data, reader)

    def _encode_inner(self, value: Any, writer: Writer) -> Any:
        # What is too large to embed must not leave the storage that was asked for.
        registry = writer.registry
        try:
            writer.registry = registry._with_default(self._spec.storage)
            return self.inner.encode(value, writer)
        except LaboxError as error:
            raise CodecError.of(error) from None
        finally:
            writer.registry = registry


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
        self._has_json_items = is_json(annotation)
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
        if isinstance(value, ItemStream) or (isinstance(value, Stream) and self._has_json_items):
            return value
        return ItemStream(value)

    def encode(self, value: Any, writer: Writer) -> Any:
        if self._stays_inline(value):
            return (self._lenient if writer.lenient else self._inline).encode(value, writer)
        if not is_iterable(value):
            raise self.wrong_type(value)
        if self.wrap_stream(value) is not value:
            # Nothing here could remember that it has been read, so a second save would be empty.
            raise not_in_a_field(value)
        refuse_if_guarded(writer, _LATER)
        serializer = self._serializer(writer.registry)
        whole = type(value) in WHOLE_TYPES.values()
        marks: dict[str, Any] = {"type": type(value).__name__} if whole else {}
        if (
            serializer
            and not self._has_json_items
            and _needs_encoding(serializer, self._has_classes)
        ):
            marks["encoded"] = True
            if whole:
                value = self._item.encode_all(value, writer)
            else:
                value = ItemStream.encoding(value, self._item, writer.registry)
        elif serializer and self._has_versions:
            raise _loses_version(serializer)
        return add_ref({"value_stream": value}, serializer, self._spec.storage, writer) | marks

    def decode(self, data: Any, reader: Reader) -> Any:
        if not is_stream_ref(data, reader):
            return self._inline.decode(data, reader)
        refuse_if_guarded(reader, _LATER)
        content = content_at(data["ref"], reader)
        stream = content["value_stream"]
        if cls := WHOLE_TYPES.get(data.get("type")):
            items = list(stream)
            return cls(self._item.decode_all(items, reader) if "encoded" in data else items)
        if "encoded" in data or (self._has_classes and serializer_name(content) == JSON_LINES):
            return ItemStream.decoding(stream, self._item, reader)
        return stream

    @cached_property
    def _lenient(self) -> Codec:
        """Nothing checks an `Iterable` of TypedDicts, so programs put replies and dumps in it."""
        of_dicts = any(isinstance(it, TypedDictCodec) for it in self._item.alternatives())
        if of_dicts and can_be_bypassed(self.as_list):
            return CollectionCodec(Iterable, LenientCodec(self._item, ANY))
        return self._inline

    def _stays_inline(self, value: Any) -> bool:
        """Say whether this is a collection under an `Iterable` without a spec."""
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
            self._has_json_items or isinstance(self._item, BytesCodec | ForeignCodec)
        ):
            return registry.get_serializer(JSON_LINES)
        return serializer
