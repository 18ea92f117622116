"""What looking for edits in place costs, on SQLite and a folder. Needs the git history."""

import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import mean

from sqlalchemy import insert, select
from sqlalchemy.orm import Session

from benchmarks.contenders import database, labox_entity
from benchmarks.timing import Comparison, play, race

RELEASE_1 = "51a67e53d5d8242d1a496ab23e958b875fb839b7"


@contextmanager
def release_1():
    """Yield a folder that has the package as release 1 had it."""
    command = ["git", "archive", RELEASE_1, "labox_orm"]
    archive = subprocess.run(
        command, cwd=Path(__file__).parents[1], capture_output=True, check=True
    )
    with tempfile.TemporaryDirectory(prefix="labox-bench-") as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield folder


@contextmanager
def filled(round_, count, source=None):
    """Yield a session and a query. The library is imported only now, from `source` if given."""
    if source and source not in sys.path:
        sys.path.insert(0, source)
    import labox_orm
    from benchmarks.models import Reading, readings

    assert labox_orm.__file__.startswith(source or str(Path(__file__).parents[1]))
    labox_orm.configure(storage=round_.folder / "blobs")
    row = labox_entity(Reading)
    with database(round_, row) as engine:
        with Session(engine) as session, session.begin():
            models = enumerate(readings(Reading, count))
            session.execute(insert(row), [{"id": n, "body": model} for n, model in models])
        with Session(engine) as session:
            yield session, select(row).options(labox_orm.preload(row.body))


def read_and_commit(round_, source=None):
    with filled(round_, 1000, source) as (session, query), round_.time("read"):
        rows = session.scalars(query).all()
        assert sum(len(row.body.samples) for row in rows) == 50_000
        session.commit()


def savepoints(round_, count):
    with filled(round_, count) as (session, query):
        with round_.time("edit"):
            session.connection().exec_driver_sql("BEGIN")  # SQLite's driver would not.
            for row in session.scalars(query).all():
                with session.begin_nested():
                    row.body.labels.append("checked")
            session.commit()
        session.expunge_all()
        assert sum(row.body.labels[-1] == "checked" for row in session.scalars(query)) == count


def savepoints_for_as_long(round_, count, repeats):
    """Take the mean of several runs, since a shared host slows a long run more than a short one."""
    runs = [play(partial(savepoints, count=count))["edit"] for _ in range(repeats)]
    round_.seconds["edit"] = mean(runs)


def run():
    with release_1() as source:
        earlier = partial(read_and_commit, source=source)
        times = race({"labox-orm": read_and_commit, "release 1": earlier}, 31)
    yield Comparison("Loading and reading 1,000 models, then a commit", times["read"], 1)
    contenders = {"labox-orm": partial(savepoints, count=1000)}
    contenders["100 rows"] = partial(savepoints_for_as_long, count=100, repeats=10)
    times = race(contenders, 7)
    yield Comparison("A savepoint and an edit for each of 1,000 rows", times["edit"], 12)
