import threading
from dataclasses import dataclass
from datetime import date
from enum import StrEnum
from functools import cached_property
from typing import Annotated, Any, Generic, Literal, TypeVar
from uuid import uuid4

import pytest
from pydantic import (
    AliasChoices,
    AliasPath,
    BaseModel,
    Field,
    PrivateAttr,
    RootModel,
    SecretStr,
    ValidationError,
    computed_field,
    field_serializer,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic.alias_generators import to_camel

from labox_orm import ConfigurationError, SerializationError, StorableFile, StorableModel
from labox_orm.extra.pydantic import StorableModelUnpacker
from tests.codec.support import REGISTRY, again, assert_survives, body, exactly, get, put

T = TypeVar("T")


class Color(StrEnum):
    RED = "red"


class Part(BaseModel):
    made: date


def test_model_is_validated_on_assignment():
    class Counted(StorableModel):
        count: int

    counted = Counted(count=1)
    with pytest.raises(ValidationError):
        counted.count = "many"
    assert counted.count == 1
    assert isinstance(Counted.storable_config().unpacker, StorableModelUnpacker)
    with pytest.raises(ConfigurationError, match="no class id"):
        put(counted)


def test_aliases_of_every_kind_keep_their_values():
    class Aliased(StorableModel, class_id="9d1c0101", alias_generator=to_camel):
        first_name: str = ""
        a: int = Field(0, alias="b")
        b: int = Field(0, alias="a")
        c: int = Field(0, validation_alias=AliasPath("x", 0), serialization_alias="y")
        d: int = Field(0, validation_alias=AliasChoices("e", "f"))

    assert_survives(Aliased(firstName="n", b=1, a=2, x=[3], f=4))


def test_how_a_model_dumps_does_not_change_what_is_stored():
    class Shy(StorableModel, class_id="9d1c0102", extra="forbid", strict=True):
        hidden: int = Field(exclude=True)
        secret: SecretStr
        day: date
        pair: tuple[int, int]

        @computed_field
        def double(self) -> int:
            return self.hidden * 2

        @cached_property
        def handle(self):
            return object()

        @field_serializer("day")
        def _year(self, day):
            return day.year

        @model_serializer(mode="wrap")
        def _wrapped(self, handler):
            return [handler(self)]

    shy = Shy(hidden=1, secret=SecretStr("s"), day=date.max, pair=(1, 2))
    assert_survives(shy)
    assert shy.handle
    assert again(shy) == shy


def test_validators_do_not_run_again_on_load():
    class Taxed(StorableModel, class_id="9d1c0103"):
        price: int
        day: str
        log: list[str] = []

        @field_validator("price")
        @classmethod
        def _tax(cls, price):
            return price + 1

        @field_validator("day")
        @classmethod
        def _parse(cls, day):
            return date.fromisoformat(day)

        @model_validator(mode="after")
        def _log(self):
            self.log.append("validated")
            return self

        def model_post_init(self, context):
            self.log.append("made")

    assert_survives(Taxed(price=1, day="2024-05-01"))


def test_class_known_only_by_its_validator_and_serializer_survives():
    class Celsius:
        def __init__(self, degrees):
            self.degrees = degrees

    class Weather(StorableModel, class_id="9d1c0104"):
        low: Celsius

        @field_validator("low", mode="before")
        @classmethod
        def _read(cls, value):
            return value if isinstance(value, Celsius) else Celsius(value)

        @field_serializer("low")
        def _write(self, value):
            return value.degrees

    assert again(Weather(low=3)).low.degrees == 3


def test_extra_fields_survive():
    class Open(StorableModel, class_id="9d1c0105", extra="allow"):
        size: int = Field(alias="Size")

    class Typed(Open, class_id="9d1c0106"):
        __pydantic_extra__: dict[str, Part]

    assert_survives(Open(Size=1))
    assert_survives(Open(Size=1, other=(date.min,), size="shadow", __labox__="ref"))
    assert_survives(Typed(Size=1, part={"made": date.min}))


def test_unset_fields_stay_unset_and_keep_their_values():
    class Lazy(StorableModel, class_id="9d1c0107"):
        given: int = 0
        left: int = 0
        edited: list[int] = []
        made: str = Field(default_factory=lambda: uuid4().hex)

    lazy = Lazy(given=0)
    lazy.edited.append(1)
    assert_survives(lazy)
    assert again(lazy).model_dump(exclude_unset=True) == {"given": 0}


def test_defaults_of_another_type_survive():
    class Sloppy(StorableModel, class_id="9d1c0108"):
        name: str = None
        ratio: float = 0
        day: date = "2024-05-01"
        color: str = Color.RED
        shade: Color = "red"
        part: Part = None
        tags: set[str] = Field(default_factory=list)
        key: str = Field(default_factory=uuid4)

    assert_survives(Sloppy())
    assert_survives(Sloppy(color="red", name="a"))


def test_edit_that_breaks_a_default_list_is_refused():
    class Counts(StorableModel, class_id="9d1c0109"):
        counts: list[int] = Field(default_factory=list)

    counts = Counts()
    counts.counts.append("a")
    with pytest.raises(SerializationError, match=r"Counts.counts\[0\]: expected int"):
        put(counts)


def test_use_enum_values_keeps_values_and_members_apart():
    @dataclass
    class Tin:
        color: Color

    class Paint(StorableModel, class_id="9d1c010a", use_enum_values=True):
        given: Color
        left: Color = Color.RED
        several: list[Color | Part] = []
        kind: Literal[Color.RED]
        tin: Tin

    several = [Color.RED, Part(made=date.min)]
    paint = Paint(given=Color.RED, several=several, kind=Color.RED, tin={"color": "red"})
    assert_survives(paint)
    assert body(paint)["given"] == "red"


def test_discriminated_union_survives():
    class On(BaseModel):
        kind: Literal["on"] = "on"

    class Off(BaseModel):
        kind: Literal["off"] = "off"

    class Switch(StorableModel, class_id="9d1c010b"):
        states: list[Annotated[On | Off, Field(discriminator="kind")]]

    assert_survives(Switch(states=[Off(), On()]))


def test_model_construct_is_stored_unless_a_field_is_missing():
    class Aged(StorableModel, class_id="9d1c010c"):
        age: int = Field(ge=0)

    assert_survives(Aged.model_construct(age=-1))
    with pytest.raises(SerializationError, match="Aged.age: the field has no value"):
        put(Aged.model_construct())


class Private(StorableModel, class_id="9d1c010d"):
    log: list[str] = []
    _part: Part | None = None
    _count = 0
    _unset: int


def test_private_attributes_survive():
    private = Private()
    private._part, private._count = Part(made=date.min), (1,)
    assert_survives(private)
    assert not hasattr(again(private), "_unset")


def test_private_attribute_that_would_be_lost_is_refused():
    private = Private()
    private._count = threading.Lock()
    with pytest.raises(SerializationError, match="Private._count"):
        put(private)


def test_private_handles_are_made_anew():
    class Guarded(StorableModel, class_id="9d1c010e"):
        log: list[str] = []
        _lock: Any = PrivateAttr(default_factory=threading.Lock)
        _event: threading.Event
        _count: int = 0

        def model_post_init(self, context):
            self.log.append("made")
            self._event = threading.Event()

    guarded = Guarded()
    guarded._count = 5
    loaded = again(guarded)
    assert (loaded.log, loaded._count) == (["made"], 5)
    assert not loaded._lock.locked()
    assert not loaded._event.is_set()


class Box(StorableModel, Generic[T], class_id="9d1c010f"):
    item: T


class PartBox(Box[Part], class_id="9d1c0110"):
    pass


class Shelf(StorableModel, class_id="9d1c0111"):
    exact: Box[Part]
    loose: Box
    anything: Any


@pytest.mark.parametrize(
    "box",
    [
        Box(item=(1,)),
        Box[date](item=date.min),
        Box[list[Part]](item=[{"made": date.min}]),
        PartBox(item={"made": date.min}),
    ],
)
def test_generic_model_keeps_its_arguments(box):
    assert exactly(get(put(box))) == exactly(box)
    assert_survives(Shelf(exact={"item": {"made": date.min}}, loose=box, anything=box))


def test_generic_model_loads_as_the_class_with_its_arguments():
    assert_survives(Box[date](item=date.min))


def test_arguments_that_this_process_has_not_used_are_rebuilt_or_reported():
    def stored_with(argument, item):
        value = {"item": item, "__labox__": {"arguments": [argument]}}
        return StorableModelUnpacker().repack_object(Box, {"body": {"value": value}}, REGISTRY)

    assert stored_with("Decimal", "1.10").item.as_tuple().digits == (1, 1, 0)
    with pytest.raises(SerializationError, match=r"saved as Box\[Gone\]"):
        stored_with("Gone", {})


def test_root_model_is_stored_as_its_root():
    class Days(StorableModel, RootModel[list[date]], class_id="9d1c0112"):
        root: list[date] = []

    assert body(Days([date.min])) == ["0001-01-01"]
    assert_survives(Days([date.min]))
    assert_survives(Days())


def test_root_model_keeps_its_private_attributes():
    class Total(RootModel[int]):
        _seen: int = 0
        _unset: int

    total = Total(1)
    total._seen = 2
    assert_survives(total)


def test_loaded_model_shares_no_state_with_the_next_one():
    manifest_id = put(Private(log=["a"]))
    get(manifest_id).log.append("b")
    assert get(manifest_id).log == ["a"]


class Frozen(StorableModel, class_id="9d1c0113", frozen=True):
    value: Any


@pytest.mark.parametrize(
    ("obj", "immutable"),
    [
        (Frozen(value=(1, "a", date.min, Color.RED, frozenset([b""]))), True),
        (Frozen(value=Frozen(value=StorableFile(b"a"))), True),
        (Frozen(value=([],)), False),
        (Frozen(value=Frozen(value=Part(made=date.min))), False),
        (Frozen(value=bytearray()), False),
        (Box(item=1), False),
    ],
)
def test_only_a_deeply_frozen_model_is_immutable(obj, immutable):
    assert obj.storable_config().unpacker.is_immutable(obj) is immutable


@pytest.mark.parametrize(
    "data",
    [
        None,
        {"value": {"__labox__": "ref", "ref": "absent"}},
        {"value": {"__labox__": "ref"}},
        {"value": {"__labox__": "newer"}},
        {"value": {"__labox__": "typed", "type": "os.system", "value": "ls"}},
        {"value": {"__labox__": "typed", "type": "Fraction", "value": "1e999999999"}},
        {"value": {"__labox__": "typed", "type": "bytes", "value": "*"}},
        {"value": {"__labox__": "typed", "type": "re.Pattern", "value": ["(", 0]}},
        {"value": {"__labox__": "typed", "type": "numpy.int8", "value": [999]}},
        {"value": {"__labox__": "typed", "type": "numpy.load", "value": ["x"]}},
        {"value": {"__labox__": "pairs", "items": [[[], 1]]}},
        {"value": {"__labox__": "member", "type": 1}},
        {"value": {"__labox__": "storable", "class_id": "x"}},
        {"value": 1, "__labox__": [1]},
    ],
)
def test_malformed_body_raises_a_serialization_error(data):
    with pytest.raises(SerializationError, match="Frozen"):
        StorableModelUnpacker().repack_object(Frozen, {"body": {"value": data}}, REGISTRY)
