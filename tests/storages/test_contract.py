import copy
import os
import pickle
import subprocess
import sys
from datetime import timedelta

import pytest

from labox_orm import (
    ConfigurationError,
    MissingContentError,
    NotRegisteredError,
    StorageError,
    configure,
)
from labox_orm.builtin import FileStorage, FsspecStorage, MemoryStorage, S3Storage
from labox_orm.testing import check_storage
from tests.fixtures.app import Base, Run, add, stored
from tests.fixtures.databases import only_on
from tests.storages.common import KEY, PREFIX, put

AWKWARD = "my données [1]*"


@pytest.fixture(params=["file", "memory", "s3", "fsspec-file", "fsspec-memory", "fsspec-s3"])
def storage(request, tmp_path):
    kind = request.param
    if kind.endswith("s3"):
        url = f"{request.getfixturevalue('s3_url')}/{AWKWARD}/"
        return (S3Storage if kind == "s3" else FsspecStorage)(url)
    if kind.endswith("file"):
        return (FileStorage if kind == "file" else FsspecStorage)(tmp_path / AWKWARD)
    return MemoryStorage() if kind == "memory" else FsspecStorage(f"memory:/{tmp_path}/{AWKWARD}")


def test_passes_the_checks_and_is_left_empty(storage):
    check_storage(storage)
    assert list(storage.keys("")) == []
    with pytest.raises(MissingContentError) as raised:
        storage.read(KEY, 0, 1)
    assert (raised.value.key, raised.value.storage_name) == (KEY, storage.name)


def test_passes_the_checks_on_a_real_s3_server(seaweedfs_endpoint):
    check_storage(S3Storage(f"s3://labox/{AWKWARD}", endpoint_url=seaweedfs_endpoint))


@pytest.mark.parametrize(
    "key",
    ["../x", "a/../../x", "/etc/x", "a//b", "a/", "", ".", "a\\b", "c:x", "k[1]", "a\0", "a\n"],
)
@pytest.mark.parametrize("storage", ["file", "memory", "s3", "fsspec-memory"], indirect=True)
def test_refuses_a_key_that_could_leave_the_root(storage, key):
    for call in (
        lambda: put(storage, b"x", key=key),
        lambda: storage.read(key, 0, 1),
        lambda: storage.read_into(key, 0, memoryview(bytearray(1))),
        lambda: storage.size(key),
        lambda: storage.delete(key),
        lambda: list(storage.keys(f"{key}/")),
    ):
        with pytest.raises(StorageError, match="is not a"):
            call()


@pytest.mark.parametrize("storage", ["s3", "fsspec-s3"], indirect=True)
def test_serves_a_forked_child_and_then_the_parent_again(storage):
    put(storage, b"parent")
    if (child := os.fork()) == 0:
        try:
            put(storage, storage.read(KEY, 0, 6) + b", child", key="from/child")
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert storage.read("from/child", 0, 99) == b"parent, child"


def test_used_storages_can_be_sent_to_a_new_process(tmp_path, s3_url):
    storages = [
        FileStorage(tmp_path, name="a", pack_threshold=0),
        S3Storage(s3_url, name="b", pack_threshold=1),
        FsspecStorage(f"{s3_url}2", name="c", pack_threshold=2),
    ]
    for storage in storages:
        put(storage, storage.name.encode())
    script = (
        "import pickle, sys\n"
        "for s in pickle.load(sys.stdin.buffer):\n"
        f"    print(s.name, s.pack_threshold, s.read({KEY!r}, 0, 9).decode())"
    )
    shown = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(storages))
    assert shown.decode().splitlines() == ["a 0 a", "b 1 b", "c 2 c"]


def test_memory_is_not_durable_and_stays_in_its_process():
    storage = MemoryStorage()
    put(storage, b"x")
    assert not storage.durable
    assert not FsspecStorage("memory://x").durable
    assert list(MemoryStorage().keys(PREFIX)) == []
    assert copy.deepcopy(storage) is storage
    with pytest.raises(ConfigurationError, match="FileStorage"):
        pickle.dumps(storage)


@pytest.mark.parametrize("storage", ["memory", "fsspec-memory"], indirect=True)
def test_says_when_it_has_no_urls(storage):
    with pytest.raises(StorageError, match="has no URLs"):
        storage.url(KEY, expires=timedelta(hours=1))


@only_on("sqlite")
def test_a_folder_that_was_copied_to_a_bucket_says_which_name_it_needs(
    engine, folder, s3_bucket, s3_client
):
    Base.metadata.create_all(engine)
    add(engine, Run(id=1, raw=b"north"))
    for key in FileStorage(folder).keys(""):
        s3_client.put_object(Bucket=s3_bucket, Key=key, Body=(folder / key).read_bytes())
    configure(storage=f"s3://{s3_bucket}")
    with pytest.raises(NotRegisteredError, match="copied to another place.*name='labox.file@v1'"):
        stored(engine, Run.raw)
    configure(storage=f"s3://{s3_bucket}", name="labox.file@v1")
    assert stored(engine, Run.raw) == b"north"
