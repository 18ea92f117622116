"""What a load reports as dropped, lost members of unions, and a column's `upgrade=`."""

from dataclasses import dataclass
from datetime import date
from enum import Enum
from typing import Annotated, Any

import pytest
from pydantic import (
    AliasPath,
    BaseModel,
    BeforeValidator,
    Field,
    Tag,
    ValidationError,
    create_model,
    model_validator,
)

from labox_orm import ConfigurationError, LaboxWarning, SerializationError, StorableModel
from labox_orm.store.columns import ValueType
from tests.codec.evolution.test_versions import OUTER, ROD, Increased, define, new_rod, old_rod
from tests.codec.support import VAULT, again, get, put, reread

OldLab = create_model("Lab", name=str, place=str)
Lab = create_model("Lab", name=str)
LAB = OldLab(name="a", place="b")


def holder(annotation, **more):
    return create_model("Trial", lab=annotation, **more)


def changed(old, value, new, upgrade=None):
    cls = holder(old)
    trial, dropped = reread(cls(lab=value), cls, holder(new), upgrade)
    return trial.lab, dropped


@pytest.mark.parametrize(
    ("old", "value", "new", "dropped"),
    [
        (OldLab, LAB, OldLab, []),
        (OldLab, LAB, Lab, [".place"]),
        (list[OldLab | None], [None, LAB, LAB], list[Lab | None], ["[1].place", "[2].place"]),
        (tuple[int, OldLab], (1, LAB), tuple[int, Lab], ["[1].place"]),
        (dict[str, OldLab], {"1": LAB}, dict[str, Lab], ["['1'].place"]),
        (dict[str, OldLab], {"1": LAB}, dict[int, Lab], ["['1'].place"]),
        (OldLab, LAB, Lab | OldLab, []),
        (OldLab, LAB, Lab | create_model("Wider", __base__=OldLab, floor=(int, 0)), []),
        (OldLab, LAB, create_model("Lab", name=str, site=(str, "")), [".place"]),
        (OldLab, LAB, create_model("Lab", name=str, site=(str, Field(alias="place"))), []),
        (OldLab, LAB, create_model("Lab", name=str, __config__={"extra": "allow"}), []),
    ],
)
def test_dropped_fields_are_named_at_any_depth(old, value, new, dropped):
    assert changed(old, value, new)[1] == tuple(f"Trial.lab{it}" for it in dropped)


def test_alias_path_takes_only_what_it_leads_to():
    new = create_model("Trial", name=(str, Field(validation_alias=AliasPath("lab", "name"))))
    old = holder(OldLab)
    trial, dropped = reread(old(lab=LAB), old, new)
    assert (trial.name, dropped) == ("a", ("Trial.lab.place",))


def test_attributes_without_a_place_are_dropped():
    class Old(BaseModel):
        name: str
        _cache: int = 1

    @dataclass
    class Loose:
        name: str

    @dataclass(slots=True)
    class Slotted:
        name: str

    for new in (Lab, Slotted, dict[str, Any]):
        assert changed(Old, Old(name="a"), new)[1] == ("Trial.lab._cache",)
    loose = Loose("a")
    loose.size = 1
    assert changed(Loose, loose, Lab)[1] == ()
    assert changed(Loose, loose, Slotted)[1] == ("Trial.lab.size",)


def test_dropped_field_is_found_through_a_nested_unpacker():
    class Apart(StorableModel):
        def storable_body_storage(self, registry):
            return VAULT

    old = old_rod(base=Apart, colour=str)
    value = [old(length=1, colour="red")]
    assert reread(value, list[Any], lambda: new_rod(base=Apart) and list[Any])[1] == (
        "value[0].colour",
    )


def test_class_version_that_a_dict_cannot_keep_is_dropped():
    rod = new_rod()
    assert changed(rod, rod(length=1), Any) == ({"length": 1}, ("Trial.lab.class_version",))


