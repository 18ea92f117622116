"""Stored data as a user's upgrade sees it, and the way back from what the upgrade returns.

An upgrade gets dicts, lists and scalars, without markers or notes. Those still matter afterwards:
a nested value keeps its class, its version and its private attributes, wherever the upgrade has
put it. So each dict, and each list or scalar that had a marker, is of a subclass that carries its
`Source`. Other objects, and all that Pydantic's validators get, are remembered by identity.

What comes back unchanged is decoded from its stored form, as if there had been no upgrade. What has
changed is wrapped in `Given`, and is validated. A dict that the upgrade has built has no source,
only the `Origins` of all the dicts that it may have been built from.
"""

from __future__ import annotations

from collections import ChainMap, deque
from collections.abc import Generator, ItemsView, Iterator, Mapping, Sequence, ValuesView
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, NamedTuple

from pydantic import BaseModel

from labox_orm.codec.base import (
    ABSENT,
    SCALARS,
    TAG,
    CodecError,
    Given,
    Mismatch,
    Notice,
    Reader,
    Writer,
    codec_for,
    tag_of,
)
from labox_orm.codec.contents import content_at, fetch
from labox_orm.codec.introspection import contents_of, refilled, snapshot, within
from labox_orm.codec.kinds.containers import MAPPINGS, SEQUENCES
from labox_orm.codec.kinds.scalars import SCALAR_CODECS
from labox_orm.codec.kinds.serialized import is_stream
from labox_orm.codec.kinds.untyped import Untyped
from labox_orm.core import Storable, Stream

_SCALAR_NAMES = frozenset(codec.label for codec in SCALAR_CODECS.values())


class Origins(NamedTuple):
    """What is known of some stored dicts."""

    version: int
    """The lowest among them."""
    has_member: bool
    """Whether one was stored with its class, as the member of a union is."""


@dataclass(slots=True, eq=False)
class Source:
    """Where a piece of plain data came from."""

    value: Any
    before: Any
    """Its state, from before any upgrade saw it."""
    stored: Any
    inner: Any
    """The stored form without the `markers` around it."""
    markers: Sequence[dict[str, Any]] = ()
    items: Any = None
    """A shallow copy of a container, from before any upgrade saw it."""
    notices: Sequence[Notice] = ()
    origins: Origins | None = None

    def __deepcopy__(self, memo: object) -> Source:
        return self

    def has_marker(self, tag: str) -> bool:
        return any(marker[TAG] == tag for marker in self.markers)

    def is_unchanged(self, value: Any, reader: Reader) -> bool:
        return bool(state_of(value, reader) == self.before)

    def edited(self, value: Any, reader: Reader) -> Any:
        """Return the stored form with the changes in it, or `ABSENT` if it cannot hold them."""
        if isinstance(value, list) and type(self.inner) is list:
            data: Any = list(map(Given, value))
        elif _is_fields(value) and type(self.inner) is dict and tag_of(self.inner) is None:
            data = self._merged(value, reader)
        else:
            return ABSENT
        for marker in reversed(self.markers):
            inner = {**marker["value"], "root": data} if marker[TAG] == "root" else data
            data = {**marker, "value": inner}
        return data

    def _merged(self, fields: Mapping[str, Any], reader: Reader) -> dict[str, Any]:
        before = dict(self.before[1])
        data = {
            name: self.inner[name]
            if before.get(name) == state_of(item, reader)
            else Given(item, source_of(self.items.get(name), reader))
            for name, item in fields.items()
        }
        return data | {TAG: self.inner[TAG]} if TAG in self.inner else data


class Stored:
    """Plain data that knows its source, as its copies do."""

    source: Source | None = None


class StoredDict(Stored, dict[Any, Any]):
    def copy(self) -> StoredDict:
        return copy(self)

    def __or__(self, other: Any) -> Any:
        twin = copy(self)
        twin.update(other)
        return twin

    def __ror__(self, other: Any) -> Any:
        return refilled(self, {**other, **self})


class StoredList(Stored, list[Any]):
    def copy(self) -> StoredList:
        return copy(self)


class StoredStr(Stored, str): ...


