"""A source that ends before its data does is never committed."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import random
import socketserver
import tarfile
import threading
import zipfile
from http.client import IncompleteRead
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

import pytest
import requests
import urllib3
from sqlalchemy.orm import Session
from werkzeug.datastructures import FileStorage as Upload
from werkzeug.exceptions import ClientDisconnected
from werkzeug.wsgi import LimitedStream

from labox_orm import SerializationError, StorableFile, StorableStream, load, save
from tests.fixtures.app import count

BODY = b"".join(b"line %d\n" % n for n in range(2000))
ZIPPED = gzip.compress(BODY)
urlopen = build_opener(ProxyHandler({})).open


@pytest.fixture
def backend():
    return "sqlite"


@pytest.fixture
def serve():
    """Returns the URL at which a server on loopback sends a reply, and then hangs up."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            while self.rfile.readline().strip():
                pass
            self.wfile.write(server.reply)

    def serve(body, *headers, status=200):
        server.reply = "\r\n".join([f"HTTP/1.1 {status} X", *headers, "", ""]).encode() + body
        return f"http://127.0.0.1:{server.server_address[1]}/"

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.005]).start()
        yield serve
        server.shutdown()


def sized(body):
    return body, f"Content-Length: {len(body)}"


def chunked(body):
    return b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body), "Transfer-Encoding: chunked"


def kept(app, value):
    with Session(app) as session:
        manifest = save(session, value)
        session.commit()
        key = manifest.id
    with Session(app) as session:
        loaded = load(session, key)
    if isinstance(loaded, StorableFile):
        return loaded.read()
    return b"".join(it if isinstance(it, bytes) else it.encode() for it in loaded.value_stream)


def assert_refused(app, storage, make, message=None, error=SerializationError):
    with pytest.raises(error, match=message):
        kept(app, make())
    assert (count(app), storage.files()) == (0, [])


def raw_of_requests(url):
    with requests.Session() as session:
        session.trust_env = False
        return session.get(url, stream=True).raw


def lenient_urllib3(url):
    """As urllib3 1 reads by default."""
    return urllib3.PoolManager().request(
        "GET", url, preload_content=False, enforce_content_length=False
    )


CLIENTS = [urlopen, lambda url: io.BufferedReader(urlopen(url)), raw_of_requests, lenient_urllib3]


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("framed", [sized, chunked])
def test_a_download_is_kept_only_if_it_is_whole(app, storage, serve, client, framed):
    body, header = framed(BODY)
    for end in (0, 1000, -6):
        url = serve(body[:end], header)
        assert_refused(app, storage, lambda: StorableFile(client(url)), "short")  # noqa: B023
    assert kept(app, StorableFile(client(serve(body, header)))) == BODY


@pytest.mark.parametrize(
    "client",
    [
        urlopen,
        lenient_urllib3,
        lambda url: io.TextIOWrapper(urlopen(url), "ascii"),
        lambda url: codecs.getreader("ascii")(urlopen(url)),
    ],
)
@pytest.mark.parametrize("framed", [sized, chunked])
def test_a_stream_of_a_download_is_kept_only_if_it_is_whole(app, storage, serve, client, framed):
    body, header = framed(BODY)
    errors = SerializationError, IncompleteRead, urllib3.exceptions.ProtocolError
    for end in (0, 1000, -6):
        url = serve(body[:end], header)
        assert_refused(app, storage, lambda: StorableStream(client(url)), error=errors)  # noqa: B023
    assert kept(app, StorableStream(client(serve(body, header)))) == BODY


def test_a_short_download_cannot_be_read_before_the_flush_or_saved_after_that(app, storage, serve):
    file = StorableFile(urlopen(serve(b"abc", "Content-Length: 10")))
    with pytest.raises(SerializationError, match="7 bytes short of its Content-Length"):
        file.read()
    assert_refused(app, storage, lambda: file, "read already")


def test_the_short_body_of_an_error_is_refused(app, storage, serve):
    with pytest.raises(HTTPError) as raised:
        urlopen(serve(b"abc", "Content-Length: 10", status=500))
    assert_refused(app, storage, lambda: StorableFile(raised.value), "7 bytes short")


