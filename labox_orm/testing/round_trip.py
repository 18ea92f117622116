"""Checks for serializers and unpackers: what goes through bytes must come back equal."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from labox_orm.codec import pieces_of
from labox_orm.core import (
    MAX_CONTENTS,
    Buffer,
    Registry,
    SerializationError,
    Serializer,
    Stream,
    StreamSerializer,
    Unpacker,
    check_name,
    name_of,
)
from labox_orm.storages import MemoryStorage
from labox_orm.testing.compare import Equal, failing_as, require, require_equal

T = TypeVar("T")

_UNSTABLE = "the same value gave different bytes, so every commit would take it for edited"


def check_serializer(
    serializer: Serializer[T],
    values: Iterable[T],
    *,
    refused: Iterable[object] = (),
    equal: Equal | None = None,
) -> None:
    """Check that values come back equal in value and type, and always give the same bytes.

    Args:
        serializer: The serializer to check.
        values: Values that it must keep.
        refused: Values for which it must raise `SerializationError`.
        equal: Compares a saved value with the loaded one. The default goes through containers,
            models, arrays and frames, takes NaN as equal to NaN, and compares every type.

    Raises:
        AssertionError: With the value and what went wrong.

    Examples:
        >>> from labox_orm.builtin import JsonSerializer
        >>> from labox_orm.testing import check_serializer
        >>> check_serializer(JsonSerializer(), [{"a": [1.5]}, None], refused=[(1, 2)])
        >>> check_serializer(JsonSerializer(), [(1, 2)])
        Traceback (most recent call last):
        AssertionError: JsonSerializer("labox.json.value@v1") fails on values[0]: it raised ...
    """
    values, refused = list(values), list(refused)
    _check_setup(serializer, Serializer, values or refused)
    for index, value in enumerate(values):
        with failing_as(f"{serializer!r} fails on values[{index}]"):
            data = _to_bytes(serializer, value)
            require(_to_bytes(serializer, value) == data, _UNSTABLE)
            one, other = serializer.deserialize(data), serializer.deserialize(data)
            require_equal(value, one, "value", equal)
            require(_to_bytes(serializer, one) == _to_bytes(serializer, other), _UNSTABLE)
            require(isinstance(serializer.content_type_of(value), str), "it has no content type")
    _require_refusals(_to_bytes, serializer, refused)


def check_stream_serializer(
    serializer: StreamSerializer[T],
    streams: Iterable[Iterable[T]],
    *,
    refused: Iterable[Iterable[object]] = (),
    equal: Equal | None = None,
) -> None:
    """Check that streams come back equal, wherever their bytes are cut into chunks.

    The empty stream is always checked too. A serializer whose `types` has `bytes` may give back
    the same bytes in other chunks.

    Args:
        serializer: The stream serializer to check.
        streams: Streams that it must keep, each a list of values.
        refused: Streams for which it must raise `SerializationError`.
        equal: Compares a saved value with the loaded one, as in `check_serializer`.

    Raises:
        AssertionError: With the stream, the cuts and what went wrong.

    Examples:
        >>> from labox_orm.builtin import JsonStreamSerializer
        >>> from labox_orm.testing import check_stream_serializer
        >>> check_stream_serializer(JsonStreamSerializer(), [[1, {"a": 2}]], refused=[[b"raw"]])
    """
    named = {f"streams[{index}]": list(stream) for index, stream in enumerate(streams)}
    refused = list(refused)
    _check_setup(serializer, StreamSerializer, named or refused)
    named["the empty stream"] = []
    for name, values in named.items():
        with failing_as(f"{serializer!r} fails on {name}"):
            data = _stream_to_bytes(serializer, values)
            require(_stream_to_bytes(serializer, values) == data, _UNSTABLE)
            for how, chunks in _cuts(data):
                with failing_as(f"read {how}"):
                    loaded = list(serializer.deserialize_stream(iter(chunks)))
                    _require_same_stream(serializer, values, loaded, equal)
    _require_refusals(_stream_to_bytes, serializer, refused)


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

    Examples:
        >>> from labox_orm.testing import check_unpacker
        >>> check_unpacker(StorableModelUnpacker(), [Trial(site="north", counts=[1, 2])])
    """
    objects = list(objects)
    registry = registry or Registry(storages=[MemoryStorage()])
    _check_setup(unpacker, Unpacker, objects)
    for index, obj in enumerate(objects):
        with failing_as(f"{unpacker!r} fails on objects[{index}]"):
            stored, contents = _through_bytes(unpacker, obj, registry)
            require(
                _through_bytes(unpacker, obj, registry)[0] == stored,
                "the same object gave different contents, so every commit would take it for edited",
            )
            require_equal(obj, unpacker.repack_object(type(obj), contents, registry), "obj", equal)


def _to_bytes(serializer: Serializer[Any], value: object) -> bytes:
    return b"".join(map(_copied, pieces_of(value, serializer)))


def _stream_to_bytes(serializer: StreamSerializer[Any], values: Iterable[object]) -> bytes:
    return b"".join(map(_copied, serializer.serialize_stream(iter(values))))


def _copied(piece: object) -> bytes:
    if not isinstance(piece, Buffer):
        raise AssertionError(f"it gave {type(piece).__name__} where bytes were expected")
    return bytes(piece)


def _check_setup(component: Any, kind: type, samples: object) -> None:
    with failing_as(f"{component!r} cannot be checked"):
        require(isinstance(component, kind), f"it is not an instance of {kind.__name__}")
        name_of(component)
        require(samples, "nothing was given to check it with")


def _require_refusals(write: Callable[..., bytes], serializer: object, refused: list[Any]) -> None:
    for index, value in enumerate(refused):
        with failing_as(f"{serializer!r} fails on refused[{index}]"), suppress(SerializationError):
            write(serializer, value)
            raise AssertionError("it raised no SerializationError")


def _require_same_stream(
    serializer: StreamSerializer[Any], saved: list[Any], loaded: list[Any], equal: Equal | None
) -> None:
    if bytes in serializer.types and all(isinstance(value, Buffer) for value in saved):
        require(b"".join(saved) == b"".join(loaded), "other bytes were loaded than were saved")
        return
    require(len(saved) == len(loaded), f"{len(saved)} values were saved and {len(loaded)} loaded")
    for index, pair in enumerate(zip(saved, loaded, strict=True)):
        require_equal(*pair, f"stream[{index}]", equal)


def _cuts(data: bytes) -> Iterator[tuple[str, list[bytes]]]:
    yield "in one chunk", [data] if data else []
    size = 1 + len(data) // 10_000
    yield f"in chunks of {size}", [data[at : at + size] for at in range(0, len(data), size)]
    if len(data) > 1:
        cuts = sorted(random.Random(0).sample(range(1, len(data)), min(len(data) // 2, 7)))
        yield (
            f"cut at {cuts}",
            [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True)],
        )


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
        data = _to_bytes(writer, content["value"])
        reader: Any = registry.get_serializer(writer.name)
        loaded["value"] = reader.deserialize(data)
    else:
        values = list(Stream(content["value_stream"]))
        writer = named or registry.infer_stream_serializer(type(values[0]) if values else dict)
        if not isinstance(writer, StreamSerializer):
            raise AssertionError(f"a stream cannot have the value serializer {writer!r}")
        data = _stream_to_bytes(writer, values)
        reader = registry.get_serializer(writer.name)
        loaded["value_stream"] = Stream(list(reader.deserialize_stream(iter([data]))))
    return data, loaded | {"serializer": reader}