class StoredInt(Stored, int): ...


class StoredFloat(Stored, float): ...


SUBCLASSES: dict[type, Any] = {
    dict: StoredDict,
    list: StoredList,
    str: StoredStr,
    int: StoredInt,
    float: StoredFloat,
}
_BASES = {subclass: base for base, subclass in SUBCLASSES.items()}
CONTAINERS = (list, tuple, deque, StoredDict, StoredList, *MAPPINGS.values())


class Drained(list[Any]):
    """The items of an iterator or of an edited stream, which a stream field takes as a stream."""


class StoredStream(Stored, Stream[Any]):
    """Keeps its items once it has been read, since the upgrade may edit or move them."""

    def __init__(self, data: dict[str, Any], reader: Reader) -> None:
        super().__init__(None)
        self._data = data
        self._reader = reader
        self.items: list[Any] | None = None
        self._before: Any = None

    def from_source(self) -> Generator[Any, None, None]:
        yield from self.read()

    def read(self) -> list[Any]:
        if self.items is None:
            data, reader = self._data, self._reader
            stream = content_at(data["ref"], reader)["value_stream"]
            show = PLAIN.decode if "encoded" in data else show_value
            self.items = [show(item, reader) for item in stream]
            self._before = state_of(self.items, reader)
            assert self.source is not None
            self.source.items = self.items.copy()
        return self.items

    @property
    def is_edited(self) -> bool:
        return self.items is not None and state_of(self.items, self._reader) != self._before


def show_value(value: Any, reader: Reader) -> Any:
    """Show what a serializer has read. Its dicts had no class, and so are of version 1."""
    if type(value) in (dict, list):
        with suppress(CodecError):
            data = codec_for(Any).encode(value, Writer(reader.registry, alone=True))
            return PLAIN.decode(data, reader)
    return value


def state_of(value: Any, reader: Reader) -> Any:
    """Return a snapshot in which equal data from two stored values differs, as classes may."""
    source = source_of(value, reader) if isinstance(value, Stored | dict) else None
    kind = id(source.stored) if source else type(value)
    if isinstance(value, StoredStream):
        return kind, value.is_edited
    if type(value) in CONTAINERS:
        return kind, [(key, state_of(item, reader)) for key, item in contents_of(value) or ()]
    return (kind, value) if source else snapshot(value)


def _is_fields(value: Any) -> bool:
    return isinstance(value, Mapping) and all(type(key) is str and key != TAG for key in value)


def remembering(reader: Reader) -> Reader:
    """Return a reader for one upgrade, whose sources are forgotten along with it."""
    sources = ChainMap() if reader.sources is None else reader.sources.new_child()
    return Reader(reader.registry, reader.contents, reader.exact, reader.notices, sources)


def source_of(value: Any, reader: Reader) -> Source | None:
    if isinstance(value, Stored):
        return value.source
    source = _entry(value, reader)
    return source if source and source.stored is not ABSENT else None


def _entry(value: Any, reader: Reader) -> Source | None:
    assert reader.sources is not None
    source: Source | None = reader.sources.get(id(value))
    return source if source and source.value is value else None


def origins_of(value: Any, reader: Reader) -> Origins | None:
    """Describe the stored dict that this is, or those that it may have been built from."""
    if source := source_of(value, reader):
        versions = [it["version"] for it in source.markers if it[TAG] == "versioned"]
        has_member = source.has_marker("member") or source.has_marker("storable")
        return Origins(min(versions, default=1), has_member)
    entry = _entry(value, reader)
    return entry.origins if entry else None


def parts_of(fields: Mapping[Any, Any]) -> list[Any]:
    """Return the dicts and streams in some fields, before a function moves or removes them."""
    parts = (part for item in fields.values() for part in within(item))
    return [part for part in parts if isinstance(part, dict | StoredStream)]


