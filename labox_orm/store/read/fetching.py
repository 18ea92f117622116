"""The one way in which stored bytes are read: `fetch` requests them, and checks them.

Loads, files, ranges, `verify`, `move` and `collect` all call it. It knows no database, so that it
can run in any thread. What it finds wrong it raises as `Damage`, which its callers turn into an
error or a line of a report, and notes in `found_damaged`.

A read is of one of two shapes. Several small contents of a pack come from one request. One large
content comes from several requests, and a `Reading` carries its hash from each to the next.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from hashlib import sha256
from itertools import repeat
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
    """Some contents of an object cannot be had. The message continues "the bytes ..."."""

    def __init__(
        self, kind: Literal["missing", "corrupt"], message: str, extents: Iterable[object]
    ) -> None:
        super().__init__(message)
        self.kind = kind
        self.extents = set(extents)


class Reading:
    """How far one content has been read. Another `fetch` can go on from there.

    Args:
        into: A buffer of the content's size, which the storage fills without a copy.
    """

    __slots__ = ("_hashed", "_hasher", "into", "position", "stop")

    def __init__(self, into: memoryview | None = None) -> None:
        self.into = into
        self.position = 0
        self.stop: int | None = None
        """If set, only the bytes up to here are fetched, in one request."""
        self._hasher, self._hashed = sha256(), 0

    def advance(self, data: bytes, extent: Extent | Content) -> bool:
        """Move past the data. Return False if it ends a gapless read whose hash is wrong."""
        start, self.position = self.position, self.position + len(data)
        if start == 0:
            self._hasher, self._hashed = sha256(), 0
        if not start <= self._hashed <= self.position:
            return True
        self._hasher.update(memoryview(data)[self._hashed - start :])
        self._hashed = self.position
        return self._hashed < extent.size or self._hasher.hexdigest() == extent.hash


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
    reading = reading or Reading()
    base, is_single = extents[0].offset, len(extents) == 1
    stop = reading.stop or max([extent.offset + extent.size for extent in extents]) - base
    step = storage.read_size if is_single and not reading.stop else max(stop, 1)
    spans = [slice(at, min(at + step, stop)) for at in range(reading.position, stop, step)]

    def request(span: slice, target: memoryview | None) -> Any:
        try:
            if target is None:
                return storage.read(blob.key, base + span.start, base + span.stop)
            count = storage.read_into(blob.key, base + span.start, target)
            return target if count == len(target) else b""
        except (MissingContentError, FileNotFoundError) as error:
            raise _note(blob, Damage("missing", "are missing", extents)) from error

    with closing(_responses(request, spans, reading.into, ahead)) as responses:
        for span, data in zip(spans, responses, strict=True):
            is_cut = len(data) != span.stop - span.start
            wrong = []
            for extent in extents:
                at = extent.offset - base
                piece = data if is_single else data[at : at + extent.size]
                if len(piece) == extent.size:
                    is_sound = sha256(piece).hexdigest() == extent.hash
                else:
                    is_sound = not is_cut and reading.advance(piece, extent)
                if is_sound:
                    yield extent, piece
                else:
                    wrong.append(extent)
            if wrong:
                message = "are cut short" if is_cut else "do not match their sha256"
                raise _note(blob, Damage("corrupt", message, wrong))


def check_size(storage: Storage, blob: Blob, extents: Sequence[Extent]) -> None:
    """Raise `Damage` unless the object is there, and as long as its row says."""
    size = storage.size(blob.key)
    if size is None:
        raise _note(blob, Damage("missing", "are missing", extents))
    if size > blob.size:
        raise _note(blob, Damage("corrupt", "are in an object that has grown", extents))
    if cut := [extent for extent in extents if extent.size and extent.offset + extent.size > size]:
        raise _note(blob, Damage("corrupt", "are cut short", cut))


def _responses(
    request: Callable[..., Any], spans: list[slice], into: memoryview | None, ahead: int
) -> Generator[Any, None, None]:
    """Yield the response for each span. A request that fails in the pool is made once more."""

    def attempt(call: tuple[slice, memoryview | None]) -> Any:
        with suppress(Exception):
            return request(*call)
        return None

    # The views are released by hand, since the traceback of an error would keep them alive.
    with ExitStack() as stack:
        calls = [(span, into and stack.enter_context(into[span])) for span in spans]
        results: Iterable[Any] = repeat(None)
        if ahead and len(calls) > 1:
            results = stack.enter_context(closing(parallel_map(attempt, calls, ahead=ahead)))
        for call, data in zip(calls, results, strict=False):
            yield request(*call) if data is None else data


def _note(blob: Blob, damage: Damage) -> Damage:
    found_damaged.add(blob.id)
    return damage
