"""After an operator's mistake, `collect` removes nothing that the right backup needs."""

import shutil
import warnings
from datetime import timedelta

import numpy as np
import pytest
import time_machine
from sqlalchemy import select
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import (
    CollectReport,
    ConfigurationError,
    CorruptContentError,
    LaboxWarning,
    ManifestRecord,
    MissingContentError,
    SchemaError,
    StorableFile,
    collect,
    load,
    repair,
    save,
    verify,
)
from labox_orm.upkeep import claim
from tests.fixtures.app import Base, Run, SpyStorage, Trial, add, count, stored
from tests.fixtures.databases import only_on
from tests.upkeep import dossiers
from tests.upkeep.support import (
    BLOBS,
    VERSION_1,
    WEEK,
    ZERO,
    assert_tidy,
    assign,
    back_up,
    execute,
    file_with,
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


def spoil(path):
    path.write_bytes(path.read_bytes().replace(b"<", b"[", 1))


# Sharing


@only_on("sqlite")
def test_file_that_failed_in_chunks_names_its_key_and_is_mended_by_its_good_bytes(app, storage):
    with Session(app) as session:
        first = save(session, StorableFile(large("a"))).id
        session.commit()
        spoil(file_with(storage, "a"))
        with pytest.raises(CorruptContentError) as caught, load(session, first).open() as file:
            list(iter(lambda: file.read(10_000), b""))
        assert file_with(storage, "a") == storage.folder / caught.value.key
        assert load(session, save(session, StorableFile(large("a")))).read() == large("a")


@only_on("sqlite")
@pytest.mark.parametrize("make", [bytes, StorableFile])
def test_good_bytes_do_not_share_an_object_that_has_rotted_unnoticed(app, storage, make):
    with Session(app) as session:
        save(session, make(large("a")))
        session.commit()
        spoil(file_with(storage, "a"))
        found = load(session, save(session, make(large("a"))))
        assert (found if make is bytes else found.read()) == large("a")


@needs_version_2
@only_on("sqlite")
def test_good_bytes_do_not_share_an_object_that_has_rotted_in_the_mirror(app, storage, tmp_path):
    labox_orm.configure(storage=storage.folder, mirror=(mirror := SpyStorage(tmp_path / "mirror")))
    add(app, Run(id=1, raw=large("a")))
    spoil(*mirror.files())
    add(app, Run(id=2, raw=large("a")))
    assert [problem.rows for problem in verify(app).problems] == [(("runs", "raw", 1),)]


@only_on("sqlite")
def test_new_value_does_not_share_the_rotten_object_of_the_one_it_replaces(app, storage):
    def make(word):
        return dossiers.dossier(word).model_copy(update={"samples": large("a") * 20})

    dossiers.Base.metadata.create_all(app)
    with Session(app) as session:
        session.add(person := dossiers.Person(id=1, notes=make("first")))
        session.commit()
        spoil(file_with(storage, "a"))
        person.notes = make("second")
        session.commit()
    assert stored(app, dossiers.Person.notes).samples == large("a") * 20


@only_on("sqlite")
def test_object_is_shared_unread_only_with_what_came_from_it(app, storage):
    dossiers.Base.metadata.create_all(app)
    notes = dossiers.dossier("a").model_copy(update={"samples": bytes(2_000_000)})
    add(app, dossiers.Person(id=1, notes=notes))
    with Session(app) as session:
        file = load(session, save(session, StorableFile(large("b"))))
        session.commit()
        session.get_one(dossiers.Person, 1).notes.text = "edited"
        storage.calls.clear()
        save(session, file)
        session.commit()
    assert [key[-5:] for operation, key in storage.calls if operation != "size"] == [".pack"] * 2

    add(app, Run(id=1, trace=np.arange(100_000)))
    trace = stored(app, Run.trace)
    storage.calls.clear()
    add(app, Run(id=3, trace=trace))
    assert storage.count("read", "write") == 0

    storage.calls.clear()
    add(app, Run(id=2, raw=large("b")))
    assert (storage.count("read"), storage.count("write")) == (1, 0)


@usually_on("sqlite", "postgresql")
@pytest.mark.parametrize("by_ref", [False, True])
def test_what_is_marked_is_not_shared_so_an_old_mark_cannot_remove_it(app, storage, wait, by_ref):
    add(app, Run(id=1, raw=large("a"), notes={"a": 1}))
    refs = {"raw": ref_of(app), "notes": ref_of(app, Run.notes)}
    execute(app, "DELETE FROM runs")
    sweep(app, grace=WEEK)
    old = back_up(app)
    add(app, Run(id=2, **refs) if by_ref else Run(id=2, raw=large("a"), notes={"a": 1}))
    wait(30)
    right = back_up(app)

    restore(app, old)
    assert collect(app).objects_removed == 2
    restore(app, right)
    assert (stored(app, Run.raw, 2), stored(app, Run.notes, 2)) == (large("a"), {"a": 1})


# Restores


@usually_on("sqlite", "mariadb")
def test_newer_values_outlive_a_wrong_backup_for_a_grace(app, storage, wait):
    add(app, Run(id=1, raw=large("old")))
    wrong = back_up(app)
    add(app, Run(id=2, raw=large("new"), notes={"a": 1}))
    wait(30)
    right = back_up(app)

    restore(app, wrong)
    for _ in range(7):
        assert sweep(app, grace=WEEK) == CollectReport(orphans_waiting=2)
        wait(0.99)
    restore(app, right)
    assert (stored(app, Run.raw, 2), stored(app, Run.notes, 2)) == (large("new"), {"a": 1})


@only_on("sqlite")
def test_sighting_of_an_upload_is_dropped_once_it_has_its_row_or_is_gone(app, storage, wait):
    with second_engine(app) as other:
        for key, fails in ((1, False), (2, True)):
            with Session(app) as session:
                session.add(Run(id=key, raw=large(key)))
                write = storage.write

                def write_and_collect(*args, write=write, **options):
                    write(*args, **options)
                    assert collect(other) == CollectReport(orphans_waiting=1)

                storage.write = write_and_collect
                session.flush()
                storage.write = write
                session.rollback() if fails else session.commit()
    for days, tombstones in ((0, 1), (7, 0)):
        wait(days)
        assert sweep(app, grace=WEEK) == CollectReport()
        with app.connect() as connection:
            assert (
                len(connection.execute(select(BLOBS.c.id).where(BLOBS.c.tombstone)).all())
                == tombstones
            )
    assert stored(app, Run.raw) == large(1)


@pytest.mark.parametrize("table", ["labox_blobs", "labox_contents", "labox_manifests"])
def test_nothing_goes_while_one_of_our_tables_is_empty(app, storage, wait, table):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=small("b")))
    backup, files = back_up(app), storage.files()
    restore(app, {table: []})
    for grace in (WEEK, WEEK, ZERO):
        report = collect(app, grace=grace)
        problem = report.problems[0]
        assert (set(kinds(report)), report.orphans_removed) == ({"inconsistent"}, 0)
        assert {row.primary_key for row in problem.rows} == {1, 2}
        assert "Restore all tables from one backup" in problem.message
        assert "--despite inconsistent" in problem.message
        wait(30)
    assert not verify(app).ok
    for use in (lambda: stored(app, Run.raw), lambda: add(app, Run(id=3, raw=ref_of(app)))):
        with pytest.raises(MissingContentError, match="from (a|one) backup"):
            use()
    assert storage.files() == files
    restore(app, {table: backup[table]})
    assert sweep(app) == CollectReport()
    assert (stored(app, Run.raw, 1), stored(app, Run.raw, 2)) == (large("a"), small("b"))


