"""From Python 3.14 on, an annotation may have an unquoted name that only a type checker imports."""

import sys
from dataclasses import dataclass, field
from datetime import date
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NotRequired, TypedDict

import pytest
from pydantic import (
    BaseModel,
    PositiveInt,
    ValidationError,
    computed_field,
    field_serializer,
    field_validator,
    model_validator,
)
from sqlalchemy import ForeignKey, Numeric
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    MappedAsDataclass,
    mapped_column,
    relationship,
)

from labox_orm import InvalidValueError, ModelMixin, StorableDataclass
from tests.codec.support import assert_survives, put, reread

if TYPE_CHECKING:
    from decimal import Decimal

    from pydantic import ValidationInfo

pytestmark = pytest.mark.skipif(sys.version_info < (3, 14), reason="needs Python 3.14")

PRICE = __import__("decimal").Decimal("1.10")


def test_dataclass_and_named_tuple():
    class Pair(NamedTuple):
        day: date
        price: Decimal

    @dataclass
    class Order(StorableDataclass, class_id="314a0001"):
        pair: Pair
        prices: dict[date, Decimal | None]
        total: Decimal | None = field(init=False)
        currency: ClassVar[Decimal]

        def __post_init__(self) -> Decimal | None:
            self.cache = {}

    assert_survives(Order(Pair(date.min, PRICE), {date.min: PRICE}))


def test_typed_dict_keeps_the_types_and_rules_that_are_defined():
    class Priced(TypedDict):
        price: Decimal

    class Line(Priced):
        day: date
        count: NotRequired[PositiveInt]
        rebate: NotRequired[Decimal]

    assert_survives([{"price": PRICE, "day": date.min}], list[Line])
    with pytest.raises(InvalidValueError):
        put({"price": PRICE, "day": date.min, "count": 0}, Line)


def test_private_attribute_and_validator_of_a_model():
    class Old(BaseModel):
        day: date

    class New(BaseModel, extra="allow"):
        days: list[date]
        _price: Decimal = PRICE

        @model_validator(mode="before")
        @classmethod
        def _join(cls, data: Any, info: ValidationInfo):
            return {"days": [data["day"]]} if "day" in data else data

    assert_survives(New(days=[], more=1))
    assert reread(Old(day=date.min), Old, New)[0].days == [date.min]


@pytest.mark.parametrize("bases", [(), (MappedAsDataclass,)])
def test_model_mixin(bases):
    class Base(ModelMixin, *bases, DeclarativeBase): ...

    class Shop(Base):
        __tablename__ = "shops"
        id: Mapped[int] = mapped_column(primary_key=True)
        size: Mapped[PositiveInt]
        items: Mapped[list[Item]] = relationship()  # noqa: F821
        rate: Mapped[Any] = mapped_column(Numeric)

        @field_validator("rate")
        @classmethod
        def _check(cls, rate: Decimal, info: ValidationInfo) -> Decimal:
            return rate

        @field_serializer("rate")
        def _write(self, rate: Decimal) -> Decimal:
            return rate

        @computed_field
        @property
        def price(self) -> Decimal:
            return PRICE

    class Item(Base):
        __tablename__ = "items"
        id: Mapped[int] = mapped_column(ForeignKey("shops.id"), primary_key=True)

    shop = Shop(id="1", size=2, items=[], rate="1.10")
    assert shop.model_dump() == {"id": 1, "size": 2, "rate": PRICE, "price": PRICE}
    with pytest.raises(ValidationError):
        shop.size = 0
