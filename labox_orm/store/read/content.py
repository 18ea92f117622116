"""Reading a content's bytes from its storage, checked against their hash."""

from __future__ import annotations

import io
from collections.abc import Generator
from contextlib import closing, suppress
from datetime import timedelta
from hashlib import sha256
from typing import Any, NoReturn, TypeVar
from uuid import UUID
from weakref import ref

from sqlalchemy import Connection, SingletonThreadPool, StaticPool
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.util import greenlet_spawn

from labox_orm.core import (
    CorruptContentError,
    LaboxError,
    MissingContentError,
    Registry,
    SerializationError,
    Storage,
    StreamSerializer,
    has_waiting_loop,
    on_loop,
    parallel_map,
)
from labox_orm.db import Content, Manifest, select_manifests
from labox_orm.store.failures import as_labox_error, storage_error
from labox_orm.store.write.deduplication import found_corrupt

E = TypeVar("E", MissingContentError, CorruptContentError)

_READ_AHEAD = 8


class Origin:
    """The registry and database that contents were read from, for use after a session has ended."""

    def __init__(self, connection: Connection, registry: Registry, *, reads: bool = False) -> None:
        self.registry = registry
        self.read_whole: set[UUID] = set()
        """The blobs of the streams that have been read to their end, and found sound."""
        transaction = connection.get_transaction() if reads else None
        self._read_in = transaction and ref(transaction)
        self._engine = connection.engine
        self._schemas = connection.get_execution_options().get("schema_translate_map")

    def was_read_in(self, transaction: object) -> bool:
        return transaction is not None and bool(self._read_in and self._read_in() is transaction)

    def look_up(self, manifest: Manifest) -> Manifest | None:
        """Read a manifest as it is now, outside any snapshot. None if that is not possible."""

        def select() -> Manifest | None:
            with suppress(SQLAlchemyError, LaboxError), self._engine.connect() as connection:
                connection.execution_options(schema_translate_map=self._schemas)
                return select_manifests(connection, [manifest.id]).get(manifest.id)
            return None

        if isinstance(self._engine.pool, StaticPool | SingletonThreadPool):
            return None  # giving back their one connection would roll back the caller's work
        if not self._engine.dialect.is_async:
            return select()
        return on_loop(greenlet_spawn(select)).result() if has_waiting_loop() else None


