"""Peak memory above the idle process, for a round trip of one large value. Needs Linux."""

import re
import tempfile
from contextlib import contextmanager, nullcontext
from hashlib import sha256
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from sqlalchemy import create_engine
from sqlalchemy.orm import Session

import labox_orm
from benchmarks.servers import BUCKET, s3_server
from benchmarks.timing import Figure, worker
from labox_orm import ManifestRecord, StorableFile, StorableStream, load, save

MIB = 2**20


@contextmanager
def peak():
    """Yield an object whose `mib` is, afterwards, the most that the block added to this process."""

    def status(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024

    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    result, idle = SimpleNamespace(), status("VmRSS")
    yield result
    result.mib = status("VmHWM") - idle


@contextmanager
def _warm_session(endpoint):
    with tempfile.TemporaryDirectory(prefix="labox-bench-") as folder:
        if endpoint:
            labox_orm.configure(storage=f"s3://{BUCKET}/memory", endpoint_url=endpoint)
        else:
            labox_orm.configure(storage=folder)
        engine = create_engine(f"sqlite:///{folder}/app.db")
        ManifestRecord.metadata.create_all(engine)
        with Session(engine) as session:
            load(session, save(session, np.zeros(1)))
            yield session, Path(folder)


def _hash(chunks):
    hasher = sha256()
    for chunk in chunks:
        hasher.update(chunk)
    return hasher.digest()


def _chunks(size):
    generator = np.random.default_rng(size).bit_generator
    return (generator.random_raw(MIB // 8).tobytes() for _ in range(size // MIB))


def round_trip(kind, size, endpoint):
    with _warm_session(endpoint) as (session, folder):
        expected = _hash(_chunks(size))
        if kind == "file":
            with open(folder / "source", "wb") as file:
                file.writelines(_chunks(size))
        with peak() as used:
            if kind == "file":
                found = load(session, save(session, StorableFile(folder / "source")))
            else:
                found = load(session, save(session, StorableStream(_chunks(size)))).value_stream
            assert _hash(found) == expected
    return used.mib


def save_only(kind, endpoint):
    with _warm_session(endpoint) as (session, _):
        array = np.random.default_rng().random(2**26)
        value = array.tobytes() if kind == "bytes" else array
        with peak() as used:
            save(session, value)
    return used.mib


def _in_a_new_process(server, function, *arguments):
    with server() as endpoint, worker() as process:
        return process.submit(function, *arguments, endpoint).result()


def _figures(place, limit, server=nullcontext):
    for kind in ("file", "stream"):
        for size in (205, 2048):
            used = _in_a_new_process(server, round_trip, kind, size * MIB)
            yield Figure(f"A {size:,} MiB {kind} to {place} and back", used, "MiB", limit)
    for kind in ("array", "bytes"):
        used = _in_a_new_process(server, save_only, kind)
        yield Figure(f"Saving 512 MiB as {kind} to {place}", used, "MiB", limit)


def run():
    yield from _figures("disk", 64)
    yield from _figures("S3", 192, s3_server)
