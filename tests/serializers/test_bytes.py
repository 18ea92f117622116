from labox_orm.builtin import BytesSerializer, BytesStreamSerializer
from labox_orm.testing import check_serializer, check_stream_serializer


def test_bytes_are_stored_without_a_copy():
    serializer, value = BytesSerializer(), b"\xff\x00" * 10
    check_serializer(serializer, [value, b""], refused=["text", bytearray(1), memoryview(b"a")])
    assert serializer.serialize(value) is serializer.deserialize(value) is value
    assert serializer.is_immutable(value)


def test_a_stream_keeps_its_bytes():
    streams = [[b"ab", b"", b"\xff\x00"], [bytearray(b"a"), memoryview(b"bc")]]
    check_stream_serializer(BytesStreamSerializer(), streams, refused=[[b"a", "b"], [3]])


def test_a_buffer_that_is_filled_again_does_not_change_earlier_chunks():
    def chunks():
        buffer = bytearray(1)
        for buffer[0] in b"abc":
            yield buffer

    assert list(BytesStreamSerializer().serialize_stream(chunks())) == [b"a", b"b", b"c"]
