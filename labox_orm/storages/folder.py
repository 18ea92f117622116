"""A storage in a local folder.

A write survives a power cut, and never shows half an object:

1. The bytes go to the key plus ".partial", and that file is synced.
2. It is renamed to the key, and its folder is synced.
3. The folders above are synced too, once for each storage, since any of them may be new.
"""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from datetime import timedelta
from io import BufferedWriter, FileIO
from pathlib import Path

from labox_orm.core import Buffer, ConfigurationError, StorageLocation, WatchedChunks
from labox_orm.storages.base import PARTIAL, BuiltinStorage, check_key, check_prefix
from labox_orm.storages.locations import Location, folder_of

_WRITE_BUFFER = 64 * 1024
_WRITE_BACK = 8 * 1024 * 1024


class FileStorage(BuiltinStorage):
    """Keeps each object as a file, which is complete and synced before it gets its name.

    Args:
        root: A folder or a `file://` URL. It is made on the first write. Without one, the storage
            can be named but not used.
        name: Replaces `labox.file@v1`, so that several folders can be registered.
        pack_threshold: Contents of fewer bytes share files. 0 gives each a file of its own.
        mirror: A folder, a URL or a storage that gets a copy of each object.
        inline_threshold: Smaller contents, but for files and streams, stay in the database.
        public_url: The address under which a CDN or a web server shows its root.

    Raises:
        InvalidOptionError: If `root` is not a folder's path, such as a URL of another scheme.
        StorageError: From its methods, if the file system refuses, as when the disk is full.

    Examples:
        >>> from labox_orm.builtin import FileStorage
        >>> storage = FileStorage("./archive", name="archive")
        >>> storage.write("a/b.txt", [b"north"], size=5, content_type="text/plain")
        >>> (storage.root / "a" / "b.txt").read_bytes()
        b'north'
    """

    name = "labox.file@v1"
    read_size = 2 * 1024 * 1024
    can_replace = True

    def __init__(
        self,
        root: Location | None = None,
        *,
        name: str | None = None,
        pack_threshold: int | None = None,
        mirror: StorageLocation | None = None,
        inline_threshold: int | None = None,
        public_url: str | None = None,
    ) -> None:
        super().__init__(
            name=name,
            pack_threshold=pack_threshold,
            mirror=mirror,
            inline_threshold=inline_threshold,
            public_url=public_url,
        )
        self._root = None if root is None else folder_of(root)
        self._anchored: set[str] = set()  # The folders whose parents are known to be synced.
        self._check_mirror()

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
        folder, is_new = os.path.dirname(path), not os.access(path, os.F_OK)
        source = WatchedChunks(chunks)
        with self._explaining("write", key, source):
            file = self._create(path + PARTIAL)
            partial = file.name
            try:
                with file:
                    _write_and_sync(file, source)
                os.replace(partial, path)
                if is_new:
                    partial = path  # If a sync fails now, remove the renamed file.
                _sync_folder(folder)
                self._sync_parents(folder)
            except BaseException:
                with suppress(OSError):
                    os.unlink(partial)
                raise

    def read(self, key: str, start: int, end: int) -> bytes:
        with self._explaining("read", key), self._open(key, start) as file:
            if end - start > self.read_size:
                end = min(end, os.fstat(file.fileno()).st_size)  # Allocate no more than exists.
            pieces = []
            while start < end and (piece := file.read(end - start)):
                pieces.append(piece)
                start += len(piece)
            return b"".join(pieces)

    def read_into(self, key: str, start: int, buffer: memoryview) -> int:
        with self._explaining("read", key), self._open(key, start) as file:
            filled = 0
            while filled < len(buffer) and (count := file.readinto(buffer[filled:])):
                filled += count
            return filled

    def size(self, key: str) -> int | None:
        with self._explaining("look for", key), suppress(FileNotFoundError):
            return os.stat(self._path(check_key(key))).st_size
        return None

    def delete(self, key: str) -> None:
        # Emptied folders stay: a writer may be about to use one.
        with self._explaining("delete", key), suppress(FileNotFoundError):
            os.unlink(self._path(check_key(key)))

    def keys(self, prefix: str) -> Iterator[str]:
        pending = [check_prefix(prefix)]
        while pending:
            folder = pending.pop()
            with self._explaining("list", folder):
                try:
                    entries = os.scandir(self._path(folder))
                except FileNotFoundError:
                    continue
                with entries:
                    for entry in entries:
                        if entry.is_dir(follow_symlinks=False):
                            pending.append(f"{folder}{entry.name}/")
                        elif not entry.is_dir():  # A linked folder lies outside the root.
                            yield folder + entry.name

    def url(
        self,
        key: str,
        *,
        expires: timedelta,
        filename: str | None = None,
        content_type: str | None = None,
        inline: bool = False,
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
            if os.path.isdir(self._path("")):
                raise self._missing(key) from error
            hint = "The folder itself is absent: check its path, or mount its disk."
            raise self._missing(key, hint) from error
        if start:
            file.seek(start)
        return file

    def _create(self, path: str) -> FileIO:
        try:
            return FileIO(path, "x")
        except FileExistsError:  # Another repair of this object is under way, or was killed.
            return FileIO(f"{path}-{os.urandom(8).hex()}", "x")
        except FileNotFoundError:
            folder = os.path.dirname(path)
            if folder in self._anchored:  # Someone removed it, perhaps with its parents.
                self._anchored.clear()
            os.makedirs(folder, exist_ok=True)
            return FileIO(path, "x")

    def _sync_parents(self, folder: str) -> None:
        """Sync the folders above this one, as whoever made it may not have got to that yet."""
        parent = os.path.dirname(folder)
        if folder in self._anchored or parent == folder:
            return
        try:
            _sync_folder(parent)
        except OSError as error:
            # This process cannot have added a name to a folder above the root that is closed to it.
            above_root = len(parent) < len(self._root or "")
            if not (above_root and error.errno in (errno.EACCES, errno.EPERM, errno.EROFS)):
                raise
        self._sync_parents(parent)
        self._anchored.add(folder)


def _write_and_sync(file: FileIO, chunks: Iterable[Buffer]) -> None:
    buffered = BufferedWriter(file, _WRITE_BUFFER)  # Larger chunks bypass it, uncopied.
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
        file.close()  # After an error, this drops what is still buffered.


def _start_writing_back(descriptor: int, start: int, end: int) -> None:
    """Set the disk to work now, which leaves the final sync less to do."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.posix_fadvise(descriptor, start, end - start, os.POSIX_FADV_DONTNEED)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # On macOS, fsync leaves the bytes in the drive's cache.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(folder: str) -> None:
    if os.name == "nt":
        return  # Windows cannot open a folder.
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _sync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network shares cannot sync.
            raise
    finally:
        os.close(descriptor)
