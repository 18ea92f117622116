"""Rare types, values and stored data, each of which has a line of its own in the codec."""

import io
import threading
import zoneinfo
from collections import deque
from collections.abc import AsyncIterable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, tzinfo
from decimal import Decimal
from enum import Flag
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Generic, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
import pytest
from annotated_types import Gt, Timezone
from pydantic import (
    AfterValidator,
    AliasChoices,
    AnyUrl,
    BaseModel,
    ConfigDict,
    Field,
    RootModel,
    Secret,
    SecretStr,
    model_validator,
)
from typing_extensions import TypeAliasType, TypedDict

from labox_orm import (
    InvalidOptionError,
    InvalidValueError,
    LaboxWarning,
    NotRegisteredError,
    SerializationError,
    StorableFile,
    StorableModel,
    StorableSpec,
    WrongTypeError,
)
from labox_orm.builtin import JsonStreamSerializer
from labox_orm.codec import TypeUnpacker, path_to
from labox_orm.store import ValueType
from tests.codec.support import REGISTRY, VAULT, again, assert_survives, exactly, get, put, reread

T = TypeVar("T")
Tree = TypeAliasType("Tree", "list[Tree] | int")


class Point(BaseModel):
    x: int


class Count(RootModel[int]): ...


class Access(Flag):
    READ = 1
    WRITE = 2


class Name(str): ...


class Rod(StorableModel, class_id="c0d3c001", class_version=2):
    length: int


class Slot(NamedTuple):
    name: str = None


class Row(TypedDict):
    x: int


class Wide(TypedDict):
    x: int
    day: date


def model(name, base=BaseModel, **fields):
    """Define a model from annotations, each perhaps with a default: `(int, 0)`."""
    pairs = {key: it if isinstance(it, tuple) else (it,) for key, it in fields.items()}
    defaults = {key: it[1] for key, it in pairs.items() if it[1:]}
    annotations = {key: it[0] for key, it in pairs.items()}
    return type(name, (base,), {"__annotations__": annotations, "__module__": __name__} | defaults)


def load_edited(value, cls, edit):
    """Load a value whose stored body has been changed."""
    unpacker = TypeUnpacker(cls)
    contents = unpacker.unpack_object(value, REGISTRY)
    edit(contents["body"]["value"])
    return unpacker.repack_object(cls, contents, REGISTRY)


def zone_without_key():
    paths = [Path(folder, "UTC") for folder in zoneinfo.TZPATH]
    found = next((it for it in paths if it.exists()), None) or files("tzdata") / "zoneinfo/UTC"
    return zoneinfo.ZoneInfo.from_file(io.BytesIO(found.read_bytes()))


@pytest.mark.parametrize(
    ("cls", "value"),
    [
        (list[None], [None]),
        (list[bytearray], [bytearray(2**20 + 1)]),
        (list[Slot], [Slot()]),
        (list[Tree | str], [[1, [2]], "a"]),
        (list[Annotated[Count, StorableSpec(storage=VAULT)]], [Count(1)]),
        (list[Annotated[tuple[int, date], StorableSpec(storage=VAULT)]], [(1, date.min)]),
        (list[Annotated[datetime, Timezone("UTC")]], [datetime(2024, 5, 1, tzinfo=UTC)]),
    ],
)
def test_rare_value_survives(cls, value):
    assert_survives(value, cls)


def test_contents_of_a_failed_attempt_are_forgotten():
    stored = Annotated[list[int], StorableSpec(storage=VAULT)]
    cls = model("Run", pair=Annotated[tuple[stored, int], AfterValidator(lambda it: (it[0], "a"))])
    contents = TypeUnpacker(cls).unpack_object(cls(pair=([1], 2)), REGISTRY)
    assert list(contents) == ["body"]


