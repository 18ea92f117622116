"""Version 2: which code may use which tables, and the step that leads there and back."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.migration import MigrationContext
from alembic.operations import Operations
from alembic.operations.ops import AddColumnOp, CreateIndexOp, CreateTableOp
from sqlalchemy.exc import DBAPIError, IntegrityError
from sqlalchemy.orm import Session

from labox_orm import BusyError, ManifestRecord, MigrationError, SchemaError, migrations, verify
from labox_orm.db import ID, database_id, metadata, require_version, tables
from labox_orm.migrations._steps import STEPS, _002_additions
from labox_orm.upkeep import claim
from tests.fixtures.app import Base, Run, add, statements, stored, with_real_transactions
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
from tests.upkeep.support import usually_on


def at_version(engine, version):
    operate(engine, migrations.upgrade, to=version)
    Base.metadata.create_all(engine)


def version_of(project):
    return project.sql("SELECT version FROM labox_schema")[0][0]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("labox_orm.migrations.versions._PAUSE_SECONDS", 0.05)


@pytest.fixture
def larger_step(monkeypatch):
    """Gives version 2 another table, with an index, and another column."""

    def columns():
        return [
            sa.Column("id", sa.Integer, autoincrement=False),
            sa.Column("blob_id", ID),
            sa.PrimaryKeyConstraint("id", name="pk_labox_extra"),
            sa.ForeignKeyConstraint(["blob_id"], ["labox_blobs.id"], name="fk_labox_extra"),
        ]

    def additions(real=_002_additions.additions):
        return [
            CreateTableOp("labox_extra", columns()),
            CreateIndexOp("ix_labox_extra", "labox_extra", ["blob_id"]),
            AddColumnOp("labox_blobs", sa.Column("extra", sa.Integer)),
            *real(),
        ]

    monkeypatch.setattr(_002_additions, "additions", additions)
    table = sa.Table("labox_extra", metadata, *columns(), sa.Index("ix_labox_extra", "blob_id"))
    yield
    metadata.remove(table)


def test_step_and_create_all_record_the_same(project):
    query = "SELECT version, min_code_version FROM labox_schema"
    ManifestRecord.metadata.create_all(project.engine)
    assert project.sql(query) == [(2, 2)]
    ManifestRecord.metadata.drop_all(project.engine)
    operate(project.engine, migrations.upgrade, to=2)
    assert project.sql(query) == [(len(STEPS), STEPS[-1].MIN_CODE_VERSION)] == [(2, 2)]


@only_on("sqlite")
@pytest.mark.parametrize("version", [1, 2])
def test_check_costs_no_statement_of_its_own(engine, storage, version):
    at_version(engine, version)
    with statements(engine) as sent:
        add(engine, Run(id=1, raw=b"one"))
        assert stored(engine, Run.raw) == b"one"
    assert sum("labox_schema" in statement for statement in sent) == 2
    assert not any("min_code_version" in statement for statement in sent)


@pytest.mark.parametrize("needs", ["2", "3", "NULL"])
def test_later_tables_are_used_if_their_row_allows_it(project, app, needs):
    add(app, Run(id=1, raw=b"one"))
    project.sql(f"UPDATE labox_schema SET version = 3, min_code_version = {needs}")
    uses = [
        lambda: stored(app, Run.raw) == b"one",
        lambda: not add(app, Run(id=2, raw=b"two")),
        lambda: verify(app).ok,
    ]
    for use in uses:
        if needs == "2":
            assert use()
        else:
            with pytest.raises(SchemaError, match="at version 3.*Install a later labox-orm"):
                use()
    operate(app, migrations.upgrade, to=2)
    with pytest.raises(MigrationError, match="not 3"):
        operate(app, migrations.downgrade, to=1)
    assert version_of(project) == 3


@only_on("sqlite")
def test_feature_that_needs_version_2_says_what_to_run(engine):
    at_version(engine, 1)
    message = "Inlining needs version 2 .* at version 1.*alembic upgrade head.*labox-orm upgrade"
    with engine.connect() as connection, pytest.raises(SchemaError, match=message):
        require_version(connection, 2, "Inlining")
    at_version(engine, 2)
    with engine.connect() as connection:
        require_version(connection, 2, "Inlining")


@usually_on("sqlite", "mariadb")
def test_create_all_claim_and_drop_all_leave_version_1_as_it_is(project, larger_step):
    engine = project.engine
    operate(engine, migrations.upgrade, to=1)
    before = describe(engine)
    assert set(before) == VERSION_1_TABLES

    def claim_it(engine):
        with engine.begin() as connection:
            claim(connection)

    for restore in (Base.metadata.create_all, ManifestRecord.metadata.create_all, claim_it):
        restore(engine)
        project.sql("DELETE FROM labox_schema")
        restore(engine)
        assert (describe(engine), version_of(project)) == (before, 1)
    Base.metadata.drop_all(engine)
    assert project.tables() == set()


@usually_on("sqlite", "mariadb")
def test_step_takes_more_tables_and_columns(project, larger_step):
    engine = project.engine
    expected = fresh(engine)
    operate(engine, migrations.upgrade, to=1)
    first = describe(engine)
    for _ in range(2):
        project.sql("UPDATE labox_schema SET version = 1")
        operate(engine, migrations.upgrade, to=2)
        assert describe(engine)["labox_extra"] == expected["labox_extra"]
        assert "extra" in project.columns("labox_blobs")
    for _ in range(2):
        operate(engine, migrations.downgrade, to=1)
        assert describe(engine) == first

    project.write("labox_orm.migrations.upgrade(to=2, from_version=1)")
    run_script(engine, project.offline("upgrade", "head"))
    assert describe(engine)["labox_extra"] == expected["labox_extra"]
    operate(engine, migrations.downgrade, to=0)
    assert project.tables() == set()


@only_on("postgresql")
def test_step_rewrites_no_table(project, storage):
    at_version(project.engine, 1)
    add(project.engine, Run(id=1, raw=b"one"))
    query = "SELECT relname, relfilenode FROM pg_class WHERE relname ~ 'labox'"
    before, files = set(project.sql(query)), storage.files()
    operate(project.engine, migrations.upgrade, to=2)
    assert set(project.sql(query)) >= before
    operate(project.engine, migrations.downgrade, to=1)
    assert (set(project.sql(query)), storage.files()) == (before, files)


@only_on("postgresql")
def test_step_follows_a_translated_schema(project):
    project.sql("CREATE SCHEMA a")
    tenant = project.engine.execution_options(schema_translate_map={None: "a"})
    for engine in (project.engine, tenant):
        at_version(engine, 1)
    operate(tenant, migrations.upgrade, to=2)
    assert project.sql("SELECT version, min_code_version FROM a.labox_schema") == [(2, 2)]
    assert (version_of(project), tables.reflect_version(project.engine)) == (1, 1)
    assert tables.reflect_version(tenant) == 2


@pytest.mark.parametrize("level", ["AUTOCOMMIT", "SERIALIZABLE"])
def test_step_runs_at_any_isolation_level(project, level):
    engine = sa.create_engine(project.engine.url, isolation_level=level, poolclass=sa.NullPool)
    operate(
        engine if level == "AUTOCOMMIT" else with_real_transactions(engine),
        migrations.upgrade,
        to=2,
    )
    assert version_of(project) == 2


@only_on("postgresql", "mariadb")
def test_step_restores_the_lock_timeout(engine, backend):
    name = {"postgresql": "SHOW lock_timeout", "mariadb": "SELECT @@lock_wait_timeout"}[backend]
    with engine.begin() as connection, Operations.context(MigrationContext.configure(connection)):
        before = connection.scalar(sa.text(name))
        migrations.upgrade(to=2)
        assert connection.scalar(sa.text(name)) == before


@only_on("postgresql", "mariadb")
def test_step_that_waits_for_a_long_transaction_lets_others_pass(project, storage, impatient):
    engine = project.engine
    at_version(engine, 1)
    add(engine, Run(id=1, raw=b"one"))
    project.write("labox_orm.migrations.upgrade(to=2, from_version=1)")
    altering = threading.Event()

    def note(connection, cursor, statement, *rest):
        if statement.startswith("ALTER"):
            altering.set()

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        with ThreadPoolExecutor() as pool, Session(engine) as long:
            assert long.get(Run, 1).raw == b"one"
            upgrading = pool.submit(project.upgrade)
            assert altering.wait(20)
            time.sleep(0.05)
            pool.submit(add, engine, Run(id=2, raw=b"two")).result(timeout=10)
            assert not upgrading.done()
            long.rollback()
            upgrading.result()
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    assert (version_of(project), stored(engine, Run.raw, 2)) == (2, b"two")


def test_step_gives_up_on_a_transaction_that_does_not_end(project, storage, impatient, monkeypatch):
    monkeypatch.setattr("labox_orm.migrations.versions._ATTEMPTS", 2)
    engine = project.engine
    at_version(engine, 1)
    if engine.name == "sqlite":
        engine = sa.create_engine(engine.url, connect_args={"timeout": 0.05}, poolclass=sa.NullPool)
    with Session(engine) as long:
        long.add(Run(id=1, raw=b"one"))
        long.flush()
        with pytest.raises(BusyError, match="2 attempts.*long or idle transaction"):
            operate(engine, migrations.upgrade, to=2)
        long.commit()
    assert (version_of(project), stored(engine, Run.raw)) == (1, b"one")


@only_on("sqlite")
def test_another_failure_is_not_tried_again_and_changes_nothing(project, larger_step):
    operate(project.engine, migrations.upgrade, to=1)
    project.sql(
        "CREATE TRIGGER no BEFORE UPDATE ON labox_schema BEGIN SELECT RAISE(FAIL, 'no'); END"
    )
    before = describe(project.engine)
    with pytest.raises(DBAPIError, match="no"):
        operate(project.engine, migrations.upgrade, to=2)
    assert describe(project.engine) == before


@pytest.fixture
def two_revisions(project):
    """The revision of release 1's time, and the one that autogenerate adds to it."""
    project.revise(run := entity(trace=storable()))
    project.edit("upgrade(to=2)", "upgrade(to=1)")
    (first,) = project.heads()
    project.upgrade()
    source = project.revise(run)
    assert "# First replace every process that runs release 1" in source
    assert "upgrade(to=2, from_version=1)" in source
    assert "downgrade(to=1, from_version=2)" in source
    assert "op." not in source
    return first


