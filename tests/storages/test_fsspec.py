import traceback
from datetime import timedelta

import fsspec
import pytest
from fsspec.implementations.local import LocalFileSystem

from labox_orm import ConfigurationError, StorageError
from labox_orm.builtin import FsspecStorage
from labox_orm.testing import check_storage
from tests.storages.common import KEY, PREFIX, put, stream


class Share(LocalFileSystem):
    """Stands in for a server with real folders and a rename, such as SFTP."""

    protocol = "share"

    def __init__(self, refuse=None, **options):
        if refuse:
            raise refuse
        super().__init__()

    @classmethod
    def _strip_protocol(cls, path):
        return "/" + path.removeprefix("share://").partition("/")[2].rstrip("/")


fsspec.register_implementation("share", Share, clobber=True)


def test_passes_the_checks_on_real_folders_and_names_a_file_last(tmp_path):
    storage = FsspecStorage(f"share://host{tmp_path}/a [1]")
    check_storage(storage)

    def chunks():
        yield b"x"
        assert list(storage.keys(PREFIX)) == [f"{KEY}.partial"]

    stream(storage, chunks())
    assert (tmp_path / "a [1]" / KEY).read_bytes() == b"x"


@pytest.mark.parametrize(
    ("url", "options"),
    [
        ("share://ann:hunter%32@host/x", {}),
        ("share://host/x", {"password": "hunter2"}),
        ("share://host/x", {"auth": ("ann", "hunter2")}),
        ("share://host/x", {"connection_string": "AccountName=ann;AccountKey=hunter2;"}),
        ("share://host/x", {"sas_token": "sp=r&sig=hunter%32"}),
    ],
)
def test_an_error_shows_no_password(url, options):
    refusal = OSError("wrong login ann:" + "hunter2")
    storage = FsspecStorage(url, refuse=refusal, **options)
    with pytest.raises(StorageError, match="wrong login") as raised:
        put(storage, b"x")
    assert "hunter" not in "".join(traceback.format_exception(raised.value)) + repr(storage)


def test_a_missing_package_is_named():
    storage = FsspecStorage("share://host/x", refuse=ImportError("Install sharefs"))
    with pytest.raises(ConfigurationError, match="Install sharefs"):
        put(storage, b"x")


def test_a_server_that_is_down_gets_a_hint():
    storage = FsspecStorage("share://host/x", refuse=ConnectionRefusedError("refused"))
    with pytest.raises(StorageError, match="that the server is up"):
        put(storage, b"x")


@pytest.mark.parametrize("method", ["cat_file", "rm_file"])
def test_a_failure_on_an_object_that_exists_is_not_absence(tmp_path, monkeypatch, method):
    def fail(*args, **kwargs):
        raise OSError("the share is busy")

    storage = FsspecStorage(f"share://host{tmp_path}")
    put(storage, b"x")
    monkeypatch.setattr(Share, method, fail)
    with pytest.raises(StorageError, match="the share is busy"):
        storage.read(KEY, 0, 1) if method == "cat_file" else storage.delete(KEY)


def test_a_folder_that_lists_itself_is_not_a_key(tmp_path, monkeypatch):
    def ls(self, path, **options):
        return [self.info(path), *LocalFileSystem.ls(self, path, **options)]

    storage = FsspecStorage(f"share://host{tmp_path}")
    put(storage, b"x")
    monkeypatch.setattr(Share, "ls", ls)
    assert list(storage.keys(PREFIX)) == [KEY]


def test_a_write_survives_losing_the_race_to_make_its_folder(tmp_path, monkeypatch):
    def makedirs(self, path, exist_ok):
        monkeypatch.undo()
        self.makedirs(path, exist_ok)
        raise FileExistsError(path)

    monkeypatch.setattr(Share, "makedirs", makedirs)
    put(FsspecStorage(f"share://host{tmp_path}"), b"x")
    assert (tmp_path / KEY).read_bytes() == b"x"


def test_a_write_that_the_server_cut_short_in_silence_is_an_error(tmp_path, monkeypatch):
    def open_and_lose(self, path, mode, **options):
        file = LocalFileSystem._open(self, path, mode)
        file.write = lambda data: file.f.write(data[:3])
        return file

    monkeypatch.setattr(Share, "_open", open_and_lose)
    storage = FsspecStorage(f"share://host{tmp_path}")
    with pytest.raises(StorageError, match="kept 3 of 5 bytes"):
        put(storage, b"north")
    assert list(storage.keys("")) == []


def test_a_local_folder_has_file_urls(tmp_path):
    url = FsspecStorage(tmp_path).url(KEY, expires=timedelta(hours=1))
    assert url == (tmp_path / KEY).as_uri()
