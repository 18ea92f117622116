"""What the upkeep tests share."""

import os
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta

import pytest
from sqlalchemy import Column, MetaData, Table, create_engine, select, text
from sqlalchemy.orm import Session

from labox_orm import ManifestRecord
from labox_orm.store import collect
from tests.fixtures.app import Run
from tests.fixtures.databases import only_on

THOROUGH = bool(os.environ.get("LABOX_TEST_THOROUGH"))
ZERO, WEEK = timedelta(0), timedelta(days=7)
BLOBS = ManifestRecord.metadata.tables["labox_blobs"]

VERSION_1 = bool(os.environ.get("LABOX_TEST_VERSION_1"))
needs_version_2 = pytest.mark.skipif(VERSION_1, reason="it needs tables of version 2")


def usually_on(*backends):
    """Narrow a slow test to some databases, unless LABOX_TEST_THOROUGH is set."""
    return only_on("sqlite", "postgresql", "mariadb") if THOROUGH else only_on(*backends)


def small(word):
    """Bytes that go into a pack, and that can be searched for."""
    return f"<{word}>".encode() * 10


def large(word):
    """Bytes that get an object of their own."""
    return f"<{word}>".encode() * 25_000


def sweep(engine, **options):
    """Collect, having checked that a dry run foretells the result."""
    options.setdefault("grace", ZERO)
    foretold = collect(engine, dry_run=True, **options)
    report = collect(engine, **options)
    assert report.problems == ()
    assert replace(foretold, dry_run=False) == report
    return report


def kinds(report):
    return [problem.kind for problem in report.problems]


def back_up(engine):
    """Return the rows of all tables."""
    (metadata := MetaData()).reflect(engine)
    with engine.connect() as connection:
        return {
            name: connection.execute(select(table)).mappings().all()
            for name, table in metadata.tables.items()
        }


def restore(engine, backup):
    """Replace the rows of these tables, with foreign keys unchecked as during a restore."""
    (metadata := MetaData()).reflect(engine)
    unchecked = {
        "postgresql": "SET LOCAL session_replication_role = replica",
        "mysql": "SET foreign_key_checks = 0",
    }
    with second_engine(engine) as other, other.begin() as connection:
        connection.exec_driver_sql(unchecked.get(engine.name, "SELECT 1"))
        for name, rows in backup.items():
            connection.execute(metadata.tables[name].delete())
            if rows:
                connection.execute(metadata.tables[name].insert(), rows)


def without_key(engine, table):
    """Make a table anew with its rows and primary key only, as `pg_restore --clean -t` may."""
    old = Table(table, MetaData(), autoload_with=engine)
    columns = [Column(it.name, it.type, primary_key=it.primary_key) for it in old.c]
    rows = back_up(engine)[table]
    old.drop(engine)
    Table(table, MetaData(), *columns).create(engine)
    restore(engine, {table: rows})


def execute(engine, *statements):
    with engine.begin() as connection:
        for statement in statements:
            connection.execute(text(statement) if isinstance(statement, str) else statement)


def assign(engine, key=1, **values):
    with Session(engine) as session:
        run = session.get_one(Run, key)
        for name, value in values.items():
            setattr(run, name, value)
        session.commit()


def ref_of(engine, attribute=Run.raw, key=1):
    with Session(engine) as session:
        return session.scalars(select(attribute).where(attribute.class_.id == key)).one()


def holds(storage, word):
    """Say whether a word's bytes are anywhere in the folder."""
    return any(small(word) in path.read_bytes() for path in storage.files())


def file_with(storage, word):
    [path] = (path for path in storage.files() if small(word) in path.read_bytes())
    return path


def key_of(storage, path):
    return path.relative_to(storage.folder).as_posix()


def assert_tidy(engine, *storages):
    """Check that there is an object for each row and no other, and that all its bytes are used."""
    with engine.connect() as connection:
        rows = connection.execute(
            select(*BLOBS.c["storage_key", "size"]).where(~BLOBS.c.tombstone)
        ).all()
        used = connection.exec_driver_sql(
            "SELECT DISTINCT blob_id, blob_offset, content_size FROM labox_contents "
            "WHERE blob_id IS NOT NULL"
        ).all()
    found = {
        key_of(storage, path): path.stat().st_size
        for storage in storages
        for path in storage.files()
    }
    assert found == {row.storage_key: row.size for row in rows}
    assert len({row.blob_id for row in used}) == len(rows)
    assert sum(row.content_size for row in used) == sum(found.values())


def snapshot(engine, storage):
    """Return all rows and files."""
    return back_up(engine), {path: path.read_bytes() for path in storage.files()}


@contextmanager
def second_engine(engine, url=None, **options):
    """Another engine. On SQLite, it soon gives up waiting for the lock."""
    if engine.dialect.name == "sqlite":
        options.setdefault("connect_args", {"timeout": 0.01})
    other = create_engine(url or engine.url, **options)
    try:
        yield other
    finally:
        other.dispose()
