"""The check for unpackers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from labox_orm.core import (
    MAX_CONTENTS,
    Registry,
    Serializer,
    Stream,
    StreamSerializer,
    Unpacker,
    check_name,
    name_of,
)
from labox_orm.storages import MemoryStorage
from labox_orm.testing.compare import Equal, failing_as, require, require_equal
from labox_orm.testing.serializer import stream_to_bytes, to_bytes

T = TypeVar("T")


def check_unpacker(
    unpacker: Unpacker[T],
    objects: Iterable[T],
    *,
    registry: Registry | None = None,
    equal: Equal | None = None,
) -> None:
    """Check that objects come back equal after their contents have been through bytes.

    No database is needed, and nothing is written to a storage.

    Args:
        unpacker: The unpacker to check.
        objects: Objects that it must keep. Give their streams as lists, which can be read twice.
        registry: Needed if the contents name serializers or storages of your own.
        equal: Compares a saved object with the loaded one, as in `check_serializer`.

    Raises:
        AssertionError: With the object, the content and what went wrong.
    """
    objects = list(objects)
    registry = registry or Registry(storages=[MemoryStorage()])
    with failing_as(f"{unpacker!r} cannot be checked"):
        require(isinstance(unpacker, Unpacker), "it is not an instance of Unpacker")
        name_of(unpacker)
        require(objects, "nothing was given to check it with")
    for index, obj in enumerate(objects):
        with failing_as(f"{unpacker!r} fails on objects[{index}]"):
            stored, contents = _through_bytes(unpacker, obj, registry)
            require(
                _through_bytes(unpacker, obj, registry)[0] == stored,
                "the same object gave different contents, so every commit would take it for edited",
            )
            require_equal(obj, unpacker.repack_object(type(obj), contents, registry), "obj", equal)


def _through_bytes(
    unpacker: Unpacker[T], obj: T, registry: Registry
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Return the bytes of each content, and the contents as they would load."""
    unpacked = unpacker.unpack_object(obj, registry)
    require(isinstance(unpacked, Mapping), "unpack_object must return a dict of contents")
    require(len(unpacked) <= MAX_CONTENTS, f"it returned more than {MAX_CONTENTS} contents")
    stored, loaded = {}, {}
    for name, content in unpacked.items():
        with failing_as(f"content {name!r:.60}"):
            check_name(name, "The name of a content")
            stored[name], loaded[name] = _reloaded(content, registry)
    return stored, loaded


def _reloaded(content: Mapping[str, Any], registry: Registry) -> tuple[bytes, dict[str, Any]]:
    require(
        isinstance(content, Mapping)
        and content.keys() - {"serializer", "storage"} in ({"value"}, {"value_stream"}),
        'it must be a dict with "value" or "value_stream", and at most "serializer" and "storage"',
    )
    named = content.get("serializer") and registry.get_serializer(content["serializer"])
    loaded: dict[str, Any] = {"storage": registry.get_storage(content.get("storage"))}
    if "value" in content:
        writer = named or registry.infer_serializer(type(content["value"]))
        if not isinstance(writer, Serializer):
            raise AssertionError(f"a value cannot have the stream serializer {writer!r}")
        data = to_bytes(writer, content["value"])
        reader: Any = registry.get_serializer(writer.name)
        loaded["value"] = reader.deserialize(data)
    else:
        values = list(Stream(content["value_stream"]))
        writer = named or registry.infer_stream_serializer(type(values[0]) if values else dict)
        if not isinstance(writer, StreamSerializer):
            raise AssertionError(f"a stream cannot have the value serializer {writer!r}")
        data = stream_to_bytes(writer, values)
        reader = registry.get_serializer(writer.name)
        loaded["value_stream"] = Stream(list(reader.deserialize_stream(iter([data]))))
    return data, loaded | {"serializer": reader}
