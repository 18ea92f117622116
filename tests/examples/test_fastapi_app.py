import json
import random
import socket
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from types import SimpleNamespace

import httpx
import pytest
import uvicorn
from sqlalchemy import NullPool, create_engine

import labox_orm
from examples.fastapi_app.main import app
from tests.fixtures.databases import scratch_database

RECORD = {"title": "Counts", "project": "birds", "year": 2024, "notes": "At dawn"}
DIGITS = b"0123456789"
BAD_FIELDS = [
    {"title": ""},
    {"project": "a\0"},
    {"year": 2**70},
    {"year": float("nan")},
    {"notes": "\ud800"},
    {"unknown": 1},
    {"\ud800": 1},
]

in_a_folder = pytest.mark.parametrize("site", ["folder"], indirect=True)
on_s3 = pytest.mark.parametrize("site", ["s3"], indirect=True)


@contextmanager
def serving(folder, **environment):
    """Yield a client of the application, which starts in this folder with these variables."""
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:  # so asyncio sets TCP_NODELAY
        listener.bind(("127.0.0.1", 0))
        thread = threading.Thread(target=server.run, args=[[listener]], daemon=True)
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            for name, value in environment.items():
                patch.setenv(name, value)
            thread.start()
            while not server.started:
                assert thread.is_alive(), "the server did not start"
                time.sleep(0.01)
        try:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            with httpx.Client(base_url=url, follow_redirects=True, trust_env=False) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


@pytest.fixture(scope="module")
def folder_site(tmp_path_factory):
    """The application with its defaults."""
    home = tmp_path_factory.mktemp("fastapi_app")
    with serving(home) as client:
        yield SimpleNamespace(
            client=client,
            database=f"sqlite:///{home / 'app.db'}",
            storage=home / "blobs",
            objects=lambda: {path for path in (home / "blobs").rglob("*") if path.is_file()},
        )


@pytest.fixture(scope="module")
def s3_site(tmp_path_factory, postgres_server, s3_client):
    bucket = f"test-{uuid.uuid4().hex[:12]}"
    s3_client.create_bucket(Bucket=bucket)

    def objects():
        listing = s3_client.list_objects_v2(Bucket=bucket)
        return {entry["Key"] for entry in listing.get("Contents", [])}

    storage = f"s3://{bucket}/documents"
    with scratch_database(postgres_server) as database:
        plain = database.set(drivername="postgresql").render_as_string(hide_password=False)
        home = tmp_path_factory.mktemp("fastapi_app")
        with serving(home, LABOX_DATABASE_URL=plain, LABOX_STORAGE_URL=storage) as client:
            yield SimpleNamespace(
                client=client, database=database, storage=storage, objects=objects
            )


@pytest.fixture(params=["folder", "s3"])
def site(request):
    return request.getfixturevalue(f"{request.param}_site")


@pytest.fixture
def client(site):
    yield site.client
    for document in site.client.get("/documents").json():
        site.client.delete(f"/documents/{document['id']}").raise_for_status()


def post(client, file=("digits.txt", DIGITS), **fields):
    data = {"record": json.dumps(RECORD | fields)}
    return client.post("/documents", files={"file": file}, data=data)


def upload(client, *file, **fields):
    """Return the path of a new document."""
    response = post(client, *file, **fields)
    assert response.status_code == 201, response.text
    return f"/documents/{response.json()['id']}"


def titles(client, **filters):
    listing = client.get("/documents", params=filters).raise_for_status().json()
    return sorted(document["tags"]["title"] for document in listing)


def history(client, document):
    return [version["record"] for version in client.get(f"{document}/history").json()]


def collect(site):
    labox_orm.configure(storage=site.storage)
    engine = create_engine(site.database, poolclass=NullPool)
    assert labox_orm.collect(engine, grace=timedelta(0)).ok


