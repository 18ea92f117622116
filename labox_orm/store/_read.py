"""Loading values: one query, merged ranges fetched side by side, then decoding."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import Connection
from sqlalchemy.orm import Session

from labox_orm.builtin._value import PLAIN
from labox_orm.core._errors import LaboxError, WrongTypeError, type_name
from labox_orm.core._serializer import AnySerializer, Serializer
from labox_orm.core._stream import Stream
from labox_orm.core._threads import side_by_side
from labox_orm.store._body import Body
from labox_orm.store._columns import find_column
from labox_orm.store._encode import as_labox_error
from labox_orm.store._model import Content, Manifest
from labox_orm.store._reader import ContentReader, Origin
from labox_orm.store._rows import missing_manifest, select_manifests
from labox_orm.store._sharing import MIN_SIZE
from labox_orm.store._value_type import ValueType, repacker
from labox_orm.store._waiting import off_loop
from labox_orm.store._write import registry_of

# Reading a gap of this many bytes costs less than another request.
_MAX_GAP = 256 * 1024


class Load(NamedTuple):
    manifest_id: UUID
    value_type: ValueType | None = None
    label: str | None = None


def read(session: Session, connection: Connection, loads: Sequence[Load]) -> list[Body]:
    """Return a body for each load."""
    origin = Origin(connection, registry_of(session))
    found = select_manifests(connection, {load.manifest_id for load in loads})
    wanted = []
    for manifest_id, value_type, label in loads:
        manifest = found.get(manifest_id)
        if manifest is None:
            raise missing_manifest(Manifest(manifest_id, label))
        manifest.label = label
        if value_type is None and manifest.class_id is None:
            column = find_column(manifest.saved_for)
            value_type = column.value_type if column else None
        wanted.append((manifest, value_type))
    return off_loop(decode, wanted, origin)


def decode(
    wanted: Sequence[tuple[Manifest, ValueType | None]],
    origin: Origin,
    at_hand: Mapping[Content, Any] | None = None,
) -> list[Body]:
    """Fetch and rebuild values. The contents whose values are `at_hand` are not fetched."""
    registry, at_hand = origin.registry, at_hand or {}
    serializers: dict[str, AnySerializer] = {}
    readers: dict[Content, ContentReader] = {}
    repackers = []
    # Whatever is not registered is found before any byte is fetched.
    for manifest, value_type in wanted:
        try:
            repackers.append(repacker(manifest, value_type, registry))
            if value_type and not value_type.accepts(manifest, registry):
                raise WrongTypeError(
                    f"it does not hold a {type_name(value_type.cls)}. Load it as the type that "
                    "was saved, or assign a new value."
                )
            for content in manifest.contents:
                if (name := content.serializer_name) not in serializers:
                    serializers[name] = registry.get_serializer(name)
                readers[content] = ContentReader(manifest, content, origin)
        except LaboxError as error:
            raise error._within(manifest.place()) from error.__cause__
    fetched = _fetch(
        [
            reader
            for content, reader in readers.items()
            if isinstance(serializers[content.serializer_name], Serializer)
            and content not in at_hand
        ]
    )

    bodies = []
    for (manifest, value_type), (cls, unpacker) in zip(wanted, repackers, strict=True):
        contents: dict[str, dict[str, Any]] = {}
        fixed, has_streams = {}, False
        for content in manifest.contents:
            reader, serializer = readers[content], serializers[content.serializer_name]
            entry = contents[content.key] = {"serializer": serializer, "storage": reader.storage}
            if not isinstance(serializer, Serializer):
                entry["value_stream"] = stream = Stream[Any](None)
                stream.stored, has_streams = reader, True
            elif content in at_hand:
                entry["value"] = at_hand[content]
            else:
                data = fetched.pop(reader, None) or reader.read()
                try:
                    entry["value"] = value = serializer.deserialize(data)
                except Exception as error:
                    raise as_labox_error(error, reader.place, "deserializing")  # noqa: B904
                if (unpacker is PLAIN or len(data) >= MIN_SIZE) and serializer.is_immutable(value):
                    fixed[content.key] = value
        try:
            value = unpacker.repack_object(cls, contents, registry)
            if value_type and (unpacker is PLAIN or manifest.class_id):
                value_type.check(value)
        except Exception as error:
            raise as_labox_error(error, manifest.place(), "repacking")  # noqa: B904
        immutable = bool(fixed) if unpacker is PLAIN else unpacker.is_immutable(value)
        bodies.append(
            Body(value, value_type, manifest, origin, immutable, fixed, None, has_streams)
        )
    return bodies


def _fetch(readers: list[ContentReader]) -> dict[ContentReader, bytes]:
    """Fetch what takes one request each. What is large, or fails, is left to its reader."""
    if len(readers) < 2:
        return {}
    fetched: dict[ContentReader, bytes] = {}
    for pieces in side_by_side(_fetch_run, _runs(readers)):
        fetched.update(pieces)
    return fetched


def _runs(readers: list[ContentReader]) -> Iterator[list[ContentReader]]:
    """Group contents that lie near each other in one object."""
    by_blob: dict[object, list[ContentReader]] = defaultdict(list)
    for reader in readers:
        by_blob[reader.content.blob].append(reader)
    for members in by_blob.values():
        limit = members[0].storage.read_size
        members.sort(key=lambda reader: reader.content.offset)
        run: list[ContentReader] = []
        end = 0
        for reader in members:
            if 0 < reader.content.size <= limit:
                if run and reader.content.offset - end > _MAX_GAP:
                    yield run
                    run = []
                run.append(reader)
                end = reader.content.offset + reader.content.size
        if run:
            yield run


def _fetch_run(run: list[ContentReader]) -> dict[ContentReader, bytes]:
    first, last = run[0].content, run[-1].content
    pieces = {}
    with suppress(Exception):
        data = run[0].storage.read(first.blob.key, first.offset, last.offset + last.size)
        for reader in run:
            start = reader.content.offset - first.offset
            pieces[reader] = reader.checked(data[start : start + reader.content.size])
    return pieces
