"""State beside what a codec writes, values that must load once saved, and the paths of errors."""

import pickle
import threading
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from ipaddress import IPv4Interface, IPv4Network
from pathlib import PurePosixPath
from typing import Annotated, Any

import numpy as np
import pandas as pd
import pytest
from pydantic import AnyUrl, BaseModel, RootModel, Secret, SecretStr, create_model
from pydantic_core import from_json, to_json

from labox_orm import Registry, SerializationError, Serializer, StorableModel, StorableSpec
from labox_orm.builtin import JsonStreamSerializer
from labox_orm.store.columns import ValueType, repack
from labox_orm.store.failures import in_content
from tests.codec.support import REGISTRY, VAULT, again, get, put, unpack


class Pair(namedtuple("Pair", "a b")): ...


class Slotted(BaseModel):
    __slots__ = ("width",)
    a: int = 0


@dataclass
class Point:
    x: int = 0


def with_width(value):
    object.__setattr__(value, "width", (date.min, 3))
    return value


@pytest.mark.parametrize(
    "make", [lambda: OrderedDict(a=1), lambda: Counter("a"), lambda: Pair(1, 2), Slotted, Point]
)
def test_attribute_is_kept(make):
    value = with_width(make())
    for loaded in (again(value), again([value], list[type(value)])[0]):
        assert (type(loaded), loaded, loaded.width) == (type(value), value, value.width)
    assert not hasattr(again(make()), "width")


def subclass_of(cls, *args):
    return lambda: type("Sub", (cls,), {})(*args)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SecretStr("a"),
        lambda: Secret[int](1),
        lambda: IPv4Network("10.0.0.0/31"),
        lambda: IPv4Interface("10.0.0.1/8"),
        lambda: AnyUrl("https://example.invalid"),
        lambda: pd.Timestamp(0),
        lambda: pd.Timedelta(1),
        subclass_of(str, "a"),
        subclass_of(int, 1),
        subclass_of(float, 1),
        subclass_of(bytes, b"a"),
        subclass_of(Decimal, 1),
        subclass_of(datetime, 2024, 5, 1),
        subclass_of(PurePosixPath, "a"),
        *map(subclass_of, (list, tuple, set, dict, deque, defaultdict, OrderedDict, Counter)),
    ],
)
def test_attribute_that_has_no_place_is_refused(make):
    value = with_width(make())
    for cls in (type(value), *type(value).__bases__, Any):
        with pytest.raises(SerializationError) as caught:
            put([value], list[cls])
        assert caught.value.path[0] == 0


def test_cached_properties_are_no_attributes():
    value = IPv4Interface("10.0.0.1/8")
    assert value.hostmask
    assert value.network.broadcast_address
    assert again([value, value.network], list[Any]) == [value, value.network]


def test_frozen_model_with_a_named_tuple_that_takes_attributes_is_watched():
    class Frozen(StorableModel, frozen=True):
        pair: Pair

    assert not Frozen.storable_config().unpacker.is_immutable(Frozen(pair=Pair(1, 2)))


class Part(BaseModel):
    count: int = 0


class Colour(Enum):
    RED = 1


class Whole(Serializer):
    name = "tests.state.whole@v1"
    types = (Part, Point, Colour)

    def serialize(self, value):
        if isinstance(value, Colour):
            return to_json([2, value.value])
        return to_json([0, value.count] if isinstance(value, Part) else [1, *astuple(value)])

    def deserialize(self, data):
        kind, number = from_json(data)
        return [lambda it: Part(count=it), Point, Colour][kind](number)


@pytest.mark.parametrize("value", [Part(count=3), Point(3), Colour.RED])
def test_class_with_a_serializer_of_its_own_loads(value):
    registry = Registry(registries=[REGISTRY], serializers=[Whole()])
    assert again(value, registry=registry) == value
    assert again([value], list[type(value)], registry) == [value]
    with pytest.raises(SerializationError, match="Slotted"):
        get(put(value, registry=registry), Slotted, registry)


