from datetime import UTC, datetime, timedelta

import pytest

from labox_orm import Storage
from labox_orm.core.component import _declared
from labox_orm.upkeep import clock


@pytest.fixture(autouse=True)
def _own_storages_only(monkeypatch):
    """Hide the storages that the classes of other tests declare, which `collect` would list."""
    monkeypatch.setitem(_declared, Storage, {})


@pytest.fixture
def wait(monkeypatch):
    """A function that lets days pass for the upkeep functions, and for the database's server."""
    passed = []
    monkeypatch.setattr(
        "labox_orm.upkeep.run.Run.now",
        staticmethod(lambda: datetime.now(UTC) + timedelta(sum(passed))),
    )
    real = clock.server_time
    monkeypatch.setattr(
        clock, "server_time", lambda it: (now := real(it)) and now + timedelta(sum(passed))
    )
    return lambda days: passed.append(days)


@pytest.fixture
def small_batches(monkeypatch):
    for module in ("db.transactions", "db", "upkeep.collection.orphans"):
        monkeypatch.setattr(f"labox_orm.{module}.BATCH_SIZE", 3)
    monkeypatch.setattr("labox_orm.db.transactions.WINDOW_SIZE", 3)
    monkeypatch.setattr("labox_orm.upkeep.objects._GROUP_SIZE", 4)