@pytest.mark.parametrize(
    "annotation",
    [
        Annotated[Iterable[int] | AsyncIterable[int], StorableSpec(JsonStreamSerializer)],
        Annotated[list[int], StorableSpec(JsonStreamSerializer.name)],
        Annotated[Iterable[int], StorableSpec(JsonStreamSerializer), AfterValidator(lambda it: it)],
        Annotated[Iterable[Literal[1, 2]], StorableSpec(JsonStreamSerializer)],
    ],
)
def test_iterator_is_stored_as_a_stream(annotation):
    cls = model("Run", items=annotation)
    assert list(again(cls(items=iter([1, 2]))).items) == [1, 2]


def test_iterator_in_a_named_tuple_is_refused_before_it_is_used_up():
    class Run(NamedTuple):
        items: Annotated[Iterable[int], StorableSpec(JsonStreamSerializer)]

    run = Run(iter([1, 2]))
    with pytest.raises(SerializationError, match="Run.items: only a field of a model"):
        put(run)
    assert list(run.items) == [1, 2]
    assert list(again(Run(range(2))).items) == [0, 1]


@pytest.mark.parametrize(
    ("annotation", "make", "message"),
    [
        (Secret[str], lambda: "a", "expected Secret, not str"),
        (zoneinfo.ZoneInfo, zone_without_key, "has no key"),
        (Annotated[Iterable[int], StorableSpec()], lambda: 1, r"expected Iterable\[int\], not int"),
        (Annotated[int, StorableSpec(storage="tests.nowhere@v1")], lambda: 1, "tests.nowhere"),
        (Annotated[int, StorableSpec("tests.nothing@v1")], lambda: 1, "tests.nothing"),
        (Annotated[bytes, StorableSpec(storage="tests.nowhere@v1")], lambda: b"", "tests.nowhere"),
        (
            Annotated[Iterable[Rod], StorableSpec("labox.bytes.stream@v1")],
            lambda: [Rod(length=1)],
            "class_version",
        ),
    ],
)
def test_field_that_cannot_be_stored_is_refused_with_its_path(annotation, make, message):
    cls = model("Run", item=annotation)
    with pytest.raises((SerializationError, NotRegisteredError), match=f"Run.item: .*{message}"):
        put(cls.model_construct(item=make()))


def test_flags_without_a_name_are_refused_where_values_are_bare():
    class Run(StorableModel, class_id="c0a9e5f1a9", use_enum_values=True):
        access: Access

    with pytest.raises(SerializationError, match="Run.access: this Access has no name"):
        put(Run.model_construct(access=Access.READ | Access.WRITE))


def test_subclass_that_cannot_be_made_from_its_base_is_refused():
    class Pair(str):
        def __new__(cls, left, right):
            return super().__new__(cls, left + right)

    with pytest.raises(SerializationError, match="nothing stores the class .*Pair exactly"):
        put([Pair("a", "b")], list[Pair])


def test_model_that_is_not_fully_defined_is_refused():
    cls = model("Run", item="Undefined")
    with pytest.raises(SerializationError, match="Run is not fully defined"):
        put(object.__new__(cls))


def test_extra_fields_that_the_class_does_not_allow_are_refused():
    point = Point(x=1)
    object.__setattr__(point, "__pydantic_extra__", {"y": 2})
    with pytest.raises(SerializationError, match="Point has extra fields"):
        put(point)


def test_private_attribute_that_is_not_declared_is_never_left_out():
    point = Point(x=1)
    object.__setattr__(point, "__pydantic_private__", {"_lock": threading.Lock()})
    with pytest.raises(SerializationError, match="Point._lock"):
        put(point)


def test_tuples_that_are_nested_too_deep_are_refused():
    Chain = TypeAliasType("Chain", "tuple[Chain] | None")
    value = None
    for _ in range(101):
        value = (value,)
    with pytest.raises(SerializationError, match="levels deep"):
        put(value, Chain)


def test_list_that_contains_itself_is_refused_when_its_type_is_checked():
    value = []
    value.append(value)
    with pytest.raises(SerializationError, match="contains itself"):
        put(value, Tree)


def test_wrong_item_within_a_recursive_alias_has_its_path():
    with pytest.raises(WrongTypeError) as caught:
        put([1, [2, "a"]], Tree)
    assert caught.value.path == (1, 1)


