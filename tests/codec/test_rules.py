"""Constraints and validators in the type that a column or `cls=` names."""

import pickle
import traceback
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from types import SimpleNamespace
from typing import Annotated, Any, NewType, NotRequired
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from annotated_types import Gt, MinLen, Predicate, Timezone
from pydantic import (
    UUID4,
    AfterValidator,
    AwareDatetime,
    Base64Bytes,
    BaseModel,
    BeforeValidator,
    Field,
    FiniteFloat,
    PlainSerializer,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    StrictInt,
    StringConstraints,
    WrapValidator,
    condecimal,
    conlist,
)
from typing_extensions import TypeAliasType, TypedDict

from labox_orm import SerializationError, StorableFile, StorableSpec
from labox_orm.core import InvalidValueError, WrongTypeError
from labox_orm.store.columns import ValueType
from tests.codec.support import again, exactly, get, put


class Part(BaseModel):
    count: PositiveInt


class Order(TypedDict):
    count: PositiveInt
    rest: NotRequired[list["Order"]]


def require(test):
    def validator(value):
        if not test(value):
            raise ValueError("it fails the test")
        return value

    return AfterValidator(validator)


Tree = TypeAliasType("Tree", "PositiveInt | list[Tree]")
Lower = Annotated[str, StringConstraints(to_lower=True)]
NOON = datetime(2024, 5, 1, 12)
AWARE = NOON.replace(tzinfo=UTC)

