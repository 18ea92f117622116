"""Writing to a storage and its mirror, and reading from whichever of them serves."""

import asyncio
import os
import pickle
import random
import signal
import subprocess
import sys
import textwrap
import threading
import time
import traceback
import tracemalloc
import warnings
from contextlib import suppress
from itertools import islice

import pytest
from sqlalchemy import select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Session

from labox_orm import (
    CorruptContentError,
    InvalidOptionError,
    LaboxWarning,
    MissingContentError,
    StorableFile,
    StorableStream,
    Storage,
    StorageError,
    aload,
    configure,
    load,
    preload,
    repair,
    save,
    verify,
)
from labox_orm.builtin import FileStorage, MemoryStorage, S3Storage
from labox_orm.testing import check_storage
from tests.fixtures.app import (
    Base,
    Run,
    SpyStorage,
    add,
    async_engine_like,
    count,
    stored,
    with_real_transactions,
)
from tests.fixtures.s3 import private_seaweedfs
from tests.fixtures.servers import needed
from tests.upkeep.support import THOROUGH, large, small

needs_version_2 = pytest.mark.skipif(
    bool(os.environ.get("LABOX_TEST_VERSION_1")), reason="A mirror needs version 2 of the tables."
)
pytestmark = needs_version_2

CHUNK = 256 * 1024
NOISE = random.Random(0).randbytes(200_000)
PATIENCE = 30
"""Seconds after which a wait counts as a hang."""


class Copy(SpyStorage):
    """A folder whose writes pass their chunks through `tap`."""

    tap = staticmethod(iter)

    def write(self, key, chunks, **options):
        super().write(key, self.tap(chunks), **options)

    def objects(self):
        return {it.relative_to(self.folder).as_posix(): it.read_bytes() for it in self.files()}

    def go_down(self, *operations):
        def refuse(operation, key):
            if not operations or operation in operations:
                raise ConnectionError("no route")

        self.before = refuse

    def come_back(self):
        self.before, self.tap = lambda operation, key: None, iter


class WriteOnce(Storage):
    """A user's storage, which refuses to overwrite."""

    name = "tests.write-once@v1"

    def __init__(self, **options):
        super().__init__(**options)
        self.objects = {}

    def write(self, key, chunks, *, size, content_type):
        assert key not in self.objects
        self.objects[key] = b"".join(chunks)

    def read(self, key, start, end):
        if key not in self.objects:
            raise FileNotFoundError(key)
        return self.objects[key][start:end]

    def size(self, key):
        return len(self.objects[key]) if key in self.objects else None

    def delete(self, key):
        self.objects.pop(key, None)

    def keys(self, prefix):
        return (key for key in list(self.objects) if key.startswith(prefix))


def mirrored(tmp_path):
    storage = Copy(tmp_path / "blobs", mirror=Copy(tmp_path / "mirror"))
    configure(storage=storage)
    return storage


def flip(path, at=0):
    data = bytearray(path.read_bytes())
    data[at] ^= 1
    path.write_bytes(data)


