"""The gallery over HTTP. tests/stacks/browser/test_gallery.py tries it in a browser."""

import html
import io
import re
import select
import socket
import uuid
import wave
from contextlib import contextmanager
from datetime import timedelta

import httpx
import pytest
from PIL import Image
from sqlalchemy import NullPool, create_engine

import labox_orm
from examples.fastapi_app import main
from examples.fastapi_app.models import MAX_SIZE
from tests.fixtures.databases import scratch_database
from tests.fixtures.web import serving_asgi


def jpeg():
    Image.new("RGB", (1280, 960), "teal").save(data := io.BytesIO(), "JPEG")
    return data.getvalue()


def wav():
    with wave.open(data := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(1600))
    return data.getvalue()


PHOTO = ("heron.jpg", jpeg())
SOUND = ("wren.wav", wav())
PDF = ("map.pdf", b"%PDF-1.7\n")
SVG = b'<svg xmlns="http://www.w3.org/2000/svg"><script>alert(1)</script></svg>'


@contextmanager
def gallery():
    with (
        serving_asgi(main.app) as url,
        httpx.Client(base_url=url, follow_redirects=True, trust_env=False, timeout=30) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def client():
    """Of the gallery with its defaults."""
    with gallery() as client:
        yield client


@pytest.fixture
def on_s3(monkeypatch, postgres_server, s3_url):
    """A client of the gallery on PostgreSQL and S3."""
    with scratch_database(postgres_server) as database:
        plain = database.set(drivername="postgresql").render_as_string(hide_password=False)
        monkeypatch.setenv("LABOX_DATABASE_URL", plain)
        monkeypatch.setenv("LABOX_STORAGE_URL", s3_url)
        with gallery() as client:
            yield client


def post(client, file=PHOTO, **fields):
    return client.post("/items", files=file and {"file": file}, data={"title": "Heron"} | fields)


def add(client, file=PHOTO, **fields):
    """Return the path of a new item, which is the first on the page."""
    return re.search(r"/items/[\w-]+", post(client, file, **fields).raise_for_status().text)[0]


def begin(client, name, size):
    return client.post("/uploads", json={"filename": name, "size": size})


def send_directly(client, name, content):
    upload = begin(client, name, len(content)).raise_for_status().json()
    client.put(upload["url"], headers=upload["headers"], content=content).raise_for_status()
    return upload["token"]


def found(pattern, response):
    return [html.unescape(it) for it in re.findall(pattern, response.text)]


def titles(response):
    return found(r"(?s)<article>.*?<h2>(.*?)</h2>", response)


def refusal(response):
    """Return the field at fault, and the message under it."""
    assert response.status_code == 422
    [(field, message)] = re.findall(r'id="(\w+)-error"[^>]*>([^<]+)<', response.text)
    return field, html.unescape(message)


def objects(tmp_path):
    return [path for path in (tmp_path / "blobs").rglob("*") if path.is_file()]


def test_each_kind_is_listed_shown_and_downloaded_with_the_type_of_its_bytes(client):
    assert "Nothing here yet" in client.get("/").text
    kinds = {"image/jpeg": PHOTO, "audio/wav": SOUND, "application/pdf": PDF}
    for kind, (name, content) in kinds.items():
        item = add(client, (name, content, "text/html"), title=kind)
        for query, disposition in ("", "inline"), ("?download=true", "attachment"):
            response = client.get(f"{item}/file{query}")
            assert (response.content, response.headers["Content-Type"]) == (content, kind)
            assert response.headers["Content-Disposition"].startswith(
                f'{disposition}; filename="{name}"'
            )
        assert client.get(f"{item}/preview").status_code == (200 if "image" in kind else 404)
    page = client.get("/")
    assert titles(page) == list(reversed(kinds))
    assert (page.text.count("<img"), page.text.count("<audio")) == (1, 1)
    links = found(r'(?:src|href|action)="(.*?)"', page)
    assert all(re.match(r"/(?!/)|data:", link) for link in links)
    assert all(client.get(link).is_success for link in links if link.startswith("/static/"))


def test_a_photo_has_a_thumbnail_and_a_damaged_one_does_without(client):
    add(client)
    add(client, ("cut.jpg", PHOTO[1][:1000]))
    [source] = found(r'<img[^>]*src="(.*?)"', client.get("/"))
    response = client.get(source)
    assert Image.open(io.BytesIO(response.content)).size == (640, 480)
    assert source.endswith("?v=" + response.headers["ETag"].strip('"'))
    assert "immutable" in response.headers["Cache-Control"]


def test_thumbnails_can_come_from_a_public_address(monkeypatch, tmp_path):
    monkeypatch.setenv("GALLERY_PUBLIC_URL", "https://cdn.invalid")
    with gallery() as client:
        [key] = found(r'<img[^>]*src="https://cdn.invalid/(.*?)"', post(client))
    with Image.open(tmp_path / "blobs" / key) as image:
        assert image.size == (640, 480)


def test_albums_filter_and_pages_divide_the_listing(client, monkeypatch):
    monkeypatch.setattr(main, "PAGE_SIZE", 2)
    for title, album in zip("abcd", ["R&B #1", "", "R&B #1", " R&B #1 "], strict=True):
        add(client, PDF, title=title, album=album)
    assert titles(client.get("/?page=2")) == ["b", "a"]

    [album] = found(r'href="([^"]*)">R&amp;B #1<', client.get("/"))
    first = client.get(album)
    second = client.get(*found(r'href="([^"]*)">Older', first))
    assert (titles(first), titles(second)) == (["d", "c"], ["a"])
    assert "Older" not in second.text


def test_what_users_write_is_escaped(client):
    text = "'\"><script>alert(1)</script>"
    fields = dict.fromkeys(["title", "album", "notes"], text)
    pages = [
        post(client, (f"{text}.jpg", PHOTO[1]), **fields),
        post(client, ("a.svg", SVG), **fields),
        client.get("/", params={"album": text}),
    ]
    for page in pages:
        assert titles(page) == [text]
        assert "<script>" not in page.text


def test_a_refusal_is_shown_in_the_form_and_stores_nothing(client, tmp_path):
    for file, message in [
        (("a.png", b"<html><script>", "image/png"), "is of the type text/html"),
        (("a.svg", SVG, "image/svg+xml"), "is of the type image/svg+xml"),
        (("a.jpg", b""), "The file is empty."),
        (("a.pdf", PDF[1].ljust(MAX_SIZE + 1)), "The limit is 50 MB."),
        (("n" * 256, PDF[1]), "The name of the file is unusable."),
        (None, "No file was chosen."),
    ]:
        response = post(client, file, notes="At dawn")
        field, shown = refusal(response)
        assert field == "file"
        assert message in shown
        assert 'value="At dawn"' in response.text
    for field, value in ("title", " "), ("album", "a\0"), ("notes", "n" * 501):
        assert refusal(post(client, **{field: value}))[0] == field
    for path in "/?album=%00", "/?page=0", f"/?page={2**70}", "/items/1/file":
        assert client.get(path).status_code == 422
    assert (titles(client.get("/")), objects(tmp_path)) == ([], [])


def test_an_endless_upload_is_cut_off(client, tmp_path):
    def send(data):
        connection.sendall(b"%x\r\n%b\r\n" % (len(data), data))

    # httpx would not look for an answer before it had sent everything.
    with socket.create_connection(("127.0.0.1", client.base_url.port), timeout=30) as connection:
        connection.sendall(
            b"POST /items HTTP/1.1\r\nHost: gallery\r\nTransfer-Encoding: chunked\r\n"
            b"Content-Type: multipart/form-data; boundary=cut\r\n\r\n"
        )
        send(b'--cut\r\nContent-Disposition: form-data; name="file"; filename="a.pdf"\r\n\r\n')
        for _ in range(2 * MAX_SIZE // 2**20):
            if select.select([connection], [], [], 0)[0]:
                break
            send(bytes(2**20))
        assert connection.recv(100).startswith(b"HTTP/1.1 413")
    assert objects(tmp_path) == []


def test_collect_keeps_an_item_and_empties_the_folder_once_it_is_deleted(client, tmp_path):
    def collect():
        engine = create_engine("sqlite:///app.db", poolclass=NullPool)
        assert labox_orm.collect(engine, grace=timedelta(0)).ok

    item = add(client)
    collect()
    assert client.get(f"{item}/file").content == PHOTO[1]
    assert client.get(f"{item}/preview").is_success

    assert titles(client.post(f"{item}/delete").raise_for_status()) == []
    gone = [client.get(f"{item}/file"), client.get(f"{item}/preview")]
    gone += [client.post(f"{item}/delete"), client.get(f"/items/{uuid.uuid4()}/file")]
    assert {response.status_code for response in gone} == {404}
    assert objects(tmp_path)
    collect()
    assert not objects(tmp_path)


def test_a_folder_takes_no_direct_uploads(client):
    assert "data-direct" not in client.get("/").text
    assert begin(client, "map.pdf", 9).status_code == 404


def test_on_s3_the_listing_makes_no_request_and_a_download_redirects(
    on_s3, s3_traffic, s3_endpoint
):
    item = add(on_s3, notes="\N{BIRD}" * 500)
    add(on_s3, SOUND, title="Wren")
    s3_traffic.clear()
    assert titles(on_s3.get("/")) == ["Wren", "Heron"]
    assert s3_traffic.methods == []

    response = on_s3.get(f"{item}/file")
    assert str(response.url).startswith(f"{s3_endpoint}/")
    assert response.content == PHOTO[1]


def test_a_direct_upload_outlives_a_bad_record_and_is_good_once(on_s3):
    assert "data-direct" in on_s3.get("/").text
    token = send_directly(on_s3, *PHOTO)
    assert refusal(post(on_s3, None, token=token, title=""))[0] == "title"

    item = add(on_s3, None, token=token)
    assert on_s3.get(f"{item}/file").content == PHOTO[1]
    assert on_s3.get(f"{item}/preview").headers["Content-Type"] == "image/webp"

    again = post(on_s3, None, token=token)
    assert refusal(again) == ("file", "This upload has been finished already.")
    assert titles(again) == ["Heron"]


def test_a_direct_upload_is_held_to_the_rules(on_s3):
    large = begin(on_s3, "map.pdf", MAX_SIZE + 1)
    assert large.status_code == 422
    assert large.json() == {"detail": "The file is too large. The limit is 50 MB."}
    assert begin(on_s3, "a\0.pdf", 9).status_code == 422

    for token, message in [
        (send_directly(on_s3, "a.png", SVG), "is of the type image/svg+xml"),
        (begin(on_s3, "map.pdf", 9).json()["token"], "has not arrived"),
        ("made up", "no such upload"),
    ]:
        assert message in refusal(post(on_s3, None, token=token))[1]
    assert titles(on_s3.get("/")) == []


def test_the_admin_pages_list_an_item(client):
    post(client)
    assert PHOTO[0] in client.get("/admin/item/list").text
