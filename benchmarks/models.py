"""Small models on PostgreSQL, beside the same models in a JSONB column."""

from datetime import UTC, datetime, timedelta
from functools import cache, partial

from pydantic import BaseModel
from sqlalchemy import create_engine, select
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import Session

import labox_orm
from benchmarks.contenders import entity, labox_entity
from benchmarks.servers import postgres
from benchmarks.timing import Comparison, race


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


def readings(cls, count=1000):
    """About 1 KB each as JSON."""
    return [
        cls(
            title=f"Reading {n}",
            taken_at=datetime(2026, 1, 1, tzinfo=UTC) + timedelta(minutes=n),
            site=Site(name=f"Site {n % 20}", latitude=n / 17, longitude=n / 13),
            labels=["calibrated", "hourly", f"batch-{n // 50}"],
            samples=[(n + step) / 7 for step in range(50)],
        )
        for n in range(count)
    ]


def _write_and_read(round_, url, row, models, dump, validate, options=()):
    engine = create_engine(url)
    row.metadata.create_all(engine)
    with round_.time("write"), Session(engine) as session:
        session.add_all([row(id=n, body=dump(model)) for n, model in enumerate(models)])
        session.commit()
    with round_.time("read"), Session(engine) as session:
        rows = session.scalars(select(row).options(*options).order_by(row.id)).all()
        found = [validate(row.body) for row in rows]
    row.metadata.drop_all(engine)
    engine.dispose()
    if found != models:
        raise AssertionError("The models came back changed.")


def labox(round_, url):
    labox_orm.configure(storage=round_.folder)
    row = labox_entity(Reading)
    options = [labox_orm.preload(row.body)]
    _write_and_read(round_, url, row, readings(Reading), lambda m: m, lambda m: m, options)


_jsonb_entity = cache(lambda: entity(JSONB))


def jsonb(round_, url):
    dump, validate = partial(PlainReading.model_dump, mode="json"), PlainReading.model_validate
    _write_and_read(round_, url, _jsonb_entity(), readings(PlainReading), dump, validate)


def run():
    with postgres() as url:
        contenders = {"labox-orm": partial(labox, url=url), "JSONB column": partial(jsonb, url=url)}
        times = race(contenders, 15)
    for phase in ("write", "read"):
        yield Comparison(f"1,000 models on PostgreSQL, {phase}", times[phase], 2)