@only_on("sqlite")
def test_lost_table_is_named_and_once_made_anew_can_be_given_up(app, storage):
    add(app, Run(id=1, raw=large("a")))
    execute(app, "DROP TABLE labox_blobs")
    with pytest.raises(SchemaError, match="no table labox_blobs"):
        collect(app, grace=ZERO)
    Base.metadata.create_all(app)
    assert kinds(collect(app, grace=ZERO)) == ["inconsistent"]
    assert holds(storage, "a")
    assert sweep(app, despite=["inconsistent"]).orphans_removed == 1


@usually_on("sqlite", "postgresql")
def test_all_our_tables_made_anew_before_any_collection_lose_nothing(app, storage, monkeypatch):
    add(app, Run(id=1, raw=large("a")))
    backup = back_up(app)
    without_key(app, "runs")
    execute(app, *(f"DROP TABLE labox_{name}" for name in ("contents", "blobs", "manifests")))
    with pytest.raises(SchemaError, match="If it had one, restore all tables"):
        verify(app)
    Base.metadata.create_all(app)
    assert ("runs", "raw", 1) in [row for problem in repair(app).problems for row in problem.rows]
    monkeypatch.setattr("labox_orm.store.columns._mapped", {})  # As without --app.
    assert kinds(verify(app)) == kinds(collect(app, grace=ZERO)) == ["inconsistent"]
    restore(app, backup)
    assert (verify(app).ok, stored(app, Run.raw)) == (True, large("a"))


