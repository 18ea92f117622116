import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from sqlalchemy import bindparam, select, update
from sqlalchemy.dialects import sqlite
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import (
    ConfigurationError,
    EraseReport,
    InvalidOptionError,
    LaboxError,
    Registry,
    StorableFile,
    Storage,
    collect,
    erase,
    history,
    load,
    move,
    repair,
    rewrite,
    save,
    verify,
)
from labox_orm.upkeep import claim
from tests.fixtures.app import SpyStorage, add, count, stored
from tests.fixtures.databases import only_on
from tests.upkeep.dossiers import Base, Person, dossier, dossier_app, revise  # noqa: F401
from tests.upkeep.stepping import LIVE, Doc, Scene, Steps
from tests.upkeep.support import (
    WEEK,
    ZERO,
    assert_tidy,
    back_up,
    execute,
    holds,
    kinds,
    large,
    needs_version_2,
    ref_of,
    restore,
    second_engine,
    small,
    sweep,
    usually_on,
    without_key,
)


def has_any(storage, *words):
    return any(holds(storage, it) for word in words for it in (word, f"{word} scan"))


def notes_of(engine, key):
    notes = stored(engine, Person.notes, key)
    return notes.model_copy(update={"scan": StorableFile(notes.scan.read())})


def let_go(engine, attribute=Person.raw, key=1):
    ref = ref_of(engine, attribute, key)
    execute(engine, f"DELETE FROM people WHERE id = {key}")
    return ref


def test_value_and_its_history_go_now_and_all_else_keeps_its_grace(app, storage):
    add(
        app, *(Person(id=n, notes=dossier(word)) for n, word in enumerate(["ada 0", "bo", "cy"], 1))
    )
    for version in range(1, 5):
        revise(app, dossier(f"ada {version}"))
    backup = back_up(app)
    execute(app, "DELETE FROM people WHERE id = 3")
    report = erase(app, let_go(app, Person.notes))
    assert (report.problems, report.manifests_removed, report.packs_rewritten) == ((), 5, 1)
    assert not has_any(storage, *(f"ada {version}" for version in range(5)))
    assert (count(app), verify(app).ok, notes_of(app, 2)) == (2, True, dossier("bo"))

    now = back_up(app)
    restore(app, backup)
    assert [notes_of(app, key) for key in (2, 3)] == [dossier("bo"), dossier("cy")]
    restore(app, now)
    sweep(app)
    assert_tidy(app, storage)


@usually_on("sqlite", "postgresql")
def test_manifest_that_a_row_refers_to_is_refused_before_anything_goes(app, storage):
    add(app, Person(id=1, raw=large("a")), Person(id=2, raw=large("b")))
    with pytest.raises(ConfigurationError, match="the row 2 of people.raw refers to"):
        erase(app, let_go(app), ref_of(app, Person.raw, key=2))
    assert (count(app), len(storage.files())) == (2, 2)


@only_on("sqlite")
def test_column_without_its_foreign_key_is_read_all_the_same(app, storage):
    add(app, Person(id=1, raw=large("a")))
    without_key(app, "people")
    with pytest.raises(ConfigurationError, match="the row 1 of people.raw"):
        erase(app, ref_of(app, Person.raw))
    assert (erase(app, let_go(app)).ok, storage.files()) == (True, [])


@only_on("sqlite")
def test_what_a_killed_repair_has_left_goes_too(app, storage):
    add(app, Person(id=1, notes=dossier("ada")), Person(id=2, notes=dossier("bo")))
    for path in storage.files():
        for suffix in (".partial", ".partial-0f"):
            shutil.copy(path, f"{path}{suffix}")
    assert erase(app, let_go(app, Person.notes)).ok
    assert (has_any(storage, "ada"), notes_of(app, 2)) == (False, dossier("bo"))


@only_on("sqlite")
def test_pack_that_a_restore_has_orphaned_is_searched_too(app, storage):
    add(app, *(Person(id=n, raw=small(n)) for n in (1, 2, 3)))
    backup = back_up(app)
    let_go(app)
    collect(app, grace=ZERO)
    newer = back_up(app)
    restore(app, backup)
    [pack] = storage.files()
    pack.with_name(backup["labox_blobs"][0].storage_key[36:]).write_bytes(
        small(1) + pack.read_bytes()
    )
    assert erase(app, let_go(app, key=2)).ok
    assert not holds(storage, 2)
    restore(app, newer)
    assert stored(app, Person.raw, 3) == small(3)


