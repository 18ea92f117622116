import threading
from collections.abc import Iterable
from dataclasses import InitVar, dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Annotated, ClassVar, Generic, TypeVar

import numpy as np
import pydantic
import pytest

from labox_orm import (
    ConfigurationError,
    SerializationError,
    StorableDataclass,
    StorableFile,
    StorableModel,
    StorableSpec,
)
from labox_orm.builtin import CsvSerializer, JsonStreamSerializer
from tests.codec.support import VAULT, again, assert_survives, body, put, unpack

if TYPE_CHECKING:
    from fractions import Fraction

T = TypeVar("T")


@dataclass
class Leaf:
    day: date


@pytest.mark.parametrize(
    "options", [{}, {"slots": True}, {"frozen": True}, {"kw_only": True}], ids=str
)
def test_dataclass_survives(options):
    @dataclass(**options)
    class Reading(StorableDataclass, class_id="9d1c0501"):
        leaf: Leaf
        array: np.ndarray
        rows: Annotated[list[list[int]], StorableSpec(CsvSerializer, VAULT)]
        pair: tuple[float, bytes] = (float("nan"), b"\xff")
        tags: set[str] = field(default_factory=set)
        unit: ClassVar[str] = "m"

    reading = Reading(leaf=Leaf(date.min), array=np.eye(2), rows=[[1]])
    assert_survives(reading)
    assert list(unpack(reading)) == ["body", "ref.Reading.rows.1"]
    assert list(body(reading)) == ["leaf", "array", "rows", "pair", "tags"]
    assert hasattr(reading, "__dict__") is ("slots" not in options)


def test_constructor_does_not_run_on_load():
    @dataclass(init=False)
    class Own(StorableDataclass, class_id="9d1c0502"):
        cents: int

        def __init__(self, euros):
            self.cents = euros * 100

    @dataclass
    class Scaled(StorableDataclass, class_id="9d1c0503"):
        size: int
        factor: InitVar[int]
        area: int = field(init=False)
        later: int = field(init=False)

        def __post_init__(self, factor):
            self.size *= factor
            self.area = self.size**2
            self.undeclared = (factor,)

    assert_survives(Own(2))
    assert_survives(Scaled(2, 3))
    assert again(Scaled(2, 3)).undeclared == (3,)


def test_handles_are_made_anew_and_nothing_else_changes():
    @dataclass
    class Guarded(StorableDataclass, class_id="9d1c0504"):
        log: list[str]

        def __post_init__(self):
            self.log.append("made")
            self.lock = threading.Lock()
            self.count = 0

    guarded = Guarded([])
    guarded.count = 3
    loaded = again(guarded)
    assert (loaded.log, loaded.count, loaded.lock.locked()) == (["made"], 3, False)


@dataclass
class Tree(StorableDataclass, class_id="9d1c0505"):
    children: "list[Tree]"
    leaf: "Leaf | None" = None
    share: "Fraction | None" = None


def test_annotations_may_be_strings_or_out_of_reach():
    from fractions import Fraction

    assert_survives(Tree([Tree([], Leaf(date.min))], share=Fraction(1, 3)))


def test_wrong_type_is_refused_with_its_path():
    with pytest.raises(SerializationError, match=r"Tree.children\[0\].leaf.day: expected date"):
        put(Tree([Tree([], Leaf("2024-05-01"))]))
    tree = Tree([])
    tree.lock = threading.Lock()
    with pytest.raises(SerializationError, match="Tree.lock"):
        put(tree)


def test_subclass_of_a_generic_dataclass_knows_its_argument():
    @dataclass
    class Crate(StorableDataclass, Generic[T]):
        items: list[T]

    @dataclass
    class Leaves(Crate[Leaf], class_id="9d1c0506"):
        pass

    assert_survives(Leaves([Leaf(date.min)]))


def test_pydantic_dataclass_survives():
    @pydantic.dataclasses.dataclass
    class Checked(StorableDataclass, class_id="9d1c0507"):
        size: Annotated[int, pydantic.AfterValidator(lambda it: it + 1)]
        day: date = pydantic.Field(date.min, alias="Day")

    assert_survives(Checked("1", Day="2024-05-01"))


def test_dataclasses_and_models_nest():
    class Forest(StorableModel, class_id="9d1c0508"):
        trees: list[Leaf]

    @dataclass
    class Park(StorableDataclass, class_id="9d1c0509"):
        forest: Forest
        plan: StorableFile

    park = Park(Forest(trees=[Leaf(date.min)]), StorableFile(b"a"))
    assert again(park) == park


def test_stream_field_can_be_read_after_saving():
    @dataclass(frozen=True, slots=True)
    class Feed(StorableDataclass, class_id="9d1c050a"):
        leaves: Annotated[Iterable[Leaf], StorableSpec(JsonStreamSerializer)]

    feed = Feed(Leaf(date.min) for _ in range(2))
    assert list(again(feed).leaves) == list(feed.leaves) == [Leaf(date.min)] * 2


def test_only_a_deeply_frozen_dataclass_is_immutable():
    @dataclass(frozen=True)
    class Fixed(StorableDataclass, class_id="9d1c050b"):
        value: object

    is_immutable = Fixed.storable_config().unpacker.is_immutable
    assert is_immutable(Fixed((1, Fixed("a"))))
    assert not is_immutable(Fixed(Leaf(date.min)))
    assert not is_immutable(Tree([]))


def test_dataclass_that_derives_from_a_built_in_is_refused():
    @dataclass
    class Failure(Exception):
        code: int

    with pytest.raises(SerializationError, match="Failure derives from a built-in class"):
        put(Failure(1))


def test_missing_decorator_is_reported():
    class Forgotten(StorableDataclass, class_id="9d1c050c"):
        size: int

    with pytest.raises(ConfigurationError, match="Decorate it with @dataclass"):
        put(Forgotten())
