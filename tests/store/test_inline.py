"""Contents that are kept in the database."""

import asyncio
import io
import json
import os
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import Integer, create_engine, insert, select, text, update
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Session, joinedload, mapped_column

import labox_orm
from labox_orm import (
    ConfigurationError,
    ContentRecord,
    CorruptContentError,
    ManifestRecord,
    Registry,
    SerializationError,
    StorableFile,
    StorableMixin,
    StorableStream,
    StorableType,
    StorableValue,
    StorageError,
    history,
    load,
    migrations,
    preload,
)
from labox_orm.builtin import DatabaseStorage, FileStorage
from tests.fixtures.app import (
    Run,
    SpyStorage,
    Trial,
    add,
    async_engine_like,
    count,
    in_both_modes,
    statements,
    stored,
)
from tests.fixtures.databases import only_on

DATABASE, FOLDER = "labox.database@v1", "labox.file@v1"
NORTH, NOW = Trial(site="north"), timedelta(0)
DATA = bytes(range(256)) * 400
on_sqlite = only_on("sqlite")
pytestmark = pytest.mark.skipif(
    bool(os.environ.get("LABOX_TEST_VERSION_1")), reason="needs version 2"
)


class Paper(StorableMixin, type("Base", (DeclarativeBase,), {})):
    __tablename__ = "papers"
    id = mapped_column(Integer, primary_key=True)
    file = mapped_column(StorableType(StorableFile))
    wrapped = mapped_column(StorableType(StorableValue))


@pytest.fixture
def storage(tmp_path):
    storage = SpyStorage(tmp_path / "blobs", inline_threshold=1000)
    labox_orm.configure(storage=storage)
    return storage


@pytest.fixture
def app(app):
    Paper.metadata.create_all(app)
    return app


@pytest.fixture
def alone(app):
    """An application with no storage but its database."""
    labox_orm.configure(storage="database://")
    return app


def places(engine, attribute, key=1):
    with Session(engine) as session:
        manifest = getattr(session.get(attribute.class_, key), f"{attribute.key}_manifest")
        return [content.storage_name for content in manifest.contents]


def spoil(engine, data):
    with engine.begin() as connection:
        connection.execute(text("UPDATE labox_contents SET inline_data = :data"), {"data": data})


def test_small_values_cost_no_request_on_any_way_of_writing(app, storage):
    add(app, Run(id=1, trial=NORTH, raw=b"", notes={"n": 0}))
    with Session(app) as session:
        session.execute(insert(Run), [{"id": n, "raw": bytes([n, 0, 92])} for n in (2, 3)])
        session.execute(update(Run).filter_by(id=2).values(trial=Trial(site="south")))
        session.get(Run, 3).trial = session.scalar(select(Run.trial).filter_by(id=1))
        session.get(Run, 1).notes["n"] = 1
        session.commit()
    assert labox_orm.collect(app, grace=NOW).ok
    with Session(app) as session:
        runs = session.scalars(
            select(Run).order_by(Run.id).options(preload(Run.raw, Run.trial))
        ).all()
        assert [run.raw for run in runs] == [b"", b"\2\0\\", b"\3\0\\"]
        assert [run.trial.site for run in runs] == ["north", "south", "north"]
        assert [load(session, it) for it in history(runs[0], "notes")] == [{"n": 1}, {"n": 0}]
    assert storage.count("read", "write") == 0


@in_both_modes
def test_value_changes_place_as_it_grows_and_shrinks(app, storage):
    add(app, Run(id=1, trial=Trial(site="a")), Paper(id=1, wrapped=StorableValue([])))
    for counts, place in (([7] * 1000, FOLDER), ([], DATABASE)):
        with Session(app) as session:
            session.get(Run, 1).trial.counts[:] = counts
            session.get(Paper, 1).wrapped.value[:] = counts
            session.commit()
        assert places(app, Run.trial) == places(app, Paper.wrapped) == [place]
        assert stored(app).counts == stored(app, Paper.wrapped).value == counts


@on_sqlite
def test_value_keeps_the_storage_that_was_chosen_for_it(app, storage, tmp_path):
    private = FileStorage(tmp_path / "private", name="private", inline_threshold=1000)
    labox_orm.configure(registry=Registry(storages=[storage, private], default_storage=storage))
    add(app, Paper(id=1, wrapped=StorableValue([])))
    for name, value in (("storage", "private"), ("value", [7] * 1000)):
        with Session(app) as session:
            setattr(session.get(Paper, 1).wrapped, name, value)
            session.commit()
    assert places(app, Paper.wrapped) == ["private"]


