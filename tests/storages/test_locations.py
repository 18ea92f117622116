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
        ("smb://ann@127.0.0.1:21/x", FsspecStorage, "smb://127.0.0.1:21/x"),
        ("smb://ann:pass/word@127.0.0.1/x", FsspecStorage, "smb://127.0.0.1/x"),
        ("smb://ann:p@ssword@127.0.0.1:21/a@b", FsspecStorage, "smb://127.0.0.1:21/a@b"),
        ("sftp://ann:p@ssword@127.0.0.1/x", FsspecStorage, "sftp://127.0.0.1/x as ann"),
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


def azure(fields):
    return "az://box/x", {"connection_string": f"{fields};AccountKey=hunter2"}


@pytest.mark.parametrize(
    "places",
    [
        [azure(f"AccountName={it}") for it in ("north", "south")],
        [azure(f"AccountName=north;BlobEndpoint=http://127.0.0.1:{it}/north") for it in (1, 2)],
        [("az://box/x", {"account_host": f"127.0.0.1:{it}"}) for it in (1, 2)],
        [(f"abfs://{it}@north.dfs.core.windows.net/x", {}) for it in ("one", "two")],
        [(f"sftp://{it}:hunter2@127.0.0.1/x", {}) for it in ("ann", "bob")],
        [("sftp://127.0.0.1/x", {"username": it}) for it in ("ann", "bob")],
        [("s3://b", {"client_kwargs": {"endpoint_url": f"http://127.0.0.1:{it}"}}) for it in "12"],
    ],
)
def test_one_path_in_two_accounts_is_two_places(places):
    (url, options), (other_url, other_options) = places
    storage = FsspecStorage(url, **options, mirror=FsspecStorage(other_url, **other_options))
    assert storage.location != storage.mirror.location
    assert "hunter" not in storage.location + storage.mirror.location


def test_one_azure_account_is_one_place_however_it_is_named(monkeypatch):
    monkeypatch.delenv("AZURE_STORAGE_CONNECTION_STRING", raising=False)
    places = [
        ("az://box/x", {"account_name": "north"}),
        azure("accountname=north"),
        azure("BlobEndpoint=https://north.blob.core.windows.net/"),
    ]
    locations = {FsspecStorage(url, **options).location for url, options in places}
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", "AccountName=north")
    assert locations == {FsspecStorage("az://box/x").location} == {"az://box/x on north"}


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
        ("az://box/x?sp=r&sig=hunter", {}, "no query"),
        ("gs://bucket/x?project=lab", {}, "no query"),
        ("$HOME/blobs", {}, "variable"),
        (Path("/srv/${APP}/blobs"), {}, "variable"),
        ("s3://bucket/$STAGE", {}, "variable"),
        ("%APPDATA%/blobs", {}, "variable"),
        (":memory:", {}, "MemoryStorage"),
        ("file://nas01/share/blobs", {}, "names a host.*mounted"),
        ("file://ann:hunter@127.0.0.1/blobs", {}, "names a host"),
        ("file://.cache/blobs", {}, "names a host"),
        ("local://blobs", {}, "names a host"),
        ("nas01:/share/blobs", {}, "another machine"),
        ("ann@nas01:blobs", {}, "another machine"),
        ("AccountName=north;AccountKey=hunter", {}, "connection_string="),
        ("ftp://ann:hunter@127.0.0.1/x", {}, "FTP is not supported.*sftp://"),
        ("simplecache::ftp://127.0.0.1/x", {}, "FTP is not supported"),
        ("memory://x", {"compression": "gzip"}, "compression would have no effect"),
        ("memory://x", {"use_listings_cache": True}, "use_listings_cache would have no effect"),
        ("s3://bucket", {"version_aware": True}, "version_aware would have no effect"),
        ("s3://bucket", {"default_cache_type": "bytes"}, "default_cache_type would have no"),
        ("s3://bucket", {"listings_expiry_time": 5}, "listings_expiry_time would have no"),
        ("s3://bucket", {"max_concurrency": 0}, "max_concurrency must be"),
        ("s3://bucket", {"default_block_size": 1024}, "default_block_size must be"),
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


def test_an_option_is_taken_if_it_asks_for_what_is_done_anyway(tmp_path):
    S3Storage("s3://bucket", use_listings_cache=False, fixed_upload_size=True, max_paths=None)
    FsspecStorage(tmp_path, auto_mkdir=True, skip_instance_cache=True)
    with pytest.raises(ConfigurationError, match="token would have no effect"):
        FsspecStorage(tmp_path, token="hunter")


def test_a_url_is_never_taken_for_a_folder():
    with pytest.raises(ConfigurationError, match="not a folder"):
        FileStorage("s3://bucket/x")


def test_making_a_storage_imports_no_client():
    script = (
        "import sys, labox_orm; labox_orm.configure('s3://bucket'); labox_orm.configure('blobs');"
        "print({'fsspec', 's3fs', 'botocore'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("url", "package", "extra"),
    [
        ("s3://bucket", "s3fs", "s3"),
        ("az://box", "adlfs", "azure"),
        ("abfs://box", "adlfs", "azure"),
        ("gs://bucket", "gcsfs", "gcs"),
        ("sftp://127.0.0.1/x", "paramiko", "sftp"),
    ],
)
def test_a_missing_package_names_the_extra(monkeypatch, url, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ConfigurationError, match=rf"labox-orm\[{extra}\]"):
        put(configure(storage=url).default_storage, b"x")
