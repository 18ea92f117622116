"""Unlike moto, these servers check what a URL was signed for."""

import random

import httpx
import pytest
from sqlalchemy import create_engine
from sqlalchemy.orm import Session

import labox_orm
from tests.fixtures.app import stored
from tests.fixtures.files import Base, Post


@pytest.mark.parametrize("place", ["minio", "seaweedfs"], indirect=True)
def test_the_server_takes_only_what_was_signed(place, sqlite_url):
    outside = place.options["endpoint_url"].replace("127.0.0.1", "localhost")
    place.open(signing_endpoint_url=outside)
    Base.metadata.create_all(engine := create_engine(sqlite_url))
    data = random.Random(0).randbytes(20_000_000)
    with Session(engine) as session, httpx.Client(trust_env=False, timeout=120) as client:
        upload = labox_orm.begin_upload(session, Post.anything, filename="a.wav", size=len(data))
        small = labox_orm.begin_upload(session, Post.anything, filename="a.wav", size=1)
        session.commit()
        assert upload.url.startswith(outside)
        for headers, content in [(small.headers, b"12"), ({"Content-Type": "text/html"}, b"1")]:
            assert client.put(small.url, headers=headers, content=content).status_code == 403
        client.put(upload.url, headers=upload.headers, content=data).raise_for_status()
        file = labox_orm.finish_upload(session, Post.anything, upload.token)
        session.add(Post(id=1, anything=file))
        session.commit()
        response = client.get(stored(engine, Post.anything).url(inline=True))
    assert (response.content, response.headers["Content-Type"]) == (data, "audio/x-wav")
    assert labox_orm.verify(engine).ok
    engine.dispose()
