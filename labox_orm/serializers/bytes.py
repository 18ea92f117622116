"""Bytes, stored as they are."""

from __future__ import annotations

from collections.abc import Iterator

from labox_orm.core import Buffer, Serializer, StreamSerializer
from labox_orm.serializers.errors import STREAM, VALUE, wrong_type


class BytesSerializer(Serializer[bytes]):
    """A `bytes` value, unchanged and uncopied.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If the value is not exactly a `bytes`.

    Examples:
        >>> from labox_orm.builtin import BytesSerializer
        >>> manifest = save(session, StorableValue(b"raw", BytesSerializer))
        >>> load(session, manifest).value
        b'raw'
    """

    name = "labox.bytes.value@v1"
    types = (bytes,)

    def serialize(self, value: bytes, /) -> bytes:
        if type(value) is not bytes:
            raise wrong_type(value, VALUE, "BytesSerializer takes bytes.")
        return value

    def deserialize(self, data: bytes, /) -> bytes:
        return data

    def is_immutable(self, value: bytes, /) -> bool:
        return type(value) is bytes


class BytesStreamSerializer(StreamSerializer[Buffer]):
    """One run of bytes, given in chunks. It loads as `bytes` chunks, cut at other offsets.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a chunk is not a `bytes`, `bytearray` or `memoryview`.

    Examples:
        >>> from labox_orm.builtin import BytesStreamSerializer
        >>> manifest = save(session, StorableStream([b"ab", b"c"], BytesStreamSerializer))
        >>> b"".join(load(session, manifest).value_stream)
        b'abc'
    """

    name = "labox.bytes.stream@v1"
    types = (bytes, bytearray, memoryview)

    def serialize_stream(self, values: Iterator[Buffer], /) -> Iterator[bytes]:
        for index, chunk in enumerate(values):
            if type(chunk) not in self.types:
                raise wrong_type(chunk, STREAM.at(index), "A stream of bytes takes bytes.")
            # This copies only a mutable buffer, which its producer may refill before it is written.
            yield bytes(chunk)

    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[bytes]:
        yield from filter(None, chunks)
