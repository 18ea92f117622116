"""`class_version` and `storable_upgrade`."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from enum import Enum, auto
from types import new_class
from typing import Annotated, Any, Generic, Self, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    PositiveInt,
    PrivateAttr,
    RootModel,
    create_model,
    field_validator,
    model_validator,
)

from labox_orm import (
    ConfigurationError,
    SerializationError,
    Serializer,
    StorableDataclass,
    StorableFile,
    StorableModel,
    StorableSpec,
    StorableValue,
)
from labox_orm.builtin import JsonSerializer, JsonStreamSerializer
from labox_orm.codec.evolution.tracing import without_traces
from labox_orm.extra.msgpack import MsgPackSerializer
from tests.codec.support import VAULT, again, body, exactly, forget, get, put, reread
from tests.codec.test_properties import TYPES

ROD, OUTER, OTHER = "7e510001", "7e510002", "7e510003"
T = TypeVar("T")
PARIS = datetime(2024, 5, 1, 12, tzinfo=ZoneInfo("Europe/Paris"))
Increased = Annotated[int, AfterValidator(lambda it: it + 1)]


def define(name, class_id, version=None, hook=None, /, base=StorableModel, **fields):
    """Define a class, in the place of any earlier one with this id."""
    if class_id:
        forget(class_id)
    members = {"storable_upgrade": classmethod(lambda _, data, old: hook(data))} if hook else {}
    return new_class(
        name,
        (create_model(name, __base__=base, **fields),),
        {"class_id": class_id, "class_version": version},
        lambda space: space.update(members),
    )


def to_millimetres(data):
    data["length"] *= 1000
    return data


def old_rod(**options):
    return define("Rod", ROD, length=float, **options)


def new_rod(hook=to_millimetres, **options):
    return define("Rod", ROD, 2, hook, length=float, **options)


def test_metres_become_millimetres_once():
    saved = put(old_rod()(length=1.5))
    rod = new_rod()
    assert get(saved) == rod(length=1500)
    assert again(get(saved)) == rod(length=1500)


def test_enum_that_lost_its_first_member_is_upgraded_from_the_stored_number():
    old = Enum("Status", {"DRAFT": auto(), "OPEN": auto(), "DONE": auto()})
    saved = [put(define("Job", ROD, status=old)(status=it)) for it in (old.OPEN, old.DONE)]
    new = Enum("Status", {"OPEN": auto(), "DONE": auto()})
    define("Job", ROD, 2, lambda data: {"status": data["status"] - 1}, status=new)
    assert [get(it).status for it in saved] == [new.OPEN, new.DONE]


def test_hook_is_told_the_stored_version():
    saved = [put(define("Rod", ROD, it, length=float)(length=1)) for it in (None, 1, 2, 3)]
    forget(ROD)

    class Rod(StorableModel, class_id=ROD, class_version=3):
        length: float

        @classmethod
        def storable_upgrade(cls, data, version):
            return {"length": version * 10}

    assert [get(it).length for it in saved] == [10, 10, 20, 1]


def test_only_a_later_version_is_marked():
    assert body(define("Rod", ROD, 1, length=float)(length=1)) == {"length": 1.0}
    assert body(new_rod()(length=1)) == {
        "__labox__": "versioned",
        "version": 2,
        "value": {"length": 1.0},
    }


def test_version_without_a_hook_fits_old_values_as_usual():
    saved = put(old_rod()(length=1))
    rod = new_rod(None, colour=(str, "red"))
    assert get(saved) == rod(length=1)


def test_dataclass_with_slots_is_upgraded():
    saved = put(old_rod()(length=1.5))
    forget(ROD)

    @dataclass(slots=True, frozen=True)
    class Rod(StorableDataclass, class_id=ROD, class_version=2):
        length: float
        half: float = field(init=False)

        def __post_init__(self):
            object.__setattr__(self, "half", self.length / 2)

        @classmethod
        def storable_upgrade(cls, data, version):
            return to_millimetres(data)

    assert (get(saved).length, get(saved).half) == (1500, 750)
    assert again(get(saved)) == Rod(1500)


class Unrelated(BaseModel):
    name: str


PLACES = {
    "list": (lambda rod: list[rod], lambda it: [it], lambda it: it[0]),
    "dict": (lambda rod: dict[date, rod], lambda it: {date.min: it}, lambda it: it[date.min]),
    "optional": (lambda rod: rod | None, lambda it: it, lambda it: it),
    "union": (lambda rod: Unrelated | rod, lambda it: it, lambda it: it),
    "any": (lambda rod: Any, lambda it: (it,), lambda it: it[0]),
    "parent": (lambda rod: StorableModel, lambda it: it, lambda it: it),
    "root": (lambda rod: RootModel[rod], lambda it: it, lambda it: it.root),
    "spec": (
        lambda rod: Annotated[rod, StorableSpec(MsgPackSerializer, VAULT)],
        lambda it: it,
        lambda it: it,
    ),
    "embedded": (
        lambda rod: Annotated[list[rod], StorableSpec(JsonSerializer)],
        lambda it: [it],
        lambda it: it[0],
    ),
    "stream": (
        lambda rod: Annotated[Iterable[rod], StorableSpec(JsonStreamSerializer)],
        lambda it: iter([it]),
        lambda it: list(it)[0],  # noqa: RUF015
    ),
}
OUTER_HOOKS = {
    "none": ("part", None),
    "leaves": ("part", lambda data: data),
    "copies": ("part", copy.deepcopy),
    "moves": ("piece", lambda data: {"piece": data["part"]}),
    "copies and moves": ("piece", lambda data: {"piece": copy.deepcopy(data["part"])}),
}


@pytest.mark.parametrize("outer", OUTER_HOOKS)
@pytest.mark.parametrize("place", PLACES)
def test_nested_class_is_upgraded_exactly_once(place, outer):
    (annotation, wrap, unwrap), (name, hook) = PLACES[place], OUTER_HOOKS[outer]
    rod = old_rod()
    first = put(define("Outer", OUTER, part=annotation(rod))(part=wrap(rod(length=1))))
    calls = []
    rod = new_rod(lambda data: calls.append(1) or to_millimetres(data))
    second = put(define("Outer", OUTER, part=annotation(rod))(part=wrap(rod(length=1000))))
    define("Outer", OUTER, hook and 2, hook, **{name: annotation(rod)})
    assert unwrap(getattr(get(first), name)) == rod(length=1000)
    assert unwrap(getattr(get(second), name)) == rod(length=1000)
    assert calls == [1]
    assert unwrap(getattr(again(get(first)), name)) == rod(length=1000)


@pytest.mark.parametrize("version", [None, 2])
@pytest.mark.parametrize("place", PLACES)
def test_later_version_is_refused(place, version):
    annotation, wrap, unwrap = PLACES[place]
    rod = define("Rod", ROD, 3, length=float)
    saved = put(define("Outer", OUTER, part=annotation(rod))(part=wrap(rod(length=1))))
    define("Outer", OUTER, part=annotation(define("Rod", ROD, version, length=float)))
    with pytest.raises(SerializationError, match="version 3 of Rod.*newer code") as caught:
        unwrap(get(saved).part)
    assert caught.value.path[0] == "part"


def test_later_version_is_refused_by_a_plain_class_and_through_a_changed_type():
    rod = new_rod()
    saved = put(define("Outer", OUTER, part=rod)(part=rod(length=1)))
    plain = create_model("Rod", length=float)
    listed = Annotated[list[plain], BeforeValidator(lambda it: [it])]
    for annotation in (plain, plain | Unrelated, listed):
        define("Outer", OUTER, part=annotation)
        with pytest.raises(SerializationError, match="version"):
            get(saved)


class WithState(StorableModel):
    count: Increased = 0
    note: str = ""
    _seen: int = PrivateAttr(0)


@pytest.mark.parametrize(
    "annotation", [lambda rod: rod, lambda rod: Unrelated | rod, lambda _: Any]
)
@pytest.mark.parametrize(
    "edit",
    [
        lambda rod: rod.update(note="new") or rod,
        lambda rod: rod | {"note": "new"},
        lambda rod: {"length": 0} | copy.deepcopy(rod).copy() | {"note": "new"},
    ],
)
def test_nested_value_that_is_edited_and_moved_keeps_its_version_and_state(annotation, edit):
    for make, length in ((old_rod, 1), (new_rod, 1000)):
        rod = make(base=WithState)
        part = rod(length=length, count=1)
        part._seen = 7
        saved = put(define("Outer", OUTER, part=annotation(rod))(part=part))
        rod = new_rod(base=WithState)
        hook = lambda data: {"parts": [edit(data["part"])]}  # noqa: E731
        define("Outer", OUTER, 2, hook, parts=list[annotation(rod)])
        [loaded] = get(saved).parts
        assert (type(loaded), vars(loaded)) == (rod, {"count": 2, "note": "new", "length": 1000})
        assert (loaded._seen, loaded.model_fields_set) == (7, {"count", "note", "length"})


def test_dict_that_the_hook_writes_out_is_in_todays_form():
    saved = put(define("Outer", OUTER, length=float)(length=5))
    rod = new_rod()
    for hook in (lambda data: {"rod": {"length": data["length"]}}, lambda data: {"rod": data}):
        define("Outer", OUTER, 2, hook, rod=rod)
        assert get(saved).rod == rod(length=5)


def test_one_stored_value_in_two_places_is_upgraded_once_in_each():
    rod = old_rod()
    saved = put(define("Outer", OUTER, a=rod)(a=rod(length=1)))
    rod = new_rod()

    def twice(data):
        data["a"]["length"] = 2
        return data | {"b": data["a"]}

    define("Outer", OUTER, 2, twice, a=rod, b=rod)
    assert vars(get(saved)) == {"a": rod(length=2000), "b": rod(length=2000)}


def test_nested_class_is_upgraded_when_pydantic_converts_what_is_around_it():
    rod = old_rod()
    saved = put(define("Outer", OUTER, parts=dict[str, rod])(parts={"1": rod(length=1)}))
    rod = new_rod()

    class Renaming(StorableModel):
        @model_validator(mode="before")
        @classmethod
        def _rename(cls, data):
            return {"rods": list(data["parts"].values())}

    define("Outer", OUTER, parts=dict[int, rod])
    assert get(saved).parts == {1: rod(length=1000)}
    define("Outer", OUTER, base=Renaming, rods=list[rod])
    assert get(saved).rods == [rod(length=1000)]
    listed = Annotated[list[rod], BeforeValidator(lambda it: list(it.values()))]
    define("Outer", OUTER, parts=listed)
    with pytest.raises(SerializationError, match="storable_upgrade"):
        get(saved)


def test_fields_that_the_hook_leaves_come_out_as_without_it():
    fields = {"when": datetime, "fee": Decimal, "loose": Any, "trace": np.ndarray}
    old = old_rod(base=WithState, **fields)(
        length=1, count=1, when=PARIS, fee="1.10", loose={1: (b"a",)}, trace=np.ones(2, "f4")
    )
    old._seen = 7
    saved = put(old)
    new_rod(base=WithState, **fields)
    loaded = get(saved)
    assert exactly(vars(loaded)) == exactly(vars(old) | {"length": 1000.0})
    assert (loaded._seen, loaded.model_fields_set) == (7, old.model_fields_set)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(TYPES, st.data())
def test_any_value_that_the_hook_copies_loads_exactly(kind, data):
    value = data.draw(kind[1])
    saved = put(define("Old", ROD, value=(kind[0], ...)).model_construct(value=value))
    define("New", ROD, 2, copy.deepcopy, value=(kind[0], ...))
    assert exactly(get(saved).value) == exactly(value)


def test_form_of_the_data():
    colour = Enum("Colour", {"RED": "r", "MIXED": (1, 2)})
    fields = {
        "when": (datetime, PARIS, "2024-05-01T12:00:00+02:00[Europe/Paris]"),
        "fee": (Decimal, Decimal("1.10"), "1.10"),
        "colours": (tuple[colour, ...], tuple(colour), ["r", "MIXED"]),
        "tags": (set[str], {"a"}, ["a"]),
        "lab": (Unrelated | WithState, Unrelated(name="a"), {"name": "a"}),
        "cells": (dict[tuple[int, int], date], {(1, 2): date.min}, {(1, 2): "0001-01-01"}),
        "raw": (bytes, b"a", b"a"),
        "trace": (np.ndarray, np.ones(2), np.ones(2)),
        "loose": (Any, (date.min,), (date.min,)),
    }
    annotations = {name: it[0] for name, it in fields.items()} | {"file": StorableFile}
    values = {name: it[1] for name, it in fields.items()}
    saved = put(define("Old", ROD, **annotations)(**values, file=StorableFile(b"a", "a.txt")))
    seen = {}
    moved = {f"new_{name}": it for name, it in annotations.items()}
    hook = lambda data: seen.update(data) or dict(zip(moved, data.values(), strict=True))  # noqa: E731
    define("New", ROD, 2, hook, **moved)
    *loaded, file = vars(get(saved)).values()
    assert seen.pop("file").read() == file.read() == b"a"
    assert exactly(without_traces(seen)) == exactly({name: it[2] for name, it in fields.items()})
    assert exactly(loaded) == exactly(list(values.values()))


@pytest.mark.parametrize("size", [2, 200_000])
def test_objects_that_the_hook_edits_in_place_keep_the_edit(size):
    fields = {"trace": np.ndarray, "held": StorableValue}
    saved = put(define("Old", ROD, **fields)(trace=np.ones(size), held=StorableValue([1])))

    def edit(data):
        data["trace"] *= 1000
        data["held"].value.append(2)
        return data

    define("New", ROD, 2, edit, **fields)
    assert (set(get(saved).trace), get(saved).held.value) == ({1000}, [1, 2])


def test_changed_fields_are_validated_as_the_class_would():
    saved = put(define("Old", ROD, low=int)(low=1))

    class Checked(StorableModel, str_to_lower=True):
        low: Increased
        high: PositiveInt = Field(alias="top")
        name: str = ""
        span: int = 0

        @field_validator("high")
        @classmethod
        def _above(cls, value, info):
            return max(value, info.data["low"])

        @model_validator(mode="after")
        def _whole(self):
            if self.high > 9:
                raise ValueError("too wide")
            vars(self).update(span=self.high - self.low, low=-1)
            return self

    define("New", ROD, 2, lambda data: data | {"top": "5", "name": "A"}, base=Checked)
    assert vars(get(saved)) == {"low": 1, "high": 5, "name": "a", "span": 4}
    for high, message, path in ((0, "New.high.*greater", ("high",)), (10, "too wide", ())):
        define("New", ROD, 2, lambda data, high=high: data | {"high": high}, base=Checked)
        with pytest.raises(SerializationError, match=message) as caught:
            get(saved)
        assert caught.value.path == path


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (lambda data: data["absent"], "raised KeyError: 'absent'"),
        (lambda data: int(data["word"]), "raised ValueError"),
        (lambda data: None, "must return the fields as a dict"),
    ],
)
def test_error_in_the_hook_names_the_class_and_the_path(hook, message):
    rod = old_rod(word=str)
    saved = put({"a": [rod(length=1, word="hunter2")]}, dict[str, list[rod]])
    with pytest.raises(SerializationError, match=f"Rod.storable_upgrade {message}") as caught:
        get(saved, dict[str, list[new_rod(hook)]])
    assert caught.value.path == ("a", 0)
    assert "hunter2" not in str(caught.value)


def test_keys_that_the_hook_returns_in_vain_are_dropped():
    def reread_with(hook):
        part = old_rod(base=WithState)(length=1)
        return reread(part, type(part), lambda: new_rod(hook, lab=(Unrelated | None, None)))[1]

    assert set(reread_with(lambda data: data)) == {"Rod.count", "Rod.note", "Rod._seen"}
    assert reread_with(lambda data: {"length": data["_seen"]}) == ()
    assert reread_with(lambda data: {"length": 1, "lab": {"name": "", "x": 1}}) == ("Rod.lab.x",)


def root(version):
    forget(ROD)

    class Lengths(RootModel[list[float]], StorableModel, class_id=ROD, class_version=version):
        @classmethod
        def storable_upgrade(cls, data, version):
            return {"root": [it * 1000 for it in data["root"]]}

    return Lengths


def test_root_model_is_upgraded():
    old = root(1)
    alone, nested = put(old([1])), put(define("Outer", OUTER, a=old)(a=old([1])))
    new = root(2)
    assert get(alone) == again(get(alone)) == new([1000])
    define("Outer", OUTER, 2, lambda data: {"b": data["a"].append(2) or data["a"]}, b=new)
    assert get(nested).b == new([1000, 2000])
    define("Outer", OUTER, 2, lambda data: {"b": [*data["a"]]}, b=new)
    with pytest.raises(SerializationError, match="Return an instance of Lengths"):
        get(nested)


def test_generic_model_is_upgraded_with_its_arguments():
    def box(version):
        forget(ROD)

        class Box(StorableModel, Generic[T], class_id=ROD, class_version=version):
            item: T

            @classmethod
            def storable_upgrade(cls, data, version):
                return {"item": data["item"].replace("2024", "2025")}

        return Box

    saved = put(box(1)[date](item="2024-05-01"))
    expected = box(2)[date](item="2025-05-01")
    assert exactly(get(saved)) == exactly(again(get(saved))) == exactly(expected)


def test_deep_tree_is_upgraded_or_refused_in_good_time():
    old = define("Node", ROD, length=float, parts=(list[Self], []))
    tree = old(length=-1)
    for _ in range(30):
        tree = old(length=1, parts=[tree])
    saved = put(tree)
    hook = lambda data: {"length": data["length"] * 1000, "rest": data["parts"]}  # noqa: E731
    define("Node", ROD, 2, hook, length=float, rest=list[Self])
    tree, lengths = get(saved), []
    while tree.rest:
        [tree] = tree.rest
        lengths.append(tree.length)
    assert lengths == [1000] * 29 + [-1000]
    define("Node", ROD, 2, hook, length=PositiveInt, rest=list[Self])
    with pytest.raises(SerializationError) as caught:
        get(saved)
    assert caught.value.path == ("rest", 0) * 30 + ("length",)


def test_subclass_inherits_the_version_and_the_hook():
    saved = put(define("Pipe", OTHER, base=old_rod())(length=1))
    pipe = define("Pipe", OTHER, base=new_rod())
    assert get(saved) == again(get(saved)) == pipe(length=1000)
    with pytest.raises(ConfigurationError, match="inherits the fields of version 2"):
        define("Pipe", OTHER, 1, base=new_rod())


@pytest.mark.parametrize("version", [0, -1, True, 2.0, "2"])
def test_bad_version_is_refused(version):
    with pytest.raises(ConfigurationError, match="whole number, 1 or more"):
        define("Rod", ROD, version)


def test_version_that_could_not_be_honoured_is_refused():
    with pytest.raises(ConfigurationError, match="its unpacker stores none"):
        new_class("Photo", (StorableFile,), {"class_id": OTHER, "class_version": 2})
    with pytest.raises(ConfigurationError, match="@classmethod"):

        class Rod(StorableModel, class_version=2):
            def storable_upgrade(self, data, version):
                return data

    class AsText(Serializer):
        name = "tests.versions.text@v1"

        def serialize(self, value):
            return value.model_dump_json().encode()

        def deserialize(self, data):
            return rod.model_validate_json(data)

    rod = new_rod()
    with pytest.raises(SerializationError, match="would not store its class_version"):
        put([rod(length=1)], list[Annotated[rod, StorableSpec(AsText())]])
