import errno

import pytest
from sqlalchemy import create_engine, event, select
from sqlalchemy.exc import IntegrityError, OperationalError
from sqlalchemy.orm import Session

from labox_orm import ManifestRecord, SerializationError, StorableStream, StorageError
from tests.fixtures.app import Run, Trial, add, count, in_both_modes, stored, with_real_transactions
from tests.fixtures.databases import only_on

V1, V2, V3 = (Trial(site=f"v{n}") for n in (1, 2, 3))


@in_both_modes
@pytest.mark.parametrize("flush", [False, True])
@pytest.mark.parametrize("end", ["rollback", "close"])
def test_uncommitted_row_leaves_nothing(app, storage, flush, end):
    session = Session(app)
    session.add(Run(id=1, trial=V1, raw=bytes(100_000)))
    if flush:
        session.flush()
        assert len(storage.files()) == 2
    getattr(session, end)()

    assert (count(app, Run), count(app), storage.files()) == (0, 0, [])


def test_refused_write_fails_the_commit_and_session_recovers(app, storage):
    def full_disk(operation, key):
        if operation == "write" and key.endswith(".bin"):
            raise OSError(errno.ENOSPC, "No space left on device")

    storage.before = full_disk
    with Session(app) as session:
        run = Run(id=1, trial=V1, raw=bytes(100_000))
        session.add(run)
        with pytest.raises(StorageError, match=r"Run\.raw.*No space left") as caught:
            session.commit()
        assert caught.value.__cause__.errno == errno.ENOSPC
        session.rollback()
        assert (count(app, Run), count(app), storage.files()) == (0, 0, [])

        storage.before = lambda operation, key: None
        session.add(run)
        session.commit()
    assert stored(app) == V1


def test_row_that_breaks_a_constraint_leaves_no_object(app, storage):
    add(app, Run(id=1, name="taken"))
    with Session(app) as session:
        run = Run(id=2, name="taken", trial=V1)
        session.add(run)
        with pytest.raises(IntegrityError):
            session.commit()
        session.rollback()
        assert storage.files() == []

        run.name = "free"
        session.add(run)
        session.commit()
    assert stored(app, key=2) == V1


@in_both_modes
def test_replaced_body_survives_rollback(app, storage):
    add(app, Run(id=1, trial=V1))
    files = storage.files()
    with Session(app) as session:
        run = session.get(Run, 1)
        run.trial = V2
        session.flush()
        session.rollback()
        assert run.trial == V1
    assert (stored(app), storage.files()) == (V1, files)


@in_both_modes
def test_replaced_body_survives_outer_rollback_of_released_savepoint(app, storage):
    add(with_real_transactions(app), Run(id=1, trial=V1))
    files = storage.files()
    with Session(app) as session:
        run = session.get(Run, 1)
        with session.begin_nested():
            run.trial = V2
        session.rollback()
        assert run.trial == V1
    assert (stored(app), storage.files()) == (V1, files)


@only_on("sqlite")
def test_savepoint_that_the_driver_commits_keeps_its_body(app):
    # Python's sqlite3 begins no transaction for a SAVEPOINT, so releasing it commits.
    add(app, Run(id=1, name="v1", trial=V1))
    with Session(app) as session:
        run = session.get(Run, 1)
        with session.begin_nested():
            run.name, run.trial = "v2", V2
        session.rollback()
    assert (stored(app, Run.name), stored(app)) == ("v2", V2)


def test_savepoint_rollback_removes_only_its_own_bodies(app, storage):
    with Session(app) as session:
        run = Run(id=1, trial=V1)
        session.add(run)
        outer = session.begin_nested()
        files = storage.files()
        with session.begin_nested():
            run.trial = V2
        run.trial = V3
        session.flush()
        outer.rollback()
        assert (run.trial, storage.files()) == (V1, files)
        session.commit()
    assert (stored(app), count(app)) == (V1, 1)


@only_on("postgresql", "mariadb")
def test_two_sessions_affect_only_their_own_bodies(app, storage):
    with Session(app) as one, Session(app) as other:
        one.add(Run(id=1, raw=bytes(100_000)))
        other.add(Run(id=2, raw=bytes(100_000)))
        one.flush()
        other.flush()
        other.rollback()
        one.commit()
    assert (stored(app, Run.raw), len(storage.files())) == (bytes(100_000), 1)


