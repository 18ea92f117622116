"""Each row of the tables in docs/changing-classes.md."""

import re
from collections.abc import Iterable
from copy import copy
from dataclasses import field, make_dataclass
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from pathlib import Path
from types import new_class
from typing import Annotated, Any

import pytest
from pydantic import (
    AfterValidator,
    AliasChoices,
    BaseModel,
    Field,
    Tag,
    create_model,
    model_validator,
)

from labox_orm import (
    LaboxWarning,
    NotRegisteredError,
    Registry,
    SerializationError,
    Serializer,
    Storable,
    StorableDataclass,
    StorableFile,
    StorableModel,
    StorableSpec,
    StorableStream,
    StorableValue,
    Unpacker,
)
from labox_orm.builtin import CsvSerializer, JsonSerializer, JsonStreamSerializer
from labox_orm.extra.msgpack import MsgPackSerializer
from tests.codec.support import MAIN, REGISTRY, VAULT, exactly, forget, get, put, reread

ID, OTHER_ID = "9d1c0601", "9d1c0602"
DAY = date(2024, 5, 1)
ROWS = []


def row(text):
    ROWS.append(text)
    return lambda test: test


def test_every_row_of_the_page_has_a_test():
    page = (Path(__file__).parents[3] / "docs/changing-classes.md").read_text(encoding="utf-8")
    page = page[page.index("## Fields") :]  # test_versions.py has the forms that an upgrade gets
    assert set(re.findall(r"^\| (.+?) \|", page, re.MULTILINE)) - {"Change", "---"} == set(ROWS)


def subclass(name, base, class_id=ID, **options):
    forget(class_id)
    return new_class(name, (base,), {"class_id": class_id, **options})


def plain_model(name, base=BaseModel, /, **fields):
    return create_model(name, __base__=base, **fields)


def plain_dataclass(name, /, **fields):
    def described(name, kind):
        if not isinstance(kind, tuple):
            return name, kind
        return name, kind[0], field(default_factory=lambda: copy(kind[1]))

    return make_dataclass(name, [described(*pair) for pair in fields.items()], kw_only=True)


def storable_model(name, class_id=ID, /, **fields):
    return subclass(name, plain_model(name, StorableModel, **fields), class_id)


def storable_dataclass(name, /, **fields):
    forget(ID)
    return new_class(name, (plain_dataclass(name, **fields), StorableDataclass), {"class_id": ID})


@pytest.fixture(params=[storable_model, storable_dataclass, plain_model, plain_dataclass])
def define(request):
    return request.param


@pytest.fixture
def changed(define):
    """Save a value in a field of one type, and load it from a field of another."""

    def load_as(old, value, new):
        saved = put(define("Old", value=old)(value=value))
        return get(saved, define("New", value=new)).value

    return load_as


@row("A type is widened to `Any`")
def test_type_widened_to_any_loads_the_stored_form(changed):
    assert changed(dict[str, date], {"a": DAY}, dict[str, Any]) == {"a": "2024-05-01"}
    assert changed(Decimal, Decimal("1.50"), Any) == "1.50"
    assert changed(tuple[int, ...], (1,), Any) == [1]
    inner = plain_model("Inner", count=int)
    assert changed(inner, inner(count=1), Any) == {"count": 1}


@row("The class is renamed or moved")
def test_renamed_class_loads(define):
    inner = plain_model("Inner", day=date)
    saved = put(define("Old", inner=inner)(inner=inner(day=DAY)))
    inner = plain_model("Within", day=date)
    new = define("New", inner=inner)
    new.__module__ = "elsewhere"
    assert get(saved, new) == new(inner=inner(day=DAY))


@row("Fields are reordered")
def test_reordered_fields_keep_their_values(define):
    saved = put(define("Old", a=int, b=int)(a=1, b=2))
    assert list(vars(get(saved, define("New", b=int, a=int))).items()) == [("b", 2), ("a", 1)]


@row("A field is added with a default")
def test_added_field_gets_its_default(define):
    saved = put(define("Old", a=int)(a=1))
    assert vars(get(saved, define("New", a=int, b=(list[int], [2])))) == {"a": 1, "b": [2]}


