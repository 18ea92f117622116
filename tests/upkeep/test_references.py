"""How the collector tells what is referenced, and when it cannot."""

import shutil
import sqlite3
import uuid
from contextlib import ExitStack, closing
from datetime import timedelta

import pytest
from sqlalchemy import event, inspect
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import (
    ConfigurationError,
    ManifestRecord,
    Registry,
    StorableMixin,
    StorableType,
    erase,
    save,
)
from labox_orm.builtin import FileStorage
from labox_orm.store import CollectReport, collect, move, verify
from labox_orm.upkeep import claim
from tests.fixtures.app import Base, Run, add, count, stored
from tests.fixtures.databases import only_on, run, scratch_database
from tests.upkeep.support import (
    ZERO,
    assert_tidy,
    assign,
    execute,
    large,
    needs_version_2,
    ref_of,
    second_engine,
    small,
    sweep,
    usually_on,
)


class OddBase(StorableMixin, DeclarativeBase):
    pass


class Odd(OddBase):
    __tablename__ = "Odd.table: 100% 'so'"
    id: Mapped[int] = mapped_column(primary_key=True)
    body: Mapped[bytes] = mapped_column("Sepal.Length", StorableType(bytes))


class TenantBase(StorableMixin, DeclarativeBase):
    pass


class Memo(TenantBase):
    __tablename__ = "memos"
    __table_args__ = ({"schema": "tenant"},)
    id: Mapped[int] = mapped_column(primary_key=True)
    body: Mapped[bytes] = mapped_column(StorableType(bytes))


def pin(engine, manifest_id, table="pins"):
    """Make a table of the application's own that refers to a manifest."""
    kind, schema = (
        ("uuid", "public") if engine.name == "postgresql" else ("char(32)", engine.url.database)
    )
    key = f"FOREIGN KEY (pinned) REFERENCES {schema}.labox_manifests (id)"
    execute(
        engine,
        f"CREATE TABLE {table} (pinned {kind}, {key})",
        f"INSERT INTO {table} VALUES ('{manifest_id.hex}')",
    )


def attach(engine, path):
    event.listen(
        engine, "connect", lambda driver, _: driver.execute("ATTACH ? AS tenant", [str(path)])
    )
    engine.dispose()


@pytest.fixture
def other_schema(engine, tmp_path):
    if engine.dialect.name == "mysql":
        with scratch_database(engine.url) as url:
            yield url.database
        return
    if engine.dialect.name == "sqlite":
        attach(engine, tmp_path / "tenant.db")
    else:
        execute(engine, "CREATE SCHEMA tenant")
    yield "tenant"


@pytest.fixture
def guest(app):
    """An engine whose user may use the library's tables only, and that user's name."""
    name = f"labox_guest_{uuid.uuid4().hex[:8]}"
    is_postgres = app.dialect.name == "postgresql"
    user = name if is_postgres else f"{name}@'{app.url.host}'"
    password = "PASSWORD" if is_postgres else "IDENTIFIED BY"
    run(app.url, f"CREATE USER {user} {password} 'guest'")
    try:
        tables = inspect(app).get_table_names()
        run(app.url, *(f"GRANT ALL ON {t} TO {user}" for t in tables if "labox" in t))
        if is_postgres:
            run(app.url, f"GRANT USAGE ON SCHEMA public TO {user}")
        with second_engine(app, app.url.set(username=name, password="guest")) as engine:
            yield engine, user
    finally:
        run(app.url, *[f"DROP OWNED BY {user}"] * is_postgres, f"DROP USER {user}")


@usually_on("sqlite", "postgresql")
def test_renamed_tables_and_columns_are_followed_and_dropped_ones_let_go(app, storage):
    add(app, Run(id=1, raw=large("a")), Run(id=2, raw=large("b")))
    execute(app, "DELETE FROM runs WHERE id = 2", "ALTER TABLE runs RENAME COLUMN raw TO data")
    assert sweep(app).manifests_removed == 1
    execute(app, "ALTER TABLE runs RENAME TO trials")
    assert sweep(app) == CollectReport()
    execute(app, "DROP TABLE trials")
    assert sweep(app).manifests_removed == 1
    assert storage.files() == []


@only_on("postgresql", "mariadb")
def test_key_from_another_schema_holds_a_manifest(app, other_schema):
    add(app, Run(id=1, raw=b"a"))
    pin(app, ref_of(app), f"{other_schema}.pins")
    execute(app, "DELETE FROM runs")
    assert sweep(app) == CollectReport()
    execute(app, f"DELETE FROM {other_schema}.pins")
    assert sweep(app).manifests_removed == 1


