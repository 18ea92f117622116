import enum
import json
from collections import OrderedDict
from datetime import datetime
from decimal import Decimal
from math import inf, nan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labox_orm import SerializationError
from labox_orm.builtin import JsonSerializer, JsonStreamSerializer
from labox_orm.testing import check_serializer, check_stream_serializer
from tests.extra.support import dump_stream, load_stream, nested, refusal, self_containing

JSON, LINES = JsonSerializer(), JsonStreamSerializer()
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=4),
    max_leaves=10,
)


class Colour(enum.StrEnum):
    RED = "red"


def test_awkward_numbers_and_text_come_back():
    numbers = [nan, inf, -inf, -0.0, 1.0, 1e22, 5e-324, 2**70 + 1, 1 - 10**4299]
    check_serializer(JSON, [numbers, "\0\u2028😀", "1" * 5000, {"__labox__": 1}, nested(100)])


@given(values)
def test_any_json_value_comes_back_and_the_standard_parser_agrees(value):
    check_serializer(JSON, [value])
    assert repr(json.loads(JSON.serialize(value))) == repr(value)


@pytest.mark.parametrize(
    "bad",
    [
        (1, 2),
        {1},
        b"x",
        Decimal("1.10"),
        datetime(2020, 1, 1),
        Colour.RED,
        np.float64(1),
        OrderedDict(),
        {1: "a"},
        {Colour.RED: 1},
        "\ud800",
        {"\ud800": 1},
        pytest.param(-(10**4299), id="long"),
    ],
)
def test_what_json_would_change_is_refused_with_its_path(bad):
    assert "value['a'][1]" in refusal(JSON, {"a": [0, bad]})
    assert "value" + "[0]" * 20 in refusal(
        JSON, json.loads("[" * 20 + "0" + "]" * 20, parse_int=lambda _: bad)
    )


def test_cycles_and_excess_depth_are_refused():
    assert "value['items'][1] contains itself" in refusal(JSON, self_containing())
    assert "more than 100 levels" in refusal(JSON, nested(101))
    assert "more than 100 levels" in refusal(JSON, nested(5000))


@pytest.mark.parametrize(
    "data", [b"", b'{"a":', b'"\xff"', b"1 2", pytest.param(b"[" * 10**5, id="deep")]
)
def test_damaged_json_is_reported(data):
    with pytest.raises(SerializationError, match="not valid JSON"):
        JSON.deserialize(data)


@given(st.lists(values, max_size=4), st.lists(st.integers(0, 500), max_size=6))
def test_lines_come_back_wherever_they_are_cut(stream, cuts):
    assert repr(load_stream(LINES, dump_stream(LINES, stream), cuts)) == repr(stream)


def test_a_stream_is_json_lines():
    check_stream_serializer(LINES, [[{"a": "é\n"}, None, nan]], refused=[[1, (2,)]])
    assert dump_stream(LINES, [{"a": "\n"}, 2]) == b'{"a":"\\n"}\n2\n'
    with pytest.raises(SerializationError, match=r"stream\[1\]\['a'\]"):
        dump_stream(LINES, [1, {"a": ()}])


def test_a_number_cut_short_does_not_pass_for_a_smaller_one():
    with pytest.raises(SerializationError, match="cut short"):
        load_stream(LINES, b"1\n23")


def test_a_long_list_is_checked_to_its_last_item():
    serializer, numbers = JsonSerializer(), list(range(100))
    assert serializer.deserialize(serializer.serialize(numbers)) == numbers
    with pytest.raises(SerializationError, match=r"value\[100\] is of type tuple"):
        serializer.serialize([*numbers, ()])