@row("A field is added without a default")
@row("A required field is renamed without an alias")
@pytest.mark.parametrize("fields", [{"a": int, "b": int}, {"b": int}])
def test_missing_field_is_reported(define, fields):
    saved = put(define("Old", a=int)(a=1))
    with pytest.raises(SerializationError, match="New.b: .*no default.*class has changed"):
        get(saved, define("New", **fields))


@row("A default changes")
def test_old_default_is_kept(define):
    saved = put(define("Old", a=(int, 1))())
    assert get(saved, define("New", a=(int, 2))).a == 1


@row("A field is removed")
def test_removed_field_is_left_out(define):
    saved = put(define("Old", a=int, b=date)(a=1, b=DAY))
    assert vars(get(saved, define("New", a=int))) == {"a": 1}


@row("A field is renamed, with the old name as an alias")
@pytest.mark.parametrize(
    "alias", [Field(alias="a"), Field(validation_alias=AliasChoices("b", "a"))]
)
def test_renamed_field_is_found_by_its_alias(define, alias):
    saved = put(define("Old", a=date)(a=DAY))
    assert vars(get(saved, define("New", b=Annotated[date, alias]))) == {"b": DAY}


@row("A field with a default is renamed without an alias")
def test_renamed_field_without_an_alias_gets_its_default(define):
    saved = put(define("Old", a=(int, 0))(a=1))
    assert vars(get(saved, define("New", b=(int, 0)))) == {"b": 0}


Cat, Dog, Bird = (plain_model(name, name=str) for name in ("Cat", "Dog", "Bird"))
Car = plain_model("Car", wheels=int)
Point = plain_dataclass("Point", wheels=int)
Size, Sizes = Enum("Size", {"S": "s", "M": "m"}), Enum("Sizes", {"SMALL": "s", "LARGE": "l"})
ROWS_AS_CSV = Annotated[list[list[int]], StorableSpec(CsvSerializer)]
DAYS_AS_LINES = Annotated[Iterable[date], StorableSpec(JsonStreamSerializer)]

LOADING = {
    "A type is widened to a union": [
        (int, 1, str | float | int | None, 1),
        (date, DAY, int | date | None, DAY),
        (Cat, Cat(name="a"), Car | Cat, Cat(name="a")),
        (list[date], [DAY], date | list[date | int], [DAY]),
        (bytes, b"a", str | bytes, b"a"),
        (date | int, DAY, date | int | Cat, DAY),
    ],
    "A type is widened to a union of types that are stored alike": [
        (date, DAY, date | str, DAY),
        (str, "2024-05-01", str | date, "2024-05-01"),
    ],
    "A union is reordered": [
        (Cat | Dog, Dog(name="a"), Dog | Cat, Dog(name="a")),
        (date | str, "2024-05-01", str | date, "2024-05-01"),
    ],
    "A class in a union is renamed, with the old name as its `Tag`": [
        (Cat | Dog, Dog(name="a"), Annotated[Bird, Tag("Dog")] | Cat, Bird(name="a")),
    ],
    "A type becomes one that Pydantic converts it to": [
        (str, "7", Annotated[int, AfterValidator(lambda it: it + 1)], 8),
        (int, 7, Decimal, Decimal(7)),
        (date, DAY, datetime, datetime(2024, 5, 1)),
        (list[int], [1], tuple[int, ...], (1,)),
        (str, "s", Size, Size.S),
        (dict[str, str], {"1": "2"}, dict[int, int], {1: 2}),
    ],
    "A constraint or a validator is added": [
        (int, -1, Annotated[int, Field(ge=0), AfterValidator(abs)], -1),
    ],
    "A dict becomes a model or a dataclass, or one of those the other": [
        (dict, {"wheels": 4}, Car, Car(wheels=4)),
        (dict[str, int], {"wheels": 4}, Point, Point(wheels=4)),
        (Point, Point(wheels=4), Car, Car(wheels=4)),
        (Car, Car(wheels=4), Point, Point(wheels=4)),
    ],
    "An enum gains a member, or renames one and keeps its value": [
        (Size, Size.S, Sizes, Sizes.SMALL),
    ],
    "A `StorableSpec` is added, changed or removed": [
        (list[list[int]], [[1]], ROWS_AS_CSV, [[1]]),
        (ROWS_AS_CSV, [[1]], list[list[int]], [[1]]),
        (ROWS_AS_CSV, [[1]], Annotated[ROWS_AS_CSV, StorableSpec(JsonSerializer, VAULT)], [[1]]),
        (Annotated[Car, StorableSpec(MsgPackSerializer, VAULT)], Car(wheels=4), Car, Car(wheels=4)),
    ],
}
FAILING = {
    "A union loses the member that was stored": [
        (Cat | Car, Cat(name="a"), Car | None),
        (Cat | Car, Cat(name="a"), Car | Point),
        (Cat | Dog, Cat(name="a"), Dog),
        (int | date, DAY, int),
    ],
    "A type becomes one that Pydantic does not convert it to": [
        (str, "seven", int),
        (float, 1.5, int),
        (int, 7, list[int]),
        (int | None, None, int),
    ],
    "An enum loses the value that was stored": [(Size, Size.M, Sizes)],
}
WARNING = {
    "A class is widened to a union of classes with the same fields": [
        (Cat, Cat(name="a"), Cat | Dog, Cat(name="a")),
        (Cat, Cat(name="a"), Bird | Cat, Bird(name="a")),
        (list[Cat], [Cat(name="a")], list[Bird] | list[Cat], [Bird(name="a")]),
    ],
    "A class in a union is renamed, or another that fits takes its place": [
        (Cat | Dog, Dog(name="a"), Cat | Bird, Bird(name="a")),
    ],
}
ROWS += [*LOADING, *FAILING, *WARNING]


