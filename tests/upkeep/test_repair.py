"""Putting objects back from a backup or from their other copy."""

import shutil
import threading

import pytest

from labox_orm import (
    InvalidOptionError,
    Registry,
    StorableFile,
    collect,
    configure,
    erase,
    move,
    repair,
    verify,
)
from tests.fixtures.app import Run, add, stored
from tests.store.test_mirror import (
    HARMS,
    NOISE,
    Copy,
    WriteOnce,
    failing_after,
    flip,
    harm,
    loaded,
    needs_version_2,
    preloaded,
    saved,
)
from tests.upkeep.support import (
    ZERO,
    assign,
    holds,
    large,
    ref_of,
    small,
    sweep,
    usually_on,
)

VALUES = [small("a"), small("b"), b"", small("c"), large("d")]


@pytest.fixture
def storage(tmp_path):
    configure(storage=(storage := Copy(tmp_path / "blobs")))
    storage.read_size = 20_000
    return storage


def fill(engine, values=VALUES):
    add(engine, *(Run(id=n + 1, raw=value) for n, value in enumerate(values)))


def backup_of(storage):
    return Copy(shutil.copytree(storage.folder, storage.folder.with_name("backup")))


def with_mirror(storage, **options):
    """Configure the same folder with a mirror, and return both."""
    mirror = Copy(storage.folder.with_name("mirror"))
    configure(storage=(storage := Copy(storage.folder, mirror=mirror, **options)))
    return storage, mirror


def pack_of(copy):
    [path] = copy.folder.rglob("*.pack")
    return path


def grow(copy):
    for path in copy.files():
        path.write_bytes(path.read_bytes() + b"more")


def kinds(report):
    return sorted(problem.kind for problem in report.problems)


@usually_on("sqlite")
def test_sound_storage_is_left_alone(app, storage):
    fill(app)
    backup, steps = backup_of(storage), []
    storage.calls.clear()
    report = repair(app, backup, progress=lambda *step: steps.append(step))
    assert (report.problems, report.objects_checked, report.objects_repaired) == ((), 2, 0)
    assert storage.count("write", "delete") == backup.count("read") == 0
    assert steps[-1] == ("objects", 2, 2)
    with pytest.raises(InvalidOptionError, match="a folder or a URL"):
        repair(app, 5)


@usually_on("sqlite")
@pytest.mark.parametrize("how", [*HARMS, "grown"])
def test_backup_puts_objects_back_under_their_keys(app, storage, how):
    fill(app)
    backup, before = backup_of(storage), storage.objects()
    grow(storage) if how == "grown" else harm(storage, how)
    assert not verify(app).ok
    report = repair(app, backup)
    assert (report.problems, report.objects_repaired) == ((), 2)
    assert report.bytes_written == sum(map(len, before.values()))
    assert storage.objects() == backup.objects() == before
    assert backup.count("write", "delete") == 0
    add(app, Run(id=9, raw=large("d")))
    assert storage.objects() == before, "A repaired object is shared again."


@usually_on("sqlite")
def test_grown_and_empty_objects_need_no_backup(app, storage):
    fill(app)
    saved(app, StorableFile(b""))
    before = storage.objects()
    [empty] = (it for it in storage.files() if not it.stat().st_size)
    empty.unlink()
    grow(storage)
    assert repair(app).ok
    assert storage.objects() == before


@usually_on("sqlite")
@pytest.mark.parametrize("fault", ["none given", "absent", "wrong", "changed", "down", "failing"])
@pytest.mark.parametrize("how", ["missing", "changed at the start"])
def test_useless_backup_is_reported_and_changes_nothing(app, storage, how, fault):
    fill(app, [small("a"), large("d")])
    backup = backup_of(storage)
    if fault == "absent":
        shutil.rmtree(backup.folder)
    elif fault == "wrong":
        for path in backup.files():
            path.write_bytes(NOISE[: path.stat().st_size])
    elif fault == "changed":
        harm(backup, "changed at the end")
    elif fault != "none given":
        backup.go_down(*["read"] * (fault == "failing"))
    harm(storage, how)
    before = storage.objects()
    storage.calls.clear()
    report = repair(app, None if fault == "none given" else backup)
    damage = [it for it in report.problems if it.kind != "storage"]
    assert (len(damage), report.objects_repaired, report.bytes_written) == (2, 0, 0)
    assert all(it.rows for it in damage)
    assert ("storage" in kinds(report)) == (fault in ("down", "failing"))
    assert (storage.objects(), storage.count("write")) == (before, 0)


@usually_on("sqlite")
@pytest.mark.parametrize("after", [0, 1, None], ids=["start", "middle", "end"])
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_failed_write_leaves_what_was_there_and_the_next_run_mends_it(app, storage, error, after):
    fill(app)
    backup = backup_of(storage)
    backup.read_size = 20_000
    harm(storage, "changed at the end")
    before = storage.objects()
    storage.tap = failing_after(after, error("it broke"))
    if error is OSError:
        assert kinds(repair(app, backup)) == ["corrupt", "corrupt", "storage", "storage"]
    else:
        with pytest.raises(KeyboardInterrupt):
            repair(app, backup)
    assert storage.objects() == before
    storage.come_back()
    assert repair(app, backup).objects_repaired == 2
    assert storage.objects() == backup.objects()


