import os
from pathlib import Path

import pytest

from tests.fixtures.app import Run, Trial, add
from tests.orm.tracking.support import Base


def pytest_collection_modifyitems(config, items):
    """Leave out one of the four cases of `in_both_modes`, as tracking has no SQL of its own."""
    if not os.environ.get("LABOX_TEST_THOROUGH"):
        here = Path(__file__).parent
        spared = {it for it in items if it.path.parent == here and "postgresql-sync" in it.name}
        config.hook.pytest_deselected(items=list(spared))
        items[:] = [it for it in items if it not in spared]


@pytest.fixture
def app(app):
    Base.metadata.create_all(app)
    add(app, Run(id=1, trial=Trial(site="north", counts=[1])))
    return app
