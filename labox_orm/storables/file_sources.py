"""Where the bytes of a file come from until it is stored.

A source is read only at the flush, so each kind guards against storing other bytes than were meant:

- Bytes and a `BytesIO` are captured at once.
- A path or a seekable file object is stamped with its size, modification time and inode, and a
  checksum of its start, if the operating system knows it. A read that finds another stamp fails.
- A pipe or a response can be read once. Its position is noted, to tell if someone else reads it.
"""

from __future__ import annotations

import gzip
import io
import math
import os
import stat
import tempfile
import threading
import weakref
import zlib
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from inspect import iscoroutinefunction
from typing import IO, Any

from labox_orm.core import (
    LaboxError,
    SerializationError,
    WrongTypeError,
    position_of,
    to_the_end,
    type_key,
    type_name,
    underlying_file,
)

CHUNK_SIZE = 1024 * 1024

# These modules report data that is cut short with errors that derive from `Exception` alone.
_READER_MODULES = frozenset(["_lzma", "http", "tarfile", "urllib3", "zipfile", "zlib"])

_UPLOADS = frozenset(["werkzeug.FileStorage", "starlette.UploadFile", "litestar.UploadFile"])

# A lock for each file object, by id. Several sources may share one, and so its position.
_locks: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class Source(ABC):
    """The bytes of an unsaved file, which are read much as a `StoredContent` is."""

    sha256 = None

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def chunks(self) -> Generator[bytes, None, None]: ...

    @abstractmethod
    def read_range(self, start: int, end: int) -> bytes: ...

    def is_longer_than(self, limit: int) -> bool:
        """Go no further than the limit: to measure a compressed file would unpack all of it."""
        return bool(self.read_range(limit, limit + 1))

    def read(self) -> bytes:
        data = io.BytesIO()
        data.writelines(self.chunks())
        return data.getvalue()


class BytesSource(Source):
    def __init__(self, data: bytes) -> None:
        self._data = data

    @property
    def size(self) -> int:
        return len(self._data)

    def chunks(self) -> Generator[bytes, None, None]:
        for start in range(0, len(self._data), CHUNK_SIZE):
            yield self._data[start : start + CHUNK_SIZE]

    def read_range(self, start: int, end: int) -> bytes:
        return self._data[start:end]

    def read(self) -> bytes:
        return self._data


class _SeekableSource(Source):
    _label: str
    _start = 0
    _lock: AbstractContextManager[object]
    _stamp: tuple[int, ...] | None = None
    _head_crc: int | None = None

    @abstractmethod
    def _opened(self) -> AbstractContextManager[IO[bytes]]: ...

    @property
    def size(self) -> int:
        with _reading(self._label), self._opened() as file:
            self._check_stamp(file)
            return self._measure(file)

    def chunks(self) -> Generator[bytes, None, None]:
        with _reading(self._label), self._opened() as file:
            self._check_stamp(file)
            size, position = self._measure(file), 0
            while chunk := self._read(file, position, position + CHUNK_SIZE):
                if not position and self._head_crc not in (None, zlib.crc32(chunk)):
                    raise self._changed()
                position += len(chunk)
                if position > size:
                    break
                yield chunk
            self._check_stamp(file)
        if position != size:
            raise self._changed()

    def read_range(self, start: int, end: int) -> bytes:
        with _reading(self._label), self._opened() as file:
            self._check_stamp(file)
            return self._read(file, start, end)

    def _take_stamp(self, file: IO[bytes]) -> None:
        self._stamp = _stamp_of(file)
        if self._stamp:
            # A small file can be written twice within one tick of the file system's clock.
            self._head_crc = zlib.crc32(self._read(file, 0, CHUNK_SIZE))

    def _check_stamp(self, file: IO[bytes]) -> None:
        if self._stamp and self._stamp != _stamp_of(file):
            raise self._changed()

    def _changed(self) -> SerializationError:
        return SerializationError(
            f"Someone has changed {self._label} since its StorableFile was made. Finish writing it "
            "first, and flush before you reuse it; or pass its bytes."
        )

    def _measure(self, file: IO[bytes]) -> int:
        with self._lock:
            file.seek(0, os.SEEK_END)
            size = file.tell() - self._start
        if size < 0:
            raise self._changed()
        return size

    def _read(self, file: IO[bytes], start: int, end: int) -> bytes:
        pieces = []
        with self._lock:
            file.seek(self._start + start)
            while start < end and (piece := _as_bytes(file.read(end - start))):
                pieces.append(piece)
                start += len(piece)
        return b"".join(pieces)


