import asyncio
import base64
import os
import socket
import threading
import traceback
import weakref
import zlib
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from urllib.parse import parse_qs, urlsplit
from urllib.request import urlopen

import pytest

from labox_orm import ConfigurationError, StorageError
from labox_orm.builtin import FsspecStorage, S3Storage
from labox_orm.storages.s3_client import part_size_for
from tests.fixtures.servers import free_ports
from tests.storages.common import KEY, MIB, PREFIX, failing, put, stream

ONE_TRY = {"retries": {"total_max_attempts": 1}}
PART = 100_000


@pytest.fixture(scope="module")
def _shared(s3_client):
    """One storage for most tests, as a client is slow to make."""
    s3_client.create_bucket(Bucket="s3-storage-tests")
    return S3Storage("s3://s3-storage-tests/app", config_kwargs=ONE_TRY)


@pytest.fixture
def storage(_shared, s3_traffic):
    yield _shared
    s3_traffic.intercept = None
    for key in list(_shared.keys("")):
        _shared.delete(key)


@pytest.fixture
def at(_shared):
    return {"Bucket": "s3-storage-tests"}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", 1)
    monkeypatch.setattr("labox_orm.storages.s3_client.STREAM_PART_SIZE", PART)
    monkeypatch.setattr("labox_orm.storages.s3_client.BYTES_IN_FLIGHT", 4 * PART)


def every_call(storage):
    return [
        lambda: put(storage, b"x"),
        lambda: storage.read(KEY, 0, 1),
        lambda: storage.size(KEY),
        lambda: storage.delete(KEY),
        lambda: list(storage.keys(PREFIX)),
    ]


def test_a_first_write_and_a_read_are_one_request_each(s3_url, s3_traffic):
    storage = S3Storage(s3_url)
    put(storage, b"0123", b"456789", content_type="text/csv")
    assert storage.read(KEY, 2, 5) == b"234"
    assert storage.read(KEY, 5, 5) == b""
    assert s3_traffic.methods == ["PUT", "GET"]
    assert s3_traffic.downloaded == 3
    headers = s3_traffic.requests[0].headers
    assert headers["content-type"] == "text/csv"
    assert "expect" not in headers
    assert headers["x-amz-content-sha256"] == "UNSIGNED-PAYLOAD"
    crc = zlib.crc32(b"0123456789").to_bytes(4)
    assert headers["x-amz-checksum-crc32"] == base64.b64encode(crc).decode()


def test_the_users_options_are_merged_with_ours(s3_url, s3_traffic, small_parts):
    storage = S3Storage(
        s3_url,
        config_kwargs={
            "request_checksum_calculation": "when_required",
            "s3": {"payload_signing_enabled": True},
        },
        s3_additional_kwargs={"ServerSideEncryption": "AES256"},
    )
    put(storage, data := os.urandom(3 * PART))
    headers = s3_traffic.requests[0].headers
    assert "x-amz-checksum-crc32" not in headers
    assert headers["x-amz-server-side-encryption"] == "AES256"
    assert len(headers["x-amz-content-sha256"]) == 64

    together = threading.Barrier(32, timeout=20)  # more than botocore's pool of 10
    s3_traffic.intercept = lambda request: together.wait() and None
    with ThreadPoolExecutor(32) as pool:
        assert b"".join(pool.map(lambda n: storage.read(KEY, n, n + 1), range(32))) == data[:32]


@pytest.mark.parametrize("size", [4 * PART, 4 * PART + 1])
@pytest.mark.parametrize("step", [1000, 70_001, 9 * PART])
def test_parts_are_equal_and_sent_side_by_side(
    storage, at, s3_client, s3_traffic, small_parts, size, step
):
    together = threading.Barrier(4, timeout=20)

    def hold_the_first_four(request):
        if int(request.query.get("partNumber", 5)) <= 4:
            together.wait()

    s3_traffic.intercept = hold_the_first_four
    data = memoryview(os.urandom(size))
    chunks = (data[start : start + step] for start in range(0, size, step))
    storage.write(KEY, chunks, size=None, content_type="video/mp4")
    sizes = {int(r.query["partNumber"]): r.received for r in s3_traffic if r.method == "PUT"}
    assert sizes == dict(enumerate([PART] * 4 + [1] * (size % PART), 1))
    stored = s3_client.get_object(**at, Key=f"app/{KEY}")
    assert (stored["ContentType"], stored["Body"].read()) == ("video/mp4", data)


