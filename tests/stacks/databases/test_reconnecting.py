"""Long commands go on after the server has ended their connection."""

import json
import threading
from contextlib import ExitStack

import pytest
from sqlalchemy import JSON, event
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import labox_orm
from labox_orm import (
    BusyError,
    ConfigurationError,
    Registry,
    StorableFile,
    StorableMixin,
    StorableType,
    backfill,
    collect,
    move,
    repair,
    rewrite,
    save,
    verify,
)
from labox_orm.builtin import FileStorage
from labox_orm.cli import main
from tests.fixtures.app import Base, Run, add, stored
from tests.fixtures.databases import run
from tests.fixtures.servers import free_ports, needed, postgres_home, postgres_in
from tests.stacks.databases.support import MYSQL, POSTGRES, end_connections, engine_for, on
from tests.upkeep.support import ZERO, assert_tidy, execute, kinds, large, small

VALUES = {1: small("a"), 2: large("b")}


@pytest.fixture
def target(storage, tmp_path):
    target = FileStorage(tmp_path / "new", name="new")
    labox_orm.configure(registry=Registry(storages=[storage, target], default_storage=storage))
    return target


def fill(engine):
    add(engine, *(Run(id=key, raw=raw) for key, raw in (VALUES | {3: small("c")}).items()))
    execute(engine, "DELETE FROM runs WHERE id = 3")


def values(engine):
    return {key: stored(engine_for(engine.url), Run.raw, key) for key in VALUES}


def at_first(storage, wanted, action):
    """Act at a storage's next operation of one kind. Return a list that gets the result."""
    results, lock = [], threading.Lock()

    def before(operation, key):
        with lock:
            if operation == wanted and not results:
                results.append(action())

    storage.before = before
    return results


def cut_at_first(storage, operation, engine):
    return at_first(storage, operation, lambda: end_connections(engine.url))


@on("mysql_9", "pg8000", also=POSTGRES + MYSQL)
def test_upkeep_goes_on_after_a_cut_during_its_storage_work(app, storage, target, tmp_path):
    fill(app)
    assert end_connections(app.url)  # The pool's connection is dead at the start too.
    cuts = cut_at_first(storage, "read", app)
    report = collect(app, grace=ZERO)
    assert (report.problems, report.packs_rewritten, all(cuts), len(cuts)) == ((), 1, True, 1)

    [path] = (it for it in storage.files() if it.suffix == ".bin")
    (backup := tmp_path / "backup" / path.relative_to(storage.folder)).parent.mkdir(parents=True)
    path.rename(backup)
    cut_at_first(storage, "read", app)
    assert [it.rows for it in verify(app).problems] == [(("runs", "raw", 2),)]
    cut_at_first(storage, "write", app)
    assert repair(app, tmp_path / "backup").objects_repaired == 1

    cut_at_first(storage, "read", app)
    report = move(app, storage.name, "new")
    assert (report.problems, report.contents_moved) == ((), 2)
    assert collect(app, grace=ZERO).ok
    assert (values(app), storage.files()) == (VALUES, [])


@on("postgresql_18", also=POSTGRES + MYSQL)
def test_move_copies_for_longer_than_the_idle_timeout(app, storage, target):
    fill(app)
    engine = engine_for(app.url)

    @event.listens_for(engine, "connect")
    def limit(driver, record):
        if not waited:
            on_postgres = engine.name == "postgresql"
            setting = "idle_session_timeout = 500" if on_postgres else "wait_timeout = 3"
            driver.cursor().execute(f"SET SESSION {setting}")
            driver.commit()

    app.dispose()
    waited = at_first(storage, "read", lambda: end_connections(app.url, kill=False))
    report = move(engine, storage.name, "new")
    assert (report.problems, report.objects_moved, len(waited)) == ((), 2, 1)
    assert values(app) == VALUES


def cut_at_statement(engine, marker):
    """End the connection once, just before the first statement that has some words."""
    cuts = []

    @event.listens_for(engine, "before_cursor_execute")
    def cut(connection, cursor, statement, *rest):
        if marker in statement and not cuts:
            cuts.append(end_connections(engine.url))

    return cuts


@on("postgresql_18", also=POSTGRES + MYSQL)
def test_cut_within_a_transaction_repeats_a_read_and_reports_a_write(app, storage, target):
    fill(app)
    cuts = cut_at_statement(app, "min(labox_contents.content_type)")
    report = verify(app)
    assert (report.problems, report.contents_checked, len(cuts)) == ((), 3, 1)

    cut_at_statement(app, "UPDATE labox_contents")
    report = move(app, storage.name, "new")
    assert kinds(report) == ["busy"]
    assert "connection to the database was lost" in report.problems[0].message
    assert move(app, storage.name, "new").ok
    assert values(app) == VALUES


