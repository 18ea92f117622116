"""`create_all`, `drop_all`, and the schema row."""

import asyncio
import shutil
import uuid

import pytest
from sqlalchemy import NullPool, create_engine, create_mock_engine, make_url, select, text
from sqlalchemy.exc import DBAPIError
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import Session

from labox_orm import ConfigurationError, ManifestRecord, SchemaError
from labox_orm.db.backends import backend_named
from labox_orm.db.schema import (
    check_home,
    database_id,
    explain_missing_tables,
)
from labox_orm.upkeep import claim
from tests.fixtures.app import Run, Trial, add
from tests.fixtures.databases import only_on
from tests.migrations.project import OUR_TABLES, entity, new_base, storable


def call(engine, function):
    with engine.begin() as connection:
        return function(connection)


def test_create_all_and_drop_all_can_be_repeated(project):
    metadata = entity(trace=storable()).metadata
    metadata.create_all(project.engine)
    first = call(project.engine, database_id)
    metadata.create_all(project.engine)
    assert project.tables() == {"runs", *OUR_TABLES}
    assert call(project.engine, database_id) == first

    for _ in range(2):
        metadata.drop_all(project.engine)
        assert project.tables() == set()
    metadata.create_all(project.engine)
    assert call(project.engine, database_id) != first


@only_on("sqlite")
def test_create_all_with_nothing_to_do_writes_nothing(engine):
    metadata = entity(trace=storable()).metadata
    metadata.create_all(engine)
    with engine.connect() as connection:
        connection.exec_driver_sql("PRAGMA query_only = ON")
        metadata.create_all(connection)
        assert connection.scalar(text("SELECT total_changes()")) == 0


def test_drop_all_spares_what_another_metadata_needs(project):
    first, second = entity(trace=storable()), entity(table="others", trace=storable())
    first.metadata.create_all(project.engine)
    second.metadata.create_all(project.engine)
    first.metadata.drop_all(project.engine)
    assert project.tables() == {"others", *OUR_TABLES}
    second.metadata.drop_all(project.engine)
    assert project.tables() == set()


@only_on("sqlite")
def test_drop_all_of_some_tables_spares_ours(project):
    base = new_base()
    entity(base, "plain")
    runs = entity(base, trace=storable())
    base.metadata.create_all(project.engine)
    base.metadata.drop_all(project.engine, tables=[runs.__table__])
    assert project.tables() == {"plain", *OUR_TABLES}


def test_mock_engine_prints_our_tables_first():
    statements = []
    engine = create_mock_engine(
        "postgresql://", lambda sql, *_: statements.append(str(sql.compile(dialect=engine.dialect)))
    )
    entity(trace=storable()).metadata.create_all(engine)
    script = "".join(statements)
    assert script.count("CREATE TABLE labox_manifests") == 1
    assert script.index("INSERT INTO labox_schema") < script.index("CREATE TABLE runs")


def test_mock_engine_drops_our_tables_last():
    statements = []
    engine = create_mock_engine(
        "sqlite://", lambda sql, *_: statements.append(str(sql).split()[-1])
    )
    entity(trace=storable()).metadata.drop_all(engine)
    assert (statements[0], set(statements[1:])) == ("runs", OUR_TABLES)


@only_on("mariadb")
def test_schema_name_with_a_backslash_is_recorded(project):
    name = f"labox_test_{uuid.uuid4().hex[:8]}\\n"
    project.sql(f"CREATE DATABASE `{name}`")
    try:
        engine = project.engine.execution_options(schema_translate_map={None: name})
        ManifestRecord.metadata.create_all(engine)
        assert project.sql(f"SELECT location FROM `{name}`.labox_schema")[0][0].endswith(name)
    finally:
        project.sql(f"DROP DATABASE `{name}`")


@only_on("sqlite")
def test_tags_can_be_compared_with_text(app):
    add(app, Run(id=1, trial=Trial(site="north")))
    with Session(app) as session:
        for site, found in [("north", 1), ("south", 0)]:
            query = select(ManifestRecord).where(ManifestRecord.tags.op("LIKE")(f"%{site}%"))
            assert len(session.scalars(query).all()) == found


def test_unsupported_database_is_named():
    with pytest.raises(ConfigurationError, match="does not support mssql"):
        ManifestRecord.metadata.create_all(create_mock_engine("mssql://", lambda *_: None))


@only_on("postgresql")
def test_each_translated_schema_has_its_own_tables(project):
    metadata = entity(trace=storable()).metadata
    project.sql('CREATE SCHEMA a; CREATE SCHEMA "B\'s 100%"')
    a, b = (
        project.engine.execution_options(schema_translate_map={None: name})
        for name in ("a", "B's 100%")
    )
    metadata.create_all(a)
    metadata.create_all(b)
    assert call(a, database_id) != call(b, database_id)
    call(b, check_home)
    assert project.sql('SELECT location FROM "B\'s 100%".labox_schema')[0][0].endswith("B's 100%")
    with pytest.raises(SchemaError):
        call(project.engine, database_id)

    entity(table="others", trace=storable()).metadata.create_all(b)
    metadata.drop_all(a)
    metadata.drop_all(b)
    assert (project.tables("a"), project.tables("B's 100%")) == (set(), {"others", *OUR_TABLES})


