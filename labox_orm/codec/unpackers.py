"""The unpackers that store a value as a body, with other contents beside it.

`import labox_orm` loads this module, so it imports what needs the codecs only on first use.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from labox_orm.codec.base import JSON, Codec, Reader, Writer, codec_for
from labox_orm.codec.body import (
    InliningUnpacker,
    Upgrade,
    current_load,
    generic_origin,
    has_body_hooks,
    report_notices,
)
from labox_orm.codec.contents import serializer_name
from labox_orm.codec.errors import CodecError, Mismatch, load_error, root_name, too_deep
from labox_orm.codec.introspection import children_of
from labox_orm.codec.type_hints import has_classes
from labox_orm.core import (
    SERIALIZERS,
    Registry,
    SerializationError,
    Unpacked,
    Unpacker,
    WrongTypeError,
    declare,
    type_name,
)

T = TypeVar("T")


class BodyUnpacker(InliningUnpacker[T]):
    """Stores an instance through the codec of its class."""

    _stores_class_version = True

    def unpack_object(self, obj: T, registry: Registry, /) -> Mapping[str, Unpacked]:
        return self._unpack(generic_origin(type(obj)), obj, registry, own=True)

    def repack_object(self, cls: Any, contents: Mapping[str, Any], registry: Registry, /) -> T:
        load = current_load.get()
        reader = Reader(registry, contents)
        try:
            data = contents["body"]["value"]
            if load is None or load.upgrade is None:
                obj: T = self._decode(cls, data, reader)
            else:
                obj = self._decode_or_upgrade(cls, data, reader, load.upgrade)
        except CodecError as error:
            raise load_error(error, cls) from error.__cause__
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise SerializationError(
                f"{root_name(cls)}: the body is not in the form that {self.name} writes "
                f"({type_name(type(error))}). Restore it from a backup, or assign a new value."
            ) from error
        if reader.notices:
            report_notices(reader.notices, cls)
        return obj

    def is_immutable(self, obj: T, /) -> bool:
        return _frozen_check()(obj, self)

    def _unpack(self, annotation: Any, obj: Any, registry: Registry, own: bool) -> dict[str, Any]:
        writer = Writer(registry)
        try:
            codec = codec_for(annotation)
            data = writer.write(codec.encode_own if own else codec.encode, obj)
        except CodecError as error:
            raise error.as_error(root_name(annotation)) from error.__cause__
        except RecursionError:
            raise too_deep().as_error(root_name(annotation)) from None
        if has_body_hooks(type(obj)):
            serializer = registry.get_serializer(obj.storable_body_serializer(registry))
            storage = registry.get_storage(obj.storable_body_storage(registry))
        else:
            serializer, storage = registry.get_serializer(JSON), registry.default_storage
        body = {"serializer": serializer, "storage": storage, "value": data}
        return {"body": body, **writer.contents}

    def _decode(self, annotation: Any, data: Any, reader: Reader) -> Any:
        try:
            return codec_for(annotation).decode(data, reader)
        except Mismatch:
            if not _is_built(annotation, data, reader):
                raise
            reader.notices.clear()
            return data

    def _decode_or_upgrade(
        self, annotation: Any, data: Any, reader: Reader, upgrade: Upgrade
    ) -> Any:
        with suppress(Mismatch):
            obj = self._decode(annotation, data, reader)
            if not any(notice.dropped for notice in reader.notices):
                return obj
        from labox_orm.codec.evolution.upgrades import upgrade_column

        reader.notices.clear()
        return upgrade_column(annotation, upgrade, data, reader)


def _is_built(annotation: Any, data: Any, reader: Reader) -> bool:
    """Say whether a user's serializer has read the body as the classes themselves."""
    name = serializer_name(reader.contents["body"]) or JSON
    return (
        name not in SERIALIZERS and has_classes(annotation) and codec_for(annotation).accepts(data)
    )


@cache
def _frozen_check() -> Callable[[Any, Unpacker[Any]], bool]:
    # This is cached because every load asks, and an import statement is slow.
    from labox_orm.codec.frozen import is_frozen

    return is_frozen


class TypeUnpacker(BodyUnpacker[Any]):
    """Stores the values of a plain model, a dataclass or a type expression, which have no class id.

    The annotation is only for saving. On loading, the caller passes it as the class.
    """

    name = "labox.typed@v1"

    def __init__(self, annotation: Any = Any) -> None:
        super().__init__()
        self.annotation = annotation

    def check(self, value: object) -> None:
        """Refuse a value of another type. A model's fields are checked only when it is saved."""
        try:
            accepted = codec_for(self.annotation).accepts(value)
        except RecursionError:
            raise too_deep().as_error("value") from None
        if not accepted:
            found = type_name(type(value))
            if isinstance(value, list | tuple | set | frozenset | dict) and value:
                found = f"this {found}: check its items too"
            error = WrongTypeError(
                f"expected {type_name(self.annotation)}, not {found}. Convert the value first."
            )
            error.path = tuple(_wrong_item(codec_for(self.annotation), value).keys[::-1])
            raise error

    def unpack_object(self, obj: Any, registry: Registry, /) -> Mapping[str, Unpacked]:
        return self._unpack(self.annotation, obj, registry, own=False)

    def _decode(self, annotation: Any, data: Any, reader: Reader) -> Any:
        try:
            return super()._decode(annotation, data, reader)
        except Mismatch as mismatch:
            from labox_orm.codec.evolution.upgrades import convert_column

            reader.notices.clear()
            return convert_column(annotation, data, reader, mismatch)


def _wrong_item(codec: Codec, value: Any) -> CodecError:
    """Find the first item for which a codec does not accept a value."""
    for key, item in children_of(value) or ():
        codecs = [found for it in codec.alternatives() if (found := it.item_codec(value, key))]
        if codecs and not any(it.accepts(item) for it in codecs):
            return _wrong_item(codecs[0], item).at_key(key)
    return CodecError("")


declare(Unpacker, TypeUnpacker())
