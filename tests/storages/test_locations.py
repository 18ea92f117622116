import subprocess
import sys
from pathlib import Path

import pytest

from labox_orm import ConfigurationError, configure
from labox_orm.builtin import FileStorage, FsspecStorage, S3Storage
from tests.storages.common import KEY, put


@pytest.mark.parametrize(
    ("typed", "folder"),
    [
        ("blobs", "cwd/blobs"),
        ("./blobs/", "cwd/blobs"),
        ("../blobs", "blobs"),
        (Path("a/b"), "cwd/a/b"),
        ("~/blobs", "home/blobs"),
        ("mes données [1] 100%20", "cwd/mes données [1] 100%20"),
        ("'90s (US$ 5)/s3/arn", "cwd/'90s (US$ 5)/s3/arn"),
        ("s3/blobs", "cwd/s3/blobs"),
        ("file://{tmp}/%24HOME%20", "$HOME "),
        ("file://{tmp}/a b/", "a b"),
        ("file://{tmp}/caf%C3%A9%20%5B1%5D", "café [1]"),
        ("file://localhost{tmp}/x", "x"),
        ("file:{tmp}/x", "x"),
        ("file://./x", "cwd/x"),
        ("file://~/x", "home/x"),
    ],
)
def test_a_folder_works_as_it_is_typed(typed, folder, tmp_path, monkeypatch):
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    typed = typed.format(tmp=tmp_path) if isinstance(typed, str) else typed
    storage = configure(storage=typed).default_storage
    assert type(storage) is FileStorage
    assert not (tmp_path / folder).exists()
    monkeypatch.chdir(tmp_path)
    put(storage, b"x")
    assert (tmp_path / folder / KEY).read_bytes() == b"x"


@pytest.mark.parametrize(
    ("url", "kind", "location"),
    [
        ("s3://bucket", S3Storage, "s3://bucket"),
        ("S3://bucket//a b/", S3Storage, "s3://bucket/a b"),
        ("memory://x/", FsspecStorage, "memory://x"),
        ("ftp://ann@127.0.0.1:21/x", FsspecStorage, "ftp://127.0.0.1:21/x"),
        ("ftp://ann:pass/word@127.0.0.1/x", FsspecStorage, "ftp://127.0.0.1/x"),
        ("ftp://ann:p@ssword@127.0.0.1:21/a@b", FsspecStorage, "ftp://127.0.0.1:21/a@b"),
        ("http://127.0.0.1/x?token=a/b", FsspecStorage, "http://127.0.0.1/x"),
    ],
)
def test_a_url_picks_its_storage(url, kind, location):
    storage = configure(storage=url, name="mine", pack_threshold=0).default_storage
    assert (type(storage), storage.name, storage.pack_threshold) == (kind, "mine", 0)
    assert storage.location == location


def test_one_bucket_name_on_two_servers_is_two_places():
    one, other = (S3Storage("s3://b", endpoint_url=f"http://127.0.0.1:{n}") for n in (1, 2))
    assert one.location != other.location


@pytest.mark.parametrize(
    ("location", "options", "message"),
    [
        ("", {}, "is empty"),
        ("  ", {}, "is empty"),
        ("file://", {}, "is empty"),
        (7, {}, "not int"),
        (b"blobs", {}, "not bytes"),
        (Path("s3://bucket/x"), {}, "two slashes"),
        (" s3://id:hunter@bucket/x", {}, "white space"),
        ("s3://bucket/x\r", {}, "white space"),
        ("blobs\n", {}, "white space"),
        ('"s3://bucket/x"', {}, "in quotes"),
        ("'blobs'", {}, "in quotes"),
        ("s3//id:hunter@bucket/x", {}, "neither a folder nor a URL"),
        ("\ufeffs3://bucket/x", {}, "neither a folder nor a URL"),
        ("URL=s3://bucket/x", {}, "neither a folder nor a URL"),
        ("arn:aws:s3:::bucket", {}, "neither a folder nor a URL"),
        ("bucket.s3.amazonaws.com/x", {}, "neither a folder nor a URL"),
        ("s3://bucket/x?secret=hunter", {}, "no query"),
        ("$HOME/blobs", {}, "variable"),
        (Path("/srv/${APP}/blobs"), {}, "variable"),
        ("s3://bucket/$STAGE", {}, "variable"),
        ("%APPDATA%/blobs", {}, "variable"),
        (":memory:", {}, "MemoryStorage"),
        ("blobs", {"key": "k"}, "is a folder"),
        ("blobs", {"pack_threshold": -1}, "pack_threshold"),
        ("s4://bucket", {}, "no file system for s4"),
        ("s3://", {}, "s3://bucket/prefix"),
        ("s3://id:hunter/2@bucket/x", {}, "no credentials"),
        ("s3://bucket/a/../b", {}, "dots"),
        ("s3://bucket", {"region": "x"}, "no option region"),
        ("s3://bucket", {"asynchronous": True}, "no option asynchronous"),
        ("s3://bucket", {"client_kwargs": "x"}, "must be a dict"),
        ("s3://bucket", {"endpoint_url": "127.0.0.1:9000"}, "http://"),
    ],
)
def test_a_bad_location_or_option_is_refused_at_once(location, options, message):
    with pytest.raises(ConfigurationError, match=message) as raised:
        configure(storage=location, **options)
    assert "hunter" not in str(raised.value)


@pytest.mark.skipif(sys.platform == "win32", reason="they are folders there")
@pytest.mark.parametrize("location", [r"C:\data\blobs", "d:/blobs", r"\\server\share"])
def test_a_windows_path_is_refused_elsewhere(location):
    with pytest.raises(ConfigurationError, match="Windows path"):
        configure(storage=location)


def test_a_url_is_never_taken_for_a_folder():
    with pytest.raises(ConfigurationError, match="not a folder"):
        FileStorage("s3://bucket/x")


def test_making_a_storage_imports_no_client():
    script = (
        "import sys, labox_orm; labox_orm.configure('s3://bucket'); labox_orm.configure('blobs');"
        "print({'fsspec', 's3fs', 'botocore'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_missing_s3fs_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(ConfigurationError, match=r"labox-orm\[s3\]"):
        put(S3Storage("s3://bucket"), b"x")
