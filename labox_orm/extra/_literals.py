"""The values of any type inside frames and figures: labels, attributes and cells of dtype object.

They are encoded as an `Any` field of a model is, but cannot have contents of their own.
"""

from __future__ import annotations

from typing import Any

from labox_orm.codec import CodecError, Reader, Writer, codec_for, too_deep, warn_of
from labox_orm.core import Registry
from labox_orm.serializers import ValuePath, added_attributes, decode_json, encode_json

# A serializer is given no registry, so these values can use only what ships with the library.
_REGISTRY = Registry()


def encode(value: Any, path: ValuePath) -> Any:
    return decode_json(dumps(value, path))


def dumps(value: Any, path: ValuePath) -> str:
    try:
        data = codec_for(Any).encode(value, Writer(_REGISTRY, alone=True))
    except CodecError as error:
        raise path.locate(error.as_error(str(path))) from error.__cause__
    except RecursionError:
        raise path.locate(too_deep().as_error(str(path))) from None
    return encode_json(data, path).decode()


def decode(data: Any) -> Any:
    reader = Reader(_REGISTRY, {})
    value = codec_for(Any).decode(data, reader)
    if reader.notices:
        warn_of(reader.notices, "a value in a frame or a figure")
    return value


def loads(text: str) -> Any:
    return decode(decode_json(text))


def encode_attributes(frame: object, path: ValuePath) -> dict[str, Any]:
    """Return the entry of a frame's note that has the attributes set on it, if there are any."""
    added = added_attributes(frame)
    encoded = {name: encode(item, path.attribute(name)) for name, item in added.items()}
    return {"attributes": encoded} if encoded else {}


def decode_attributes(frame: Any, note: dict[str, Any]) -> Any:
    vars(frame).update({name: decode(data) for name, data in note.get("attributes", {}).items()})
    return frame
