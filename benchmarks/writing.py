"""How writing grows with the rows in a flush, and with the number of writers."""

import time
from contextlib import ExitStack, nullcontext

from sqlalchemy import create_engine
from sqlalchemy.orm import Session

import labox_orm
from benchmarks.growth import Note, Row, application, lazy_load
from benchmarks.servers import mariadb, postgres
from benchmarks.timing import Figure, worker


def one_flush(url, count):
    with application(url) as (engine, _), Session(engine) as session:
        session.add_all([Row(id=n, body=Note(number=n)) for n in range(1, count + 1)])
        start = time.perf_counter()
        session.commit()
        seconds = time.perf_counter() - start
        session.expunge_all()
        lazy_load(session, count)
    return seconds


def flushes():
    databases = {"SQLite": nullcontext, "PostgreSQL": postgres, "MariaDB": mariadb}
    for name, database in databases.items():
        for count in (10_000, 100_000):
            with database() as url, worker() as process:
                seconds = process.submit(one_flush, url, count).result()
            work = f"One flush of {count:,} rows on {name}"
            yield Figure(work, seconds / count * 10**6, "µs per row")


def write_until(url, folder, start, seconds):
    labox_orm.configure(storage=folder)
    # Waiting for the transaction that `writers` keeps open would be an error.
    engine = create_engine(url, connect_args={"options": "-c lock_timeout=1s"})
    time.sleep(max(start - time.time(), 0))
    commits = 0
    while time.time() < start + seconds:
        with Session(engine) as session, session.begin():
            session.add_all(Row(body=Note(number=n)) for n in range(10))
        commits += 1
    engine.dispose()
    return commits / seconds


def writers():
    with postgres() as url, application(url) as (engine, folder), ExitStack() as stack:
        stalled = stack.enter_context(Session(engine))
        stalled.add(Row(body=Note(number=0)))
        stalled.flush()
        processes = [stack.enter_context(worker()) for _ in range(4)]
        for process in processes:
            process.submit(write_until, url, folder, time.time(), 3).result()
        for count in (1, 2, 4):
            start = time.time() + 1
            jobs = [each.submit(write_until, url, folder, start, 8) for each in processes[:count]]
            rate = sum(job.result() for job in jobs)
            yield Figure(f"{count} writing, beside a stalled writer", rate, "commits of 10 rows/s")


def run():
    yield from flushes()
    yield from writers()
