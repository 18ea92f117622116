import re
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from enum import Enum, Flag, IntEnum, StrEnum
from fractions import Fraction
from ipaddress import IPv4Address, IPv6Interface, IPv6Network
from math import inf, nan
from pathlib import Path, PurePath, PureWindowsPath
from typing import Annotated, Any, Generic, Literal, NamedTuple, NewType, NotRequired, Self, TypeVar
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pydantic
import pytest
import typing_extensions
from dateutil import tz
from pydantic import BaseModel, Field, RootModel, create_model
from pydantic_core import MISSING
from typing_extensions import TypeAliasType, TypedDict

from labox_orm import SerializationError, StorableModel, StorableSpec
from tests.codec.support import again, assert_survives, body, exactly, put, unpack

T = TypeVar("T")
PARIS = ZoneInfo("Europe/Paris")
NOON = datetime(2024, 5, 1, 12)


class Color(StrEnum):
    RED = "red"


class Level(IntEnum):
    LOW = 1


class Odd(Enum):
    PAIR = (1, 2)
    NOTHING = None
    NAN = nan


class Access(Flag):
    READ = 1
    WRITE = 2


class Cat(BaseModel):
    name: str


class Dog(BaseModel):
    name: str


class Kitten(Cat):
    pass


class Tagged(Cat, StorableModel, class_id="9d1c0001"):
    age: int = 0


class Pair(NamedTuple, Generic[T]):
    left: T
    right: date | None = None


class Movie(TypedDict):
    seen: date
    sequel: NotRequired["Movie"]


@dataclass(frozen=True)
class Spot(Generic[T]):
    at: T


class Chain(BaseModel):
    next: Self | None = None
    day: date = date.min


class Page(BaseModel, Generic[T]):
    item: T
    next: "list[Page[T]]" = []

    @pydantic.model_validator(mode="after")
    def _checked(self):
        return self


class Book(BaseModel, Generic[T]):
    chapter: "Chapter[T] | None" = None


class Chapter(BaseModel, Generic[T]):
    item: T
    source: Book[T]


Book.model_rebuild()


class Dates(RootModel[list[date]]):
    pass


class Money:
    def __init__(self, cents):
        self.cents = cents

    def __repr__(self):
        return f"Money({self.cents})"


def money(value):
    return value if isinstance(value, Money) else Money(value)


class Drifting(tzinfo):
    def utcoffset(self, moment):
        return timedelta(hours=1)


class Name(str):
    pass