def test_serializer_that_reads_the_body_as_the_classes_loads():
    class Parts(Serializer):
        name = "tests.state.parts@v1"

        def serialize(self, value):
            return to_json(value)

        def deserialize(self, data):
            return RootModel[Part | list[Part]].model_validate_json(data).root

    serializer = Parts()
    for value, cls in ((Part(count=3), Part), ([Part(count=3)], list[Part])):
        value_type = ValueType(cls, serializer)
        _, unpacker, contents = value_type.unpack(value, REGISTRY)
        body = contents["body"]
        body["value"] = serializer.deserialize(serializer.serialize(body["value"]))
        assert repack(value_type, cls, unpacker, contents, REGISTRY) == (value, ())


@dataclass
class Splitting:
    words: Any

    def __post_init__(self):
        self.words, self.lock = self.words.split(), threading.Lock()


class NeedsContext(BaseModel):
    _lock: Any

    def model_post_init(self, context):
        self._lock = context["lock"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: Splitting("a b"),
        lambda: NeedsContext.model_validate({}, context={"lock": threading.Lock()}),
    ],
)
def test_value_whose_post_init_would_fail_on_loading_is_refused(make):
    with pytest.raises(SerializationError, match="could not be made anew on loading"):
        put(make())


def test_post_init_that_remakes_a_lock_cannot_edit_the_fields_again():
    @dataclass
    class Scaled:
        trace: np.ndarray
        part: Part

        def __post_init__(self):
            self.trace *= 2
            self.part.count += 1
            self.lock = threading.Lock()

    value = Scaled(np.ones(1), Part())
    for it in (again(value), value):
        assert (it.trace[0], it.part.count, it.lock.locked()) == (2, 1, False)


class Apart(StorableModel, class_id="57a7e001"):
    parts: list[Part] = []

    def storable_body_storage(self, registry):
        return VAULT


BAD = Part.model_construct(count=len)


@pytest.mark.parametrize(
    ("value", "cls", "path"),
    [
        (BAD, Part, ("count",)),
        ({"a": [Part(), BAD]}, dict[str, list[Part]], ("a", 1, "count")),
        ({date.min: (1, BAD)}, dict[date, tuple[int, Part]], (repr(date.min), 1, "count")),
        ({1: 0, len: 0}, dict[Any, int], (repr(len), "[key]")),
        (RootModel[list[Part]].model_construct([BAD]), None, (0, "count")),
        ([Apart(parts=[BAD])], list[Apart], (0, "parts", 0, "count")),
        ({"a": [1, "x"]}, dict[str, list[int] | None], ("a", 1)),
        ("x", int, ()),
    ],
)
def test_error_has_the_path_to_the_part_at_fault(value, cls, path):
    with pytest.raises(SerializationError) as caught:
        put(value, cls)
    assert caught.value.path == pickle.loads(pickle.dumps(caught.value)).path == path


def test_error_in_an_item_of_a_stream_has_the_whole_path():
    def log(item):
        return create_model(
            "Log", items=Annotated[Iterable[item], StorableSpec(JsonStreamSerializer)]
        )

    old = log(Part)
    saved = put([old(items=iter([Part()]))], list[old])
    [loaded] = get(saved, list[log(create_model("Part", count=date, size=int))])
    with pytest.raises(SerializationError) as caught:
        list(loaded.items)
    assert caught.value.path == (0, "items", 0, "size")


def test_error_about_a_content_is_given_the_path_of_its_field():
    class Survey(StorableModel):
        traces: dict[int, list[Annotated[np.ndarray, StorableSpec(storage=VAULT)]]]

    contents = unpack(Survey(traces={7: [np.ones(1), np.ones(2)]}))
    error = in_content(SerializationError(), contents, "ref.Survey.traces.2")
    assert error.path == ("traces", 7, 1)
