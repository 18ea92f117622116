"""More servers and drivers. `@only_on(...)` names each as its fixture does, without `_url`."""

import pytest

from labox_orm import Storage
from labox_orm.core.component import _declared
from tests.fixtures.databases import scratch_database
from tests.fixtures.servers import mysql_9, needed, pgbouncer, postgres_18


@pytest.fixture(autouse=True)
def _own_storages_only(monkeypatch):
    """Hide the storages that the classes of other tests declare, which `collect` would list."""
    monkeypatch.setitem(_declared, Storage, {})


@pytest.fixture(scope="session")
def postgres_18_server():
    with needed(postgres_18()) as url:
        yield url


@pytest.fixture(scope="session")
def mysql_9_server():
    with needed(mysql_9()) as url:
        yield url


@pytest.fixture(scope="session")
def pooler(postgres_18_server):
    with needed(pgbouncer(postgres_18_server)) as url:
        yield url


@pytest.fixture
def postgresql_18_url(postgres_18_server):
    with scratch_database(postgres_18_server) as url:
        yield url


@pytest.fixture
def mysql_9_url(mysql_9_server):
    with scratch_database(mysql_9_server) as url:
        yield url


@pytest.fixture
def pg8000_url(postgresql_18_url):
    return postgresql_18_url.set(drivername="postgresql+pg8000")


@pytest.fixture
def connector_on_mariadb_url(mariadb_url):
    return mariadb_url.set(drivername="mysql+mysqlconnector")


@pytest.fixture
def connector_on_mysql_9_url(mysql_9_url):
    return mysql_9_url.set(drivername="mysql+mysqlconnector")
