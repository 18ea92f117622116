import errno
from datetime import timedelta

import pytest
from sqlalchemy import select
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import (
    ConfigurationError,
    ContentRecord,
    NotRegisteredError,
    Registry,
    StorableFile,
    StorableStream,
    load,
    save,
)
from labox_orm.builtin import MemoryStorage, S3Storage
from labox_orm.store import MoveReport, move, verify
from tests.fixtures.app import Run, SpyStorage, add, stored
from tests.fixtures.databases import only_on
from tests.upkeep.support import (
    assert_tidy,
    execute,
    file_with,
    large,
    ref_of,
    small,
    sweep,
    usually_on,
)

OLD = "labox.file@v1"


@pytest.fixture
def target(storage, tmp_path):
    target = SpyStorage(tmp_path / "new", name="new")
    labox_orm.configure(registry=Registry(storages=[storage, target], default_storage=OLD))
    return target


@usually_on("sqlite", "mariadb")
def test_bodies_move_and_the_old_objects_wait_for_the_grace(app, storage, target, wait):
    values = {1: small("a"), 2: b"", 3: small("b"), 4: large("c"), 5: large("c")}
    add(app, *(Run(id=key, raw=raw) for key, raw in values.items()))
    add(app, Run(id=6, log=StorableStream([{"n": 1}])))
    opened = stored(app, Run.log, 6).value_stream
    old_files = storage.files()
    size = sum(path.stat().st_size for path in old_files)
    wait(30)

    assert move(app, OLD, "new") == MoveReport(contents_moved=6, objects_moved=3, bytes_moved=size)
    assert move(app, OLD, "new") == MoveReport()
    assert sorted(p.suffix for p in target.files()) == sorted(p.suffix for p in old_files)
    with Session(app) as session:
        assert set(session.scalars(select(ContentRecord.storage_name))) == {"new"}
    sweep(app, grace=timedelta(days=7))
    assert storage.files() == old_files
    wait(7)
    sweep(app, grace=timedelta(days=7))
    assert storage.files() == []
    assert {key: stored(app, Run.raw, key) for key in values} == values
    assert list(opened) == [{"n": 1}]
    assert_tidy(app, target)


@only_on("sqlite")
@pytest.mark.usefixtures("small_batches")
def test_interrupted_move_goes_on_where_it_stopped(app, target):
    add(app, *(Run(id=n, raw=large(n)) for n in range(1, 6)))

    def interrupt(step, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        move(app, OLD, "new", progress=interrupt)
    first = target.count("write")
    assert 0 < first < 5
    assert move(app, OLD, "new").objects_moved == 5 - first
    assert target.count("write") == 5


@only_on("sqlite")
def test_damaged_objects_are_reported_and_the_rest_moves(app, storage, target):
    add(app, *(Run(id=n, raw=large(n)) for n in (1, 2, 3)))
    file_with(storage, 1).unlink()
    file_with(storage, 2).write_bytes(large("?"))
    report = move(app, OLD, "new")
    assert {(problem.kind, problem.manifest_id) for problem in report.problems} == {
        ("missing", ref_of(app, key=1)),
        ("corrupt", ref_of(app, key=2)),
    }
    assert [path.read_bytes() for path in target.files()] == [large(3)]


@only_on("sqlite")
def test_nothing_is_switched_to_a_target_that_is_full_or_garbles(app, storage, target):
    add(app, Run(id=1, raw=large("a")))

    def fill(operation, key):
        raise OSError(errno.ENOSPC, "No space left on device")

    def garble(operation, key):
        if operation == "read":
            (target.folder / key).write_bytes(large("?"))

    for target.before, message in ((fill, "No space left"), (garble, "do not match")):
        [problem] = move(app, OLD, "new").problems
        assert (problem.kind, problem.manifest_id) == ("storage", ref_of(app))
        assert message in problem.message
        assert target.files() == []
    assert stored(app, Run.raw) == large("a")


@only_on("sqlite")
def test_bodies_written_to_the_source_meanwhile_are_reported(app, target):
    add(app, Run(id=1, raw=b"a"))
    report = move(
        app, OLD, "new", progress=lambda _, done, total: done and add(app, Run(id=2, raw=b"b"))
    )
    assert (report.objects_moved, [problem.kind for problem in report.problems]) == (1, ["busy"])
    assert move(app, OLD, "new") == MoveReport(contents_moved=1, objects_moved=1, bytes_moved=1)


@only_on("postgresql")
def test_bodies_move_to_s3_and_back(app, storage, s3_url, s3_client, s3_bucket):
    bucket = S3Storage(s3_url)
    labox_orm.configure(registry=Registry(storages=[storage, bucket], default_storage=OLD))
    huge = bytes(range(256)) * 36_000
    add(app, Run(id=1, raw=small("a")), Run(id=2, raw=small("b")), Run(id=3, raw=huge))
    with Session(app) as session:
        file_id = save(session, StorableFile(b"%PDF", filename="a.pdf")).id
        session.commit()
    execute(app, "DELETE FROM runs WHERE id = 2")

    assert move(app, OLD, bucket.name).ok
    sweep(app)
    assert storage.files() == []
    listed = s3_client.list_objects_v2(Bucket=s3_bucket)["Contents"]
    [pdf] = (one["Key"] for one in listed if one["Key"].endswith(".pdf"))
    assert s3_client.head_object(Bucket=s3_bucket, Key=pdf)["ContentType"] == "application/pdf"

    assert move(app, bucket.name, OLD).ok
    sweep(app)
    assert "Contents" not in s3_client.list_objects_v2(Bucket=s3_bucket)
    assert (stored(app, Run.raw, 1), stored(app, Run.raw, 3)) == (small("a"), huge)
    with Session(app) as session:
        assert load(session, file_id).read() == b"%PDF"
    assert verify(app).ok


@only_on("sqlite")
def test_unusable_storages_are_refused(app, storage):
    registry = Registry(storages=[storage, MemoryStorage(name="memory")])
    for source, name, error, message in [
        (OLD, "typo", NotRegisteredError, "'typo' is not registered"),
        ("typo", OLD, NotRegisteredError, "'typo' is not registered"),
        (OLD, OLD, ConfigurationError, "are both"),
        (None, OLD, ConfigurationError, "names of two"),
        (OLD, "memory", ConfigurationError, "would be lost"),
    ]:
        with pytest.raises(error, match=message):
            move(app, source, name, registry=registry)
