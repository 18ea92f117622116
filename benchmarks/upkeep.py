"""What `collect` and `verify` cost on PostgreSQL: idle, with garbage, and in two shards."""

import itertools
import time
from contextlib import ExitStack
from datetime import timedelta
from statistics import median

from sqlalchemy import create_engine, delete, text

import labox_orm
from benchmarks.growth import Row, application, fill, settle
from benchmarks.memory import peak
from benchmarks.servers import postgres
from benchmarks.timing import Figure, worker

SIZES = (200_000, 2_000_000)
UNPACKED_SIZE = 200_000
ANTI_JOIN = text(
    "SELECT id FROM labox_manifests m WHERE NOT EXISTS (SELECT FROM rows WHERE body = m.id)"
)


def job(name, url, folder, **options):
    """Return the seconds that a job takes, and the memory."""
    labox_orm.configure(storage=folder)
    engine, start = create_engine(url), time.perf_counter()
    with peak() as used:
        assert getattr(labox_orm, name)(engine, **options).ok
    return time.perf_counter() - start, used.mib


def _idle(engine, folder, at, target):
    joins, runs = [], []
    with worker() as process, engine.connect() as connection:
        for _ in range(6):
            start = time.perf_counter()
            assert not connection.execute(ANTI_JOIN).all()
            joins.append(time.perf_counter() - start)
            runs.append(process.submit(job, "collect", engine.url, folder).result())
    join, idle = median(joins[1:]), median(seconds for seconds, _ in runs[1:])
    yield Figure(f"The anti-join {at}", join * 1000, "ms")
    yield Figure(f"An idle collect {at}", idle * 1000, "ms")
    yield Figure("Their ratio", idle / join, "times", target)
    yield Figure("Its memory", max(used for _, used in runs), "MiB", 32)


def _sharded(name, engine, folder, at, rounds, prepare=lambda: None, **options):
    times, memory = {1: [], 2: []}, 0
    with ExitStack() as stack:
        processes = [stack.enter_context(worker()) for _ in range(2)]
        for process in processes:  # This leaves out the time that Python takes to start.
            process.submit(job, "collect", engine.url, folder).result()
        for count in (1, 2) * rounds:
            prepare()
            start = time.perf_counter()
            shards = [
                process.submit(job, name, engine.url, folder, shard=(number, count), **options)
                for number, process in enumerate(processes[:count])
            ]
            memory = max(memory, *(shard.result()[1] for shard in shards))
            times[count].append(time.perf_counter() - start)
    yield Figure(f"{name} {at}", median(times[1]), "s")
    yield Figure("In two shards", 100 * median(times[2]) / median(times[1]), "% of that", 80)
    yield Figure("Its memory", memory, "MiB", 64)


def run():
    remainders = itertools.count()

    def delete_some():
        with engine.begin() as connection:
            connection.execute(delete(Row).where(Row.id % 100 == next(remainders)))
        settle(engine)

    for size in SIZES:
        with postgres() as url, application(url) as (engine, folder):
            fill(engine, 0, size)
            at, rounds = f"at {size:,} manifests", 3 if size == SIZES[0] else 1
            yield from _idle(engine, folder, at, 10)
            yield from _sharded("verify", engine, folder, at, rounds)
            yield from _sharded(
                "collect", engine, folder, f"of 1% {at}", rounds, delete_some, grace=timedelta(0)
            )
    with postgres() as url, application(url) as (engine, folder):
        labox_orm.configure(storage=folder, pack_threshold=0)
        fill(engine, 0, UNPACKED_SIZE)
        yield from _idle(engine, folder, f"at {UNPACKED_SIZE:,}, each an object", None)
