import pytest

from tests.fixtures.app import Run, Trial, add
from tests.orm.tracking.support import Base


@pytest.fixture
def app(app):
    Base.metadata.create_all(app)
    add(app, Run(id=1, trial=Trial(site="north", counts=[1])))
    return app
