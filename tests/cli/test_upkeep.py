import shutil

import pytest
from sqlalchemy import delete, text

import labox_orm
from labox_orm.builtin import FileStorage
from tests.cli.support import files_in, saved
from tests.fixtures.app import Run, add, count, stored


def test_verify_names_the_damaged_manifest(cli, app, storage):
    manifest = saved(app, b"value")
    assert cli("verify").code == 0
    storage.files()[0].write_bytes(b"VALUE")

    assert cli("verify", "--quick").code == 0
    result = cli("verify")
    assert result.code == 1
    assert manifest in result.out
    [problem] = cli("verify", "--json").json["problems"]
    assert (problem["kind"], problem["manifest_id"]) == ("corrupt", manifest)
    assert cli("stats", "--json").json["storages"][0]["damaged"] == 1


def test_collect_removes_only_with_apply_and_after_the_grace(cli, app, storage):
    add(app, Run(raw=b"value"))
    with app.begin() as connection:
        connection.execute(delete(Run))

    assert "\nNothing was changed. Add --apply" in cli("collect", "--grace", "0").out
    assert cli("collect", "--apply", "--json").json["manifests_waiting"] == 1
    assert cli("stats", "--json").json["columns"][0]["unreferenced"] == 1
    assert (count(app), len(storage.files())) == (1, 1)
    assert cli("collect", "--apply", "--grace", "0s", "--json").json["manifests_removed"] == 1
    assert (count(app), storage.files()) == (0, [])


def test_copy_collects_only_once_claimed_and_only_in_the_storage_given(cli, app, storage):
    shutil.copy("app.db", "copy.db")
    saved(app, b"newer than the copy")
    on_copy = ("--database", "sqlite:///copy.db", "--storage", "its-own")

    assert "labox-orm claim" in cli("collect", *on_copy).error()
    claimed = cli("claim", "--json", *on_copy)
    assert claimed.json["location"].endswith("copy.db")
    assert "its-own" in claimed.err
    assert "release 1" in claimed.err
    assert cli("collect", "--apply", "--grace", "0", *on_copy).code == 0
    assert len(storage.files()) == 1


@pytest.mark.usefixtures("terminal")
def test_move_needs_no_application_and_shows_progress(cli, app, tmp_path):
    add(app, Run(raw=b"value"))
    result = cli("move", "labox.file@v1", "big", "--storage", "blobs", "--storage", "big=./a=b")
    assert result.code == 0
    assert "Contents moved: 1" in result.out
    assert "1/1" in result.err
    assert list(files_in(tmp_path / "a=b").values()) == [b"value"]
    labox_orm.configure(storage=FileStorage("a=b", name="big"))
    assert stored(app, Run.raw) == b"value"


MODELS = """
from sqlalchemy import JSON, create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from labox_orm import StorableMixin, StorableType

class Base(DeclarativeBase): ...

class Tally(StorableMixin, Base):
    __tablename__ = "tallies"
    id: Mapped[int] = mapped_column(primary_key=True)
    old = mapped_column(JSON)
    new = mapped_column(StorableType(list[int]))

Base.metadata.create_all(create_engine("sqlite:///app.db"))
"""


def test_backfill_reports_rows_and_takes_a_function(cli, app, tmp_path):
    (tmp_path / "tallies.py").write_text(MODELS)
    (tmp_path / "entry.py").write_text("import tallies\ndef listed(old): return [old]")
    assert cli("backfill", "Tally.old", "Tally.new", "--app", "entry").code == 0
    with app.begin() as connection:
        connection.execute(text("INSERT INTO tallies (id, old) VALUES (1, '[1]'), (2, '2')"))
    command = ("backfill", "Tally.old", "Tally.new", "--app", "tallies")

    result = cli(*command)
    assert result.code == 1
    assert "Row 2: value: Input should be a valid array" in result.out
    assert "no attribute 'olde'" in cli("backfill", "Tally.olde", *command[2:]).error()
    assert "no function" in cli(*command, "--convert", "entry").error()
    report = cli(*command, "--convert", "entry:listed", "--json").json
    assert report == {"ok": True, "rows_filled": 1, "rows_empty": 0, "problems": []}
    assert cli("export", cli("ls", "--json").json[0]["id"], "out").code == 0
    assert list(files_in(tmp_path / "out").values()) == [b"[2]"]


def test_only_json_lists_more_than_a_hundred_problems(cli, app, storage):
    storage.pack_threshold = 0
    add(app, *(Run(raw=b"%d" % number) for number in range(103)))
    for path in storage.files():
        path.write_bytes(bytes(path.stat().st_size))
    assert cli("verify").out.endswith("And 3 more, which --json lists.\n")
    assert len(cli("verify", "--json").json["problems"]) == 103


def test_problem_names_its_rows_in_the_terminal_and_in_json(cli, app, storage):
    add(app, *(Run(id=key, raw=b"%d" % key) for key in range(1, 24)))
    storage.files()[0].unlink()
    assert "\n  Rows of runs.raw: 1, 2, 3, " in (out := cli("verify").out)
    assert out.endswith("19, 20 and 3 more, which --json lists\n")
    [problem] = cli("verify", "--json").json["problems"]
    assert problem["rows"][-1] == {"table": "runs", "column": "raw", "primary_key": 23}


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["collect", "--database", "sqlite:///absent.db"], 2, "no SQLite database"),
        (["collect", "--shard", "1 of 2"], 2, "not a shard such as 0/4"),
        (["verify", "--shard", "2/2"], 2, "from 0 to n - 1"),
        (["verify", "--quik"], 2, "--quick"),
        (["erase", "Ada"], 2, "not a manifest's id"),
        (["show", "0" * 32], 1, "manifest"),
        (["ls", "--database", "postgresql://me:hunter22@127.0.0.1:1/x?bad=1"], 1, "database"),
    ],
)
def test_failure_is_json_too(cli, app, arguments, code, text):
    result = cli(*arguments, "--json")
    assert (result.code, result.json["ok"]) == (code, False)
    assert text in result.json["error"]["message"]
    assert "hunter22" not in result.out


def test_shards_divide_the_objects(cli, app, storage):
    storage.pack_threshold = 0
    add(app, *(Run(raw=b"%d" % number) for number in range(40)))
    counts = [
        cli("verify", "--shard", it, "--json").json["objects_checked"] for it in ("0/2", "1/2")
    ]
    assert sum(counts) == 40 > max(counts)