@only_on("sqlite")
def test_version_that_is_collected_but_still_in_an_old_pack_is_reported(app, storage, wait):
    add(app, Person(id=1, raw=small("old")), Person(id=2, raw=small("other")))
    execute_orm(app, update(Person).where(Person.id == 1).values(raw=small("new")))
    for days in (0, 7):
        wait(days)
        sweep(app, grace=WEEK)
    [problem] = erase(app, let_go(app)).problems
    assert (problem.kind, holds(storage, "old")) == ("left", True)


def execute_orm(engine, statement, *parameters):
    with Session(engine) as session, session.begin():
        session.execute(statement, *parameters)


@only_on("sqlite")
def test_values_that_statements_have_replaced_are_earlier_versions_too(app, storage):
    add(app, Person(id=1, raw=large(0)), Person(id=2, raw=small("other")))
    upsert = sqlite.insert(Person)
    upsert = upsert.on_conflict_do_update(set_={"raw": upsert.excluded.raw})
    execute_orm(app, update(Person).where(Person.id == 1).values(raw=large(1)))
    execute_orm(
        app, update(Person).where(Person.id == bindparam("n")).values(raw=large(2)), {"n": 1}
    )
    execute_orm(app, update(Person), [{"id": 1, "raw": large(3)}])
    execute_orm(app, upsert.values(id=1, raw=large(4)))
    execute_orm(app, upsert, [{"id": 1, "raw": large(5)}])
    assert erase(app, let_go(app)).manifests_removed == 6
    assert [path.read_bytes() for path in storage.files()] == [small("other")]


@only_on("sqlite")
def test_damaged_value_is_found_in_an_old_pack_by_its_hash(app, storage, wait):
    add(app, *(Person(id=n, raw=small(n)) for n in (1, 2, 3)))
    [old] = storage.files()
    let_go(app)
    for days in (0, 7):
        wait(days)
        sweep(app, grace=WEEK)
    [new] = {*storage.files()} - {old}
    new.write_bytes(bytes(30) + small(3))
    assert erase(app, let_go(app, key=2)).ok
    assert old.read_bytes() == small(1) + bytes(30) + small(3)


@only_on("sqlite")
def test_earlier_version_of_a_live_row_can_go_alone(app, storage):
    add(app, Person(id=1, notes=dossier("old")))
    old = ref_of(app, Person.notes)
    revise(app, dossier("new"))
    assert erase(app, str(old)).manifests_removed == 1
    assert not has_any(storage, "old")
    with Session(app) as session:
        assert [load(session, it) for it in history(session.get(Person, 1), "notes")] == [
            dossier("new")
        ]


@only_on("sqlite")
def test_earlier_version_that_a_row_refers_to_is_left(app, storage):
    add(app, Person(id=1, notes=dossier("old")))
    execute(app, "INSERT INTO people (id, notes) SELECT 2, notes FROM people")
    revise(app, dossier("new"))
    [problem] = erase(app, let_go(app, Person.notes)).problems
    assert (problem.kind, problem.rows) == ("left", (("people", "notes", 2),))
    assert (has_any(storage, "new"), notes_of(app, 2)) == (False, dossier("old"))


@usually_on("sqlite", "mariadb")
@pytest.mark.parametrize("make", [small, large])
def test_bytes_that_a_live_value_shares_are_left_and_reported(app, storage, make):
    add(app, Person(id=1, raw=make("a")), Person(id=9, raw=small("other")))
    add(app, Person(id=2, raw=ref_of(app, Person.raw)), Person(id=3, raw=ref_of(app, Person.raw)))
    [problem] = erase(app, let_go(app)).problems
    assert (problem.kind, sorted(problem.rows)) == (
        "left",
        [("people", "raw", 2), ("people", "raw", 3)],
    )
    assert stored(app, Person.raw, 2) == make("a")

    let_go(app, key=2)  # A value that only waits for `collect` keeps nothing.
    report = erase(app, let_go(app, key=3))
    assert (report.ok, report.manifests_removed, holds(storage, "a")) == (True, 2, False)
    assert (verify(app).ok, stored(app, Person.raw, 9)) == (True, small("other"))


@only_on("sqlite")
def test_bytes_that_many_erased_manifests_share_go_with_the_last(app, storage):
    add(app, *(Person(id=n, raw=large("a"), notes=dossier(n)) for n in range(1, 61)))
    with Session(app) as session:
        refs = [ref for row in session.execute(select(Person.raw, Person.notes)) for ref in row]
    execute(app, "DELETE FROM people")
    report = erase(app, *refs)
    assert (report.ok, report.manifests_removed, storage.files()) == (True, 120, [])


