"""What `ModelMixin` adds to the time that rows take to load."""

import gc
from time import perf_counter
from typing import Annotated

from pydantic import Field, model_validator
from sqlalchemy import String, create_engine, insert, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import ModelMixin


class Base(DeclarativeBase):
    pass


class Columns:
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(50))
    seats: Mapped[Annotated[int, Field(ge=1)]] = mapped_column(default=4)
    price: Mapped[float]


class Plain(Columns, Base):
    __tablename__ = "plain"


class Validated(ModelMixin, Columns, Base):
    __tablename__ = "mixin"

    @model_validator(mode="after")
    def _has_a_price(self):
        if self.price <= 0:
            raise ValueError("a car has a price")
        return self


def measure(rows=20_000, rounds=31):
    """Return the seconds that each round took to load all rows, without and with the mixin."""
    engine = create_engine("sqlite://")
    Base.metadata.create_all(engine)
    entities = {"plain": Plain, "mixin": Validated}
    with Session(engine) as session:
        values = [{"name": f"car {number}", "price": 1.0 + number} for number in range(rows)]
        for entity in entities.values():
            session.execute(insert(entity), values)
        session.commit()
    for entity in entities.values():
        _load(engine, entity, rows)  # compiles the query
    seconds = {name: [] for name in entities}
    for number in range(rounds):
        # Each goes first in every other round.
        for name in sorted(entities, reverse=number % 2 == 0):
            seconds[name].append(_load(engine, entities[name], rows))
    engine.dispose()
    return seconds


def _load(engine, entity, rows):
    gc.collect()
    with Session(engine) as session:
        start = perf_counter()
        loaded = session.scalars(select(entity)).all()
        elapsed = perf_counter() - start
    assert len(loaded) == rows
    return elapsed