@only_on("postgresql")
def test_contents_without_their_manifests_are_a_contradiction(app):
    with Session(app) as session, session.begin():
        save(session, b"a")
    restore(app, {"labox_manifests": []})
    assert kinds(verify(app)) == ["inconsistent"]


@only_on("sqlite")
def test_rows_are_named_though_a_restore_has_taken_their_primary_key(app, storage):
    add(app, Run(id=1, raw=b"a"), Run(id=2, raw=b"b"))
    execute(
        app,
        "CREATE TABLE pins (code TEXT PRIMARY KEY, m CHAR(32) REFERENCES labox_manifests)",
        "INSERT INTO pins SELECT 'p' || id, raw FROM runs",
    )
    sweep(app)
    for table in ("runs", "pins"):
        execute(app, f"CREATE TABLE c AS SELECT * FROM {table}", f"DROP TABLE {table}")
        execute(app, f"ALTER TABLE c RENAME TO {table}")
    storage.files()[0].unlink()
    keys = [row.primary_key for row in verify(app).problems[0].rows]
    assert keys == ([1, 2] if VERSION_1 else ["p1", "p2", 1, 2])


@pytest.mark.parametrize("keeps_key", [True, False])
def test_table_from_an_older_dump_is_reported_with_its_rows(app, storage, keeps_key):
    add(app, *(Run(id=n, raw=large(n)) for n in (1, 2, 3)))
    older = back_up(app)["runs"]
    assign(app, 2, raw=large("newer"))
    sweep(app)
    restore(app, {"runs": older})
    if not keeps_key:
        without_key(app, "runs")
    [problem] = verify(app).problems
    assert (problem.kind, problem.rows) == ("missing", (("runs", "raw", 2),))
    assert "inconsistent" in kinds(collect(app, grace=ZERO))
    assert holds(storage, "newer")


@needs_version_2
@usually_on("postgresql")
def test_table_without_key_or_manifests_is_still_known(app):
    add(app, Run(id=1, raw=b"a"))
    older = back_up(app)["runs"]
    execute(app, "DELETE FROM runs")
    sweep(app)
    restore(app, {"runs": older})
    without_key(app, "runs")
    assert [problem.rows for problem in verify(app).problems] == [(("runs", "raw", 1),)]


@only_on("sqlite")
def test_refusal_still_takes_the_mark_off_what_is_in_use_again(app, storage, wait):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=large("b")))
    rows = back_up(app)["runs"]
    execute(app, "DELETE FROM runs")
    sweep(app, grace=WEEK)
    restore(app, {"runs": rows})
    execute(app, f"UPDATE runs SET raw = '{'0' * 32}' WHERE id = 2")
    assert kinds(collect(app)) == ["inconsistent"]
    wait(30)
    execute(app, "DELETE FROM runs")
    sweep(app, grace=WEEK)
    assert holds(storage, "a")


@pytest.mark.parametrize("was_seen", [True, False])
def test_renamed_table_that_loses_its_key_keeps_its_values(app, storage, was_seen):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=large("b")))
    execute(app, "ALTER TABLE runs RENAME TO trials")
    if was_seen:
        sweep(app)
    without_key(app, "trials")
    execute(app, "DELETE FROM trials WHERE id = 2")
    report = collect(app, grace=ZERO)
    assert set(kinds(report)) == {"unprotected"}
    assert any("trials.raw" in problem.message for problem in report.problems)
    assert (holds(storage, "a"), holds(storage, "b")) == (True, False)
    execute(app, "DROP TABLE trials")
    sweep(app)
    assert storage.files() == []


