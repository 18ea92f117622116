"""Random annotations, with random values of them."""

from datetime import date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import reduce
from operator import or_
from typing import Any
from uuid import UUID

from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import BaseModel, create_model

from labox_orm.builtin import JsonSerializer
from labox_orm.codec.unpackers import TypeUnpacker
from tests.codec.support import REGISTRY, assert_survives, exactly


class Mood(Enum):
    TEXT = "a"
    NUMBER = 1
    PAIR = (1, 2)


class One(BaseModel, frozen=True):
    a: int = 0


class Other(BaseModel, frozen=True):
    a: int = 0


TEXT = st.sampled_from(["__labox__", "ref", "a", "1", "2024-05-01"]) | st.text(max_size=5)
ZONES = st.none() | st.timezones()
BUILT_IN = {
    type(None): st.none(),
    bool: st.booleans(),
    int: st.integers(),
    float: st.floats(),
    str: TEXT,
    bytes: st.binary(max_size=5),
    Decimal: st.decimals(allow_nan=False),
    UUID: st.uuids(),
    date: st.dates(),
    datetime: st.datetimes(datetime(1800, 1, 1), datetime(2200, 1, 1), timezones=ZONES),
    time: st.times(),
    timedelta: st.timedeltas(),
}
KEYS = st.one_of(*BUILT_IN.values())
ANYTHING = st.recursive(
    KEYS | st.frozensets(KEYS, max_size=2),
    lambda it: st.lists(it, max_size=2) | st.tuples(it) | st.dictionaries(KEYS, it, max_size=2),
    max_leaves=5,
)
HASHABLE = st.sampled_from(
    [
        *BUILT_IN.items(),
        (Mood, st.sampled_from(Mood)),
        *((cls, st.builds(cls) | st.builds(cls, a=st.integers())) for cls in (One, Other)),
    ]
)


def union(members):
    return reduce(or_, (cls for cls, _ in members)), st.one_of(*(it for _, it in members))


def model(field):
    cls = create_model("Made", value=(field[0], ...))
    return cls, field[1].map(lambda value: cls.model_construct(value=value))


def containers(inner):
    keys = HASHABLE | st.lists(HASHABLE, min_size=2, max_size=2, unique_by=lambda it: it[0]).map(
        union
    )
    return st.one_of(
        inner.map(lambda it: (list[it[0]], st.lists(it[1], max_size=3))),
        inner.map(lambda it: (tuple[it[0], ...], st.lists(it[1], max_size=3).map(tuple))),
        keys.map(lambda it: (set[it[0]], st.sets(it[1], max_size=3))),
        st.builds(lambda a, b: (tuple[a[0], b[0]], st.tuples(a[1], b[1])), inner, inner),
        st.builds(
            lambda a, b: (dict[a[0], b[0]], st.dictionaries(a[1], b[1], max_size=3)), keys, inner
        ),
        st.lists(inner, min_size=2, max_size=4, unique_by=lambda it: it[0]).map(union),
        inner.map(model),
    )


TYPES = st.recursive(HASHABLE | st.just((Any, ANYTHING)), containers, max_leaves=8)


@settings(max_examples=200)
@given(TYPES, st.data())
def test_any_typed_value_loads_exactly_and_saves_to_the_same_bytes(kind, data):
    annotation, value = kind[0], data.draw(kind[1])
    unpacker, json = TypeUnpacker(annotation), JsonSerializer()

    def write(it):
        return json.serialize(unpacker.unpack_object(it, REGISTRY)["body"]["value"])

    unpacker.check(value)
    stored = write(value)
    loaded = unpacker.repack_object(
        annotation, {"body": {"value": json.deserialize(stored)}}, REGISTRY
    )
    assert exactly(loaded) == exactly(value)
    assert write(loaded) == stored


@given(TYPES.map(model), st.data())
def test_any_model_survives_saving(kind, data):
    assert_survives(data.draw(kind[1]))
