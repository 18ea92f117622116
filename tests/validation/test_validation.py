from __future__ import annotations

import enum
import itertools
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated
from uuid import UUID, uuid4

import pytest
import sqlalchemy as sa
from pydantic import (
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic.alias_generators import to_camel
from sqlalchemy import ForeignKey, String, func, inspect
from sqlalchemy.dialects import mysql
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship, validates

from labox_orm import ConfigurationError
from labox_orm.orm import ModelMixin
from tests.fixtures.app import add, count, statements, stored
from tests.validation.garage import Car, Manual, errors, ref, run_async


class Base(DeclarativeBase):
    pass


class Size(enum.Enum):
    SMALL = "s"
    LARGE = "l"


class Named(ModelMixin):
    name: Mapped[str] = mapped_column(String(8))

    @field_validator("name")
    @classmethod
    def _trimmed(cls, name):
        return name.strip()


class Hotel(Named, Base):
    __tablename__ = "hotels"
    id: Mapped[int] = mapped_column(primary_key=True)
    beds: Mapped[int] = mapped_column(default=10)
    stays: Mapped[list[Stay]] = relationship(back_populates="hotel")


class Stay(Base, Named):
    __tablename__ = "stays"
    id: Mapped[int] = mapped_column(primary_key=True)
    start: Mapped[date]
    end: Mapped[date]
    nights: Mapped[int | None]
    guests: Mapped[Annotated[int, Field(ge=1)]] = mapped_column(default=1)
    tip: Mapped[Annotated[int, Field(ge=0)] | None]
    size: Mapped[Size] = mapped_column(default=Size.SMALL)
    board: Mapped[str] = mapped_column(sa.Enum("half", "full", name="board"), default="half")
    token: Mapped[UUID] = mapped_column(default=uuid4)
    extras: Mapped[list[str]] = mapped_column(sa.JSON, default=[])
    booked: Mapped[datetime] = mapped_column(server_default=func.now())
    hotel_id: Mapped[int] = mapped_column(ForeignKey("hotels.id"))
    hotel: Mapped[Hotel] = relationship(back_populates="stays")

    @model_validator(mode="after")
    def _in_order(self):
        if self.end <= self.start:
            raise ValueError("a stay must end after it starts")
        self.nights = (self.end - self.start).days
        return self

    @model_validator(mode="after")
    def _fits(self):
        if self.hotel is not None and self.guests > self.hotel.beds:
            raise ValueError("too many guests")
        return self

    @validates("tip")
    def _lucky(self, key, tip):
        if tip == 13:
            raise KeyError("unlucky")
        return tip


MAY_1, MAY_3, MAY_9 = date(2030, 5, 1), date(2030, 5, 3), date(2030, 5, 9)
WHOLE = [("", "value_error")]


def stay(**fields):
    return Stay(
        **{"name": "Ann", "start": MAY_1, "end": MAY_3, "hotel": Hotel(name="Inn")} | fields
    )


@pytest.fixture
def hotel(engine):
    """An engine whose database has one stay."""
    Base.metadata.create_all(engine)
    add(engine, stay())
    return engine


def test_constructor_and_assignment_coerce():
    one = stay(name="  Annabel ", start="2030-05-01", guests="2", size="l", hotel={"name": "Inn"})
    assert (one.name, one.start, one.guests, one.size) == ("Annabel", MAY_1, 2, Size.LARGE)
    assert type(one.hotel) is Hotel
    one.end = "2030-05-09"
    assert (one.end, one.nights) == (MAY_9, 8)


def test_constructor_reports_every_field_at_once():
    with pytest.raises(ValidationError, match="2 validation errors for Stay\n"):
        stay(guests=0, start="soon")


@pytest.mark.parametrize(
    ("key", "value", "kind"),
    [
        ("guests", 0, "greater_than_equal"),
        ("guests", None, "int_type"),
        ("tip", -1, "greater_than_equal"),
        ("name", "Annabelle", "string_too_long"),
        ("size", "xl", "enum"),
        ("board", "none", "literal_error"),
        ("extras", "wifi", "list_type"),
        ("hotel", Car(name="Van"), "model_type"),
        ("hotel", None, "model_type"),
    ],
)
def test_bad_value_is_refused_and_the_old_one_stays(hotel, key, value, kind):
    assert errors(stay, **{key: value}) == [(key, kind)]
    with Session(hotel) as session:
        one = session.get_one(Stay, 1)
        old = getattr(one, key)
        assert errors(setattr, one, key, value) == [(key, kind)]
        assert getattr(one, key) is old
        assert not session.dirty


def test_unknown_argument_is_still_a_type_error():
    with pytest.raises(TypeError, match="colour"):
        stay(colour="red")


def test_defaults_are_readable_at_once_and_are_what_is_saved(hotel):
    one = stay()
    token = one.token
    assert (one.guests, one.size, one.tip, one.id, one.booked) == (1, Size.SMALL, None, None, None)
    one.extras.append("wifi")
    assert stay().extras == []
    add(hotel, one)
    assert (stored(hotel, Stay.token, 2), stored(hotel, Stay.extras, 2)) == (token, ["wifi"])
    assert isinstance(stored(hotel, Stay.booked, 2), datetime)


def test_default_function_is_called_once_and_one_with_a_context_waits(base, engine):
    numbers = itertools.count(5)

    class Ticket(base):
        __tablename__ = "tickets"
        id: Mapped[int] = mapped_column(primary_key=True, default=lambda: next(numbers))
        twice: Mapped[int] = mapped_column(default=lambda it: it.get_current_parameters()["id"] * 2)

    base.metadata.create_all(engine)
    ticket = Ticket()
    assert (ticket.id, ticket.id, ticket.twice) == (5, 5, None)
    add(engine, ticket)
    assert stored(engine, Ticket.twice, 5) == 10


def test_model_validators_wait_for_the_required_fields():
    one = Stay(start=MAY_3, end=MAY_1)
    one.name = "Ann"
    assert errors(setattr, one, "hotel", inn := Hotel(name="Inn")) == WHOLE
    assert (one.hotel, inn.stays) == (None, [])


def test_refused_construction_leaves_no_backref():
    inn = Hotel(name="Inn")
    assert errors(stay, end=MAY_1, hotel=inn) == WHOLE
    assert inn.stays == []


@pytest.mark.parametrize("expired", [False, True])
def test_model_update_is_one_step(hotel, expired):
    with Session(hotel) as session:
        one = session.get_one(Stay, 1)
        if expired:
            session.expire(one)
        assert errors(setattr, one, "start", MAY_3) == WHOLE
        assert errors(one.model_update, end=MAY_9, guests=11) == WHOLE
        assert errors(one.model_update, end=MAY_9, colour="red") == [("colour", "extra_forbidden")]
        assert (one.start, one.end, one.nights, list(session.dirty)) == (MAY_1, MAY_3, 2, [])
        one.model_update(start=MAY_3, end="2030-05-09")
        assert inspect(one).attrs.end.history.deleted == [MAY_3]
        session.commit()
    assert [stored(hotel, it) for it in (Stay.start, Stay.end, Stay.nights)] == [MAY_3, MAY_9, 6]


def test_model_update_is_undone_if_sqlalchemys_validator_refuses():
    one = stay()
    with pytest.raises(KeyError):
        one.model_update(end=MAY_9, guests=2, tip=13)
    assert (one.end, one.nights, one.guests, one.tip) == (MAY_3, 2, 1, None)


def test_missing_fields_are_reported_at_the_flush(hotel):
    for one in Stay(name="Ann", start=MAY_1), Stay.model_validate({"name": "Ann", "start": MAY_1}):
        assert errors(add, hotel, one) == [("end", "missing"), ("hotel", "missing")]
    assert count(hotel, Stay) == 1


def test_model_validators_run_again_before_a_flush(hotel):
    one = stay(guests=5)
    one.hotel.beds = 4
    assert errors(add, hotel, one) == WHOLE


def test_entity_refused_at_the_flush_uploads_nothing(garage, storage):
    assert errors(add, garage, Car(manual=Manual(title="x"))) == [("name", "missing")]
    assert storage.calls == []


def test_validator_that_needs_a_referred_row_runs_after_the_merge(hotel):
    data = {"name": "Bob", "start": MAY_1, "end": MAY_3, "guests": 11, "hotel": ref("Hotel", 1)}
    with Session(hotel) as session:
        session.merge(Stay.model_validate(data))
        assert errors(session.flush) == WHOLE


@pytest.fixture
def spans(base, engine):
    class Span(base):
        __tablename__ = "spans"
        id: Mapped[int] = mapped_column(primary_key=True)
        low: Mapped[int] = mapped_column(default=0)
        high: Mapped[int] = mapped_column(default=5)
        marks: Mapped[list[int]] = mapped_column(sa.JSON, default=list)
        unit: Mapped[Annotated[str, Field(default="m")]]

        @model_validator(mode="after")
        def _in_order(self):
            assert self.low <= self.high
            assert all(mark <= self.high for mark in self.marks)
            return self

    base.metadata.create_all(engine)
    add(engine, Span(id=1, high=100, marks=[70], unit="km"))
    return Span


def test_partial_input_is_judged_with_its_row_and_overwrites_it_with_no_default(spans, engine):
    span = spans.model_validate({"id": 1, "low": 50})
    span.model_dump()
    with Session(engine) as session:
        span = session.merge(span)
        session.commit()
        assert span.model_dump() == {"id": 1, "low": 50, "high": 100, "marks": [70], "unit": "km"}
        session.merge(spans.model_validate({"id": 1, "high": 60}))
        assert errors(session.commit) == [("", "assertion_error")]


@pytest.mark.parametrize("save", [Session.add, Session.merge])
def test_partial_input_for_a_new_row_is_judged_with_the_defaults(spans, engine, save):
    with Session(engine) as session:
        save(session, spans.model_validate({"id": 2, "low": 1}))
        session.commit()
        expected = {"id": 2, "low": 1, "high": 5, "marks": [], "unit": "m"}
        assert session.get_one(spans, 2).model_dump() == expected
        save(session, spans.model_validate({"id": 3, "low": 50}))
        assert errors(session.commit) == [("", "assertion_error")]


@pytest.mark.parametrize("data", [{"low": 50}, {"id": 1, "low": 50, "high": 9}])
def test_input_that_no_row_could_mend_is_refused_at_once(spans, data):
    assert errors(spans.model_validate, data) == [("", "assertion_error")]


@pytest.mark.parametrize(
    ("type_", "fitting", "low", "high"),
    [
        (sa.SmallInteger, [-(2**15), 2**15 - 1], -(2**15) - 1, 2**15),
        (sa.Integer, [-(2**31), 2**31 - 1], -(2**31) - 1, 2**31),
        (sa.Integer().with_variant(sa.BigInteger, "postgresql"), [2**63 - 1], -(2**64), 2**63),
        (mysql.INTEGER(unsigned=True), [0, 2**32 - 1], -1, 2**32),
        (sa.Numeric(5, 2), [Decimal("-999.99"), Decimal("999.994")], "-1e20", "999.995"),
        (sa.Numeric(3, asdecimal=False), [999.4], -999.5, "inf"),
    ],
)
def test_number_must_fit_its_column(base, type_, fitting, low, high):
    class Meter(base):
        __tablename__ = "meters"
        id: Mapped[int] = mapped_column(primary_key=True)
        reading = mapped_column(type_)
        ratio = mapped_column(sa.Float(5))

    assert [Meter(reading=it, ratio=1e30).reading for it in fitting] == fitting
    assert errors(Meter, reading=low) == [("reading", "greater_than")]
    assert errors(Meter, reading=high) == [("reading", "less_than")]


def test_field_validator_sees_the_other_fields_of_an_expired_entity(base, engine):
    class Pair(base):
        __tablename__ = "pairs"
        id: Mapped[int] = mapped_column(primary_key=True)
        first: Mapped[int]
        second: Mapped[int]

        @field_validator("second")
        @classmethod
        def _greater(cls, second, info):
            assert second > info.data["first"]
            return second

    base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(pair := Pair(first=1, second=2))
        session.commit()
        assert errors(setattr, pair, "second", 1) == [("second", "assertion_error")]


def test_default_of_a_parents_key_serves_a_joined_subclass(base, engine):
    class Pet(base):
        __tablename__ = "pets"
        id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4)

    class Dog(Pet):
        __tablename__ = "dogs"
        id: Mapped[UUID] = mapped_column(ForeignKey("pets.id"), primary_key=True)

    base.metadata.create_all(engine)
    add(engine, Dog())
    assert count(engine, Dog) == 1


