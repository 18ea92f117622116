"""Writing pending contents to their storages: small ones in packs, the others on their own.

Requests and syncs cost far more than bytes, so the single values that are smaller than their
storage's `pack_threshold` are joined into *packs* of about `PACK_SIZE`, with nothing between them.
Only the rows say where each begins, and each has its own hash. When some of a pack's contents are
no longer used, `collect` copies the others into a new one.

Every object gets a new key, so no write can harm stored data. All are written in parallel, but for
large streams and iterables, which take turns in the caller's thread.
"""

from __future__ import annotations

import logging
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from hashlib import sha256
from typing import Any
from uuid import UUID

from labox_orm.core import (
    MAX_INLINE_SIZE,
    UNKNOWN_MEDIA_TYPE,
    Buffer,
    SerializationError,
    Storage,
    extension_of,
    parallel_map,
    stop_if_cancelled,
)
from labox_orm.db import Blob, Content, blob_key, inline_blob, uuid7
from labox_orm.store.failures import storage_error
from labox_orm.store.read.content import ContentReader
from labox_orm.store.write.encoding import PendingContent, PendingStream, PendingValue, StreamBytes
from labox_orm.store.write.mirroring import write_both

log = logging.getLogger("labox_orm")

PACK_SIZE = 4 * 1024 * 1024
PACK_EXTENSION = ".pack"
_MAX_POOLED_FILE = 8 * 1024 * 1024

Written = tuple[Storage, Blob]


def write_object(
    storage: Storage,
    database_id: UUID,
    chunks: Iterable[Buffer],
    size: int | None,
    content_type: str,
    extension: str | None = None,
    blob_id: UUID | None = None,
) -> Blob:
    """Write one object under a new key, and return the row that is to record it.

    Saves, `move` and `collect` all call it. Only a direct upload is copied by the server instead.
    """
    blob_id = blob_id or uuid7()
    key = blob_key(database_id, blob_id, extension or extension_of(content_type))
    if mirrors := storage._with_mirror[1:]:
        write_both(storage, mirrors[0], key, chunks, size, content_type)
    else:
        storage.write(key, chunks, size=size, content_type=content_type)
    return Blob(blob_id, storage.name, key, size or 0, mirrored=bool(mirrors))


