import asyncio
import threading

import pytest
from sqlalchemy import select
from sqlalchemy.ext.asyncio import AsyncAttrs, AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import (
    LaboxError,
    StorableMixin,
    StorableStream,
    StorableType,
    ahistory,
    aload,
    asave,
    load,
    preload,
    save,
)
from tests.fixtures.app import Run, Trial, add, async_engine_like, count, stored

A, B = Trial(site="a"), Trial(site="b")


@pytest.fixture(params=["aiosqlite", "psycopg", "asyncpg"])
def driver(request):
    return request.param


@pytest.fixture
def backend(driver):
    return "sqlite" if driver == "aiosqlite" else "postgresql"


@pytest.fixture
def run_async(app, driver):
    """Run a coroutine function with an `AsyncSession`, on a new event loop."""

    async def main(scenario):
        engine = async_engine_like(app, driver)
        try:
            async with AsyncSession(engine) as session:
                return await asyncio.wait_for(scenario(session), 30)
        finally:
            await engine.dispose()

    return lambda scenario: asyncio.run(main(scenario))


def test_commit_read_replace_delete(run_async, app):
    async def scenario(session):
        run = Run(id=1, trial=A, raw=b"x")
        session.add(run)
        await session.commit()
        with pytest.raises(LaboxError, match=r"await obj\.awaitable_attrs\.trial"):
            _ = run.trial
        assert await run.awaitable_attrs.trial == A
        await session.commit()
        run.trial = B
        await session.commit()
        assert (await run.awaitable_attrs.trial_manifest).tags == {"site": "b"}
        assert [await aload(session, m) for m in await ahistory(run, "trial")] == [B, A]
        await session.delete(run)
        await session.commit()

    run_async(scenario)
    assert count(app, Run) == 0


def test_preload_streaming_results_and_edits(run_async, app):
    add(app, *(Run(id=n, trial=A, raw=b"x") for n in range(1, 6)))

    async def scenario(session):
        query = select(Run).options(preload(Run.trial)).execution_options(yield_per=2)
        async for run in await session.stream_scalars(query):
            run.trial.counts.append(run.id)
        with pytest.raises(LaboxError, match=r"preload\(Run\.raw\)"):
            _ = run.raw
        await session.commit()
        return await (await session.scalar(select(Run.trial).filter_by(id=5))).aload(session)

    assert run_async(scenario).counts == [5]


def test_standalone_functions_name_their_twins(run_async, app):
    async def scenario(session):
        manifest = await asave(session, A, tags={"n": 1})
        assert [content.content_key for content in manifest.contents] == ["body"]
        await session.commit()
        with pytest.raises(LaboxError, match="await asave"):
            save(session, A)
        with Session(app) as plain, pytest.raises(LaboxError, match="call load"):
            await aload(plain, manifest)
        return await aload(session, manifest)

    assert run_async(scenario) == A


def test_storage_never_blocks_the_loop(run_async, storage):
    async def scenario(session):
        loop = asyncio.get_running_loop()
        # This returns only if the loop is free to run the coroutine.
        storage.before = lambda *_: asyncio.run_coroutine_threadsafe(asyncio.sleep(0), loop).result(
            5
        )
        session.add(Run(id=1, trial=A, raw=bytes(10**5), log=StorableStream([1])))
        await session.commit()
        session.add(Run(id=2, trial=A, raw=bytes(10**5)))
        await session.flush()
        await session.rollback()
        run = await session.get(Run, 1)
        (await run.awaitable_attrs.trial).counts.append(1)
        assert [n async for n in (await run.awaitable_attrs.log).value_stream] == [1]
        await session.commit()

    run_async(scenario)
    assert {operation for operation, _ in storage.calls} == {"write", "read", "size", "delete"}


def test_async_iterable_is_consumed_on_the_caller_s_loop(run_async, app):
    async def scenario(session):
        places = set()

        async def numbers():
            async with asyncio.timeout(30):
                for n in range(3):
                    places.add((asyncio.get_running_loop(), asyncio.current_task()))
                    yield n

        stream = StorableStream(numbers())
        session.add(Run(id=1, log=stream))
        await session.commit()
        assert [loop for loop, _ in places] == [asyncio.get_running_loop()]
        assert [n async for n in stream.value_stream] == [0, 1, 2]

    run_async(scenario)
    assert list(stored(app, Run.log).value_stream) == [0, 1, 2]


@pytest.mark.parametrize("during", ["write", "stream"])
def test_cancelled_commit_leaves_no_row_without_bytes(run_async, app, storage, during):
    started, resume, closed = threading.Event(), threading.Event(), threading.Event()

    async def endless():
        try:
            yield 1
            started.set()
            await asyncio.Event().wait()
        finally:
            closed.set()

    def stall(operation, key):
        if operation == "write" and during == "write":
            started.set()
            resume.wait(10)
        if operation == "delete":
            closed.set()

    async def scenario(session):
        session.add(
            Run(id=1, trial=A, log=StorableStream(endless()) if during == "stream" else None)
        )
        commit = asyncio.create_task(session.commit())
        await asyncio.to_thread(started.wait, 10)
        commit.cancel()
        with pytest.raises(asyncio.CancelledError):
            await commit
        resume.set()
        assert await asyncio.to_thread(closed.wait, 10)
        await session.rollback()
        storage.before = lambda *_: None
        session.add(Run(id=2, trial=B))
        await session.commit()

    storage.before = stall
    run_async(scenario)
    assert (count(app, Run), count(app), stored(app, key=2)) == (1, 1, B)


def test_one_storage_serves_sync_code_and_several_loops(run_async, app):
    with Session(app) as session:
        first = save(session, b"0").id
        session.commit()

    async def scenario(session):
        manifest_id = (await asave(session, await aload(session, first) + b"1")).id
        await session.commit()
        return manifest_id

    ids = [run_async(scenario), run_async(scenario)]
    with Session(app) as session:
        assert [load(session, manifest_id) for manifest_id in ids] == [b"01", b"01"]


@pytest.mark.parametrize("driver", ["aiosqlite"])
@pytest.mark.parametrize("bases", [(AsyncAttrs, StorableMixin), (StorableMixin, AsyncAttrs)])
def test_base_with_async_attrs(run_async, app, bases):
    class Base(*bases, DeclarativeBase):
        pass

    class Item(Base):
        __tablename__ = "items"
        id: Mapped[int] = mapped_column(primary_key=True)
        data: Mapped[bytes] = mapped_column(StorableType(bytes))

    Base.metadata.create_all(app)
    add(app, Item(id=1, data=b"x"))

    async def scenario(session):
        return await (await session.get(Item, 1)).awaitable_attrs.data

    assert run_async(scenario) == b"x"
