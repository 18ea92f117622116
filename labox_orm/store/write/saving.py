"""Saving values: bytes first, rows second, on the session's own connection.

`save_values` takes all the values of a flush or a statement, and works in waves that fit in memory:

1. Each value is unpacked and serialized into pending contents (`encoding`).
2. A value that its row has already is left out (`deduplication`).
3. An inline content's bytes go into its row. A large content that the storage has already will
   share that object, if it is sound.
4. The other contents are written (`upload`), and noted in case of a rollback (`pending`).
5. The shared blobs are locked. A content whose blob was marked meanwhile is written after all.
6. The blobs, manifests and contents are inserted. The caller then writes the entities.

As bytes come before rows, a crash can leave an object without a row, but never a row without its
object. Steps that block and send no SQL go through `run_blocking`, to spare an event loop.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from uuid import UUID

from sqlalchemy import Connection
from sqlalchemy.orm import Session

from labox_orm import db
from labox_orm.core import (
    LaboxError,
    LaboxWarning,
    Registry,
    Storable,
    Storage,
    WrongTypeError,
    type_name,
)
from labox_orm.storables import PLAIN, StorableFile, stored_file
from labox_orm.store.columns import StorableColumn, ValueType, find_column
from labox_orm.store.failures import as_labox_error
from labox_orm.store.read.content import LARGE_SIZE, ContentReader
from labox_orm.store.read.loading import LoadedValue, decode
from labox_orm.store.read.origin import Origin
from labox_orm.store.sessions import registry_of, run_blocking
from labox_orm.store.write.deduplication import (
    find_stored,
    find_unchanged,
    identity,
    lock_blobs,
    lock_manifests,
)
from labox_orm.store.write.encoding import PendingContent, PendingStream, PendingValue, Save, encode
from labox_orm.store.write.pending import PendingUploads
from labox_orm.store.write.precautions import check_storage, check_tenant
from labox_orm.store.write.upload import Upload, discard, keep_inline

# A flush keeps about this many serialized bytes in memory at a time.
_WAVE_SIZE = 128 * 1024 * 1024


@dataclass(slots=True, eq=False)
class Share:
    """A new manifest to be made over the contents of an existing one."""

    manifest: db.Manifest
    value_type: ValueType
    source_id: UUID


def save_values(session: Session, connection: Connection, writes: Sequence[Save | Share]) -> None:
    """Store the bytes and insert the rows, in the session's transaction."""
    writer = ManifestWriter(session, connection)
    if connection.schema_for_object(db.manifests) is not None:
        check_tenant(connection, writer.database_id, (write.manifest for write in writes))
    if shares := [write for write in writes if isinstance(write, Share)]:
        writer.share(shares)
    saves = (write for write in writes if isinstance(write, Save))
    while wave := run_blocking(writer.next_wave, saves):
        if wave := writer.skip_unchanged(wave):
            writer.save(wave)


