"""Each test runs with FastAPI under uvicorn, and with Flask under Werkzeug."""

import asyncio
import logging
import random
import socket
import threading
import time
from types import SimpleNamespace
from urllib.parse import urlsplit

import fastapi
import flask
import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import create_engine
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import Session
from starlette.middleware.gzip import GZipMiddleware

import labox_orm
from labox_orm import StorableFile, WrongTypeError
from labox_orm.contrib import flask as for_flask
from labox_orm.contrib import starlette as for_starlette
from tests.fixtures.app import add, async_engine_like, stored
from tests.fixtures.files import PAGE, Base, Post, png
from tests.fixtures.web import serving_asgi, serving_wsgi

DIGITS = b"0123456789"
LARGE = random.Random(0).randbytes(5_000_000)
METHODS = ["GET", "HEAD", "POST"]


@pytest.fixture(scope="module", params=["fastapi", "flask"])
def server(request):
    state = SimpleNamespace(file=None, options={}, headers={})

    def respond(module):
        response = module.file_response(state.file, **state.options)
        response.headers.update(state.headers)
        return response

    if request.param == "fastapi":
        app = fastapi.FastAPI()
        app.add_api_route("/", lambda: respond(for_starlette), methods=METHODS)
        serving = serving_asgi(app)
    else:
        app = flask.Flask("test")
        app.add_url_rule("/", "file", lambda: respond(for_flask), methods=METHODS)
        serving = serving_wsgi(app)
    with serving as url, httpx.Client(base_url=url, trust_env=False) as state.client:
        yield state


@pytest.fixture
def database(sqlite_url, storage):
    Base.metadata.create_all(engine := create_engine(sqlite_url))
    yield engine
    engine.dispose()


@pytest.fixture
def serve(server, database):
    """Store a file, and return a function that asks for it. Its session has closed by then."""

    def serve(*arguments, **options):
        with Session(database) as session, session.begin():
            session.merge(Post(id=1, anything=StorableFile(*arguments)))
        server.file, server.options, server.headers = stored(database, Post.anything), options, {}
        return lambda headers=None, method="GET": server.client.request(
            method, "/", headers=headers
        )

    return serve


@pytest.mark.parametrize("data", [b"", DIGITS, LARGE], ids=len)
def test_a_file_is_an_attachment_that_is_never_sniffed(serve, storage, data):
    ask = serve(data, "counts.csv")
    response = ask()
    assert (response.status_code, response.content) == (200, data)
    expected = {
        "content-type": "text/csv",
        "content-length": str(len(data)),
        "content-disposition": 'attachment; filename="counts.csv"',
        "x-content-type-options": "nosniff",
        "accept-ranges": "bytes",
        "etag": f'"{StorableFile(data).etag}"',
        "cache-control": "private, no-cache",
    }
    assert expected.items() <= response.headers.items()
    storage.calls.clear()
    head = ask({"Range": "bytes=0-0"}, "HEAD")
    assert (head.status_code, head.content, storage.calls) == (200, b"", [])
    assert expected.items() <= head.headers.items()


RANGES = {
    "bytes=2-4": (206, "2-4"),
    "BYTES=0-0": (206, "0-0"),
    "bytes=7-": (206, "7-9"),
    "bytes=7-99": (206, "7-9"),
    "bytes=-2": (206, "8-9"),
    "bytes=-99": (206, "0-9"),
    "bytes=4-5, ,2-3,3-4": (206, "2-5"),
    "bytes=20-30,1-2": (206, "1-2"),
    "bytes=10-": (416, "*"),
    f"bytes={'9' * 30}-": (416, "*"),
    "bytes=-0": (416, "*"),
    "bytes=4-2": (200, None),
    "bytes=-": (200, None),
    "bytes=": (200, None),
    "bytes=+1-2": (200, None),
    "bytes=0-1,4-5": (200, None),
    f"bytes={'9' * 5000}-": (200, None),
    "bytes=" + "0-0," * 1000: (200, None),
    "lines=0-1": (200, None),
}


def test_a_range_is_sent_refused_or_ignored(serve):
    ask = serve(DIGITS)
    for header, (status, span) in RANGES.items():
        response = ask({"Range": header})
        found = response.status_code, response.headers.get("Content-Range")
        assert found == (status, span and f"bytes {span}/10"), header
        part = DIGITS[int(span[0]) : int(span[2]) + 1] if status == 206 else b""
        assert response.content == (DIGITS if status == 200 else part)
    assert serve(b"")({"Range": "bytes=0-"}).status_code == 200


