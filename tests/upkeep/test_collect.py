import asyncio
import json
import subprocess
import sys
from datetime import timedelta

import pytest
from sqlalchemy import create_engine, delete, select, update
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import (
    ConfigurationError,
    ContentRecord,
    ManifestRecord,
    MissingContentError,
    Registry,
    SchemaError,
    StorableStream,
    history,
    load,
    save,
)
from labox_orm.builtin import FileStorage, S3Storage
from labox_orm.db.rows import blob_key, uuid7
from labox_orm.store import CollectReport, collect, verify
from tests.fixtures.app import (
    Base,
    Project,
    Run,
    SpyStorage,
    Trial,
    add,
    async_engine_like,
    count,
    statements,
    stored,
    with_real_transactions,
)
from tests.fixtures.databases import only_on
from tests.upkeep.support import (
    BLOBS,
    WEEK,
    ZERO,
    assert_tidy,
    assign,
    execute,
    file_with,
    holds,
    large,
    ref_of,
    second_engine,
    small,
    snapshot,
    sweep,
    usually_on,
)


def new_key(engine, suffix=".bin"):
    """Return a key as a writer would make it."""
    with engine.connect() as connection:
        schema = ManifestRecord.metadata.tables["labox_schema"]
        return blob_key(connection.scalar(select(schema.c.database_id)), uuid7(), suffix)


def put(storage, key):
    path = storage.folder / key
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"left behind")
    return path


def versions(engine, key=1):
    with Session(engine) as session:
        return [load(session, one)["v"] for one in history(session.get_one(Run, key), "notes")]


@usually_on("sqlite", "postgresql")
def test_exactly_the_bodies_of_deleted_rows_go_however_they_were_deleted(app, storage):
    words = ["kept", "orphaned", "cascaded", "by key", "bulk", "raw"]
    runs = [
        Run(id=n, raw=large(word), notes={"a": small(word).decode()})
        for n, word in enumerate(words, 1)
    ]
    projects = [
        Project(id=1, runs=runs[:2]),
        Project(id=2, runs=runs[2:3]),
        Project(id=3, runs=runs[3:4]),
    ]
    add(app, *projects, *runs)

    def delete_by_key(session):
        if app.dialect.name == "sqlite":
            session.connection().exec_driver_sql("PRAGMA foreign_keys = ON")
        session.execute(delete(Project).where(Project.id == 3))

    ways = [
        lambda session: setattr(session.get_one(Project, 1), "runs", [session.get_one(Run, 1)]),
        lambda session: session.delete(session.get_one(Project, 2)),
        delete_by_key,
        lambda session: session.execute(delete(Run).where(Run.id == 5)),
        lambda session: session.connection().exec_driver_sql("DELETE FROM runs WHERE id = 6"),
    ]
    for done, way in enumerate(ways, 1):
        with Session(app) as session:
            way(session)
            session.commit()
        report = sweep(app)
        assert (report.manifests_removed, report.objects_removed, report.packs_rewritten) == (
            2,
            2,
            1,
        )
        assert [word for word in words if not holds(storage, word)] == words[1 : done + 1]
    assert stored(app, Run.raw) == large("kept")
    assert stored(app, Run.notes) == {"a": small("kept").decode()}
    assert_tidy(app, storage)
    assert sweep(app) == CollectReport()


@usually_on("sqlite")
def test_shared_bodies_stay_until_their_last_row_goes(app, storage):
    add(app, Run(id=1, trial=Trial(site="north"), raw=large("a")), Run(id=9, raw=small("other")))
    add(app, Run(id=2, trial=ref_of(app, Run.trial), raw=ref_of(app)))
    add(app, Run(id=3, trial=stored(app), raw=large("a")))
    for gone, left in (("1, 9", 2), ("2", 3)):
        execute(app, f"DELETE FROM runs WHERE id IN ({gone})")
        sweep(app)
        assert stored(app, Run.trial, left) == Trial(site="north")
        assert stored(app, Run.raw, left) == large("a")
        assert_tidy(app, storage)
    execute(app, "DELETE FROM runs")
    sweep(app)
    assert (storage.files(), count(app), count(app, ContentRecord)) == ([], 0, 0)


