"""The gallery of examples/fastapi_app in Chromium, and what Chromium makes of inline files."""

import io
import random
import time
import uuid
import wave
from dataclasses import dataclass

import pytest
from fastapi import FastAPI, Response
from PIL import Image
from playwright.sync_api import expect

from examples.fastapi_app.main import app
from examples.fastapi_app.models import MAX_SIZE
from labox_orm import StorableFile
from labox_orm.contrib.starlette import file_response
from tests.fixtures.s3 import PASSWORD
from tests.fixtures.web import serving_asgi

RED = (255, 0, 0)
SCRIPT = "<script>document.documentElement.setAttribute('data-ran', 'yes')</script>"
ACTIVE = {
    "page.html": f"<!doctype html><p id='words'>Hello</p>{SCRIPT}",
    "drawing.svg": (
        "<svg xmlns='http://www.w3.org/2000/svg'>"
        f"<text id='words' y='20'>Hello</text>{SCRIPT}</svg>"
    ),
}

in_a_folder = pytest.mark.parametrize("gallery", ["folder"], indirect=True)
on_minio = pytest.mark.parametrize("gallery", ["minio"], indirect=True)


def encoded(image, format):
    image.save(data := io.BytesIO(), format)
    return data.getvalue()


def photo():
    """Noise, so that the file is far longer than any form."""
    pixels = random.Random(0).randbytes(800 * 400 * 3)
    return encoded(Image.frombytes("RGB", (800, 400), pixels), "PNG")


@dataclass
class Gallery:
    url: str = ""
    files_url: str = ""
    """Where the browser is to get files from."""
    received: int = 0
    """The bytes of all the request bodies that the application has had."""

    async def __call__(self, scope, receive, send):
        async def counting():
            message = await receive()
            self.received += len(message.get("body", b""))
            return message

        await app(scope, counting, send)


@pytest.fixture(params=["folder", "minio"])
def gallery(request, page, tmp_path, monkeypatch):
    """The gallery, which the page has open."""
    monkeypatch.chdir(tmp_path)
    gallery = Gallery()
    if request.param == "minio":
        gallery.files_url = request.getfixturevalue("minio_endpoint")
        monkeypatch.setenv("LABOX_STORAGE_URL", f"s3://labox/{uuid.uuid4().hex}")
        monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", PASSWORD)
        monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        monkeypatch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
        # This Chromium resolves no name, so it can only use the second address.
        monkeypatch.setenv("AWS_ENDPOINT_URL", gallery.files_url.replace("127.0.0.1", "localhost"))
        monkeypatch.setenv("GALLERY_SIGNING_ENDPOINT_URL", gallery.files_url)
    with serving_asgi(gallery) as gallery.url:
        gallery.files_url = gallery.files_url or gallery.url
        page.goto(gallery.url)
        yield gallery
        page.close()  # or the server would wait for a download that a player has paused


def fill(page, name, content):
    page.get_by_label("File").set_input_files({"name": name, "mimeType": "", "buffer": content})
    page.get_by_label("Title").fill("Heron")


def submit(page):
    with page.expect_navigation() as navigation:
        page.get_by_role("button", name="Add to gallery").click()
    return navigation.value.status


def width_of(image):
    return image.evaluate("async image => { await image.decode(); return image.naturalWidth }")


def downloaded(page):
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    return download.value.suggested_filename, download.value.path().read_bytes()


@in_a_folder
def test_a_photo_is_uploaded_in_the_form_shown_downloaded_and_deleted(page, gallery):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    fill(page, "größe.png", content := photo())
    assert submit(page) == 200
    assert gallery.received > len(content)
    assert width_of(page.get_by_alt_text("Heron")) == 640
    assert downloaded(page) == ("größe.png", content)

    page.once("dialog", lambda dialog: dialog.accept())
    with page.expect_navigation():
        page.get_by_role("button", name="Delete").click()
    expect(page.get_by_text("Nothing here yet")).to_be_visible()
    assert all(url.startswith(f"{gallery.url}/") for url in asked)


@on_minio
def test_a_direct_upload_goes_to_another_origin_and_not_through_the_application(page, gallery):
    fill(page, "größe.png", content := photo())
    with page.expect_response(lambda response: response.request.method == "PUT") as put:
        assert submit(page) == 200
    assert gallery.files_url != gallery.url
    assert put.value.url.startswith(f"{gallery.files_url}/labox/")
    assert gallery.received < 2000 < len(content)
    assert width_of(page.get_by_alt_text("Heron")) == 640
    assert downloaded(page) == ("größe.png", content)