CASES = [
    (list[PositiveInt], [1], [1, -1], (1,)),
    (list[PositiveFloat], [1, np.float32(2)], [0.0], (0,)),
    (list[FiniteFloat], [1.0], [float("nan")], (0,)),
    (list[StrictInt], [1], [True], (0,)),
    (Annotated[bytes, Field(max_length=4)], b"abcd", b"abcde", ()),
    (Annotated[Annotated[int, Gt(0)], Field(lt=9)], 1, 9, ()),
    (Annotated[str, Field(pattern="^a")], "ab", "ba", ()),
    (Annotated[SecretStr, Field(min_length=2)], SecretStr("ab"), SecretStr("a"), ()),
    (condecimal(decimal_places=1), Decimal("1.0"), Decimal("1.25"), ()),
    (conlist(PositiveInt, min_length=2), [1, 2], [1], ()),
    (conlist(PositiveInt, min_length=2), [1, 2], [1, 0], (1,)),
    (Annotated[list[int], Field(strict=True, fail_fast=True, max_length=1)], [1], [1, 2], ()),
    (list[Annotated[int | None, Field(gt=0)]], [None, 1], [None, 0], (1,)),
    (list[Annotated[str | None, Field(pattern="^a")]], [None, "a"], ["b"], (0,)),
    (list[PositiveInt | str], [1, "a"], ["a", 0], (1,)),
    (list[PositiveInt] | list[str], ["a"], [0], (0,)),
    (dict[str, list[PositiveInt]], OrderedDict(a=[1]), {"a": [0]}, ("a", 0)),
    (dict[PositiveInt, str], {1: "a"}, {0: "a"}, (0, "[key]")),
    (tuple[str, PositiveInt], ("a", 1), ("a", 0), (1,)),
    (tuple[PositiveInt, ...], (1, 2), (1, 0), (1,)),
    (Sequence[PositiveInt], deque([1], 3), (0,), (0,)),
    (frozenset[PositiveInt], frozenset([1]), frozenset([0]), (0,)),
    (Annotated[Iterable[PositiveInt], StorableSpec()], [1], [0], (0,)),
    (Order, {"count": 1, "other": 2}, {"count": 1, "rest": [{"count": 0}]}, ("rest", 0, "count")),
    (Tree, [1, [2]], [1, [0]], (1, 0)),
    (list[NewType("Count", PositiveInt)], [1], [0], (0,)),
    (list[AwareDatetime], [AWARE], [NOON], (0,)),
    (Annotated[datetime, Timezone(...)], AWARE, NOON, ()),
    (UUID4, UUID(int=1, version=4), UUID(int=1, version=1), ()),
    (Annotated[dict, MinLen(1)], {"a": 1}, {}, ()),
    (Annotated[Any, Predicate(bool)], 1, 0, ()),
    (Annotated[np.ndarray, require(lambda it: it.ndim == 1)], np.ones(2), np.eye(2), ()),
    (Annotated[Part, require(lambda it: it.count < 5)], Part(count=1), Part(count=5), ()),
    (Annotated[int, WrapValidator(lambda it, inner: inner(1 // it * it))], 1, 0, ()),
]


@pytest.mark.parametrize(("cls", "good", "bad", "path"), CASES)
def test_rule_is_enforced_and_changes_no_valid_value(cls, good, bad, path):
    value_type = ValueType(cls)
    assert value_type.validated(good) is good
    value_type.enforce(good)
    assert exactly(again(good, cls)) == exactly(good)
    for write in (value_type.enforce, lambda value: put(value, cls)):
        with pytest.raises(InvalidValueError) as caught:
            write(bad)
        assert caught.value.path == path


def test_error_is_a_value_error_that_can_be_pickled():
    with pytest.raises(ValueError, match=r"save.*value\[1\].*greater than 0") as caught:
        put([1, -1], list[PositiveInt])
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, SerializationError)
    assert (error.path, str(error)) == ((1,), str(caught.value))


@pytest.mark.parametrize(
    "cls",
    [
        Part,
        list[Part],
        Base64Bytes,
        Annotated[list[int], StorableSpec(), "a note", Field(description="a note")],
        Annotated[int | str, Field(union_mode="left_to_right"), PlainSerializer(str)],
    ],
)
def test_type_has_no_rules_of_its_own(cls):
    assert not ValueType(cls).has_rules


def test_model_is_not_validated_again():
    parts = [Part.model_construct(count=-1)]
    assert again(parts, conlist(Part, min_length=1)) == parts


def test_value_that_pydantic_would_convert_is_refused():
    with pytest.raises(WrongTypeError) as caught:
        put({"a": [1, "2"]}, dict[str, list[PositiveInt]])
    assert caught.value.path == ("a", 1)


def test_value_from_before_the_rule_still_loads():
    assert get(put([-1], list[int]), list[PositiveInt]) == [-1]


def in_place(edit):
    return AfterValidator(lambda value: (edit(value), value)[1])


@pytest.mark.parametrize(
    ("cls", "value", "expected"),
    [
        (list[Lower], ["A", "b"], ["a", "b"]),
        (dict[Lower, int], defaultdict(int, A=1), defaultdict(int, a=1)),
        (Annotated[list[int], in_place(list.sort)], [2, 1], [1, 2]),
        (Annotated[int, BeforeValidator(abs)], -1, 1),
        (
            Annotated[datetime, AfterValidator(lambda it: it.astimezone(UTC))],
            AWARE.astimezone(timezone(timedelta(hours=1))),
            AWARE,
        ),
        (
            Annotated[np.ndarray, AfterValidator(lambda it: it.astype("f4"))],
            np.ones(2),
            np.ones(2, "f4"),
        ),
    ],
)
def test_result_of_a_validator_is_what_is_stored(cls, value, expected):
    given = exactly(value)
    assert exactly(again(value, cls)) == exactly(expected)
    assert exactly(value) == given
    ValueType(cls).enforce(expected)
    with pytest.raises(InvalidValueError, match="would change"):
        ValueType(cls).enforce(value)


@pytest.mark.parametrize(
    ("cls", "edit", "value"),
    [
        (list[int], lambda it: it.append(0), [1]),
        (np.ndarray, lambda it: it.__imul__(2), np.ones(2)),
        (pd.DataFrame, lambda it: it.__imul__(2), pd.DataFrame({"a": [1]})),
        (SimpleNamespace, lambda it: setattr(it, "n", it.n + 1), SimpleNamespace(n=1)),
        (Part, lambda it: setattr(it, "count", it.count + 1), Part(count=1)),
    ],
)
def test_validator_that_edits_in_place_is_not_silently_applied_twice(cls, edit, value):
    value_type = ValueType(Annotated[cls, in_place(edit)])
    with pytest.raises(InvalidValueError, match="would change"):
        value_type.enforce(value_type.validated(value))


def test_equal_copy_from_a_validator_is_no_change():
    frame = pd.DataFrame({"a": [1.0, None]})
    assert (
        ValueType(Annotated[pd.DataFrame, AfterValidator(pd.DataFrame.copy)]).validated(frame)
        is frame
    )


@pytest.mark.parametrize(
    ("cls", "value", "message"),
    [
        (Annotated[str, AfterValidator(int)], "1", "not of the column's type"),
        (dict[Lower, int], {"a": 1, "A": 2}, "two keys equal"),
    ],
)
def test_result_that_cannot_be_stored_is_refused(cls, value, message):
    with pytest.raises(InvalidValueError, match=message):
        put(value, cls)


def test_file_is_checked_by_its_validator():
    cls = Annotated[StorableFile, require(lambda it: it.filename.endswith(".txt"))]
    assert again(StorableFile(b"a", "a.txt"), cls).read() == b"a"
    with pytest.raises(InvalidValueError, match="fails the test"):
        put(StorableFile(b"a", "a.exe"), cls)


@pytest.mark.parametrize(
    "cls", [Iterable[PositiveInt], Annotated[Iterable[int], AfterValidator(list)]]
)
def test_stream_is_refused_and_left_unread(cls):
    items = iter([1])
    with pytest.raises(InvalidValueError, match="Pass a list"):
        put(items, cls)
    assert list(items) == [1]


@pytest.mark.parametrize(
    "rule", [Field(max_length=2), AfterValidator(int), AfterValidator(lambda it: {}[it])]
)
def test_error_does_not_show_the_value(rule):
    secrets = ["hunter2"]
    with pytest.raises(InvalidValueError) as caught:
        put(secrets, list[Annotated[str, rule]])
    assert secrets[0] not in "".join(traceback.format_exception(caught.value))
