"""The unpacker of plain models, dataclasses and type expressions, which have no class id."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from labox_orm.codec.base import (
    Codec,
    CodecError,
    Mismatch,
    Reader,
    Writer,
    codec_for,
    too_deep,
)
from labox_orm.codec.body import BodyUnpacker
from labox_orm.core import Registry, Unpacked, Unpacker, WrongTypeError, declare, type_name


class TypeUnpacker(BodyUnpacker[Any]):
    """Stores values of one annotation. Any instance loads any annotation."""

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
        return self._unpack(self.annotation, obj, registry)

    def _encode(self, annotation: Any, obj: Any, writer: Writer) -> Any:
        return codec_for(annotation).encode(obj, writer)

    def _decode(self, annotation: Any, data: Any, reader: Reader) -> Any:
        try:
            return super()._decode(annotation, data, reader)
        except Mismatch as mismatch:
            from labox_orm.codec.evolution.changed_class import convert_column

            reader.notices.clear()
            return convert_column(annotation, data, reader, mismatch)


def _wrong_item(codec: Codec, value: Any) -> CodecError:
    """Find the first item for which a codec does not accept a value."""
    from labox_orm.codec.introspection import children_of

    for key, item in children_of(value) or ():
        parts = [part for it in codec.alternatives() if (part := it.item_codec(value, key))]
        if parts and not any(part.accepts(item) for part in parts):
            return _wrong_item(parts[0], item).at_key(key)
    return CodecError("")


declare(Unpacker, TypeUnpacker())