@on_sqlite
def test_threshold_leaves_out_files_and_streams(app):
    add(app, Paper(id=1, file=StorableFile(b"x", "a.txt")), Run(id=1, log=StorableStream([1])))
    assert places(app, Paper.file) + places(app, Run.log) == [FOLDER, DATABASE, FOLDER]


@on_sqlite
def test_reading_writes_nothing_whatever_the_threshold_is_now(app, storage):
    add(app, Run(id=1, trial=NORTH))
    for registry in (Registry(), Registry(default_storage=FileStorage(storage.folder))):
        with Session(app, info={"labox": registry}) as session, statements(app) as sent:
            assert session.get(Run, 1).trial == NORTH
            session.commit()
        assert all(it.startswith("SELECT") for it in sent)
    with Session(app) as session:
        run = session.get(Run, 1)
        run.trial = run.trial.model_copy()
        session.commit()
    assert count(app) == 1


@only_on("postgresql")
def test_a_commit_adds_one_statement_and_a_load_is_one(app):
    add(app, Run(id=1, trial=NORTH))
    with statements(app) as sent:
        add(app, Run(id=2, trial=NORTH, notes={}))
    assert len(sent) == 2
    with Session(app) as session:
        run = session.get(Run, 2)
        with statements(app) as sent:
            assert run.trial == NORTH
    assert len(sent) == 1


@only_on("postgresql")
def test_tables_of_a_later_release_are_refused_by_that_statement(app):
    add(app, Run(id=1, trial=NORTH))
    with app.begin() as connection:
        connection.exec_driver_sql("UPDATE labox_schema SET version = 9, min_code_version = 9")
    with Session(app) as session:
        with pytest.raises(labox_orm.SchemaError, match="version 9"):
            labox_orm.save(session, NORTH)
        session.commit()
    assert count(app) == 1


@only_on("postgresql")
def test_the_manuals_view_shows_a_body_as_jsonb(app):
    page = (Path(__file__).parents[2] / "docs" / "small-values.md").read_text()
    view, query = re.findall(r"```sql\n(.*?)```", page, re.S)
    add(app, Run(id=1, trial=Trial(site="Zürich"), raw=b"\xff"), Run(id=2, notes={"a": "\0"}))
    with app.begin() as connection:
        connection.exec_driver_sql(view)
        assert connection.exec_driver_sql(query).all() == [(1, "Zürich")]
        assert len(connection.exec_driver_sql("SELECT body FROM labox_json").all()) == 1


def test_tables_of_version_1_refuse_it_and_a_downgrade_waits_for_a_move(app, storage):
    def migrate(step, to):
        with app.begin() as connection, Operations.context(MigrationContext.configure(connection)):
            step(to=to)

    add(app, Run(id=1, trial=NORTH))
    with pytest.raises(migrations.MigrationError, match="labox-orm move labox.database@v1"):
        migrate(migrations.downgrade, 1)
    assert labox_orm.move(app, DATABASE, FOLDER).ok
    migrate(migrations.downgrade, 1)
    with pytest.raises(labox_orm.SchemaError, match="After a downgrade, try again"):
        stored(app)
    assert stored(app) == NORTH
    with pytest.raises(labox_orm.SchemaError, match="needs version 2.*labox-orm upgrade"):
        add(app, Run(id=2, trial=NORTH))
    migrate(migrations.upgrade, 2)
    add(app, Run(id=2, trial=NORTH))
    assert (stored(app), stored(app, key=2), labox_orm.verify(app).ok) == (NORTH, NORTH, True)


def test_records_leave_the_bytes_until_they_are_opened(app, storage):
    add(app, Run(id=1, trial=NORTH, raw=DATA))
    with Session(app) as session, statements(app) as sent:
        query = select(ManifestRecord).options(joinedload(ManifestRecord.contents))
        records = {it.saved_for: it.contents[0] for it in session.scalars(query).unique()}
        assert not any("inline" in it for it in sent)
        small, large = records["runs.trial"].open(), records["runs.raw"].open()
        with pytest.raises(StorageError, match="has no URL"):
            records["runs.trial"].url()
    assert (json.load(small)["site"], large.read()) == ("north", DATA)


