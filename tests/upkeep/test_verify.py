import pytest
from sqlalchemy import delete

import labox_orm
from labox_orm import ManifestRecord, Registry, StorableStream
from labox_orm.store import VerifyReport, collect, verify
from tests.fixtures.app import Base, Run, add, statements, stored
from tests.fixtures.databases import only_on
from tests.upkeep.support import (
    ZERO,
    execute,
    file_with,
    key_of,
    large,
    ref_of,
    second_engine,
    small,
    usually_on,
)


def found(report):
    return {
        (problem.kind, manifest_id)
        for problem in report.problems
        for manifest_id in problem.manifest_ids or [problem.manifest_id]
    }


def spoil(path, word):
    path.write_bytes(path.read_bytes().replace(f"<{word}>".encode(), b"<?>", 1))


@pytest.mark.usefixtures("small_batches")
@usually_on("postgresql")
def test_sound_store_is_read_once_and_nothing_is_written(app, storage):
    add(app, *(Run(id=n, raw=large(n), notes={"n": n}) for n in range(1, 6)))
    add(app, Run(id=6, raw=ref_of(app), log=StorableStream([])))
    size = sum(path.stat().st_size for path in storage.files())
    calls = []
    with statements(app) as sent:
        report = verify(app, progress=lambda *call: calls.append(call))
    assert report == VerifyReport(contents_checked=12, objects_checked=7, bytes_read=size)
    assert report.ok
    assert storage.count("read") == 6
    assert {statement.split()[0] for statement in sent} <= {"SELECT", "SET"}
    assert (calls[0], calls[-1]) == (("objects", 0, 7), ("objects", 7, 7))

    storage.calls.clear()
    assert verify(app, quick=True) == VerifyReport(
        quick=True, contents_checked=12, objects_checked=7
    )
    assert storage.count("read") == 0


@usually_on("sqlite", "mariadb")
def test_each_damaged_content_is_named(app, storage):
    add(app, *(Run(id=n, raw=small(n)) for n in (1, 2, 3)))
    add(app, *(Run(id=n, raw=large(n)) for n in (4, 5, 6, 7, 8)))
    add(app, Run(id=9, raw=large(4)))
    pack, lost = file_with(storage, 1), file_with(storage, 4)
    spoil(pack, 1)
    pack.write_bytes(pack.read_bytes()[:-1])
    lost.unlink()
    spoil(file_with(storage, 5), 5)
    file_with(storage, 6).write_bytes(large(6)[:-1])
    file_with(storage, 7).write_bytes(large(7) + b"!")

    def problems(kind, *keys):
        return {(kind, ref_of(app, key=key)) for key in keys}

    by_size = problems("missing", 4, 9) | problems("corrupt", 3, 6, 7)
    assert found(verify(app, quick=True)) == by_size
    report = verify(app)
    assert found(report) == by_size | problems("corrupt", 1, 5)
    assert not report.ok
    problem = next(problem for problem in report.problems if problem.kind == "missing")
    assert (problem.storage_name, problem.key) == (storage.name, key_of(storage, lost))
    assert f"content {problem.content_key!r} of manifest {problem.manifest_id}" in problem.message


@usually_on("postgresql")
def test_damaged_object_is_not_shared_until_a_full_check_finds_it_restored(app, storage):
    add(app, Run(id=1, raw=large("a")))
    [path] = storage.files()
    spoil(path, "a")
    assert not verify(app).ok
    assert verify(app, quick=True).ok
    add(app, Run(id=2, raw=large("a")))
    assert stored(app, Run.raw, 2) == large("a")

    execute(app, "DELETE FROM runs WHERE id = 2")
    collect(app, grace=ZERO)
    path.write_bytes(large("a"))
    assert verify(app).ok
    add(app, Run(id=3, raw=large("a")))
    assert storage.files() == [path]


@only_on("sqlite")
def test_large_object_is_checked_range_by_range(app, storage):
    storage.read_size = 1024 * 1024
    add(app, Run(id=1, raw=bytes(9 * storage.read_size) + small("a")))
    assert verify(app).ok
    assert storage.count("read") == 10
    spoil(*storage.files(), "a")
    assert found(verify(app)) == {("corrupt", ref_of(app))}


@only_on("sqlite")
def test_storage_that_fails_or_is_unknown_is_a_problem_but_no_damage(app, storage):
    add(app, Run(id=1, raw=large("a")))
    assert found(verify(app, registry=Registry())) == {("unregistered", ref_of(app))}

    def refuse(operation, key):
        raise TimeoutError

    storage.before = refuse
    assert found(verify(app)) == {("storage", ref_of(app))}
    storage.before = lambda operation, key: None
    add(app, Run(id=2, raw=large("a")))
    assert len(storage.files()) == 1


@only_on("sqlite")
def test_object_that_is_collected_meanwhile_is_no_problem(app, storage):
    add(app, Run(id=1, raw=small("a")), Run(id=2, raw=small("b")))
    execute(app, "DELETE FROM runs WHERE id = 2")

    def collect_first(operation, key):
        storage.before = lambda operation, key: None
        assert collect(app, grace=ZERO).packs_rewritten == 1

    storage.before = collect_first
    assert verify(app).ok
    assert storage.count("delete") == 1


@only_on("sqlite")
def test_row_whose_manifest_was_deleted_under_it_is_found(app):
    add(app, Run(id=1, raw=b"a"), Run(id=2, raw=b"b"))
    execute(app, delete(ManifestRecord).where(ManifestRecord.id == ref_of(app)))
    assert found(verify(app)) == {("missing", ref_of(app))}


@only_on("sqlite")
def test_read_only_database_still_gets_its_report(app, storage, caplog):
    add(app, Run(id=1, raw=b"a"))
    storage.files()[0].unlink()
    with second_engine(app, f"sqlite:///file:{app.url.database}?mode=ro&uri=true") as engine:
        assert found(verify(engine)) == {("missing", ref_of(app))}
    assert "Could not record" in caplog.text


@only_on("sqlite")
def test_damage_is_found_on_s3(engine, s3_url, s3_bucket, s3_client):
    Base.metadata.create_all(engine)
    labox_orm.configure(storage=s3_url)
    for key in (1, 2, 3):
        add(engine, Run(id=key, raw=large(key)))
    listed = s3_client.list_objects_v2(Bucket=s3_bucket)["Contents"]
    keys = sorted((one["Key"] for one in listed), key=lambda key: key.rpartition("/")[2])
    s3_client.delete_object(Bucket=s3_bucket, Key=keys[0])
    s3_client.put_object(Bucket=s3_bucket, Key=keys[1], Body=b"")
    expected = {("missing", ref_of(engine, key=1)), ("corrupt", ref_of(engine, key=2))}
    assert found(verify(engine)) == found(verify(engine, quick=True)) == expected
