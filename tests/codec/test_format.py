"""The forms of docs/format-values.md. Stored data depends on them: add cases, and change none."""

import re
from collections import defaultdict, deque
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from math import inf
from pathlib import Path
from typing import Annotated, Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from pydantic import AfterValidator, BaseModel, RootModel, SecretStr

from labox_orm import StorableModel, StorableSpec
from labox_orm.builtin import CsvSerializer, JsonSerializer
from labox_orm.codec.unpackers import TypeUnpacker
from tests.codec.support import REGISTRY, exactly

NIGHT = datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Paris"), fold=1)
Shape = Enum("Shape", {"DOT": 0, "BOX": (1, 2)})
Anything = RootModel[Any]


class Cat(BaseModel):
    name: str = "Tom"
    _lives: int = 9


class Dog(StorableModel, class_id="9d1c0701"):
    name: str


class Pair(BaseModel):
    left: int
    right: int


def marker(kind, **keys):
    return {"__labox__": kind, **keys}


def typed(name, value, **keys):
    return marker("typed", type=name, value=value, **keys)


DOG = marker("storable", class_id=f"{'9d1c0701':0<32}", value={"name": "a"})
FORMS = [
    (list[float], [1, 1.0, inf], [1, 1.0, inf]),
    (datetime, NIGHT, "2024-10-27T02:30:00+01:00[Europe/Paris][_fold=1]"),
    (datetime, datetime(2024, 1, 2, tzinfo=tz.UTC), "2024-01-02T00:00:00+00:00[_library=dateutil]"),
    (timedelta, -timedelta(1, 2, 3), "-P1DT2.000003S"),
    (
        tuple[Decimal, Fraction, complex],
        (Decimal("1.10"), Fraction(1, 3), 1j),
        ["1.10", "1/3", "1j"],
    ),
    (SecretStr, SecretStr("a"), "a"),
    (bytes, b"\xff", typed("bytes", "/w==")),
    (list[Shape], [Shape.DOT, Shape.BOX], [0, marker("enum", name="BOX")]),
    (set[int], {10, 9}, [9, 10]),
    (dict[date, int], {date.min: 1}, {"0001-01-01": 1}),
    (dict[str, int], {"__labox__": 1}, marker("pairs", items=[["__labox__", 1]])),
    (defaultdict[str, int], defaultdict(int, a=1), typed("defaultdict", {"a": 1}, factory="int")),
    (Sequence[int], deque([1], 2), typed("deque", [1], maxlen=2)),
    (Cat, Cat(), {"name": "Tom", "__labox__": {"unset": ["name"], "private": {"_lives": 9}}}),
    (date | int, date.min, "0001-01-01"),
    (date | str, "a", marker("member", type="str", index=1, value="a")),
    (Cat | Dog, Dog(name="a"), DOG),
    (Anything, Anything(Dog(name="a")), marker("root", value={"root": DOG})),
    (Annotated[int, AfterValidator(abs)], "a", marker("any", value="a")),
    (
        Annotated[list[list[int]], StorableSpec(CsvSerializer)],
        [[1]],
        marker(
            "content",
            content_base64="MQo=",
            content_encoding="utf-8",
            content_type="text/csv",
            serializer_name="labox.csv@v1",
        ),
    ),
    (Any, Shape.DOT, marker("instance", **{"class": f"{__name__}:Shape"}, value=0)),
    (
        Pair,
        Pair.model_construct({"left", "more"}, left="a"),
        {"left": marker("any", value="a"), "__labox__": {"set": ["more"], "absent": ["right"]}},
    ),
    (Any, (Path("a"),), typed("tuple", [typed("Path", "a")])),
    (Any, re.compile("a"), typed("re.Pattern", ["a", 32])),
    (
        Any,
        timezone(timedelta(hours=1), "CET"),
        typed("datetime.timezone", [["python", 3600, "CET"]]),
    ),
    (Any, np.float32(0.5), typed("numpy.float32", [0.5])),
    (Any, [pd.NA, pd.NaT], [typed("pandas.NAType", []), typed("pandas.NaTType", [])]),
    (Any, pd.Timestamp(1, tz=UTC), typed("pandas.Timestamp", [1, "ns", ["python", 0]])),
    (Any, pd.Timedelta(1), typed("pandas.Timedelta", [1, "ns"])),
    (Any, pd.Period("1970-02"), typed("pandas.Period", [1, "M"])),
    (Any, pd.Interval(0, 1), typed("pandas.Interval", [0, 1, "right"])),
]


@pytest.mark.parametrize(("annotation", "value", "form"), FORMS)
def test_value_is_written_in_and_read_from_its_form(annotation, value, form):
    unpacker = TypeUnpacker(annotation)
    assert exactly(unpacker.unpack_object(value, REGISTRY)["body"]["value"]) == exactly(form)
    stored = JsonSerializer().deserialize(JsonSerializer().serialize(form))
    loaded = unpacker.repack_object(annotation, {"body": {"value": stored}}, REGISTRY)
    assert exactly(loaded) == exactly(value)