def test_any_range_of_a_large_file_has_its_bytes_and_reads_no_others(serve, storage):
    ask = serve(LARGE)

    @given(st.integers(0, len(LARGE) - 1), st.integers(0, 1_000_000))
    def check(start, length):
        response = ask({"Range": f"bytes={start}-{start + length}"})
        assert (response.status_code, response.content) == (206, LARGE[start : start + length + 1])

    check()
    storage.calls.clear()
    ask({"Range": "bytes=-100"})
    assert storage.count("read") == 1


def test_conditions_follow_the_rfc(serve, storage):
    ask = serve(DIGITS)
    etag, date = ask().headers["ETag"], "Sat, 01 Jan 2000 00:00:00 GMT"
    part = {"Range": "bytes=8-"}
    for headers, status in [
        ({"If-None-Match": etag}, 304),
        ({"If-None-Match": f'"a,b", W/{etag}', **part}, 304),
        ([("If-None-Match", '"a"'), ("If-None-Match", etag)], 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"other"'}, 200),
        ({"If-Match": etag, **part}, 206),
        ({"If-Match": "*"}, 200),
        ({"If-Match": f"W/{etag}"}, 412),
        ({"If-Match": '"other"', "If-None-Match": etag}, 412),
        ({"If-Range": etag, **part}, 206),
        ({"If-Range": f"W/{etag}", **part}, 200),
        ({"If-Range": '"other"', "Range": "bytes=99-"}, 200),
        ({"If-Range": date, **part}, 200),
        ({"If-Modified-Since": date, "If-Unmodified-Since": date}, 200),
    ]:
        storage.calls.clear()
        response = ask(headers)
        body = {200: DIGITS, 206: b"89"}.get(status, b"")
        assert (response.status_code, response.content) == (status, body), headers
        assert bool(storage.calls) == bool(body)
    assert ask({"If-None-Match": etag}).headers["ETag"] == etag
    assert ask({"If-None-Match": etag, **part}, "POST").content == DIGITS


@pytest.mark.parametrize(
    ("name", "header"),
    [
        (None, "attachment"),
        ("../..\\a.txt", 'attachment; filename="a.txt"'),
        ("a\r\nSet-Cookie: b", 'attachment; filename="a__Set-Cookie: b"'),
        ('ä"; b=c', "attachment; filename=\"a_; b=c\"; filename*=UTF-8''%C3%A4%22%3B%20b%3Dc"),
        (
            "鳥\u202egpj.exe",
            "attachment; filename=\"__gpj.exe\"; filename*=UTF-8''%E9%B3%A5_gpj.exe",
        ),
    ],
)
def test_a_name_stays_text_in_its_header(serve, name, header):
    assert serve(DIGITS, name)().headers["Content-Disposition"] == header


@pytest.mark.parametrize(
    ("claim", "served_as", "is_sandboxed"),
    [
        ("text/html", "text/html", True),
        ("IMAGE/SVG+XML", "image/svg+xml", True),
        ("application/x-unheard-of", "application/x-unheard-of", True),
        ("image/png; a=b, text/html", "image/png", False),
        ("application/pdf", "application/pdf", False),
    ],
)
def test_inline_puts_what_may_have_scripts_in_a_sandbox(serve, claim, served_as, is_sandboxed):
    headers = serve(PAGE, "a", claim, inline=True)().headers
    assert (headers["Content-Type"], headers["Content-Disposition"]) == (
        served_as,
        'inline; filename="a"',
    )
    assert headers.get("Content-Security-Policy", "").startswith("sandbox;") == is_sandboxed


def test_the_application_can_replace_a_header(serve, server):
    ask = serve(DIGITS)
    server.headers = {"Cache-Control": "public, max-age=60"}
    assert ask().headers.get_list("Cache-Control") == ["public, max-age=60"]


def test_s3_is_redirected_to_unless_only_the_application_can_answer(serve, s3_url, s3_traffic):
    labox_orm.configure(storage=s3_url)
    ask = serve(png(), "a.png", inline=True)
    s3_traffic.clear()
    response = ask()
    assert (response.status_code, response.headers["Cache-Control"]) == (307, "no-store")
    assert (ask(method="POST").status_code, ask(method="HEAD").status_code) == (303, 200)
    assert not s3_traffic.methods
    followed = httpx.get(response.headers["Location"], trust_env=False)
    assert (followed.content, followed.headers["Content-Disposition"][:7]) == (png(), "inline;")
    assert serve(png(), redirect=False)().content == png()
    assert serve(PAGE, "a.html")().status_code == 307
    assert "sandbox" in serve(PAGE, "a.html", inline=True)().headers["Content-Security-Policy"]


def damage(storage, data):
    [path] = [it for it in storage.files() if it.stat().st_size == len(data)]
    path.write_bytes(data[:5] + b"\xff" + data[6:])
    return path


@pytest.fixture
def _quiet():
    logging.disable(logging.ERROR)
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.usefixtures("_quiet")
@pytest.mark.parametrize("headers", [{}, {"Range": "bytes=0-"}])
def test_damage_aborts_the_response(serve, storage, headers):
    ask = serve(LARGE)
    damage(storage, LARGE)
    with pytest.raises(httpx.RemoteProtocolError):
        ask(headers)


@pytest.mark.usefixtures("_quiet")
def test_damage_that_is_known_before_the_first_byte_is_a_server_error(serve, storage):
    close = {"Connection": "close"}
    ask = serve(DIGITS, "digits.txt")
    damage(storage, DIGITS)
    assert ask({"Range": "bytes=0-1", **close}).status_code == 500
    ask = serve(LARGE)
    damage(storage, LARGE).unlink()
    assert ask(close).status_code == 500


@pytest.mark.usefixtures("_quiet")
def test_damage_shows_behind_middleware_that_compresses_and_that_swallows(database, storage):
    add(database, Post(id=1, anything=StorableFile(LARGE, "a.csv")))
    damage(storage, LARGE)
    file, app = stored(database, Post.anything), fastapi.FastAPI()
    app.middleware("http")(lambda request, call_next: call_next(request))
    app.add_middleware(GZipMiddleware)
    app.add_api_route("/", lambda: for_starlette.file_response(file))
    with serving_asgi(app) as url, pytest.raises(httpx.RemoteProtocolError):
        httpx.get(url, trust_env=False)


def test_reading_stops_when_the_client_leaves(serve, server, storage):
    serve(LARGE * 16)
    storage.calls.clear()
    url = urlsplit(str(server.client.base_url))
    with socket.create_connection((url.hostname, url.port)) as client:
        client.sendall(b"GET / HTTP/1.1\r\nHost: test\r\n\r\n")
        assert client.recv(12) == b"HTTP/1.1 200"
    reads = -1
    while reads != (reads := storage.count("read")):
        time.sleep(0.2)
    assert 0 < reads < 20  # All of it takes 41.


@pytest.mark.parametrize("module", [for_flask, for_starlette])
def test_a_missing_file_is_refused_with_the_remedy(module):
    with pytest.raises(WrongTypeError, match="404"):
        module.file_response(None)


def asgi_get(app, **options):
    async def get():
        transport = httpx.ASGITransport(app)
        async with httpx.AsyncClient(transport=transport, base_url="http://test") as client:
            return await client.get("/", **options)

    return get()


@pytest.mark.parametrize("location", [None, "database://"])
def test_the_event_loop_is_not_blocked_after_an_async_session(database, storage, location):
    if location:
        labox_orm.configure(storage=location)
    add(database, Post(id=1, anything=StorableFile(LARGE)))
    threads, done = set(), []
    storage.before = lambda *_: threads.add(threading.get_ident())
    engine, app = async_engine_like(database), fastapi.FastAPI()
    app.add_middleware(GZipMiddleware, compresslevel=1)

    @app.get("/")
    async def download(tasks: fastapi.BackgroundTasks):
        tasks.add_task(done.append, True)
        async with AsyncSession(engine) as session:
            file = await (await session.get(Post, 1)).awaitable_attrs.anything
        return for_starlette.file_response(file)

    async def main():
        try:
            return await asgi_get(app)
        finally:
            await engine.dispose()

    assert (asyncio.run(main()).content, done) == (LARGE, [True])
    assert bool(threads) == (location is None)
    assert threading.get_ident() not in threads
