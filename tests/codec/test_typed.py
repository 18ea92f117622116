from dataclasses import dataclass
from datetime import date
from typing import Annotated

import numpy as np
import pytest
from pydantic import BaseModel
from typing_extensions import TypedDict

from labox_orm import SerializationError, StorableFile, StorableModel, StorableSpec
from labox_orm.builtin import CsvSerializer
from labox_orm.codec.unpackers import TypeUnpacker
from tests.codec.support import REGISTRY, VAULT, again, assert_survives, put


class Trial(StorableModel, class_id="9d1c0401"):
    site: str


class Plain(BaseModel):
    site: str


@dataclass
class Point:
    site: str


class Row(TypedDict):
    day: date


@pytest.mark.parametrize(
    ("cls", "value"),
    [
        (Plain, Plain(site="a")),
        (Point, Point("a")),
        (Row, {"day": date.min}),
        (list[Trial], [Trial(site="a")]),
        (Plain | Point, Point("a")),
        (Trial | Plain, Plain(site="a")),
        (dict[str, np.ndarray], {"small": np.eye(2), "large": np.zeros(2**18)}),
        (tuple[int, set[date]], (1, {date.min})),
        (Annotated[list[list[int]], StorableSpec(CsvSerializer, VAULT)], [[1]]),
        (Annotated[Trial, StorableSpec(storage=VAULT)], Trial(site="a")),
    ],
)
def test_value_of_a_type_expression_survives(cls, value):
    assert_survives(value, cls)


def test_list_of_files_survives():
    files = [StorableFile(b"", "a.txt"), StorableFile(b"\xff", "a.txt")]
    assert again(files, list[StorableFile]) == files


def test_body_is_the_value_itself():
    contents = TypeUnpacker(list[list[int]]).unpack_object([[1, 2]], REGISTRY)
    assert contents["body"]["value"] == [[1, 2]]


@pytest.mark.parametrize(
    ("cls", "value"),
    [
        (list[Trial], [{"site": "a"}]),
        (list[Trial], (Trial(site="a"),)),
        (list[int], ["1"]),
        (dict[str, np.ndarray], {"a": [1]}),
        (Plain | Point, Trial(site="a")),
        (Row, {"day": "2024-05-01"}),
        (Row, {}),
        (Annotated[list[list[int]], StorableSpec(CsvSerializer)], "1,2"),
    ],
)
def test_another_type_is_refused_and_not_coerced(cls, value):
    with pytest.raises(TypeError, match="expected") as caught:
        put(value, cls)
    assert isinstance(caught.value, SerializationError)