def test_replies_whose_length_is_not_that_of_their_data_are_kept(app, serve):
    for data in (BODY, b""):
        url = serve(*sized(gzip.compress(data)), "Content-Encoding: gzip")
        assert kept(app, StorableFile(lenient_urllib3(url))) == data
        assert kept(app, StorableFile(gzip.GzipFile(fileobj=urlopen(url)))) == data
        assert gzip.decompress(kept(app, StorableFile(raw_of_requests(url)))) == data
        assert kept(app, StorableFile(urlopen(serve(data)))) == data
        assert kept(app, StorableFile(urlopen(serve(*sized(data))))) == data


def test_a_download_cut_between_two_gzip_members_is_refused(app, storage, serve):
    url = serve(ZIPPED, f"Content-Length: {2 * len(ZIPPED)}")
    assert_refused(app, storage, lambda: StorableFile(gzip.open(urlopen(url))), "short")  # noqa: SIM115


@pytest.mark.parametrize("framed", [sized, chunked])
def test_a_response_that_someone_else_reads_is_refused(app, storage, serve, framed):
    url = serve(*framed(BODY))
    file = StorableFile(response := urlopen(url))
    response.read(5)
    assert_refused(app, storage, lambda: file, "has read from the file object")
    response.read()
    for cls in (StorableFile, StorableStream):
        assert_refused(app, storage, lambda: cls(response), "read already")  # noqa: B023
    (response := urlopen(url)).read(5)
    assert kept(app, StorableFile(response)) == BODY[5:]


def test_an_upload_must_have_the_size_that_it_declares(app, storage, tmp_path):
    (path := tmp_path / "upload").write_bytes(b"abc")
    with path.open("rb") as opened:
        sources = (lambda: io.BytesIO(b"abc"), lambda: opened)
        sources += (lambda: LimitedStream(io.BytesIO(b"abc"), 3),)
        for source in sources:
            with pytest.raises(SerializationError, match="3 of the 4 bytes"):
                kept(app, StorableFile(Upload(source(), content_length=4)))
        body = LimitedStream(io.BytesIO(b"abc"), 4)
        assert_refused(app, storage, lambda: StorableFile(body), error=ClientDisconnected)
        for source in sources:
            assert kept(app, StorableFile(Upload(source(), content_length=3))) == b"abc"


@pytest.mark.parametrize("cls", [StorableFile, StorableStream])
def test_a_pipe_that_has_no_data_ready_has_not_ended(app, storage, cls):
    for finished in (False, True):
        reader, writer = os.pipe()
        os.set_blocking(reader, False)
        with open(reader, "rb") as source, open(writer, "wb", buffering=0) as sink:
            sink.write(b"abc\n")
            if finished:
                sink.close()
                assert kept(app, cls(source)) == b"abc\n"
            else:
                assert_refused(app, storage, lambda: cls(source), "blocking")


def test_a_file_that_shrinks_under_a_stream_is_refused(app, storage, tmp_path):
    class Rotated(io.BufferedReader):
        def __next__(self):
            line = super().__next__()
            path.write_bytes(b"")
            return line

    (path := tmp_path / "log").write_bytes(BODY)
    with Rotated(io.FileIO(path), 100) as source:
        assert_refused(app, storage, lambda: StorableStream(source), "shrank")
    path.write_bytes(BODY)
    with path.open() as source:
        assert kept(app, StorableStream(source)) == BODY


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_data_that_is_cut_is_refused(app, storage, module):
    source = module.open(io.BytesIO(module.compress(BODY)[:-20]))
    assert_refused(app, storage, lambda: StorableFile(source), "cut short")


def test_a_member_of_an_archive_that_is_cut_is_refused(app, storage):
    data = random.Random(0).randbytes(50_000)
    with zipfile.ZipFile(zipped := io.BytesIO(), "w") as archive:
        archive.writestr("a", data)
    with tarfile.open(fileobj=(tarred := io.BytesIO()), mode="w") as archive:
        (info := tarfile.TarInfo("a")).size = len(data)
        archive.addfile(info, io.BytesIO(data))
    tarred.seek(0)
    with zipfile.ZipFile(zipped) as one, tarfile.open(fileobj=tarred) as other:
        for buffer, member in ((zipped, one.open("a")), (tarred, other.extractfile("a"))):
            buffer.truncate(20_000)
            assert_refused(app, storage, lambda: StorableFile(member), "cut short")  # noqa: B023


def test_response_that_was_read_already_is_told_to_stream(serve):
    with requests.Session() as client:
        client.trust_env = False
        response = client.get(serve(*sized(BODY)))
    with pytest.raises(SerializationError, match="stream=True"):
        StorableFile(response.raw)
