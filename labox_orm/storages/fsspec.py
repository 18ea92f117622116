"""A storage on any file system that fsspec knows."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import timedelta
from typing import Any

from labox_orm.core import (
    Buffer,
    InvalidOptionError,
    MissingExtraError,
    StorageLocation,
    WatchedChunks,
)
from labox_orm.storages.base import PARTIAL, BuiltinStorage, PerProcess, check_key, check_prefix
from labox_orm.storages.folder import FileStorage
from labox_orm.storages.locations import (
    Location,
    folder_of,
    is_local,
    scheme_of,
    seconds_of,
    secrets_in,
    text_of,
    without_credentials,
)

_WRITE_SIZE = 4 * 1024 * 1024
# These options choose the server. Without them, two locations could look the same.
_SERVER_OPTIONS = ("host", "port", "endpoint_url", "account_name", "base_url")


class FsspecStorage(BuiltinStorage):
    """Keeps objects on any file system that fsspec knows, as durably as that file system does.

    Args:
        url: Such as `gs://bucket/prefix` or `sftp://host/folder`.
        name: Replaces `labox.fsspec@v1`, so that several can be registered.
        pack_threshold: Contents of fewer bytes share objects. 0 gives each an object of its own.
        mirror: A folder, a URL or a storage that gets a copy of each object.
        **options: Passed to the file system.

    Raises:
        InvalidOptionError: If the URL is malformed, or fsspec does not know its scheme.
        MissingExtraError: At first use, if the file system's package is not installed.
        StorageError: From its methods, if the file system refuses or cannot be reached.

    Examples:
        >>> from labox_orm.builtin import FsspecStorage
        >>> storage = FsspecStorage("memory://lab/runs")
        >>> storage.write("a/b.txt", [b"north"], size=5, content_type="text/plain")
        >>> storage.read("a/b.txt", 0, 3)
        b'nor'
    """

    name = "labox.fsspec@v1"

    def __init__(
        self,
        url: Location,
        *,
        name: str | None = None,
        pack_threshold: int | None = None,
        mirror: StorageLocation | None = None,
        **options: Any,
    ) -> None:
        super().__init__(name=name, pack_threshold=pack_threshold, mirror=mirror)
        text = text_of(url)
        protocols = (scheme_of(text) or "file").split("::")
        _check_protocols(protocols)
        self._folder = FileStorage(text, name=self.name) if is_local(text) else None
        self._url = folder_of(text) if self._folder else text
        self._options = options
        self._secrets = secrets_in(options) + secrets_in(text)
        self._connections: PerProcess[_Connections] = PerProcess()
        self.durable = "memory" not in protocols
        self._check_mirror()

    @property
    def can_replace(self) -> bool:  # type: ignore[override]
        return self._folder is not None

    @property
    def location(self) -> str:
        url = without_credentials(self._url).rstrip("/")
        server = [str(self._options[name]) for name in _SERVER_OPTIONS if name in self._options]
        return without_credentials(f"{url} on {' '.join(server)}") if server else url

    def write(
        self, key: str, chunks: Iterable[Buffer], *, size: int | None, content_type: str
    ) -> None:
        if self._folder:  # fsspec never syncs a local file.
            self._folder.write(key, chunks, size=size, content_type=content_type)
            return
        source = WatchedChunks(chunks)
        with self._explaining("write", key, source):
            fs, path = self._locate(check_key(key))
            if not _bucket_of(fs, path):  # On an object store this would create a mistyped bucket.
                _make_folder(fs, path.rpartition("/")[0])
            target = path + PARTIAL if _can_rename(fs) else path
            file = fs.open(target, "wb")
            try:
                for chunk in source:
                    for start in range(0, len(chunk), _WRITE_SIZE):
                        file.write(bytes(memoryview(chunk)[start : start + _WRITE_SIZE]))
                file.close()
                if target != path:
                    fs.mv(target, path)
            except BaseException:
                _abandon(fs, file, target)
                raise

    def read(self, key: str, start: int, end: int) -> bytes:
        with self._explaining("read", key):
            fs, path = self._locate(check_key(key))
            if start >= end:
                return b""  # Some file systems answer an empty range with the whole object.
            try:
                return bytes(fs.cat_file(path, start=start, end=end))
            except Exception as error:
                # Each file system has its own error for an absent object, or a range past its end.
                size = self.size(key)
                if size is None:
                    raise self._missing(key) from self._printable(error)
                if size > start:
                    raise
                return b""

    def size(self, key: str) -> int | None:
        with self._explaining("look for", key):
            fs, path = self._locate(check_key(key))
            try:
                return int(fs.info(path)["size"])
            except FileNotFoundError:
                _check_bucket(fs, path)
                return None

    def delete(self, key: str) -> None:
        with self._explaining("delete", key):
            fs, path = self._locate(check_key(key))
            try:
                fs.rm_file(path)
            except Exception:
                if self.size(key) is not None:
                    raise

    def keys(self, prefix: str) -> Iterator[str]:
        # fsspec's `find` would treat a folder that it cannot list as empty.
        pending = [check_prefix(prefix)]
        while pending:
            folder = pending.pop()
            with self._explaining("list", folder):
                fs, path = self._locate(folder)
                try:
                    entries = fs.ls(path, detail=True)
                except FileNotFoundError:
                    _check_bucket(fs, path)
                    continue
            for entry in entries:
                found = entry["name"].rstrip("/")
                if found.strip("/") == path.strip("/"):
                    continue  # Some file systems list the folder itself.
                if entry["type"] == "directory":
                    pending.append(f"{folder}{found.rpartition('/')[2]}/")
                else:
                    yield folder + found.rpartition("/")[2]

    def url(
        self,
        key: str,
        *,
        expires: timedelta,
        filename: str | None = None,
        content_type: str | None = None,
    ) -> str:
        """Return a signed URL, if the file system makes them. It carries no download name."""
        if self._folder:
            return self._folder.url(key, expires=expires)
        with self._explaining("sign a URL for", key), suppress(NotImplementedError):
            fs, path = self._locate(check_key(key))
            return str(fs.sign(path, expiration=seconds_of(expires)))
        return super().url(key, expires=expires)

    def _locate(self, key: str) -> tuple[Any, str]:
        fs, root = self._connections.get(_Connections).get(self._url, self._options)
        return fs, f"{root.rstrip('/')}/{key}" if root or fs.root_marker else key


class _Connections:
    """One file system for all threads if it is async, and else one for each, as fsspec has it."""

    def __init__(self) -> None:
        self._shared: tuple[Any, str] | None = None
        self._own = threading.local()

    def get(self, url: str, options: dict[str, Any]) -> tuple[Any, str]:
        found = self._shared or getattr(self._own, "found", None)
        if found is None:
            found = self._own.found = _connect(url, options)
            if found[0].async_impl:
                self._shared = found
        return found


def _connect(url: str, options: dict[str, Any]) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    fixed = {"use_listings_cache": False, "skip_instance_cache": True}
    try:
        fs, root = url_to_fs(url, **options | fixed)
    except ImportError as error:
        raise MissingExtraError(
            f"fsspec needs another package for {scheme_of(url)}:// URLs: {error}."
        ) from error
    return fs, root


def _check_protocols(protocols: list[str]) -> None:
    import fsspec

    for protocol in protocols:
        if protocol not in fsspec.registry and protocol not in fsspec.available_protocols():
            raise InvalidOptionError(
                f"fsspec knows no file system for {protocol}:// URLs. Correct the URL, or install "
                "the package that adds one."
            )


def _bucket_of(fs: Any, path: str) -> str:
    """Return the bucket, if this is an object store."""
    return path.partition("/")[0] if fs.async_impl else ""


def _check_bucket(fs: Any, path: str) -> None:
    if bucket := _bucket_of(fs, path):
        try:
            fs.info(bucket)
        except FileNotFoundError as error:
            if not fs.exists(bucket):  # Older releases of s3fs have no `info` on an empty bucket.
                raise OSError(
                    f"there is no bucket {bucket!r}. Create it, or correct the URL"
                ) from error


def _make_folder(fs: Any, folder: str) -> None:
    try:
        fs.makedirs(folder, exist_ok=True)
    except Exception:
        # Few file systems expect another thread to be making the same folders.
        fs.makedirs(folder, exist_ok=True)


def _can_rename(fs: Any) -> bool:
    """Return whether `mv` is the file system's own. The default copies, and expands brackets."""
    from fsspec import AbstractFileSystem

    return not fs.async_impl and type(fs).mv is not AbstractFileSystem.mv


def _abandon(fs: Any, file: Any, path: str) -> None:
    """Discard an unfinished file. Closing it, even by garbage collection, would publish it."""
    from fsspec.spec import AbstractBufferedFile

    with suppress(Exception):
        if isinstance(file, AbstractBufferedFile):
            file.closed = True
            file.discard()
        else:
            file.close()
    with suppress(Exception):
        fs.rm_file(path)
