"""From bytes to objects in storages: small contents in packs, the others on their own."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial
from hashlib import sha256
from itertools import chain, islice
from typing import Any
from uuid import UUID

from labox_orm.core import (
    UNKNOWN,
    Buffer,
    LaboxError,
    Registry,
    Storage,
    extension_of,
    parallel_map,
    stop_if_cancelled,
)
from labox_orm.db import Blob, Content, blob_key, uuid7
from labox_orm.store.failures import as_labox_error, in_content, storage_error
from labox_orm.store.write.encoding import PendingStream, PendingValue, flat

log = logging.getLogger("labox_orm")

PACK_SIZE = 4 * 1024 * 1024
PACK_EXTENSION = ".pack"
_CHUNK_SIZE = 256 * 1024
_SMALL_FILE = 8 * 1024 * 1024

Written = tuple[Storage, Blob]


def write_object(
    storage: Storage,
    database_id: UUID,
    chunks: Iterable[Buffer],
    size: int | None,
    content_type: str,
    extension: str | None = None,
) -> Blob:
    """Write one object under a new key, and return the row that is to record it.

    This is the one way in which bytes reach a storage: saves, `move` and repacking all call it.
    """
    blob_id = uuid7()
    key = blob_key(database_id, blob_id, extension or extension_of(content_type))
    storage.write(key, chunks, size=size, content_type=content_type)
    return Blob(blob_id, storage.name, key, size or 0)


class Upload:
    """Writes objects, and remembers them so that they can be removed if no row follows."""

    def __init__(self, database_id: UUID, registry: Registry) -> None:
        self.database_id = database_id
        self.registry = registry
        self.written: list[Written] = []
        self._abandoned = False

    def run(self, parts: Sequence[PendingValue | PendingStream]) -> None:
        """Give each part its content, writing side by side."""
        tasks: list[Callable[[], object]] = []
        in_this_thread: list[PendingStream] = []
        small: dict[Storage, list[PendingValue]] = defaultdict(list)
        large: list[PendingValue] = []
        for part in parts:
            if isinstance(part, PendingStream):
                if part.size is not None and part.size <= _SMALL_FILE and not part.stream.stored:
                    tasks.append(partial(self._write_stream, part))
                else:
                    # An iterable may be bound to the caller's thread, as a SQLite cursor is.
                    in_this_thread.append(part)
            elif is_packed(part):
                small[part.storage].append(part)
            else:
                large.append(part)
                tasks += [partial(self._write_value, part), part.digest]
        for members in small.values():
            tasks += [partial(self._write_pack, pack) for pack in _packs(members)]

        for _ in parallel_map(lambda task: task(), tasks):
            stop_if_cancelled()
        for part in large:
            assert part.content is not None
            part.content.hash = part.content.blob.content_hash = part.digest()
        for part in in_this_thread:
            self._write_stream(part)

    def abandon(self) -> None:
        """Have writes that are still under way remove their own objects."""
        self._abandoned = True

    def write(
        self,
        storage: Storage,
        chunks: Iterable[Buffer],
        size: int | None,
        content_type: str,
        extension: str | None = None,
    ) -> Blob:
        """Write one object under a new key."""
        blob = write_object(storage, self.database_id, chunks, size, content_type, extension)
        self.written.append((storage, blob))
        if self._abandoned:
            _discard((storage, blob))
        return blob

    def _write_pack(self, members: list[PendingValue]) -> None:
        data = b"".join([piece for part in members for piece in part.pieces])
        try:
            blob = self.write(members[0].storage, [data], len(data), UNKNOWN, PACK_EXTENSION)
        except Exception as error:
            raise storage_error(error, members[0].storage, members[0].place)  # noqa: B904
        offset = 0
        for part in members:
            part.digest()
            offset += place(part, blob, offset).size

    def _write_value(self, part: PendingValue) -> None:
        try:
            blob = self.write(part.storage, part.pieces, part.size, part.content_type)
        except Exception as error:
            raise storage_error(error, part.storage, part.place)  # noqa: B904
        place(part, blob)

    def _write_stream(self, part: PendingStream) -> None:
        with closing(_StreamBytes(part, self.registry)) as source:
            try:
                blob = self.write(part.storage, source, part.size, content_type(part))
            except Exception as error:
                raise source.failure or storage_error(error, part.storage, part.place)  # noqa: B904
        part.size, part.hash = blob.size, blob.content_hash = source.size, source.digest()
        place(part, blob)


class _StreamBytes:
    """A stream's bytes, counted and hashed as they pass."""

    def __init__(self, part: PendingStream, registry: Registry) -> None:
        self.size = 0
        self.failure: Exception | None = None
        """What the stream itself raised, which must not be blamed on the storage."""
        self._part = part
        self._hasher = sha256()
        stored = part.stream.stored
        try:
            if stored and part.hash == stored.sha256:
                self._source: Generator[Any, None, None] = stored.chunks()
                self._chunks: Iterator[Buffer] = self._source
                return
            self._source = iter(part.stream)
        except LaboxError as error:
            raise error._within(part.place) from error.__cause__
        first = list(islice(self._source, 1))
        if part.serializer is None:
            try:
                part.serializer = registry.infer_stream_serializer(type(first[0] if first else {}))
            except LaboxError as error:
                self.close()
                raise error._within(part.place) from None
        self._chunks = part.serializer.serialize_stream(chain(first, self._values()))

    def __iter__(self) -> Iterator[bytes]:
        try:
            for chunk in _coalesced(self._chunks):
                stop_if_cancelled()
                self._hasher.update(chunk)
                self.size += len(chunk)
                yield chunk
        except Exception as error:
            if self.failure is None or (self.failure is error and isinstance(error, LaboxError)):
                failure = as_labox_error(error, self._part.place, "serializing")
                self.failure = in_content(failure, self._part.siblings or {}, self._part.key)
            raise
        if self.failure is not None:  # a serializer took it for the end of the stream
            raise self.failure

    def _values(self) -> Iterator[Any]:
        try:
            yield from self._source
        except Exception as error:
            self.failure = error
            raise

    def digest(self) -> str:
        return self._hasher.hexdigest()

    def close(self) -> None:
        self._source.close()


