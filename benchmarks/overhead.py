"""What labox-orm costs a program that stores nothing with it.

Nothing here imports it before it must, since one contender has to run without it.
"""

import subprocess
import sys
from functools import cache, partial

from sqlalchemy import create_engine, insert, select, update
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from benchmarks.timing import Comparison, race

_IMPORTS = "import sqlalchemy.orm; from pydantic import BaseModel"


class Base(DeclarativeBase):
    pass


class Car(Base):
    __tablename__ = "cars"
    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str]
    seats: Mapped[int]


def _import(statement):
    code = f"import time; t = time.perf_counter(); {statement}; print(time.perf_counter() - t)"
    return float(subprocess.check_output([sys.executable, "-E", "-c", code]))


def imports():
    statements = {"labox-orm": "import labox_orm", "sqlalchemy.orm and BaseModel": _IMPORTS}
    times = {name: [] for name in statements}
    for number in range(22):
        for name, statement in statements.items():
            times[name] += [_import(statement)] * bool(number)  # the first one writes bytecode
    yield Comparison("Import", times, 1.3)


@cache
def _engine(with_labox):
    if with_labox:
        from benchmarks.contenders import labox_entity

        labox_entity(bytes)()  # its mapping installs all that labox-orm installs for a process
    assert ("labox_orm" in sys.modules) == with_labox
    engine = create_engine("sqlite://")
    Base.metadata.create_all(engine)
    return engine


def plain_work(round_, with_labox):
    engine = _engine(with_labox)
    with round_.time("work"):
        for _ in range(10):
            with Session(engine) as session:
                session.add_all(Car(id=n, name="old", seats=2) for n in range(10))
                session.execute(insert(Car), [{"id": 10, "name": "bulk", "seats": 4}])
                for car in session.scalars(select(Car)).all():
                    car.name = "new"
                session.execute(update(Car).where(Car.id == 1).values(seats=5))
                session.expire_all()
                assert sum(session.get_one(Car, n).seats for n in range(11)) == 27


def sessions():
    contenders = {
        "labox-orm": partial(plain_work, with_labox=True),
        "not imported": partial(plain_work, with_labox=False),
    }
    # Two processes that run the same code differ by more than the target, so take many.
    races = [race(contenders, 15)["work"] for _ in range(12)]
    times = {name: [time for each in races for time in each[name]] for name in contenders}
    yield Comparison("Sessions without a storable column", times, 1.02)


def mixin():
    from benchmarks.model_mixin import measure

    times = measure()
    times = {"labox-orm": times["mixin"], "without the mixin": times["plain"]}
    yield Comparison("Loading 20,000 rows with ModelMixin", times, 1.05)


def run():
    yield from imports()
    yield from sessions()
    yield from mixin()