def test_a_stream_holds_only_the_parts_in_flight(storage, small_parts):
    class Chunk(bytearray): ...

    alive = weakref.WeakValueDictionary()

    def chunks():
        for number in range(20):
            assert len(alive) <= 6
            yield memoryview(alive.setdefault(number, Chunk(PART)))

    stream(storage, chunks())
    assert storage.size(KEY) == 20 * PART


@pytest.mark.parametrize("size", [1, 10_000 * 8 * MIB, 10_000 * 8 * MIB + 1, 5 * MIB * MIB])
def test_a_known_length_fits_the_limits_of_parts(size):
    part = part_size_for(size)
    assert 5 * MIB <= part <= 5 * 1024 * MIB
    assert part * 10_000 >= size


def test_a_stream_past_the_limit_is_refused(storage, small_parts, monkeypatch):
    monkeypatch.setattr("labox_orm.storages.s3_client.MAX_PARTS", 2)
    stream(storage, [bytes(2 * PART)], key="fits")
    with pytest.raises(StorageError, match="unknown length"):
        stream(storage, [bytes(2 * PART + 1)])
    assert list(storage.keys("")) == ["fits"]


@pytest.mark.parametrize(
    "error", [FileNotFoundError(), KeyboardInterrupt(), asyncio.CancelledError()]
)
def test_a_failed_source_aborts_its_own_upload_only(storage, at, s3_client, small_parts, error):
    other = s3_client.create_multipart_upload(**at, Key="app/other")["UploadId"]
    with pytest.raises(type(error)) as raised:
        stream(storage, failing(error, bytes(3 * PART)))
    assert raised.value is error
    assert [u["UploadId"] for u in s3_client.list_multipart_uploads(**at)["Uploads"]] == [other]
    assert storage.size(KEY) is None


@pytest.mark.parametrize(("method", "part"), [("PUT", "2"), ("POST", None)])
def test_a_refused_part_or_completion_aborts(storage, s3_traffic, small_parts, method, part):
    def refuse(request):
        if "uploadId" in request.query and request.method == method:
            return (403, "AccessDenied") if request.query.get("partNumber") == part else None
        return None

    s3_traffic.intercept = refuse
    with pytest.raises(StorageError, match="permission"):
        stream(storage, [bytes(3 * PART)])
    assert s3_traffic.methods[-1] == "DELETE"
    assert list(storage.keys("")) == []


@pytest.mark.parametrize(
    "failure", [(400, "XAmzContentSHA256Mismatch"), (503, "SlowDown")], ids=["s3fs", "botocore"]
)
def test_a_retried_write_sends_the_whole_body_again(s3_url, s3_traffic, failure):
    storage = S3Storage(s3_url)
    s3_traffic.intercept = lambda request: failure if len(s3_traffic) == 1 else None
    put(storage, b"head", data := os.urandom(PART))
    assert [request.received for request in s3_traffic] == [4 + PART] * 2
    assert storage.read(KEY, 0, MIB) == b"head" + data


@pytest.mark.parametrize("failure", [(500, "InternalError"), (503, "SlowDown")])
def test_one_attempt_is_one_request(storage, s3_traffic, failure):
    s3_traffic.intercept = lambda request: failure
    for call in every_call(storage):
        s3_traffic.clear()
        with pytest.raises(StorageError):
            call()
        assert len(s3_traffic) == 1


def test_a_broken_download_goes_on_where_it_stopped():
    asked = []

    def serve(server):
        for start, sent in ((0, b"0123"), (4, b"456789")):
            with server.accept()[0] as connection:
                asked.append(connection.recv(65536).decode())
                head = f"Content-Range: bytes {start}-9/10\r\nContent-Length: {10 - start}"
                connection.sendall(f"HTTP/1.1 206 OK\r\n{head}\r\n\r\n".encode() + sent)
                taken.wait(20)

    class Buffer(bytearray):
        def __setitem__(self, where, piece):
            super().__setitem__(where, piece)
            taken.set()

    taken, buffer = threading.Event(), Buffer(10)
    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        storage = S3Storage("s3://b", endpoint_url=f"http://127.0.0.1:{server.getsockname()[1]}")
        assert storage.read_into(KEY, 0, buffer) == 10
    assert buffer == b"0123456789"
    assert "bytes=4-9" in asked[1]