def test_validator_that_would_load_under_an_async_session_waits_for_the_flush(hotel):
    async def scenario(session):
        one = await session.get_one(Stay, 1)
        assert errors(setattr, one, "end", MAY_1) == WHOLE
        await session.commit()
        with statements(session.bind.sync_engine) as sent:
            one.guests = 11
        assert sent == []
        with pytest.raises(ValidationError, match="too many guests"):
            await session.commit()

    run_async(hotel, scenario)


def test_validator_of_a_new_entity_loads_a_relative_without_flushing(hotel):
    with Session(hotel) as session:
        inn = session.get_one(Hotel, 1)
        session.commit()
        assert errors(stay, hotel=inn, guests=11) == WHOLE
        session.add(stay(hotel=inn))
        session.commit()
    assert count(hotel, Stay) == 2


def test_validator_of_a_new_entity_waits_for_a_relative_under_an_async_session(hotel):
    async def scenario(session):
        inn = await session.get_one(Hotel, 1)
        await session.commit()
        session.add(stay(hotel=inn, guests=11))
        with pytest.raises(ValidationError, match="too many guests"):
            await session.commit()

    run_async(hotel, scenario)


def test_loading_validates_nothing(hotel):
    with Session(hotel) as session:
        session.execute(sa.update(Stay).values(guests=-1, end=MAY_1, name=" far too long "))
        one = session.get_one(Stay, 1)
        assert one.model_dump(include={"guests", "name"}) == {
            "guests": -1,
            "name": " far too long ",
        }
        session.commit()


