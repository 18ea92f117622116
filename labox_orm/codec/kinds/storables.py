"""Storables inside another value, which find their class again by its id."""

from __future__ import annotations

from copy import copy
from typing import Any
from uuid import UUID

from labox_orm.codec.base import MARKER, Reader, Writer, codec_for
from labox_orm.codec.body import generic_origin, is_inlined, repack_with_notices
from labox_orm.codec.contents import add_content, content_at
from labox_orm.codec.errors import CodecError, Mismatch
from labox_orm.core import LaboxError, Storable, type_name


def encode_storable(value: Storable, writer: Writer) -> dict[str, Any]:
    """Return a marker with the class id, and either the value's data or its contents' names."""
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