def test_generic_model_without_arguments_loads_as_itself():
    class Box(BaseModel, Generic[T]):
        item: T

    assert_survives([Box(item=1)], list[Box[int]])


@pytest.mark.parametrize(
    ("value", "old", "new", "message"),
    [
        ([[1]], list[list[int]], set[list[int]], "does not fit"),
        ([3], list[int], list[Literal[1, 2]], "is not one of"),
        ([1], list[int], list[Name], "does not fit Name"),
        (["a"], list[str], list[AnyUrl], "does not fit AnyUrl"),
    ],
)
def test_data_that_does_not_fit_a_changed_type_is_refused(value, old, new, message):
    with pytest.raises(SerializationError, match=message):
        reread(value, old, new)


@pytest.mark.parametrize(
    ("value", "old", "new", "expected"),
    [
        ([1, 1], list[int], set[int] | tuple[int, ...], (1, 1)),
        ({"1": 0, "1.0": 1}, dict[str, int], dict[Decimal, int] | dict, {"1": 0, "1.0": 1}),
        ([SecretStr("a")], list[Any], list[SecretStr], [SecretStr("a")]),
        ([date.min], list[Any], list[Secret[date]], [Secret[date](date.min)]),
        ([1], list[Annotated[int, StorableSpec(storage=VAULT)]], list[Count], [Count(1)]),
        ([date.min], list[date | str], list[RootModel[date]], [RootModel[date](date.min)]),
        ([{"x": 1, "day": date.min}], list[Wide], list[Row | Wide], [{"x": 1, "day": date.min}]),
    ],
)
def test_data_loads_as_a_changed_type(value, old, new, expected):
    assert exactly(reread(value, old, new)[0]) == exactly(expected)


def test_union_takes_a_member_that_drops_a_field_if_no_other_fits():
    old, other = model("Old", x=int, y=int), model("Other", z=int)
    assert reread([old(x=1, y=2)], list[old], list[Point | other]) == (
        [Point(x=1)],
        ("value[0].y",),
    )


def test_renamed_field_is_converted_to_its_new_type():
    old = model("Run", size=str)
    new = model("Run", count=(int, Field(validation_alias=AliasChoices("count", "size"))))
    assert reread(old(size="3"), old, new) == (new(count=3), ())
    with pytest.raises(SerializationError, match="Run.count: the stored value is not valid"):
        reread(old(size="many"), old, new)


def test_new_default_that_is_not_valid_is_reported():
    new = model("Run", x=int, y=(Annotated[int, Gt(0)], Field(0, validate_default=True)))
    with pytest.raises(SerializationError, match="Run.y: the stored value is not valid"):
        reread(Point(x=1), Point, new)


def test_changed_field_may_refer_to_its_own_class():
    old = model("Node", children=tuple[int, ...] | str)
    new = model("Node", children=Annotated[list[Self], Field(max_length=1)])
    upgrade = lambda data: {"children": [{"children": []}]}  # noqa: E731
    loaded, _ = reread(old(children="one"), old, new, upgrade)
    assert loaded == new(children=[new(children=[])])


class Renaming(BaseModel):
    count: int = Field(alias="n")

    @model_validator(mode="before")
    @classmethod
    def rename(cls, data):
        return {"n": data["x"]} if "x" in data else data


class Building(BaseModel):
    count: int

    @model_validator(mode="wrap")
    @classmethod
    def build(cls, data, handler):
        return handler(cls.model_construct(count=data["x"]))


class Forgetting(BaseModel):
    count: int

    @model_validator(mode="wrap")
    @classmethod
    def forget(cls, data, handler):
        return None


class Crashing(BaseModel):
    count: int

    @model_validator(mode="before")
    @classmethod
    def crash(cls, data):
        return data["secret"]


@pytest.mark.parametrize("cls", [Renaming, Building])
def test_validator_may_give_an_alias_or_an_instance(cls):
    loaded, dropped = reread(Point(x=1), Point, cls)
    assert (type(loaded), loaded.count, dropped) == (cls, 1, ())