def split(data):
    first, last = data.pop("name").split()
    return data | {"first": first, "last": last}


class Before(BaseModel):
    @model_validator(mode="before")
    @classmethod
    def _split(cls, data):
        return split(data) if "name" in data else data


class Wrap(BaseModel):
    @model_validator(mode="wrap")
    @classmethod
    def _split(cls, data, handler, info):
        return handler(split(data) if "name" in data else data)


class WrapWithExtra(Wrap, extra="allow"): ...


class WrapAfterwards(BaseModel):
    @model_validator(mode="wrap")
    @classmethod
    def _split(cls, data, handler):
        name = data.pop("name", None)
        person = handler(data)
        if name:
            person.first, person.last = name.split()
        return person


class WrapOnFailure(BaseModel, extra="forbid"):
    @model_validator(mode="wrap")
    @classmethod
    def _split(cls, data, handler):
        try:
            return handler(data)
        except ValidationError:
            if "name" not in data:
                raise
            return handler(split(data))


@pytest.mark.parametrize("base", [Before, Wrap, WrapWithExtra, WrapAfterwards, WrapOnFailure])
def test_model_validator_upgrades_a_split_field(base):
    old = create_model("Person", name=str, visits=Increased)
    new = create_model("Person", __base__=base, first=(str, ""), last=(str, ""), visits=Increased)
    person, dropped = reread(old(name="Ada King", visits=0), old, new)
    assert (person.model_dump(), dropped) == ({"first": "Ada", "last": "King", "visits": 1}, ())
    assert again(person) == person


@pytest.mark.parametrize("base", [Before, Wrap, WrapOnFailure])
def test_model_validator_does_not_hide_what_it_leaves(base):
    old = create_model("Person", age=str)
    assert reread(old(age="x"), old, create_model("Person", __base__=base))[1] == ("Person.age",)
    with pytest.raises(SerializationError, match="Person.age.*integer") as caught:
        reread(old(age="x"), old, create_model("Person", __base__=base, age=int))
    assert caught.value.path == ("age",)


def test_field_validator_still_repairs_a_nested_dict():
    new = create_model("Lab", site=str)
    repaired = Annotated[list[new], BeforeValidator(lambda it: [{"site": it[0]["place"]}])]
    assert changed(list[OldLab], [LAB], repaired) == ([new(site="b")], ())


Charge, Refund, Payment = (create_model(it, amount=int) for it in ("Charge", "Refund", "Payment"))
Colour, Size = Enum("Colour", "RED"), Enum("Size", "SMALL")


@pytest.mark.parametrize(
    ("old", "value", "new"),
    [
        (Charge | Refund, Charge(amount=5), Refund),
        (Charge | Refund, Charge(amount=5), Refund | None),
        (Charge | Refund, Charge(amount=5), int | Refund),
        (Refund | Payment | Charge, Charge(amount=5), Refund | Payment),
        (list[Charge | Refund], [Charge(amount=5)], list[Refund]),
        (list[Charge] | list[Refund], [Charge(amount=5)], list[Refund]),
        (holder(Charge | Refund), {"lab": Charge(amount=5)}, holder(Refund)),
        (Colour | Size, Colour.RED, Size),
    ],
)
def test_member_that_has_left_its_union_is_refused(old, value, new):
    with pytest.raises(SerializationError, match="saved as .*(Charge|Colour).*pydantic.Tag"):
        changed(old, value, new)


def test_lost_member_is_refused_in_a_column_and_where_a_hook_moves_it():
    with pytest.raises(SerializationError, match="saved as Charge"):
        get(put(Charge(amount=5), Charge | Refund), Refund)
    saved = put(define("Old", OUTER, a=Charge | Refund)(a=Charge(amount=5)))
    define("New", OUTER, 2, lambda data: {"b": [data["a"]]}, b=list[Refund])
    with pytest.raises(SerializationError, match="saved as Charge"):
        get(saved)