Cents = Annotated[
    Money, pydantic.PlainValidator(money), pydantic.PlainSerializer(lambda it: it.cents)
]
Rounded = Annotated[
    Money, pydantic.PlainValidator(money), pydantic.PlainSerializer(lambda it: it.cents // 100)
]
Tree = TypeAliasType("Tree", "date | list[Tree]")
Several = TypeAliasType("Several", list[T], type_params=(T,))

KEPT = [
    (float, nan),
    (float, -0.0),
    (float | None, nan),
    (float | None, -inf),
    (float | None, None),
    (int, 2**70 + 1),
    (complex, complex(-0.0, inf)),
    (Decimal, Decimal("1.10")),
    (Fraction, Fraction(-1, 3)),
    (bytes, b"\xff\x00"),
    (str, "\0 \U0001f426"),
    (UUID, UUID(int=7)),
    (Path, Path("a/b c")),
    (PurePath, PurePath("a")),
    (IPv4Address, "10.0.0.1"),
    (IPv6Network, "fe80::/64"),
    (IPv6Interface, "fe80::1/64"),
    (pydantic.IPvAnyAddress, "::1"),
    (re.Pattern[str], re.compile("a:b", re.IGNORECASE)),
    (re.Pattern, re.compile(b"a")),
    (ZoneInfo, PARIS),
    (datetime, datetime(2024, 10, 27, 2, 30, tzinfo=PARIS, fold=1)),
    (datetime, datetime(2024, 3, 31, 2, 30, tzinfo=PARIS)),
    (datetime, NOON.replace(tzinfo=timezone(timedelta(hours=-5), "EST"))),
    (datetime, "2024-05-01T12:00:00+05:30"),
    (pydantic.AwareDatetime, NOON.replace(tzinfo=UTC)),
    (time, time(1, 2, 3, 4, fold=1)),
    (timedelta, timedelta(microseconds=-1)),
    (timedelta, timedelta.max),
    (pydantic.SecretStr, "hunter2"),
    (pydantic.SecretBytes, b"\xff"),
    (pydantic.Secret[date], date(2000, 1, 2)),
    (pydantic.SecretStr | None, "hunter2"),
    (pydantic.HttpUrl, "https://example.com/a?b=%20"),
    (pydantic.PostgresDsn, "postgresql://a:b@one,two/db"),
    (pydantic.HttpUrl | str, "not a url"),
    (pydantic.ByteSize, "1KiB"),
    (pydantic.Base64Bytes, b"/wA="),
    (pydantic.Json[list[date]], '["2024-05-01"]'),
    (pydantic.Json, '{"a": "[1]"}'),
    (pydantic.JsonValue, {"a": [1, 1.0, True, None]}),
    (Color, "red"),
    (Level, 1),
    (Odd, Odd.PAIR),
    (Odd, Odd.NAN),
    (Odd | None, Odd.NOTHING),
    (Odd | None, None),
    (Access, Access.READ | Access.WRITE),
    (Literal["a", 1, True, b"x", Color.RED], Color.RED),
    (Literal["red", Color.RED] | None, "red"),
    (Literal[1, True], True),
    (NewType("Id", UUID), UUID(int=1)),
    (Cents, 150),
    (Cents | None, 150),
    (list[Cents], [1, 2]),
    (Annotated[str, pydantic.AfterValidator(lambda it: Path(it))], "a"),
    (Annotated[int, pydantic.AfterValidator(lambda it: it * 2)], 1),
    (list[Annotated[int, pydantic.SkipValidation]], ["a", (1,)]),
    (Annotated[list[str], pydantic.BeforeValidator(lambda it: it.split(","))], "a,b"),
    (Annotated[date, pydantic.PlainSerializer(lambda it: it.year)], date(2024, 5, 1)),
    (tuple[int, date], (1, date.min)),
    (tuple[()], ()),
    (tuple[date, ...], (date.max,)),
    (tuple, (1, (2,))),
    (set[int], {3, 1, 2}),
    (frozenset[tuple[int, str]], {(1, "a"), (0, "b")}),
    (Set[str], {"a"}),
    (deque[int], deque([1])),
    (Sequence[Cat], (Cat(name="a"),)),
    (Sequence[int], deque([1], maxlen=3)),
    (Mapping[str, date], {"a": date.min}),
    (dict[int, str], {2: "a", 1: "b"}),
    (dict[date, Color], {date.min: "red"}),
    (dict[Color, int], {"red": 1}),
    (dict[tuple[int, int], Cat], {(1, 2): Cat(name="a")}),
    (dict[str | date, int], {"0001-01-01": 1, date.min: 2}),
    (dict[str, str], {"__labox__": "ref", "ref": "body"}),
    (dict[str, dict], {"__labox__": {"unset": []}}),
    (OrderedDict[str, int], {"b": 1, "a": 2}),
    (Counter[str], {"a": 2}),
    (defaultdict[str, list[int]], {"a": [1]}),
    (defaultdict[str, Annotated[list[int], Field(default_factory=lambda: [0])]], {"a": [1]}),
    (Pair[Color], Pair("red", date.min)),
    (Movie, {"seen": date.min, "sequel": {"seen": date.max}}),
    (Chain, {"next": {"next": {}}}),
    (Page[Color], {"item": "red", "next": [{"item": "red"}]}),
    (
        Book[Color],
        {"chapter": {"item": "red", "source": {}}},
    ),
    (typing_extensions.TypeVar("Pet", default=Cat), {"name": "a"}),
    (Annotated[TypeAliasType("Grid", np.ndarray), StorableSpec()], np.eye(2)),
    (Spot[Level], Spot(Level.LOW)),
    (set[Spot[int]], {Spot(1), Spot(2)}),
    (Dates, [date.min]),
    (Dates | list[date], [date.min]),
    (Dates | list[date], Dates([date.min])),
    (RootModel[int | None] | None, RootModel[int | None](None)),
    (RootModel[Any], RootModel[Any](Tagged(name="a"))),
    (RootModel[str | date] | date, RootModel[str | date](date.min)),
    (Tree, [date.min, [[date.max]]]),
    (Several[Cat], [Cat(name="a")]),
    (Hashable, (1, "a")),
    (str | datetime, NOON),
    (str | datetime, NOON.isoformat()),
    (datetime | date, date.min),
    (date | datetime, NOON),
    (list[int] | tuple[int, ...], (1,)),
    (tuple[int, ...] | list[int], [1]),
    (int | float, 1),
    (int | float, 1.0),
    (float | bool, True),
    (int | Level, Level.LOW),
    (Level | int, 1),
    (str | bytes, b"a"),
    (Decimal | str, "1"),
    (Cat | Dog, Dog(name="a")),
    (Cat | Kitten, Kitten(name="a")),
    (list[Cat] | list[Kitten], [Kitten(name="a")]),
    (dict[str, str] | Cat, Cat(name="a")),
    (Cat | dict[str, str], {"name": "a"}),
    (Cat | Dog, Tagged(name="a")),
    (Cat, Tagged(name="a", age=3)),
    (BaseModel, Tagged(name="a")),
    (int | Any, (1,)),
    (Any, {1: (2, {3}), None: frozenset([b"\xff"]), (4,): bytearray(b"a"), "at": NOON}),
    (Any, [Decimal("NaN"), UUID(int=1), Path("a"), PureWindowsPath("C:/a"), timedelta(1), 1j]),
    (Any, {"__labox__": "typed", "type": "set", "value": []}),
    (Any, [OrderedDict(a=1), Counter("aa"), defaultdict(int, {1: 2}), deque([1], 2)]),
    (Any, [Tagged(name="a"), pydantic.SecretStr("s"), np.arange(3), np.float32(1)]),
    (Any, [np.True_, np.uint64(2**64 - 1), np.float16(0.1), np.float64(nan), np.complex64(1j)]),
    (Any, [pd.NA, pd.NaT, pd.Period("2024Q1"), pd.Interval(0, 1.5), UTC]),
    (datetime, pd.Timestamp("2024-10-27 00:30:00.000000001Z").tz_convert(PARIS)),
    (datetime | None, pd.NaT),
    (pd.Timestamp, pd.Timestamp("2024-05-01").as_unit("s")),
    (timedelta, pd.Timedelta(1)),
    (datetime, NOON.replace(tzinfo=tz.UTC)),
    (timezone, timezone(timedelta(hours=-5), "EST")),
    (datetime | MISSING, MISSING),
    (datetime | MISSING, NOON),
    (Tagged | Cat, Tagged(name="a")),
    (pydantic.Secret[Any] | Cat, pydantic.Secret[Any](Tagged(name="a"))),
    (np.ndarray | None, np.eye(2)),
    (dict[str, np.ndarray], {"a": np.arange(3)}),
    (Cat | np.ndarray, np.arange(3)),
]


def holder(annotation, base=BaseModel):
    class Base(base, arbitrary_types_allowed=True):
        pass

    return create_model("Holder", __base__=Base, value=(annotation, ...))


def names(cases):
    return [f"{index}-{str(case[0])[:40]}" for index, case in enumerate(cases)]


@pytest.mark.parametrize(("annotation", "value"), KEPT, ids=names(KEPT))
def test_value_loads_as_it_was_saved(annotation, value):
    assert_survives(holder(annotation)(value=value))


UNVALIDATED = [
    (float, 1),
    (int, True),
    (float, np.float64(0.5)),
    (float | None, np.float32(0.1)),
    (list[int], [np.int64(1), np.True_]),
    (int | str, np.uint8(1)),
    (date, NOON),
    (dict[str, int], OrderedDict(a=1)),
    (Iterable[date], [date.min]),
    (Name, Name("a")),
    (str, Name("a")),
    (Cat, Kitten(name="a")),
    (Any, {"a": [Cat(name="a"), Color.RED]}),
    (Sequence[str], "ab"),
    (Iterable[str], {"a": 1}),
    (bytearray, bytearray(b"\0")),
]


@pytest.mark.parametrize(("annotation", "value"), UNVALIDATED, ids=names(UNVALIDATED))
def test_subtype_that_validation_never_saw_keeps_its_type(annotation, value):
    assert_survives(holder(annotation).model_construct(value=value))


WRONG = [
    (list[int], [1, "2"], "Holder.value[1]: expected int, not str"),
    (dict[str, list[Cat]], {"a": [Dog(name="b")]}, "Holder.value['a'][0]: expected Cat, not Dog"),
    (dict[str, int], {1: 1}, "Holder.value.keys()[0]: expected str"),
    (list[int], (1,), "expected list[int], not tuple"),
    (tuple[int, int], (1,), "has 2 items, not 1"),
    (int | None, "a", "expected int"),
    (int, np.float32(1), "expected int, not float32"),
    (Literal["a"], "b", "not one of"),
    (Movie, {}, "requires the key 'seen'"),
    (pydantic.SecretStr, "a", "expected SecretStr, not str"),
    (tuple[int, int], [1, 2], "expected tuple[int, int], not list"),
    (int | date, "a", "expected int | date, not str"),
]


@pytest.mark.parametrize(("annotation", "value", "message"), WRONG, ids=names(WRONG))
def test_value_of_another_type_is_refused_only_in_a_storable_class(annotation, value, message):
    assert_survives(holder(annotation).model_construct(value=value))
    with pytest.raises(SerializationError, match=re.escape(message)):
        unpack(holder(annotation, StorableModel).model_construct(value=value))


REFUSED = [
    (Any, {"a": [Money(1)]}, "Holder.value['a'][0]: no annotation names the class Money"),
    (Any, defaultdict(lambda: 1), "default_factory"),
    (Money, Money(1), "nothing stores the class Money exactly"),
    (Rounded, Money(150), "nothing stores the class Money exactly"),
    (Callable, print, "nothing stores"),
    (type[int], int, "nothing stores"),
    (pydantic.ImportString, re, "Holder.value"),
    (datetime, NOON.replace(tzinfo=Drifting()), "could not be rebuilt"),
    (np.ndarray, np.array([{}]), "Holder.value"),
    (str, "\ud800", "value"),
]


@pytest.mark.parametrize(("annotation", "value", "message"), REFUSED, ids=names(REFUSED))
def test_value_that_would_change_is_refused_with_its_path(annotation, value, message):
    with pytest.raises(SerializationError, match=re.escape(message)):
        put(holder(annotation).model_construct(value=value))


def test_named_time_zone_keeps_its_name():
    zone = timezone(timedelta(hours=-5), "EST")
    assert again(holder(datetime)(value=NOON.replace(tzinfo=zone))).value.tzname() == "EST"


class Mixed(StorableModel, class_id="9d1c0002"):
    plain: int | float | str | None
    at: datetime
    cat: Cat | None
    tags: set[str]
    keys: dict[Color, tuple[int, int]]


def test_body_has_no_tags_where_json_is_unambiguous():
    mixed = Mixed(plain=1.0, at=NOON, cat={"name": "a"}, tags=set("cab"), keys={"red": (1, 2)})
    assert exactly(body(mixed)) == exactly(
        {
            "plain": 1.0,
            "at": "2024-05-01T12:00:00",
            "cat": {"name": "a"},
            "tags": ["a", "b", "c"],
            "keys": {"red": [1, 2]},
        }
    )


class Bag(StorableModel, class_id="9d1c0003"):
    value: Any


def test_equal_sets_give_equal_bodies():
    # These ints collide, so each set keeps them in the order in which they came.
    one, other = set((0, 8, 2.5)), set((8, 0, 2.5))  # noqa: C405
    assert list(one) != list(other)
    assert body(Bag(value=one)) == body(Bag(value=other))


class Node(StorableModel, class_id="9d1c0004"):
    children: list["Node | Cat"] = []


def nested(wrap, depth, value):
    for _ in range(depth):
        value = wrap(value)
    return value


def test_recursive_model_survives():
    assert_survives(nested(lambda it: Node(children=[it]), 20, Cat(name="leaf")))


def test_value_that_contains_itself_is_refused():
    node, loop = Node(), {}
    node.children.extend([node, node])
    loop["a"] = loop["b"] = [loop]
    for value in (node, Bag(value=loop)):
        with pytest.raises(SerializationError, match="contains itself"):
            put(value)


@pytest.mark.parametrize(
    ("wrap", "levels"), [(lambda it: [it], 1), (lambda it: (it,), 2), (lambda it: {1: it}, 3)]
)
@pytest.mark.parametrize("depth", [30, 45, 60, 95, 101, 5000])
def test_deep_value_loads_or_is_refused_on_save(wrap, levels, depth):
    bag = Bag(value=nested(wrap, depth, 1))
    if depth * levels < 100:
        assert again(bag) == bag
    else:
        with pytest.raises(SerializationError, match="^.{,900}more than 100 levels deep"):
            put(bag)
