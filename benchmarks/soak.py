"""Kill writers and collectors at random, and check that nothing is lost and nothing is left.

    python -m benchmarks.soak [--kills 500] [--seed 0] [sqlite] [postgresql]

The two collectors are two shards. `sqlite` stores in a folder, `postgresql` on SeaweedFS, and both
have a folder as their mirror. The server is the one in LABOX_TEST_POSTGRES_URL, or else a private
one. It needs the `test` extra, and `fork`.
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path

from sqlalchemy import URL, Engine, String, create_engine, delete, func, select
from sqlalchemy.exc import DBAPIError, InvalidRequestError
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
from sqlalchemy.orm.exc import StaleDataError

import labox_orm
from labox_orm import (
    CorruptContentError,
    ManifestRecord,
    MissingContentError,
    StorableMixin,
    StorableType,
    StorageError,
)
from labox_orm.store import collect, verify

ZERO = timedelta(0)
ROWS = 200
# Packed, an object of its own, and on S3 a multipart upload.
SIZES = {0: 5, 300: 150, 5_000: 100, 100_000: 100, 9_000_000: 1}
COUNTERS = ("ready", "commits", "refused", "collections", "manifests", "packs", "orphans")

Listing = Callable[[], list[str]]


class Base(StorableMixin, DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "items"
    __mapper_args__ = {"confirm_deleted_rows": False}  # noqa: RUF012 - both writers may delete one
    id: Mapped[int] = mapped_column(primary_key=True)
    recipe: Mapped[str] = mapped_column(String(80))
    body: Mapped[bytes] = mapped_column(StorableType(bytes, keep_versions=1))


class SoakError(Exception):
    pass


def new_recipe(dice: random.Random) -> str:
    # Few seeds, so that large bodies are often equal to live and to dead ones.
    [size] = dice.choices(list(SIZES), list(SIZES.values()))
    return f"{dice.randrange(60)} {size} {dice.getrandbits(64)}"


def body_of(recipe: str) -> bytes:
    seed, size, _ = map(int, recipe.split())
    return random.Random(seed).randbytes(size)


def check_row(engine: Engine, key: int) -> None:
    """Load a row. It may be replaced and collected meanwhile, but one ref must not fail twice."""
    failed = None
    while True:
        with Session(engine) as session:
            row = session.execute(select(Item.recipe, Item.body).where(Item.id == key)).first()
            try:
                if row and (body := row.body.load(session)) != body_of(row.recipe):
                    found = f"{len(body)} bytes, from {body[:8]!r}"
                    raise SoakError(f"Row {key}, {row}, has the wrong body: {found}.")
                return
            except (MissingContentError, CorruptContentError) as error:
                if failed == row.body or isinstance(error, CorruptContentError):
                    raise SoakError(f"Row {key} has lost its body.") from error
                failed = row.body


class Worker:
    """One place in the crew. Its counts are in shared memory, and so outlive its processes."""

    def __init__(self, url: URL, work: Callable[[Worker, Engine, random.Random], None]) -> None:
        self.url, self.work = url, work
        self.counts = {name: multiprocessing.RawValue("q") for name in COUNTERS}

    def count(self, **amounts: int) -> None:
        for name, amount in amounts.items():
            self.counts[name].value += amount

    def start(self, seed: int) -> None:
        self.counts["ready"].value = 0
        fork = multiprocessing.get_context("fork")
        self.process = fork.Process(target=self._run, args=[seed], daemon=True)
        self.process.start()

    def kill(self) -> None:
        self.process.kill()
        self.process.join()

    def _run(self, seed: int) -> None:
        engine, dice, parent = create_engine(self.url), random.Random(seed), os.getppid()
        while os.getppid() == parent:
            self.work(self, engine, dice)
            self.count(ready=1)


def write(worker: Worker, engine: Engine, dice: random.Random) -> None:
    keys = sorted(dice.sample(range(ROWS), dice.randint(1, 5)))
    try:
        # Before they are replaced, which would hide a loss.
        for key in keys:
            check_row(engine, key)
        with Session(engine) as session:
            for key in keys:
                change(session, key, dice)
                if dice.random() < 0.2:
                    session.flush()
            if dice.random() < 0.9:
                session.commit()
                worker.count(commits=1)
    except (StorageError, MissingContentError, DBAPIError, StaleDataError, InvalidRequestError):
        worker.count(refused=1)  # by a collector, or by the other writer


def change(session: Session, key: int, dice: random.Random) -> None:
    with session.no_autoflush:
        item = session.get(Item, key)
        # Never its own ref. That is no change, so only the recipe would be written, perhaps
        # beside a body that the other writer has just committed.
        other = (key + dice.randrange(1, ROWS)) % ROWS
        source = select(Item.recipe, Item.body).where(Item.id == other)
        shared = session.execute(source).first() if dice.random() < 0.25 else None
    if item and dice.random() < 0.2:
        session.delete(item)
        return
    item = item or Item(id=key)
    if shared:
        item.recipe, item.body = (
            f"{shared.recipe.rpartition(' ')[0]} {dice.getrandbits(64)}",
            shared.body,
        )
    else:
        item.recipe = new_recipe(dice)
        item.body = body_of(item.recipe)
    session.add(item)


def sweep(shard: int, worker: Worker, engine: Engine, dice: random.Random) -> None:
    report = collect(engine, grace=ZERO, shard=(shard, 2))
    if damage := [p for p in report.problems if p.kind not in ("busy", "storage")]:
        raise SoakError(damage)
    worker.count(
        collections=1,
        manifests=report.manifests_removed,
        packs=report.packs_rewritten,
        orphans=report.orphans_removed,
    )
    time.sleep(dice.uniform(0, 0.02))


def soak(url: URL, listing: Listing, kills: int, seed: int) -> dict[str, int]:
    dice, engine = random.Random(seed), create_engine(url)
    Base.metadata.create_all(engine)
    crew = [Worker(url, work) for work in (write, write, partial(sweep, 0), partial(sweep, 1))]
    for worker in crew:  # warms every cache that the forks inherit
        worker.work(worker, engine, dice)
    engine.dispose()

    with ExitStack() as stack:
        for worker in crew:
            worker.start(dice.getrandbits(64))
            stack.callback(worker.kill)
        for _ in range(kills):
            victim, deadline = dice.choice(crew), time.monotonic() + 120
            # Only once it is at work, as a kill during start-up would prove nothing.
            while not victim.counts["ready"].value and victim.process.is_alive():
                if time.monotonic() > deadline:
                    raise SoakError("A worker hangs.")
                time.sleep(0.005)
            time.sleep(dice.uniform(0, 0.25))
            if not all(worker.process.is_alive() for worker in crew):
                raise SoakError("A worker has failed: see above.")
            victim.kill()
            victim.start(dice.getrandbits(64))
    time.sleep(0.3)  # for the servers to finish what the dead had asked of them

    counts = {name: sum(one.counts[name].value for one in crew) for name in COUNTERS[1:]}
    try:
        return {"kills": kills, **counts, "rows loaded": check_and_empty(engine, listing)}
    finally:
        engine.dispose()


def check_and_empty(engine: Engine, listing: Listing) -> int:
    with Session(engine) as session:
        keys = session.scalars(select(Item.id)).all()
    for key in keys:
        check_row(engine, key)
    if problems := verify(engine).problems:
        raise SoakError(problems)
    with engine.begin() as connection:
        connection.execute(delete(Item))
    report = collect(engine, grace=ZERO)
    with Session(engine) as session:
        manifests = session.scalar(select(func.count()).select_from(ManifestRecord))
    if not report.ok or manifests or listing():
        raise SoakError(f"{manifests} manifests and {listing()} are left after {report}.")
    return len(keys)


@contextmanager
def sqlite_and_folder(folder: Path) -> Iterator[tuple[URL, Listing]]:
    labox_orm.configure(storage=folder / "blobs", mirror=folder / "mirror")
    url = URL.create("sqlite", database=str(folder / "soak.db"))
    yield url, lambda: files_in(folder / "blobs") + files_in(folder / "mirror")


def files_in(folder: Path) -> list[str]:
    return [str(path) for path in folder.rglob("*") if path.is_file()]


@contextmanager
def postgresql_and_seaweedfs(folder: Path) -> Iterator[tuple[URL, Listing]]:
    from aiobotocore.session import AioSession

    from benchmarks.servers import postgres
    from tests.fixtures.s3 import client_for, seaweedfs_server

    with ExitStack() as stack:
        endpoint = stack.enter_context(seaweedfs_server("soak"))
        # With one session, the forks do not each parse the description of S3 again.
        options = {"key": "testing", "secret": "testing", "session": AioSession()}
        labox_orm.configure(
            storage="s3://soak/app", endpoint_url=endpoint, mirror=folder / "mirror", **options
        )

        def listing() -> list[str]:
            client = client_for(endpoint)
            objects = client.list_objects_v2(Bucket="soak").get("Contents", [])
            uploads = client.list_multipart_uploads(Bucket="soak").get("Uploads", [])
            return [found["Key"] for found in objects + uploads] + files_in(folder / "mirror")

        yield stack.enter_context(postgres()), listing


SETUPS = {"sqlite": sqlite_and_folder, "postgresql": postgresql_and_seaweedfs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("setups", nargs="*", metavar="|".join(SETUPS))
    parser.add_argument("--kills", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.setups) - set(SETUPS):
        parser.error(f"there is no setup {unknown.pop()!r}")
    for name in arguments.setups or SETUPS:
        with (
            tempfile.TemporaryDirectory(prefix="labox-soak-") as folder,
            SETUPS[name](Path(folder)) as (url, listing),
        ):
            counts = soak(url, listing, arguments.kills, arguments.seed)
        summary = ", ".join(f"{count} {what}" for what, count in counts.items())
        print(f"{name}: nothing lost, nothing left ({summary})", flush=True)


if __name__ == "__main__":
    main()
