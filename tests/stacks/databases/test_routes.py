"""A pooler or a plainer role leads to the same database, and a copy of it does not."""

import json

import pytest

from labox_orm import ConfigurationError, collect, migrations
from labox_orm.cli import main
from labox_orm.upkeep import claim
from tests.fixtures.app import Base, Run, add, stored
from tests.fixtures.databases import only_on, run
from tests.fixtures.servers import free_ports, needed, pgbouncer, postgres_home, postgres_in
from tests.migrations.project import operate
from tests.stacks.databases.support import engine_for, plain_role
from tests.upkeep.support import ZERO, execute, large

pytestmark = only_on("postgresql_18")


def with_garbage(engine):
    Base.metadata.create_all(engine)
    add(engine, Run(id=1, raw=large("kept")), Run(id=2, raw=large("gone")))
    execute(engine, "DELETE FROM runs WHERE id = 2")


def through(pooler, url):
    return engine_for(url.set(port=pooler.port), connect_args={"prepare_threshold": None})


def test_migrated_directly_and_collected_through_pgbouncer(engine, storage, pooler, capsys):
    operate(engine, migrations.upgrade, to=1)
    with_garbage(engine)
    with pytest.raises(ConfigurationError, match="through a pooler.*needs version 2"):
        collect(through(pooler, engine.url))
    operate(engine, migrations.upgrade, to=2)

    url = str(engine.url.set(port=pooler.port))
    for removed in (1, 0):  # The second run would meet the first one's prepared statements.
        assert main(["--json", "--database", url, "collect", "--apply", "--grace", "0"]) == 0
        assert json.loads(capsys.readouterr().out)["objects_removed"] == removed
    assert collect(engine).ok
    assert stored(through(pooler, engine.url), Run.raw) == large("kept")


def test_role_that_is_not_told_the_servers_identity_collects(engine, storage):
    with_garbage(engine)
    run(engine.url, "REVOKE ALL ON FUNCTION pg_control_system FROM PUBLIC")
    with plain_role(engine.url) as url:
        run(engine.url, f"REVOKE UPDATE ON labox_schema FROM {url.username}")
        report = collect(engine_for(url), grace=ZERO)
    assert (report.problems, report.objects_removed) == ((), 1)


def test_route_outlasts_a_restart_and_a_physical_copy_is_still_refused(backend, storage):
    port, other_port = free_ports(2)
    with needed(postgres_home()) as home:
        with postgres_in(*home, port=port) as url:
            with_garbage(direct := engine_for(url))
        with needed(postgres_in(*home, port=port)), needed(pgbouncer(url)) as pooler:
            pooled = through(pooler, url)
            # Since the restart, nothing has proved that this is the same server.
            with pytest.raises(ConfigurationError, match="once in the old way"):
                collect(pooled)
            assert collect(direct).ok
            assert collect(pooled).ok
            run(url, "UPDATE labox_schema SET server_run = '1' || server_run")  # another start
            assert collect(pooled).ok

            with postgres_home(copy_of=url) as copy, postgres_in(*copy, port=other_port) as clone:
                add(direct, Run(id=3, raw=large("newer")))
                with pytest.raises(ConfigurationError, match="If it is a copy"):
                    collect(engine_for(clone), grace=ZERO)
                # Nor does migrating the copy make it pass for the original.
                operate(engine_for(clone), migrations.downgrade, to=1)
                operate(engine_for(clone), migrations.upgrade, to=2)
                with pgbouncer(clone) as other, pytest.raises(ConfigurationError, match="a copy"):
                    collect(through(other, clone), grace=ZERO)
            assert stored(direct, Run.raw, 3) == large("newer")


def test_copy_of_a_schema_on_the_search_path_is_refused(engine, storage):
    with_garbage(engine)
    execute(engine, "CREATE SCHEMA north")
    for name in ("labox_schema", "labox_manifests", "labox_blobs", "labox_contents"):
        execute(engine, f"CREATE TABLE north.{name} AS TABLE {name}")
    add(engine, Run(id=3, raw=large("newer")))
    north = engine_for(engine.url.update_query_dict({"options": "-c search_path=north"}))
    with pytest.raises(ConfigurationError, match="/public.*/north.*If it is a copy"):
        collect(north, grace=ZERO)
    with north.begin() as connection:
        claim(connection)
    for name in ("labox_referrers", "labox_uploads"):
        execute(north, f"CREATE TABLE {name} AS TABLE public.{name}")
    assert collect(north, grace=ZERO).objects_inherited == 2
    assert stored(engine, Run.raw, 3) == large("newer")
