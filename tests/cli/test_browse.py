import re
import uuid
from datetime import UTC, datetime, timedelta
from hashlib import sha256

import pytest

from labox_orm import ManifestRecord, StorableModel, StorableValue
from tests.cli.support import saved
from tests.fixtures.app import Run, Trial, add
from tests.fixtures.databases import only_on

HOSTILE = "[bold]x[/nope] :smile: \x1b]0;title\x07\n\t\u202e報"


@only_on("sqlite", "postgresql", "mariadb")
def test_manifests_are_listed_filtered_and_counted(cli, app, storage):
    old = saved(app, StorableValue(1), n=3, ok=True)
    text = saved(app, b"12345", n="3")
    add(app, Run(trial=Trial(site="a=b")))
    table = ManifestRecord.__table__
    with app.begin() as connection:
        aged = table.update().where(table.c.id == uuid.UUID(old))
        connection.execute(aged.values(created_at=datetime.now(UTC) - timedelta(days=2)))

    def listed(*options):
        return [row["id"] for row in cli("ls", "--json", *options).json]

    trial, *rest = rows = cli("ls", "--json").json
    assert [(row["id"], row["size"]) for row in rest] == [(text, 5), (old, 1)]
    assert (trial["class"], trial["tags"]) == ("Trial", {"site": "a=b"})
    assert datetime.fromisoformat(trial["created_at"]).utcoffset() == timedelta(0)
    assert listed("--class", "tests.fixtures.app.Trial", "--tag", "site=a=b") == [trial["id"]]
    assert listed("--class", "7E57A11000000001", "--column", "runs.trial") == [trial["id"]]
    assert listed("--tag", "n=3") == [text, old]
    assert listed("--tag", 'n="3"') == [text]
    assert listed("--tag", "n=3", "--tag", "ok=true") == listed("--older-than", "1d12h") == [old]
    assert listed("--newer-than", "1h") == listed("--limit", 2) == [trial["id"], text]

    stats = cli("stats", "--json").json
    size = sum(path.stat().st_size for path in storage.files())
    assert (stats["manifests"], stats["objects"], stats["size"]) == (3, 3, size)
    assert {row["class"]: row["size"] for row in stats["columns"]} == {
        row["class"]: row["size"] for row in rows
    }
    assert stats["storages"] == [
        {"storage_name": "labox.file@v1", "objects": 3, "size": size, "unused": 0, "damaged": 0}
    ]


def test_show_says_where_the_bytes_are(cli, app, storage):
    manifest = saved(app, b"hello")
    [content] = cli("show", manifest, "--json").json["contents"]
    assert content["content_hash"] == sha256(b"hello").hexdigest()
    assert (storage.folder / content["storage_key"]).read_bytes() == b"hello"
    assert content["storage_key"] in cli("show", manifest).out
    assert "There is no manifest" in cli("show", uuid.uuid4()).error(1)


def test_pipe_gets_one_line_for_each_manifest(cli, app):
    manifest = saved(app, b"", **{HOSTILE: HOSTILE})
    heading, line = cli("ls").out.splitlines()
    assert heading.split("\t") == ["Id", "Created at", "Class", "Saved for", "Size", "Tags"]
    assert line.split("\t")[::4] == [manifest, "0 bytes"]
    assert cli("ls", "--json").json[0]["tags"] == {HOSTILE: HOSTILE}


@pytest.mark.usefixtures("terminal")
def test_terminal_shows_tags_as_text(cli, app):
    manifest = saved(app, b"", **{HOSTILE: 1})
    for result in (cli("ls"), cli("show", manifest)):
        shown = re.sub(r"\x1b\[\d*m", "", result.out)
        assert r"[bold]x[/nope] :smile: \x1b]0;title\x07\n\t\u202e報=1" in shown
        assert "\x1b" not in shown


@pytest.mark.usefixtures("terminal")
def test_terminal_gets_a_screenful_with_whole_ids(cli, app, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    add(app, *(Run(trial=Trial(site="north")) for _ in range(51)))
    result = cli("ls")
    assert len(re.findall(r"[0-9a-f-]{36} +\d+s +Trial +runs.trial", result.out)) == 50
    assert "--limit 0" in result.err
    assert len(cli("ls", "--json").json) == 51


def test_empty_database_is_fine(cli, app):
    assert cli("ls") == (0, "", "No manifests found.\n")
    assert cli("ls", "--json").json == []
    assert "--app" in cli("ls", "--class", "Nothing").error()
    assert "Manifests:   0" in cli("stats").out


def test_name_that_two_classes_share_is_refused(cli, app):
    def define(class_id):
        class Twin(StorableModel, class_id=class_id): ...

        return Twin

    class Twin(StorableModel, class_id="c11e000000000002"): ...

    other = define("c11e000000000003")
    assert "Several classes are named Twin" in cli("ls", "--class", "Twin").error()
    assert cli("ls", "--json", "--class", f"{__name__}.{other.__qualname__}").json == []
