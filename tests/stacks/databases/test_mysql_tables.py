"""Tables with options of their own, and migrations that MySQL cannot roll back."""

import pytest
from sqlalchemy import Engine, event

from labox_orm import ConfigurationError, ManifestRecord, collect, migrations
from tests.fixtures.app import add, stored
from tests.migrations.project import Project, describe, entity, fresh, operate, storable
from tests.stacks.databases.support import MYSQL, on
from tests.upkeep.support import THOROUGH, ZERO, execute

OPTIONS = [{"mysql_charset": "latin1"}, {"mysql_collate": "utf8mb4_unicode_ci"}]
PARTITIONED = {"mysql_partition_by": "HASH(id)", "mysql_partitions": "2"}


@pytest.fixture
def project(tmp_path, engine):
    return Project(tmp_path, engine)


def assert_works(engine, Run, name):
    add(engine, Run(id=1, **{name: b"a"}), Run(id=2, **{name: b"b"}))
    execute(engine, f"DELETE FROM {Run.__tablename__} WHERE id = 2")
    report = collect(engine, grace=ZERO)
    assert (report.problems, report.manifests_removed) == ((), 1)
    assert stored(engine, getattr(Run, name)) == b"a"


@on("mysql_9", "mariadb", also=MYSQL)
def test_table_with_its_own_character_set_or_collation(engine, storage):
    for number, options in enumerate(OPTIONS):
        Run = entity(table=f"runs_{number}", trace=storable(), __table_args__=options)
        Run.metadata.create_all(engine)
        assert_works(engine, Run, "trace")

    execute(engine, f"ALTER DATABASE {engine.url.database} CHARACTER SET utf8mb3")
    Run = entity(trace=storable())
    Run.metadata.create_all(engine)
    assert_works(engine, Run, "trace")


@on("mariadb", also=MYSQL)
@pytest.mark.parametrize("options", OPTIONS if THOROUGH else OPTIONS[:1])
def test_revisions_for_such_a_table(project, storage, options):
    project.migrate(entity(trace=storable(), __table_args__=options))
    project.migrate(entity(trace=storable(), plot=storable(), __table_args__=options))
    Run = entity(trace=storable(), plot=storable(nullable=False), __table_args__=options)
    project.migrate(Run)
    assert project.references() == ["plot", "trace"]
    assert_works(project.engine, Run, "plot")


@on("mysql_9", also=MYSQL)
@pytest.mark.parametrize(
    ("options", "kind"), [(PARTITIONED, "partitioned"), ({"mysql_engine": "MyISAM"}, "MyISAM")]
)
def test_table_that_can_have_no_foreign_key_is_explained(project, options, kind):
    cause = f"runs.trace needs a foreign key.*a {kind} table cannot have.*table of its own"
    with pytest.raises(ConfigurationError, match=cause):
        entity(trace=storable(), __table_args__=options).metadata.create_all(project.engine)
    entity(__table_args__=options).metadata.create_all(project.engine)
    project.revise(entity(trace=storable(), __table_args__=options))
    with pytest.raises(ConfigurationError, match=cause):
        project.upgrade()
    assert project.columns() == ["id", "name"]


@on("mysql_9", also=MYSQL)
def test_first_migration_that_fails_half_way_runs_again(project, storage):
    expected = fresh(project.engine)
    Run = entity(trace=storable())
    project.revise(Run)
    failures = ["INSERT INTO labox_schema", "ADD COLUMN min_code_version"]
    if THOROUGH:
        failures[:0] = ["EXISTS labox_blobs", "INDEX ix_labox_contents", "EXISTS ix_labox_contents"]

    def fail(connection, cursor, statement, *rest):
        if any(it in statement for it in failures):
            failures[:] = [it for it in failures if it not in statement]
            raise KeyboardInterrupt

    event.listen(Engine, "before_cursor_execute", fail)
    try:
        while any("labox_contents" not in it for it in failures):
            with pytest.raises(KeyboardInterrupt):
                project.upgrade()
    finally:
        event.remove(Engine, "before_cursor_execute", fail)
    project.upgrade()
    assert describe(project.engine) == expected
    assert_works(project.engine, Run, "trace")


@on("mysql_9")
def test_first_step_meets_tables_that_have_lost_their_row(engine):
    ManifestRecord.metadata.create_all(engine)
    expected = describe(engine)
    execute(engine, "DELETE FROM labox_schema")
    operate(engine, migrations.upgrade, to=2)
    assert describe(engine) == expected
