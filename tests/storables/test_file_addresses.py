import asyncio
import stat
from urllib.parse import parse_qs, urlsplit

import httpx
import pytest
from sqlalchemy import select, update
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import (
    CorruptContentError,
    InvalidOptionError,
    ManifestRecord,
    StorableFile,
    StorageError,
    preload,
)
from labox_orm.builtin import FileStorage, FsspecStorage, MemoryStorage, S3Storage
from tests.fixtures.app import add, statements, stored
from tests.fixtures.databases import only_on
from tests.fixtures.files import PAGE, Base, Post, png

on_sqlite = only_on("sqlite")


@pytest.fixture
def app(engine):
    Base.metadata.create_all(engine)
    return engine


def saved(engine, *arguments):
    with Session(engine) as session, session.begin():
        session.merge(Post(id=1, anything=StorableFile(*arguments)))
    return stored(engine, Post.anything)


def test_a_page_of_files_makes_no_request(app, s3_url, s3_traffic):
    labox_orm.configure(storage=s3_url, public_url="https://cdn.example.com/app/")
    names = [None, "", 'größe "1"\u2028.png', "1", *(f"{n}.png" for n in range(96))]
    for start in range(0, 100, 50):
        batch = enumerate(names[start : start + 50], start)
        add(app, *(Post(id=n, photo=StorableFile(png((1, n + 1)), name)) for n, name in batch))
    s3_traffic.clear()
    with Session(app) as session, statements(app) as sent:
        query = select(Post).options(preload(Post.photo)).order_by(Post.id)
        files = [post.photo for post in session.scalars(query)]
    assert [file.filename for file in files] == names
    for n, file in enumerate(files):
        assert (file.content_type, file.size) == ("image/png", len(png((1, n + 1))))
        assert file.etag == StorableFile(png((1, n + 1))).etag
        key = file.public_url().removeprefix("https://cdn.example.com/app/")
        assert urlsplit(file.url()).path.endswith(f"/prefix/{key}")
    assert (len({file.etag for file in files}), len(sent), s3_traffic.methods) == (100, 2, [])


@on_sqlite
def test_a_tag_that_is_not_the_name_is_not_believed(app, folder):
    saved(app, b"1", "true.txt")
    with app.begin() as connection:
        connection.execute(update(ManifestRecord).values(tags={"filename": "false.txt"}))
    assert stored(app, Post.anything).filename == "true.txt"


@on_sqlite
def test_assigning_a_file_again_repairs_its_lost_name(app, folder):
    saved(app, b"1", "a.txt")
    next(folder.rglob("*.pack")).unlink()
    with Session(app) as session, session.begin():
        post = session.get(Post, 1)
        post.anything = StorableFile(post.anything.read(), "a.txt")
    with Session(app) as session, session.get(Post, 1).anything_manifest.contents[1].open() as name:
        assert name.read() == b'"a.txt"'


@on_sqlite
def test_a_subclass_keeps_an_etag_of_its_own(app, folder):
    class Fetched(StorableFile, class_id="e7a6e7a6"):
        pass

    file = Fetched(b"1")
    file.etag = "from the server"
    add(app, Post(id=1, anything=file))
    assert stored(app, Post.anything).etag == "from the server"


@on_sqlite
@pytest.mark.parametrize(
    ("content_type", "disposition", "served_as"),
    [
        ("image/png", "inline", "image/png"),
        ("application/pdf", "inline", "application/pdf"),
        ("text/plain; charset=latin-1", "inline", "text/plain; charset=latin-1"),
        ("image/png; a=b, text/html", "inline", "image/png"),
        ("Text/HTML", "attachment", "text/html"),
        ("image/svg+xml", "attachment", "image/svg+xml"),
        ("multipart/x-mixed-replace", "attachment", "multipart/x-mixed-replace"),
    ],
)
def test_a_signed_url_shows_only_what_has_no_scripts(
    app, s3_url, content_type, disposition, served_as
):
    labox_orm.configure(storage=s3_url)
    file = saved(app, PAGE, None, content_type)
    headers = httpx.get(asyncio.run(file.aurl(inline=True)), trust_env=False).headers
    assert (headers["Content-Disposition"], headers["Content-Type"]) == (disposition, served_as)
    assert httpx.get(file.url(), trust_env=False).headers["Content-Disposition"] == "attachment"


