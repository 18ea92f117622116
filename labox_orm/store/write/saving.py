"""Saving values: bytes first, rows second, on the session's own connection."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from uuid import UUID

from sqlalchemy import Connection
from sqlalchemy.orm import Session

from labox_orm.core import (
    LaboxError,
    LaboxWarning,
    Registry,
    Storable,
    StorageError,
    WrongTypeError,
    type_name,
)
from labox_orm.db import (
    Blob,
    Manifest,
    backend_of,
    checked_tags,
    database_id,
    insert_blobs,
    insert_manifests,
    missing_manifest,
    select_manifests,
)
from labox_orm.storables import PLAIN
from labox_orm.store.columns import find_column
from labox_orm.store.failures import as_labox_error
from labox_orm.store.read.content import LARGE_SIZE, ContentReader, Origin
from labox_orm.store.read.loading import LoadedValue, decode
from labox_orm.store.sessions import registry_of, run_blocking
from labox_orm.store.value_type import ValueType
from labox_orm.store.write.deduplication import (
    AnyPending,
    find_stored,
    identity,
    lock_blobs,
)
from labox_orm.store.write.encoding import PendingStream, PendingValue, encode
from labox_orm.store.write.pending import PendingUploads
from labox_orm.store.write.unchanged import find_unchanged
from labox_orm.store.write.upload import Upload, discard, place

# A flush holds about this many serialized bytes at a time.
_WAVE_SIZE = 128 * 1024 * 1024


@dataclass(slots=True, eq=False)
class Save:
    """A value to be saved as a new manifest."""

    manifest: Manifest
    value_type: ValueType
    value: Any
    unless_same_as: LoadedValue | None = None
    """The value that it replaces, if nothing need be written when the two are stored alike."""
    drops: tuple[str, ...] = ()
    """The stored fields that the value it replaces was loaded without."""
    parts: list[PendingValue | PendingStream] = field(default_factory=list)
    body: LoadedValue | None = None
    """The result."""
    is_stored_already: bool = False
    """Whether nothing was written. `manifest` is then that of `unless_same_as`."""


@dataclass(slots=True, eq=False)
class Share:
    """A new manifest to be made over the contents of an existing one."""

    manifest: Manifest
    value_type: ValueType
    source_id: UUID


def save_values(session: Session, connection: Connection, orders: Sequence[Save | Share]) -> None:
    """Store the bytes and insert the rows, in the session's transaction."""
    writer = ManifestWriter(session, connection)
    if shares := [order for order in orders if isinstance(order, Share)]:
        writer.share(shares)
    saves = (order for order in orders if isinstance(order, Save))
    while wave := run_blocking(writer.next_wave, saves):
        if wave := writer.skip_unchanged(wave):
            writer.save(wave)