@usually_on("sqlite")
def test_backup_that_changes_after_its_check_is_not_copied(app, storage):
    fill(app, [NOISE])
    backup = backup_of(storage)
    backup.read_size = 20_000
    harm(storage, "cut")
    before = storage.objects()
    storage.before = lambda operation, _: operation == "write" and flip(*backup.files())
    assert kinds(repair(app, backup)) == ["corrupt"]
    assert storage.objects() == before


@usually_on("sqlite")
def test_write_that_does_not_hold_is_no_repair(app, storage):
    fill(app)
    backup = backup_of(storage)
    harm(storage, "missing")
    storage.tap = lambda chunks: (bytes(len(chunk)) for chunk in chunks)
    report = repair(app, backup)
    assert (report.ok, report.objects_repaired) == (False, 0)


@usually_on("sqlite")
def test_what_can_be_had_of_a_pack_is_put_back(app, storage):
    fill(app)
    backup = backup_of(storage)
    flip(pack_of(backup), len(small("a")))
    pack_of(storage).unlink()
    [problem] = repair(app, backup).problems
    assert [row.primary_key for row in problem.rows] == [2]
    assert [stored(app, Run.raw, key) for key in (1, 4)] == [small("a"), small("c")]


@usually_on("sqlite")
def test_erased_bytes_do_not_come_back_from_a_backup(app, storage):
    fill(app)
    backup, ref = backup_of(storage), ref_of(app, key=2)
    assign(app, 2, raw=None)
    assert erase(app, ref).ok
    harm(storage, "missing")
    assert repair(app, backup).ok
    assert [holds(storage, word) for word in "abc"] == [True, False, True]


@usually_on("sqlite", "postgresql")
def test_objects_that_collect_removes_meanwhile_do_not_come_back(app, storage):
    fill(app)
    saved(app, small("kept"))
    backup, once = backup_of(storage), threading.Lock()
    for path in storage.files():
        if small("kept") not in path.read_bytes():
            flip(path)

    def collect_all(operation, key):
        # The last step of a check, so the repair has seen its objects, and holds no lock yet.
        if operation == "size" and once.acquire(blocking=False):
            for key in range(1, len(VALUES) + 1):
                assign(app, key, raw=None)
            assert collect(app, grace=ZERO).ok

    storage.before = collect_all
    assert repair(app, backup).ok
    assert once.locked()
    assert list(storage.objects().values()) == [small("kept")]


@usually_on("sqlite")
def test_object_that_collect_removes_during_its_write_does_not_come_back(app, storage):
    fill(app, [NOISE])
    backup = backup_of(storage)
    harm(storage, "cut")

    def collecting(chunks):
        yield from chunks
        assign(app, raw=None)
        assert collect(app, grace=ZERO).objects_removed == 1

    storage.tap = lambda chunks: list(collecting(chunks))
    assert repair(app, backup).ok
    assert storage.files() == []


@usually_on("sqlite")
def test_pack_whose_contents_move_meanwhile_is_not_made_anew(app, storage):
    fill(app, VALUES[:2])
    backup, other = backup_of(storage), Copy(storage.folder.with_name("new"), name="new")
    registry = Registry(storages=[backup, other])
    harm(storage, "missing")

    def move_away(operation, key):
        if operation == "read":
            storage.come_back()
            assert move(app, backup.name, "new", registry=registry).ok

    storage.before = move_away
    assert repair(app, backup).ok
    assert storage.files() == []


@needs_version_2
@usually_on("sqlite")
@pytest.mark.parametrize("is_mirror", [False, True], ids=["storage", "mirror"])
def test_each_copy_is_mended_from_the_other(app, storage, is_mirror):
    storage, mirror = with_mirror(storage)
    fill(app)
    before = storage.objects()
    for how in (*HARMS, "grown"):
        bad = mirror if is_mirror else storage
        grow(bad) if how == "grown" else harm(bad, how)
        report = repair(app)
        assert (report.problems, report.objects_repaired, report.objects_mirrored) == ((), 2, 0)
        assert storage.objects() == mirror.objects() == before


@needs_version_2
@usually_on("sqlite")
@pytest.mark.parametrize("read_size", [7, 2**21])
def test_pack_is_put_together_from_three_damaged_copies(app, storage, read_size):
    storage, mirror = with_mirror(storage)
    fill(app)
    backup, before, size = backup_of(storage), storage.objects(), len(small("a"))
    for good, copy in enumerate((storage, mirror, backup)):
        copy.read_size = read_size if good else 2**21
        for bad in {0, 1, 2} - {good}:
            flip(pack_of(copy), bad * size)
    assert repair(app, backup).ok
    assert storage.objects() == mirror.objects() == before