@usually_on("sqlite", "mariadb")
def test_rewritten_pack_keeps_shared_and_empty_ranges(app, storage):
    add(app, *(Run(id=n, raw=raw) for n, raw in enumerate([small("a"), b"", small("b"), b""], 1)))
    add(app, Run(id=5, raw=ref_of(app, key=3)))
    execute(app, "DELETE FROM runs WHERE id = 1")
    report = sweep(app)
    assert (report.bytes_freed, report.bytes_written) == (60, 30)
    assert [stored(app, Run.raw, n) for n in (2, 3, 4, 5)] == [b"", small("b"), b"", small("b")]
    execute(app, "DELETE FROM runs WHERE id IN (3, 5)")
    sweep(app)
    assert stored(app, Run.raw, 2) == b""
    assert_tidy(app, storage)


@only_on("sqlite")
def test_process_without_the_models_collects_the_same(app, storage):
    add(app, *(Run(id=n, trial=Trial(site=str(n)), log=StorableStream([n])) for n in (1, 2)))
    execute(app, "DELETE FROM runs WHERE id = 1")
    before = snapshot(app, storage)
    foretold = collect(app, grace=ZERO, dry_run=True)
    assert snapshot(app, storage) == before
    assert storage.count("write", "delete") == len(before[1])
    script = """if True:
        import datetime, json, sys, sqlalchemy, labox_orm.store
        labox_orm.configure(storage=sys.argv[2])
        engine = sqlalchemy.create_engine(sys.argv[1])
        print(json.dumps(vars(labox_orm.store.collect(engine, grace=datetime.timedelta(0)))))
    """
    command = [sys.executable, "-c", script, str(app.url), storage.folder]
    report = json.loads(subprocess.check_output(command))
    assert report == vars(foretold) | {"dry_run": False, "problems": []}
    assert (foretold.manifests_removed, foretold.objects_removed) == (2, 2)
    assert stored(app, Run.trial, 2) == Trial(site="2")


@usually_on("postgresql", "mariadb")
def test_grace_counts_from_the_first_run_that_saw_a_manifest_unreferenced(app, storage, wait):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=small("b")), Run(id=3, raw=small("c")))
    execute(app, "DELETE FROM runs WHERE id < 3")
    wait(100)
    assert sweep(app, grace=WEEK) == CollectReport(manifests_waiting=2)
    wait(6)
    assert sweep(app, grace=WEEK) == CollectReport(manifests_waiting=2)
    wait(1)
    report = sweep(app, grace=WEEK)
    assert (report.manifests_removed, report.objects_removed, report.packs_rewritten) == (2, 1, 1)
    # The old pack is what a backup from yesterday needs for row 3.
    assert (holds(storage, "a"), holds(storage, "b")) == (False, True)
    wait(6)
    assert sweep(app, grace=WEEK) == CollectReport()
    wait(1)
    assert sweep(app, grace=WEEK).objects_removed == 1
    assert not holds(storage, "b")
    assert stored(app, Run.raw, 3) == small("c")


@only_on("sqlite")
def test_grace_starts_anew_for_a_manifest_that_was_referenced_again(app, wait):
    add(app, Run(id=1, raw=b"a"))
    restore = f"UPDATE runs SET raw = '{ref_of(app).hex}'"
    for statement, waiting in [("UPDATE runs SET raw = NULL", 1), (restore, 0)] * 2:
        execute(app, statement)
        assert sweep(app, grace=WEEK) == CollectReport(manifests_waiting=waiting)
        wait(30)
    assert sweep(app, grace=timedelta.max) == CollectReport()
    assert stored(app, Run.raw) == b"a"


