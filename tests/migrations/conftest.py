import pytest
from sqlalchemy import NullPool, create_engine

from tests.migrations.project import Project


@pytest.fixture
def engine(database_url):
    # Unpooled: an open SQLite connection answers PRAGMAs from the schema that it last saw.
    return create_engine(database_url, poolclass=NullPool)


@pytest.fixture
def project(tmp_path, engine, monkeypatch):
    # An edited revision must not be read from the bytecode of the same second.
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    return Project(tmp_path, engine)