@needs_version_2
@usually_on("sqlite")
@pytest.mark.filterwarnings("ignore::labox_orm.LaboxWarning")
@pytest.mark.parametrize("number", [1, 3])
def test_packed_contents_may_be_larger_than_one_read(app, storage, number):
    storage, mirror = with_mirror(storage, pack_threshold=10**6)
    storage.read_size, mirror.read_size = 30_000, 11_000
    fill(app, values := [NOISE[n:] for n in range(number)])
    before = storage.objects()
    for how in HARMS:
        harm(storage, how)
        assert preloaded(app) == values
        assert repair(app).objects_repaired == 1
        assert storage.objects() == before


@needs_version_2
@usually_on("sqlite")
def test_backup_that_is_down_does_not_hinder_a_repair_from_the_mirror(app, storage, monkeypatch):
    monkeypatch.setattr("labox_orm.upkeep.run.MAX_FAILURES", 1)
    storage, mirror = with_mirror(storage)
    fill(app)
    backup = backup_of(storage)
    backup.go_down()
    harm(storage, "missing")
    pack_of(mirror).unlink()
    report = repair(app, backup)
    assert (kinds(report), report.objects_repaired) == (["missing", "storage"], 1)
    assert report.problems[0].location == backup.location


@needs_version_2
@usually_on("sqlite")
def test_copy_that_is_down_is_waited_for_or_replaced_by_a_backup(app, storage):
    storage, mirror = with_mirror(storage)
    fill(app)
    backup = backup_of(storage)
    harm(storage, "cut")
    mirror.go_down()
    damage = [it.message for it in repair(app).problems if it.kind == "corrupt"]
    assert ["once the other copy" in it for it in damage] == [True, True]
    assert kinds(repair(app, backup)) == ["storage", "storage"]
    assert storage.objects() == backup.objects()


@needs_version_2
@usually_on("sqlite", "postgresql")
def test_mirror_that_is_added_later_is_filled_and_recorded(app, storage):
    fill(app)
    storage, mirror = with_mirror(storage)
    add(app, Run(id=9, raw=NOISE))
    assert kinds(verify(app)) == ["unmirrored"]
    assert sweep(app).objects_removed == 0
    report = repair(app)
    assert (report.problems, report.objects_mirrored, report.objects_repaired) == ((), 2, 0)
    assert mirror.objects() == storage.objects()
    assert repair(app).bytes_written == 0
    harm(mirror, "missing")
    assert kinds(verify(app)) == ["missing"] * 3


@needs_version_2
@usually_on("sqlite")
@pytest.mark.usefixtures("small_batches")
def test_interrupted_fill_goes_on_and_copies_no_damage(app, storage):
    fill(app, [NOISE[: 70_000 + n] for n in range(8)])
    flip(lost := storage.files()[0])
    storage, mirror = with_mirror(storage)

    def interrupt(operation, key):
        if operation == "write" and mirror.count("write") > 3:
            raise KeyboardInterrupt

    mirror.before = interrupt
    with pytest.raises(KeyboardInterrupt):
        repair(app)
    mirror.come_back()
    done = len(mirror.files())
    report = repair(app)
    assert (kinds(report), report.objects_mirrored) == (["corrupt"], 7 - done)
    lost.unlink()
    assert mirror.objects() == storage.objects()


@needs_version_2
@usually_on("sqlite")
def test_mirror_that_was_copied_by_hand_is_only_recorded(app, storage):
    fill(app)
    shutil.copytree(storage.folder, storage.folder.with_name("mirror"))
    _, mirror = with_mirror(storage)
    assert repair(app).ok
    assert mirror.count("write") == 0
    configure(storage=storage)
    assert kinds(collect(app)) == ["unmirrored"]


@usually_on("sqlite")
def test_storage_that_cannot_replace_keeps_a_key_only_if_its_object_is_missing(app):
    configure(storage=(storage := WriteOnce()))
    fill(app)
    file = loaded(app, saved(app, StorableFile(NOISE)))
    backup = WriteOnce()
    backup.objects = dict(storage.objects)
    storage.objects.clear()
    assert repair(app, backup).ok
    assert storage.objects == backup.objects

    storage.objects = {key: data[::-1] for key, data in storage.objects.items()}
    assert len(repair(app).problems) == 4
    assert repair(app, backup).objects_repaired == 4
    assert sweep(app).objects_removed == 4
    assert storage.objects.keys().isdisjoint(backup.objects)
    assert (preloaded(app), file.read()) == (VALUES, NOISE)


@needs_version_2
@usually_on("sqlite")
def test_copies_that_cannot_replace_get_a_new_pack_from_the_sound_contents_of_each(app):
    configure(storage=(storage := WriteOnce(mirror=WriteOnce())))
    fill(app, VALUES[:4])
    [(key, data)] = storage.objects.items()
    storage.objects[key], storage.mirror.objects[key] = b"?" + data[1:], data[:-1]
    report = repair(app)
    assert (report.problems, report.objects_repaired) == ((), 1)
    sweep(app)
    assert list(storage.objects.values()) == list(storage.mirror.objects.values()) == [data]
    assert preloaded(app) == VALUES[:4]
