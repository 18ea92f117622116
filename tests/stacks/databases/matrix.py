"""Run the suite's cases for MariaDB and PostgreSQL on other servers, which this starts.

    python -m tests.stacks.databases.matrix [mysql-9] [postgresql-18] [pgbouncer] [pytest's options]

Without a name it takes all three in turn.
"""

import os
import subprocess
import sys
from contextlib import contextmanager

from tests.fixtures.servers import mysql_9, pgbouncer, postgres, postgres_18


@contextmanager
def pooled_postgres():
    with postgres() as server, pgbouncer(server) as url:
        yield url


WITH_A_MARIADB_URL = "test_revision_of_release_1_meets_any_tables and mariadb-2"

SERVERS = {
    "mysql-9": (mysql_9, "LABOX_TEST_MYSQL_URL", f"mariadb and not ({WITH_A_MARIADB_URL})"),
    "postgresql-18": (postgres_18, "LABOX_TEST_POSTGRES_URL", "postgresql"),
    "pgbouncer": (pooled_postgres, "LABOX_TEST_POSTGRES_URL", "postgresql"),
}


def main(arguments):
    options = [it for it in arguments if it not in SERVERS]
    failed = []
    for name in [it for it in arguments if it in SERVERS] or SERVERS:
        start, variable, cases = SERVERS[name]
        print(f"On {name}:", flush=True)
        with start() as url:
            environment = os.environ | {variable: url.render_as_string(hide_password=False)}
            if name == "pgbouncer":
                environment["LABOX_TEST_PGBOUNCER"] = "1"
            command = [sys.executable, "-m", "pytest", "-q", "-k", cases, *options]
            if subprocess.run(command, env=environment).returncode:
                failed.append(name)
    return f"Failed on {', '.join(failed)}." if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
