import errno
import os
import shutil
import tracemalloc
from datetime import timedelta

import pytest

from labox_orm import ConfigurationError, MissingContentError, StorageError
from labox_orm.builtin import FileStorage, FsspecStorage
from tests.storages.common import KEY, MIB, PREFIX, put, stream


@pytest.fixture
def root(tmp_path):
    return tmp_path / "new" / "blobs"


@pytest.fixture
def storage(root):
    return FileStorage(root)


@pytest.fixture
def synced(monkeypatch, root):
    """The inode of each sync, and whether the object had its name by then."""
    calls = []

    def record(descriptor):
        calls.append((os.fstat(descriptor).st_ino, (root / KEY).exists()))

    monkeypatch.setattr("labox_orm.storages.folder._sync", record)
    return calls


def refuse(code):
    def call(*args, **kwargs):
        raise OSError(code, os.strerror(code))

    return call


@pytest.mark.parametrize("kind", [FileStorage, FsspecStorage])
def test_syncs_the_file_before_its_rename_and_every_folder_after(kind, root, synced):
    put(kind(root), b"x")
    path = root / KEY
    assert synced[0] == (path.stat().st_ino, False)
    assert synced[1:6] == [(folder.stat().st_ino, True) for folder in path.parents[:5]]


def test_syncs_folders_that_another_writer_made_and_only_once(storage, root, synced):
    (root / KEY).parent.mkdir(parents=True)
    put(storage, b"x")
    assert (root.stat().st_ino, True) in synced
    synced.clear()
    put(storage, b"x", key=KEY + "2")
    assert len(synced) == 2


def test_makes_and_syncs_a_removed_folder_again(storage, root, synced):
    put(storage, b"x")
    shutil.rmtree(root)
    with pytest.raises(MissingContentError, match="folder itself is absent"):
        storage.read(KEY, 0, 1)
    synced.clear()
    put(storage, b"y")
    assert (root.parent.stat().st_ino, True) in synced


def test_an_unfinished_file_is_listed_under_another_name(storage):
    def chunks():
        yield bytes(MIB)
        assert storage.size(KEY) is None
        assert list(storage.keys(PREFIX)) == [f"{KEY}.partial"]

    stream(storage, chunks())
    assert list(storage.keys(PREFIX)) == [KEY]


def test_a_write_fails_if_its_unfinished_file_is_collected(storage):
    def chunks():
        yield b"x"
        storage.delete(f"{KEY}.partial")

    with pytest.raises(StorageError):
        stream(storage, chunks())
    assert list(storage.keys(PREFIX)) == []


@pytest.mark.parametrize("step", ["_sync", "_sync_folder"])
@pytest.mark.parametrize(("code", "hint"), [(errno.ENOSPC, "full"), (errno.EACCES, "permission")])
def test_a_refused_write_says_why_and_leaves_nothing(storage, monkeypatch, step, code, hint):
    monkeypatch.setattr(f"labox_orm.storages.folder.{step}", refuse(code))
    with pytest.raises(StorageError, match=hint) as raised:
        put(storage, b"x")
    assert raised.value.__cause__.errno == code
    assert list(storage.keys(PREFIX)) == []


def test_a_root_that_is_a_file_is_an_error_and_never_absence(tmp_path):
    (tmp_path / "file").touch()
    storage = FileStorage(tmp_path / "file")
    for call in (
        lambda: put(storage, b"x"),
        lambda: storage.read(KEY, 0, 1),
        lambda: storage.size(KEY),
        lambda: list(storage.keys(PREFIX)),
    ):
        with pytest.raises(StorageError, match="is a file"):
            call()


def test_a_folder_that_cannot_be_listed_is_not_taken_for_empty(storage, monkeypatch):
    monkeypatch.setattr(os, "scandir", refuse(errno.EACCES))
    with pytest.raises(StorageError, match="permission"):
        list(storage.keys(PREFIX))


def test_listing_follows_no_link_out_of_the_root(storage, root, tmp_path):
    put(storage, b"x")
    put(FileStorage(tmp_path / "other"), b"x")
    (root / PREFIX / "ff").symlink_to(tmp_path / "other")
    assert list(storage.keys(PREFIX)) == [KEY]


def test_copies_no_large_buffer(storage):
    data, target = os.urandom(MIB) * 8, bytearray(8 * MIB)
    tracemalloc.start()
    try:
        put(storage, b"head", memoryview(data))
        assert storage.read_into(KEY, 4, memoryview(target)) == len(data)
        assert tracemalloc.get_traced_memory()[1] < MIB
    finally:
        tracemalloc.stop()
    assert target == data


def test_a_wrong_length_allocates_nothing(storage):
    put(storage, b"abc")
    assert storage.read(KEY, 1, 2**62) == b"bc"


def test_url_is_the_files(storage, root):
    assert storage.url(KEY, expires=timedelta(1)) == (root / KEY).as_uri()


def test_without_a_root_it_refuses_to_write():
    with pytest.raises(ConfigurationError, match="has no folder"):
        put(FileStorage(), b"x")


def fail_to_sync(monkeypatch, folder, code):
    def sync(descriptor):
        if folder.exists() and os.path.samestat(os.fstat(descriptor), folder.stat()):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr("labox_orm.storages.folder._sync", sync)


@pytest.mark.parametrize(("up", "code"), [(1, errno.EACCES), (0, errno.EINVAL)])
def test_a_folder_that_need_not_or_cannot_sync_is_passed_over(storage, root, monkeypatch, up, code):
    fail_to_sync(monkeypatch, root.parent if up else root, code)
    put(storage, b"x")
    assert storage.read(KEY, 0, 1) == b"x"


@pytest.mark.parametrize(("up", "code"), [(0, errno.EACCES), (1, errno.EIO)])
def test_any_other_folder_that_fails_to_sync_fails_the_write(storage, root, monkeypatch, up, code):
    fail_to_sync(monkeypatch, root.parent if up else root, code)
    with pytest.raises(StorageError, match=os.strerror(code)):
        put(storage, b"x")
    assert list(storage.keys(PREFIX)) == []
