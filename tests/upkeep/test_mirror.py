"""Upkeep covers a storage's mirror, and removes nothing when it is run without it."""

import json
import shutil

import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations

from labox_orm import (
    LaboxWarning,
    MigrationError,
    Registry,
    SchemaError,
    collect,
    configure,
    erase,
    migrations,
    move,
    repair,
    verify,
)
from labox_orm.builtin import FileStorage
from labox_orm.cli import main
from labox_orm.storages import defaults
from tests.fixtures.app import Run, add, count, stored
from tests.store.test_mirror import (
    NOISE,
    Copy,
    harm,
    mirrored,
    needs_version_2,
    preloaded,
)
from tests.upkeep.support import (
    ZERO,
    assert_tidy,
    assign,
    holds,
    large,
    ref_of,
    small,
    sweep,
    usually_on,
)

pytestmark = needs_version_2

VALUES = [small("a"), small("b"), small("c"), large("d")]


@pytest.fixture
def storage(tmp_path):
    return mirrored(tmp_path)


@pytest.fixture
def mirror(storage):
    return storage.mirror


@pytest.fixture
def filled(app):
    """The application, with a pack of three contents and one large object."""
    add(app, *(Run(id=n + 1, raw=value) for n, value in enumerate(VALUES)))
    return app


def kinds(report):
    return [problem.kind for problem in report.problems]


def downgrade(engine):
    with engine.begin() as connection, Operations.context(MigrationContext.configure(connection)):
        migrations.downgrade(to=1)


@usually_on("sqlite")
@pytest.mark.parametrize("how", ["missing", "changed at the end", "cut", "down"])
@pytest.mark.parametrize("is_mirror", [False, True], ids=["storage", "mirror"])
def test_verify_names_the_copy_that_is_bad(filled, storage, mirror, is_mirror, how):
    harm(bad := mirror if is_mirror else storage, how)
    report = verify(filled)
    assert kinds(report) == [{"missing": "missing", "down": "storage"}.get(how, "corrupt")] * 2
    for problem in report.problems:
        assert problem.location == bad.location
        assert ("the mirror of" in problem.message) == is_mirror
        assert ("from the other copy" in problem.message) == (how != "down")
    assert verify(filled, quick=True).ok == (how == "changed at the end")


@usually_on("sqlite")
def test_verify_makes_one_problem_of_two_bad_copies(filled, storage, mirror):
    harm(storage, "missing")
    harm(mirror, "cut")
    assert ["--source" in it.message for it in verify(filled).problems] == [True, True]


@usually_on("sqlite")
def test_collect_removes_and_rewrites_in_both_copies(filled, storage, mirror):
    for key in (1, 2, 4):
        assign(filled, key, raw=None)
    assert sweep(filled).packs_rewritten == 1
    assert mirror.objects() == storage.objects()
    assert_tidy(filled, mirror)
    assert verify(filled).ok
    assert stored(filled, Run.raw, 3) == small("c")


@usually_on("sqlite")
def test_collect_finds_an_orphan_that_only_the_mirror_has(filled, storage, mirror):
    mirror.go_down("delete")
    storage.tap = lambda chunks: [list(chunks), 1 / 0]
    with pytest.raises(Exception, match="ZeroDivisionError"):
        add(filled, Run(id=9, raw=NOISE))
    mirror.come_back()
    assert sweep(filled).orphans_removed == 1
    assert_tidy(filled, mirror)


@usually_on("sqlite")
@pytest.mark.parametrize("operations", [(), ("delete",)], ids=["down", "refusing deletes"])
def test_collect_finishes_once_the_mirror_is_back(filled, storage, mirror, operations):
    assign(filled, 4, raw=None)
    mirror.go_down(*operations)
    assert {*kinds(collect(filled, grace=ZERO))} == {"storage"}
    mirror.come_back()
    assert collect(filled, grace=ZERO).ok
    assert_tidy(filled, storage)
    assert_tidy(filled, mirror)


@usually_on("sqlite")
def test_collect_refuses_a_mirror_that_is_the_wrong_folder(filled, storage, tmp_path):
    assign(filled, 4, raw=None)
    configure(storage=storage.folder, mirror=tmp_path / "elsewhere")
    before = count(filled), storage.objects()
    assert kinds(collect(filled, grace=ZERO)) == ["misplaced"]
    assert (count(filled), storage.objects()) == before
    with pytest.warns(LaboxWarning, match="The mirror of .* has none of a sample"):
        add(filled, Run(id=9, raw=NOISE))


@usually_on("sqlite")
def test_erase_reaches_the_mirror(filled, mirror):
    refs = [ref_of(filled, key=key) for key in (2, 4)]
    for key, ref in zip((2, 4), refs, strict=True):
        assign(filled, key, raw=None)
        assert erase(filled, ref).ok
    assert [holds(mirror, word) for word in "abcd"] == [True, False, True, False]
    assert verify(filled).ok