@only_on("sqlite")
def test_table_that_is_made_during_a_collection_holds_its_manifests(app):
    add(app, Run(id=1, raw=b"a"))
    manifest_id = ref_of(app)
    execute(app, "DELETE FROM runs")

    def migrate(step, done, total):
        if (step, done) == ("manifests", 0):
            execute(
                app,
                "CREATE TABLE pins (pinned REFERENCES labox_manifests)",
                f"INSERT INTO pins VALUES ('{manifest_id.hex}')",
            )

    assert collect(app, grace=ZERO, progress=migrate) == CollectReport()


@only_on("postgresql")
def test_partitioned_table_holds_its_manifests(app):
    add(app, Run(id=1, raw=b"a"), Run(id=2, raw=b"b"))
    execute(
        app,
        "CREATE TABLE parts (id int, raw uuid REFERENCES labox_manifests) PARTITION BY LIST (id)",
        "CREATE TABLE part_1 PARTITION OF parts DEFAULT",
        "INSERT INTO parts SELECT id, raw FROM runs WHERE id = 1",
        "DELETE FROM runs",
    )
    assert sweep(app).manifests_removed == 1


def test_column_without_its_foreign_key_is_kept_and_reported(engine, storage):
    OddBase.metadata.create_all(engine)
    add(engine, Odd(id=1, body=b"a"), Odd(id=2, body=b"b"))
    execute(engine, Odd.__table__.delete().where(Odd.id == 2))
    assert sweep(engine).manifests_removed == 1
    name = engine.dialect.identifier_preparer.format_table(Odd.__table__)
    run(
        engine.url,
        f"CREATE TABLE copied AS SELECT * FROM {name}",
        f"DROP TABLE {name}",
        f"ALTER TABLE copied RENAME TO {name}",
    )
    report = collect(engine, grace=ZERO)
    [problem] = report.problems
    assert (report.ok, problem.kind) == (False, "unprotected")
    assert "Sepal.Length" in problem.message
    assert stored(engine, Odd.body) == b"a"


@only_on("sqlite")
def test_table_in_an_attached_file_is_kept_whether_attached_or_not(engine, other_schema, storage):
    TenantBase.metadata.create_all(engine)
    add(engine, Memo(id=1, body=b"a"))
    with second_engine(engine) as unattached:
        for one in (engine, unattached):
            assert [p.kind for p in collect(one, grace=ZERO).problems] == ["unprotected"]
    assert stored(engine, Memo.body) == b"a"


@only_on("postgresql", "mariadb")
def test_schema_that_the_application_translates_away_needs_no_map(engine, storage):
    translated = engine.execution_options(schema_translate_map={"tenant": None})
    TenantBase.metadata.create_all(translated)
    add(translated, Memo(id=1, body=b"a"), Memo(id=2, body=b"b"))
    execute(engine, "DELETE FROM memos WHERE id = 2")
    assert sweep(engine).manifests_removed == 1
    assert sweep(translated) == CollectReport()
    assert stored(translated, Memo.body) == b"a"


@usually_on("sqlite", "postgresql")
def test_each_tenant_is_collected_by_its_own_map(app, other_schema, storage, tmp_path):
    tenant = app.execution_options(schema_translate_map={None: other_schema})
    Base.metadata.create_all(tenant)
    for engine in (app, tenant):
        add(engine, Run(id=1, raw=small("a")), Run(id=2, raw=small("b")))
        execute(engine, Run.__table__.delete().where(Run.id == 2))
    assert sweep(tenant).manifests_removed == 1
    assert (count(app), count(tenant)) == (2, 1)
    assert verify(tenant).contents_checked == 1
    registry = Registry(storages=[storage, FileStorage(tmp_path / "new", name="new")])
    assert sweep(app).manifests_removed == 1
    assert stored(app, Run.raw) == stored(tenant, Run.raw) == small("a")
    assert move(tenant, storage.name, "new", registry=registry).contents_moved == 1


@only_on("postgresql")
def test_missing_privilege_or_row_level_security_stops_the_collector(app, guest):
    engine, user = guest
    add(app, Run(id=1, raw=b"a"))
    for statement in (
        f"GRANT SELECT ON runs TO {user}",
        "ALTER TABLE runs DISABLE ROW LEVEL SECURITY",
    ):
        execute(app, "ALTER TABLE runs ENABLE ROW LEVEL SECURITY")
        with pytest.raises(ConfigurationError, match="public.runs.* may not read all of it"):
            collect(engine, grace=ZERO)
        execute(app, statement)
    assert sweep(engine) == CollectReport()