def test_writing_without_the_tables_says_what_to_run(project, folder):
    project.sql("CREATE TABLE runs (id INTEGER, name TEXT, trace CHAR(32))")
    with Session(project.engine) as session:
        session.add(entity(trace=storable())(id=1, trace=b"x"))
        with pytest.raises(SchemaError, match="alembic upgrade head"):
            session.commit()


@only_on("sqlite", "postgresql")
def test_missing_tables_are_explained_with_async_drivers(database_url, backend):
    driver = {"sqlite": "sqlite+aiosqlite", "postgresql": "postgresql+asyncpg"}[backend]

    async def main():
        engine = create_async_engine(database_url.set(drivername=driver), poolclass=NullPool)
        async with engine.connect() as connection:
            await connection.run_sync(database_id)

    with pytest.raises(SchemaError, match="no table labox_schema"):
        asyncio.run(main())


@pytest.mark.parametrize("table", ["runs", "labox_schema_notes"])
def test_another_missing_table_is_not_explained_away(project, table):
    ManifestRecord.metadata.create_all(project.engine)
    with pytest.raises(DBAPIError), explain_missing_tables():
        project.sql(f"SELECT * FROM labox_schema, {table}")


@only_on("sqlite")
@pytest.mark.parametrize(
    ("damage", "advice"),
    [
        ("UPDATE labox_schema SET version = 0", "alembic upgrade head"),
        (
            "UPDATE labox_schema SET version = 99, min_code_version = 99",
            "Install a later labox-orm",
        ),
        ("DELETE FROM labox_schema", "labox-orm claim"),
    ],
)
def test_wrong_row_says_what_to_run(project, damage, advice):
    ManifestRecord.metadata.create_all(project.engine)
    project.sql(damage)
    with pytest.raises(SchemaError, match=advice):
        call(project.engine, database_id)


def test_claim_makes_a_missing_row(project):
    ManifestRecord.metadata.create_all(project.engine)
    project.sql("DELETE FROM labox_schema")
    call(project.engine, claim)
    assert isinstance(call(project.engine, database_id), uuid.UUID)


@only_on("sqlite")
def test_copied_file_is_not_home_until_claimed(engine, tmp_path):
    ManifestRecord.metadata.create_all(engine)
    copy = shutil.copy(engine.url.database, tmp_path / "copy.db")
    clone = create_engine(f"sqlite:///{copy}", poolclass=NullPool)
    with pytest.raises(ConfigurationError, match="app.db.*copy.db.*labox-orm claim"):
        call(clone, check_home)
    call(clone, lambda connection: claim(connection, take_over=True))
    call(clone, check_home)
    assert call(clone, database_id) == call(engine, database_id)
    call(clone, claim)
    assert call(clone, database_id) != call(engine, database_id)


@only_on("postgresql", "mariadb")
@pytest.mark.parametrize("column", ["location", "address"])
def test_another_server_is_not_home_until_claimed(project, column):
    ManifestRecord.metadata.create_all(project.engine)
    call(project.engine, check_home)
    project.sql(f"UPDATE labox_schema SET {column} = 'elsewhere'")
    project.sql("UPDATE labox_schema SET server_run = concat('1', server_run)")  # another start
    with pytest.raises(ConfigurationError, match="elsewhere.*labox-orm claim"):
        call(project.engine, check_home)
    call(project.engine, claim)
    call(project.engine, check_home)


@only_on("postgresql")
@pytest.mark.parametrize("readable", [True, False])
def test_unprivileged_user_can_make_the_row(engine, readable):
    role = f"labox_test_{uuid.uuid4().hex[:12]}"
    with engine.connect() as connection:  # all of it is rolled back
        connection.execute(text(f"CREATE ROLE {role}; GRANT ALL ON SCHEMA public TO {role}"))
        if not readable:
            connection.execute(text("REVOKE ALL ON FUNCTION pg_control_system FROM PUBLIC"))
        connection.execute(text(f"SET LOCAL ROLE {role}"))
        ManifestRecord.metadata.create_all(connection)
        check_home(connection)
        location = connection.scalar(text("SELECT location FROM labox_schema"))
    assert location.endswith(engine.url.database)
    assert location[0].isdigit() == readable


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("postgresql:///app", "localhost:5432"),
        ("postgresql+asyncpg://me:secret@127.0.0.1:5432/app", "localhost:5432"),
        ("postgresql://[::1]/app", "localhost:5432"),
        ("postgresql:///app?host=/run/postgresql&port=5433", "localhost:5433"),
        ("postgresql://DB.example/app", "db.example:5432"),
        ("mysql+pymysql://localhost/app?unix_socket=/run/mysqld.sock", "localhost:3306"),
    ],
)
def test_address_has_one_spelling(url, address, monkeypatch):
    monkeypatch.delenv("PGHOST", raising=False)
    monkeypatch.delenv("PGPORT", raising=False)
    url = make_url(url)
    assert backend_named(url.get_backend_name()).address(url) == address