@usually_on("sqlite")
@pytest.mark.filterwarnings("ignore::labox_orm.LaboxWarning")
@pytest.mark.parametrize("how", ["missing", "changed at the start", "down"])
def test_move_reads_the_good_copy_and_writes_two(filled, storage, mirror, tmp_path, how):
    target = Copy(tmp_path / "new", name="new", mirror=Copy(tmp_path / "new mirror"))
    configure(registry=Registry(storages=[storage, target], default_storage="new"))
    storage.read_size = 20_000
    harm(storage, how)
    report = move(filled, storage.name, "new")
    assert (report.problems, report.objects_moved) == ((), 2)

    assert target.mirror.objects() == target.objects()
    storage.come_back()
    assert collect(filled, grace=ZERO, despite="misplaced").ok
    assert storage.files() == mirror.files() == []
    assert preloaded(filled) == VALUES


@usually_on("sqlite")
def test_mirror_can_take_the_storage_s_place(filled, storage, mirror):
    configure(storage=mirror.folder, mirror=storage.folder)
    assert preloaded(filled) == VALUES
    assert sweep(filled).orphans_removed == 0


@usually_on("sqlite")
def test_upkeep_without_the_mirror_removes_nothing_and_says_why(filled, storage, tmp_path):
    ref = ref_of(filled, key=4)
    assign(filled, 4, raw=None)
    other = FileStorage(tmp_path / "new", name="new")
    configure(registry=Registry(storages=[other], default_storage=FileStorage(storage.folder)))
    before = count(filled), storage.objects()
    for report in (
        collect(filled, grace=ZERO),
        erase(filled, ref),
        move(filled, storage.name, "new"),
        verify(filled),
        repair(filled),
    ):
        assert kinds(report) == ["unmirrored"]
        assert "--mirror" in report.problems[0].message
    assert (count(filled), storage.objects()) == before
    with pytest.warns(LaboxWarning, match="records a mirror"):
        add(filled, Run(id=9, raw=NOISE))


@usually_on("sqlite")
def test_downgrade_is_refused_until_the_mirror_is_given_up(filled, storage):
    with pytest.raises(MigrationError, match="has a mirror"):
        downgrade(filled)
    configure(storage=storage.folder)
    assert collect(filled, despite="unmirrored", dry_run=True).ok
    assert not verify(filled).ok
    assert collect(filled, despite="unmirrored").ok
    downgrade(filled)
    assert preloaded(filled) == VALUES


@usually_on("sqlite")
def test_mirror_on_tables_of_version_1_is_refused_before_any_write(app, storage, mirror):
    downgrade(app)
    for job in (lambda it: add(it, Run(raw=NOISE)), collect, repair):
        with pytest.raises(SchemaError, match="A mirror"):
            job(app)
    assert storage.files() == mirror.files() == []


@pytest.fixture
def cli(filled, tmp_path, monkeypatch, capsys):
    """Runs a command as a new process would, and returns its exit code and its report."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LABOX_DATABASE_URL", filled.url.render_as_string(hide_password=False))

    def run(*arguments):
        defaults._registry_for.cache_clear()
        with monkeypatch.context() as patch:
            patch.setattr(defaults, "_configured", None)
            code = main([*arguments, "--json"])
        return code, json.loads(capsys.readouterr().out)

    return run


@usually_on("sqlite")
@pytest.mark.parametrize(
    ("options", "variables"),
    [
        ("--storage blobs --mirror mirror", ""),
        ("--storage other=other --storage blobs --mirror labox.file@v1=mirror", ""),
        ("--mirror mirror", "STORAGE=blobs MIRROR=wrong"),
        ("--storage blobs", "MIRROR=mirror"),
        ("", "STORAGE=blobs MIRROR=mirror"),
    ],
)
def test_commands_take_the_mirror_from_an_option_or_a_variable(
    cli, storage, mirror, monkeypatch, options, variables
):
    for name, value in (it.split("=") for it in variables.split()):
        monkeypatch.setenv(f"LABOX_{name}_URL", value)
    harm(mirror, "cut")
    code, report = cli("verify", *options.split())
    assert (code, {it["location"] for it in report["problems"]}) == (1, {mirror.location})
    code, report = cli("repair", *options.split())
    assert (code, report["objects_repaired"]) == (0, 2)
    assert cli("collect", "--apply", *options.split())[0] == 0
    assert mirror.objects() == storage.objects()


@usually_on("sqlite")
def test_commands_refuse_a_mirror_that_is_absent_or_unusable(cli, monkeypatch):
    monkeypatch.setenv("LABOX_STORAGE_URL", "another database's")
    monkeypatch.setenv("LABOX_MIRROR_URL", "mirror")
    code, report = cli("collect", "--apply", "--storage", "blobs")
    assert (code, report["problems"][0]["kind"]) == (1, "unmirrored")
    for mirrors, message in (
        (["blobs"], "storage itself"),
        (["a", "b"], "one mirror"),
        (["unknown=a"], "unknown"),
        (["s3://user:hunter2@lab/runs"], "no credentials"),
    ):
        code, said = cli("repair", "--storage", "blobs", *(f"--mirror={it}" for it in mirrors))
        assert (code, message in str(said), "hunter2" in str(said)) == (2, True, False)


@usually_on("sqlite")
def test_repair_command_takes_a_backup(cli, filled, storage, mirror):
    shutil.copytree("blobs", "backup")
    harm(storage, "missing")
    harm(mirror, "cut")
    places = ("--storage", "blobs", "--mirror", "mirror")
    assert cli("repair", *places)[0] == 1
    assert cli("repair", *places, "--source", "backup")[0] == 0
    assert verify(filled).ok