def trace_dicts(result: Any, parts: Sequence[Any], reader: Reader, *, members: bool = True) -> None:
    """Note on each dict that a function has built from which `parts` it may stem."""
    assert reader.sources is not None
    read = (it.items for it in parts if isinstance(it, StoredStream))
    dicts = [it for it in (*parts, *within(list(read))) if isinstance(it, dict)]
    # A dict with no entry is one that a serializer has read.
    found = [
        origins_of(it, reader) if source_of(it, reader) or _entry(it, reader) else Origins(1, False)
        for it in dicts
    ]
    known = list(filter(None, found))
    origins = None
    if known:
        has_member = members and any(it.has_member for it in known)
        origins = Origins(min(it.version for it in known), has_member)
    for it in within(result):
        if isinstance(it, dict) and not source_of(it, reader):
            reader.sources[id(it)] = Source(it, None, ABSENT, None, origins=origins)


def drained(value: Any) -> Any:
    """Read the iterators in what an upgrade has returned, so that their items can be fitted."""
    if isinstance(value, StoredStream):
        return drained(Drained(value.read())) if value.is_edited else value
    if isinstance(value, Iterator | ValuesView | ItemsView) and not hasattr(value, "read"):
        value = Drained(value)
    if type(value) is tuple:
        items = tuple(map(drained, value))
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    if isinstance(value, dict | list | deque):
        for key, item in contents_of(value) or ():
            if (new := drained(item)) is not item:
                value[key] = new
    return value


def built_in(value: Any) -> Any:
    """Return a value of one of the subclasses as its built-in type, with the same items."""
    base = list if type(value) is Drained else _BASES.get(type(value))
    return base(value) if base else value


def without_sources(value: Any) -> Any:
    """Put the built-in types in the place of their subclasses, which no loaded value may keep."""
    if type(value) in SCALARS:
        return value
    if isinstance(value, StoredStream):
        return Stream(without_sources(value.read()))
    value = built_in(value)
    if isinstance(value, BaseModel | Storable) or is_dataclass(type(value)):
        for state in (getattr(value, "__dict__", {}), getattr(value, "__pydantic_extra__", None)):
            if state and (new := without_sources(state)) is not state:
                state.update(new)
        for name in getattr(value, "__dataclass_fields__", ()):
            item = ABSENT if hasattr(value, "__dict__") else getattr(value, name, ABSENT)
            if (new := without_sources(item)) is not item:
                object.__setattr__(value, name, new)
    elif isinstance(value, dict | list | tuple | deque | set | frozenset):
        old = list(value.items() if isinstance(value, dict) else value)
        items = list(map(without_sources, old))
        if any(new is not item for new, item in zip(items, old, strict=True)):
            if hasattr(value, "_make"):
                return value._make(items)
            return refilled(value, dict(items) if isinstance(value, dict) else items)
    return value