@pytest.mark.parametrize("change", WARNING)
def test_field_that_may_be_another_class_loads_with_a_warning(changed, change):
    for old, value, new, expected in WARNING[change]:
        with pytest.warns(LaboxWarning, match="New.value: it was saved"):
            assert exactly(changed(old, value, new)) == exactly(expected)


@pytest.mark.parametrize("change", LOADING)
def test_field_of_a_changed_type_loads(changed, change):
    for old, value, new, expected in LOADING[change]:
        assert exactly(changed(old, value, new)) == exactly(expected)


@pytest.mark.parametrize("change", FAILING)
def test_field_that_no_longer_fits_is_reported(changed, change):
    for case in FAILING[change]:
        with pytest.raises(SerializationError, match="New.value.*class has changed"):
            changed(*case)


@row("A union of storable classes is reordered and they are all renamed")
def test_storable_member_is_found_by_its_class_id():
    cat, dog = storable_model("Cat", name=str), storable_model("Dog", OTHER_ID, name=str)
    saved = put([dog(name="a")], list[cat | dog])
    feline, hound = storable_model("Feline", name=str), storable_model("Hound", OTHER_ID, name=str)
    assert get(saved, list[hound | feline]) == [hound(name="a")]
    with pytest.raises(SerializationError, match="Hound does not fit"):
        get(saved, list[feline | Cat])


@row("A list becomes a stream, or a stream a list")
def test_lists_and_streams_load_as_each_other(changed):
    assert list(changed(list[date], [DAY], DAYS_AS_LINES)) == [DAY]
    assert changed(DAYS_AS_LINES, iter([DAY]), list[date]) == [DAY]
    assert changed(Annotated[Iterable[int], StorableSpec()], iter([1]), list[int]) == [1]


@row("Fields are split or joined by a before or wrap validator")
def test_before_validator_reshapes_only_an_old_body():
    saved = put(plain_model("Old", name=str, born=date)(name="Ada King", born=DAY))

    class New(BaseModel):
        names: list[str]
        born: date

        @model_validator(mode="before")
        @classmethod
        def _split(cls, data):
            return {"names": data["name"].split(), "born": data["born"]}

    loaded = get(saved, New)
    assert vars(loaded) == {"names": ["Ada", "King"], "born": DAY}
    assert get(put(loaded), New) == loaded


@row("A field is removed from a model that allows extra fields")
@row("A field is removed from a model that forbids extra fields")
@pytest.mark.parametrize(("extra", "expected"), [("allow", {"b": 2}), ("forbid", {})])
def test_removed_field_is_extra_only_where_allowed(extra, expected):
    saved = put(plain_model("Old", a=int, b=int)(a=1, b=2))

    class New(BaseModel, extra=extra):
        a: int

    assert get(saved, New).model_dump() == {"a": 1, **expected}