@usually_on("sqlite")
def test_standalone_manifest_stays_until_deleted_and_its_bytes_for_the_grace(app, storage, wait):
    with Session(app) as session:
        ids = [save(session, large(word)).id for word in "ab"]
        session.commit()
        assert sweep(app) == CollectReport()
        assert load(session, ids[0]) == large("a")
        session.delete(session.get_one(ManifestRecord, ids[0]))
        session.execute(delete(ManifestRecord).where(ManifestRecord.id == ids[1]))
        session.commit()
    assert sweep(app, grace=WEEK) == CollectReport()
    wait(7)
    assert sweep(app, grace=WEEK).objects_removed == 2
    assert (storage.files(), count(app, ContentRecord)) == ([], 0)


@pytest.mark.usefixtures("small_batches")
@usually_on("sqlite", "postgresql")
def test_versions_are_kept_as_the_present_manifest_says(app, storage):
    add(app, Run(id=1, notes={"v": 0}), Run(id=2, notes={"v": 0}))
    for v in range(1, 7):
        assign(app, 1, notes={"v": v})
    assign(app, 2, notes={"v": 1})
    # As if the column had asked for none, and for four since the last save.
    table = ManifestRecord.__table__
    head = table.c.id == ref_of(app, Run.notes)
    execute(
        app, update(table).where(table.c.id != ref_of(app, Run.notes, 2)).values(keep_versions=0)
    )
    execute(app, update(table).where(head).values(keep_versions=4))
    sweep(app)
    assert (versions(app, 1), versions(app, 2)) == ([6, 5, 4, 3, 2], [1, 0])
    assign(app, 1, notes={"v": 7})
    assign(app, 2, notes=None)
    sweep(app)
    assert versions(app) == [7, 6, 5]
    assert count(app) == 3
    assert_tidy(app, storage)


@only_on("sqlite")
@pytest.mark.usefixtures("small_batches")
def test_long_history_is_walked_only_once(app):
    with Session(app) as session:
        session.add(run := Run(id=1))
        for v in range(30):
            run.notes = {"v": v}
            session.flush()
        session.commit()
    execute(app, "UPDATE labox_manifests SET keep_versions = 1000")
    with statements(app) as sent:
        assert collect(app, grace=ZERO) == CollectReport()
    # The search leaves out the newest 20 versions, which only the first of the 3 batches walks.
    assert sum("previous_id IN" in statement for statement in sent) == 21 + 3


@usually_on("sqlite", "postgresql")
def test_orphans_and_fragments_go_a_grace_after_they_were_first_seen(app, storage, wait):
    key = new_key(app)
    for name in (key, key + ".partial", new_key(app, ".npy.tmp-1")):
        put(storage, name)
    for days in (100, 6):
        wait(days)
        assert sweep(app, grace=WEEK) == CollectReport(orphans_waiting=3)
    wait(1)
    assert sweep(app, grace=WEEK) == CollectReport(orphans_removed=3)
    assert storage.files() == []
    put(storage, key)  # It may come from a backup, whose rows are still to be restored.
    assert sweep(app, grace=WEEK) == CollectReport(orphans_waiting=1)
    wait(7)
    assert sweep(app, grace=WEEK) == CollectReport(orphans_removed=1)
    with app.connect() as connection:
        assert connection.scalars(select(BLOBS.c.released_at)).all() == [None, None]


@only_on("sqlite")
def test_only_this_databases_objects_are_touched(app, storage, tmp_path):
    add(app, Run(id=1, raw=large("ours")))
    with second_engine(app, f"sqlite:///{tmp_path}/other.db") as other:
        Base.metadata.create_all(other)
        add(other, Run(id=1, raw=large("theirs")))
        root, middle, name = new_key(app).split("/")
        strangers = [
            put(storage, key)
            for key in (
                "notes.txt",
                f"{root}/notes.txt",
                f"{root}/{name}",
                f"{root}2/{middle}/{name}",
                f"{root}/{middle}/{name[:-4]} (copy).bin",
                f"{root}/{middle}/{name}/inner.bin",
                f"{root}/00/{'0' * 32}.bin",
                f"{root}/{int(middle, 16) ^ 1:02x}/{name}",
            )
        ]
        execute(app, "DELETE FROM runs")
        sweep(app)
        assert set(storage.files()) == {*strangers, file_with(storage, "theirs")}
        assert stored(other, Run.raw) == large("theirs")


