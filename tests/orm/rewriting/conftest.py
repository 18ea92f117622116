import pytest

from labox_orm.core import defined_classes


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture(autouse=True)
def _isolated(storage, monkeypatch):
    """Let each test define its classes anew, and never wait for a row."""
    monkeypatch.setattr("labox_orm.orm.rewriting.PAUSES", (0, 0))
    before = set(defined_classes)
    yield
    for class_id in set(defined_classes) - before:
        del defined_classes[class_id]


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr("labox_orm.orm.batches.BATCH_ROWS", 2)
