"""The file objects and paths through which a file's bytes are read."""

from __future__ import annotations

import errno
import io
import os
import tempfile
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from typing import Any, Self

from labox_orm.core import SerializationError, StoredContent, in_thread, stop_if_cancelled
from labox_orm.storables.file_sources import Source

_BUFFER_SIZE = 2048
_MAX_READ_AHEAD = 8 * 1024 * 1024


def range_reader(content: StoredContent | Source) -> Callable[[int, int], bytes]:
    return content.read_range if isinstance(content, Source) else content.range_reader()


def read_span(content: StoredContent | Source, span: range) -> Generator[bytes, None, None]:
    """Yield a range in pieces, and never read ahead, so that a slow client costs little memory."""
    read, start, step = range_reader(content), span.start, 256 * 1024
    while start < span.stop:
        end = min(start + step, span.stop)
        if len(piece := read(start, end)) != end - start:
            raise SerializationError("The source of the file shrank while it was read.")
        yield piece
        start, step = end, min(2 * step, _MAX_READ_AHEAD // 4)


def open_content(content: StoredContent | Source, name: str | None) -> io.BufferedReader:
    return io.BufferedReader(RangeReader(content, name), _BUFFER_SIZE)


class RangeReader(io.RawIOBase):
    """Fetches only what is asked for after a seek, and more and more while reads follow on."""

    def __init__(self, content: StoredContent | Source, name: str | None) -> None:
        self._content = content
        self._name = name
        self._size = content.size
        self._position = 0
        self._window, self._window_start = b"", 0
        self._read_range = range_reader(content)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = (0, self._position, self._size)[whence] + offset
        if position < 0:
            raise OSError(errno.EINVAL, "Cannot seek to before the start of the file")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if not 0 <= self._position - self._window_start < len(self._window):
            self._fetch(len(buffer))
        offset = self._position - self._window_start
        piece = memoryview(self._window)[offset : offset + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def readall(self) -> bytes:
        if self._position == 0:
            data = self._content.read()
            self._position = len(data)
            return data
        rest = bytearray(max(self._size - self._position, 0))
        view = memoryview(rest)
        while view:
            view = view[self.readinto(view) :]
        return bytes(rest)

    def close(self) -> None:
        self._window = b""
        super().close()

    def _fetch(self, wanted: int) -> None:
        start = self._position
        if start == self._window_start + len(self._window):
            wanted = max(wanted, 4 * len(self._window))
        end = min(start + min(wanted, _MAX_READ_AHEAD), self._size)
        data = self._read_range(start, end)
        if len(data) != end - start:
            raise SerializationError(f"The source of {self._name!r} shrank while it was open.")
        self._window, self._window_start = data, start


class AsyncReader:
    """A seekable binary file for coroutines. `StorableFile.aopen` returns it.

    Await it, or enter it with `async with`.

    Examples:
        >>> async with StorableFile(b"one\\ntwo").aopen() as reader:
        ...     await reader.readline(), await reader.tell()
        (b'one\\n', 4)
    """

    _file: io.BufferedReader

    def __init__(self, open_file: Callable[[], io.BufferedReader]) -> None:
        self._open_file = open_file

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        if not hasattr(self, "_file"):
            self._file = await in_thread(self._open_file)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    async def read(self, size: int | None = -1) -> bytes:
        return await in_thread(self._file.read, size)

    async def readline(self, size: int | None = -1) -> bytes:
        return await in_thread(self._file.readline, size)

    async def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return await in_thread(self._file.seek, offset, whence)

    async def tell(self) -> int:
        return self._file.tell()

    async def aclose(self) -> None:
        await in_thread(self._file.close)  # It waits for a read whose task was cancelled.


class LocalCopy:
    """A file's bytes in a private folder, for the length of a `with` or an `async with`."""

    def __init__(self, chunks: Iterable[bytes], name: str) -> None:
        self._chunks, self._name = chunks, name

    def __enter__(self) -> Path:
        self._folder = tempfile.TemporaryDirectory(prefix="labox-")
        try:
            with open(path := Path(self._folder.name, self._name), "xb") as copy:
                for chunk in self._chunks:
                    stop_if_cancelled()
                    copy.write(chunk)
            path.chmod(0o400)
        except BaseException:
            self._folder.cleanup()
            raise
        return path

    def __exit__(self, *_: object) -> None:
        self._folder.cleanup()

    async def __aenter__(self) -> Path:
        return await in_thread(self.__enter__)

    async def __aexit__(self, *_: object) -> None:
        await in_thread(self.__exit__)