@only_on("sqlite")
def test_two_names_for_one_folder_keep_each_others_objects(app, storage):
    add(app, Run(id=1, raw=large("a")))
    alias = FileStorage(storage.folder, name="alias")
    assert sweep(app, registry=Registry(storages=[storage, alias])) == CollectReport()
    report = collect(app, grace=ZERO, registry=Registry(storages=[alias]))
    assert [problem.kind for problem in report.problems] == ["unregistered"]
    assert stored(app, Run.raw) == large("a")


@only_on("sqlite")
def test_objects_of_an_unknown_storage_are_kept_and_reported(app, storage):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=large("b")))
    execute(app, "DELETE FROM runs")
    [problem] = collect(app, grace=ZERO, registry=Registry()).problems
    assert (problem.kind, problem.storage_name) == ("unregistered", storage.name)
    assert len(storage.files()) == 2
    assert sweep(app).objects_removed == 2


@only_on("sqlite")
def test_storage_without_a_folder_is_no_problem_while_unused(app, storage):
    registry = Registry(storages=[storage, FileStorage(name="named only")])
    assert sweep(app, registry=registry) == CollectReport()


@only_on("sqlite")
def test_row_whose_object_was_removed_by_hand_can_be_replaced_and_deleted(app, storage):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=large("b")))
    for path in storage.files():
        path.unlink()
    with pytest.raises(MissingContentError):
        stored(app, Run.raw)
    assign(app, raw=large("a"))
    with Session(app) as session:
        session.delete(session.get_one(Run, 2))
        session.commit()
    assert sweep(app).manifests_removed == 2
    assert stored(app, Run.raw) == large("a")
    assert_tidy(app, storage)


@only_on("sqlite")
def test_pack_is_not_rewritten_while_a_content_in_use_is_damaged(app, storage):
    add(app, *(Run(id=n, raw=small(n)) for n in (1, 2, 3)))
    [pack] = storage.files()
    pack.write_bytes(pack.read_bytes().replace(b"<2>", b"<x>"))
    execute(app, "DELETE FROM runs WHERE id = 1")
    [problem] = collect(app, grace=ZERO).problems
    assert (problem.kind, problem.manifest_id) == ("corrupt", ref_of(app, key=2))
    assert storage.files() == [pack]
    assign(app, 2, raw=small(2))
    assert sweep(app).packs_rewritten == 1
    assert stored(app, Run.raw, 3) == small(3)


@only_on("sqlite")
def test_storage_that_keeps_failing_is_given_up_and_the_others_go_on(app, storage, tmp_path):
    storage.pack_threshold = 0
    add(app, *(Run(id=n, raw=b"%d" % n) for n in range(1, 101)))
    execute(app, "DELETE FROM runs")
    working = SpyStorage(tmp_path / "working", name="working")
    put(working, new_key(app))

    def refuse(operation, key):
        if operation != "size":
            raise PermissionError("no")

    storage.before = refuse
    report = collect(app, grace=ZERO, registry=Registry(storages=[storage, working]))
    assert {problem.kind for problem in report.problems} == {"storage"}
    assert "failures in a row" in report.problems[-1].message
    assert storage.count("delete") < 50
    assert (report.objects_removed, working.files()) == (0, [])
    storage.before = lambda operation, key: None
    sweep(app)
    assert storage.files() == []


