"""One job done with each library: commit rows that each have a body, then read all bodies back.

Each is set up as its documentation shows. `endpoint` is that of an S3 server, or None for a folder.
"""

import asyncio
import os
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache, wraps

from sqlalchemy import Integer, String, create_engine, event, select
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column, sessionmaker

from benchmarks.servers import BUCKET, s3_prefix
from tests.fixtures.s3 import client_for


def contender(job):
    """Give a job new bodies and a place for them, and check what it reads back."""

    @wraps(job)
    def run(round_, *, count, size, endpoint=None, **options):
        bodies = [random.randbytes(size) for _ in range(count)]
        (round_.folder / "blobs").mkdir()
        with s3_prefix(endpoint) if endpoint else nullcontext(round_.folder / "blobs") as place:
            if job(round_, bodies, endpoint, str(place), **options) != bodies:
                raise AssertionError(f"{job.__name__} read back other bytes than it wrote")

    return run


def entity(body_type, *mixins):
    base = type("Base", (DeclarativeBase,), {})
    columns = {"id": mapped_column(Integer, primary_key=True), "body": mapped_column(body_type)}
    return type("Row", (*mixins, base), {"__tablename__": "rows", **columns})


@contextmanager
def database(round_, row):
    engine = create_engine(f"sqlite:///{round_.folder}/app.db")
    row.metadata.create_all(engine)
    yield engine
    engine.dispose()


def write_and_read(round_, row, values, read, options=(), sessions=None):
    """Time both ways. `values` yields what to assign, and `read` turns the rows into bodies."""
    with database(round_, row) as engine:
        new_session = sessions or Session
        with round_.time("write"), new_session(bind=engine) as session:
            session.add_all([row(id=n, body=value) for n, value in enumerate(values)])
            session.commit()
        with round_.time("read"), new_session(bind=engine) as session:
            return read(session.scalars(select(row).options(*options).order_by(row.id)).all())


@cache
def labox_entity(cls):
    from labox_orm import StorableMixin, StorableType

    return entity(StorableType(cls), StorableMixin)


@cache
def labox_bucket(endpoint):
    from labox_orm.builtin import S3Storage

    return S3Storage(f"s3://{BUCKET}/labox-orm", endpoint_url=endpoint)


@contender
def labox(round_, bodies, endpoint, place):
    from labox_orm import configure, preload

    # As the others do, it keeps its client from round to round.
    configure(storage=labox_bucket(endpoint) if endpoint else place)
    row = labox_entity(bytes)
    return write_and_read(
        round_, row, bodies, lambda rows: [r.body for r in rows], [preload(row.body)]
    )


@cache
def _alchemy_entity():
    from advanced_alchemy.types import StoredObject

    return entity(StoredObject(backend="files"))


def _alchemy(bodies, endpoint, place, backend, listener):
    """Return the entity, the values and a session factory."""
    from advanced_alchemy.types import FileObject, storages

    storages.register_backend(_alchemy_backend(backend, endpoint, None if endpoint else place))
    prefix = f"{place}/" if endpoint else ""
    values = (FileObject("files", f"{prefix}{n}.bin", content=b) for n, b in enumerate(bodies))
    sessions = sessionmaker()
    for name in ("before_flush", "after_commit", "after_rollback"):
        event.listen(sessions, name, getattr(listener, name))
    return _alchemy_entity(), values, sessions


@cache
def _alchemy_backend(backend, endpoint, folder):
    import fsspec
    from advanced_alchemy.types.file_object.backends.fsspec import FSSpecBackend
    from advanced_alchemy.types.file_object.backends.obstore import ObstoreBackend

    if backend == "obstore" and endpoint:
        options = {"endpoint": endpoint, "client_options": {"allow_http": True}}
        return ObstoreBackend("files", f"s3://{BUCKET}", **options)
    if backend == "obstore":
        return ObstoreBackend("files", f"file://{folder}")
    if endpoint:
        return FSSpecBackend("files", fsspec.filesystem("s3", endpoint_url=endpoint), BUCKET)
    return FSSpecBackend("files", fsspec.filesystem("file"), folder)