@pytest.mark.parametrize(
    ("cls", "message"),
    [(Forgetting, "has returned no Forgetting"), (Crashing, r"stored value raised KeyError\.")],
)
def test_validator_that_goes_wrong_is_reported(cls, message):
    with pytest.raises(SerializationError, match=message):
        reread(Point(x=1), Point, cls)


class Open(BaseModel):
    model_config = ConfigDict(extra="allow")
    count: int
    _seen: int = 0


def test_upgrade_may_add_extra_fields():
    loaded, _ = reread(Point(x=1), Point, Open, lambda data: {"count": 1, "more": [data["x"]]})
    assert loaded.model_extra == {"more": [1]}


def test_private_attribute_from_an_upgrade_is_validated():
    with pytest.raises(SerializationError, match="Open._seen: the stored value is not valid"):
        reread(Point(x=1), Point, Open, lambda data: {"count": 1, "_seen": "many"})


@dataclass(slots=True)
class Slotted:
    item: Any


class Pair(NamedTuple):
    item: Any


@pytest.mark.parametrize(
    "wrap",
    [Slotted, Pair, lambda it: Open.model_construct(count=0, item=it), lambda it: deque([it], 2)],
)
def test_stored_dict_is_a_plain_dict_wherever_an_upgrade_puts_it(wrap):
    old, new = model("Run", point=Point), model("Run", wrapped=Any)
    upgrade = lambda data: {"wrapped": wrap(data["point"])}  # noqa: E731
    loaded, _ = reread(old(point=Point(x=1)), old, new, upgrade)
    assert exactly(loaded.wrapped) == exactly(wrap({"x": 1}))


def test_upgrade_may_copy_a_stored_list_and_put_plain_data_in_a_root_model():
    old = model("Run", days=list[date] | list[str])
    new = model("Run", copied=list[date], counts=RootModel[list[date]])
    upgrade = lambda data: {"copied": data["days"].copy(), "counts": [*data["days"]]}  # noqa: E731
    loaded, _ = reread(old(days=[date.min]), old, new, upgrade)
    assert loaded.copied == loaded.counts.root == [date.min]


def test_upgrade_sees_a_set_of_models_as_a_list():
    class Key(StorableModel, class_id="c0d3c002", frozen=True):
        x: int

    old, new = model("Run", keys=Any), model("Run", total=int)
    upgrade = lambda data: {"total": sum(it["x"] for it in data["keys"])}  # noqa: E731
    assert reread(old(keys={Key(x=2)}), old, new, upgrade)[0].total == 2


@pytest.mark.parametrize(
    ("value", "key", "damage", "message"),
    [
        (np.eye(2), "content_base64", "AAAA", "Run.item: .*not valid NPY"),
        (np.eye(2), "serializer_name", "tests.nothing@v1", "Run.item: .*tests.nothing"),
        (StorableFile(b"", "a"), "unpacker", "tests.nothing@v1", "Run.item: .*tests.nothing"),
        (StorableFile(b"", "a"), "contents", {}, "Run.item: the unpacker .* failed"),
    ],
)
def test_damaged_marker_is_reported_with_its_path(value, key, damage, message):
    cls = model("Run", item=Any)
    with pytest.raises((SerializationError, NotRegisteredError), match=message):
        load_edited(cls(item=value), cls, lambda data: data["item"].update({key: damage}))


def test_damaged_attribute_is_reported_with_its_path():
    def damage(data):
        data["__labox__"]["private"]["_seen"] = "many"

    with pytest.raises(SerializationError, match="Open._seen: the stored str does not fit int"):
        load_edited(Open(count=1), Open, damage)


@pytest.mark.parametrize("item", [bytearray(b"a"), np.array([1], object)])
def test_validator_that_changes_an_item_is_reported_with_its_path(item):
    cls = Annotated[list[Any], AfterValidator(lambda it: [it[0], it[1][:0]])]
    with pytest.raises(InvalidValueError, match="would change the value") as caught:
        ValueType(cls).enforce([0, item])
    assert caught.value.path == (1,)


