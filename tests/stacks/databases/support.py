"""What the tests on other servers share."""

import time
import uuid
from contextlib import contextmanager, suppress

from sqlalchemy import NullPool, create_engine
from sqlalchemy.exc import DBAPIError

from tests.fixtures.databases import only_on, run
from tests.upkeep.support import THOROUGH

POSTGRES = ("postgresql_18", "pg8000")
MYSQL = ("mysql_9", "mariadb", "connector_on_mysql_9", "connector_on_mariadb")


def on(*quick, also=()):
    """Run a test on some servers, and under LABOX_TEST_THOROUGH on these others `also`."""
    return only_on(*dict.fromkeys((*quick, *also) if THOROUGH else quick))


def engine_for(url, **options):
    return create_engine(url, poolclass=NullPool, **options)


@contextmanager
def plain_role(url):
    """Yield the URL of a PostgreSQL user who may use all present tables, but owns none."""
    name = f"labox_test_{uuid.uuid4().hex[:12]}"
    run(url, f"CREATE USER {name}", f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {name}")
    try:
        yield url.set(username=name)
    finally:
        run(url, f"DROP OWNED BY {name}", f"DROP USER {name}")


def end_connections(url, *, kill=True):
    """End every connection to a database, or only wait for that. Return how many there were."""
    if url.get_backend_name() == "postgresql":
        others = (
            "SELECT pid FROM pg_stat_activity WHERE datname = current_database() "
            "AND backend_type = 'client backend' AND pid <> pg_backend_pid()"
        )
        end = "SELECT pg_terminate_backend({})"
    else:
        others = (
            "SELECT id FROM information_schema.processlist "
            "WHERE db = database() AND id <> connection_id()"
        )
        end = "KILL {}"
    with engine_for(url, isolation_level="AUTOCOMMIT").connect() as connection:
        found = connection.exec_driver_sql(others).scalars().all()
        for one in found if kill else ():
            with suppress(DBAPIError):  # It may have been on its way out.
                connection.exec_driver_sql(end.format(one))
        deadline = time.monotonic() + 60
        while set(found) & set(connection.exec_driver_sql(others).scalars()):
            assert time.monotonic() < deadline
            time.sleep(0.01)
    return len(found)
