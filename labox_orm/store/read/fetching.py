"""The one way in which stored bytes are read: `fetch` requests them, and checks them.

Loads, files, ranges and all upkeep call it, most through `fetch_either`, which adds the mirror. It
knows no database, so that it can run in any thread. What it finds wrong it raises as `Damage`,
which its callers turn into an error or a line of a report, and notes in `found_damaged`.

A read is of one of two shapes. Several small contents of a pack come from one request. One large
content comes from several requests, and a `Reading` carries its hash from each to the next.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from hashlib import sha256
from typing import Any, Literal, NamedTuple, TypeVar
from uuid import UUID

from labox_orm.core import MissingContentError, Storage, parallel_map
from labox_orm.db import Blob, Content

found_damaged: set[UUID] = set()
"""The blobs that have failed a read in this process, which a save must therefore not share.

Only `verify` marks them in the database too, as reading never writes.
"""


class Extent(NamedTuple):
    """The range of an object that one or more contents use. A `Content` serves as one too."""

    offset: int
    size: int
    hash: str


E = TypeVar("E", Extent, Content)


class Damage(Exception):
    """Some contents of an object cannot be had. The message continues "the bytes ...".

    Making one notes the blob in `found_damaged`, so that no reader can forget to.
    """

    def __init__(
        self, blob: Blob, kind: Literal["missing", "corrupt"], message: str, extents: Iterable[Any]
    ) -> None:
        super().__init__(message)
        self.kind, self.extents = kind, set(extents)
        found_damaged.add(blob.id)


class Reading:
    """How far one content has been read. Another `fetch` can go on from there.

    Args:
        into: A buffer of the content's size, which the storage fills without a copy.
    """

    def __init__(self, into: memoryview | None = None) -> None:
        self.into = into
        self.position = 0
        self.stop: int | None = None
        """If set, only the bytes up to here are fetched, in one request."""
        self._hashed = -1

    def checked(self, blob: Blob, extent: Extent | Content, data: bytes, wanted: int) -> bytes:
        """Move past the data, and return it unless it is short or completes a wrong hash."""
        if len(data) != wanted:
            raise _corrupt(blob, [extent], is_cut=True)
        start, self.position = self.position, self.position + wanted
        if start == 0:
            self._hasher, self._hashed = sha256(), 0
        if start <= self._hashed <= self.position:
            self._hasher.update(memoryview(data)[self._hashed - start :])
            self._hashed = self.position
            if self._hashed == extent.size and self._hasher.hexdigest() != extent.hash:
                raise _corrupt(blob, [extent], is_cut=False)
        return data


def fetch(
    storage: Storage,
    blob: Blob,
    extents: Sequence[E],
    reading: Reading | None = None,
    *,
    ahead: int = 8,
) -> Generator[tuple[E, bytes], None, None]:
    """Yield the bytes of some contents of one object, in order and in one or more pieces each.

    The last piece of a content is withheld unless its hash is right, so that damaged bytes never
    look complete. Only a `reading` that skips some of a content leaves it unchecked.

    Args:
        storage: The storage that has the object.
        blob: The object's row.
        extents: The contents, in the order of their offsets.
        reading: For a single content, which range of it to fetch, and where to put it.
        ahead: How many requests may be under way. A task of the thread pool must pass 0, as it
            may not wait for other tasks.

    Raises:
        Damage: After the sound contents, if there are others.
    """
    first, last = extents[0], extents[-1]
    if len(extents) > 1:
        base, end = first.offset, last.offset + last.size
        data = _request(storage, blob, extents, base, end) if base < end else b""
        wrong = []
        for extent in extents:
            piece = data[extent.offset - base : extent.offset - base + extent.size]
            if sha256(piece).hexdigest() == extent.hash:
                yield extent, piece
            else:
                wrong.append(extent)
        if wrong:
            raise _corrupt(blob, wrong, is_cut=len(data) != end - base)
        return

    reading = reading or Reading()
    start, end = first.offset + reading.position, first.offset + (reading.stop or first.size)
    step = end - start if reading.stop else storage.read_size
    if end - start > step or reading.into:
        spans = [(at, min(at + step, end)) for at in range(start, end, step)]
        with closing(_in_parallel(storage, blob, first, spans, reading.into, ahead)) as responses:
            for (start, end), data in zip(spans, responses, strict=True):
                yield first, reading.checked(blob, first, data, end - start)
    elif start < end:
        data = _request(storage, blob, extents, start, end)
        yield first, reading.checked(blob, first, data, end - start)


def sound_inline(content: Content) -> bytes | None:
    """Return the bytes that came with a content's row, if they are right. If not, `fetch` tells."""
    data = content.blob.data
    return data if data is not None and sha256(data).hexdigest() == content.hash else None


def check_size(storage: Storage, blob: Blob, extents: Sequence[Extent]) -> None:
    """Raise `Damage` unless the object is there, and as long as its row says."""
    size = storage.size(blob.key)
    if size is None:
        raise Damage(blob, "missing", "are missing", extents)
    if size > blob.size:
        raise Damage(blob, "corrupt", "are in an object that has grown", extents)
    if cut := [extent for extent in extents if extent.size and extent.offset + extent.size > size]:
        raise _corrupt(blob, cut, is_cut=True)


def _request(
    storage: Storage, blob: Blob, extents: Sequence[E], start: int, end: int, into: Any = None
) -> Any:
    if blob.data is not None:
        return blob.data[start:end]
    try:
        if into is None:
            return storage.read(blob.key, start, end)
        return into if storage.read_into(blob.key, start, into) == len(into) else b""
    except (MissingContentError, FileNotFoundError) as error:
        raise Damage(blob, "missing", "are missing", extents) from error


def _in_parallel(
    storage: Storage, blob: Blob, extent: E, spans: list[tuple[int, int]], into: Any, ahead: int
) -> Generator[Any, None, None]:
    """Yield the response for each span. A request that fails in the pool is made once more."""
    request, base = partial(_request, storage, blob, [extent]), extent.offset

    def attempt(call: tuple[int, int, Any]) -> Any:
        with suppress(Exception):
            return request(*call)

    # The views are released by hand, since the traceback of an error would keep them alive.
    with ExitStack() as stack:
        calls = [(a, b, into and stack.enter_context(into[a - base : b - base])) for a, b in spans]
        results = parallel_map(attempt, calls, ahead=ahead) if ahead else (None for _ in calls)
        for call, data in zip(calls, stack.enter_context(closing(results)), strict=True):
            yield request(*call) if data is None else data


def _corrupt(blob: Blob, extents: Iterable[object], *, is_cut: bool) -> Damage:
    message = "are cut short" if is_cut else "do not match their sha256"
    return Damage(blob, "corrupt", message, extents)
