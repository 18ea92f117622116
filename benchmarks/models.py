"""Small models on PostgreSQL, beside the same models in a JSONB column."""

import tempfile
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from typing import NamedTuple

from pydantic import BaseModel
from sqlalchemy import String, create_engine, inspect, select
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import Session, mapped_column

import labox_orm
from benchmarks.contenders import entity, labox_entity
from benchmarks.servers import postgres
from benchmarks.timing import Comparison, Round, race


class Site(BaseModel):
    name: str
    latitude: float
    longitude: float


class PlainReading(BaseModel):
    title: str
    taken_at: datetime
    site: Site
    labels: list[str]
    samples: list[float]


class Reading(labox_orm.StorableModel, PlainReading, class_id="be9c4a7d00000001"):
    pass


def readings(cls, count=1000, samples=50):
    """About 1 KB each as JSON."""
    return [
        cls(
            title=f"Reading {n}",
            taken_at=datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=n),
            site=Site(name=f"Site {n % 20}", latitude=n / 17, longitude=n / 13),
            labels=["calibrated", "hourly", f"batch-{n // 50}"],
            samples=[(n + step) / 7 for step in range(samples)],
        )
        for n in range(count)
    ]


def _write_and_read(round_, url, side, models, singly):
    engine = create_engine(url)
    row = side.row
    row.metadata.create_all(engine)
    if singly:
        _one_by_one(Round(round_.folder), engine, side, models[:20], first=len(models))  # warms up
        found = _one_by_one(round_, engine, side, models)
    else:
        with round_.time("write"), Session(engine) as session:
            session.add_all([row(id=n, body=side.dump(model)) for n, model in enumerate(models)])
            session.commit()
        with round_.time("read"), Session(engine) as session:
            rows = session.scalars(select(row).options(*side.options).order_by(row.id)).all()
            found = [side.validate(row.body) for row in rows]
    with (
        engine.begin() as connection
    ):  # The labox tables stay, and with them the storage's folders.
        for table in (row.__table__, *_OURS * (side.cls is Reading)):
            connection.exec_driver_sql(f"TRUNCATE {table} CASCADE")
    row.__table__.drop(engine)
    engine.dispose()
    if found != models:
        raise AssertionError("The models came back changed.")


def _one_by_one(round_, engine, side, models, first=0):
    """Each model has a session of its own, as it has in a web application's request."""
    found = []
    with round_.time("write"):
        for n, model in enumerate(models, first):
            with Session(engine) as session:
                session.add(side.row(id=n, body=side.dump(model)))
                session.commit()
    with round_.time("read"):
        for n in range(first, first + len(models)):
            with Session(engine) as session:
                found.append(side.validate(session.get(side.row, n).body))
    return found


class Side(NamedTuple):
    """How one contender keeps a model in a column."""

    row: type
    cls: type
    dump: Callable = lambda model: model
    validate: Callable = lambda model: model
    options: tuple = ()


_ours = cache(lambda: _titled(labox_entity.__wrapped__(Reading)))


def _titled(row):
    row.title = mapped_column(String)
    return row


def ours(folder, inline):
    labox_orm.configure(storage=folder, inline_threshold=8192 if inline else 0)
    row = _ours()
    return Side(row, Reading, options=(labox_orm.preload(row.body),))


@cache
def theirs():
    dump = partial(PlainReading.model_dump, mode="json")
    return Side(_titled(entity(JSONB)), PlainReading, dump, PlainReading.model_validate)


SIDES = {
    "inline": partial(ours, inline=True),
    "in a folder": partial(ours, inline=False),
    "JSONB column": lambda folder: theirs(),
}


def small(round_, url, name, count, singly):
    side = SIDES[name](_folder().name)
    _write_and_read(round_, url, side, readings(side.cls, count), singly)


def beside_large(round_, url, name):
    """The rows are made once, and their values are never read."""
    engine, side = create_engine(url), SIDES[name](_folder().name)
    row = side.row
    if not inspect(engine).has_table(row.__tablename__):
        row.metadata.create_all(engine)
        with Session(engine) as session, session.begin():
            for n, model in enumerate(readings(side.cls, samples=11_000)):
                session.add(row(id=n, body=side.dump(model)))
    with round_.time("work"), Session(engine) as session:
        rows = session.scalars(select(row)).all()
        for it in rows:
            it.title = str(round_.folder)
        session.commit()
    engine.dispose()
    assert len(rows) == 1000


_OURS = ("labox_manifests", "labox_blobs")
_folder = cache(tempfile.TemporaryDirectory)

TARGETS = {
    "One model for each commit, 200 times": (
        200,
        True,
        {"inline": (1.9, 1.9), "in a folder": (3, 2)},
    ),
    "1,000 models in one commit": (1000, False, {"inline": (1.3, 1.1), "in a folder": (2, 2)}),
}


def run():
    for work, (count, singly, targets) in TARGETS.items():
        with postgres() as url:
            job = partial(small, url=url, count=count, singly=singly)
            times = race({name: partial(job, name=name) for name in SIDES}, 15)
            for name, pair in targets.items():
                for phase, target in zip(("write", "read"), pair, strict=True):
                    both = {it: times[phase][it] for it in (name, "JSONB column")}
                    yield Comparison(f"{work}, {name}, {phase}", both, target, name)
    with postgres() as one, postgres() as other:
        urls = {"inline": one, "JSONB column": other}
        times = race({it: partial(beside_large, url=urls[it], name=it) for it in urls}, 5)["work"]
        yield Comparison("Listing and updating 1,000 rows beside 200 KB each", times, 0.1, "inline")