@on("postgresql_18")
def test_new_connection_to_another_database_stops_the_run(app, storage):
    fill(app)
    files = storage.files()

    def swap():
        run(app.url, "UPDATE labox_schema SET database_id = gen_random_uuid()")
        end_connections(app.url)

    at_first(storage, "size", swap)
    with pytest.raises(ConfigurationError, match="a database with another id"):
        collect(app, grace=ZERO)
    assert storage.files() == files


@on("postgresql_18")
def test_restart_of_the_server_is_waited_for(backend, storage, monkeypatch):
    [port] = free_ports(1)
    with needed(postgres_home()) as home, ExitStack() as server:
        engine = engine_for(server.enter_context(postgres_in(*home, port=port)))
        Base.metadata.create_all(engine)
        fill(engine)
        run(engine.url, "CHECKPOINT")
        refused = []

        @event.listens_for(engine, "handle_error")
        def start_again(context):
            if context.connection is None and not refused:
                refused.append(server.enter_context(postgres_in(*home, port=port)))

        at_first(storage, "read", server.close)
        assert (collect(engine, grace=ZERO).problems, len(refused)) == ((), 1)
        assert values(engine) == VALUES
        assert_tidy(engine, storage)

        monkeypatch.setattr("labox_orm.db.transactions._PAUSES", (0, 0))
        at_first(storage, "read", server.close)
        [problem] = verify(engine).problems
        assert (problem.kind, "once the server is back" in problem.message) == ("busy", True)


def notes_table(**options):
    class Notes(StorableMixin, DeclarativeBase):
        pass

    class Note(Notes):
        __tablename__ = "notes"
        id: Mapped[int] = mapped_column(primary_key=True)
        old = mapped_column(JSON)
        new = mapped_column(StorableType(options.pop("cls", dict), **options))

    return Note


@on("postgresql_18", also=POSTGRES + MYSQL)
def test_backfill_and_rewrite_repeat_the_batch_that_was_cut(engine, storage, monkeypatch):
    Note = notes_table()
    Note.metadata.create_all(engine)
    add(engine, *(Note(id=n, old={"n": n}) for n in (1, 2, 3)))
    end_connections(engine.url)
    cuts = cut_at_first(storage, "write", engine)
    report = backfill(engine, Note.old, Note.new)
    assert (report.problems, report.rows_filled, len(cuts)) == ((), 3, 1)

    Note = notes_table(cls=dict[str, float])
    add(engine, Note(id=4, new={"n": 4.0}))
    for operation, dry_run in (("read", True), ("write", False)):
        cuts = cut_at_first(storage, operation, engine)
        report = rewrite(engine, Note.new, dry_run=dry_run)
        assert (report.problems, report.rows_rewritten, report.rows_unchanged) == ((), 3, 1)
        assert len(cuts) == 1
    assert [stored(engine, Note.new, n) for n in (1, 2, 3)] == [{"n": 1.0}, {"n": 2.0}, {"n": 3.0}]

    monkeypatch.setattr("labox_orm.db.transactions._PAUSES", (0,))
    add(engine, Note(id=5, old={"n": 5}))
    storage.before = lambda operation, key: operation == "write" and end_connections(engine.url)
    with pytest.raises(BusyError, match="longer idle timeout"):
        backfill(engine, Note.old, Note.new)


@on("postgresql_18", also=MYSQL)
def test_export_follows_an_object_that_moved_while_its_connection_died(
    app, storage, target, tmp_path, capsys
):
    with Session(app) as session, session.begin():
        manifest_id = save(session, StorableFile(large("a"), filename="a.bin")).id

    def move_away():
        storage.before = lambda operation, key: None
        assert move(app, storage.name, "new").ok
        assert collect(app, grace=ZERO).ok
        end_connections(app.url)

    at_first(storage, "read", move_away)
    url = app.url.render_as_string(hide_password=False)
    code = main(["--json", "--database", url, "export", str(manifest_id), str(tmp_path / "out")])
    assert (code, json.loads(capsys.readouterr().out)["problems"]) == (0, [])
    assert (tmp_path / "out" / "a.bin").read_bytes() == large("a")
    assert storage.files() == []