@pytest.mark.parametrize("size", [0, 100_000])
def test_an_upload_comes_back_with_its_record(client, size):
    content = random.Random(0).randbytes(size)
    summary = post(client, ("scan.bin", content, "image/x-scan")).json()
    assert client.get("/documents").json() == [summary]
    document = f"/documents/{summary.pop('id')}"
    tags = {"title": "Counts", "project": "birds", "year": 2024}
    assert summary == {"filename": "scan.bin", "size": size, "tags": tags}

    assert client.get(f"{document}/record").json() == RECORD
    response = client.get(f"{document}/file")
    assert (response.status_code, response.content) == (200, content)
    assert response.headers["Content-Type"] == "image/x-scan"
    assert response.headers["Content-Length"] == str(size)


def test_replacing_a_record_changes_its_tags_and_adds_to_its_history(client):
    document = upload(client)
    moved = RECORD | {"project": "bats"}
    assert client.put(f"{document}/record", json=moved).json() == moved

    assert client.get(f"{document}/record").json() == moved
    assert (titles(client, project="birds"), titles(client, project="bats")) == ([], ["Counts"])
    assert history(client, document) == [moved, RECORD]
    assert client.get(f"{document}/file").content == DIGITS


def test_each_of_several_replacements_at_once_is_in_the_history_or_refused(client):
    document = upload(client)

    def replace(year):
        return client.put(f"{document}/record", json=RECORD | {"year": year}).status_code

    years = range(1, 5)
    with ThreadPoolExecutor(len(years)) as pool:
        statuses = dict(zip(years, pool.map(replace, years), strict=True))
    assert set(statuses.values()) in ({200}, {200, 409})
    accepted = [year for year in years if statuses[year] == 200]
    assert sorted(record["year"] for record in history(client, document)) == [*accepted, 2024]


def test_listing_filters_by_tags_and_has_pages(client):
    upload(client, title="a")
    upload(client, title="b", year=2025)
    upload(client, title="c", year=2025, project="o'clock %")
    assert titles(client, project="birds") == ["a", "b"]
    assert titles(client, year=2025) == ["b", "c"]
    assert titles(client, project="birds", year=2025) == ["b"]
    assert titles(client, project="o'clock %") == ["c"]
    assert titles(client, project="%") == []

    first = client.get("/documents", params={"limit": 2}).json()
    rest = client.get("/documents", params={"after": first[-1]["id"]}).json()
    assert (len(first), first + rest) == (2, client.get("/documents").json())


@on_s3
def test_listing_makes_no_request_to_s3(client, s3_traffic):
    document = upload(client)
    s3_traffic.clear()
    assert titles(client, project="birds") == ["Counts"]
    assert s3_traffic.methods == []
    client.get(f"{document}/record")
    assert s3_traffic.methods == ["GET"]


@in_a_folder
def test_listing_works_without_the_folder(site, client, tmp_path):
    upload(client)
    away = site.storage.rename(tmp_path / "away")
    try:
        assert titles(client, project="birds") == ["Counts"]
    finally:
        away.rename(site.storage)


@in_a_folder
@pytest.mark.parametrize(
    ("header", "status", "content_range", "content"),
    [
        ("bytes=2-4", 206, "bytes 2-4/10", b"234"),
        ("bytes=0-0", 206, "bytes 0-0/10", b"0"),
        ("bytes=7-", 206, "bytes 7-9/10", b"789"),
        ("bytes=7-99", 206, "bytes 7-9/10", b"789"),
        ("bytes=-2", 206, "bytes 8-9/10", b"89"),
        ("bytes=-99", 206, "bytes 0-9/10", DIGITS),
        ("bytes=10-", 416, "bytes */10", None),
        ("bytes=10-12", 416, "bytes */10", None),
        (f"bytes={'9' * 20}-", 416, "bytes */10", None),
        ("bytes=-0", 416, "bytes */10", None),
        ("bytes=4-2", 200, None, DIGITS),
        ("bytes=-", 200, None, DIGITS),
        ("bytes=0-1,4-5", 200, None, DIGITS),
        ("lines=0-1", 200, None, DIGITS),
    ],
)
def test_a_range_is_sent_refused_or_ignored(client, header, status, content_range, content):
    response = client.get(f"{upload(client)}/file", headers={"Range": header})
    assert (response.status_code, response.headers.get("Content-Range")) == (status, content_range)
    assert (response.content if response.is_success else None) == content