@needs_version_2
@only_on("sqlite")
def test_key_of_ones_own_is_remembered_until_its_loss_is_accepted(app, storage):
    add(app, Run(id=1, raw=large("a")))
    execute(
        app,
        "CREATE TABLE pins (id INTEGER, pinned CHAR(32) REFERENCES labox_manifests)",
        "INSERT INTO pins SELECT id, raw FROM runs",
        "DELETE FROM runs",
    )
    sweep(app)
    without_key(app, "pins")
    assert kinds(collect(app, grace=ZERO)) == ["unprotected"]
    assert collect(app, despite=["unprotected"]).ok
    assert holds(storage, "a")
    assert sweep(app).manifests_removed == 1


# Clones


@pytest.fixture
def clone(app, tmp_path):
    add(app, Run(id=1, raw=large("shared")), Run(id=2, raw=small("x")), Run(id=3, raw=small("y")))
    shutil.copy(app.url.database, tmp_path / "clone.db")
    add(app, Run(id=4, raw=large("newer")))
    with second_engine(app, f"sqlite:///{tmp_path}/clone.db") as engine:
        yield engine


def claim_for(engine, **options):
    with engine.begin() as connection:
        claim(connection, **options)


@only_on("sqlite")
def test_claimed_copy_removes_only_what_it_has_written_itself(app, clone, storage):
    with pytest.raises(ConfigurationError, match="`labox-orm claim`.*claim --take-over"):
        collect(clone)
    claim_for(clone)
    files = storage.files()
    assert sweep(clone) == CollectReport(objects_inherited=2)
    add(clone, Run(id=5, raw=large("own")))
    execute(clone, "DELETE FROM runs WHERE id <> 3")
    report = collect(clone, grace=ZERO)
    assert (kinds(report), report.objects_removed) == (["inherited"], 1)
    assert "--take-over" in report.problems[0].message
    assert sweep(clone, despite=["inherited"]) == CollectReport(objects_inherited=2)
    assert storage.files() == files
    assert verify(app).ok


@only_on("sqlite")
def test_original_leaves_what_a_claimed_copy_saves_even_if_it_has_the_same_bytes(app, clone):
    claim_for(clone)
    add(clone, Run(id=5, raw=large("shared")))
    execute(app, "DELETE FROM runs")
    sweep(app)
    assert stored(clone, Run.raw, 5) == large("shared")


@only_on("sqlite")
def test_taking_over_owns_every_prefix_until_the_next_plain_claim(clone, storage):
    claim_for(clone)
    add(clone, Run(id=5, raw=large("own")))
    claim_for(clone, take_over=True)
    claim_for(clone)
    assert sweep(clone) == CollectReport(objects_inherited=3)
    claim_for(clone, take_over=True)
    execute(clone, "DELETE FROM runs")
    report = sweep(clone)
    assert (report.objects_removed, report.orphans_removed, storage.files()) == (3, 1, [])


@only_on("sqlite")
def test_taking_over_makes_old_marks_wait_again(app, storage, wait):
    add(app, Run(id=1, raw=large("a")))
    execute(app, "DELETE FROM runs", "UPDATE labox_manifests SET unreferenced_at = '2020-01-01'")
    claim_for(app, take_over=True)
    assert sweep(app, grace=WEEK) == CollectReport(manifests_waiting=1)
    wait(7)
    assert sweep(app, grace=WEEK).objects_removed == 1


@only_on("sqlite")
def test_objects_stay_when_the_schema_row_is_made_anew(app, storage):
    add(app, Run(id=1, raw=large("a")))
    execute(app, "DELETE FROM runs", "DELETE FROM labox_schema")
    Base.metadata.create_all(app)
    assert kinds(collect(app, grace=ZERO)) == ["inherited"]
    assert holds(storage, "a")


# The wrong storage


@usually_on("sqlite", "postgresql", "mariadb")
def test_job_in_the_wrong_folder_is_warned_once(app, tmp_path):
    add(app, *(Run(id=n, raw=large(n)) for n in range(1, 9)))
    for key in (10, 20):  # What the first job wrote there does not silence the second.
        labox_orm.configure(storage=tmp_path / "elsewhere")
        with warnings.catch_warnings(record=True, action="always") as caught:
            add(app, Run(id=key, raw=b"a"))
            add(app, Run(id=key + 1, raw=b"b"))
        [warning] = caught
        assert warning.category is LaboxWarning
        assert all(it in str(warning.message) for it in ("elsewhere", "wrong folder", "mounted"))