def test_merge_does_not_validate_the_states_in_between(hotel):
    with Session(hotel) as session:
        session.merge(Stay(id=1, name="Ann", start=MAY_3, end=MAY_9, hotel_id=1))
        session.commit()
    assert stored(hotel, Stay.nights) == 6


def test_sql_expression_can_be_assigned(hotel):
    with Session(hotel) as session:
        one = session.get_one(Stay, 1)
        one.guests = Stay.guests + 2
        assert one.model_dump()["guests"] == 3


def test_augmented_assignment_keeps_the_collection():
    inn = Hotel(name="Inn")
    inn.stays = [Stay()]
    stays = inn.stays
    inn.stays += [Stay()]
    assert inn.stays is stays
    assert errors(setattr, inn, "stays", [Stay(), 3]) == [("stays.1", "model_type")]
    assert len(stays) == 2


def test_validators_of_every_mode_get_the_entitys_class_data_and_context(base):
    seen = []

    class Range(base):
        __tablename__ = "ranges"
        low: Mapped[int] = mapped_column(primary_key=True)
        high: Mapped[int]

        @model_validator(mode="before")
        @classmethod
        def _split(cls, data):
            text = data if isinstance(data, str) else data.get("text")
            return dict(zip(("low", "high"), text.split("-"), strict=True)) if text else data

        @model_validator(mode="wrap")
        @classmethod
        def _around(cls, data, handler):
            seen.append(type(entity := handler(data)))
            return entity

        @field_validator("*", mode="before")
        @classmethod
        def _words(cls, value):
            return {"one": 1}.get(value, value)

        @field_validator("high", mode="wrap")
        @classmethod
        def _above(cls, value, handler, info):
            seen.append((cls, info.field_name, info.context))
            assert handler(value) > info.data["low"]
            return handler(value)

    assert Range.model_validate("one-5", context="why").model_dump() == {"low": 1, "high": 5}
    assert seen == [(Range, "high", "why"), Range]
    span = Range(text="2-4")
    assert errors(setattr, span, "high", "one") == [("high", "assertion_error")]


