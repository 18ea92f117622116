"""`upgrade` and `downgrade`, and every other command on tables of version 1."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import NullPool, create_engine, inspect, text

from labox_orm.cli import upkeep
from tests.cli.support import saved
from tests.fixtures.app import Run, Trial, add, stored
from tests.fixtures.databases import only_on
from tests.migrations.project import describe, fresh

everywhere = only_on("sqlite", "postgresql", "mariadb")


@everywhere
def test_upgrade_makes_the_tables(cli, database_url):
    engine = create_engine(database_url, poolclass=NullPool)
    expected, url = fresh(engine), database_url.render_as_string(hide_password=False)
    assert cli("upgrade", "--database", url, "--json").json == {"previous_version": 0, "version": 2}
    assert describe(engine) == expected
    assert cli("upgrade", "--database", url) == (
        0,
        "Previous version: 2\nVersion:          2\n",
        "",
    )


@everywhere
def test_there_and_back(cli, app):
    add(app, Run(id=1, raw=b"one"))
    for arguments, previous, version in [
        (["downgrade", "--to", 1], 2, 1),
        (["downgrade", "--to", 1], 1, 1),
        (["downgrade", "--to", 2], 1, 1),
        (["upgrade"], 1, 2),
    ]:
        assert cli(*arguments, "--json").json == {"previous_version": previous, "version": version}
        assert stored(app, Run.raw) == b"one"


def test_refusals(cli, app):
    assert "--to" in cli("downgrade", "--to", 0).error()
    assert cli("downgrade").error()
    assert "not 3" in cli("downgrade", "--to", 3).error()
    with app.begin() as connection:
        connection.execute(text("UPDATE labox_schema SET version = 3, min_code_version = 3"))
    assert "Install a later labox-orm" in cli("upgrade").error()
    assert "install a later labox-orm" in cli("downgrade", "--to", 1).error()


def test_downgrade_makes_no_tables(cli, engine):
    engine.connect().close()
    assert "no table labox_schema" in cli("downgrade", "--to", 1, "--database", engine.url).error()
    assert inspect(engine).get_table_names() == []


@everywhere
@pytest.mark.parametrize("start", [0, 1])
def test_several_upgrades_at_once(database_url, monkeypatch, start):
    # Alembic's `op` is one for the whole process, so each thread needs its own.
    from alembic import op
    from alembic.operations import Operations

    own = threading.local()

    class ThisThreads:
        def __getattr__(self, name):
            return getattr(own.operations, name)

    monkeypatch.setattr(Operations, "_install_proxy", lambda it: setattr(own, "operations", it))
    monkeypatch.setattr(Operations, "_remove_proxy", lambda it: None)
    monkeypatch.setattr(op, "_proxy", ThisThreads(), raising=False)
    monkeypatch.setattr("labox_orm.migrations.versions._PAUSE_SECONDS", 0.05)

    engine = create_engine(database_url, poolclass=NullPool)
    expected, together = fresh(engine), threading.Barrier(3)
    if start:
        upkeep._migrate(engine, "upgrade", start)

    def upgrade(_):
        together.wait()
        return upkeep._migrate(engine, "upgrade", 2)["version"]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(upgrade, range(3))) == [2, 2, 2]
    assert describe(engine) == expected


@everywhere
def test_every_command_runs_on_version_1(cli, app, tmp_path):
    assert cli("downgrade", "--to", 1).code == 0
    add(app, Run(id=1, trial=Trial(site="north"), raw=b"large" * 100_000))
    manifest = saved(app, b"one", kind="test")
    storages = ["--storage", tmp_path / "blobs", "--storage", f"other={tmp_path / 'other'}"]
    for arguments in [
        ["ls", "--tag", "kind=test"],
        ["show", manifest],
        ["stats"],
        ["export", manifest],
        ["claim"],
        ["claim", "--take-over"],
        ["rewrite", "--app", "tests.fixtures.app"],
        ["move", "labox.file@v1", "other", *storages],
        ["collect", "--apply", "--grace", "0", *storages],
        ["verify", *storages],
        ["repair", *storages],
        ["erase", manifest, *storages],
    ]:
        result = cli(*arguments)
        assert result.code == 0, result