class Upload:
    """Writes objects, and remembers them so that they can be removed if no row follows."""

    def __init__(self, database_id: UUID) -> None:
        self.database_id = database_id
        self.written: list[Written] = []
        self._abandoned = False

    def run(self, contents: Sequence[PendingContent]) -> None:
        """Write the contents, and give each its row."""
        tasks: list[Callable[[], object]] = []
        in_this_thread: list[PendingStream] = []
        small: dict[Storage, list[PendingValue]] = defaultdict(list)
        large: list[PendingValue] = []
        for pending in contents:
            if isinstance(pending, PendingValue):
                (small[pending.storage] if pending.is_packed else large).append(pending)
                continue
            assert isinstance(pending, PendingStream)
            if pending.size is None or pending.size > _MAX_POOLED_FILE or pending.stream.stored:
                # An iterable may be bound to the caller's thread, as a SQLite cursor is.
                in_this_thread.append(pending)
            else:
                tasks.append(partial(self._write_stream, pending))
        for pending in large:  # Each is hashed while it is being written.
            tasks += [partial(self._write_value, pending), pending.digest]
        for members in small.values():
            tasks += [partial(self._write_pack, pack) for pack in _packs(members)]

        for _ in parallel_map(lambda task: task(), tasks):
            stop_if_cancelled()
        for pending in large:
            assert pending.content is not None
            pending.content.hash = pending.content.blob.content_hash = pending.digest()
        for pending in in_this_thread:
            self._write_stream(pending)

    def copy(self, source: ContentReader) -> Content:
        """Give a stored content an object of its own, and return its new row."""
        with closing(source.chunks()) as chunks:
            blob = self._write(source, chunks, source.size, source.content_type)
        blob.content_hash = source.sha256
        return replace(source.content, blob=blob, offset=0)

    def take_over(self, storage: Storage, source: str, size: int, content_type: str) -> Blob:
        """Have the server copy an object that a client has sent. Hash the copy, and mirror it."""
        key = blob_key(self.database_id, blob_id := uuid7(), extension_of(content_type))
        blob = Blob(blob_id, storage.name, key, size)
        self.written.append((storage, blob))
        storage._copy(source, key, content_type)
        hasher, step = sha256(), storage.read_size

        def read() -> Iterator[bytes]:
            starts = range(0, size, step)
            pieces = parallel_map(lambda at: storage.read(key, at, at + step), starts, ahead=4)
            for piece in pieces:
                stop_if_cancelled()
                hasher.update(piece)
                yield piece

        chunks = read()
        for mirror in storage._with_mirror[1:]:
            mirror.write(key, chunks, size=size, content_type=content_type)
            blob.mirrored = True
        deque(chunks, maxlen=0)
        blob.content_hash = hasher.hexdigest()
        return blob

    def abandon(self) -> None:
        """Have writes that are still under way remove their own objects."""
        self._abandoned = True

    def _write(
        self, pending: PendingContent | ContentReader, chunks: Iterable[Buffer], *details: Any
    ) -> Blob:
        """Call `write_object` for a content, or for the pack that begins with it."""
        try:
            blob = write_object(pending.storage, self.database_id, chunks, *details)
        except Exception as error:
            if isinstance(chunks, StreamBytes) and chunks.failure:
                raise chunks.failure  # noqa: B904
            raise storage_error(error, pending.storage, pending.description)  # noqa: B904
        self.written.append((pending.storage, blob))
        if self._abandoned:
            _discard((pending.storage, blob))
        return blob

    def _write_pack(self, members: list[PendingValue]) -> None:
        data = b"".join([chunk for pending in members for chunk in pending.chunks])
        blob = self._write(members[0], [data], len(data), UNKNOWN_MEDIA_TYPE, PACK_EXTENSION)
        offset = 0
        for pending in members:
            pending.digest()
            offset += pending.stored_at(blob, offset).size

    def _write_value(self, pending: PendingValue) -> None:
        pending.stored_at(self._write(pending, pending.chunks, pending.size, pending.media_type))

    def _write_stream(self, pending: PendingStream) -> None:
        with closing(StreamBytes(pending)) as source:
            blob = self._write(pending, source, pending.size, pending.content_type())
        pending.size = blob.size = source.size
        pending.hash = blob.content_hash = source.digest()
        pending.stored_at(blob)


def keep_inline(pending: PendingContent, blob_id: UUID, limit: int) -> Blob:
    """Gather a content's bytes for its own row. A stream is cut off as it passes the limit."""
    _check_inline(pending, pending.size or 0, limit)
    if isinstance(pending, PendingValue):
        data = b"".join(pending.chunks)
        pending.digest()
    else:
        assert isinstance(pending, PendingStream)
        pending.follow_stream()
        chunks = []
        with closing(StreamBytes(pending)) as source:
            try:
                for chunk in source:
                    _check_inline(pending, source.size, limit)
                    chunks.append(chunk)
            except Exception as error:
                raise source.failure or error  # noqa: B904
        data, pending.size, pending.hash = b"".join(chunks), source.size, source.digest()
    return inline_blob(blob_id, len(data), pending.storage.name, data)


def _check_inline(pending: PendingContent, size: int, limit: int) -> None:
    if size > limit:
        raise SerializationError(f"{pending.description}: {describe_limit(limit)}")


def describe_limit(limit: int) -> str:
    way_out = "Keep it in a folder or a bucket"
    if limit < MAX_INLINE_SIZE:
        way_out += ", or raise the server's max_allowed_packet, half of which is the limit"
    return f"it has more than the {limit:,} bytes that a content in the database may. {way_out}."


def _packs(contents: list[PendingValue]) -> Iterator[list[PendingValue]]:
    pack: list[PendingValue] = []
    size = 0
    for pending in contents:
        if size >= PACK_SIZE:
            yield pack
            pack, size = [], 0
        pack.append(pending)
        size += pending.size
    yield pack


def discard(written: Iterable[Written]) -> None:
    """Remove objects that certainly have no row."""
    for _ in parallel_map(_discard, written):
        pass


def _discard(written: Written) -> None:
    storage, blob = written
    blob.discarded = True
    for copy in storage._with_mirror:
        try:
            copy.delete(blob.key)
        except Exception as error:
            log.warning("Left %s in %r for `labox-orm collect`: %r", blob.key, copy, error)