@only_on("sqlite")
def test_writer_asks_the_right_storage_once(app, storage):
    add(app, Run(id=1, raw=b"a"))
    labox_orm.configure(storage=(again := SpyStorage(storage.folder)))
    for key in (2, 3):
        add(app, Run(id=key, raw=b"b"))
    assert again.count("size") == 1


@only_on("sqlite")
def test_mistyped_folder_is_a_problem_and_frees_nothing(app, storage, tmp_path):
    add(app, Run(id=1, raw=large("a")))
    execute(app, "DELETE FROM runs")
    labox_orm.configure(storage=tmp_path / "blbos")
    report = collect(app, grace=ZERO)
    assert (kinds(report), report.bytes_freed, count(app)) == (["misplaced"], 0, 1)
    assert all(it in report.problems[0].message for it in ("blbos", "mounted", "--despite"))
    labox_orm.configure(storage=storage)
    storage.files()[0].unlink()
    assert sweep(app, despite="misplaced").manifests_removed == 1


@only_on("sqlite")
def test_storage_that_cannot_be_checked_keeps_its_objects(app, storage):
    add(app, Run(id=1, raw=large("a")))
    execute(app, "DELETE FROM runs")

    def refuse(operation, key):
        if operation == "size":
            raise TimeoutError

    storage.before = refuse
    assert kinds(collect(app, grace=ZERO)) == ["storage"]
    assert holds(storage, "a")


# The clock


@only_on("postgresql", "mariadb")
@pytest.mark.parametrize("days", [400, -400])
def test_clock_that_differs_from_the_servers_stops_the_run(app, storage, monkeypatch, days):
    add(app, Run(id=1, raw=large("a")))
    execute(app, "DELETE FROM runs")
    sweep(app, grace=WEEK)
    with monkeypatch.context() as patch:
        now = labox_orm.upkeep.run.Run.now
        patch.setattr("labox_orm.upkeep.run.Run.now", lambda *_: now() + timedelta(days))
        assert kinds(collect(app)) == ["clock"]
    assert sweep(app, grace=WEEK) == CollectReport(manifests_waiting=1)


def with_one_mark_of_each_kind(app):
    """Leave an unreferenced manifest, an unused object and an orphan, and none of them marked."""
    empty = back_up(app)
    add(app, Run(id=1, raw=large("orphan")))
    restore(app, empty)
    add(app, Run(id=2, raw=large("unreferenced")), Run(id=3, raw=large("unused")))
    unused = ref_of(app, key=3)
    execute(app, "DELETE FROM runs", ManifestRecord.__table__.delete().filter_by(id=unused))


@usually_on("sqlite", "postgresql")
@pytest.mark.parametrize("days", [400, -400])
@pytest.mark.parametrize("marked_before", [True, False])
def test_marks_wait_a_whole_grace_after_the_clock_has_jumped(
    app, storage, wait, days, marked_before
):
    with_one_mark_of_each_kind(app)
    if marked_before and days < 0:
        sweep(app, grace=WEEK)
    wait(days)
    sweep(app, grace=WEEK)
    wait(-days)
    for _ in range(2):
        assert sweep(app, grace=WEEK) == CollectReport(manifests_waiting=1, orphans_waiting=1)
        wait(3.5)
    sweep(app, grace=WEEK)
    assert storage.files() == []


@only_on("sqlite")
def test_manifest_from_the_future_holds_nothing_up(app, storage, wait):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=large("b")))
    execute(
        app, "DELETE FROM runs WHERE id = 1", "UPDATE labox_manifests SET created_at = '2999-01-01'"
    )
    for _ in range(2):
        sweep(app, grace=WEEK)
        wait(7)
    assert not holds(storage, "a")


