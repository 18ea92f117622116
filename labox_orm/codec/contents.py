"""Values that a serializer writes: embedded in the body, or as contents of their own."""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from labox_orm.codec.base import JSON, MARKER, VALUE_NOTES, Reader, Writer, marker_of
from labox_orm.codec.errors import CodecError
from labox_orm.core import (
    MAX_CONTENTS,
    MAX_NAME_LENGTH,
    Buffer,
    LaboxError,
    NotRegisteredError,
    Registry,
    Serializer,
    SerializerSpec,
    StorageSpec,
    is_built_in,
)

MAX_EMBEDDED = 1024 * 1024
WHOLE_TYPES: dict[str, type] = {"list": list, "tuple": tuple}
"""The types that can be written as a stream, and still load whole."""


class SerializedValue(dict[str, Any]):
    """An `UnpackedValue` that was serialized to learn its size, and need not be again."""

    pieces: Sequence[Buffer]


def serializer_for(cls: type, registry: Registry) -> Serializer[Any] | None:
    """Return the serializer that the registry has for a class, or None.

    A built-in serializer does not serve a subclass of its types, which would not load as itself.
    """
    try:
        serializer = registry.infer_serializer(cls)
    except NotRegisteredError:
        return None
    return None if cls not in serializer.types and is_built_in(serializer.name) else serializer


def find_serializer(cls: type, writer: Writer) -> Serializer[Any] | None:
    """Call `serializer_for` from a codec, so that an error gathers its path."""
    try:
        return serializer_for(cls, writer.registry)
    except LaboxError as error:
        raise CodecError.of(error) from error


def add_content(
    content: dict[str, Any],
    serializer: SerializerSpec | None,
    storage: StorageSpec | None,
    writer: Writer,
    suffix: str = "",
) -> str:
    """Complete a content, add it beside the body, and return its name."""
    if writer.alone:
        raise CodecError(
            "a file, a stream or a value with a storage of its own cannot be inside a stream's "
            "item, a frame or a figure. Put it in a model's field or in a list."
        )
    if len(writer.contents) + 1 >= MAX_CONTENTS:
        raise CodecError(
            f"the value has more than {MAX_CONTENTS} contents. Spread it over several rows, "
            "or use a stream."
        )
    number = f".{len(writer.contents) + 1}"
    name = f"ref.{writer.label}{suffix}"[: MAX_NAME_LENGTH - len(number)] + number
    writer.contents[name] = content
    try:
        content["serializer"] = serializer and writer.registry.get_serializer(serializer)
        content["storage"] = writer.registry.get_storage(storage)
    except LaboxError as error:
        raise CodecError.of(error) from None
    return name


def add_ref(
    content: dict[str, Any],
    serializer: SerializerSpec | None,
    storage: StorageSpec | None,
    writer: Writer,
) -> dict[str, Any]:
    """Add a content beside the body, and return the marker that stands for it there."""
    return {MARKER: "ref", "ref": add_content(content, serializer, storage, writer)}


def embed(value: Any, serializer: Serializer[Any], writer: Writer) -> dict[str, Any]:
    """Put a value's bytes in the body or, if they are many, beside it."""
    try:
        pieces = pieces_of(value, serializer)
    except Exception as error:
        raise CodecError.of(error, repr(serializer)) from error
    if writer.alone or sum(memoryview(piece).nbytes for piece in pieces) <= MAX_EMBEDDED:
        return embedded(value, serializer, pieces)
    content = SerializedValue(value=value)
    content.pieces = pieces
    return add_ref(content, serializer, None, writer)


def pieces_of(value: Any, serializer: Serializer[Any]) -> Sequence[Buffer]:
    data: Any = serializer.serialize(value)
    return data if isinstance(data, list | tuple) else [data]


def embedded(value: Any, serializer: Serializer[Any], pieces: Sequence[Buffer]) -> dict[str, Any]:
    """Return the marker that carries a value's serialized bytes."""
    return {
        MARKER: "content",
        "content_base64": b64encode(b"".join(map(bytes, pieces))).decode(),
        "content_encoding": serializer.content_encoding,
        "content_type": serializer.content_type_of(value),
        "serializer_name": serializer.name,
    }


def read_content(data: dict[str, Any], reader: Reader) -> tuple[Any, bool]:
    """Return the value behind a `ref` or `content` marker, and whether it is yet to be decoded."""
    if data[MARKER] == "content":
        name = data["serializer_name"]
        try:
            serializer: Any = reader.registry.get_serializer(name)
            value = serializer.deserialize(b64decode(data["content_base64"], validate=True))
        except Exception as error:
            raise CodecError.of(error, f"the serializer {name!r:.80}") from error
    else:
        content = content_at(data["ref"], reader)
        if "value_stream" in content:
            stream, cls = content["value_stream"], WHOLE_TYPES.get(data.get("type", ""))
            if "encoded" in data:
                return list(stream), True
            return (cls(stream) if cls else stream), False
        value, name = content["value"], serializer_name(content)
    return value, name == JSON or "encoded" in data


def path_to(data: Any, name: str) -> list[str | int] | None:
    """Return the fields, keys and indexes under which a body refers to a content, if it does."""
    children: Iterable[tuple[Any, Any]] = enumerate(data) if type(data) is list else ()
    match marker_of(data):
        case None if type(data) is dict:
            noted = (
                pair for kind in VALUE_NOTES for pair in data.get(MARKER, {}).get(kind, {}).items()
            )
            children = [*(pair for pair in data.items() if pair[0] != MARKER), *noted]
        case None:
            pass
        case "pairs":
            children = data["items"]
        case "root":
            return path_to(data["value"]["root"], name)
        case _:
            if name == data.get("ref") or name in data.get("contents", {}).values():
                return []
            return path_to(data.get("value"), name)
    for key, child in children:
        if (path := path_to(child, name)) is not None:
            return [key if type(key) in (str, int) else repr(key), *path]
    return None


def is_stream_ref(data: Any, reader: Reader) -> bool:
    return marker_of(data) == "ref" and "value_stream" in content_at(data["ref"], reader)


def serializer_name(content: Mapping[str, Any]) -> str | None:
    """Return the name of the serializer that has read a loaded content, if it says."""
    return getattr(content.get("serializer"), "name", None)


def content_at(name: str, reader: Reader) -> Any:
    if name not in reader.contents:
        raise CodecError(f"the body refers to a content {name!r:.80}, which its manifest lacks.")
    return reader.contents[name]