class PlainData(Untyped):
    """Decodes any stored form without its annotation, and remembers the sources."""

    plain = SCALARS - {str}

    def __init__(self, *, instances: bool) -> None:
        super().__init__()
        self._instances = instances

    def decode(self, data: Any, reader: Reader) -> Any:
        sources = reader.sources
        assert sources is not None
        if type(data) is Given:
            return self._copied(data.value, reader)
        inner, markers = data, []
        while True:
            if self._only_wraps(inner):
                markers.append(inner)
                inner = inner["value"]["root"] if inner[TAG] == "root" else inner["value"]
            elif tag_of(inner) and id(inner) in sources:
                # An outer upgrade may have edited it, and put it in two places.
                outer = sources[id(inner)]
                value = self._copied(outer.value, reader)
                sources[id(inner)] = replace(outer, value=value)
                break
            elif tag_of(inner) in ("ref", "content") and not self._stays_unread(inner, reader):
                value, encoded = fetch(inner, reader)
                if not encoded:
                    # A copy, since a failed attempt must leave the content as it was.
                    value = copy(self._copied(value, reader)) if inner[TAG] == "ref" else value
                    sources[id(inner)] = Source(value, None, ABSENT, inner)
                    break
                inner = value
            else:
                value = self._open(inner, reader)
                break
        # Without its source, a union could not tell which member such a list or scalar is.
        is_marked = markers or tag_of(inner) == "enum"
        is_content = tag_of(inner) and id(inner) in sources  # whose edits are kept by identity
        if (is_marked or type(value) is dict) and not (self._instances or is_content):
            value = SUBCLASSES[type(value)](value) if type(value) in SUBCLASSES else value
        if is_marked or type(value) is str or type(value) not in SCALARS:
            self._remember(Source(value, None, data, inner, markers), reader)
        return value

    def fields(self, body: dict[str, Any], reader: Reader) -> dict[str, Any]:
        done = {}
        for name, item in body.items():
            if name != TAG:
                try:
                    done[name] = self.decode(item, reader)
                except CodecError as problem:
                    problem.at(name)
                    raise
        return done

    def _only_wraps(self, data: Any) -> bool:
        match tag_of(data):
            case "member":
                name = data["type"].partition("[")[0]
                return name not in _SCALAR_NAMES and not (self._instances and name in SEQUENCES)
            case "storable":
                return "value" in data and not self._instances
            case tag:
                return tag in ("any", "root", "versioned")

    def _stays_unread(self, data: dict[str, Any], reader: Reader) -> bool:
        return is_stream(data, reader) and "type" not in data and not self._instances

    def _open(self, data: Any, reader: Reader) -> Any:
        assert reader.sources is not None
        if type(data) is str:
            return _new_text(data)
        match tag_of(data):
            case None if type(data) is dict:
                return self.fields(data, reader)
            case "enum":
                return _new_text(data["name"])
            case "pairs" if not self._instances:
                pairs = [[self.decode(it, reader) for it in pair] for pair in data["items"]]
                try:
                    value = {_as_key(key): item for key, item in pairs}
                except TypeError:
                    return pairs  # the keys are models
                return value if len(value) == len(pairs) else pairs
            case "ref":
                return StoredStream(data, reader)
            case "storable":
                own = replace(reader, notices=[])
                value = self._copied(super().decode(data, own), reader)
                reader.sources[id(data)] = Source(value, None, ABSENT, data, notices=own.notices)
                return value
        try:
            return super().decode(data, replace(reader, notices=[]))
        except Mismatch:
            if tag_of(data) != "typed" or data["type"] not in ("set", "frozenset"):
                raise
            return self.decode(data["value"], reader)  # the items are models

    def _remember(self, source: Source, reader: Reader) -> None:
        sources, value = reader.sources, source.value
        assert sources is not None
        if isinstance(value, Stored):
            value.source = source
        elif type(value) in SCALARS and (other := sources.get(id(value))):
            # Python shares its constants, so two of them may be one object with two meanings.
            if other.stored != source.stored:
                sources[id(value)] = replace(source, stored=ABSENT)
        else:
            sources[id(value)] = source
        source.before = state_of(value, reader)
        if isinstance(value, dict | list | tuple | deque | set | frozenset):
            source.items = dict(value) if isinstance(value, dict) else list(value)

    def _copied(self, value: Any, reader: Reader) -> Any:
        """Copy a value, so that an upgrade can edit it, and keep the sources within it."""
        assert reader.sources is not None
        if isinstance(value, StoredStream) and value.source:
            return self.decode(value.source.stored, reader)
        if type(value) not in (*CONTAINERS, Drained):
            if self._instances or type(value) in SCALARS or isinstance(value, Stored):
                return value
            try:
                return deepcopy(value)
            except Exception:  # it holds a lock or the like
                return value
        items = {key: self._copied(item, reader) for key, item in contents_of(value) or ()}
        if isinstance(value, list):
            twin: Any = copy(value)
            twin[:] = items.values()
        else:
            twin = refilled(value, items if isinstance(value, dict) else list(items.values()))
        if entry := _entry(value, reader):
            reader.sources[id(twin)] = replace(entry, value=twin)
        return twin


PLAIN = PlainData(instances=False)
PLAIN_FOR_VALIDATORS = PlainData(instances=True)
"""Pydantic's validators get a value that is stored with its class id as an instance."""


def _as_key(value: Any) -> Any:
    return tuple(map(_as_key, value)) if isinstance(value, list) else value


def _new_text(text: str) -> str:
    """Return an equal string that is another object, so that a date that is moved stays one."""
    return str(StoredStr(text))
