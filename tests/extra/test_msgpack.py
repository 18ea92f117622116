import tracemalloc

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labox_orm import SerializationError
from labox_orm.extra.msgpack import MsgPackSerializer, MsgPackStreamSerializer
from labox_orm.testing import check_serializer, check_stream_serializer
from tests.extra.support import dump_stream, load_stream, nested, refusal, self_containing

VALUE, STREAM = MsgPackSerializer(), MsgPackStreamSerializer()
keys = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.text() | st.binary()
values = st.recursive(
    keys | st.floats(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=6,
)


@given(st.lists(values, max_size=4), st.lists(st.integers(0, 300), max_size=6))
def test_any_value_and_any_stream_come_back(stream, cuts):
    check_serializer(VALUE, [stream])
    assert repr(load_stream(STREAM, dump_stream(STREAM, stream), cuts)) == repr(stream)


def test_it_is_plain_msgpack():
    stream = [{"a": b"\xff", 1: [1.5]}, None, b"x" * 70_000, nested(100)]
    check_stream_serializer(STREAM, [stream], refused=[[1, (2,)]])
    assert dump_stream(STREAM, stream) == b"".join(map(msgpack.packb, stream))


@pytest.mark.parametrize("bad", [(1,), bytearray(1), 2**64, "\ud800", {(1,): 2}, self_containing()])
def test_what_msgpack_would_change_is_refused_with_its_path(bad):
    assert "value['a'][0]" in refusal(VALUE, {"a": [bad]})


@pytest.mark.parametrize(
    "data", [b"\xdd\x05\xff\xff\xff\1", b"\xc6\x7f\xff\xff\xffa", b"\xc1", b"\x92\1", b"\x81\x90\1"]
)
def test_damage_is_reported_without_allocating_what_it_claims(data):
    tracemalloc.start()
    try:
        for load in (VALUE.deserialize, lambda data: load_stream(STREAM, data)):
            with pytest.raises(SerializationError, match="not valid MessagePack"):
                load(data)
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()


def test_a_value_too_large_to_read_from_a_stream_is_refused(monkeypatch):
    monkeypatch.setattr("labox_orm.extra.msgpack._MAX_STREAM_ITEM", 10)
    with pytest.raises(SerializationError, match=r"stream\[1\] takes more than 1 GiB"):
        dump_stream(STREAM, [b"", bytes(10)])