@pytest.mark.parametrize(("data", "kind"), [(b"{}", "corrupt"), (None, "missing")])
def test_damage_is_found_and_goes_no_further(app, data, kind):
    add(app, Run(id=1, trial=NORTH))
    spoil(app, data)
    error = CorruptContentError if data else labox_orm.MissingContentError
    with pytest.raises(error, match=r"Run\.trial.*in the database"):
        stored(app)
    with Session(app) as session, pytest.raises(error):
        session.execute(insert(Run).values(id=2, trial=session.scalar(select(Run.trial))))
    reports = [labox_orm.verify(app), labox_orm.verify(app, quick=True), labox_orm.repair(app)]
    for report in (*reports, labox_orm.move(app, DATABASE, FOLDER)):
        assert [(it.kind, it.rows[0].primary_key) for it in report.problems] == [(kind, 1)]
    with Session(app) as session:
        session.get(Run, 1).trial = NORTH
        session.commit()
    assert stored(app) == NORTH


def test_files_and_streams_in_the_database(alone, storage):
    add(
        alone,
        Paper(id=1, file=StorableFile(DATA, "a.bin")),
        Run(id=1, log=StorableStream(iter([1, 2]))),
    )
    assert list(stored(alone, Run.log).value_stream) == [1, 2]
    with Session(alone) as session:
        file = session.get(Paper, 1).file
        assert len(pickle.dumps(session.get(Paper, 1))) < 5000  # It has not fetched the bytes.
        session.add(Paper(id=2, file=file))
        session.commit()
    with file.open() as reader:
        assert (reader.seek(70_000), reader.read(3)) == (70_000, DATA[70_000:70_003])
    assert file.read() == b"".join(stored(alone, Paper.file, 2)) == DATA
    with pytest.raises(StorageError, match="has no URL"):
        file.url()
    assert (storage.calls, labox_orm.verify(alone).bytes_read > 2 * len(DATA)) == ([], True)


def test_file_is_read_through_its_session_while_that_is_open(alone):
    engine = create_engine(alone.url, pool_size=1, max_overflow=0, pool_timeout=0.1)
    with Session(engine) as session, ThreadPoolExecutor(1) as pool:
        session.execute(insert(Paper), [{"id": 1, "file": StorableFile(DATA)}])
        file = session.get(Paper, 1).file
        assert file.read() == pool.submit(file.read).result() == DATA
        session.commit()
        session.get(Paper, 1)
        assert file.read() == DATA
    assert file.read() == DATA
    engine.dispose()


def test_database_in_memory_needs_nothing_else():
    labox_orm.configure(storage=DatabaseStorage())
    Paper.metadata.create_all(engine := create_engine("sqlite://"))
    add(engine, Paper(id=1, file=StorableFile(DATA)))
    assert stored(engine, Paper.file).read() == DATA


@only_on("sqlite", "postgresql")
def test_async_code_reads_a_file_before_and_after_the_commit(alone):
    async def main():
        engine = async_engine_like(alone)
        async with AsyncSession(engine) as session:
            await session.execute(insert(Paper), [{"id": 1, "file": StorableFile(DATA)}])
            file = await (await session.get(Paper, 1)).awaitable_attrs.file
            found = list(await asyncio.gather(*(file.aread() for _ in range(4))))
            content = await session.scalar(select(ContentRecord).filter_by(content_key="data"))
            async with content.aopen() as reader:
                found.append(await reader.read())
            session.add(Paper(id=2, file=file))
            await session.commit()
        with pytest.raises(StorageError, match="aread"):
            file.read()
        found += [b"".join([it async for it in file]), await asyncio.to_thread(file.read)]
        await engine.dispose()
        return found

    assert asyncio.run(main()) == [DATA] * 7
    assert stored(alone, Paper.file, 2).read() == DATA


@on_sqlite
def test_rolled_back_entity_can_be_added_again(alone):
    class Pipe(io.RawIOBase):
        readinto, readable = io.BytesIO(DATA).readinto, lambda _: True

    with Session(alone) as session:
        session.add(paper := Paper(id=1, file=StorableFile(Pipe())))
        session.flush()
        session.rollback()
        assert count(alone) == 0
        session.add(paper)
        session.commit()
    assert stored(alone, Paper.file).read() == DATA