@on_minio
def test_a_direct_upload_that_fails_says_so_and_can_be_repeated(page, gallery):
    page.route(f"{gallery.files_url}/**", lambda route: route.abort())
    fill(page, "map.pdf", b"%PDF-1.7\n")
    page.get_by_role("button", name="Add to gallery").click()
    expect(page.locator("#file-error")).to_contain_text("The upload failed.", timeout=30_000)
    page.unroute_all()
    assert submit(page) == 200
    expect(page.locator("article")).to_have_count(1)


def test_a_refused_file_has_its_message_in_the_form(page, gallery):
    fill(page, "heron.png", ACTIVE["page.html"].encode())
    assert submit(page) == 422
    expect(page.locator("#file-error")).to_contain_text("The file is of the type text/html")
    expect(page.get_by_label("Title")).to_have_value("Heron")
    expect(page.locator("article")).to_have_count(0)


@in_a_folder
def test_a_file_that_is_too_large_is_not_sent(page, gallery, tmp_path):
    with (tmp_path / "large.pdf").open("wb") as file:
        file.truncate(2 * MAX_SIZE)
    page.get_by_label("File").set_input_files(file.name)
    page.get_by_label("Title").fill("Heron")
    page.get_by_role("button", name="Add to gallery").click()
    expect(page.locator("#file-error")).to_have_text("The file is too large.")
    assert gallery.received == 0

    fill(page, "map.pdf", b"%PDF-1.7\n")
    assert submit(page) == 200


def test_the_player_seeks_with_a_range(page, gallery, tmp_path):
    # Two minutes are 23 MB, which is more than Chromium reads ahead.
    with wave.open(str(tmp_path / "wren.wav"), "wb") as sound:
        sound.setparams((2, 2, 48_000, 0, "NONE", ""))
        sound.writeframes(bytes(120 * 192_000))
    page.get_by_label("File").set_input_files(tmp_path / "wren.wav")
    page.get_by_label("Title").fill("Wren")
    assert submit(page) == 200

    def is_far_in(response):
        span = response.headers.get("content-range", "bytes 0-")
        return int(span.removeprefix("bytes ").partition("-")[0]) > 100 * 192_000

    player = page.locator("audio")
    player.evaluate("audio => { audio.preload = 'metadata'; audio.load() }")
    page.wait_for_function("document.querySelector('audio').duration === 120")
    with page.expect_response(is_far_in) as response:
        player.evaluate("audio => { audio.currentTime = 110 }")
    assert response.value.status == 206
    assert response.value.url.startswith(f"{gallery.files_url}/")
    page.wait_for_function("audio => !audio.seeking", arg=player.element_handle())
    assert player.evaluate("audio => [audio.currentTime, audio.error]") == [110, None]


@pytest.fixture(scope="module")
def files_url():
    """An application that shows any file, as the gallery's rules would not let it."""
    red = Image.new("RGB", (300, 200), RED)
    contents = {name: text.encode() for name, text in ACTIVE.items()}
    contents |= {"red.png": encoded(red, "PNG"), "red.pdf": encoded(red, "PDF")}
    files = FastAPI()

    @files.get("/inline/{name}")
    def inline(name: str):
        return file_response(StorableFile(contents[name], name), inline=True)

    @files.get("/bare/{name}")
    def bare(name: str):
        return Response(contents[name], media_type=StorableFile(b"", name).content_type)

    with serving_asgi(files) as url:
        yield url


@pytest.mark.parametrize("name", ACTIVE)
def test_an_inline_page_or_drawing_is_shown_and_runs_no_script(page, files_url, name):
    for route, ran in ("bare", "yes"), ("inline", None):
        page.goto(f"{files_url}/{route}/{name}")
        assert page.locator("#words").text_content() == "Hello"
        assert page.locator(":root").get_attribute("data-ran") == ran
    assert page.evaluate("origin") == "null"


def test_an_inline_picture_is_shown(page, files_url):
    page.goto(f"{files_url}/inline/red.png")
    assert width_of(page.locator("img")) == 300


def test_an_inline_pdf_is_shown(page, files_url):
    def is_on_screen():
        with Image.open(io.BytesIO(page.screenshot())) as screen:
            colors = screen.convert("RGB").getcolors(screen.width * screen.height)
        return sum(count for count, (r, g, b) in colors if r > 240 and g + b < 30) > 10_000

    page.goto(f"{files_url}/inline/red.pdf")
    deadline = time.monotonic() + 30
    while not is_on_screen():  # The viewer is closed to scripts, and sends no event.
        assert time.monotonic() < deadline, "the PDF's page did not appear"
        page.wait_for_timeout(100)