class ManifestWriter:
    def __init__(self, session: Session, connection: Connection) -> None:
        self.session = session
        self.connection = connection
        self.database_id = database_id(connection)
        self.registry = registry_of(session)
        self.origin = Origin(connection, self.registry)
        self.uploads = PendingUploads.of(session)
        self._views: dict[ValueType, Registry] = {}

    def share(self, shares: list[Share]) -> None:
        self.uploads.take_write_lock(self.connection)
        sources = select_manifests(
            self.connection, {share.source_id for share in shares}, tags=True
        )
        for share in shares:
            manifest, source = share.manifest, sources.get(share.source_id)
            if source is None:
                raise missing_manifest(Manifest(share.source_id, manifest.label))
            if not share.value_type.accepts(source, self.registry):
                raise WrongTypeError(
                    f"{manifest.label}: manifest {source.id} does not hold a "
                    f"{type_name(share.value_type.cls)}. Assign the ref of one that does."
                )
            manifest.class_id, manifest.unpacker_name = source.class_id, source.unpacker_name
            manifest.tags, manifest.contents = source.tags, source.contents
        self._check_shared([(it, sources[it.source_id]) for it in shares])
        needed = {content.blob.id for source in sources.values() for content in source.contents}
        if lock_blobs(self.connection, needed) != needed:
            raise StorageError(
                f"{shares[0].manifest.label}: a collection has just moved or removed the body "
                "that was to be shared. Roll back and try again."
            )
        insert_manifests(self.connection, [share.manifest for share in shares])

    def _check_shared(self, shares: list[tuple[Share, Manifest]]) -> None:
        """Load the values that their new columns might not take, or not be able to load."""
        doubtful = {
            (source, share.value_type): share.manifest.label
            for share, source in shares
            if share.value_type.has_rules or not self._surely_fits(source, share.value_type)
        }

        def check() -> None:
            for (source, value_type), label in doubtful.items():
                [body] = decode([(replace(source, label=label), value_type)], self.origin)
                try:
                    value_type.enforce(body.value)
                except LaboxError as error:
                    raise error._within(label) from None

        if doubtful:
            run_blocking(check)

    def _surely_fits(self, source: Manifest, value_type: ValueType) -> bool:
        column = find_column(source.saved_for)
        is_like = column is not None and value_type.is_like(column.value_type)
        return is_like or value_type.surely_accepts(source, self.registry)

    def next_wave(self, saves: Iterator[Save]) -> list[Save]:
        wave, size = [], 0
        for save in saves:
            self._encode(save)
            wave.append(save)
            size += sum(part.size or 0 for part in save.parts if isinstance(part, PendingValue))
            if size >= _WAVE_SIZE:
                break
        return wave

    def skip_unchanged(self, wave: list[Save]) -> list[Save]:
        """Return the saves that have something to write."""
        for save, manifest in find_unchanged(self.connection, self.origin, wave).items():
            assert save.body is not None
            assert save.unless_same_as is not None
            save.manifest = save.body.manifest = manifest
            save.body.origin = save.unless_same_as.origin or self.origin
            save.is_stored_already = True
            for part, content in zip(save.parts, manifest.contents, strict=True):
                self._settle(part, content.blob, manifest, content.offset)
            self._finish(save)
        return [save for save in wave if not save.is_stored_already]

    def save(self, wave: list[Save]) -> None:
        for save in wave:
            if save.drops:
                _warn_of_dropped_fields(save)
        manifests = {part: save.manifest for save in wave for part in save.parts}
        self._warn_if_lost_at_exit(manifests)
        upload = Upload(self.database_id, self.registry)
        try:
            stored = find_stored(self.connection, list(manifests), self.registry)
            run_blocking(
                self._upload, upload, {p: m for p, m in manifests.items() if p not in stored}
            )
            self.uploads.take_write_lock(self.connection)
            held = lock_blobs(self.connection, {blob.id for blob in stored.values()})
            if lost := {p: manifests[p] for p, blob in stored.items() if blob.id not in held}:
                run_blocking(self._upload, upload, lost)
            for part, blob in stored.items():
                if part not in lost:
                    self._settle(part, self.uploads.own(blob), manifests[part])
        except BaseException:
            upload.abandon()
            run_blocking(discard, list(upload.written))
            raise
        self.uploads.record(self.session, self.connection, self.database_id, upload.written)
        for save in wave:
            self._finish(save)
        insert_blobs(self.connection, [blob for _, blob in upload.written])
        insert_manifests(self.connection, [save.manifest for save in wave])

    def _encode(self, save: Save) -> None:
        manifest, value_type, value = save.manifest, save.value_type, save.value
        try:
            value_type.enforce(value)
            if (registry := self._views.get(value_type)) is None:
                registry = self._views[value_type] = self.registry._with_default(value_type.storage)
            manifest.class_id, unpacker, contents = value_type.unpack(value, registry)
            manifest.unpacker_name = unpacker.name
            if isinstance(value, Storable) and (tags := value.storable_tags()):
                manifest.tags = checked_tags({**tags, **manifest.tags})
            immutable = unpacker.is_immutable(value)
        except Exception as error:
            raise as_labox_error(error, manifest.label, "unpacking")  # noqa: B904
        save.parts = encode(value, contents, registry, manifest.label)
        fixed = {
            part.key: part.value
            for part in save.parts
            if isinstance(part, PendingValue)
            and (unpacker is PLAIN or (part.size or 0) >= LARGE_SIZE)
            and part.serializer.is_immutable(part.value)
        }
        immutable = immutable or (unpacker is PLAIN and bool(fixed))
        save.body = LoadedValue(value, manifest, self.origin, immutable, fixed)

    def _upload(self, upload: Upload, manifests: Mapping[AnyPending, Manifest]) -> None:
        """Write the parts. Equal ones, and one stream in several places, are written once."""
        written: dict[object, Blob] = {}
        waiting = list(manifests)
        while waiting:
            first: dict[object, AnyPending] = {}
            later = []
            for part in waiting:
                if isinstance(part, PendingStream):
                    part.follow_stream(self.registry)
                if part.hash and (blob := written.get(identity(part))):
                    self._settle(part, blob, manifests[part])
                elif first.setdefault(_source_of(part), part) is not part:
                    later.append(part)
            upload.run(list(first.values()))
            for part in first.values():
                assert part.content is not None
                if part.content.blob.content_hash:
                    written[identity(part)] = part.content.blob
                    self._settle(part, part.content.blob, manifests[part])
            waiting = later

    def _settle(self, part: AnyPending, blob: Blob, manifest: Manifest, offset: int = 0) -> None:
        content = place(part, blob, offset)
        if isinstance(part, PendingStream):
            stored = part.stream.stored
            # One that was stored already stays with bytes that no rollback of ours can remove.
            if stored is None:
                part.stream.stored = ContentReader(manifest, content, self.origin)

    def _finish(self, save: Save) -> None:
        assert save.body is not None
        save.manifest.contents = [part.content for part in save.parts if part.content]
        for part in save.parts:
            if isinstance(part, PendingStream):
                save.body.has_streams = True
                save.body.readable &= not part.wrapped
        save.parts = []

    def _warn_if_lost_at_exit(self, parts: Mapping[AnyPending, Manifest]) -> None:
        engine = self.connection.engine
        for storage in {part.storage for part in parts}:
            if not storage.durable and not backend_of(engine).is_in_memory(engine.url):
                warnings.warn(
                    f"The bodies in {storage!r} are lost when this process ends, but their rows "
                    'will stay. Use a folder or a bucket: configure(storage="./blobs").',
                    LaboxWarning,
                    stacklevel=2,
                )


def _warn_of_dropped_fields(save: Save) -> None:
    warnings.warn(
        f"{save.manifest.label}: the stored value has {', '.join(save.drops[:5]):.500}, which this "
        "code does not know and is about to erase. If newer code wrote it, deploy that here too. "
        "If the field is gone for good, drop it in storable_upgrade or upgrade=.",
        LaboxWarning,
        stacklevel=2,
    )


def _source_of(part: AnyPending) -> object:
    if part.hash:
        return identity(part)
    return part.stream if isinstance(part, PendingStream) else part
