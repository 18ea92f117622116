"""Storables inside another value, which find their class again by its id."""

from __future__ import annotations

from copy import copy
from typing import Any
from uuid import UUID

from labox_orm.codec.base import MARKER, CodecError, Mismatch, Reader, Writer, codec_for
from labox_orm.codec.body import BodyUnpacker, generic_origin, repack_with_notices
from labox_orm.codec.contents import add_content, content_at
from labox_orm.core import LaboxError, Storable, type_name


def is_inlined(cls: type) -> bool:
    """Say whether instances go into the enclosing body, having no storing of their own."""
    if not issubclass(cls, Storable):
        return True
    unpacker = cls.storable_config().unpacker
    return unpacker is None or (isinstance(unpacker, BodyUnpacker) and unpacker._inlines(cls))


def own_class_id(cls: Any) -> str | None:
    """Return the id that leads back to this very class, which that of a `Box[int]` does not."""
    if not (isinstance(cls, type) and issubclass(cls, Storable) and generic_origin(cls) is cls):
        return None
    class_id = cls.storable_config().class_id
    return class_id.hex if class_id else None


def encode_storable(value: Storable, writer: Writer) -> dict[str, Any]:
    cls = type(value)
    config = cls.storable_config()
    if config.class_id is None or config.unpacker is None:
        raise Mismatch(
            f"{type_name(cls)} is not the declared type and has no "
            f"{'unpacker' if config.class_id else 'class id'}, so it would not load as itself. "
            "Give it one, or declare it."
        )
    data: dict[str, Any] = {MARKER: "storable", "class_id": config.class_id.hex}
    if is_inlined(cls):
        return data | {"value": codec_for(generic_origin(cls)).encode_own(value, writer)}
    names = {}
    try:
        contents: Any = config.unpacker.unpack_object(value, writer.registry)
        for name, content in contents.items():
            serializer, storage = content.get("serializer"), content.get("storage")
            names[name] = add_content(copy(content), serializer, storage, writer, f".{name}")
    except (CodecError, RecursionError):
        raise
    except Exception as error:
        raise CodecError.of(error, f"the unpacker {config.unpacker.name!r}") from error
    return data | {"unpacker": config.unpacker.name, "contents": names}


def decode_storable(data: dict[str, Any], reader: Reader) -> Any:
    try:
        cls = reader.registry.get_storable(UUID(data["class_id"]))
        if "value" in data:
            return codec_for(cls).decode(data["value"], reader)
        unpacker = cls.storable_config().unpacker
        if unpacker is None or unpacker.name != data["unpacker"]:
            unpacker = reader.registry.get_unpacker(data["unpacker"])
    except LaboxError as error:
        raise CodecError.of(error) from None
    contents = {name: content_at(ref, reader) for name, ref in data["contents"].items()}
    try:
        value, notices = repack_with_notices(unpacker, cls, contents, reader.registry)
    except Exception as error:
        raise CodecError.of(error, f"the unpacker {unpacker.name!r}") from error
    reader.notices += notices
    return value