def test_rules_apply_to_the_member_that_the_value_is_of():
    cls = list[Annotated[int, Gt(0)] | str]
    assert_survives(["a", 1], cls)
    with pytest.raises(InvalidValueError, match=r"\[1\]"):
        put(["a", 0], cls)


def test_time_zone_of_an_unknown_library_is_refused():
    class Zone(tzinfo):
        def utcoffset(self, value):
            return timedelta()

        dst = utcoffset

    with pytest.raises(SerializationError, match=r"value\[0\]: .*Zone"):
        put([pd.Timestamp(datetime(2024, 5, 1, tzinfo=Zone()))], list[Any])


def test_default_factory_of_a_dataclass_may_give_another_type():
    @dataclass
    class Run:
        names: list[str] = field(default_factory=tuple)

    assert_survives(Run())


@pytest.mark.parametrize("annotation", ["Undefined", "np.undefined", "1 +"])
def test_annotation_that_cannot_be_evaluated_stands_for_any(annotation):
    cls = dataclass(model("Run", object, item=annotation))
    assert_survives(cls(date.min))


def test_spec_leaves_the_types_that_pydantic_knows_to_it():
    cls = model("Run", rows=Annotated[deque[Row], StorableSpec(storage=VAULT)])
    assert again(cls(rows=[{"x": "1"}])).rows == deque([{"x": 1}])


def test_rule_that_pydantic_cannot_apply_is_refused():
    with pytest.raises(InvalidOptionError, match="Pydantic cannot apply the rules"):
        put(["a"], list[Annotated[str, Field(pattern="(")]])


def test_path_to_a_content_leads_through_a_root_model():
    root = RootModel[Annotated[int, StorableSpec(storage=VAULT)]]
    cls = model("Run", item=root)
    contents = TypeUnpacker(cls).unpack_object(cls(item=1), REGISTRY)
    [name] = contents.keys() - {"body"}
    assert path_to(contents["body"]["value"], name) == ["item"]


def test_item_of_a_stream_warns_as_it_is_read():
    def run(item):
        return model("Run", items=Annotated[Iterable[item], StorableSpec()])

    old, other = model("Old", x=int), model("Other", x=int)
    saved = run(old | other)(items=iter([old(x=1)]))
    assert repr(saved) == "Run(items=<unsaved stream>)"
    loaded = get(put(saved), run(Point | other))
    with pytest.warns(LaboxWarning, match="a stream's item: it was saved as Old"):
        assert list(loaded.items) == [Point(x=1)]


@pytest.mark.parametrize("annotation", [list[date], Any])
def test_upgrade_may_move_a_stream_into_a_dict(annotation):
    old = model("Run", days=Annotated[Iterable[date], StorableSpec()])

    class Run(StorableModel, class_version=2):
        moved: dict[str, annotation]

        @classmethod
        def storable_upgrade(cls, data, version):
            return {"moved": {"days": data["days"]}}

    [loaded] = get(put([old(days=iter([date.min]))], list[old]), list[Run])
    assert list(loaded.moved["days"]) == [date.min if annotation is not Any else "0001-01-01"]


def test_upgrade_may_edit_a_list_of_typed_dicts_with_defaults():
    class Item(TypedDict):
        x: int
        y: Annotated[int, Field(default=5)]

    old, new = model("Run", items=list[Item], gone=int), model("Run", items=list[Item])
    upgrade = lambda data: {"items": [*data["items"], {"x": "2"}]}  # noqa: E731
    loaded, _ = reread(old(items=[{"x": 1, "y": 1}], gone=0), old, new, upgrade)
    assert loaded.items == [{"x": 1, "y": 1}, {"x": 2, "y": 5}]


def test_upgrade_that_returns_keys_other_than_names_is_refused():
    class Run(StorableModel, class_id="c0d3c003", class_version=2):
        x: int

        @classmethod
        def storable_upgrade(cls, data, version):
            return {1: data["x"]}

    with pytest.raises(SerializationError, match="must return the fields as a dict by name"):
        reread([Point(x=1)], list[Point], list[Run])
