"""Many rows in one commit, beside other libraries and hand-written code."""

from functools import partial

from benchmarks import contenders
from benchmarks.servers import delayed, s3_server
from benchmarks.timing import Comparison, race

PEERS = {
    "advanced-alchemy, fsspec": partial(contenders.alchemy, backend="fsspec"),
    "advanced-alchemy, obstore": partial(contenders.alchemy, backend="obstore"),
    "advanced-alchemy, async": partial(contenders.alchemy_async, backend="obstore"),
    "sqlalchemy-file": contenders.sqlalchemy_file,
    "filedepot": contenders.filedepot,
}
THREADS = "16 boto3 threads"


def _race(work, others, rounds, target, rivals, **job):
    everyone = {"labox-orm": contenders.labox} | others
    times = race({name: partial(run, **job) for name, run in everyone.items()}, rounds)
    for phase in ("write", "read"):
        yield Comparison(f"{work}, {phase}", times[phase], target, rivals=tuple(rivals))


def disk():
    others = PEERS | {"plain files": contenders.plain_files}
    yield from _race("1,000 rows of 2 KB on disk", others, 15, 0.6, PEERS, count=1000, size=2000)


def s3():
    threads = {THREADS: contenders.boto3_threads}
    with s3_server() as direct, delayed(direct) as endpoint:
        small = {"count": 200, "size": 2000, "endpoint": endpoint}
        yield from _race("200 rows of 2 KB on S3", PEERS | threads, 3, 0.1, threads, **small)
        large = {"count": 64, "size": 2**20, "endpoint": endpoint}
        yield from _race("64 rows of 1 MiB on S3", threads, 9, 1.1, threads, **large)


def run():
    yield from disk()
    yield from s3()