def test_scalar_that_has_left_its_union_does_not_load_as_text():
    with pytest.raises(SerializationError, match="Trial.lab"):
        changed(date | str, date.min, str | int)


def test_member_that_may_have_been_renamed_warns_until_it_is_tagged():
    with pytest.warns(LaboxWarning, match='Trial.lab.*saved as Charge.*Tag\\("Charge"\\)'):
        loaded = changed(Charge | Refund, Charge(amount=5), Payment | Refund)
    assert loaded == (Payment(amount=5), ("Trial.lab",))
    renamed = Annotated[Payment, Tag("Charge")]
    for new in (Refund | renamed, renamed | None, renamed):
        assert changed(Charge | Refund, Charge(amount=5), new) == (Payment(amount=5), ())


def test_member_that_is_only_widened_loads_in_silence():
    old, new = list[Charge] | list[Refund], list[Refund] | list[Charge | None]
    assert changed(old, [Charge(amount=5)], new) == ([Charge(amount=5)], ())


def test_column_upgrade_gets_only_what_does_not_fit():
    calls = []

    def upgrade(data):
        calls.append(dict(data))
        return {"name": data["name"], "site": data["place"], "visits": data["visits"]}

    old = create_model("Lab", __base__=OldLab, visits=Increased)
    for site in (str, (str, "")):
        new = create_model("Lab", name=str, site=site, visits=Increased)
        lab, dropped = reread(old(name="a", place="b", visits=0), old, new, upgrade)
        assert (vars(lab), dropped) == ({"name": "a", "site": "b", "visits": 1}, ())
        assert reread(lab, new, new, upgrade) == (lab, ())
    assert calls == [{"name": "a", "place": "b", "visits": 1}] * 2


def test_column_upgrade_runs_no_model_validator_on_the_fields_that_it_leaves():
    class Counting(BaseModel):
        name: str

        @model_validator(mode="after")
        def _count(self):
            self.name += "!"
            return self

    assert reread(LAB, OldLab, Counting, lambda it: {"name": it["name"]})[0].name == "a"


def test_column_upgrade_of_a_type_expression():
    def upgrade(labs):
        return [{**lab, "name": lab.pop("place")} for lab in labs]

    assert reread([LAB], list[OldLab], list[Lab], upgrade) == ([Lab(name="b")], ("value[0].place",))
    assert reread(["a"], list[str], dict[str, int], lambda it: dict.fromkeys(it, "1"))[0] == {
        "a": 1
    }


def test_column_upgrade_comes_before_that_of_the_class():
    old = define("Rod", ROD, size=float)

    def upgrade(data):
        return {"length": data["size"]}

    def cautious(data):
        return {key: item * 1000 for key, item in data.items()}

    assert reread(old(size=1), old, lambda: new_rod(cautious), upgrade)[0].length == 1000
    later = define("Rod", ROD, 3, size=float)
    with pytest.raises(SerializationError, match="newer code"):
        reread(later(size=1), later, lambda: new_rod(), upgrade)


def test_column_upgrade_turns_a_bare_dict_into_a_model():
    assert reread({"name": "a", "x": 1}, dict, Lab, lambda it: it) == (Lab(name="a"), ("Lab.x",))
    assert reread([{"name": "a"}], list, list[Lab], lambda it: it) == ([Lab(name="a")], ())


@pytest.mark.parametrize(
    ("upgrade", "message"),
    [(lambda it: it["absent"], "upgrade= raised KeyError"), (lambda it: {}, "Lab.name")],
)
@pytest.mark.parametrize(("value", "old"), [(LAB, OldLab), ({"a": 1}, dict)])
def test_column_upgrade_that_fails_is_reported(value, old, upgrade, message):
    with pytest.raises(SerializationError, match=message):
        reread(value, old, Lab, upgrade)


def test_column_upgrade_must_be_a_function():
    with pytest.raises(ConfigurationError, match="upgrade= takes a function"):
        ValueType(Lab, upgrade="rename")