def test_offline_step_goes_there_and_back(project, two_revisions):
    engine, first = project.engine, describe(project.engine)
    up = project.offline("upgrade", f"{two_revisions}:head")
    down = project.offline("downgrade", f"head:{two_revisions}")
    assert "CREATE TABLE labox_manifests" not in up.replace("IF NOT EXISTS ", "")

    run_script(engine, up)
    assert project.sql("SELECT version, min_code_version FROM labox_schema") == [(2, 2)]
    project.check()
    project.sql("UPDATE labox_schema SET version = 3")
    with pytest.raises(IntegrityError):
        run_script(engine, down)
    project.sql("UPDATE labox_schema SET version = 2")
    run_script(engine, down)
    assert (describe(engine), version_of(project)) == (first, 1)

    run_script(engine, up)
    run_script(
        engine,
        project.offline("downgrade", "head:base").replace("DROP TABLE alembic_version", "SELECT 1"),
    )
    assert project.tables() == set()


@pytest.mark.parametrize("version", [2, 3])
def test_offline_step_never_lowers_the_version(project, two_revisions, backend, version):
    operate(project.engine, migrations.upgrade, to=2)
    if is_mariadb := getattr(project.engine.dialect, "is_mariadb", False):
        project.connect_to(project.engine.url.set(drivername="mariadb+pymysql"))
    project.sql(f"UPDATE labox_schema SET version = {version}")
    row = project.sql("SELECT * FROM labox_schema")
    script = project.offline("upgrade", f"{two_revisions}:head")
    if backend != "postgresql" and not is_mariadb:
        with pytest.raises(DBAPIError, match="(?i)duplicate column"):
            run_script(project.engine, script)
    else:
        run_script(project.engine, script)
    assert project.sql("SELECT * FROM labox_schema") == row


@only_on("sqlite")
def test_tables_that_stay_in_use_keep_their_version(project, app):
    operate(app, migrations.downgrade, to=0)
    assert project.tables() >= OUR_TABLES
    with app.connect() as connection:
        assert database_id(connection)
        require_version(connection, 2, "This")
