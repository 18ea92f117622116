"""One large value, beside the plain steps that storing it takes."""

import filecmp
import os
from functools import partial
from hashlib import sha256

import numpy as np
from sqlalchemy.orm import Session

import labox_orm
from benchmarks.contenders import database, labox_bucket, labox_entity
from benchmarks.servers import BUCKET, s3_server
from benchmarks.timing import Comparison, race
from labox_orm import StorableFile
from tests.fixtures.s3 import client_for

MIB = 2**20


def _random(kind, size):
    array = np.random.default_rng().bit_generator.random_raw(size // 8)
    return array.tobytes() if kind is bytes else array


def _cache_files(folder):
    for path in folder.rglob("*.*"):
        with path.open("rb") as file:
            while file.read(MIB):
                pass


def _check(same):
    if not same:
        raise AssertionError("The value came back changed.")


def labox_on_disk(round_, kind):
    labox_orm.configure(storage=round_.folder / "blobs")
    value, row = _random(kind, 256 * MIB), labox_entity(kind)
    with database(round_, row) as engine:
        with round_.time("write"), Session(engine) as session:
            session.add(row(id=1, body=value))
            session.commit()
        _cache_files(round_.folder)
        with round_.time("read"), Session(engine) as session:
            found = session.get_one(row, 1).body
    _check(sha256(found).digest() == sha256(value).digest())


def in_sequence(round_, kind):
    value, path = _random(kind, 256 * MIB), round_.folder / "value.bin"
    with round_.time("write"), path.open("wb") as file:
        written = sha256(value).digest()
        file.write(value)
        file.flush()
        os.fsync(file.fileno())
    _cache_files(round_.folder)
    with round_.time("read"):
        found = path.read_bytes()
        read = sha256(found).digest()
    _check(read == written)


def _source_and_copy(round_):
    source = round_.folder / "source.bin"
    with source.open("wb") as file:
        file.writelines(_random(np.ndarray, 4 * MIB) for _ in range(256))
    return source, round_.folder / "copy.bin"


# Each round has a server of its own, as SeaweedFS is slow to reuse the space of deleted objects.


def labox_on_s3(round_):
    source, copy = _source_and_copy(round_)
    row = labox_entity(StorableFile)
    with s3_server() as endpoint, database(round_, row) as engine:
        labox_orm.configure(storage=labox_bucket(endpoint)).default_storage.size("makes.client")
        with round_.time("write"), Session(engine) as session:
            session.add(row(id=1, body=StorableFile(source)))
            session.commit()
        with round_.time("read"), Session(engine) as session, copy.open("wb") as file:
            file.writelines(session.get_one(row, 1).body)
    _check(filecmp.cmp(source, copy, shallow=False))


def managed_transfer(round_):
    source, copy = _source_and_copy(round_)
    with s3_server() as endpoint:
        client = client_for(endpoint)
        with round_.time("write"):
            client.upload_file(source, BUCKET, "file")
        with round_.time("read"):
            client.download_file(BUCKET, "file", copy)
    _check(filecmp.cmp(source, copy, shallow=False))


def _race(work, contenders, rounds, target, **options):
    times = race({name: partial(job, **options) for name, job in contenders.items()}, rounds)
    for phase in ("write", "read"):
        yield Comparison(f"{work}, {phase}", times[phase], target)


def disk():
    contenders = {"labox-orm": labox_on_disk, "hash and I/O in sequence": in_sequence}
    yield from _race("A 256 MiB array on disk", contenders, 7, 0.9, kind=np.ndarray)
    yield from _race("256 MiB of bytes on disk", contenders, 7, 0.9, kind=bytes)


def s3():
    contenders = {"labox-orm": labox_on_s3, "boto3's managed transfer": managed_transfer}
    yield from _race("A 1 GiB file on S3", contenders, 3, 1.1)


def run():
    yield from disk()
    yield from s3()