@in_both_modes
@pytest.mark.parametrize("step", ["refresh", "expire", "expunge"])
def test_last_of_several_flushed_values_loads(app, step):
    with Session(app) as session:
        run = Run(id=1)
        session.add(run)
        for value in (V1, V2, V3):
            run.trial = value
            session.flush()
        getattr(session, step)(run)
        assert run.trial == session.get(Run, 1).trial == V3
        session.commit()
    assert stored(app) == V3


@in_both_modes
def test_entity_can_be_added_again_after_rollback(app):
    add(app, Run(id=9, raw=b"shared"))
    with Session(app) as session:
        ref = session.scalar(select(Run.raw))
        run = Run(id=1, trial=V1, raw=ref, log=StorableStream([1, 2]))
        session.add(run)
        session.flush()
        session.rollback()
        assert (run.trial, list(run.log.value_stream)) == (V1, [1, 2])
        session.add(run)
        session.commit()
    assert (stored(app), stored(app, Run.raw)) == (V1, b"shared")
    assert list(stored(app, Run.log).value_stream) == [1, 2]


@only_on("sqlite")
@pytest.mark.parametrize(
    "source", [lambda: (n for n in [1]), lambda: iter([1]), lambda: map(int, "1")]
)
def test_used_up_stream_never_becomes_an_empty_body(app, source):
    with Session(app) as session:
        run = Run(id=1, log=StorableStream(source()))
        session.add(run)
        session.flush()
        session.rollback()
        session.add(run)
        with pytest.raises(SerializationError, match=r"Run\.log.*read already"):
            session.commit()
    assert count(app, Run) == 0


@only_on("sqlite", "postgresql")
def test_commit_of_unknown_outcome_keeps_the_bodies(app, monkeypatch):
    commit = app.dialect.do_commit

    def commit_then_drop(connection):
        commit(connection)
        raise app.dialect.loaded_dbapi.OperationalError("the connection dropped")

    with Session(app) as session, monkeypatch.context() as patch:
        patch.setattr(app.dialect, "do_commit", commit_then_drop)
        session.add(Run(id=1, trial=V1))
        with pytest.raises(OperationalError):
            session.commit()
        session.rollback()
    assert stored(app) == V1


@pytest.mark.parametrize("end", ["rollback", "close"])
def test_rollback_on_an_autocommit_connection_keeps_the_bodies(app, end):
    session = Session(app.execution_options(isolation_level="AUTOCOMMIT"))
    session.add(Run(id=1, trial=V1))
    session.flush()
    assert stored(app) == V1
    getattr(session, end)()
    session.close()
    assert stored(app) == V1


@only_on("sqlite")
def test_manifest_is_never_visible_before_its_row_on_autocommit_sqlite(app):
    engine = create_engine(app.url, isolation_level="AUTOCOMMIT")
    seen = []

    @event.listens_for(engine, "before_cursor_execute")
    def look(connection, cursor, statement, *rest):
        if statement.startswith("INSERT INTO runs"):
            seen.append(count(app))

    add(engine, Run(id=1, name="taken", trial=V1))
    with pytest.raises(IntegrityError):
        add(engine, Run(id=2, name="taken", trial=V2))
    assert (seen, count(app)) == ([0, 1], 1)


def test_session_in_an_outer_transaction_leaves_the_bodies_to_it(app):
    with app.connect() as connection:
        connection.begin()
        with Session(connection) as session:
            session.add(Run(id=1, trial=V1))
            session.flush()
        connection.commit()
    assert stored(app) == V1


@only_on("postgresql")
def test_session_that_joins_with_a_savepoint(app, storage):
    with (
        app.begin() as connection,
        Session(connection, join_transaction_mode="create_savepoint") as s,
    ):
        s.add(Run(id=1, trial=V1))
        s.commit()
        s.add(Run(id=2, trial=V2))
        s.flush()
        s.rollback()
    assert (stored(app), count(app, ManifestRecord), len(storage.files())) == (V1, 1, 1)
