"""Reading one content, also after its session has ended or its bytes have moved."""

from __future__ import annotations

import io
from collections.abc import Callable, Generator
from contextlib import closing
from datetime import timedelta
from inspect import signature
from typing import Any, NoReturn

from labox_orm.core import (
    CorruptContentError,
    LaboxError,
    MissingContentError,
    SerializationError,
    Storage,
    StorageError,
    StreamSerializer,
    WatchedChunks,
    for_header,
    is_passive,
)
from labox_orm.db import Content, Manifest
from labox_orm.store.failures import as_labox_error, storage_error
from labox_orm.store.read.fetching import Damage, Reading
from labox_orm.store.read.mirroring import fetch_either
from labox_orm.store.read.origin import InlineFile, Origin

# From this size on, a content is worth not writing, or hashing, a second time.
LARGE_SIZE = 64 * 1024
# With a mirror, a content up to this size is checked before any of it is handed out.
_MAX_CHECKED_FIRST = 16 * 1024 * 1024


class ContentReader:
    """The `StoredContent` of one content of a manifest."""

    def __init__(self, manifest: Manifest, content: Content, origin: Origin) -> None:
        self.manifest = manifest
        self.content = content
        self.origin = origin
        # These stay the same if the content moves to another object.
        self.size, self.sha256 = content.size, content.hash
        self.content_type, self.serializer_name = content.content_type, content.serializer_name

    def __reduce__(self) -> NoReturn:
        raise SerializationError(
            "A stored file or stream cannot be pickled. Send its ManifestRef or the manifest's "
            "id, and load that on the other side."
        )

    @property
    def discarded(self) -> bool:
        return self.content.blob.discarded

    @property
    def description(self) -> str:
        return self.manifest.describe(self.content.key)

    @property
    def storage(self) -> Storage:
        if self.content.blob.is_inline:
            return InlineFile(self.origin, self.manifest, self.content.key)
        try:
            return self.origin.registry.get_storage(self.content.blob.storage_name)
        except LaboxError as error:
            raise error._within(self.description) from None

    def values(self) -> Generator[Any, None, None]:
        serializer = self.origin.registry.get_serializer(self.serializer_name)
        assert isinstance(serializer, StreamSerializer)
        with closing(self.chunks()) as chunks:
            source, failure = WatchedChunks(chunks), None
            try:
                yield from serializer.deserialize_stream(iter(source))
            except Exception as error:
                failure = error
            # The hash covers what the serializer left unread, and tells damage from a wrong class.
            for _ in chunks:
                pass
            if source.failure:
                raise source.failure
            if failure:
                raise as_labox_error(failure, self.description, "deserializing")

    def chunks(self) -> Generator[bytes, None, None]:
        if not self._is_checked_first():
            yield from self._fetch(Reading())
            return
        data, step = self.read(), self.storage.read_size
        yield from (data[start : start + step] for start in range(0, self.size, step))

    def read(self) -> bytes:
        if self.size <= self.storage.read_size:
            return b"".join(self._fetch(Reading()))
        # CPython hands over this buffer as `bytes` without copying it.
        buffer = io.BytesIO(bytes(self.size))
        with buffer.getbuffer() as view:
            for _ in self._fetch(Reading(into=view)):
                pass
        return buffer.getvalue()

    def range_reader(self) -> Callable[[int, int], bytes]:
        reading, whole = Reading(), b""

        def read_range(start: int, end: int) -> bytes:
            nonlocal whole
            if whole or (start == 0 and self._is_checked_first() and (whole := self.read())):
                return whole[start:end]
            reading.position, reading.stop = start, end
            return b"".join(self._fetch(reading))

        return read_range

    def url(self, *, expires: timedelta, filename: str | None = None, inline: bool = False) -> str:
        key = self._key_for_url()
        options: dict[str, Any] = {"content_type": for_header(self.content_type)}
        # A storage from release 1 has no such argument, and goes on giving downloads.
        if inline and is_passive(self.content_type):
            options |= (
                {"inline": True} if "inline" in signature(self.storage.url).parameters else {}
            )
        return self.storage.url(key, expires=expires, filename=filename, **options)

    def public_url(self) -> str:
        key = self._key_for_url()
        if (root := self.storage._public_root) is None:
            raise StorageError(
                f"{self.storage!r} has no public_url. Configure it with the address under which a "
                "CDN or a web server shows its root."
            )
        return f"{root}/{key}"

    def _key_for_url(self) -> str:
        if self.content.blob.is_inline:
            raise StorageError(
                f"{self.description}: it is kept in the database, and so has no URL. Serve it "
                "with file_response."
            )
        return self.content.blob.key

    def _is_checked_first(self) -> bool:
        return self.size <= _MAX_CHECKED_FIRST and len(self.storage._with_mirror) > 1

    def _fetch(self, reading: Reading) -> Generator[bytes, None, None]:
        while True:
            storage, blob = self.storage, self.content.blob
            try:
                for _, piece in fetch_either(storage, blob, [self.content], reading):
                    yield piece
            except Damage as damage:
                if damage.kind == "missing" and self._relocate():
                    continue
                raise self._error(damage) from damage.__cause__
            except Exception as error:
                raise storage_error(error, storage, self.description)  # noqa: B904
            if reading.stop is None:
                self.origin.read_whole.add(blob.id)
            return

    def _relocate(self) -> bool:
        """Follow a content that `collect` or `move` has put into another object."""
        current = self.origin.look_up(self.manifest)
        was = self.content.blob
        for content in current.contents if current else ():
            is_elsewhere = content.blob.id != was.id and not (
                content.blob.is_inline and was.is_inline
            )
            if content.key == self.content.key and is_elsewhere:
                self.content = content
                return True
        return False

    def _error(self, damage: Damage) -> LaboxError:
        blob, problem = self.content.blob, str(damage)
        kind = MissingContentError if damage.kind == "missing" else CorruptContentError
        if blob.is_inline:
            place, remedy = "the database", "Restore its row from a backup"
        else:
            place = f"storage {blob.storage_name!r}"
            remedy = f"Restore {blob.key!r} from a mirror or a backup with `labox-orm repair`"
            if damage.kind == "missing" and (location := self.storage.location):
                problem += f" from {location!r}. Check that location"
        error = kind(
            f"{self.description}: the bytes in {place} {problem}. {remedy}, or assign the value "
            "again. `labox-orm verify` lists all damage."
        )
        for note in getattr(damage, "__notes__", ()):
            error.add_note(note)
        error.key, error.storage_name = None if blob.is_inline else blob.key, blob.storage_name
        error.manifest_id = self.manifest.id
        return error
