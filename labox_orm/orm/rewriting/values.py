"""Loading a batch's values, and encoding each as it would be saved today."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from sqlalchemy import Row, select
from sqlalchemy.orm import Session

from labox_orm.codec import Notice, UnreadItems, gathering_notices
from labox_orm.core import SerializationError, Storable, StorageError, StreamSerializer, is_built_in
from labox_orm.db import Manifest, manifests, missing_manifest, select_manifests
from labox_orm.orm.batches import Key
from labox_orm.store import (
    ContentReader,
    Decoder,
    LoadedValue,
    ManifestWriter,
    Origin,
    PendingStream,
    Save,
    StorableColumn,
    digest,
    registry_of,
)

_INHERITED = select(*manifests.c["id", "tags", "created_at", "keep_versions", "previous_id"])


@dataclass
class Plan:
    """What is to become of a batch. The rows that are in neither field have today's form."""

    saves: dict[Key, Save] = field(default_factory=dict)
    failures: dict[Key, Exception] = field(default_factory=dict)

    @contextmanager
    def trying(self, key: Key) -> Iterator[None]:
        """Note an error as this row's, unless the storage is at fault."""
        try:
            yield
        except Exception as error:
            raise_if_outage(error)
            self.failures[key] = error


def raise_if_outage(error: BaseException) -> None:
    """Raise the `StorageError` that this is or wraps, as when an upgrade has read a file."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, StorageError):
            raise cause
        cause = cause.__cause__


def plan(
    session: Session, column: StorableColumn, refs: Mapping[Key, UUID], *, dry_run: bool
) -> Plan:
    """Load, check and encode the values of these rows. Nothing is written."""
    connection, result = session.connection(), Plan()
    rows = connection.execute(_INHERITED.where(manifests.c.id.in_(list(refs.values()))))
    inherited = {row.id: row for row in rows}
    stored = select_manifests(connection, inherited)
    origin = Origin(connection, registry_of(session), reads=True)
    decoder, writer = Decoder(origin, {}), ManifestWriter(session, connection)

    repackers = {}
    for key, ref in refs.items():
        with result.trying(key):
            if ref not in stored:
                raise missing_manifest(Manifest(ref))
            repackers[key] = decoder.prepare(stored[ref], column.value_type)
    decoder.fetch()

    saves = {}
    for key, (cls, unpacker) in repackers.items():
        with result.trying(key), gathering_notices() as notices:
            body = decoder.rebuild(stored[refs[key]], column.value_type, cls, unpacker)
            _refuse_losses(notices)
            _read_streams(body, origin, notices)
            manifest = _stand_in(column, inherited[refs[key]], body.value)
            save = Save(manifest, column.value_type, body.value, unless_same_as=body)
            writer.next_wave(iter([save]))
            _hash_streams(save, body, origin, dry_run=dry_run)
            _refuse_losses(notices)
            saves[key] = save
    writer.skip_unchanged(list(saves.values()))
    result.saves = {key: save for key, save in saves.items() if not save.is_stored_already}
    return result


def store(session: Session, saves: list[Save]) -> None:
    """Write what `plan` has encoded. A stream in a new form is serialized only now."""
    with gathering_notices() as notices:
        ManifestWriter(session, session.connection()).save(saves)
    _refuse_losses(notices)


def _stand_in(column: StorableColumn, old: Row[Any], value: object) -> Manifest:
    """Return a manifest for the old one's place in the row's history, as the value is the same."""
    manifest = column.new_manifest(old.previous_id)
    manifest.label = None  # A `RowProblem` names the column already.
    manifest.created_at, manifest.keep_versions = old.created_at, old.keep_versions
    todays = value.storable_tags() if isinstance(value, Storable) else None
    manifest.tags = {name: tag for name, tag in old.tags.items() if name not in (todays or {})}
    return manifest


def _refuse_losses(notices: list[tuple[Notice, str]]) -> None:
    """Raise if saving the value would erase a stored field, or make a fact of a guess."""
    for notice, root in notices:
        if warning := str(notice):
            raise SerializationError(f"{notice.place(root)}: {warning}")
    if dropped := [notice.place(root) for notice, root in notices if notice.dropped]:
        more = f" and {len(dropped) - 5} more" if dropped[5:] else ""
        raise SerializationError(
            f"The stored value has {', '.join(dropped[:5]):.500}{more}, which today's class would "
            "drop. Give a renamed field its old name as an alias, or move or remove the field in "
            "storable_upgrade or upgrade=."
        )


def _read_streams(body: LoadedValue, origin: Origin, notices: list[tuple[Notice, str]]) -> None:
    """Read the streams whose items depend on the user's code. Files and plain data do not."""
    for notice, root in list(notices):
        if isinstance(notice, UnreadItems):
            _refuse_losses([(found, root) for found in notice.check()])
    for content in body.manifest.contents:
        name = content.serializer_name
        if not is_built_in(name) and isinstance(
            origin.registry.get_serializer(name), StreamSerializer
        ):
            for _ in ContentReader(body.manifest, content, origin).values():
                pass


def _hash_streams(save: Save, body: LoadedValue, origin: Origin, *, dry_run: bool) -> None:
    """Serialize the streams that will not be saved by their stored bytes.

    A list that is stored as a stream can be compared only so. Other streams may be good for one
    reading alone, which a real run leaves to the upload.
    """
    sizes: dict[str | None, int] = {it.hash: it.size for it in body.manifest.contents}
    for part in save.parts:
        if not isinstance(part, PendingStream) or part.hash is not None:
            continue
        is_list = part.wrapped and part.stream.repeatable
        if is_list or dry_run:
            digest(part, origin.registry)
            part.size = sizes.get(part.hash) if is_list else None
            if part.size is None:
                part.hash = None