@contender
def alchemy(round_, bodies, endpoint, place, backend):
    from advanced_alchemy._listeners import SyncFileObjectListener

    row, values, sessions = _alchemy(bodies, endpoint, place, backend, SyncFileObjectListener)
    return write_and_read(
        round_, row, values, lambda rows: [r.body.get_content() for r in rows], sessions=sessions
    )


@contender
def alchemy_async(round_, bodies, endpoint, place, backend):
    from advanced_alchemy._listeners import AsyncFileObjectListener, _active_file_operations

    row, values, sessions = _alchemy(bodies, endpoint, place, backend, AsyncFileObjectListener)

    async def main(url):
        engine = create_async_engine(url.set(drivername="sqlite+aiosqlite"))
        new_session = async_sessionmaker(engine, sync_session_class=sessions.class_)
        await (await engine.connect()).close()
        with round_.time("write"):
            async with new_session() as session:
                session.add_all([row(id=n, body=value) for n, value in enumerate(values)])
                await session.commit()
            await asyncio.gather(*_active_file_operations)  # it uploads after the commit
        with round_.time("read"):
            async with new_session() as session:
                rows = await session.scalars(select(row).order_by(row.id))
                found = await asyncio.gather(*(r.body.get_content_async() for r in rows))
        await engine.dispose()
        return found

    with database(round_, row) as engine:
        return asyncio.run(main(engine.url))


@contender
def sqlalchemy_file(round_, bodies, endpoint, place):
    from libcloud.storage.drivers.local import LocalStorageDriver
    from libcloud.storage.drivers.minio import MinIOStorageDriver
    from sqlalchemy_file import FileField
    from sqlalchemy_file.storage import StorageManager

    if endpoint:
        port = int(endpoint.rpartition(":")[2])
        driver = MinIOStorageDriver("testing", "testing", False, "127.0.0.1", port)
        container = driver.get_container(BUCKET)
    else:
        container = LocalStorageDriver(str(round_.folder)).get_container("blobs")
    StorageManager.add_storage(name := os.urandom(8).hex(), container)
    row = entity(FileField(upload_storage=name))
    return write_and_read(round_, row, bodies, lambda rows: [r.body.file.read() for r in rows])


@contender
def filedepot(round_, bodies, endpoint, place):
    from depot.fields.sqlalchemy import UploadedFileField
    from depot.manager import DepotManager

    settings = {"depot.storage_path": place}
    if endpoint:
        settings = {
            "depot.backend": "depot.io.boto3.S3Storage",
            "depot.access_key_id": "testing",
            "depot.secret_access_key": "testing",
            "depot.endpoint_url": endpoint,
            "depot.bucket": BUCKET,
            "depot.prefix": f"{place}/",
            "depot.policy": "private",
        }
    DepotManager.configure(name := os.urandom(8).hex(), settings)
    row = entity(UploadedFileField(upload_storage=name))
    return write_and_read(round_, row, bodies, lambda rows: [r.body.file.read() for r in rows])


_named_entity = cache(lambda: entity(String))
_boto3 = cache(lambda endpoint: client_for(endpoint, max_pool_connections=16))


@contender
def plain_files(round_, bodies, endpoint, place):
    """A file per row, neither synced nor hashed."""

    def write():
        for n, body in enumerate(bodies):
            with open(path := f"{place}/{n}", "wb") as file:
                file.write(body)
            yield path

    def read(row):
        with open(row.body, "rb") as file:
            return file.read()

    return write_and_read(round_, _named_entity(), write(), lambda rows: [*map(read, rows)])


@contender
def boto3_threads(round_, bodies, endpoint, place):
    """An object per row, on 16 threads."""
    client = _boto3(endpoint)

    def put(n):
        client.put_object(Bucket=BUCKET, Key=f"{place}/{n}", Body=bodies[n])
        return f"{place}/{n}"

    def get(row):
        return client.get_object(Bucket=BUCKET, Key=row.body)["Body"].read()

    def write():
        yield from pool.map(put, range(len(bodies)))

    with ThreadPoolExecutor(16) as pool:
        return write_and_read(round_, _named_entity(), write(), lambda rows: [*pool.map(get, rows)])