@needs_version_2
@only_on("postgresql", "mariadb")
def test_user_with_the_grants_of_version_1_can_still_verify_and_collect(app, guest, caplog):
    engine, user = guest
    add(app, Run(id=1, raw=b"a"))
    ref = ref_of(app)
    run(app.url, f"REVOKE ALL ON labox_referrers FROM {user}", "DELETE FROM runs")
    assert verify(engine).ok
    with pytest.raises(ConfigurationError, match="Nothing was erased.*runs.*cannot be read"):
        erase(engine, ref)
    run(app.url, f"GRANT SELECT ON runs TO {user}")
    assert sweep(engine).manifests_removed == 1
    assert "Grant this user labox_referrers" in caplog.text


@only_on("mariadb")
def test_tables_that_the_catalog_hides_lose_nothing(app, guest):
    engine, user = guest
    add(app, Run(id=1, raw=b"a"))
    assert [problem.kind for problem in collect(engine, grace=ZERO).problems] == ["unprotected"]
    pin(app, ref_of(app))
    run(app.url, "DELETE FROM runs", f"GRANT SELECT ON runs TO {user}")
    with pytest.raises(ConfigurationError, match="hidden from this user"):
        collect(engine, grace=ZERO)
    assert (count(app), verify(app).contents_checked) == (1, 1)


@only_on("sqlite")
def test_referenced_manifest_cannot_be_deleted_on_sqlite(app):
    with Session(app) as session:
        manifest_id = save(session, b"a").id
        session.commit()
        execute(
            app,
            "CREATE TABLE pins (pinned REFERENCES LABOX_MANIFESTS)",
            f"INSERT INTO pins VALUES ('{manifest_id.hex}')",
        )
        session.delete(session.get_one(ManifestRecord, manifest_id))
        with pytest.raises(ConfigurationError, match="pins.pinned refers to it"):
            session.commit()


@only_on("sqlite", "postgresql")
def test_clone_is_refused_until_it_is_claimed(app, storage, tmp_path, request):
    add(app, Run(id=1, raw=large("a")))
    app.dispose()
    with ExitStack() as stack:
        url = app.url.set(database=f"{app.url.database}_clone")
        if app.dialect.name == "sqlite":
            shutil.copy(app.url.database, url.database)
        else:
            server = request.getfixturevalue("postgres_server")
            # A pooler keeps its connections, and a template must have none.
            end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname ="
            run(server, f"{end} '{app.url.database}'")
            run(server, f"CREATE DATABASE {url.database} TEMPLATE {app.url.database}")
            stack.callback(run, server, f"DROP DATABASE {url.database} WITH (FORCE)")
        clone = stack.enter_context(second_engine(app, url))
        add(app, Run(id=2, raw=large("b")))
        with pytest.raises(ConfigurationError, match="labox-orm claim"):
            collect(clone, grace=ZERO)
        with pytest.raises(ConfigurationError, match="labox-orm claim"):
            move(clone, storage.name, "other")
        assert verify(clone).ok

        own = FileStorage(shutil.copytree(storage.folder, tmp_path / "own"))
        with clone.begin() as connection:
            claim(connection, take_over=True)
        assert sweep(clone, registry=Registry(storages=[own])).orphans_removed == 1
    assert stored(app, Run.raw, 2) == large("b")


@only_on("sqlite")
def test_backup_younger_than_the_grace_restores(app, storage, wait, tmp_path):
    def copy(source, target):
        with closing(sqlite3.connect(source)) as one, closing(sqlite3.connect(target)) as other:
            one.backup(other)

    week = timedelta(days=7)
    values = {1: small("a"), 2: small("b"), 3: large("c"), 4: large("d")}
    add(app, *(Run(id=key, raw=raw) for key, raw in values.items()), Run(id=5, raw=small("e")))
    add(app, Run(id=6, raw=large("f")))
    unused = ref_of(app, key=6)
    execute(app, "DELETE FROM runs WHERE id > 4")
    sweep(app, grace=week)
    wait(6)
    copy(app.url.database, tmp_path / "backup.db")

    execute(app, "DELETE FROM runs WHERE id IN (1, 3)")
    assign(app, 4, raw=large("later"))
    rewritten = 0
    for _ in range(6):
        rewritten += sweep(app, grace=week).packs_rewritten
        wait(1.15)
    sweep(app, grace=week)
    assert rewritten == 1

    copy(tmp_path / "backup.db", app.url.database)
    assert {key: stored(app, Run.raw, key) for key in values} == values
    assert [problem.manifest_id for problem in verify(app).problems] == [unused]
    sweep(app, grace=week)
    assert verify(app).ok
    sweep(app)
    assert_tidy(app, storage)