@on_sqlite
def test_a_storage_whose_url_knows_no_inline_goes_on_working(app, tmp_path):
    class Older(FileStorage):
        def url(self, key, *, expires, filename=None, content_type=None):
            return f"https://files.example.com/{filename}"

    labox_orm.configure(storage=Older(tmp_path))
    assert saved(app, png(), "a.png").url(inline=True) == "https://files.example.com/a.png"


@on_sqlite
@pytest.mark.parametrize("is_nested", [False, True])
def test_urls_are_signed_for_the_address_that_browsers_use(app, s3_url, s3_endpoint, is_nested):
    endpoint = {"endpoint_url": s3_endpoint}
    options = {"client_kwargs": endpoint} if is_nested else endpoint
    labox_orm.configure(storage=s3_url, signing_endpoint_url="https://127.0.0.1:1", **options)
    file = saved(app, b"1")
    url = urlsplit(file.url())
    assert (url.netloc, file.read()) == ("127.0.0.1:1", b"1")
    assert parse_qs(url.query)["X-Amz-SignedHeaders"] == ["host"]


@on_sqlite
def test_a_public_url_has_the_extension_of_its_own_type(app, tmp_path):
    labox_orm.configure(storage=tmp_path / "www", public_url="/media")
    data = png().ljust(100_000)
    add(app, Post(id=1, several=[StorableFile(data, name) for name in ("a.html", "b.png")]))
    add(app, Post(id=2, several=[StorableFile(data, name) for name in ("c.png", "d.bin")]))
    urls = [it.public_url() for n in (1, 2) for it in stored(app, Post.several, n)]
    assert [url.rpartition(".")[2] for url in urls] == ["html", "png", "png", "bin"]
    assert urls[1] == urls[2]
    assert (tmp_path / "www" / urls[1].removeprefix("/media/")).read_bytes() == data


@on_sqlite
def test_a_file_without_a_public_url_says_why(app, folder):
    with pytest.raises(StorageError, match="until it is stored"):
        StorableFile(b"1").public_url()
    with pytest.raises(StorageError, match="has no public_url"):
        saved(app, b"1").public_url()


@pytest.mark.parametrize(
    "make",
    [
        MemoryStorage,
        lambda **options: FileStorage("blobs", **options),
        lambda **options: S3Storage("s3://lab", **options),
        lambda **options: FsspecStorage("memory://lab", **options),
    ],
)
def test_every_storage_checks_its_public_url(make):
    assert make(public_url="https://cdn.example.com/").public_url == "https://cdn.example.com"
    for wrong in ("", "cdn.example.com", "https://a:b@example.com", "https://a/b?c", "/a b", 1):
        with pytest.raises(InvalidOptionError, match="public_url"):
            make(public_url=wrong)


@on_sqlite
@pytest.mark.parametrize(
    ("name", "local"),
    [
        ("Scan.PDF", "file.PDF"),
        ("../b.nii.gz", "file.nii.gz"),
        ("a.b/../c", "file.txt"),
        (None, "file.txt"),
    ],
)
def test_as_path_gives_a_private_copy_and_removes_it(app, folder, name, local):
    with saved(app, b"north", name, "text/plain").as_path() as path:
        assert (path.name, path.read_bytes()) == (local, b"north")
        assert [stat.S_IMODE(it.stat().st_mode) for it in (path, path.parent)] == [0o400, 0o700]
        assert folder not in path.parents
    assert not path.parent.exists()


def test_as_path_can_be_awaited():
    async def read():
        async with StorableFile(b"north").as_path() as path:
            return path, path.read_bytes()

    path, data = asyncio.run(read())
    assert (data, path.exists()) == (b"north", False)


@on_sqlite
def test_as_path_refuses_damage_and_leaves_nothing(app, folder, tmp_path, monkeypatch):
    file = saved(app, b"north", "a.txt")
    next(folder.rglob("*.txt")).write_bytes(b"south")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    with pytest.raises(CorruptContentError), file.as_path():
        pytest.fail("It gave a path.")
    assert not list(scratch.iterdir())
