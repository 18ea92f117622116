"""Writers, readers and collectors, each let in at every step of another."""

import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from sqlalchemy import event, select
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from labox_orm import LaboxError, collect, load
from tests.fixtures.app import add
from tests.fixtures.databases import only_on
from tests.upkeep.stepping import LIVE, Doc, Scene, Steps, pins
from tests.upkeep.support import THOROUGH, ZERO, large, second_engine, small, usually_on


@pytest.fixture
def scene(engine, tmp_path):
    return Scene(engine, tmp_path)


@pytest.fixture
def other(engine):
    with second_engine(engine) as other:
        yield other


def save_equal_to_dead(scene, session):
    session.add_all([Doc(id=5, body=large("dead")), Doc(id=8, body=small("new"))])
    session.flush()
    return {5: large("dead"), 8: small("new")}


def share_refs(scene, session):
    session.add_all([Doc(id=6, body=scene.refs[3]), Doc(id=7, body=scene.refs[1])])
    session.flush()
    return {6: small("dead"), 7: small("live")}


def pin_dead(scene, session):
    session.execute(pins.insert().values(pinned=scene.refs[4]))
    return {}


def attempt(scene, engine, write, before_commit=lambda: None):
    """Return the rows that were added, or None if the writer failed cleanly."""
    with suppress(LaboxError, DBAPIError), Session(engine) as session:
        added = write(scene, session)
        before_commit()
        session.commit()
        return added
    return None


def race(scene, other, write, steps, number):
    """Have a writer flush just before a step of a collection, and commit after that has ended."""
    flushed, collected, writers = threading.Event(), threading.Event(), []

    def hold_on():
        flushed.set()
        collected.wait(0.1)  # a collector that waits for this writer gets its turn

    def let_in(call, driver):
        writers.append(pool.submit(attempt, scene, other, write, hold_on))
        writers[0].add_done_callback(lambda _: flushed.set())
        # After its first step, the collector may hold a lock that the writer waits for.
        flushed.wait(0.05 if number else None)
        return call()

    with ThreadPoolExecutor(1) as pool, steps.at(number, let_in):
        scene.collect()
        collected.set()
    return [writer.result() for writer in writers]


def check(scene, write, added):
    assert scene.bodies() == LIVE | (added or {})
    if write is pin_dead and added is not None:
        with Session(scene.engine) as session:
            assert load(session, session.scalars(select(pins)).one()) == large("dead")


@pytest.mark.parametrize("write", [save_equal_to_dead, share_refs, pin_dead])
@usually_on("postgresql")
def test_writer_that_flushes_at_any_step_of_a_collection(scene, other, write):
    if write is pin_dead and other.dialect.name == "sqlite":
        event.listen(other, "connect", lambda driver, _: driver.execute("PRAGMA foreign_keys = ON"))
    steps, outcomes = Steps(scene), set()
    for number in steps:
        for added in race(scene, other, write, steps, number):
            check(scene, write, added)
            outcomes.add(added is not None)
        scene.reset()
    assert True in outcomes
    assert False in outcomes or write is save_equal_to_dead


@pytest.mark.parametrize("level", ["default", "AUTOCOMMIT"])
@pytest.mark.parametrize("write", [save_equal_to_dead, share_refs])
@usually_on("sqlite")
def test_collection_at_any_step_of_a_writer(scene, other, write, level):
    engine = scene.engine
    if level != "default":
        engine = engine.execution_options(isolation_level=level)
    steps, outcomes = Steps(scene), set()

    def let_in(call, driver):
        with suppress(LaboxError):  # SQLite has one lock
            scene.collect(other)
        return call()

    for number in steps:
        with steps.at(number, let_in):
            added = attempt(scene, engine, write)
        check(scene, write, added)
        outcomes.add(added is not None)
        scene.reset()
    assert outcomes == {True, False}


@pytest.mark.parametrize("work", ["collect", "move"] if THOROUGH else ["collect"])
@usually_on("postgresql")
def test_second_collector_at_any_step_of_upkeep(scene, other, work):
    steps, run = Steps(scene), getattr(scene, work)
    problems = []

    def let_in(call, driver):
        problems.extend(scene.collect(other).problems)
        return call()

    for number in steps:
        with steps.at(number, let_in):
            problems.extend(run().problems)
        assert scene.bodies() == LIVE, steps.reached
        scene.reset(run if work == "move" else None)
    assert not {problem.kind for problem in problems} & {"missing", "corrupt"}


@usually_on("sqlite")
def test_move_and_collection_at_any_step_of_a_reader(scene, other):
    steps = Steps(scene, every=True)

    def let_in(call, driver):
        assert scene.move(other).ok
        assert scene.collect(other).ok
        assert scene.storages[0].files() == []
        return call()

    for number in steps:
        with steps.at(number, let_in), Session(scene.engine) as session:
            assert session.get_one(Doc, 1).body == LIVE[1]
        scene.reset()
    assert number >= 3


def test_collector_does_not_wait_for_an_open_transaction(scene, other):
    with Session(scene.engine) as session:
        added = save_equal_to_dead(scene, session) | share_refs(scene, session)
        report = scene.collect(other)
        session.commit()
    assert {p.kind for p in report.problems} == ({"busy"} if other.name == "sqlite" else set())
    assert scene.bodies() == LIVE | added
    scene.reset()


@only_on("postgresql")
def test_table_that_is_locked_cannot_be_checked_so_nothing_goes(scene, other):
    with scene.engine.begin() as connection:
        connection.exec_driver_sql("LOCK TABLE docs")
        report = scene.collect(other)
    assert [problem.kind for problem in report.problems] == ["busy"]
    assert (report.manifests_removed, report.orphans_removed) == (0, 0)


@only_on("postgresql")
def test_table_that_is_locked_later_ends_the_step_and_the_others_go_on(scene, other):
    with scene.engine.begin() as connection:

        def lock(step, done, total):
            if (step, done) == ("manifests", 0):
                connection.exec_driver_sql("LOCK TABLE docs")

        report = collect(other, grace=ZERO, progress=lock)
    assert [problem.kind for problem in report.problems] == ["busy"]
    assert (report.manifests_removed, report.orphans_removed) == (0, 1)


def before_statement(engine, pattern, action):
    """Act once, just before the first statement that matches. Return a list of the results."""
    results = []

    @event.listens_for(engine, "before_cursor_execute")
    def intercept(connection, cursor, statement, *rest):
        if not results and re.search(pattern, statement, re.S):
            results.append(action())

    return results


@only_on("postgresql")
def test_object_that_is_shared_just_before_the_collector_locks_it_stays(scene, other):
    written = before_statement(
        scene.engine,
        "FROM labox_blobs.*FOR UPDATE",
        lambda: attempt(scene, other, save_equal_to_dead),
    )
    assert scene.collect().ok
    assert scene.bodies() == LIVE | written[0]
    assert sum(path.read_bytes() == large("dead") for path in scene.files()) == 1


@only_on("postgresql")
def test_ref_whose_object_is_moved_just_before_it_is_locked_gets_a_copy(scene, other):
    before_statement(
        scene.engine, "FOR KEY SHARE", lambda: (scene.move(other), scene.collect(other))
    )
    add(scene.engine, Doc(id=9, body=scene.refs[2]))
    assert scene.bodies() == LIVE | {9: LIVE[2]}
