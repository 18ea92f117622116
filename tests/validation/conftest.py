import pytest
from sqlalchemy.orm import DeclarativeBase

from labox_orm import StorableMixin
from labox_orm.orm import ModelMixin
from tests.validation.garage import fill


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture
def garage(engine, storage):
    """An engine whose database has one car, with an owner, two tags and a manual."""
    fill(engine)
    storage.calls.clear()
    return engine


@pytest.fixture
def base():
    """A declarative base of the test's own, with both mixins."""

    class Base(ModelMixin, StorableMixin, DeclarativeBase):
        pass

    yield Base
    Base.registry.dispose()