class PathSource(_SeekableSource):
    def __init__(self, path: str) -> None:
        self._path = os.path.abspath(os.path.expanduser(path))
        self._label = f"the file {self._path!r:.300}"
        self._lock = threading.Lock()
        with _reading(self._label, "Give the path of a file, or bytes (for text, its .encode())."):
            is_file = stat.S_ISREG(os.stat(self._path).st_mode)
        if not is_file:
            raise SerializationError(
                f"{self._path!r} is not a regular file. Archive a folder first; open a pipe, and "
                "pass the file object."
            )
        with _reading(self._label, "Check its permissions."), self._opened() as file:
            self._take_stamp(file)

    def _opened(self) -> IO[bytes]:
        return open(self._path, "rb", buffering=0)


class FileObjectSource(_SeekableSource):
    _label = "the file object"

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._lock = _locks.setdefault(id(file), threading.RLock())
        with self._lock, self._opened():
            self._start = file.tell()
            if self._start and not file.read(1):
                raise _at_its_end()
            self._take_stamp(file)

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with self._lock:
            position = self._file.tell()
        try:
            yield self._file
        finally:
            with self._lock:
                if not getattr(self._file, "closed", False):
                    self._file.seek(position)


class PipeSource(Source):
    """A file object that cannot seek. It is copied aside only if it is read before it is saved."""

    def __init__(self, file: IO[bytes], declared_size: int) -> None:
        self._file = file
        self._declared_size = declared_size
        self._position = position_of(file)
        self._started = False
        self._passed = declared_size
        """The size that it is known to reach."""
        self._copy: Source | None = None

    @property
    def is_copied(self) -> bool:
        return self._copy is not None

    @property
    def size(self) -> int:
        return self._copied().size

    def chunks(self) -> Generator[bytes, None, None]:
        return self._copied().chunks()

    def read_range(self, start: int, end: int) -> bytes:
        return self._copied().read_range(start, end)

    def is_longer_than(self, limit: int) -> bool:
        if self._copy is None and self._passed <= limit:
            self._copy = self._spooled(limit)
        return self._copy is None or self._copy.is_longer_than(limit)

    def check_readable(self) -> None:
        if self._started:
            raise SerializationError(
                "The file object has been read already, and cannot seek back. Assign a new file."
            )
        with _reading("the file object"):
            _check_open(self._file)
            if position_of(self._file) != self._position:
                raise SerializationError(
                    "Someone has read from the file object since its StorableFile was made, and it "
                    "cannot seek back. Read from the StorableFile instead."
                )

    def drain(self) -> Generator[bytes, None, None]:
        self.check_readable()
        self._started = True
        chunks, size = iter(lambda: _as_bytes(self._file.read(CHUNK_SIZE)), b""), 0
        with _reading("the file object"):
            for chunk in to_the_end(self._file, chunks):
                size += len(chunk)
                yield chunk
        _check_upload(size, self._declared_size)

    def _copied(self) -> Source:
        self._copy = self._copy or self._spooled(math.inf)
        assert self._copy is not None
        return self._copy

    def _spooled(self, limit: float) -> Source | None:
        """Copy the bytes aside. Return None, and keep nothing, as soon as they pass the limit."""
        with ExitStack() as stack, closing(self.drain()) as chunks:
            copy = stack.enter_context(tempfile.SpooledTemporaryFile(8 * CHUNK_SIZE))
            for chunk in chunks:
                self._passed = copy.tell() + len(chunk)
                if self._passed > limit:
                    return None
                copy.write(chunk)
            weakref.finalize(self, stack.pop_all().close)
        copy.seek(0)
        return source_of(copy)


def is_upload(value: object) -> bool:
    return not _UPLOADS.isdisjoint(map(type_key, type(value).__mro__))


def blocking_file(upload: Any) -> Any:
    """Starlette's upload reads asynchronously, but has a plain file inside."""
    return upload if hasattr(upload, "stream") else upload.file


