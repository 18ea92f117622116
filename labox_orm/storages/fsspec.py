"""A storage on any file system that fsspec knows."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

from labox_orm.core import (
    Buffer,
    InvalidOptionError,
    StorageError,
    StorageLocation,
    WatchedChunks,
)
from labox_orm.storages.base import (
    NO_CACHES,
    PARTIAL,
    BuiltinStorage,
    PerProcess,
    check_fixed,
    check_key,
    check_prefix,
)
from labox_orm.storages.folder import FileStorage
from labox_orm.storages.fsspec_client import Connection, connections_to
from labox_orm.storages.locations import (
    AZURE_VARIABLES,
    Location,
    content_disposition,
    folder_of,
    is_local,
    place_of,
    scheme_of,
    seconds_of,
    secrets_in,
    service_of,
    text_of,
)

T = TypeVar("T")

_WRITE_SIZE = 4 * 1024 * 1024
# fsspec takes these for options of a file, and does not give them to the file system.
_FILE_OPTIONS = dict.fromkeys(
    ("compression", "encoding", "errors", "expand", "mode", "name_function", "newline", "num")
)
# What each package calls the name and the type of a download, in a signed URL.
_SIGNED_HEADERS = {
    "azure": ("content_disposition", "content_type"),
    "gcs": ("response_disposition", "response_type"),
    "s3": ("ResponseContentDisposition", "ResponseContentType"),
}


class FsspecStorage(BuiltinStorage):
    """Keeps objects on any file system that fsspec knows, as durably as that file system does.

    Args:
        url: Such as `gs://bucket/prefix`, `az://container/prefix` or `sftp://host/folder`.
        name: Replaces `labox.fsspec@v1`, so that several can be registered.
        pack_threshold: Contents of fewer bytes share objects. 0 gives each an object of its own.
        mirror: A folder, a URL or a storage that gets a copy of each object.
        inline_threshold: Smaller contents, but for files and streams, stay in the database.
        public_url: The address under which a CDN or a web server shows its root.
        **options: Passed to the file system.

    Raises:
        InvalidOptionError: If the URL is malformed, its scheme is unknown or `ftp`, or an option
            would have no effect.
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
        inline_threshold: int | None = None,
        public_url: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            name=name,
            pack_threshold=pack_threshold,
            mirror=mirror,
            inline_threshold=inline_threshold,
            public_url=public_url,
        )
        text = text_of(url)
        protocols = (scheme_of(text) or "file").split("::")
        _check_protocols(protocols)
        if service_of(text) in ("azure", "gcs", "sftp") and re.search(r"\?[^/@]*=", text):
            # It would be dropped, or become a part of each object's name, with any token in it.
            raise InvalidOptionError(
                f"{scheme_of(text)}:// URLs take no query. Pass options as keywords."
            )
        self._folder = FileStorage(text, name=self.name) if is_local(text) else None
        self._url = folder_of(text) if self._folder else text
        unused = dict.fromkeys(options) | {"auto_mkdir": True} if self._folder else _FILE_OPTIONS
        check_fixed(options, unused | NO_CACHES)
        self._options = options
        self._secrets = secrets_in(options) + secrets_in(text)
        if service_of(text) == "azure":
            self._secrets += secrets_in({it: os.environ.get(it) for it in AZURE_VARIABLES})
        self._connections: PerProcess[Iterator[Connection]] = PerProcess()
        self.durable = "memory" not in protocols
        self._check_mirror()

    @property
    def can_replace(self) -> bool:  # type: ignore[override]
        return self._folder is not None

    @property
    def location(self) -> str:
        return place_of(self._url, self._options)

    def write(
        self, key: str, chunks: Iterable[Buffer], *, size: int | None, content_type: str
    ) -> None:
        if self._folder:  # fsspec never syncs a local file.
            self._folder.write(key, chunks, size=size, content_type=content_type)
            return
        source = WatchedChunks(chunks)
        with self._explaining("write", key, source):
            connection = self._connection()
            begin = partial(self._begin, content_type=content_type)
            fs, file, target, path = connection.run(check_key(key), begin)
            try:
                written = 0
                for chunk in source:
                    for start in range(0, len(chunk), _WRITE_SIZE):
                        with connection.turn:
                            file.write(bytes(memoryview(chunk)[start : start + _WRITE_SIZE]))
                    written += len(chunk)
                with connection.turn:
                    file.close()
                    # paramiko hides a failure of the close, which is when many servers write.
                    if not fs.async_impl and (kept := fs.info(target)["size"]) != written:
                        raise OSError(f"the server kept {kept} of {written} bytes. Check its disk")
                    if target != path:
                        fs.mv(target, path)
            except BaseException:
                with connection.turn:
                    _abandon(fs, file, target)
                raise

    def read(self, key: str, start: int, end: int) -> bytes:
        with self._explaining("read", check_key(key)):
            if start >= end:
                return b""  # Some file systems answer an empty range with the whole object.
            try:
                return bytes(self._run(key, lambda fs, at: fs.cat_file(at, start=start, end=end)))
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
            found = self._run(check_key(key), partial(_unless_absent, "info"))
            return None if found is None else int(found["size"])

    def delete(self, key: str) -> None:
        with self._explaining("delete", check_key(key)):
            try:
                self._run(key, lambda fs, path: fs.rm_file(path))
            except Exception:
                if self.size(key) is not None:
                    raise

    def keys(self, prefix: str) -> Iterator[str]:
        # fsspec's `find` would treat a folder that it cannot list as empty.
        pending = [check_prefix(prefix)]
        while pending:
            folder = pending.pop()
            with self._explaining("list", folder):
                entries = self._run(folder, _list)
            for entry in entries:
                found = entry["name"].rstrip("/")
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
        inline: bool = False,
    ) -> str:
        """Return a signed URL, if the file system makes them."""
        if self._folder:
            return self._folder.url(key, expires=expires)
        seconds, service = seconds_of(expires), service_of(self._url)
        values = filename is not None and content_disposition(filename, inline=inline), content_type
        names = _SIGNED_HEADERS.get(service, ())
        headers = {name: value for name, value in zip(names, values, strict=False) if value}

        def sign(fs: Any, path: str) -> str:
            # Without credentials, gcsfs 2025.9 would sign with whichever the machine has.
            if service == "gcs" and fs.credentials.credentials is None:
                raise StorageError("To sign a URL, pass the key of a service account as token=.")
            if service == "azure" and not hasattr(fs.service_client.credential, "account_key"):
                raise StorageError("To sign a URL, pass the key of the account as account_key=.")
            return str(fs.sign(path, expiration=seconds, **headers))

        with self._explaining("sign a URL for", key), suppress(NotImplementedError):
            return self._run(check_key(key), sign)
        return super().url(key, expires=expires)

    def _hint(self, error: Exception) -> str:
        if isinstance(error, FileNotFoundError):  # Only a write lets this through.
            return "Check that the bucket or folder exists."
        return super()._hint(error)

    def _connection(self) -> Connection:
        return next(self._connections.get(partial(connections_to, self._url, self._options)))

    def _run(self, key: str, step: Callable[[Any, str], T]) -> T:
        return self._connection().run(key, step)

    def _begin(self, fs: Any, path: str, content_type: str) -> tuple[Any, Any, str, str]:
        """Open a file for writing. Return the file system, the file, its path and its final one."""
        service = service_of(self._url)
        if not _bucket_of(fs, path):  # On an object store this would create a mistyped bucket.
            _make_folder(fs, path.rpartition("/")[0])
        # webdav4 sends a file when it is closed, and its `mv` is the default one in disguise.
        target = path + PARTIAL if service != "webdav" and _can_rename(fs) else path
        # On Cloud Storage, the object's type overrides the one in a signed URL.
        options = {"content_type": content_type} if service == "gcs" else {}
        return fs, fs.open(target, "wb", **options), target, path