def test_validator_runs_once_per_value_and_a_subclass_can_override_it(base):
    class Account(base):
        __tablename__ = "accounts"
        id: Mapped[int] = mapped_column(primary_key=True)
        password: Mapped[str]

        @field_validator("password")
        @classmethod
        def hashed(cls, password):
            return f"#{password}"

    class Admin(Account):
        @classmethod
        def hashed(cls, password):
            return f"!{password}"

    assert (Account(password="a").password, Admin(password="a").password) == ("#a", "!a")


def test_config_aliases_and_field_options_apply(base):
    class Item(base):
        __tablename__ = "items"
        model_config = ConfigDict(alias_generator=to_camel, extra="forbid", str_to_lower=True)
        id: Mapped[Annotated[int, Field(frozen=True)]] = mapped_column(primary_key=True)
        unit_price: Mapped[Annotated[Decimal, Field(default=Decimal(1))]]
        code: Mapped[Annotated[str, Field(alias="SKU")]]
        cost: Mapped[Annotated[int, Field(exclude=True)] | None]
        sold: Mapped[Annotated[date, Field(strict=True)] | None]

    item = Item(id=1, SKU="AB", cost=3)
    assert item.model_dump() == {"id": 1, "unitPrice": 1, "SKU": "ab", "sold": None}
    assert list(item.model_dump(by_alias=False)) == ["id", "unit_price", "code", "sold"]
    assert Item.model_validate({"unitPrice": "1.10"}).unit_price == Decimal("1.10")
    assert errors(Item.model_validate, {"colour": 1}) == [("colour", "extra_forbidden")]
    assert errors(Item.model_validate, {"id": "1"}, strict=True) == [("id", "int_type")]
    assert errors(setattr, item, "id", 2) == [("id", "frozen_field")]
    assert errors(setattr, item, "sold", "2030-05-01") == [("sold", "date_type")]
    assert Item.model_validate_json('{"sold": "2030-05-01"}').sold == MAY_1


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (field_validator("nmae")(classmethod(lambda cls, value: value)), "names 'nmae'"),
        (model_serializer(lambda self: {}), "do not support"),
    ],
)
def test_decorator_that_could_not_work_is_an_error(base, method, message):
    class Thing(base):
        __tablename__ = "things"
        id: Mapped[int] = mapped_column(primary_key=True)
        check = method

    with pytest.raises(ConfigurationError, match=f"Thing.check .*{message}"):
        Thing()
