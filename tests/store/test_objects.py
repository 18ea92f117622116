"""How contents become objects: packs, sharing, and what happens when an object is damaged."""

import multiprocessing
import random
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import duckdb
import numpy as np
import pandas as pd
import pytest
from sqlalchemy import create_engine, select
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import (
    CorruptContentError,
    MissingContentError,
    StorableFile,
    StorableStream,
    StorageError,
    preload,
    save,
)
from labox_orm.builtin import FileStorage
from tests.fixtures.app import Run, SpyStorage, Trial, add, count, statements, stored
from tests.fixtures.databases import only_on

on_sqlite = only_on("sqlite")
LARGE = random.Random(0).randbytes(100_000)


def test_small_contents_of_a_flush_cost_one_write_and_at_most_three_inserts(app, storage):
    with statements(app) as sent:
        add(app, *(Run(id=n, raw=b"%d" % n, trial=Trial(site="s")) for n in range(1, 201)))
    inserts = [sql for sql in sent if "INSERT INTO labox_" in sql]
    assert (storage.count("write"), len(inserts)) == (1, 1 if app.name == "postgresql" else 3)
    assert stored(app, Run.raw, 150) == b"150"


@on_sqlite
def test_packs_stay_small_and_can_be_turned_off(app, storage, tmp_path):
    add(app, *(Run(raw=bytes([n]) * 60_000) for n in range(100)))
    assert [path.suffix for path in storage.files()] == [".pack", ".pack"]
    unpacked = SpyStorage(tmp_path / "unpacked", name="unpacked", pack_threshold=0)
    labox_orm.configure(storage=unpacked)
    add(app, Run(id=101, raw=b"", notes={"a": 1}))
    assert {path.suffix: path.read_bytes() for path in unpacked.files()} == {
        ".bin": b"",
        ".json": b'{"a":1}',
    }
    assert stored(app, Run.raw, 101) == b""


@on_sqlite
def test_large_contents_are_written_and_read_side_by_side(app, storage):
    together = threading.Barrier(3, timeout=10)
    storage.before = lambda operation, key: together.wait()
    add(app, *(Run(id=n, raw=LARGE + bytes(n)) for n in (1, 2, 3)))
    with Session(app) as session:
        runs = session.scalars(select(Run).options(preload(Run.raw))).all()
    assert sorted(run.raw for run in runs) == [LARGE + bytes(n) for n in (1, 2, 3)]


@on_sqlite
def test_flush_larger_than_memory_allows_goes_in_waves(app, storage, monkeypatch):
    monkeypatch.setattr("labox_orm.store.write.saving._WAVE_SIZE", 150_000)
    add(app, *(Run(id=n, raw=LARGE + bytes(n % 3)) for n in range(1, 8)))
    assert [stored(app, Run.raw, n) for n in range(1, 8)] == [
        LARGE + bytes(n % 3) for n in range(1, 8)
    ]
    assert len(storage.files()) == 3


def test_large_content_is_stored_once(app, storage):
    add(app, Run(id=1, raw=LARGE), Run(id=2, raw=LARGE))
    with Session(app) as session:
        session.add(Run(id=3, raw=LARGE))
        save(session, StorableFile(LARGE))
        session.flush()
        session.rollback()
    add(app, Run(id=3, raw=LARGE), Run(id=4, raw=LARGE[::-1]))
    assert [key[-4:] for operation, key in storage.calls if operation == "write"].count(".bin") == 2
    assert [stored(app, Run.raw, n) for n in (1, 3, 4)] == [LARGE, LARGE, LARGE[::-1]]


@on_sqlite
@pytest.mark.parametrize(
    "damage", [lambda path: path.unlink(), lambda path: path.write_bytes(b"x")]
)
def test_saving_again_does_not_share_a_lost_object(app, storage, damage):
    add(app, Run(id=1, raw=LARGE))
    damage(*storage.files())
    add(app, Run(id=2, raw=LARGE))
    assert stored(app, Run.raw, 2) == LARGE