@only_on("sqlite")
def test_old_objects_that_collect_and_move_left_are_searched_too(app, storage, tmp_path, wait):
    words = ["gone", "bo", "ada", "cy"]
    add(app, *(Person(id=n, notes=dossier(word)) for n, word in enumerate(words, 1)))
    backup = back_up(app)
    let_go(app, Person.notes)
    for _ in range(2):
        wait(7)
        report = sweep(app, grace=WEEK)
    assert report.packs_rewritten == 1
    target = SpyStorage(tmp_path / "target", name="target")
    labox_orm.configure(registry=Registry(storages=[storage, target]))
    assert move(app, storage.name, "target").ok

    report = erase(app, let_go(app, Person.notes, 3))
    assert (report.ok, report.packs_rewritten, report.objects_removed) == (True, 3, 2)
    assert not any(has_any(one, "ada") for one in (storage, target))
    restore(app, backup)
    assert [notes_of(app, key) for key in (2, 4)] == [dossier("bo"), dossier("cy")]


@only_on("sqlite")
def test_pack_that_is_being_rewritten_does_not_carry_the_bytes_on(app, storage):
    add(app, *(Person(id=n, raw=small(n)) for n in (1, 2, 3)))
    let_go(app)
    ref = ref_of(app, Person.raw, key=2)

    def erase_first(operation, key):
        if operation == "write":
            storage.before = lambda operation, key: None
            let_go(other, key=2)
            assert erase(other, ref).ok

    storage.before = erase_first
    with second_engine(app) as other:
        assert collect(app, grace=ZERO).ok
    assert (holds(storage, 2), stored(app, Person.raw, 3)) == (False, small(3))


@only_on("sqlite")
def test_what_rewrite_has_replaced_goes_too_or_is_named(app, storage, tmp_path):
    add(app, Person(id=1, raw=large("alone")))
    add(app, Person(id=2, raw=large("one")), Person(id=3, raw=large("other")))
    target = SpyStorage(tmp_path / "target", name="target")
    labox_orm.configure(registry=Registry(storages=[storage, target], default_storage=target))
    assert rewrite(app, Person.raw).ok
    assert erase(app, let_go(app)).manifests_removed == 2
    assert not any(holds(one, "alone") for one in (storage, target))
    [problem] = erase(app, let_go(app, key=2)).problems
    assert (problem.kind, len(problem.manifest_ids)) == ("left", 2)
    assert erase(app, *problem.manifest_ids).ok
    assert storage.files() == []


@needs_version_2
@only_on("sqlite")
def test_mirror_is_erased_too_and_no_repair_brings_the_bytes_back(app, tmp_path):
    mirror, backup = SpyStorage(tmp_path / "mirror"), tmp_path / "backup"
    storage = SpyStorage(tmp_path / "first", mirror=mirror)
    labox_orm.configure(storage=storage)
    add(app, Person(id=1, notes=dossier("ada")), Person(id=2, notes=dossier("bo")))
    shutil.copytree(storage.folder, backup)
    ref = let_go(app, Person.notes)
    alone = Registry(storages=[SpyStorage(storage.folder)])
    assert kinds(erase(app, ref, registry=alone)) == ["unmirrored"]
    add(app, Person(id=3, raw=large("cy")))
    other = let_go(app, key=3)
    assert kinds(erase(app, other, registry=alone, despite=["unmirrored"])) == ["left"]
    assert erase(app, ref).ok
    assert not any(has_any(one, "ada") for one in (storage, mirror))
    for path in storage.files() + mirror.files():
        path.unlink()
    assert repair(app, backup).ok
    assert not any(has_any(one, "ada") for one in (storage, mirror))
    assert notes_of(app, 2) == dossier("bo")


class WriteOnce(Storage):
    name = "tests.once@v1"

    def __init__(self):
        self.objects, self.used = {}, set()

    def write(self, key, chunks, *, size, content_type):
        assert key not in self.used
        self.used.add(key)
        self.objects[key] = b"".join(chunks)

    def read(self, key, start, end):
        return self.objects[key][start:end]

    def size(self, key):
        return len(self.objects[key]) if key in self.objects else None

    def delete(self, key):
        self.objects.pop(key, None)

    def keys(self, prefix):
        return [key for key in self.objects if key.startswith(prefix)]


@only_on("sqlite")
def test_storage_that_cannot_replace_gets_a_new_pack(app):
    labox_orm.configure(storage=(storage := WriteOnce()))
    add(app, *(Person(id=n, raw=small(n)) for n in (1, 2, 3)))
    assert erase(app, let_go(app, key=2)).ok
    assert list(storage.objects.values()) == [small(1) + small(3)]
    assert (stored(app, Person.raw, 3), verify(app).ok) == (small(3), True)


