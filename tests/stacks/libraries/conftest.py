import pytest

from labox_orm import StorableFile
from tests.fixtures.app import Trial, add
from tests.stacks.libraries.pages import Page


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture
def pages(engine, storage):
    """An engine with two pages, of which the second has what the first must not show."""
    Page.metadata.create_all(engine)
    file, other = StorableFile(b"hello", "a.txt"), StorableFile(b"other", "secret.txt")
    add(
        engine,
        Page(id=1, title="old", trial=Trial(site="north"), notes={"a": 1}, file=file),
        Page(id=2, title="other", file=other),
    )
    return engine
