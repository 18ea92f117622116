"""A schema for each tenant, through `schema_translate_map`."""

import pytest
from sqlalchemy import event

from labox_orm import ConfigurationError, MissingContentError, collect, verify
from tests.fixtures.app import add, stored
from tests.fixtures.databases import scratch_database
from tests.migrations.project import entity, storable
from tests.stacks.databases.support import on
from tests.upkeep.support import ZERO, execute, file_with, kinds, large


@pytest.fixture
def schemas(engine):
    """The names of the default schema and of two others."""
    if engine.name == "postgresql":
        execute(engine, "CREATE SCHEMA north", "CREATE SCHEMA south", "CREATE SCHEMA tenant")
        yield "public", "north", "south"
    else:
        with scratch_database(engine.url) as north, scratch_database(engine.url) as south:
            yield engine.url.database, north.database, south.database


def translated(engine, name, schema):
    return engine.execution_options(schema_translate_map={name: schema})


def assert_collects(engine, removed):
    assert verify(engine).problems == ()
    report = collect(engine, grace=ZERO)
    assert (report.problems, report.objects_removed, report.orphans_removed) == ((), removed, 0)


@on("postgresql_18", also=["mysql_9", "mariadb", "pg8000"])
def test_shared_table_under_a_tenants_map_names_the_cause(engine, schemas, storage):
    public, name, _ = schemas
    Plan = entity(table="plans", terms=storable(), __table_args__={"schema": public})
    Memo = entity(table="memos", body=storable())
    north = translated(engine, None, name)
    Plan.metadata.create_all(engine)
    Memo.metadata.create_all(north)
    add(engine, Plan(id=1, terms=large("terms")))
    add(north, Memo(id=1, body=large("memo")))

    with pytest.raises(MissingContentError, match=f"'{name}', where schema_translate_map.*share"):
        stored(north, Plan.terms)
    with pytest.raises(ConfigurationError, match="plans.terms refers to other.*without that map"):
        add(north, Plan(id=2, terms=large("lost")))
    for one in (north, engine):
        assert_collects(one, 0)
    assert (stored(engine, Plan.terms), stored(north, Memo.body)) == (large("terms"), large("memo"))
    assert len(storage.files()) == 2


@on("postgresql_18", also=["mysql_9", "mariadb"])
def test_shared_table_that_was_made_under_one_tenants_map_is_that_tenants(engine, schemas, storage):
    Plan = entity(table="plans", terms=storable(), __table_args__={"schema": schemas[0]})
    north, south = (translated(engine, None, name) for name in schemas[1:])
    for one in (north, south):
        Plan.metadata.create_all(one)
    add(north, Plan(id=1, terms=large("terms")))
    with pytest.raises(ConfigurationError, match="plans.terms refers to other labox tables"):
        add(south, Plan(id=2, terms=large("lost")))
    for one in (south, north):
        assert_collects(one, 0)
    assert stored(north, Plan.terms) == large("terms")
    Plan.__table__.drop(north)


@on("mysql_9", also=["mariadb"])
def test_mysql_wants_our_tables_in_each_tenants_database(engine, schemas, storage):
    Memo = entity(table="memos", body=storable(), __table_args__={"schema": "tenant"})
    with pytest.raises(ConfigurationError, match="memos.body must be in the database of the labox"):
        Memo.metadata.create_all(translated(engine, "tenant", schemas[1]))
    north = engine.execution_options(schema_translate_map={None: schemas[1], "tenant": schemas[1]})
    Memo.metadata.create_all(north)
    add(north, Memo(id=1, body=large("a")))
    assert_collects(north, 0)
    assert stored(north, Memo.body) == large("a")


@on("postgresql_18", also=["pg8000"])
def test_tenants_that_share_our_tables_are_all_seen_under_any_map(engine, schemas, storage):
    Memo = entity(table="memos", body=storable(), __table_args__={"schema": "tenant"})
    # One tenant's schema has the very name that the others' maps translate.
    tenants = {name: translated(engine, "tenant", name) for name in (*schemas[1:], "tenant")}
    for name, one in tenants.items():
        Memo.metadata.create_all(one)
        add(one, Memo(id=1, body=large(name)), Memo(id=2, body=large(f"old {name}")))
        execute(one, Memo.__table__.delete().where(Memo.id == 2))
    north, south, _ = tenants.values()
    for one, removed in ((north, 3), (south, 0), (engine, 0)):
        assert_collects(one, removed)
    assert [stored(one, Memo.body) for one in tenants.values()] == list(map(large, tenants))

    file_with(storage, schemas[2]).unlink()
    [problem] = verify(north).problems
    assert problem.rows == ((f"{schemas[2]}.memos", "body", 1),)


@on("sqlite")
def test_tenants_in_attached_files_are_kept_under_any_map(engine, storage, tmp_path):
    @event.listens_for(engine, "connect")
    def attach(driver, record):
        for name in ("north", "south"):
            driver.execute(f"ATTACH ? AS {name}", [str(tmp_path / f"{name}.db")])

    Memo = entity(table="memos", body=storable(), __table_args__={"schema": "tenant"})
    tenants = {name: translated(engine, "tenant", name) for name in ("north", "south")}
    for name, one in tenants.items():
        Memo.metadata.create_all(one)
        add(one, Memo(id=1, body=large(name)))
    for one in (*tenants.values(), engine):
        assert verify(one).problems == ()
        assert kinds(collect(one, grace=ZERO)) == ["unprotected"]
    assert [stored(one, Memo.body) for one in tenants.values()] == list(map(large, tenants))