def _check_protocols(protocols: list[str]) -> None:
    import fsspec

    for protocol in protocols:
        if protocol == "ftp":
            raise InvalidOptionError(
                "FTP is not supported, as it does not tell an absent file from a forbidden one. "
                "Use sftp://. To keep what is stored there, copy it to another location, and "
                f"configure that with name={FsspecStorage.name!r}."
            )
        if protocol not in fsspec.registry and protocol not in fsspec.available_protocols():
            raise InvalidOptionError(
                f"fsspec knows no file system for {protocol}:// URLs. Correct the URL, or install "
                "the package that adds one."
            )


def _bucket_of(fs: Any, path: str) -> str:
    """Return the bucket, if this is an object store."""
    return path.partition("/")[0] if fs.async_impl else ""


def _unless_absent(method: str, fs: Any, path: str, **options: Any) -> Any:
    """Call a method of the file system, and return None if the path is certainly absent."""
    try:
        return getattr(fs, method)(path, **options)
    except OSError as error:
        if not isinstance(error, FileNotFoundError) and error.errno != errno.ENOENT:
            raise
    if bucket := _bucket_of(fs, path):
        with suppress(Exception):
            fs.info(bucket)
            return None
        try:
            fs.ls(bucket)  # Credentials for a bucket's objects may not cover the bucket itself.
        except FileNotFoundError as error:
            raise OSError(
                f"there is no bucket {bucket!r}. Create it, or correct the URL"
            ) from error
    return None


def _list(fs: Any, path: str) -> list[dict[str, Any]]:
    entries = _unless_absent("ls", fs, path, detail=True) or ()
    # Some file systems list the folder itself.
    return [it for it in entries if it["name"].strip("/") != path.strip("/")]


def _make_folder(fs: Any, folder: str) -> None:
    """Make one level at a time, as few file systems expect others to be making the same ones."""
    if folder and _unless_absent("info", fs, folder) is None:
        _make_folder(fs, folder.rpartition("/")[0])
        try:
            fs.makedirs(folder, exist_ok=True)
        except Exception:
            if not fs.isdir(folder):
                raise


def _can_rename(fs: Any) -> bool:
    """Return whether `mv` is the file system's own. The default copies, and expands brackets."""
    from fsspec import AbstractFileSystem

    return not fs.async_impl and type(fs).mv is not AbstractFileSystem.mv


def _abandon(fs: Any, file: Any, path: str) -> None:
    """Discard an unfinished file. Closing it, even by garbage collection, would publish it."""
    from fsspec.spec import AbstractBufferedFile

    if isinstance(file, AbstractBufferedFile):
        file.closed = True
    for step in (lambda: file.discard(), file.close, partial(fs.rm_file, path)):
        with suppress(Exception):
            step()
