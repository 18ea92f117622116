"""What a small model costs PostgreSQL beside JSONB: in bytes, and in commits of four processes."""

import tempfile
import time
from contextlib import ExitStack
from statistics import median

from sqlalchemy import create_engine
from sqlalchemy.orm import Session

from benchmarks.models import SIDES, readings
from benchmarks.servers import postgres
from benchmarks.timing import Figure, worker

COUNT = 20_000
_SIZES = """
    SELECT sum(pg_table_size(oid)), sum(pg_indexes_size(oid)) FROM pg_class
    WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace
"""


def sizes(url, name, folder):
    engine, side = create_engine(url), SIDES[name](folder)
    side.row.metadata.create_all(engine)
    with Session(engine) as session, session.begin():
        session.add_all(side.row(body=side.dump(it)) for it in readings(side.cls, COUNT))
    with engine.connect() as connection:
        return [int(size) / COUNT for size in connection.exec_driver_sql(_SIZES).one()]


def write_until(url, name, folder, start, seconds):
    engine, side = create_engine(url), SIDES[name](folder)
    models, commits = readings(side.cls), 0
    time.sleep(max(start - time.time(), 0))
    while time.time() < start + seconds:
        with Session(engine) as session, session.begin():
            session.add(side.row(body=side.dump(models[commits % len(models)])))
        commits += 1
    engine.dispose()
    return commits / seconds


def run():
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        urls = {name: stack.enter_context(postgres()) for name in SIDES}
        processes = {name: [stack.enter_context(worker()) for _ in range(4)] for name in SIDES}
        for name, url in urls.items():
            found = processes[name][0].submit(sizes, url, name, folder).result()
            for part, size in zip(("Tables", "Indexes"), found, strict=True):
                yield Figure(f"{part}, {name}", size, "bytes per value")
        rates = {name: [] for name in SIDES}
        for number in range(4):  # The first round warms up.
            for name, url in urls.items():
                start = time.time() + (1 if number else 4)
                jobs = [
                    it.submit(write_until, url, name, folder, start, 3) for it in processes[name]
                ]
                rates[name].append(sum(job.result() for job in jobs))
        for name, found in rates.items():
            yield Figure(f"Four processes, {name}", median(found[1:]), "commits/s")