class ManifestWriter:
    """The steps of `save_values`, which `rewrite` also takes one by one."""

    def __init__(self, session: Session, connection: Connection) -> None:
        self.session = session
        self.connection = connection
        self.registry = registry_of(session)
        self.origin = Origin(connection, self.registry, session)
        self._registries: dict[ValueType, Registry] = {}
        self._blobs: list[db.Blob] = []
        """Those of the objects that have been written, and have no rows yet."""

    @cached_property
    def uploads(self) -> PendingUploads:
        return PendingUploads.of(self.session)

    @cached_property
    def _identity(self) -> tuple[UUID, int]:
        """Only objects need this, so that a save of inline contents can do without its query."""
        return db.identify(self.connection)

    @property
    def database_id(self) -> UUID:
        return self._identity[0]

    def _insert(self, manifests: list[db.Manifest]) -> None:
        blobs, self._blobs = self._blobs, []
        db.insert_manifests(self.connection, manifests, blobs)

    def share(self, shares: list[Share]) -> None:
        self.uploads.take_write_lock(self.connection)
        sources = db.select_manifests(
            self.connection, {share.source_id for share in shares}, tags=True, files=True
        )
        for share in shares:
            manifest, source = share.manifest, sources.get(share.source_id)
            if source is None:
                raise db.missing_manifest(
                    self.connection, db.Manifest(share.source_id, manifest.label)
                )
            db.check_whole(source)
            if not share.value_type.accepts(source, self.registry):
                raise WrongTypeError(
                    f"{manifest.label}: manifest {source.id} does not hold a "
                    f"{type_name(share.value_type.cls)}. Assign the ref of one that does."
                )
            manifest.class_id, manifest.unpacker_name = source.class_id, source.unpacker_name
            manifest.tags = source.tags | manifest.tags
        self._check_shared([(it, sources[it.source_id]) for it in shares])
        unmarked = lock_manifests(self.connection, sources)
        locked = lock_blobs(
            self.connection, {it for one in unmarked for it in _blobs_of(sources[one])}
        )
        for source in sources.values():
            if source.id not in unmarked or not locked.issuperset(_blobs_of(source)):
                source.contents = self._copy(source)
            for content in source.contents:  # An inline one is copied, so it must be sound.
                if content.blob.is_inline:
                    content.blob.data = ContentReader(source, content, self.origin).read()
        for share in shares:
            share.manifest.contents = sources[share.source_id].contents
        self._insert([share.manifest for share in shares])

    def _copy(self, source: db.Manifest) -> list[db.Content]:
        """Write contents anew that `collect` has marked for removal, or has just moved."""
        readers = {
            it: ContentReader(source, it, self.origin)
            for it in source.contents
            if not it.blob.is_inline
        }
        with self.uploading({reader.storage for reader in readers.values()}) as upload:
            return run_blocking(
                lambda: [
                    upload.copy(readers[it]) if it in readers else it for it in source.contents
                ]
            )

    @contextmanager
    def uploading(self, storages: set[Storage]) -> Iterator[Upload]:
        """Note the blobs of what a block writes. If the block fails, remove the objects."""
        for storage in storages:
            check_storage(self.connection, storage, *self._identity)
        upload = Upload(self.database_id)
        try:
            yield upload
        except BaseException:
            upload.abandon()
            run_blocking(discard, list(upload.written))
            raise
        self.uploads.record(self.session, self.connection, self.database_id, upload.written)
        self._blobs += (blob for _, blob in upload.written)

    def adopt_file(
        self, column: StorableColumn, blob: db.Blob, filename: str | None, content_type: str
    ) -> StorableFile:
        """Save an object that `uploading` has just noted as a file, to which no row refers yet."""
        manifest = column.new_manifest()
        file = StorableFile(b"", None, content_type)  # `erase` would not find a name here.
        save = Save(manifest, ValueType(StorableFile, storage=blob.storage_name), file)
        self._encode(save)
        data, name = save.contents
        data.size, data.hash = blob.size, blob.content_hash
        reader = ContentReader(manifest, data.stored_at(blob), self.origin)
        (self._keep_inline if name.is_inline else self._write)({name: manifest})
        self._finish(save)
        self._insert([manifest])
        return stored_file(reader, filename)

    def _check_shared(self, shares: list[tuple[Share, db.Manifest]]) -> None:
        """Load the values that their new columns might not take, or not be able to load."""
        doubtful = {
            (source, share.value_type): share.manifest.label
            for share, source in shares
            if share.value_type.has_rules or not self._surely_fits(source, share.value_type)
        }

        def check() -> None:
            for (source, value_type), label in doubtful.items():
                [loaded] = decode([(replace(source, label=label), value_type)], self.origin)
                try:
                    value_type.enforce_on_stored(loaded.value, self.registry)
                except LaboxError as error:
                    raise error._within(label) from None

        if doubtful:
            run_blocking(check)

    def _surely_fits(self, source: db.Manifest, value_type: ValueType) -> bool:
        column = find_column(source.saved_for)
        is_like = column is not None and value_type.is_like(column.value_type)
        return is_like or value_type.surely_accepts(source, self.registry)

    def next_wave(self, saves: Iterator[Save]) -> list[Save]:
        wave, size = [], 0
        for save in saves:
            self._encode(save)
            wave.append(save)
            size += sum(
                pending.size for pending in save.contents if isinstance(pending, PendingValue)
            )
            if size >= _WAVE_SIZE:
                break
        return wave

    def skip_unchanged(self, wave: list[Save]) -> list[Save]:
        """Return the saves that have something to write."""
        for save, manifest in find_unchanged(self.connection, self.origin, wave).items():
            assert save.result is not None
            assert save.unless_same_as is not None
            save.manifest = save.result.manifest = manifest
            save.result.origin = save.unless_same_as.origin or self.origin
            save.is_stored_already = True
            for pending, content in zip(save.contents, manifest.contents, strict=True):
                self._set_stored(pending, content.blob, manifest, content.offset)
            self._finish(save)
        return [save for save in wave if not save.is_stored_already]

    def save(self, wave: list[Save]) -> None:
        for save in wave:
            if save.dropped:
                _warn_of_dropped_fields(save)
        manifests = {pending: save.manifest for save in wave for pending in save.contents}
        if inline := {it: manifests.pop(it) for it in list(manifests) if it.is_inline}:
            self._keep_inline(inline)
        if manifests or not inline:
            self._write(manifests)
        elif not db.backend_of(self.connection).has_row_locks:
            self.uploads.take_write_lock(self.connection)
        for save in wave:
            self._finish(save)
        self._insert([save.manifest for save in wave])

    def _keep_inline(self, manifests: Mapping[PendingContent, db.Manifest]) -> None:
        db.prepare_for_inline(self.connection)
        limit = db.backend_of(self.connection).largest_inline(self.connection)

        def keep() -> None:
            for pending, manifest in manifests.items():
                self._set_stored(pending, keep_inline(pending, manifest.id, limit), manifest)

        is_quick = all(isinstance(it, PendingValue) and it.size < LARGE_SIZE for it in manifests)
        if is_quick and len(manifests) < 100:
            keep()
        else:
            run_blocking(keep)

    def _write(self, manifests: Mapping[PendingContent, db.Manifest]) -> None:
        with self.uploading({pending.storage for pending in manifests}) as upload:
            stored = find_stored(self.connection, self.database_id, manifests, self.uploads.has)
            run_blocking(
                self._upload, upload, {p: m for p, m in manifests.items() if p not in stored}
            )
            self.uploads.take_write_lock(self.connection)
            locked = lock_blobs(self.connection, {blob.id for blob in stored.values()})
            if lost := {p: manifests[p] for p, blob in stored.items() if blob.id not in locked}:
                run_blocking(self._upload, upload, lost)
            for pending, blob in stored.items():
                if pending not in lost:
                    self._set_stored(pending, self.uploads.own(blob), manifests[pending])

    def _encode(self, save: Save) -> None:
        manifest, value_type, value = save.manifest, save.value_type, save.value
        try:
            value = value_type.for_saving(value)
            if (registry := self._registries.get(value_type)) is None:
                registry = self._registries[value_type] = self.registry._with_default(
                    value_type.storage
                )
            manifest.class_id, unpacker, contents = value_type.unpack(value, registry)
            manifest.unpacker_name = unpacker.name
            if isinstance(value, Storable) and (tags := value.storable_tags()):
                manifest.tags = db.checked_tags({**tags, **manifest.tags})
            immutable = unpacker.is_immutable(value)
        except Exception as error:
            raise as_labox_error(error, manifest.label, "unpacking")  # noqa: B904
        save.contents = encode(value, contents, registry, manifest.label)
        save.trace_contents()
        fixed = {
            pending.key: pending.value
            for pending in save.contents
            if isinstance(pending, PendingValue)
            and (unpacker is PLAIN or pending.size >= LARGE_SIZE)
            and pending.serializer.is_immutable(pending.value)
        }
        immutable = immutable or (unpacker is PLAIN and bool(fixed))
        save.result = LoadedValue(save.value, manifest, self.origin, immutable, fixed)

    def _upload(self, upload: Upload, manifests: Mapping[PendingContent, db.Manifest]) -> None:
        """Write the contents. Equal ones, and a stream that occurs twice, are written once."""
        written: dict[object, db.Blob] = {}
        waiting = list(manifests)
        while waiting:
            first: dict[object, PendingContent] = {}
            later = []
            for pending in waiting:
                if isinstance(pending, PendingStream):
                    pending.follow_stream()
                if pending.hash and (blob := written.get(identity(pending))):
                    self._set_stored(pending, blob, manifests[pending])
                elif first.setdefault(_source_of(pending), pending) is not pending:
                    later.append(pending)
            upload.run(list(first.values()))
            for pending in first.values():
                assert pending.content is not None
                if pending.content.blob.content_hash:
                    written[identity(pending)] = pending.content.blob
                    self._set_stored(pending, pending.content.blob, manifests[pending])
            waiting = later

    def _set_stored(
        self, pending: PendingContent, blob: db.Blob, manifest: db.Manifest, offset: int = 0
    ) -> None:
        content = pending.stored_at(blob, offset)
        # A stream that was stored already keeps reading bytes that our rollback cannot remove.
        if isinstance(pending, PendingStream) and pending.stream.stored is None:
            pending.stream.stored = ContentReader(manifest, content, self.origin)

    def _finish(self, save: Save) -> None:
        assert save.result is not None
        save.manifest.contents = [pending.content for pending in save.contents if pending.content]
        for pending in save.contents:
            if isinstance(pending, PendingStream):
                save.result.has_streams = True
                save.result.readable &= not (pending.wrapped or pending.stream.stands_in)
        save.contents = []


def _blobs_of(manifest: db.Manifest) -> set[UUID]:
    return {content.blob.id for content in manifest.contents if not content.blob.is_inline}


def _warn_of_dropped_fields(save: Save) -> None:
    warnings.warn(
        f"{save.manifest.label}: the stored value has {', '.join(save.dropped[:5]):.500}, which "
        "this code does not know and is about to erase. If newer code wrote it, deploy that here "
        "too. If the field is gone for good, drop it in storable_upgrade or upgrade=.",
        LaboxWarning,
        stacklevel=2,
    )


def _source_of(pending: PendingContent) -> object:
    if pending.hash:
        return identity(pending)
    return pending.stream if isinstance(pending, PendingStream) else pending