def test_a_killed_writers_upload_is_listed_and_can_be_deleted(storage, at, s3_client):
    for key in (KEY, KEY + "2"):
        s3_client.create_multipart_upload(**at, Key=f"app/{key}")
    assert sorted(storage.keys(PREFIX)) == [f"{KEY}.partial", f"{KEY}2.partial"]
    storage.delete(f"{KEY}.partial")
    assert list(storage.keys(PREFIX)) == [f"{KEY}2.partial"]


def test_lists_without_the_permission_to_list_uploads(storage, s3_traffic):
    put(storage, b"x")
    s3_traffic.intercept = lambda request: "uploads" in request.query and (403, "AccessDenied")
    assert list(storage.keys(PREFIX)) == [KEY]


def test_lists_every_page_and_no_neighbour(storage, at, s3_client, monkeypatch, s3_traffic):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    for key in ("app/a/", "app/a/1", "app/a/2", "app/a/3", "app/ab/4", "app2/a/5"):
        s3_client.put_object(**at, Key=key)
    assert list(storage.keys("a/")) == ["a/1", "a/2", "a/3"]
    assert any("continuation-token" in request.query for request in s3_traffic)


@pytest.mark.parametrize("kind", [S3Storage, FsspecStorage])
def test_sees_another_writer_and_takes_no_bracket_for_a_glob(kind, s3_bucket, s3_client):
    storage = kind(f"s3://{s3_bucket}/k[1]")
    put(storage, b"x", key=f"{KEY}2")
    assert list(storage.keys(PREFIX)) == [f"{KEY}2"]
    for root in ("k[1]", "k1"):
        s3_client.put_object(Bucket=s3_bucket, Key=f"{root}/{KEY}", Body=root)
    assert (storage.size(KEY), storage.read(KEY, 0, 9)) == (4, b"k[1]")
    storage.delete(KEY)
    left = [found["Key"] for found in s3_client.list_objects_v2(Bucket=s3_bucket)["Contents"]]
    assert left == [f"k1/{KEY}", f"k[1]/{KEY}2"]


@pytest.mark.parametrize("kind", [S3Storage, FsspecStorage])
def test_a_missing_bucket_is_never_an_absent_object(kind, s3_client):
    for call in every_call(kind("s3://mistyped/app")):
        with pytest.raises(StorageError, match="(?i)bucket") as raised:
            call()
        assert raised.value.__cause__ is not None
    assert "mistyped" not in [bucket["Name"] for bucket in s3_client.list_buckets()["Buckets"]]


@pytest.mark.parametrize("kind", [S3Storage, FsspecStorage])
def test_no_permission_is_never_absence_or_success(kind, s3_url, s3_traffic):
    s3_traffic.intercept = lambda request: (403, "AccessDenied")
    for call in every_call(kind(s3_url)):
        with pytest.raises(StorageError, match="permission"):
            call()


@pytest.mark.parametrize(
    ("failure", "hint"),
    [
        ((403, "InvalidObjectState"), "archived.*restore-object"),
        ((403, "AccessDenied", "Not authorized to perform: kms:Decrypt"), "KMS key"),
        ((400, "KMS.DisabledException"), "KMS key .* is enabled"),
        ((501, "NotImplemented"), "request_checksum_calculation"),
        ((400, "InvalidArgument", "Unsupported header 'x-amz-checksum-crc32'"), "when_required"),
        ((400, "InvalidRequest", "It was stored using a form of Server Side Encryption"), "SSEC"),
        ((400, "AuthorizationHeaderMalformed"), "region_name"),
    ],
)
def test_a_refusal_is_not_blamed_on_permissions_if_it_has_another_cause(
    storage, s3_traffic, failure, hint
):
    s3_traffic.intercept = lambda request: failure
    for call in every_call(storage)[:2]:
        with pytest.raises(StorageError, match=hint) as raised:
            call()
        assert "s3:GetObject" not in str(raised.value)


