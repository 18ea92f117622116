import os
import shutil
import subprocess
import sys
from pathlib import Path

import fsspec
import pytest
from sqlalchemy import NullPool, create_engine, text

EXAMPLE = Path(__file__).parents[2] / "examples" / "gapminder"


@pytest.fixture
def example(tmp_path):
    ignored = shutil.ignore_patterns("output", "__pycache__")
    return shutil.copytree(EXAMPLE, tmp_path / "gapminder", ignore=ignored)


def python(*args, **environment):
    done = subprocess.run(
        [sys.executable, *args], env=os.environ | environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def assert_complete(account):
    assert "a table of 142 countries" in account
    assert "Tagged Asia and long-lived: Hong Kong, China; Israel; Japan\n" in account
    assert account.count("Larger than 10 kB: gapminder") == 1
    assert account.endswith("loads 142 reports and the DataFrame. All equal the source.\n")


def test_demo_runs_twice_on_sqlite_and_a_folder(example):
    first = python(example / "demo.py")
    assert_complete(first)
    assert python(example / "demo.py") == first
    assert any(path.is_file() for path in (example / "output" / "blobs").rglob("*"))
    assert "No new upgrade" in python("-m", "alembic", "-c", example / "alembic.ini", "check")


def test_demo_runs_on_postgresql_and_s3(example, postgresql_url, s3_url):
    database = postgresql_url.render_as_string(hide_password=False)
    account = python(example / "demo.py", LABOX_DATABASE_URL=database, LABOX_STORAGE_URL=s3_url)
    assert_complete(account)

    with create_engine(postgresql_url, poolclass=NullPool).connect() as connection:
        assert connection.scalar(text("SELECT count(*) FROM labox_manifests")) == 143
    assert fsspec.filesystem("s3", skip_instance_cache=True).find(s3_url)
    assert not any((example / "output").iterdir())