def test_the_limit_is_kept_without_losing_the_connection(alone, backend):
    def endless():
        while True:
            yield bytes(100_000)

    with Session(alone) as session:
        packet = backend == "mariadb" and session.scalar(text("SELECT @@max_allowed_packet"))
        limit = min(15 * 2**20, (packet - 8192) // 2 if packet else 2**30)
        for value in (bytes(limit + 1), StorableStream(endless())):
            with pytest.raises(SerializationError, match=f"more than the {limit:,} bytes"):
                labox_orm.save(session, value)
        session.add_all(Run(id=n, raw=b"'" * (limit // n)) for n in (1, 9))
        session.commit()
    assert stored(alone, Run.raw) == b"'" * limit


def test_move_takes_contents_out_of_the_database_and_into_it(alone, storage):
    add(alone, Paper(id=1, file=StorableFile(b"file", "a.txt")), Run(id=1, trial=NORTH, raw=DATA))
    labox_orm.configure(storage=storage)
    early = stored(alone, Paper.file)

    def check(place):
        assert {*places(alone, Paper.file), *places(alone, Run.trial), *places(alone, Run.raw)} == {
            place
        }
        assert labox_orm.collect(alone, grace=NOW).ok
        assert labox_orm.verify(alone).contents_checked == 4
        assert (stored(alone), stored(alone, Run.raw), early.read()) == (NORTH, DATA, b"file")

    report = labox_orm.move(alone, DATABASE, FOLDER)
    assert (report.ok, report.contents_moved) == (True, 4)
    assert sorted(path.suffix for path in storage.files()) == [".bin", ".pack", ".txt"]
    assert stored(alone, Paper.file).url().endswith(".txt")
    check(FOLDER)
    assert labox_orm.move(alone, FOLDER, DATABASE).contents_moved == 4
    check(DATABASE)
    assert storage.files() == []


def test_move_brings_back_nothing_that_was_erased_meanwhile(app, storage):
    add(app, Run(id=1, raw=b"kept"), Run(id=2, raw=b"secret"))
    with Session(app) as session:
        ref = session.scalar(select(Run.raw).filter_by(id=2))
        session.delete(session.get(Run, 2))
        session.commit()

    def erase(operation, key):
        if operation == "write":
            storage.before = lambda *_: None
            assert labox_orm.erase(app, ref).ok
            add(app, Run(id=3, raw=b"new"))

    storage.before = erase
    labox_orm.move(app, DATABASE, FOLDER)
    assert labox_orm.move(app, DATABASE, FOLDER).ok
    assert sorted(b"".join(it.read_bytes() for it in storage.files())) == sorted(b"keptnew")


def test_erase_names_the_copies_that_refs_have_made(app):
    add(app, Run(id=1, raw=b"secret"), Run(id=2, raw=b"secret"))
    with Session(app) as session:
        ref = session.scalar(select(Run.raw).filter_by(id=1))
        session.add_all([Run(id=3, raw=ref), gone := Run(id=4, raw=ref)])
        session.commit()
        session.delete(session.get(Run, 1))
        session.delete(gone)
        session.commit()
    report = labox_orm.erase(app, ref)
    [left] = report.problems
    assert (left.kind, [row.primary_key for row in left.rows]) == ("left", [3])
    assert (report.manifests_removed, report.bytes_erased, count(app)) == (2, 6, 2)


@on_sqlite
def test_erase_names_the_object_that_a_move_has_left(app, storage):
    with Session(app) as session:
        manifest = labox_orm.save(session, DATA).id
        session.commit()
    labox_orm.move(app, FOLDER, DATABASE)
    [left] = labox_orm.erase(app, manifest).problems
    assert storage.files() == [storage.folder / left.key]


@on_sqlite
def test_rewrite_follows_the_threshold(app, storage):
    labox_orm.configure(storage=FileStorage(storage.folder))
    add(app, Run(id=1, trial=NORTH))
    labox_orm.configure(storage=storage)
    assert [labox_orm.rewrite(app, Run.trial).rows_rewritten for _ in range(2)] == [1, 0]
    assert (places(app, Run.trial), stored(app)) == ([DATABASE], NORTH)


@pytest.mark.parametrize(
    ("location", "options"),
    [
        ("blobs", {"inline_threshold": 2**20 + 1}),
        ("blobs", {"inline_threshold": "8k"}),
        ("blobs", {"mirror": "database://"}),
        ("database://", {"mirror": "blobs"}),
        ("database://host/name", {}),
    ],
)
def test_unusable_options_are_refused(location, options):
    with pytest.raises(ConfigurationError):
        labox_orm.configure(storage=location, **options)
