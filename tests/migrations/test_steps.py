"""The schema steps: online, offline, and from this repository's own environment."""

from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import Column, MetaData, Uuid
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session

from labox_orm import ManifestRecord, SchemaError, migrations
from labox_orm.db.schema import check_home, database_id
from labox_orm.db.tables import VERSION
from labox_orm.migrations._steps import STEPS
from tests.fixtures.databases import only_on
from tests.migrations.project import (
    OUR_TABLES,
    VERSION_1_TABLES,
    describe,
    entity,
    fresh,
    operate,
    run_script,
    storable,
)


def add_run(engine, run):
    with Session(engine) as session:
        session.add(run(id=7, trace=b"seven"))
        session.commit()


def assert_run_loads(engine, run):
    with Session(engine) as session:
        assert session.get(run, 7).trace == b"seven"


def test_migrated_schema_equals_a_fresh_one(project):
    expected = fresh(project.engine)
    convention = {"pk": "x_%(table_name)s", "fk": "x_%(constraint_name)s", "ix": "%(table_name)s"}
    project.config.attributes["models"] = MetaData(naming_convention=convention)
    project.write(f"labox_orm.migrations.upgrade(to={VERSION})")
    project.upgrade()
    assert describe(project.engine) == expected
    assert project.sql("SELECT version FROM labox_schema") == [(len(STEPS),)]


def test_upgrade_can_be_repeated_and_finishes_a_broken_one(project):
    expected = fresh(project.engine)
    operate(project.engine, migrations.upgrade, to=VERSION)
    row = project.sql("SELECT * FROM labox_schema")
    operate(project.engine, migrations.upgrade, to=VERSION)
    assert project.sql("SELECT * FROM labox_schema") == row

    project.sql("DELETE FROM labox_schema")
    project.sql("DROP TABLE labox_contents")
    operate(project.engine, migrations.upgrade, to=VERSION)
    assert describe(project.engine) == expected

    for _ in range(2):
        operate(project.engine, migrations.downgrade, to=0)
        assert project.tables() == set()


@only_on("sqlite")
@pytest.mark.parametrize("function", ["upgrade", "downgrade"])
@pytest.mark.parametrize("version", [-1, len(STEPS) + 1, "1"])
def test_unknown_version_is_refused(engine, function, version):
    with pytest.raises(SchemaError, match="knows schema versions"):
        operate(engine, getattr(migrations, function), to=version)


@only_on("sqlite")
def test_newer_tables_are_not_downgraded(project):
    operate(project.engine, migrations.upgrade, to=1)
    project.sql("UPDATE labox_schema SET version = 99")
    with pytest.raises(SchemaError, match="not 99"):
        operate(project.engine, migrations.downgrade, to=0, force=True)
    assert project.tables() == VERSION_1_TABLES


@only_on("sqlite")
def test_add_column_needs_the_key(engine):
    with pytest.raises(SchemaError, match="needs one sa.ForeignKey"):
        operate(engine, migrations.add_column, "runs", Column("trace", Uuid))


@pytest.mark.parametrize("new_table", [False, True])
def test_refused_downgrade_drops_nothing_until_forced(project, folder, new_table):
    if not new_table:
        project.migrate(entity())
    project.migrate(run := entity(trace=storable()))
    add_run(project.engine, run)

    with pytest.raises(SchemaError, match="force=True"):
        project.downgrade()
    assert_run_loads(project.engine, run)
    project.check()

    project.edit("downgrade(to=0)", "downgrade(to=0, force=True)")
    project.downgrade()
    assert project.tables() == (set() if new_table else {"runs"})
    assert any(path.is_file() for path in folder.rglob("*"))


def test_offline_scripts_agree_with_online_runs(project, folder):
    engine = project.engine
    project.options["render_as_batch"] = True
    project.migrate(entity())
    project.migrate(run := entity(trace=storable()))
    online = describe(engine)
    project.downgrade("base")
    project.sql("DROP TABLE alembic_version")
    up, down = project.offline("upgrade", "head"), project.offline("downgrade", "head:base")

    run_script(engine, up)
    ((first_id, address),) = project.sql("SELECT database_id, address FROM labox_schema")
    assert address is None
    run_script(engine, down)
    assert project.tables() == set()

    project.sql("DROP TABLE IF EXISTS alembic_version")
    run_script(engine, up)
    assert project.sql("SELECT database_id FROM labox_schema") != [(first_id,)]
    assert describe(engine) == online
    project.check()
    with engine.connect() as connection:
        check_home(connection)

    add_run(engine, run)
    with pytest.raises(IntegrityError):
        run_script(engine, down)
    assert_run_loads(engine, run)


@only_on("sqlite", "postgresql")
def test_offline_upgrade_leaves_existing_tables(project):
    project.write("labox_orm.migrations.upgrade(to=1)")
    ManifestRecord.metadata.create_all(project.engine)
    row = project.sql("SELECT * FROM labox_schema")
    run_script(project.engine, project.offline("upgrade", "head"))
    assert project.sql("SELECT * FROM labox_schema") == row


def test_own_environment_lives_beside_an_applications(project, monkeypatch):
    url = project.engine.url.render_as_string(hide_password=False)
    monkeypatch.setenv("LABOX_DATABASE_URL", url.replace("+psycopg", ""))
    ours = Config(Path(__file__).parents[2] / "alembic.ini")
    project.migrate(entity())

    command.upgrade(ours, "head")
    command.check(ours)
    with project.engine.connect() as connection:
        assert database_id(connection)
    project.check()
    project.migrate(entity(trace=storable()))
    assert project.tables() == {"runs", "labox_alembic_version", *OUR_TABLES}

    command.downgrade(ours, "base")
    assert project.tables() >= VERSION_1_TABLES  # the application still needs them
    project.downgrade()
    assert project.tables() == {"runs", "labox_alembic_version"}


def test_own_environment_defaults_to_a_sqlite_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command.upgrade(Config(Path(__file__).parents[2] / "alembic.ini"), "head")
    assert b"labox_manifests" in (tmp_path / "labox.db").read_bytes()