def test_an_unreachable_server_is_named_without_credentials():
    password = "hunter" + "2"
    endpoint = f"http://ann:{password}@127.0.0.1:{free_ports(1)[0]}"
    storage = S3Storage(
        "s3://b", endpoint_url=endpoint, key="id", secret=password, config_kwargs=ONE_TRY
    )
    for call in every_call(storage):
        with pytest.raises(StorageError, match="127.0.0.1.*can be reached") as raised:
            call()
        assert password not in "".join(traceback.format_exception(raised.value))


def test_the_suite_never_asks_a_machine_for_keys():
    assert os.environ["AWS_EC2_METADATA_DISABLED"] == "true"


def test_serves_the_threads_of_two_event_loops_in_turn(storage):
    asyncio.run(asyncio.to_thread(put, storage, b"x"))
    assert asyncio.run(asyncio.to_thread(storage.read, KEY, 0, 1)) == b"x"


@pytest.mark.parametrize(
    ("filename", "parameters"),
    [
        ("a b.pdf", '; filename="a b.pdf"'),
        (
            "résumé 報告.pdf",
            '; filename="resume __.pdf"; '
            "filename*=UTF-8''r%C3%A9sum%C3%A9%20%E5%A0%B1%E5%91%8A.pdf",
        ),
        ('a"%41.txt', "; filename=\"a__41.txt\"; filename*=UTF-8''a%22%2541.txt"),
        ("a\r\nSet-Cookie: b", '; filename="a__Set-Cookie: b"'),
        ("../..\\x.txt", '; filename="x.txt"'),
        ("a\u202efdp\u2066\u200f\u2028\ufeff.exe", '; filename="a_fdp____.exe"'),
        ("a\u200cb", "; filename=\"a_b\"; filename*=UTF-8''a%E2%80%8Cb"),
        ("..", ""),
    ],
)
def test_a_signed_url_downloads_under_the_files_name(storage, s3_traffic, filename, parameters):
    put(storage, b"x")
    url = storage.url(KEY, expires=timedelta(days=7), filename=filename, content_type="text/csv")
    assert s3_traffic.methods == ["PUT"]
    query = parse_qs(urlsplit(url).query)
    assert (query["X-Amz-Algorithm"], query["X-Amz-Expires"]) == (["AWS4-HMAC-SHA256"], ["604800"])
    with urlopen(url) as response:
        assert response.read() == b"x"
        assert response.headers["Content-Disposition"] == f"attachment{parameters}"
        assert response.headers["Content-Type"] == "text/csv"


@pytest.mark.parametrize("expires", [timedelta(days=7, seconds=1), timedelta(0), 3600])
def test_an_impossible_lifetime_is_refused(storage, expires):
    with pytest.raises(ConfigurationError, match="7 days|positive timedelta"):
        storage.url(KEY, expires=expires)


def test_a_url_without_a_name_or_a_type_overrides_no_header(storage):
    query = parse_qs(urlsplit(storage.url(KEY, expires=timedelta(hours=1))).query)
    assert query["X-Amz-Expires"] == ["3600"]
    assert not [name for name in query if name.startswith("response-")]


def test_a_failed_listing_of_uploads_is_an_error(storage, s3_traffic):
    s3_traffic.intercept = lambda request: "uploads" in request.query and (500, "InternalError")
    with pytest.raises(StorageError, match="InternalError"):
        list(storage.keys(PREFIX))


def test_deleting_what_the_server_calls_absent_is_no_error(storage, s3_traffic):
    s3_traffic.intercept = lambda request: (404, "NoSuchKey")
    storage.delete(KEY)
    assert s3_traffic.methods == ["DELETE"]


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (b"200 OK\r\nContent-Length: 4\r\n\r\n0123", "ignored the range"),
        (b"206 OK\r\nContent-Length: 2\r\nContent-Range: bytes 2-3/4\r\n\r\n2", "Could not read"),
    ],
    ids=["the whole object", "cut short on the last try"],
)
def test_a_wrong_answer_to_a_range_is_an_error(reply, message):
    def serve(server):
        with server.accept()[0] as connection:
            connection.recv(65536)
            connection.sendall(b"HTTP/1.1 " + reply)

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        endpoint = f"http://127.0.0.1:{server.getsockname()[1]}"
        storage = S3Storage(
            "s3://b", endpoint_url=endpoint, key="id", secret="dummy", config_kwargs=ONE_TRY
        )
        with pytest.raises(StorageError, match=message):
            storage.read(KEY, 2, 4)
