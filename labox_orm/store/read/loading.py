"""Loading values, any number of them at a time.

One query finds their contents. Small contents that lie near each other in a pack are fetched with
one request, and all such requests are made in parallel. Each value is then deserialized and
repacked. Streams and files are not fetched: they get a `ContentReader` to use when they are read.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from operator import attrgetter
from typing import Any
from uuid import UUID
from weakref import ref

from labox_orm.codec import gathering_notices, warn_of
from labox_orm.core import (
    INLINE,
    LaboxError,
    Serializer,
    Storage,
    Stream,
    StreamSerializer,
    Unpacker,
    is_built_in,
    parallel_map,
)
from labox_orm.db import Blob, Content, Manifest, check_whole, missing_manifest, select_manifests
from labox_orm.serializers import JsonSerializer
from labox_orm.storables import FILE_UNPACKER, PLAIN
from labox_orm.store.columns import ValueType, find_column, repack, repacker
from labox_orm.store.failures import as_labox_error
from labox_orm.store.read.content import LARGE_SIZE, ContentReader
from labox_orm.store.read.fetching import sound_inline
from labox_orm.store.read.mirroring import fetch_either
from labox_orm.store.read.origin import Origin, has_one_connection
from labox_orm.store.routing import Route
from labox_orm.store.sessions import registry_of, run_blocking

# Reading a gap of this many bytes costs less than another request.
_MAX_GAP = 256 * 1024

_sources: dict[int, tuple[ref[Any], UUID]] = {}


Load = tuple[UUID, ValueType | None, str | None]
"""A manifest's id, the type to expect, and the attribute to name in errors."""


@dataclass(slots=True, eq=False)
class LoadedValue:
    """A value together with the manifest that it was loaded from or saved as."""

    value: Any
    manifest: Manifest
    origin: Origin | None
    """None if it has been pickled."""
    immutable: bool
    fixed: dict[str, Any]
    """The values of large contents that cannot change, which need not be hashed again."""
    has_streams: bool = False
    dropped: tuple[str, ...] = ()
    """The paths of stored fields that today's class did not take."""
    readable: bool = True
    """False if saving has consumed an iterable in the value, which must then be loaded anew."""
    edited: bool | None = False
    """In a pickle, whether the value has an unsaved edit. None if the pickle does not say."""

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # Release 1 pickled other fields.
        fields = {"dropped": (), "edited": None} | state[1]
        for name in self.__slots__:
            setattr(self, name, fields[name])

    @property
    def size(self) -> int:
        return sum(content.size for content in self.manifest.contents)


def load_values(
    route: Route,
    loads: Sequence[Load],
    then: Callable[[list[LoadedValue]], object] = id,
) -> list[LoadedValue]:
    """Return the value of each load. `then` is called with them where it may block."""
    ids = [load[0] for load in loads]
    tags = any(it is None or it.may_be_file for it in {load[1] for load in loads})
    for bind in route.binds():
        connection = route.connection(bind)
        found = select_manifests(connection, ids, tags=tags, files=has_one_connection(connection))
        if len(found) == len(ids) or all(one in found for one in ids):
            break
    origin = Origin(connection, registry_of(route.session), route.session, is_load=True)
    wanted = []
    for manifest_id, value_type, label in loads:
        manifest = found.get(manifest_id)
        if manifest is None:
            raise missing_manifest(connection, Manifest(manifest_id, label))
        manifest.label = label
        if value_type is None and manifest.class_id is None:
            column = find_column(manifest.saved_for)
            value_type = column.value_type if column else None
        wanted.append((manifest, value_type))

    def finish() -> list[LoadedValue]:
        then(loaded := decode(wanted, origin, dict(_file_names(found.values())) if tags else None))
        return loaded

    return run_blocking(finish)


def _file_names(manifests: Iterable[Manifest]) -> Iterator[tuple[Content, str | None]]:
    """Take the names of files from their tags, where the hash shows that to be exact."""
    serialize = JsonSerializer().serialize
    for manifest in manifests:
        for content in manifest.contents if manifest.unpacker_name == FILE_UNPACKER else ():
            if content.key == "filename" and not content.blob.is_inline:
                for name in (manifest.tags.get("filename"), ""):
                    if sha256(serialize(name)).hexdigest() == content.hash:
                        yield content, name


def decode(
    wanted: Sequence[tuple[Manifest, ValueType | None]],
    origin: Origin,
    known: Mapping[Content, Any] | None = None,
) -> list[LoadedValue]:
    """Fetch and rebuild values. The contents whose values are `known` already are not fetched."""
    decoder = Decoder(origin, known or {})
    # Whatever is not registered is found before any byte is fetched.
    repackers = [decoder.prepare(manifest, value_type) for manifest, value_type in wanted]
    decoder.fetch()
    return [
        decoder.rebuild(manifest, value_type, cls, unpacker)
        for (manifest, value_type), (cls, unpacker) in zip(wanted, repackers, strict=True)
    ]


