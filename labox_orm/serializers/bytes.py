"""Bytes, stored as they are."""

from __future__ import annotations

from collections.abc import Iterator

from labox_orm.core import Buffer, Serializer, StreamSerializer
from labox_orm.serializers.errors import STREAM, VALUE, wrong_type


class BytesSerializer(Serializer[bytes]):
    """A `bytes` value, unchanged and uncopied."""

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
    """One run of bytes, given in chunks. It loads as `bytes` chunks that are cut elsewhere."""

    name = "labox.bytes.stream@v1"
    types = (bytes, bytearray, memoryview)

    def serialize_stream(self, values: Iterator[Buffer], /) -> Iterator[bytes]:
        for index, chunk in enumerate(values):
            if type(chunk) not in self.types:
                raise wrong_type(chunk, STREAM.at(index), "A stream of bytes takes bytes.")
            # Copies only a mutable buffer, which its producer may fill again before it is written.
            yield bytes(chunk)

    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[bytes]:
        yield from filter(None, chunks)
