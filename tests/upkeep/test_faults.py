"""A fault at every statement, commit and storage call of a save, a collection and a move."""

import errno
from contextlib import suppress

import pytest
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

from labox_orm import StorageError
from tests.upkeep.stepping import LIVE, Doc, Scene, Steps
from tests.upkeep.support import large, small, usually_on


@pytest.fixture
def scene(engine, tmp_path):
    return Scene(engine, tmp_path)


@pytest.fixture(params=["refused", "dropped"])
def fault(request, engine):
    error = engine.dialect.loaded_dbapi.OperationalError

    def refused(call, driver):
        """The step has no effect."""
        if driver is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        if "COMMIT" in call.args or call.func.__name__ == "do_commit":
            driver.rollback()
        raise error("disk full")

    def dropped(call, driver):
        """The step takes effect, and then the connection is lost before the answer comes."""
        call()
        if driver is None:
            raise ConnectionResetError
        if call.func.__name__ != "do_commit":
            call.args[0].close()  # an open cursor would keep SQLite's lock
        driver.close()
        driver.cursor().execute("SELECT 1")  # for the driver's own error
        pytest.fail("a closed connection has answered")

    return {"refused": refused, "dropped": dropped}[request.param]


@usually_on("sqlite", "postgresql")
def test_save_commits_everything_or_nothing(scene, fault):
    steps, seen = Steps(scene, every=scene.engine.name == "sqlite"), set()
    changed = {1: small("new"), 2: large("new"), 5: large("dead"), 6: small("live")}
    for number in steps:
        committed = False
        with (
            suppress(DBAPIError, StorageError),
            steps.at(number, fault),
            Session(scene.engine) as session,
        ):
            docs = [session.get_one(Doc, key) for key in LIVE]
            for doc in docs:
                doc.body = changed[doc.id]
            session.add_all([Doc(id=5, body=large("dead")), Doc(id=6, body=scene.refs[1])])
            session.commit()
            committed = True
        if steps.reached == "COMMIT":
            committed = fault.__name__ == "dropped"
        assert scene.bodies() == (changed if committed else LIVE), steps.reached
        seen.add(steps.reached)
        scene.reset()
    assert committed
    assert {"write", "COMMIT"} <= seen


@pytest.mark.parametrize("work", ["collect", "move"])
@usually_on("sqlite")
def test_upkeep_loses_nothing_and_can_be_run_again(scene, fault, work):
    steps, seen = Steps(scene, every=scene.engine.name == "sqlite"), set()
    run = getattr(scene, work)
    for number in steps:
        is_ok = False
        with suppress(DBAPIError), steps.at(number, fault):
            is_ok = run().ok
        if is_ok and steps.reached:
            # It has reconnected, and so must have left nothing to do.
            assert fault.__name__ == "dropped", steps.reached
            assert (again := run()) == type(again)(), steps.reached
        assert is_ok or steps.reached
        assert scene.bodies() == LIVE, steps.reached
        seen.add(steps.reached)
        scene.reset(run if work == "move" else None)
    assert {"write", "COMMIT"} <= seen
