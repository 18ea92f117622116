import traceback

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
    [("share://ann:hunter%32@host/x", {}), ("share://host/x", {"password": "hunter2"})],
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