class ContentReader:
    """The `StoredContent` of one content of a manifest."""

    __slots__ = ("content", "manifest", "origin")

    def __init__(self, manifest: Manifest, content: Content, origin: Origin) -> None:
        self.manifest = manifest
        self.content = content
        self.origin = origin

    def __reduce__(self) -> NoReturn:
        raise SerializationError(
            "A stored file or stream cannot be pickled. Send its ManifestRef or the manifest's "
            "id, and load that on the other side."
        )

    @property
    def size(self) -> int:
        return self.content.size

    @property
    def content_type(self) -> str:
        return self.content.content_type

    @property
    def serializer_name(self) -> str:
        return self.content.serializer_name

    @property
    def sha256(self) -> str:
        return self.content.hash

    @property
    def discarded(self) -> bool:
        return self.content.blob.discarded

    @property
    def place(self) -> str:
        return self.manifest.place(self.content.key)

    @property
    def storage(self) -> Storage:
        try:
            return self.origin.registry.get_storage(self.content.blob.storage_name)
        except LaboxError as error:
            raise error._within(self.place) from None

    def values(self) -> Generator[Any, None, None]:
        serializer = self.origin.registry.get_serializer(self.serializer_name)
        assert isinstance(serializer, StreamSerializer)
        with closing(self.chunks()) as chunks:
            failures: list[Exception] = []

            def watched() -> Generator[bytes, None, None]:
                try:
                    for chunk in chunks:  # noqa: UP028 - closing this must leave `chunks` open
                        yield chunk
                except Exception as error:
                    failures.append(error)
                    raise

            try:
                yield from serializer.deserialize_stream(watched())
            except Exception as error:
                failures.append(error)
            # The hash covers what the serializer left unread, and tells damage from a wrong class.
            for _ in chunks:
                pass
            if failures:
                first = failures[0]
                if str(first).startswith(self.place):
                    raise first
                raise as_labox_error(first, self.place, "deserializing")

    def chunks(self) -> Generator[bytes, None, None]:
        hasher = sha256()
        unread = self.size
        ranges = self._ranges()
        with closing(parallel_map(self._try_range, ranges, ahead=_READ_AHEAD)) as results:
            for (start, end), result in zip(ranges, results, strict=True):
                chunk = result or self.read_range(start, end)
                hasher.update(chunk)
                unread -= len(chunk)
                if not unread:
                    # Before the last chunk, so that a damaged download never looks complete.
                    self._check(hasher.hexdigest())
                yield chunk

    def read(self) -> bytes:
        ranges = self._ranges()
        if len(ranges) <= 1:
            data = self.read_range(0, self.size)
            self._check(sha256(data).hexdigest())
            return data
        # CPython hands over this buffer as `bytes` without copying it.
        buffer = io.BytesIO(bytes(self.size))
        hasher = sha256()
        with buffer.getbuffer() as view:

            def fill(span: tuple[int, int]) -> bool:
                with view[slice(*span)] as target, suppress(Exception):
                    content = self.content
                    count = self.storage.read_into(
                        content.blob.key, content.offset + span[0], target
                    )
                    return count == len(target)
                return False

            with closing(parallel_map(fill, ranges, ahead=_READ_AHEAD)) as results:
                for (start, end), is_filled in zip(ranges, results, strict=True):
                    if not is_filled:
                        view[start:end] = self.read_range(start, end)
                    hasher.update(view[start:end])
        self._check(hasher.hexdigest())
        return buffer.getvalue()

    def read_range(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        if start >= end:
            return b""
        while True:
            storage, content = self.storage, self.content
            try:
                data = storage.read(content.blob.key, content.offset + start, content.offset + end)
            except (MissingContentError, FileNotFoundError) as error:
                if self._relocate():
                    continue
                raise self.missing() from error
            except Exception as error:
                raise storage_error(error, storage, self.place)  # noqa: B904
            if len(data) != end - start:
                raise self._corrupt("are cut short")
            return data

    def url(self, *, expires: timedelta, filename: str | None = None) -> str:
        return self.storage.url(
            self.content.blob.key,
            expires=expires,
            filename=filename,
            content_type=self.content_type,
        )

    def missing(self) -> MissingContentError:
        where = f" from {place!r}. Check that location" if (place := self.storage.location) else ""
        return self._error(MissingContentError, f"are missing{where}")

    def _ranges(self) -> list[tuple[int, int]]:
        step = self.storage.read_size
        return [(start, min(start + step, self.size)) for start in range(0, self.size, step)]

    def _try_range(self, span: tuple[int, int]) -> bytes | None:
        """Read in a pool thread. Faults are left to the caller, who can ask the database."""
        start, end = span
        content = self.content
        with suppress(Exception):
            data = self.storage.read(content.blob.key, content.offset + start, content.offset + end)
            return data if len(data) == end - start else None
        return None

    def _relocate(self) -> bool:
        """Follow a content that `collect` or `move` has put into another object."""
        current = self.origin.look_up(self.manifest)
        for content in current.contents if current else ():
            if content.key == self.content.key and content.blob.id != self.content.blob.id:
                self.content = content
                return True
        return False

    def _check(self, digest: str) -> None:
        if digest != self.content.hash:
            raise self._corrupt("do not match their sha256")
        self.origin.read_whole.add(self.content.blob.id)

    def _corrupt(self, problem: str) -> CorruptContentError:
        found_corrupt.add(self.content.blob.id)
        return self._error(CorruptContentError, problem)

    def _error(self, kind: type[E], problem: str) -> E:
        blob = self.content.blob
        error = kind(
            f"{self.place}: the bytes in storage {blob.storage_name!r} {problem}. Restore "
            f"{blob.key!r} from a backup, or run `labox-orm verify`, which lists all damage, and "
            "then assign the value again."
        )
        error.key, error.storage_name = blob.key, blob.storage_name
        error.manifest_id = self.manifest.id
        return error