@usually_on("sqlite", "postgresql")
def test_old_mark_of_a_shared_object_is_not_taken_for_its_own(app, storage, wait):
    add(app, Run(id=1, raw=large("a")))
    with Session(app) as session, session.begin():
        save(session, large("a"))
    execute(app, "DELETE FROM runs")
    for _ in range(2):
        sweep(app, grace=WEEK)
        wait(7)
    execute(app, "DELETE FROM labox_manifests")
    assert sweep(app, grace=WEEK) == CollectReport()
    wait(7)
    assert sweep(app, grace=WEEK).objects_removed == 1


@usually_on("sqlite", "mariadb")
def test_deleted_manifest_leaves_no_mark_on_an_object_in_use(app, storage, wait):
    add(app, Run(id=1, raw=large("a")))
    with Session(app) as session:
        session.delete(save(session, large("a")))
        session.commit()
    wait(7)
    execute(app, "DELETE FROM runs")
    restore(app, {"labox_contents": [], "labox_manifests": []})
    assert sweep(app, grace=WEEK) == CollectReport()


@only_on("sqlite")
def test_manifest_that_is_deleted_under_a_slow_clock_keeps_its_grace(app, storage):
    with Session(app) as session:
        manifest = save(session, large("a"))
        session.commit()
        with time_machine.travel(timedelta(-10)):
            session.delete(manifest)
            session.commit()
    assert sweep(app, grace=WEEK) == CollectReport()


# Damage


@only_on("sqlite")
def test_deleted_value_leaves_a_pack_whose_neighbour_is_damaged(app, storage, wait):
    add(app, *(Run(id=n, raw=small(n)) for n in (1, 2, 3)))
    pack = file_with(storage, 1)
    pack.write_bytes(pack.read_bytes().replace(b"<2>", b"<x>"))
    execute(app, "DELETE FROM runs WHERE id = 1")
    assert collect(app).ok
    wait(7)
    report = collect(app)
    assert (kinds(report), report.problems[0].rows) == (["corrupt"], (("runs", "raw", 2),))
    assert pack.read_bytes() == bytes(30) + small("x") + small(3)
    assert stored(app, Run.raw, 3) == small(3)
    assert collect(app).packs_rewritten == 0
    assign(app, 2, raw=small(2))
    sweep(app)
    assert_tidy(app, storage)


def test_lost_pack_is_one_problem_that_names_its_rows(app, storage):
    add(app, *(Run(id=n, raw=small(n), trial=Trial(site="a")) for n in (1, 2)))
    add(app, Run(id=3, raw=ref_of(app)), Run(id=4, raw=large("sound")))
    file_with(storage, 1).unlink()
    [problem] = verify(app).problems
    assert sorted(problem.rows) == [
        *(("runs", "raw", key) for key in (1, 2, 3)),
        *(("runs", "trial", key) for key in (1, 2)),
    ]
    assert (problem.kind, len(problem.manifest_ids)) == ("missing", 5)
    assert problem.rows[0].table == "runs"
    assert "and 4 more in the same object" in problem.message


@only_on("sqlite")
def test_advice_follows_what_still_uses_a_damaged_value(app, storage):
    add(app, Run(id=1, notes={"v": 0}))
    storage.files()[0].unlink()
    for version, advice, rows in [
        (0, "or assign a new value", 1),
        (1, "Only earlier versions use it", 1),
        (2, "give them up with `labox-orm erase`", 1),
        (3, "No row uses it any more", 0),
    ]:
        if version:
            assign(app, notes={"v": version})
        [problem] = verify(app).problems
        assert (advice in problem.message, problem.rows) == (True, (("runs", "notes", 1),) * rows)


@only_on("sqlite")
def test_rows_are_named_by_any_kind_of_primary_key(app, storage):
    add(app, Run(id=1, raw=b"a"))
    execute(
        app,
        r'CREATE TABLE "a\:b" ("x y" TEXT, n INT, m REFERENCES labox_manifests, '
        'PRIMARY KEY (n, "x y"))',
        "CREATE TABLE bare (m REFERENCES labox_manifests)",
        r"""INSERT INTO "a\:b" SELECT 'k', 7, raw FROM runs""",
        "INSERT INTO bare SELECT raw FROM runs",
    )
    storage.files()[0].unlink()
    [problem] = verify(app).problems
    assert problem.rows == (("a:b", "m", (7, "k")), ("bare", "m", None), ("runs", "raw", 1))
