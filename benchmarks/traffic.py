"""What reaches an S3 server, counted by one that records it."""

import random
import tempfile
from contextlib import contextmanager

import numpy as np
from sqlalchemy import create_engine
from sqlalchemy.orm import Session

import labox_orm
from benchmarks.contenders import labox_entity
from benchmarks.servers import BUCKET
from benchmarks.timing import Figure
from labox_orm import StorableFile, StorableModel
from tests.fixtures.s3 import Traffic, client_for, moto_server


class Scan(StorableModel, class_id="be9c4a7d00000002"):
    title: str
    pixels: np.ndarray


@contextmanager
def _saved(cls, value, traffic):
    """Commit a row, and yield it in a new session."""
    row = labox_entity(cls)
    with tempfile.TemporaryDirectory(prefix="labox-bench-") as folder:
        engine = create_engine(f"sqlite:///{folder}/app.db")
        row.metadata.create_all(engine)
        traffic.clear()
        with Session(engine) as session, session.begin():
            session.add(row(id=1, body=value))
        with Session(engine) as session:
            yield session, session.get_one(row, 1)
        engine.dispose()


def run():
    traffic = Traffic()
    with moto_server(traffic) as endpoint:
        client_for(endpoint).create_bucket(Bucket=BUCKET)
        labox_orm.configure(storage=f"s3://{BUCKET}", endpoint_url=endpoint)

        with _saved(bytes, body := random.randbytes(2000), traffic) as (_, row):
            yield Figure("A commit of one row", len(traffic), "requests", 1)
            traffic.clear()
            assert row.body == body
            yield Figure("A lazy load", len(traffic), "requests", 1)

        scan = Scan(title="old", pixels=np.random.default_rng().random(2**25))
        with _saved(Scan, scan, traffic) as (session, row):
            row.body.title = "new"
            traffic.clear()
            session.commit()
            work = "A title changed beside a 256 MiB array"
            yield Figure(work, traffic.uploaded, "bytes sent", 1000)
            assert traffic.uploaded

        data = random.randbytes(2**26)
        with _saved(StorableFile, StorableFile(data), traffic) as (_, row), row.body.open() as file:
            traffic.clear()
            file.seek(2**25)
            assert file.read(1024) == data[2**25 :][:1024]
            work = "1 KiB from the middle of a 64 MiB file"
            yield Figure(work, traffic.downloaded, "bytes received", 4096)