@on_sqlite
@pytest.mark.parametrize("size", [10, 100_000], ids=["packed", "in ranges"])
@pytest.mark.parametrize("kind", ["value", "stream"])
@pytest.mark.parametrize(
    ("damage", "error"),
    [
        (lambda path: path.unlink(), MissingContentError),
        (lambda path: path.write_bytes(path.read_bytes()[:-1]), CorruptContentError),
        (lambda path: path.write_bytes(b"?" + path.read_bytes()[1:]), CorruptContentError),
    ],
    ids=["removed", "truncated", "changed"],
)
def test_damage_is_noticed_and_the_row_can_be_replaced(app, storage, size, kind, damage, error):
    storage.read_size = 30_000
    value = {"raw": LARGE[:size]} if kind == "value" else {"log": StorableStream(["x" * size])}
    add(app, Run(id=1, **value))
    [path] = storage.files()
    damage(path)
    with Session(app) as session:
        run = session.get(Run, 1)
        with pytest.raises(error, match=r"^Run\.(raw|log), content 'value' of manifest") as caught:
            run.raw or list(run.log.value_stream)
        assert storage.folder / caught.value.key == path
        run.raw, run.log = b"new", None
        session.commit()
    assert stored(app, Run.raw) == b"new"


@on_sqlite
def test_content_read_in_ranges_is_whole(app, storage):
    storage.read_size = 7_000
    add(app, Run(id=1, raw=LARGE))
    loaded = stored(app, Run.raw)
    assert (type(loaded), loaded) == (bytes, LARGE)


@on_sqlite
def test_storage_that_fails_is_not_taken_for_a_missing_object(app, storage):
    add(app, Run(id=1, raw=b"x"))

    def refuse(operation, key):
        raise PermissionError("no entry")

    storage.before = refuse
    with pytest.raises(StorageError, match=r"Run\.raw.*no entry"):
        stored(app, Run.raw)


@on_sqlite
def test_s3_takes_one_request_each_way(app, s3_url, s3_traffic):
    labox_orm.configure(storage=s3_url)
    add(app, Run(id=1, trial=Trial(site="north")))
    assert stored(app) == Trial(site="north")
    assert [request.method for request in s3_traffic] == ["PUT", "GET"]


@on_sqlite
def test_missing_bucket_commits_nothing(app, s3_endpoint):
    labox_orm.configure(storage="s3://no-such-bucket/x")
    with pytest.raises(StorageError, match=r"Run\.trial.*bucket"):
        add(app, Run(id=1, trial=Trial(site="north")))
    assert (count(app, Run), count(app)) == (0, 0)


@on_sqlite
def test_duckdb_queries_a_stored_frame_in_place(app):
    frame = pd.DataFrame({"x": np.random.default_rng(0).random(20_000)})
    with Session(app) as session:
        url = save(session, frame).contents[0].url()
        with pytest.raises(StorageError, match="pack_threshold=0"):
            save(session, frame.head()).contents[0].url()
        session.commit()
    assert url.endswith(".parquet")
    assert duckdb.execute("SELECT max(x) FROM read_parquet(?)", [url]).fetchone() == (
        frame.x.max(),
    )


def load_and_save(url, storage, ref):
    labox_orm.configure(storage=storage)
    with Session(create_engine(url)) as session:
        trial = ref.load(session)
        session.add(Run(trial=trial, raw=LARGE[::-1]))
        session.commit()
    return trial


@on_sqlite
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("workers", ["thread", "fork", "spawn"])
def test_one_storage_and_a_ref_serve_all_kinds_of_worker(app, storage, workers):
    add(app, Run(trial=Trial(site="north"), raw=LARGE))
    with Session(app) as session:
        ref = session.scalar(select(Run.trial))
    if workers == "thread":
        pool = ThreadPoolExecutor(2)
    else:
        pool = ProcessPoolExecutor(1, multiprocessing.get_context(workers))
    with pool:
        shared = FileStorage(storage.folder)
        jobs = [pool.submit(load_and_save, app.url, shared, ref) for _ in range(2)]
        assert [job.result(60) for job in jobs] == [Trial(site="north")] * 2
    assert stored(app, Run.raw, 3) == LARGE[::-1]


@on_sqlite
def test_saving_again_does_not_share_an_object_that_a_read_found_corrupt(app, storage):
    add(app, Run(id=1, raw=LARGE))
    [path] = storage.files()
    path.write_bytes(LARGE[::-1])
    with pytest.raises(CorruptContentError):
        stored(app, Run.raw)
    add(app, Run(id=2, raw=LARGE))
    assert stored(app, Run.raw, 2) == LARGE


@on_sqlite
def test_missing_object_names_the_place_that_was_searched(app, tmp_path):
    add(app, Run(id=1, raw=b"raw"))
    labox_orm.configure(storage=tmp_path / "typo")
    with pytest.raises(MissingContentError, match="typo"):
        stored(app, Run.raw)
