"""Detects a file object or an HTTP response that ends before its data does.

Most readers raise if their data is cut short. `http.client`'s responses, a file that shrinks and a
non-blocking pipe look as if they had reached a true end, so a truncated value would be stored.
"""

from __future__ import annotations

import io
import os
import stat
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Generic, TypeVar

from labox_orm.core.catalog import type_key
from labox_orm.core.errors import SerializationError

T = TypeVar("T")

# Wrappers that end only when the wrapped file does, each with the attribute that has that file.
# A member of an archive is not listed, because it rightly ends before the archive.
_WRAPPERS = {
    "_io.BufferedReader": "raw",
    "_io.TextIOWrapper": "buffer",
    "codecs.StreamReader": "stream",
    "gzip.GzipFile": "fileobj",
    "requests.Response": "raw",
    "urllib.addbase": "fp",
    "urllib3.HTTPResponse": "_fp",
    "werkzeug.FileStorage": "stream",
}


class WatchedChunks(Generic[T]):
    """Notes an error of the chunks' source, so that it is not blamed on whatever consumes them."""

    def __init__(self, source: Iterable[T]) -> None:
        self._source = source
        self.failure: Exception | None = None

    def __iter__(self) -> Iterator[T]:
        try:
            # `yield from` would close the source along with this generator.
            for chunk in self._source:  # noqa: UP028
                yield chunk
        except Exception as error:
            self.failure = error
            raise


def underlying_file(source: Any) -> Any:
    """Return the file object or HTTP response beneath all the wrappers of a source."""
    for cls in type(source).__mro__:
        name = _WRAPPERS.get(type_key(cls))
        if name and (inner := getattr(source, name, None)) is not None:
            return underlying_file(inner)
    return source


def position_of(file: Any) -> object:
    """Return something that changes when a file object is read, even if it cannot seek."""
    if _is_response(inner := underlying_file(file)):
        return inner.length, inner.chunk_left
    try:
        return file.tell()
    except (AttributeError, OSError, NotImplementedError):
        return None


def to_the_end(source: Any, items: Iterable[T]) -> Generator[T, None, None]:
    """Yield the items that are read from a source, then raise if the source was cut short."""
    inner = underlying_file(source)
    is_response = _is_response(inner)
    used_up = is_response and inner.isclosed() and inner.getheader("Content-Length") != "0"
    if is_response and inner is source:
        inner.read(0)  # This raises if no chunk came at all, which `readline` would hide.
    # `yield from` would close a file object along with this generator.
    for item in items:
        used_up = False
        yield item
    if used_up:
        raise SerializationError(
            "The response has been read already, so nothing of it would be stored. Pass its bytes, "
            "or fetch it again."
        )
    if is_response and inner.length:
        raise SerializationError(
            f"The response ended {inner.length} bytes short of its Content-Length. Fetch it again."
        )
    if is_response and inner.chunked and inner.chunk_left is not None:
        raise SerializationError("The response ended short of its last chunk. Fetch it again.")
    if isinstance(inner, io.RawIOBase) and not inner.closed:
        _check_raw_file(inner)


def _is_response(source: object) -> bool:
    return any(type_key(cls) == "http.HTTPResponse" for cls in type(source).__mro__)


def _check_raw_file(file: io.RawIOBase) -> None:
    try:
        descriptor = file.fileno()
        status = os.fstat(descriptor)
    except (AttributeError, OSError):
        return
    if stat.S_ISREG(status.st_mode):
        if file.tell() > status.st_size and not _has_byte_before(file):
            raise SerializationError("The file shrank while it was read. Finish writing it first.")
    elif os.name == "posix" and not os.get_blocking(descriptor) and file.read(1) != b"":
        raise SerializationError(
            "The file object had no data ready, which is not its end. It must be a blocking one."
        )


def _has_byte_before(file: io.RawIOBase) -> bool:
    # The size alone does not tell, since the files in /proc claim to be empty.
    file.seek(-1, os.SEEK_CUR)
    return bool(file.read(1))