HARMS = {
    "missing": lambda path: path.unlink(),
    "changed at the start": flip,
    "changed at the end": lambda path: flip(path, -1),
    "cut": lambda path: os.truncate(path, path.stat().st_size // 2),
    "emptied": lambda path: os.truncate(path, 0),
}


def harm(copy, how):
    if how == "down":
        copy.go_down()
    else:
        for path in copy.files():
            HARMS[how](path)


def failing_after(number, error):
    """Return a tap that fails after so many chunks, or with None after the last."""

    def tap(chunks):
        yield from islice(chunks, number)
        raise error

    return tap


def chunks(number=12):
    return (bytes([n % 256]) * CHUNK for n in range(number))


def saved(engine, value):
    with Session(engine) as session, session.begin():
        return save(session, value).id


def loaded(engine, manifest_id):
    with Session(engine) as session:
        return load(session, manifest_id)


def preloaded(engine):
    with Session(engine) as session:
        query = select(Run).options(preload(Run.raw)).order_by(Run.id)
        return [run.raw for run in session.scalars(query)]


def from_mirror():
    return pytest.warns(LaboxWarning, match="read from its mirror at .*labox-orm repair")


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture
def storage(tmp_path):
    return mirrored(tmp_path)


@pytest.fixture
def mirror(storage):
    return storage.mirror


@pytest.fixture
def streamed(storage, mirror, monkeypatch):
    """Have `NOISE` handed out in pieces before its hash is known, as a huge file is."""
    monkeypatch.setattr("labox_orm.store.read.content._MAX_CHECKED_FIRST", 0)
    storage.read_size, mirror.read_size = 30_000, 17_000


# Writing


def test_each_object_is_in_both_copies_before_the_commit(app, storage, mirror):
    with Session(app) as session:
        session.add_all([Run(raw=small("a"), log=StorableStream(chunks(2))), Run(raw=large("b"))])
        save(session, StorableFile(NOISE))
        save(session, StorableFile(b""))
        session.flush()
        assert len(storage.files()) == 7
        assert mirror.objects() == storage.objects()
        session.commit()
    assert preloaded(app) == [small("a"), large("b")]
    assert mirror.count("read") == 0


def test_rollback_and_savepoint_remove_both_copies(app, storage, mirror):
    with Session(with_real_transactions(app)) as session:
        session.add(Run(raw=small("a")))
        session.flush()
        kept = storage.objects()
        with session.begin_nested() as savepoint:
            session.add(Run(raw=large("b"), log=StorableStream(chunks(1))))
            session.flush()
            savepoint.rollback()
        assert storage.objects() == mirror.objects() == kept
        session.rollback()
    assert storage.files() == mirror.files() == []


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("after", [0, 6, None], ids=["start", "middle", "end"])
@pytest.mark.parametrize("part", ["storage", "mirror", "stream"])
def test_failed_stream_fails_the_commit_and_leaves_nothing(
    app, storage, mirror, part, after, error
):
    source, tap = chunks(), failing_after(after, error("it broke"))
    if part == "stream":
        source = tap(source)
    else:
        (storage if part == "storage" else mirror).tap = tap
    expected = StorageError if error is OSError and part != "stream" else error
    with pytest.raises(expected, match="it broke") as raised:
        add(app, Run(log=StorableStream(source)))
    assert ("The mirror of" in str(raised.value)) == (part == "mirror" and error is OSError)
    assert (count(app), storage.files(), mirror.files()) == (0, [], [])


@pytest.mark.parametrize("after", [0, None], ids=["start", "end"])
@pytest.mark.parametrize("parts", [[0], [1], [0, 1]], ids=["storage", "mirror", "both"])
def test_failed_values_fail_the_commit_and_leave_nothing(app, storage, mirror, parts, after):
    for part in parts:
        (storage, mirror)[part].tap = failing_after(after, OSError("it broke"))
    with pytest.raises(StorageError, match=r"Run\.raw.*it broke"):
        add(app, Run(raw=small("a")), Run(raw=large("b")), Run(raw=large("c")))
    assert (count(app), storage.files(), mirror.files()) == (0, [], [])


def test_failed_mirror_ends_an_endless_stream(app, mirror):
    mirror.go_down("write")
    with pytest.raises(StorageError, match="no route"):
        add(app, Run(log=StorableStream(chunks(10**9))))


@pytest.mark.skipif(os.name != "posix", reason="It sends a signal to a thread.")
@pytest.mark.parametrize("number", [1, 4, 12])
def test_ctrl_c_while_the_mirror_lags_leaves_no_thread_and_no_object(app, storage, mirror, number):
    interrupted, ended = threading.Event(), threading.Event()

    def interrupt(*_):
        interrupted.set()
        raise KeyboardInterrupt

    def lagging(chunks):
        try:
            time.sleep(0.1)  # Any moment must do. This one most likely finds the writer waiting.
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
            assert interrupted.wait(PATIENCE)
            yield from chunks
        finally:
            ended.set()

    mirror.tap = lagging
    before = signal.signal(signal.SIGUSR1, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            add(app, Run(log=StorableStream(chunks(number))))
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert ended.wait(PATIENCE)
    deadline = time.monotonic() + PATIENCE
    while any(names for _, _, names in os.walk(mirror.folder)):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    assert count(app) == 0


@pytest.mark.parametrize("kind", ["pack", "value", "stream"])
def test_copies_are_written_side_by_side(app, storage, mirror, kind):
    barrier = threading.Barrier(2, timeout=PATIENCE)

    def in_step(chunks):
        for chunk in chunks:
            barrier.wait()
            yield chunk
        barrier.wait()

    storage.tap = mirror.tap = in_step
    saved(app, {"pack": small("a"), "value": NOISE, "stream": StorableStream(chunks())}[kind])
    assert mirror.objects() == storage.objects()


def test_big_stream_takes_constant_memory(app, storage, mirror):
    storage.tap = mirror.tap = lambda chunks: (chunk[:1] for chunk in chunks)
    add(app, Run(log=StorableStream(chunks(1))))
    tracemalloc.start()
    try:
        add(app, Run(log=StorableStream(chunks(400))))
        assert tracemalloc.get_traced_memory()[1] < 20 * CHUNK
    finally:
        tracemalloc.stop()
    assert max(map(len, mirror.objects().values())) == 400


def test_more_large_values_than_threads_are_written_and_read(app):
    storage = WriteOnce(mirror=WriteOnce())
    storage.read_size = storage.mirror.read_size = 50_000
    configure(storage=storage)
    values = [NOISE[n : n + 70_000] for n in range(200)]
    add(app, *(Run(id=n + 1, raw=value) for n, value in enumerate(values)))
    assert storage.objects == storage.mirror.objects
    storage.objects.clear()
    with from_mirror():
        assert preloaded(app) == values
    assert repair(app).objects_repaired == 200


def test_storage_may_stop_at_the_last_byte_but_not_before(app, storage, mirror):
    storage.tap = mirror.tap = lambda chunks: islice(chunks, 1)
    add(app, Run(raw=NOISE))
    mirror.come_back()
    with pytest.raises(StorageError, match="did not take all"):
        add(app, Run(log=StorableStream(chunks())))
    assert list(storage.objects().values()) == list(mirror.objects().values()) == [NOISE]


def test_object_that_the_mirror_lacks_is_not_shared(app, storage, mirror):
    add(app, Run(raw=NOISE))
    add(app, Run(raw=NOISE))
    assert len(storage.files()) == 1
    harm(mirror, "missing")
    add(app, Run(raw=NOISE))
    assert list(mirror.objects().values()) == [NOISE]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks.")
def test_forked_child_and_atexit_hook_write_both_copies(app, storage, mirror):
    script = """
        import atexit, os, sys
        from sqlalchemy import NullPool, create_engine
        from sqlalchemy.orm import Session
        from labox_orm import StorableStream, save

        def commit(word):
            with Session(create_engine(sys.argv[1], poolclass=NullPool)) as it, it.begin():
                save(it, word * 70_000)
                save(it, StorableStream(word * 300_000 for _ in range(3)))

        commit(b"p")
        if not os.fork():
            commit(b"c")
            os._exit(0)
        os.wait()
        atexit.register(commit, b"e")
    """
    places = {"LABOX_STORAGE_URL": str(storage.folder), "LABOX_MIRROR_URL": str(mirror.folder)}
    command = [sys.executable, "-c", textwrap.dedent(script), str(app.url)]
    subprocess.run(command, env=os.environ | places, check=True, timeout=4 * PATIENCE)
    assert (count(app), len(mirror.files())) == (6, 6)
    assert verify(app).ok


def test_async_session_leaves_both_copies_to_other_threads(app, storage, mirror):
    threads = set()
    storage.before = mirror.before = lambda *_: threads.add(threading.current_thread())
    file = saved(app, StorableFile(NOISE))
    threads.clear()

    async def source():
        for chunk in chunks(3):
            await asyncio.sleep(0)
            yield chunk

    async def main():
        engine = async_engine_like(app)
        async with AsyncSession(engine) as session:
            session.add(Run(id=1, raw=small("a"), log=StorableStream(source())))
            await session.commit()
            session.add(Run(id=2, raw=large("b")))
            await session.flush()
            await session.rollback()
        harm(storage, "changed at the start")
        async with AsyncSession(engine) as session:
            run = await session.scalar(select(Run).options(preload(Run.raw, Run.log)))
            assert run.raw == small("a")
            assert b"".join([it async for it in run.log.value_stream]) == b"".join(chunks(3))
            assert await (await aload(session, file)).aread() == NOISE
        await engine.dispose()

    with from_mirror():
        asyncio.run(main())
    assert mirror.objects().keys() == storage.objects().keys()
    assert threading.current_thread() not in threads


# Reading


@pytest.mark.parametrize("how", [*HARMS, "down"])
@pytest.mark.parametrize("read_sizes", [(2**21, 2**21), (2**21, 700), (30_000, 2**21)], ids=str)
def test_every_kind_of_read_turns_to_the_mirror_and_warns(app, storage, mirror, how, read_sizes):
    values = [NOISE[:1000], NOISE[1000:3000], b"", NOISE[3000:6000], NOISE[::-1]]
    add(app, *(Run(id=n + 1, raw=value) for n, value in enumerate(values)))
    file = loaded(app, saved(app, StorableFile(NOISE)))
    stream = loaded(app, saved(app, StorableStream([{"n": n} for n in range(500)])))
    storage.read_size, mirror.read_size = read_sizes
    harm(storage, how)

    def in_ranges():
        with file.open() as reader:
            return b"".join(iter(lambda: reader.read(9000), b""))

    for read, expected in (
        (lambda: preloaded(app), values),
        (lambda: [stored(app, Run.raw, n + 1) for n in range(5)], values),
        (file.read, NOISE),
        (lambda: b"".join(file), NOISE),
        (in_ranges, NOISE),
        (lambda: list(stream.value_stream), [{"n": n} for n in range(500)]),
    ):
        with from_mirror():
            assert read() == expected


@pytest.mark.parametrize("how", ["missing", "cut", "down"])
def test_range_comes_from_the_mirror_without_the_rest(app, storage, mirror, how):
    file = loaded(app, saved(app, StorableFile(NOISE)))
    harm(storage, how)
    with from_mirror(), file.open() as reader:
        reader.seek(150_000)
        assert reader.read(100) == NOISE[150_000:150_100]
    assert mirror.count("read") == 1


def test_pack_is_read_from_copies_that_are_damaged_in_different_contents(app, storage, mirror):
    values = [small(word) for word in "abc"]
    add(app, *(Run(id=n + 1, raw=value) for n, value in enumerate(values)))
    flip(*storage.files(), 0)
    flip(*mirror.files(), -1)
    with from_mirror():
        assert preloaded(app) == values


@pytest.mark.usefixtures("streamed")
def test_huge_read_goes_on_in_the_mirror_from_where_it_failed(app, storage):
    file = loaded(app, saved(app, StorableFile(NOISE)))
    harm(storage, "cut")
    with from_mirror():
        assert b"".join(file) == NOISE


@pytest.mark.usefixtures("streamed")
@pytest.mark.parametrize("is_also_cut", [False, True])
@pytest.mark.parametrize("in_ranges", [False, True])
def test_change_that_shows_late_fails_one_read_and_the_next_uses_the_mirror(
    app, storage, is_also_cut, in_ranges
):
    file = loaded(app, saved(app, StorableFile(NOISE)))
    harm(storage, "changed at the start")
    if is_also_cut:
        harm(storage, "cut")

    def read_into(received):
        with file.open() as reader:
            for piece in iter(lambda: reader.read(9000), b"") if in_ranges else file:
                received += piece
        return received

    with warnings.catch_warnings(action="ignore"), pytest.raises(CorruptContentError, match="late"):
        read_into(received := bytearray())
    assert len(received) < len(NOISE)
    with from_mirror():
        assert read_into(bytearray()) == NOISE
    assert repair(app).ok
    assert read_into(bytearray()) == NOISE


@pytest.mark.parametrize("second", ["missing", "changed at the end", "down"])
@pytest.mark.parametrize(
    ("first", "error"),
    [("missing", MissingContentError), ("cut", CorruptContentError), ("down", StorageError)],
)
def test_two_bad_copies_raise_the_first_s_error_with_a_note(
    app, storage, mirror, first, second, error
):
    add(app, Run(id=1, raw=small("a")), Run(id=2, raw=NOISE))
    harm(storage, first)
    harm(mirror, second)
    for read in (lambda: stored(app, Run.raw, 2), lambda: preloaded(app)):
        with pytest.raises(error, match=r"Run\.raw") as raised:
            read()
        assert "\nIn the mirror: " in "".join(traceback.format_exception(raised.value))


@pytest.mark.filterwarnings("ignore::labox_orm.LaboxWarning")
def test_no_mix_of_faults_hands_out_wrong_bytes_as_complete(app, storage, mirror, monkeypatch):
    file = loaded(app, saved(app, StorableFile(NOISE)))
    paths = [it for it in (*storage.files(), *mirror.files()) if it.suffix != ".pack"]
    rng = random.Random(1)

    def in_ranges():
        with file.open() as reader:
            return b"".join(iter(lambda: reader.read(9000), b""))

    def attempt(read):
        with suppress(CorruptContentError, MissingContentError):
            return read()

    for _ in range(80):
        limit = rng.choice([0, 2**24])
        monkeypatch.setattr("labox_orm.store.read.content._MAX_CHECKED_FIRST", limit)
        storage.read_size, mirror.read_size = rng.choices([30_000, 70_000, 2**21], k=2)
        harms = [rng.sample([*HARMS][1:4], rng.randrange(3)) for _ in paths]
        for path, hows in zip(paths, harms, strict=True):
            path.write_bytes(NOISE)
            for how in hows:
                HARMS[how](path)
        read = rng.choice([file.read, lambda: b"".join(file), in_ranges])
        results = {attempt(read), attempt(read)}
        assert results <= {NOISE, None}
        assert NOISE in results or all(harms)


def test_warning_that_is_an_error_is_raised_as_itself(app, storage):
    add(app, Run(id=1, raw=small("a")), Run(id=2, raw=NOISE, log=StorableStream([{"n": 1}])))
    file = loaded(app, saved(app, StorableFile(NOISE[1:])))
    harm(storage, "missing")
    for read in (
        lambda: stored(app, Run.raw),
        lambda: preloaded(app),
        lambda: list(stored(app, Run.log, 2).value_stream),
        file.read,
    ):
        with pytest.raises(LaboxWarning, match="are missing"):
            read()


def test_storage_that_is_slow_to_fail_is_passed_over_while_the_mirror_serves(
    app, storage, mirror, monkeypatch
):
    monkeypatch.setattr("labox_orm.store.read.mirroring._SLOW_SECONDS", -1)
    monkeypatch.setattr("labox_orm.store.read.mirroring._AVOID_SECONDS", 3600)
    add(app, Run(id=1, raw=small("a")))
    storage.go_down()
    for _ in range(3):
        with pytest.warns(LaboxWarning, match="no route"):
            assert stored(app, Run.raw) == small("a")
    assert storage.count("read") == 1
    storage.come_back()
    mirror.go_down()
    assert stored(app, Run.raw) == small("a")


# Configuring


def test_mirror_must_be_one_other_place(tmp_path):
    class Placed(WriteOnce):
        location = "here"

    for make, message in (
        (lambda: configure(storage=tmp_path, mirror=tmp_path / "a" / ".."), "storage itself"),
        (lambda: configure(storage="s3://lab/a", mirror="s3://lab/a/"), "storage itself"),
        (lambda: configure(storage=Placed(mirror=Placed())), "storage itself"),
        (lambda: MemoryStorage(mirror=MemoryStorage(mirror=tmp_path)), "of its own"),
        (lambda: configure(storage=MemoryStorage(), mirror=tmp_path), "its constructor"),
        (lambda: MemoryStorage(mirror=""), "empty"),
        (lambda: MemoryStorage(mirror=[tmp_path]), "not list"),
    ):
        with pytest.raises(InvalidOptionError, match=message):
            make()


def test_pickled_storage_keeps_its_mirror(app, storage, mirror):
    original = FileStorage(storage.folder, mirror=mirror.folder)
    configure(storage=pickle.loads(pickle.dumps(original)))
    add(app, Run(raw=NOISE))
    assert list(mirror.objects().values()) == [NOISE]
    bucket = S3Storage("s3://lab/a", mirror="s3://lab/b", endpoint_url="http://127.0.0.1:1")
    assert pickle.loads(pickle.dumps(bucket)).mirror.location == "s3://lab/b on http://127.0.0.1:1"


def test_subclass_s_own_attribute_named_mirror_is_left_alone(app, mirror):
    class Release1(WriteOnce):
        def __init__(self):
            self.objects, self.mirror = {}, mirror

    configure(storage=(storage := Release1()))
    add(app, Run(id=1, raw=NOISE))
    assert verify(app).ok
    assert (storage.mirror, mirror.calls) == (mirror, [])


def test_storage_that_does_not_set_can_replace_need_not_replace():
    check_storage(WriteOnce())


def test_no_message_shows_a_credential(app, s3_url, s3_traffic):
    options = {"key": "testing", "secret": "hunter2", "token": "hunter2-token"}
    configure(storage=f"{s3_url}/a", mirror=f"{s3_url}/b", **options)
    add(app, Run(id=1, raw=small("a")))
    said = []

    s3_traffic.intercept = lambda it: it.key.startswith("prefix/a") and (403, "AccessDenied")
    with from_mirror() as caught:
        stored(app, Run.raw)
    said += [str(it.message) for it in caught]
    s3_traffic.intercept = lambda it: it.key.startswith("prefix/b") and (403, "AccessDenied")
    with pytest.raises(StorageError, match="The mirror of") as written:
        add(app, Run(raw=small("b")))
    s3_traffic.intercept = lambda it: (403, "AccessDenied")
    with pytest.raises(StorageError) as read:
        stored(app, Run.raw)
    said += [*traceback.format_exception(written.value), *traceback.format_exception(read.value)]
    said += [repr(verify(app)), repr(repair(app, S3Storage(f"{s3_url}/c", **options)))]
    assert "hunter2" not in "".join(said)


def test_read_does_not_retry_a_silent_server_while_it_has_a_mirror(app, s3_url, s3_traffic, mirror):
    configure(storage=s3_url, mirror=mirror)
    add(app, Run(id=1, raw=small("a")))
    timeouts = {"connect_timeout": 0.05, "read_timeout": 0.2}
    configure(storage=s3_url, mirror=mirror, config_kwargs=timeouts)
    thawed = threading.Event()
    s3_traffic.intercept = lambda _: thawed.wait(PATIENCE) and (503, "SlowDown")
    try:
        with pytest.warns(LaboxWarning, match="no answer in 0.25 seconds"):
            assert stored(app, Run.raw) == small("a")
    finally:
        thawed.set()


@pytest.mark.skipif(not THOROUGH, reason="A new SeaweedFS holds writes back for 15 seconds.")
def test_values_outlive_the_loss_of_a_real_server(engine, seaweedfs_endpoint):
    def bucket(name, endpoint, **options):
        return S3Storage(f"s3://labox/mirror/{name}", endpoint_url=endpoint, **options)

    Base.metadata.create_all(engine)
    mirror, values = bucket("second", seaweedfs_endpoint), [small("a"), NOISE]
    with needed(private_seaweedfs()) as doomed:
        configure(storage=bucket("first", doomed, mirror=mirror))
        add(engine, Run(id=1, raw=values[0]), Run(id=2, raw=values[1]))
        assert verify(engine).ok

    # This only shortens the wait for a server that is known to be gone.
    once = {"retries": {"total_max_attempts": 1}}
    configure(storage=bucket("first", doomed, mirror=mirror, config_kwargs=once))
    with from_mirror():
        assert preloaded(engine) == values
    with pytest.raises(StorageError):
        add(engine, Run(raw=large("b")))
    assert {it.kind for it in verify(engine).problems} == {"storage"}

    configure(storage=bucket("third", seaweedfs_endpoint, mirror=mirror))
    report = repair(engine)
    assert (report.problems, report.objects_repaired) == ((), 2)
    assert preloaded(engine) == values
