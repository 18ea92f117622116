import itertools
import json
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pydantic import BaseModel

from labox_orm import Serializer, StorableValue, StreamSerializer
from labox_orm.builtin import JsonSerializer, JsonStreamSerializer
from labox_orm.testing import check_serializer, check_stream_serializer


class Fixed(Serializer):
    """Loads one value, whatever was saved."""

    name = "test.fixed@v1"

    def __init__(self, loaded, serialize=lambda: b""):
        self.loaded, self.bytes = loaded, serialize

    def serialize(self, value):
        return self.bytes()

    def deserialize(self, data):
        return self.loaded


@dataclass
class Point:
    x: object


class Model(BaseModel):
    x: object


class Plain:
    def __init__(self, x):
        self.x = x


class Slotted:
    __slots__ = ("x",)
    __init__ = Plain.__init__


@pytest.mark.parametrize(
    ("saved", "loaded"),
    [
        (1, True),
        (0.0, -0.0),
        ([1], [1, 2]),
        ({1: 1}, {"1": 1}),
        ({1}, {1.0}),
        (Decimal("1.10"), Decimal("1.1")),
        (datetime(2024, 1, 1, tzinfo=ZoneInfo("Europe/London")), datetime(2024, 1, 1, tzinfo=UTC)),
        (Point(1), Point(1.0)),
        (Model(x=1), Model(x=1.0)),
        (Plain(1), Plain(2)),
        (Slotted(1), Slotted(2)),
        (np.ones(2), np.ones(2, "f4")),
        (np.ones(2), np.array([1, np.nan])),
        (pd.Series([None], dtype=object), pd.Series([np.nan], dtype=object)),
        (pd.DataFrame({"a": [1.0]}), pd.DataFrame({"a": [1.0 + 1e-12]})),
        (pl.DataFrame({"a": [1]}), pl.DataFrame({"a": [2]})),
        (pa.table({"a": [1]}), pa.table({"a": [2]})),
    ],
)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_any_change_of_value_or_type_fails(saved, loaded):
    with pytest.raises(AssertionError, match=r"fails on values\[0\]"):
        check_serializer(Fixed(loaded), [saved])


def test_the_message_has_the_path():
    with pytest.raises(AssertionError, match=r"value\['a'\]\[0\] was of type tuple .* as list"):
        check_serializer(Fixed({"a": [[]]}), [{"a": [()]}])


def test_objects_without_equality_are_compared_by_attributes_or_as_told():
    check_serializer(Fixed([Plain(float("nan")), Slotted(1)]), [[Plain(np.nan), Slotted(1)]])
    check_serializer(Fixed(Plain(1)), [Plain(-1)], equal=lambda a, b: abs(a.x) == abs(b.x))


def test_broken_serializers_fail():
    counter = itertools.count()
    for serializer, message in [
        (Fixed(1, lambda: b"%d" % next(counter)), "different bytes"),
        (Fixed(1, lambda: "text"), "str where bytes"),
        (Fixed(1, lambda: 1 / 0), "ZeroDivisionError"),
        (JsonStreamSerializer(), "not an instance of Serializer"),
    ]:
        with pytest.raises(AssertionError, match=message):
            check_serializer(serializer, [1])


def test_a_missing_refusal_or_missing_samples_fail():
    with pytest.raises(AssertionError, match=r"refused\[0\].*no SerializationError"):
        check_serializer(JsonSerializer(), [], refused=[1])
    with pytest.raises(AssertionError, match="nothing was given"):
        check_serializer(JsonSerializer(), [])


def test_a_stream_serializer_that_relies_on_chunk_boundaries_fails():
    class PerChunk(StreamSerializer):
        name = "test.per-chunk@v1"

        def serialize_stream(self, values):
            return (json.dumps(value).encode() + b"\n" for value in values)

        def deserialize_stream(self, chunks):
            return (json.loads(line) for chunk in chunks for line in chunk.split())

    with pytest.raises(AssertionError, match="in chunks of 1: 1 values were saved and 2 loaded"):
        check_stream_serializer(PerChunk(), [[12]])


def test_a_stream_serializer_that_needs_a_first_value_fails():
    class NeedsOne(JsonStreamSerializer):
        def serialize_stream(self, values):
            return super().serialize_stream(itertools.chain([next(values)], values))

    with pytest.raises(AssertionError, match="the empty stream"):
        check_stream_serializer(NeedsOne(), [[1]])


class Labelled(dict): ...


class Measured(float):
    __slots__ = ("unit",)


@pytest.mark.parametrize(
    "make", [Labelled, Measured, lambda: Point(1), lambda: pd.Series([1]), lambda: StorableValue(1)]
)
def test_an_attribute_that_equality_ignores_must_come_back(make):
    saved, loaded = make(), make()
    saved.unit = "m"
    with pytest.raises(AssertionError, match="loaded without its attribute 'unit'"):
        check_serializer(Fixed(loaded), [saved])
    loaded.unit = "mm"
    with pytest.raises(AssertionError, match=r"value\.unit was 'm' and loaded as 'mm'"):
        check_serializer(Fixed(loaded), [saved])
    loaded.unit = "m"
    check_serializer(Fixed(loaded), [saved])


def test_caches_need_not_come_back():
    class Cached(dict):
        size = cached_property(len)

    saved = Cached()
    saved._size = saved.size
    check_serializer(Fixed(Cached()), [saved])