def _coalesced(chunks: Iterable[Buffer]) -> Iterator[bytes]:
    """Join small chunks, and copy any that its producer could overwrite."""
    pending = bytearray()
    for chunk in chunks:
        if type(chunk) is bytes and len(chunk) >= _CHUNK_SIZE and not pending:
            yield chunk
            continue
        pending += flat(chunk)
        if len(pending) >= _CHUNK_SIZE:
            yield bytes(pending)
            pending.clear()
    if pending:
        yield bytes(pending)


def digest(part: PendingValue | PendingStream, registry: Registry) -> None:
    """Hash a part without writing it. A stream must be one that can be read again."""
    if isinstance(part, PendingValue):
        part.digest()
    elif part.hash is None:
        with closing(_StreamBytes(part, registry)) as source:
            for _ in source:
                pass
        part.hash = source.digest()


def is_packed(part: PendingValue | PendingStream) -> bool:
    return isinstance(part, PendingValue) and (part.size or 0) < part.storage.pack_threshold


def content_type(part: PendingValue | PendingStream) -> str:
    if isinstance(part, PendingValue):
        return part.content_type
    assert part.serializer is not None
    stored = part.stream.stored
    if stored and part.hash == stored.sha256:
        return stored.content_type
    return part.stream.content_type() or part.serializer.content_type


def place(part: PendingValue | PendingStream, blob: Blob, offset: int = 0) -> Content:
    """Record where a part's bytes are."""
    assert part.serializer is not None
    part.content = Content(
        part.key,
        part.serializer.name,
        content_type(part),
        part.serializer.content_encoding,
        part.size or 0,
        part.hash or "",
        blob,
        offset,
    )
    return part.content


def _packs(parts: list[PendingValue]) -> Iterator[list[PendingValue]]:
    pack: list[PendingValue] = []
    size = 0
    for part in parts:
        if size >= PACK_SIZE:
            yield pack
            pack, size = [], 0
        pack.append(part)
        size += part.size or 0
    yield pack


def discard(written: Iterable[Written]) -> None:
    """Remove objects that certainly have no row."""
    for _ in parallel_map(_discard, written):
        pass


def _discard(written: Written) -> None:
    storage, blob = written
    blob.discarded = True
    try:
        storage.delete(blob.key)
    except Exception as error:
        log.warning("Left %s in %r for `labox-orm collect`: %r", blob.key, storage, error)