def source_of(source: Any) -> Source:
    if isinstance(source, bytes | bytearray | memoryview):
        return BytesSource(bytes(source))
    if isinstance(source, str | os.PathLike):
        return PathSource(os.fsdecode(source))
    source = blocking_file(source) if is_upload(source) else source
    if not callable(getattr(source, "read", None)) or iscoroutinefunction(source.read):
        raise WrongTypeError(
            f"A StorableFile takes bytes, a path or a binary file object, not "
            f"{type_name(type(source))}. For chunks, use a StorableStream."
        )
    if isinstance(source, io.TextIOBase) or isinstance(getattr(source, "encoding", None), str):
        raise _text_mode()
    with _reading("the file object", _how_to_open(source)):
        _check_open(source)
        if hasattr(source, "readable") and not source.readable():
            raise ValueError("it is not open for reading")
        # Flask's upload wraps a spooled file, which starts out as a BytesIO.
        is_flasks = type_key(type(source)) == "werkzeug.FileStorage"
        inner = source.stream if is_flasks else source
        inner = inner._file if isinstance(inner, tempfile.SpooledTemporaryFile) else inner
        declared_size = source.content_length if is_flasks else 0
        if type(inner) is not io.BytesIO and not _can_seek(source):
            return PipeSource(source, declared_size)
        found = _snapshot(inner) if type(inner) is io.BytesIO else FileObjectSource(source)
        if declared_size:
            _check_upload(source.tell() + found.size, declared_size)
        return found


def _can_seek(file: Any) -> bool:
    # A `GzipFile` says that it can, even on top of a response.
    if isinstance(file, gzip.GzipFile) and isinstance(inner := underlying_file(file), io.IOBase):
        return inner.seekable()
    return hasattr(file, "seekable") and file.seekable()


def _check_upload(size: int, declared_size: int) -> None:
    if size < declared_size:
        raise SerializationError(
            f"The upload has {size} of the {declared_size} bytes that it declares. Have it sent "
            "again."
        )


def _snapshot(file: io.BytesIO) -> BytesSource:
    data = file.getvalue()[file.tell() :]  # From offset 0, this makes no copy.
    if file.tell() and not data:
        raise _at_its_end()
    return BytesSource(data)


def _stamp_of(file: IO[bytes]) -> tuple[int, ...] | None:
    """Return what a write or a replacement changes, if the operating system knows the file."""
    try:
        descriptor = file.fileno()
    except (AttributeError, OSError):
        return None
    if hasattr(file, "flush"):
        file.flush()  # Otherwise buffered writes would show later, as a change.
    status = os.fstat(descriptor)
    return status.st_size, status.st_mtime_ns, status.st_ino


@contextmanager
def _reading(label: str, hint: str = "Keep it there, and open, until the flush.") -> Iterator[None]:
    try:
        yield
    except LaboxError:
        raise
    except Exception as error:
        if (
            isinstance(error, EOFError)
            or type(error).__module__.partition(".")[0] in _READER_MODULES
        ):
            hint = "Its data is cut short or damaged: fetch it again."
        elif not isinstance(error, OSError | ValueError):  # A closed file raises ValueError.
            raise
        reason = getattr(error, "strerror", None) or str(error).rstrip(".")
        raise SerializationError(f"Could not read {label}: {reason}. {hint}") from error


def _how_to_open(file: object) -> str:
    library = type(file).__module__.partition(".")[0]
    if library == "urllib3":
        return (
            "Pass a response whose body is unread: request it with stream=True, or in urllib3 "
            "with preload_content=False."
        )
    if library == "http":
        return "Pass a response whose body is unread, and keep it open until the flush."
    return 'Open it in the mode "rb".'


def _check_open(file: object) -> None:
    if getattr(file, "closed", False):
        raise ValueError("it is closed")


def _as_bytes(chunk: object) -> bytes:
    if isinstance(chunk, str):
        raise _text_mode()
    if not isinstance(chunk, bytes | bytearray | memoryview):
        raise SerializationError(
            f"The file object's read() gave {chunk!r:.40}, not bytes. It must be a blocking one."
        )
    return bytes(chunk)


def _at_its_end() -> SerializationError:
    return SerializationError(
        "The file object is at its end, so nothing of it would be stored. Call .seek(0) on it "
        "first."
    )


def _text_mode() -> WrongTypeError:
    return WrongTypeError(
        'The file object is in text mode, which changes bytes. Open it in the mode "rb".'
    )