def test_a_range_can_span_several_chunks(client):
    content = random.Random(1).randbytes(3_000_000)
    document = upload(client, ("scan.bin", content))
    response = client.get(f"{document}/file", headers={"Range": "bytes=5-2500000"})
    assert (response.status_code, response.content) == (206, content[5:2_500_001])


@in_a_folder
def test_a_download_resumes_only_on_the_same_file(client):
    file, other = f"{upload(client)}/file", f"{upload(client)}/file"
    headers = {"Range": "bytes=8-", "If-Range": client.get(file).headers["ETag"]}
    assert client.get(file, headers=headers).content == b"89"
    assert client.get(other, headers=headers).content == DIGITS


@on_s3
def test_a_download_from_s3_is_a_redirect_to_a_signed_url(client, s3_endpoint):
    response = client.get(f"{upload(client)}/file")
    assert [step.status_code for step in response.history] == [307]
    assert str(response.url).startswith(f"{s3_endpoint}/")
    assert response.url.params["X-Amz-Expires"] == "300"
    assert response.headers["Content-Disposition"].startswith('attachment; filename="digits.txt"')


@in_a_folder
@pytest.mark.parametrize(
    ("name", "plain", "encoded"),
    [
        ("../../page.html", "page.html", "page.html"),
        ("größe; 1.html", "gr__e_ 1.html", "gr%C3%B6%C3%9Fe%3B%201.html"),
        ("a\u202eb\u2028.html", "ab.html", "ab.html"),
        ("folder/", "download", "download"),
    ],
)
def test_a_download_is_an_attachment_with_a_harmless_name(client, name, plain, encoded):
    headers = client.get(f"{upload(client, (name, b'<p>', 'text/html'))}/file").headers
    expected = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{encoded}"
    assert headers["Content-Disposition"] == expected
    assert headers["X-Content-Type-Options"] == "nosniff"


def test_bad_input_is_refused_and_stores_nothing(site, client):
    document = upload(client)
    before = site.objects()
    file = {"file": ("a.txt", b"a")}
    responses = [
        post(client, ("n" * 256, b"a")),
        post(client, ("a.txt", b"a", "nonsense")),
        client.post("/documents", files=file),
        client.post("/documents", files=file, data={"record": "{"}),
        client.post("/documents", data={"record": json.dumps(RECORD)}),
        client.get("/documents", params={"project": "a\0"}),
        client.get("/documents", params={"year": 2**70}),
        client.get("/documents", params={"limit": 0}),
        client.get("/documents/1/file"),
    ]
    for fields in BAD_FIELDS:
        body, headers = json.dumps(RECORD | fields), {"Content-Type": "application/json"}
        responses.append(client.put(f"{document}/record", content=body, headers=headers))
        responses.append(post(client, **fields))

    assert [response.status_code for response in responses] == [422] * len(responses)
    assert site.objects() == before
    assert (titles(client), history(client, document)) == (["Counts"], [RECORD])


@in_a_folder
def test_a_damaged_file_is_not_downloaded_whole(site, client):
    document = upload(client, ("a.bin", b"to be damaged"))
    [path] = [path for path in site.objects() if path.read_bytes() == b"to be damaged"]
    path.write_bytes(b"TO BE DAMAGED")
    with pytest.raises(httpx.RemoteProtocolError):
        client.get(f"{document}/file")


@on_s3
def test_an_upload_that_s3_refuses_leaves_no_document(client, s3_traffic):
    s3_traffic.intercept = lambda request: (403, "AccessDenied")
    assert post(client).status_code == 503
    assert titles(client) == []


def test_collect_keeps_a_document_and_empties_the_storage_once_it_is_deleted(site, client):
    document = upload(client)
    later = RECORD | {"year": 2025}
    client.put(f"{document}/record", json=later)
    collect(site)
    assert history(client, document) == [later, RECORD]
    assert client.get(f"{document}/file").content == DIGITS

    assert client.delete(document).status_code == 204
    gone = [client.get(f"{document}/{part}") for part in ("record", "history", "file")]
    gone += [client.put(f"{document}/record", json=RECORD), client.delete(document)]
    assert {response.status_code for response in gone} == {404}
    assert site.objects()

    collect(site)
    assert not site.objects()
