"""A storage in a local folder."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import timedelta
from io import BufferedWriter, FileIO
from pathlib import Path

from labox_orm.core import Buffer, ConfigurationError, MissingContentError
from labox_orm.storages.base import PARTIAL, Chunks, ExplainedStorage, check_key, check_prefix
from labox_orm.storages.locations import Location, folder_of

_WRITE_BUFFER = 64 * 1024
_WRITE_BACK = 8 * 1024 * 1024


class FileStorage(ExplainedStorage):
    """Keeps each object as a file, which is complete and synced before it gets its name.

    Args:
        root: A folder or a `file://` URL. It is made on the first write. Without one, the storage
            can be named but not used.
        name: Replaces `labox.file@v1`, so that several folders can be registered.
        pack_threshold: Contents of fewer bytes share files. 0 gives each a file of its own.
    """

    name = "labox.file@v1"
    read_size = 2 * 1024 * 1024

    def __init__(
        self,
        root: Location | None = None,
        *,
        name: str | None = None,
        pack_threshold: int | None = None,
    ) -> None:
        super().__init__(name=name, pack_threshold=pack_threshold)
        self._root = None if root is None else folder_of(root)
        self._anchored: set[str] = set()  # folders whose own names are known to be on the disk

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_anchored": set()}

    @property
    def root(self) -> Path | None:
        """The folder, as an absolute path."""
        return None if self._root is None else Path(self._root)

    @property
    def location(self) -> str | None:
        return self._root

    def write(
        self, key: str, chunks: Iterable[Buffer], *, size: int | None, content_type: str
    ) -> None:
        path = self._path(check_key(key))
        partial, folder = path + PARTIAL, os.path.dirname(path)
        source = Chunks(chunks)
        with self._doing("write", key, source):
            file = self._create(partial)
            try:
                with file:
                    _fill(file, source)
                os.replace(partial, path)
                partial = path
                _sync_folder(folder)
                self._anchor(folder)
            except BaseException:
                with suppress(OSError):
                    os.unlink(partial)
                raise

    def read(self, key: str, start: int, end: int) -> bytes:
        with self._doing("read", key), self._open(key, start) as file:
            if end - start > self.read_size:
                end = min(end, os.fstat(file.fileno()).st_size)  # allocate no more than exists
            pieces = []
            while start < end and (piece := file.read(end - start)):
                pieces.append(piece)
                start += len(piece)
            return b"".join(pieces)

    def read_into(self, key: str, start: int, buffer: memoryview) -> int:
        with self._doing("read", key), self._open(key, start) as file:
            filled = 0
            while filled < len(buffer) and (count := file.readinto(buffer[filled:])):
                filled += count
            return filled

    def size(self, key: str) -> int | None:
        with self._doing("look for", key), suppress(FileNotFoundError):
            return os.stat(self._path(check_key(key))).st_size
        return None

    def delete(self, key: str) -> None:
        # Emptied folders stay: a writer may be about to use one.
        with self._doing("delete", key), suppress(FileNotFoundError):
            os.unlink(self._path(check_key(key)))

    def keys(self, prefix: str) -> Iterator[str]:
        pending = [check_prefix(prefix)]
        while pending:
            folder = pending.pop()
            with self._doing("list", folder):
                try:
                    entries = os.scandir(self._path(folder))
                except FileNotFoundError:
                    continue
                with entries:
                    for entry in entries:
                        if entry.is_dir(follow_symlinks=False):
                            pending.append(f"{folder}{entry.name}/")
                        elif not entry.is_dir():  # a linked folder lies outside the root
                            yield folder + entry.name

    def url(
        self,
        key: str,
        *,
        expires: timedelta,
        filename: str | None = None,
        content_type: str | None = None,
    ) -> str:
        """Return the file's `file://` URL, which neither expires nor carries a name."""
        return Path(self._path(check_key(key))).as_uri()

    def _path(self, relative: str) -> str:
        if self._root is None:
            raise ConfigurationError(
                f'{self!r} has no folder. Register one that has, such as FileStorage("./blobs").'
            )
        return os.path.join(self._root, relative)

    def _open(self, key: str, start: int) -> FileIO:
        try:
            file = FileIO(self._path(check_key(key)))
        except FileNotFoundError as error:
            raise self._absent(key) from error
        if start:
            file.seek(start)
        return file

    def _absent(self, key: str) -> MissingContentError:
        if os.path.isdir(self._path("")):
            return self._missing(key)
        return self._missing(key, "The folder itself is absent: check its path, or mount its disk.")

    def _create(self, path: str) -> FileIO:
        try:
            return FileIO(path, "w")
        except FileNotFoundError:
            folder = os.path.dirname(path)
            if folder in self._anchored:  # removed by hand, perhaps with its parents
                self._anchored.clear()
            os.makedirs(folder, exist_ok=True)
            return FileIO(path, "w")

    def _anchor(self, folder: str) -> None:
        """Sync the folders above this one, as whoever made it may not have got to that yet."""
        parent = os.path.dirname(folder)
        if folder in self._anchored or parent == folder:
            return
        try:
            _sync_folder(parent)
        except OSError as error:
            # Far enough up lie folders that are closed to this process, which so added no name.
            above_root = len(parent) < len(self._root or "")
            if not (above_root and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)):
                raise
        self._anchor(parent)
        self._anchored.add(folder)


def _fill(file: FileIO, chunks: Iterable[Buffer]) -> None:
    buffered = BufferedWriter(file, _WRITE_BUFFER)  # larger chunks go past it, uncopied
    try:
        written = started = 0
        for chunk in chunks:
            view = memoryview(chunk)
            for start in range(0, len(view), _WRITE_BACK):
                written += buffered.write(view[start : start + _WRITE_BACK])
                if written - started >= _WRITE_BACK:
                    _start_writing_back(file.fileno(), started, written)
                    started = written
        buffered.flush()
        _sync(file.fileno())
    finally:
        file.close()  # so that what is still buffered after an error is dropped


def _start_writing_back(descriptor: int, start: int, end: int) -> None:
    """Set the disk to work now, which leaves the final sync less to do."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(descriptor, start, end - start, os.POSIX_FADV_DONTNEED)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # there, fsync leaves the bytes in the drive's cache
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(folder: str) -> None:
    if os.name == "nt":
        return  # Windows cannot open a folder
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _sync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network shares cannot
            raise
    finally:
        os.close(descriptor)