@only_on("sqlite")
@pytest.mark.usefixtures("small_batches")
def test_progress_is_reported_and_an_interrupted_run_can_be_repeated(app, storage):
    add(app, *(Run(id=n, raw=large(n)) for n in range(1, 9)))
    execute(app, "DELETE FROM runs WHERE id > 1")

    def interrupt(step, done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        collect(app, grace=ZERO, progress=interrupt)
    assert count(app) == 5
    calls = []
    collect(app, grace=ZERO, progress=lambda *call: calls.append(call))
    assert calls[:3] == [("manifests", 0, 5), ("manifests", 3, 5), ("manifests", 5, 5)]
    assert calls[-3:] == [("objects", 8, 8), ("orphans", 0, None), ("orphans", 1, None)]
    assert_tidy(app, storage)


@usually_on("sqlite", "postgresql")
def test_any_kind_of_engine_serves_and_is_left_as_it_was(app, storage):
    def settings(engine):
        query = {
            "sqlite": "PRAGMA busy_timeout",
            "postgresql": "SHOW lock_timeout",
            "mysql": "SELECT @@innodb_lock_wait_timeout",
        }[engine.dialect.name]
        with engine.connect() as connection:
            return connection.get_isolation_level(), connection.exec_driver_sql(query).scalar()

    for level in ("AUTOCOMMIT", "SERIALIZABLE", None):
        add(app, Run(id=1, raw=b"a"), Run(id=2, raw=b"b"))
        with second_engine(app, isolation_level=level) as engine:
            before = settings(engine if level else with_real_transactions(engine))
            for key in (1, 2):
                execute(app, f"DELETE FROM runs WHERE id = {key}")
                assert collect(engine, grace=ZERO).objects_removed == 1
            assert settings(engine) == before
        assert storage.files() == []


def test_database_in_memory_can_be_collected(storage):
    engine = create_engine("sqlite://")
    Base.metadata.create_all(engine)
    add(engine, Run(id=1, raw=b"a"))
    assign(engine, raw=b"b")
    assert sweep(engine).objects_removed == 1
    assert stored(engine, Run.raw) == b"b"


@only_on("sqlite")
def test_on_s3_neighbouring_roots_stay_and_open_uploads_go(engine, s3_client, s3_bucket):
    Base.metadata.create_all(engine)
    labox_orm.configure(storage=S3Storage(f"s3://{s3_bucket}/app"))
    add(engine, Run(id=1, raw=small("a")), Run(id=2, raw=small("b")), Run(id=3, raw=large("c")))
    neighbour = f"app2/{new_key(engine)}"
    for key in (neighbour, f"app/{new_key(engine)}"):
        s3_client.put_object(Bucket=s3_bucket, Key=key, Body=b"x")
    s3_client.create_multipart_upload(Bucket=s3_bucket, Key=f"app/{new_key(engine)}")
    execute(engine, "DELETE FROM runs WHERE id > 1")
    report = sweep(engine)
    assert (report.objects_removed, report.orphans_removed, report.packs_rewritten) == (2, 2, 1)
    assert stored(engine, Run.raw) == small("a")
    assert verify(engine).ok
    execute(engine, "DELETE FROM runs")
    sweep(engine)
    listed = s3_client.list_objects_v2(Bucket=s3_bucket)["Contents"]
    assert [found["Key"] for found in listed] == [neighbour]
    assert "Uploads" not in s3_client.list_multipart_uploads(Bucket=s3_bucket)


@only_on("sqlite")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grace": 7}, "must be a timedelta"),
        ({"grace": -WEEK}, "zero or more"),
        ({"registry": "./blobs"}, "must be a Registry"),
        ({"despite": ["all"]}, "despite takes inconsistent, misplaced"),
        ({"progress": True}, "must be a function"),
    ],
)
def test_bad_options_are_refused(engine, options, message):
    with pytest.raises(ConfigurationError, match=message):
        collect(engine, **options)


@only_on("sqlite")
@pytest.mark.parametrize("function", [collect, verify])
def test_anything_but_a_sync_engine_with_the_tables_is_refused(engine, function):
    async_engine = async_engine_like(engine)
    for wrong in (async_engine, async_engine.sync_engine):
        with pytest.raises(ConfigurationError, match=f"to_thread.{function.__name__}"):
            function(wrong)
    with pytest.raises(ConfigurationError, match="takes an Engine, not Session"):
        function(Session(engine))
    with pytest.raises(SchemaError, match="no table labox_schema"):
        asyncio.run(asyncio.to_thread(function, engine))