@row("A plain model becomes a `StorableModel`")
@row("A `StorableDataclass` becomes a `StorableModel` with the same class id, or the reverse")
@pytest.mark.parametrize(
    ("old", "new"),
    [
        (plain_model, storable_model),
        (storable_dataclass, storable_model),
        (storable_model, storable_dataclass),
    ],
)
def test_class_of_another_kind_loads(old, new):
    saved = put(old("Old", day=date)(day=DAY))
    cls = new("New", day=date)
    assert get(saved, cls) == cls(day=DAY)


@row("A class id is changed or removed")
def test_lost_class_id_is_named():
    saved = put(storable_model("Old", a=int)(a=1))
    forget(ID)
    for new in (storable_model("Old", OTHER_ID, a=int), plain_model("Old", a=int)):
        with pytest.raises(NotRegisteredError, match=ID):
            get(saved, new)


class Keyed(Unpacker):
    def __init__(self, key):
        super().__init__(name=f"tests.changes.{key}@v1")
        self.key = key

    def unpack_object(self, obj, registry):
        return {self.key: {"value": obj.count}}

    def repack_object(self, cls, contents, registry):
        obj = cls()
        obj.count = contents[self.key]["value"]
        return obj


@row("A class gets a new unpacker, and the old one is in `Registry(unpackers=[...])`")
@row("A class gets a new unpacker, and the old one is gone")
def test_old_unpacker_loads_what_it_wrote(monkeypatch):
    with monkeypatch.context() as process:
        process.setattr("labox_orm.core.component._declared", {})
        counter = subclass("Counter", Storable, unpacker=Keyed("old"))()
        counter.count = 3
        saved = put(counter)
    subclass("Counter", Storable, unpacker=Keyed("new"))
    with pytest.raises(NotRegisteredError, match="tests.changes.old@v1"):
        get(saved)
    loaded = get(saved, registry=Registry(registries=[REGISTRY], unpackers=[Keyed("old")]))
    assert get(put(loaded)).count == 3


@row("The items' type is widened or converted")
@row("The items' type becomes one that they do not fit")
def test_type_expression_changes_as_a_field_does():
    saved = put(["7"], list[str])
    assert get(saved, list[int | str | None]) == ["7"]
    assert get(saved, tuple[int, ...]) == (7,)
    with pytest.raises(SerializationError, match=r"value\[0\]"):
        get(saved, list[Cat])


@row("A subclass of `StorableValue`, `StorableStream` or `StorableFile` is renamed")
@pytest.mark.parametrize(
    ("base", "source", "read"),
    [
        (StorableValue, [1], lambda it: it.value),
        (StorableStream, [1], lambda it: list(it.value_stream)),
        (StorableFile, b"a", lambda it: it.read()),
    ],
)
def test_renamed_holder_loads(base, source, read):
    saved = put(subclass("Old", base)(source))
    new = subclass("New", base)
    assert (type(get(saved)), read(get(saved))) == (new, source)


class Backwards(Serializer):
    name = "tests.changes.backwards@v1"
    types = (str,)

    def serialize(self, value):
        return value[::-1].encode()

    def deserialize(self, data):
        return data.decode()[::-1]


@row("Another serializer is picked for a type, or another storage becomes the default")
@row("The serializer that wrote it is gone")
def test_value_is_loaded_by_what_wrote_it():
    later = Registry(serializers=[Backwards()], storages=[MAIN, VAULT], default_storage=VAULT)
    assert get(put("ab"), registry=later) == "ab"
    with pytest.raises(NotRegisteredError, match="tests.changes.backwards@v1"):
        get(put("ab", registry=later))


@row("A bare `dict` becomes a model")
def test_bare_dict_does_not_load_as_a_model():
    saved = put({"wheels": 4})
    with pytest.raises(SerializationError, match="Car"):
        get(saved, Car)
    assert get(saved, dict) == {"wheels": 4}
    assert reread({"wheels": 4}, dict, Car, lambda data: data) == (Car(wheels=4), ())