class Decoder:
    """Loads many values: `prepare` each, `fetch` once, then `rebuild` each."""

    def __init__(self, origin: Origin, known: Mapping[Content, Any]) -> None:
        self.origin = origin
        self.registry = origin.registry
        self.known = known
        self.repackers: dict[object, tuple[Any, Unpacker[Any]]] = {}
        self.serializers: dict[str, Any] = {}
        self.of_streams: set[str] = set()
        self.storages: dict[str, Storage] = {}
        self.needed: dict[Blob, list[Content]] = defaultdict(list)
        self.fetched: dict[Content, bytes] = {}

    def prepare(
        self, manifest: Manifest, value_type: ValueType | None
    ) -> tuple[Any, Unpacker[Any]]:
        """Look up what a manifest names, and note the contents to fetch."""
        check_whole(manifest)
        kind = manifest.class_id, manifest.unpacker_name, value_type
        try:
            if (found := self.repackers.get(kind)) is None:
                found = self.repackers[kind] = repacker(manifest, value_type, self.registry)
            for content in manifest.contents:
                blob = content.blob
                if (name := blob.meant_for) not in self.storages:
                    is_known = not blob.inline_for or name in self.registry.storages
                    self.storages[name] = self.registry.get_storage(name if is_known else INLINE)
                if (name := content.serializer_name) not in self.serializers:
                    self.serializers[name] = self.registry.get_serializer(name)
                    if isinstance(self.serializers[name], StreamSerializer):
                        self.of_streams.add(name)
                if not (blob.inline_for or name in self.of_streams or content in self.known):
                    self.needed[blob].append(content)
        except LaboxError as error:
            raise error._within(manifest.describe()) from error.__cause__
        return found

    def fetch(self) -> None:
        """Fetch what takes one request each. What is large, or fails, is left to a reader."""
        if sum(map(len, self.needed.values())) > 1:
            runs = (
                run
                for blob, contents in self.needed.items()
                for run in _runs(contents, self.storages[blob.storage_name].read_size)
            )
            for pieces in parallel_map(self._fetch_run, runs):
                self.fetched.update(pieces)

    def rebuild(
        self, manifest: Manifest, value_type: ValueType | None, cls: Any, unpacker: Unpacker[Any]
    ) -> LoadedValue:
        contents: dict[str, dict[str, Any]] = {}
        fixed, has_streams = {}, False
        lost: list[str] = []
        for content in manifest.contents:
            serializer = self.serializers[content.serializer_name]
            # An unpacker may save it there again, and by then it may have outgrown the database.
            storage = self.storages[content.blob.meant_for]
            entry = contents[content.key] = {"serializer": serializer, "storage": storage}
            if content.serializer_name in self.of_streams:
                entry["value_stream"] = stream = Stream[Any](None)
                stream.stored, has_streams = ContentReader(manifest, content, self.origin), True
                continue
            if content in self.known:
                entry["value"] = self.known[content]
                continue
            if (data := self.fetched.pop(content, None) or sound_inline(content)) is None:
                data = ContentReader(manifest, content, self.origin).read()
            try:
                entry["value"] = value = _deserialize(serializer, data, lost)
            except Exception as error:
                description = manifest.describe(content.key)
                raise as_labox_error(error, description, "deserializing")  # noqa: B904
            if (unpacker is PLAIN or len(data) >= LARGE_SIZE) and serializer.is_immutable(value):
                fixed[content.key] = value
            if len(data) >= LARGE_SIZE:
                _note_source(value, content.blob)
        try:
            value, dropped = repack(value_type, cls, unpacker, contents, self.registry)
        except Exception as error:
            raise as_labox_error(error, manifest.describe(), "repacking")  # noqa: B904
        if unpacker is PLAIN:  # `upgrade=` may have made something else of it.
            immutable = bool(fixed) and fixed["value"] is value
        else:
            immutable = unpacker.is_immutable(value)
        return LoadedValue(
            value, manifest, self.origin, immutable, fixed, has_streams, (*lost, *dropped)
        )

    def _fetch_run(self, run: list[Content]) -> dict[Content, bytes]:
        blob, pieces = run[0].blob, {}
        storage = self.storages[blob.storage_name]
        with suppress(Exception):
            for content, data in fetch_either(storage, blob, run, ahead=0):
                pieces[content] = data
        return pieces


def _note_source(value: object, blob: Blob) -> None:
    key = id(value)
    with suppress(TypeError):  # Bytes and text take no weak references.
        _sources[key] = ref(value, lambda _: _sources.pop(key, None)), blob.id


def source_of(value: object) -> UUID | None:
    """Return the blob that a large content was read from, if this is that very object."""
    found, blob_id = _sources.get(id(value), (None, None))
    return blob_id if found and found() is value else None


def _deserialize(serializer: Serializer[Any], data: bytes, dropped: list[str]) -> Any:
    """Also note the fields that are dropped from models in a frame's cells, and their like."""
    if is_built_in(serializer.name):
        return serializer.deserialize(data)
    with gathering_notices() as notices:
        value = serializer.deserialize(data)
    for notice, root in notices:
        warn_of([notice], root)
        dropped += [notice.format_path(root)] * notice.dropped
    return value


def _runs(contents: list[Content], limit: int) -> Iterator[list[Content]]:
    """Group the contents of one object that lie near each other."""
    run: list[Content] = []
    end = 0
    for content in sorted(contents, key=attrgetter("offset")):
        if 0 < content.size <= limit:
            if run and content.offset - end > _MAX_GAP:
                yield run
                run = []
            run.append(content)
            end = content.offset + content.size
    if run:
        yield run
