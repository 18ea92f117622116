"""MessagePack, for values and for streams."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from types import NoneType
from typing import Any

from labox_orm.core import Serializer, StreamSerializer, needs_extra
from labox_orm.serializers import STREAM, VALUE, PlainFormat, ValuePath, decoding, decoding_stream

with needs_extra("msgpack"):
    import msgpack

__all__ = ["MsgPackSerializer", "MsgPackStreamSerializer"]

_SCALARS: frozenset[type] = frozenset([str, bytes, int, float, bool, NoneType])
_MSGPACK = PlainFormat(
    "MessagePack keeps dicts, lists, str, bytes, int, float, bool and None.",
    scalars=_SCALARS,
    keys=_SCALARS,
    ints=range(-(2**63), 2**64),
    int_limit="64 bits",
)
_MAX_STREAM_ITEM = 1 << 30


class MsgPackSerializer(Serializer[Any]):
    """What JSON keeps, and also bytes and keys of any scalar type. Ints have at most 64 bits.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If anything in the value would load as another type, or is too large.

    Examples:
        >>> from labox_orm.extra.msgpack import MsgPackSerializer
        >>> manifest = save(session, StorableValue({1: b"raw"}, MsgPackSerializer))
        >>> load(session, manifest).value
        {1: b'raw'}
    """

    name = "labox.msgpack.value@v1"
    content_type = "application/vnd.msgpack"

    def serialize(self, value: Any, /) -> bytes:
        return _encode(value, VALUE)

    def deserialize(self, data: bytes, /) -> Any:
        with decoding("MessagePack"):
            return msgpack.unpackb(data, strict_map_key=False)

    def is_immutable(self, value: Any, /) -> bool:
        return type(value) in _SCALARS


class MsgPackStreamSerializer(StreamSerializer[Any]):
    """A stream of what `MsgPackSerializer` takes, one after the other.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If `MsgPackSerializer` would refuse a value, or one exceeds 1 GiB.

    Examples:
        >>> from labox_orm.extra.msgpack import MsgPackStreamSerializer
        >>> manifest = save(session, StorableStream([{1: b"a"}, 2], MsgPackStreamSerializer))
        >>> list(load(session, manifest).value_stream)
        [{1: b'a'}, 2]
    """

    name = "labox.msgpack.stream@v1"
    content_type = "application/vnd.msgpack"

    def serialize_stream(self, values: Iterator[Any], /) -> Iterator[bytes]:
        for index, value in enumerate(values):
            data = _encode(value, STREAM.at(index))
            if len(data) > _MAX_STREAM_ITEM:
                raise STREAM.at(index).refusal("takes more than 1 GiB. Split it.")
            yield data

    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[Any]:
        return decoding_stream("MessagePack", _decode_stream, chunks)


def _encode(value: Any, path: ValuePath) -> bytes:
    if not _MSGPACK.has_plain_types(value):
        _MSGPACK.check(value, path)
    try:
        data: bytes = msgpack.packb(value)
    except (OverflowError, ValueError):
        _MSGPACK.check(value, path)
        raise
    return data


def _decode_stream(chunks: Iterator[bytes]) -> Iterator[Any]:
    # Unpacking allocates a list at the length that the data claims. Skipping allocates nothing, so
    # a value is unpacked only once skipping has shown that all of it is there.
    skipper = msgpack.Unpacker(max_buffer_size=2 * _MAX_STREAM_ITEM - 1)
    pending, start = bytearray(), 0
    for chunk in chunks:
        skipper.feed(chunk)
        pending += chunk
        with suppress(msgpack.OutOfData):
            while True:
                skipper.skip()
                size, start = skipper.tell() - start, skipper.tell()
                yield msgpack.unpackb(pending[:size], strict_map_key=False)
                del pending[:size]
    if pending:
        raise ValueError("the last value is cut short")
