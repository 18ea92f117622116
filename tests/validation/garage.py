"""Entities with every kind of reference."""

from __future__ import annotations

import asyncio
from typing import Annotated

import pytest
from pydantic import Field, SecretStr, ValidationError
from sqlalchemy import Column, ForeignKey, String, Table
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

from labox_orm import StorableMixin, StorableModel, StorableType
from labox_orm.orm import ModelMixin
from tests.fixtures.app import add, async_engine_like


class Manual(StorableModel, class_id="30de1a0000000001"):
    title: str
    pin: SecretStr | None = None


class Base(ModelMixin, StorableMixin, DeclarativeBase):
    pass


car_tags = Table(
    "car_tags",
    Base.metadata,
    Column("car_id", ForeignKey("cars.id"), primary_key=True),
    Column("tag_id", ForeignKey("tags.id"), primary_key=True),
)


class Car(Base):
    """A car in the garage."""

    __tablename__ = "cars"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(20))
    seats: Mapped[Annotated[int, Field(ge=1)]] = mapped_column(default=4)
    owner_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"))
    owner: Mapped[User | None] = relationship(back_populates="cars")
    tags: Mapped[list[Tag]] = relationship(secondary=car_tags, order_by="Tag.id")
    manual: Mapped[Manual | None] = mapped_column(StorableType(Manual))


class User(Base):
    __tablename__ = "users"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(20))
    level: Mapped[int] = mapped_column(default=0)
    cars: Mapped[list[Car]] = relationship(back_populates="owner", order_by="Car.id")


class Tag(Base):
    __tablename__ = "tags"
    id: Mapped[int] = mapped_column(primary_key=True)
    label: Mapped[str] = mapped_column(String(20))


OWN = {"id": 1, "name": "Beetle", "seats": 2}
ANN = {"id": 7, "name": "Ann", "level": 3}
TAGS = [{"id": 1, "label": "old"}, {"id": 2, "label": "red"}]
MANUAL = {"title": "Care", "pin": None}
INLINED = OWN | {"manual": MANUAL, "owner": ANN, "tags": TAGS}


def ref(class_name, object_id, version="LATEST", **more):
    target = {"class_name": class_name, "object_id": str(object_id), "object_version": version}
    return {"ref": target | more}


def manual_ref(engine, key=1):
    with Session(engine) as session:
        manifest_id = str(session.get_one(Car, key).manual_manifest.id)
    return ref("Manual", manifest_id, manifest_id)


def fill(engine):
    Base.metadata.create_all(engine)
    tags = [Tag(**tag) for tag in TAGS]
    add(engine, Car(**OWN, owner=User(**ANN), tags=tags, manual=Manual(**MANUAL)))
    return engine


def run_async(engine, scenario):
    """Run a coroutine function with an `AsyncSession` on the same database."""

    async def main():
        async_engine = async_engine_like(engine)
        try:
            async with AsyncSession(async_engine) as session:
                return await scenario(session)
        finally:
            await async_engine.dispose()

    return asyncio.run(main())


def errors(call, *args, **kwargs):
    """Return the place and the kind of each error that a call raises."""
    with pytest.raises(ValidationError) as caught:
        call(*args, **kwargs)
    return [(".".join(map(str, error["loc"])), error["type"]) for error in caught.value.errors()]