@only_on("sqlite")
@pytest.mark.parametrize("versioned", [True, False])
def test_old_versions_in_a_bucket_are_reported(engine, s3_url, s3_bucket, s3_client, versioned):
    if versioned:
        enabled = {"Status": "Enabled"}
        s3_client.put_bucket_versioning(Bucket=s3_bucket, VersioningConfiguration=enabled)
    labox_orm.configure(storage=s3_url)
    Base.metadata.create_all(engine)
    add(engine, Person(id=1, notes=dossier("ada")), Person(id=2, notes=dossier("bo")))
    report = erase(engine, let_go(engine, Person.notes))
    assert kinds(report) == ["left", "left"] * versioned
    assert all("old versions" in problem.message and problem.key for problem in report.problems)
    for found in s3_client.list_objects_v2(Bucket=s3_bucket)["Contents"]:
        assert (
            b"<ada" not in s3_client.get_object(Bucket=s3_bucket, Key=found["Key"])["Body"].read()
        )
    assert notes_of(engine, 2) == dossier("bo")
    sweep(engine)  # The pack that this replaces has the other value in two old versions.
    assert kinds(erase(engine, let_go(engine, Person.notes, 2))) == ["left"] * 3 * versioned


@only_on("sqlite")
def test_copy_of_a_database_leaves_the_originals_bytes(app, storage):
    add(app, Person(id=1, raw=large("a")))
    with app.begin() as connection:
        claim(connection)
    ref = let_go(app)
    assert (kinds(erase(app, ref)), count(app)) == (["inherited"], 1)
    report = erase(app, ref, despite=["inherited"])
    assert (kinds(report), count(app), holds(storage, "a")) == (["left"], 0, True)


@only_on("sqlite")
def test_wrong_or_unknown_storage_erases_nothing(app, storage, tmp_path):
    add(app, Person(id=1, raw=large("a")))
    ref = let_go(app)
    wrong = Registry(storages=[SpyStorage(tmp_path / "blbos")])
    assert kinds(erase(app, ref, registry=wrong)) == ["misplaced"]
    assert kinds(erase(app, ref, registry=Registry())) == ["unregistered"]
    assert erase(app, ref).bytes_erased == len(large("a"))


@only_on("sqlite")
def test_records_are_taken_and_what_is_no_manifest_is_named(app, storage):
    with Session(app) as session:
        record = save(session, small("a"))
        session.commit()
        manifest_id = record.id
        session.commit()
    assert erase(app) == EraseReport()
    for wrong in (None, "Ada's address", {"name": "Ada"}, [manifest_id], 5):
        with pytest.raises(InvalidOptionError, match="refs, records or ids") as caught:
            erase(app, record, wrong)
        assert "Ada" not in str(caught.value)
    assert erase(app, record) == EraseReport(
        manifests_removed=1, objects_removed=1, bytes_erased=30
    )
    [problem] = erase(app, manifest_id).problems
    assert (problem.kind, problem.manifest_id) == ("missing", manifest_id)


@usually_on("sqlite")
def test_fault_at_any_step_harms_no_other_value_and_the_next_run_finishes(engine, tmp_path):
    scene = Scene(engine, tmp_path)
    steps, refs = Steps(scene), [scene.refs[3], scene.refs[4]]

    def fail(call, driver):
        raise KeyboardInterrupt if driver else OSError("no")

    for number in steps:
        with suppress(KeyboardInterrupt), steps.at(number, fail):
            assert erase(engine, *refs).ok == (steps.reached is None)
        assert scene.bodies() == LIVE
        if steps.reached:
            assert erase(engine, *refs).ok, steps.reached
        assert not holds(scene.storages[0], "dead")
        scene.reset()
    assert number > 5


@usually_on("postgresql")
def test_writer_at_any_step_gets_the_bytes_or_an_error(engine, tmp_path):
    scene = Scene(engine, tmp_path)
    steps, outcomes = Steps(scene), set()

    def write():
        with suppress(LaboxError, DBAPIError):
            add(other, Doc(id=5, body=scene.refs[3]), Doc(id=6, body=large("dead")))
            return {5: small("dead"), 6: large("dead")}
        return {}

    def let_in(call, driver):
        writers.append(pool.submit(write))
        with suppress(TimeoutError):  # It may be waiting for one of our locks.
            writers[0].result(0.1)
        return call()

    with second_engine(engine) as other, ThreadPoolExecutor(1) as pool:
        for number in steps:
            writers = []
            with steps.at(number, let_in):
                erase(engine, scene.refs[3], scene.refs[4])
            added = writers[0].result() if writers else {}
            assert scene.bodies() == LIVE | added, steps.reached
            outcomes.add(bool(added))
            scene.reset()
    assert False in outcomes
