"""How costs grow with the number of manifests, on PostgreSQL."""

import random
import tempfile
import time
from contextlib import contextmanager
from statistics import median

from sqlalchemy import create_engine, event, insert, select, text
from sqlalchemy.orm import Session

import labox_orm
from benchmarks.contenders import labox_entity
from benchmarks.memory import peak
from benchmarks.servers import postgres
from benchmarks.timing import Figure, worker
from labox_orm import ManifestRecord, StorableModel

SIZES = (100_000, 1_000_000)


class Note(StorableModel, class_id="be9c4a7d00000003"):
    number: int

    def storable_tags(self):
        return {"number": self.number}


Row = labox_entity(Note)


@contextmanager
def application(url):
    with tempfile.TemporaryDirectory(prefix="labox-bench-") as folder:
        labox_orm.configure(storage=folder)
        engine = create_engine(url or f"sqlite:///{folder}/app.db")
        Row.metadata.create_all(engine)
        yield engine, folder
        engine.dispose()


def fill(engine, start, end):
    for first in range(start, end, 5000):
        with Session(engine) as session, session.begin():
            rows = [{"id": n, "body": Note(number=n)} for n in range(first, first + 5000)]
            session.execute(insert(Row), rows)
    settle(engine)


def settle(engine):
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        connection.execute(text("VACUUM ANALYZE"))
        connection.execute(text("CHECKPOINT"))


def lazy_load(session, number):
    assert session.get_one(Row, number).body.number == number


def find_by_tag(session, number):
    query = select(Row.id).join(Row.body_manifest).where(ManifestRecord.has_tags(number=number))
    assert session.scalars(query).all() == [number]


def commit(session, number):
    session.get_one(Row, number).body = Note(number=number)
    session.commit()


OPERATIONS = {"A lazy load": lazy_load, "A has_tags lookup": find_by_tag, "A commit": commit}


def _milliseconds(engine, operation, size):
    times = []
    for number in random.sample(range(1, size, 100), 500):
        with Session(engine) as session:
            start = time.perf_counter()
            operation(session, number)
            times.append(time.perf_counter() - start)
    return median(times) * 1000


def _full_scans(engine):
    """Count the sequential scans of large tables in the plans of all those operations."""
    sent = []
    with engine.connect() as connection:
        event.listen(connection, "before_cursor_execute", lambda *call: sent.append(call[2:4]))
        with Session(connection) as session:
            for operation in OPERATIONS.values():
                operation(session, 1)
        plans = [
            line
            for statement, parameters in list(sent)
            for line in connection.exec_driver_sql(f"EXPLAIN {statement}", parameters).scalars()
        ]
    assert any("ix_labox_manifests_tags" in line for line in plans)
    large = ("labox_manifests", "labox_contents", "rows")
    return sum(f"Seq Scan on {table}" in line for line in plans for table in large)


def scan(url, folder):
    labox_orm.configure(storage=folder)
    query = select(Row).options(labox_orm.preload(Row.body)).execution_options(yield_per=1000)
    with peak() as used, Session(create_engine(url)) as session:
        assert all(row.body.number == row.id for row in session.scalars(query))
        session.commit()
    return used.mib


def run():
    with postgres() as url, application(url) as (engine, folder):
        for start, size in zip((0, *SIZES), SIZES, strict=False):
            fill(engine, start, size)
            at = f"at {size:,} manifests"
            for name, operation in OPERATIONS.items():
                yield Figure(f"{name} {at}", _milliseconds(engine, operation, size), "ms")
            yield Figure(f"Their plans {at}", _full_scans(engine), "full scans", 0)
            with worker() as process:
                used = process.submit(scan, url, folder).result()
            yield Figure(f"A scan of all values {at}, memory", used, "MiB", 64)
        with engine.connect() as connection:
            for part, function in (("Rows", "pg_table_size"), ("Indexes", "pg_indexes_size")):
                tables = ("labox_manifests", "labox_contents", "labox_blobs")
                total = sum(connection.scalar(text(f"SELECT {function}('{t}')")) for t in tables)
                yield Figure(f"{part} of the labox tables", total / size, "bytes per manifest")
