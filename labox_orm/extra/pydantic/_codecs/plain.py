"""Stored data as a user's upgrade sees it, and the way back from what the upgrade returns.

An upgrade gets ordinary dicts, lists and scalars, without markers or notes. Those still matter
afterwards: a nested value keeps its class, its version and its private attributes, wherever the
upgrade has put it. So each object that is handed out is remembered by identity with its `Source`.
The keys of a dict are remembered too, each a new `str` object, and so `{**lab, "floor": 1}` and
`deepcopy(lab)` lead back to the same source as `lab`.

What comes back unchanged is decoded from its stored form, as if there had been no upgrade. What has
changed is wrapped in `Given`, and is validated.
"""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

from labox_orm.extra.pydantic._codec import (
    ABSENT,
    SCALARS,
    TAG,
    Given,
    Mismatch,
    Notice,
    Problem,
    Reader,
    codec_for,
    tag_of,
)
from labox_orm.extra.pydantic._codecs.containers import SEQUENCES
from labox_orm.extra.pydantic._codecs.scalars import SCALAR_CODECS
from labox_orm.extra.pydantic._codecs.specs import is_stream
from labox_orm.extra.pydantic._codecs.untyped import Untyped
from labox_orm.extra.pydantic._contents import content_at, fetch
from labox_orm.extra.pydantic._snapshot import snapshot
from labox_orm.extra.pydantic._streams import ItemStream

_SCALAR_NAMES = frozenset(codec.label for codec in SCALAR_CODECS.values())


@dataclass(slots=True, eq=False)
class Source:
    """Where a piece of plain data came from."""

    value: Any
    before: Any
    """Its snapshot, from before any upgrade saw it."""
    stored: Any
    inner: Any
    """The stored form without the `markers` around it."""
    markers: Sequence[dict[str, Any]] = ()
    keys: Sequence[str] = ()
    """Kept alive, so that no other object takes their ids."""
    notices: Sequence[Notice] = ()

    def has_marker(self, tag: str) -> bool:
        return any(marker[TAG] == tag for marker in self.markers)

    def is_unchanged(self, value: Any) -> bool:
        return bool(snapshot(value) == self.before)

    def edited(self, value: Any) -> Any:
        """Return the stored form with the changes in it, or `ABSENT` if it cannot hold them."""
        if type(value) is list and type(self.inner) is list:
            data: Any = list(map(Given, value))
        elif _is_fields(value) and type(self.inner) is dict and tag_of(self.inner) is None:
            data = self._merged(value)
        else:
            return ABSENT
        for marker in reversed(self.markers):
            inner = {**marker["value"], "root": data} if marker[TAG] == "root" else data
            data = {**marker, "value": inner}
        return data

    def _merged(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        before = dict(self.before[1])
        data = {
            name: self.inner[name] if before.get(name) == snapshot(item) else Given(item)
            for name, item in fields.items()
        }
        return data | {TAG: self.inner[TAG]} if TAG in self.inner else data


def _is_fields(value: Any) -> bool:
    return isinstance(value, Mapping) and all(type(key) is str and key != TAG for key in value)


def remembering(reader: Reader) -> Reader:
    """Return a reader for one upgrade, whose sources are forgotten along with it."""
    sources = ChainMap() if reader.sources is None else reader.sources.new_child()
    return Reader(reader.registry, reader.contents, reader.exact, reader.notices, sources)


def source_of(value: Any, reader: Reader) -> Source | None:
    assert reader.sources is not None
    handles = [value, *value] if type(value) is dict else [value]
    for handle in handles:
        source: Source | None = reader.sources.get(id(handle))
        # A key may itself be a stored string, as in `{data["name"]: 1}`.
        if source and (source.value is handle) == (handle is value):
            return source if source.stored is not ABSENT else None
    return None


class _Text(str):
    __slots__ = ()


def new_text(text: str) -> str:
    """Return an equal string that is another object, even if Python keeps one for that text."""
    return str(_Text(text))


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
            return _copied(data.value, reader)
        inner, markers = data, []
        while True:
            if self._only_wraps(inner):
                markers.append(inner)
                inner = inner["value"]["root"] if inner[TAG] == "root" else inner["value"]
            elif tag_of(inner) and id(inner) in sources:
                value = sources[id(inner)].value  # an outer upgrade may have edited it
                break
            elif tag_of(inner) in ("ref", "content") and not self._stays_unread(inner, reader):
                value, encoded = fetch(inner, reader)
                if not encoded:
                    # A copy, since a failed attempt must leave the content as it was.
                    value = copy(_copied(value, reader)) if inner[TAG] == "ref" else value
                    sources[id(inner)] = Source(value, None, ABSENT, inner)
                    break
                inner = value
            else:
                value = self._open(inner, reader)
                break
        self._remember(Source(value, snapshot(value), data, inner, markers), reader)
        return value

    def fields(self, body: dict[str, Any], reader: Reader) -> dict[str, Any]:
        done = {}
        for name, item in body.items():
            if name != TAG:
                try:
                    done[name] = self.decode(item, reader)
                except Problem as problem:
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
            return new_text(data)
        match tag_of(data):
            case None if type(data) is dict:
                fields = self.fields(data, reader)
                return {new_text(name): item for name, item in fields.items()}
            case "enum":
                return new_text(data["name"])
            case "pairs" if not self._instances:
                pairs = [[self.decode(it, reader) for it in pair] for pair in data["items"]]
                try:
                    value = {_as_key(key): item for key, item in pairs}
                except TypeError:
                    return pairs  # the keys are models
                return value if len(value) == len(pairs) else pairs
            case "ref":
                stream = content_at(data["ref"], reader)["value_stream"]
                if "encoded" in data:
                    return ItemStream.decoding(stream, codec_for(Any), replace(reader, notices=[]))
                return stream
            case "storable":
                own = replace(reader, notices=[])
                value = super().decode(data, own)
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
        if type(value) in SCALARS and (other := sources.get(id(value))):
            # Python shares small ints, so two of them may be one object with two meanings.
            if other.stored != source.stored:
                sources[id(value)] = replace(source, stored=ABSENT)
            return
        sources[id(value)] = source
        if type(value) is type(source.inner) is dict and tag_of(source.inner) is None:
            source.keys = [key for key in value if key]
            sources.update(dict.fromkeys(map(id, source.keys), source))


PLAIN = PlainData(instances=False)
PLAIN_FOR_VALIDATORS = PlainData(instances=True)
"""Pydantic's validators get a value that is stored with its class id as an instance."""


def _as_key(value: Any) -> Any:
    return tuple(map(_as_key, value)) if type(value) is list else value


def _copied(value: Any, reader: Reader) -> Any:
    """Copy dicts and lists, so that an upgrade can edit them, and keep their sources."""
    if type(value) is dict:
        twin: Any = {key: _copied(item, reader) for key, item in value.items()}
    elif type(value) is list:
        twin = [_copied(item, reader) for item in value]
    else:
        return value
    assert reader.sources is not None
    if source := source_of(value, reader):
        reader.sources[id(twin)] = replace(source, value=twin)
    return twin
