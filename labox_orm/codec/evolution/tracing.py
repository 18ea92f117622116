"""Stored data as a user's upgrade sees it, and the way back from what the upgrade returns.

An upgrade gets dicts, lists and scalars, without markers or notes. Those still matter afterwards:
a nested value keeps its class, its version and its private attributes, wherever the upgrade has
put it. So each dict, and each list or scalar that had a marker, is of a subclass that carries its
`Trace`. Other objects, and all that Pydantic's validators get, are remembered by identity.

What comes back unchanged is decoded from its stored form, as if there had been no upgrade. What has
changed is wrapped in `Changed`, and is validated. A dict that the upgrade has built has no trace,
only the `Ancestry` of all the dicts that it may have been built from.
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
    CLASS_MARKERS,
    MARKER,
    PRIMITIVES,
    Changed,
    Reader,
    Writer,
    codec_for,
    marker_of,
)
from labox_orm.codec.contents import content_at, is_stream_ref, read_content
from labox_orm.codec.errors import CodecError, Mismatch, Notice
from labox_orm.codec.introspection import children_of, comparable, walk_value, with_items
from labox_orm.codec.kinds.containers import MAPPINGS, SEQUENCES
from labox_orm.codec.kinds.scalars import SCALARS_BY_LABEL
from labox_orm.codec.kinds.untyped import AnyCodec
from labox_orm.core import Storable, Stream


class Ancestry(NamedTuple):
    """What is known of the stored dicts from which a dict may have been built."""

    version: int
    """The lowest among them."""
    has_member: bool
    """Whether one was stored with its class, as the member of a union is."""


@dataclass(slots=True, eq=False)
class Trace:
    """Where a piece of plain data came from."""

    value: Any
    before: Any
    """Its state, from before any upgrade saw it."""
    stored: Any
    """Its stored form, or `ABSENT` if it has none."""
    inner: Any
    """The stored form without the `markers` around it."""
    markers: Sequence[dict[str, Any]] = ()
    items: Any = None
    """A shallow copy of a container, from before any upgrade saw it."""
    notices: Sequence[Notice] = ()
    ancestry: Ancestry | None = None

    def __deepcopy__(self, memo: object) -> Trace:
        return self

    def has_marker(self, *kinds: str) -> bool:
        return any(marker[MARKER] in kinds for marker in self.markers)

    def is_unchanged(self, value: Any, reader: Reader) -> bool:
        return bool(traced_state(value, reader) == self.before)

    def edited(self, value: Any, reader: Reader) -> Any:
        """Return the stored form with the changes in it, or `ABSENT` if they do not fit it."""
        if isinstance(value, list) and type(self.inner) is list:
            data: Any = list(map(Changed, value))
        elif _is_fields(value) and type(self.inner) is dict and marker_of(self.inner) is None:
            data = self._merged(value, reader)
        else:
            return ABSENT
        for marker in reversed(self.markers):
            inner = {**marker["value"], "root": data} if marker[MARKER] == "root" else data
            data = {**marker, "value": inner}
        return data

    def _merged(self, fields: Mapping[str, Any], reader: Reader) -> dict[str, Any]:
        before = dict(self.before[1])
        data = {
            name: self.inner[name]
            if before.get(name) == traced_state(item, reader)
            else Changed(item, trace_of(self.items.get(name), reader))
            for name, item in fields.items()
        }
        return data | {MARKER: self.inner[MARKER]} if MARKER in self.inner else data


class Traced:
    """Plain data that carries its trace, as its copies do."""

    trace: Trace | None = None


class TracedDict(Traced, dict[Any, Any]):
    def copy(self) -> TracedDict:
        return copy(self)

    def __or__(self, other: Any) -> Any:
        twin = copy(self)
        twin.update(other)
        return twin

    def __ror__(self, other: Any) -> Any:
        return with_items(self, {**other, **self})


class TracedList(Traced, list[Any]):
    def copy(self) -> TracedList:
        return copy(self)


class TracedStr(Traced, str): ...


class TracedInt(Traced, int): ...


class TracedFloat(Traced, float): ...


TRACED_TYPES: dict[type, Any] = {
    dict: TracedDict,
    list: TracedList,
    str: TracedStr,
    int: TracedInt,
    float: TracedFloat,
}
_BASES = {subclass: base for base, subclass in TRACED_TYPES.items()}
CONTAINERS = (list, tuple, deque, TracedDict, TracedList, *MAPPINGS.values())


class Drained(list[Any]):
    """The items of an iterator or of an edited stream, which a stream field takes as a stream."""


class TracedStream(Traced, Stream[Any]):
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
            show = FOR_UPGRADES.decode if "encoded" in data else traced_value
            self.items = [show(item, reader) for item in stream]
            self._before = traced_state(self.items, reader)
            assert self.trace is not None
            self.trace.items = self.items.copy()
        return self.items

    @property
    def is_edited(self) -> bool:
        return self.items is not None and traced_state(self.items, self._reader) != self._before


def traced_value(value: Any, reader: Reader) -> Any:
    """Show what a serializer has read. Its dicts had no class, and so are of version 1."""
    if type(value) in (dict, list):
        with suppress(CodecError):
            data = codec_for(Any).encode(value, Writer(reader.registry, alone=True))
            return FOR_UPGRADES.decode(data, reader)
    return value


def traced_state(value: Any, reader: Reader) -> Any:
    """Like `comparable`, but equal data from two stored values differs, as their classes may."""
    trace = trace_of(value, reader) if isinstance(value, Traced | dict) else None
    kind = id(trace.stored) if trace else type(value)
    if isinstance(value, TracedStream):
        return kind, value.is_edited
    if type(value) in CONTAINERS:
        return kind, [(key, traced_state(item, reader)) for key, item in children_of(value) or ()]
    return (kind, value) if trace else comparable(value)


def _is_fields(value: Any) -> bool:
    return isinstance(value, Mapping) and all(type(key) is str and key != MARKER for key in value)


def tracing_reader(reader: Reader) -> Reader:
    """Return a reader for one upgrade, whose traces are forgotten along with it."""
    outer = reader.traces
    return replace(reader, traces=outer.new_child() if isinstance(outer, ChainMap) else ChainMap())


def trace_of(value: Any, reader: Reader) -> Trace | None:
    if isinstance(value, Traced):
        return value.trace
    trace = _entry(value, reader)
    return trace if trace and trace.stored is not ABSENT else None


def _entry(value: Any, reader: Reader) -> Trace | None:
    trace: Trace | None = reader.traces.get(id(value))
    return trace if trace and trace.value is value else None


def ancestry_of(value: Any, reader: Reader) -> Ancestry | None:
    """Describe the stored dict that this is, or those that it may have been built from."""
    if trace := trace_of(value, reader):
        versions = [it["version"] for it in trace.markers if it[MARKER] == "versioned"]
        has_member = trace.has_marker("member", *CLASS_MARKERS)
        return Ancestry(min(versions, default=1), has_member)
    entry = _entry(value, reader)
    return entry.ancestry if entry else None


def dicts_and_streams(fields: Mapping[Any, Any]) -> list[Any]:
    """Return the dicts and streams in some fields, before a function moves or removes them."""
    found = (it for item in fields.values() for it in walk_value(item))
    return [it for it in found if isinstance(it, dict | TracedStream)]


def trace_dicts(result: Any, ancestors: list[Any], reader: Reader, *, members: bool = True) -> None:
    """Note on each dict that a function has built from which `ancestors` it may stem."""
    read = (it.items for it in ancestors if isinstance(it, TracedStream))
    dicts = [it for it in (*ancestors, *walk_value(list(read))) if isinstance(it, dict)]
    # A dict with no entry is one that a serializer has read.
    found = [
        ancestry_of(it, reader)
        if trace_of(it, reader) or _entry(it, reader)
        else Ancestry(1, False)
        for it in dicts
    ]
    known = list(filter(None, found))
    ancestry = None
    if known:
        has_member = members and any(it.has_member for it in known)
        ancestry = Ancestry(min(it.version for it in known), has_member)
    for it in walk_value(result):
        if isinstance(it, dict) and not trace_of(it, reader):
            reader.traces[id(it)] = Trace(it, None, ABSENT, None, ancestry=ancestry)


def drained(value: Any) -> Any:
    """Read the iterators in what an upgrade has returned, so that their items can be fitted."""
    if isinstance(value, TracedStream):
        return drained(Drained(value.read())) if value.is_edited else value
    if isinstance(value, Iterator | ValuesView | ItemsView) and not hasattr(value, "read"):
        value = Drained(value)
    if type(value) is tuple:
        items = tuple(map(drained, value))
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    if isinstance(value, dict | list | deque):
        for key, item in children_of(value) or ():
            if (new := drained(item)) is not item:
                value[key] = new
    return value


def as_built_in(value: Any) -> Any:
    """Return a value of one of the subclasses as its built-in type, with the same items."""
    base = list if type(value) is Drained else _BASES.get(type(value))
    return base(value) if base else value


def without_traces(value: Any) -> Any:
    """Replace the traced types with the built-in ones, since no loaded value may keep them."""
    if type(value) in PRIMITIVES:
        return value
    if isinstance(value, TracedStream):
        return Stream(without_traces(value.read()))
    value = as_built_in(value)
    if isinstance(value, BaseModel | Storable) or is_dataclass(type(value)):
        for state in (getattr(value, "__dict__", {}), getattr(value, "__pydantic_extra__", None)):
            if state and (new := without_traces(state)) is not state:
                state.update(new)
        for name in getattr(value, "__dataclass_fields__", ()):
            item = ABSENT if hasattr(value, "__dict__") else getattr(value, name, ABSENT)
            if (new := without_traces(item)) is not item:
                object.__setattr__(value, name, new)
    elif isinstance(value, dict | list | tuple | deque | set | frozenset):
        old = list(value.items() if isinstance(value, dict) else value)
        items = list(map(without_traces, old))
        if any(new is not item for new, item in zip(items, old, strict=True)):
            if hasattr(value, "_make"):
                return value._make(items)
            return with_items(value, dict(items) if isinstance(value, dict) else items)
    return value


class TracingDecoder(AnyCodec):
    """Decodes any stored form without its annotation, and remembers the traces.

    With `instances`, a value that is stored with its class id is decoded as an instance, and no
    traced subclass is used. That is for Pydantic's validators, which may check exact types.
    """

    passthrough = PRIMITIVES - {str}

    def __init__(self, *, instances: bool) -> None:
        super().__init__()
        self._instances = instances

    def decode(self, data: Any, reader: Reader) -> Any:
        traces = reader.traces
        if type(data) is Changed:
            return self._copied(data.value, reader)
        inner, markers = data, []
        while True:
            if self._only_wraps(inner):
                markers.append(inner)
                inner = inner["value"]["root"] if inner[MARKER] == "root" else inner["value"]
            elif marker_of(inner) and id(inner) in traces:
                # An outer upgrade may have edited it, and put it at two paths.
                outer = traces[id(inner)]
                value = self._copied(outer.value, reader)
                traces[id(inner)] = replace(outer, value=value)
                break
            elif marker_of(inner) in ("ref", "content") and not self._stays_unread(inner, reader):
                value, encoded = read_content(inner, reader)
                if not encoded:
                    # A failed attempt must leave the content as it was, so it gets a copy.
                    value = copy(self._copied(value, reader)) if inner[MARKER] == "ref" else value
                    traces[id(inner)] = Trace(value, None, ABSENT, inner)
                    break
                inner = value
            else:
                value = self._open(inner, reader)
                break
        # Without its trace, a union could not tell which member such a list or scalar is.
        is_marked = markers or marker_of(inner) == "enum"
        # The edits of a content are found by identity, so it must not be copied into a subclass.
        is_content = marker_of(inner) and id(inner) in traces
        if (is_marked or type(value) is dict) and not (self._instances or is_content):
            value = TRACED_TYPES[type(value)](value) if type(value) in TRACED_TYPES else value
        if is_marked or type(value) is str or type(value) not in PRIMITIVES:
            self._remember(Trace(value, None, data, inner, markers), reader)
        return value

    def fields(self, data: dict[str, Any], reader: Reader) -> dict[str, Any]:
        done = {}
        for name, item in data.items():
            if name != MARKER:
                done[name] = self.decode_named(item, reader, name)
        return done

    def _only_wraps(self, data: Any) -> bool:
        """Say whether this is a marker that can be taken off, to show what is inside."""
        match marker_of(data):
            case "member":
                name = data["type"].partition("[")[0]
                return name not in SCALARS_BY_LABEL and not (self._instances and name in SEQUENCES)
            case "storable" | "instance":
                return "value" in data and not self._instances
            case marker:
                return marker in ("any", "root", "versioned")

    def _stays_unread(self, data: dict[str, Any], reader: Reader) -> bool:
        return is_stream_ref(data, reader) and "type" not in data and not self._instances

    def _open(self, data: Any, reader: Reader) -> Any:
        if type(data) is str:
            return _new_text(data)
        match marker_of(data):
            case None if type(data) is dict:
                return self.fields(data, reader)
            case "enum":
                return _new_text(data["name"])
            case "pairs" if not self._instances:
                pairs = [[self.decode(it, reader) for it in pair] for pair in data["items"]]
                try:
                    value = {_as_key(key): item for key, item in pairs}
                except TypeError:
                    return pairs  # The keys are models, and so dicts here.
                return value if len(value) == len(pairs) else pairs
            case "ref":
                return TracedStream(data, reader)
            case "storable" | "instance":
                own = replace(reader, notices=[])
                value = self._copied(super().decode(data, own), reader)
                reader.traces[id(data)] = Trace(value, None, ABSENT, data, notices=own.notices)
                return value
        try:
            return super().decode(data, replace(reader, notices=[]))
        except Mismatch:
            if marker_of(data) != "typed" or data["type"] not in ("set", "frozenset"):
                raise
            return self.decode(data["value"], reader)  # The items are models, and so dicts here.

    def _remember(self, trace: Trace, reader: Reader) -> None:
        traces, value = reader.traces, trace.value
        if isinstance(value, Traced):
            value.trace = trace
        elif type(value) in PRIMITIVES and (other := traces.get(id(value))):
            # Python shares its constants, so two of them may be one object with two meanings.
            if other.stored != trace.stored:
                traces[id(value)] = replace(trace, stored=ABSENT)
        else:
            traces[id(value)] = trace
        trace.before = traced_state(value, reader)
        if isinstance(value, dict | list | tuple | deque | set | frozenset):
            trace.items = dict(value) if isinstance(value, dict) else list(value)

    def _copied(self, value: Any, reader: Reader) -> Any:
        """Copy a value, so that an upgrade can edit it, and keep the traces within it."""
        if isinstance(value, TracedStream) and value.trace:
            return self.decode(value.trace.stored, reader)
        if type(value) not in (*CONTAINERS, Drained):
            if self._instances or type(value) in PRIMITIVES or isinstance(value, Traced):
                return value
            try:
                return deepcopy(value)
            except Exception:  # It has a lock or the like.
                return value
        items = {key: self._copied(item, reader) for key, item in children_of(value) or ()}
        if isinstance(value, list):
            twin: Any = copy(value)
            twin[:] = items.values()
        else:
            twin = with_items(value, items if isinstance(value, dict) else list(items.values()))
        if entry := _entry(value, reader):
            reader.traces[id(twin)] = replace(entry, value=twin)
        return twin


FOR_UPGRADES = TracingDecoder(instances=False)
FOR_VALIDATORS = TracingDecoder(instances=True)


def _as_key(value: Any) -> Any:
    return tuple(map(_as_key, value)) if isinstance(value, list) else value


def _new_text(text: str) -> str:
    """Return an equal string that is another object, so that a date that is moved stays one."""
    return str(TracedStr(text))
