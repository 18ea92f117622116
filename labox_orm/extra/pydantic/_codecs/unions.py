"""Codecs that choose between others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from types import NoneType
from typing import Any

from labox_orm.core._storable import Storable
from labox_orm.extra.pydantic._codec import (
    SCALARS,
    TAG,
    Codec,
    Mismatch,
    Reader,
    Writer,
    tag_of,
)
from labox_orm.extra.pydantic._codecs.storables import own_class_id


class Members(Codec):
    """A union. A value is tagged with its member only if another could have written the same."""

    def __init__(self, members: Sequence[Codec]) -> None:
        super().__init__(" | ".join(member.label for member in members))
        self._members = members
        self.verbatim = all(member.verbatim for member in members)
        others = [member for member in members if member.plain != {NoneType}]
        self._only = others[0] if len(others) == 1 else None
        self.streams = self._only is not None and self._only.streams
        # None always stands for itself: a member that converts to it is the one to be tagged.
        self.plain = frozenset(
            cls
            for member in members
            for cls in member.plain
            if cls is NoneType or all(it.verbatim or cls not in it.forms for it in members)
        )

    @property
    def forms(self) -> frozenset[type]:
        return frozenset().union(*(member.forms for member in self._members))

    @cached_property
    def _shared(self) -> list[frozenset[type]]:
        """For each member, the forms that another member writes with another meaning."""
        return [
            frozenset(
                form
                for other in self._members
                for form in other.forms
                if other is not member
                and not (form in SCALARS and member.verbatim and other.verbatim)
            )
            for member in self._members
        ]

    def accepts(self, value: Any) -> bool:
        return any(member.accepts(value) for member in self._members)

    def alternatives(self) -> Sequence[Codec]:
        return [it for member in self._members for it in member.alternatives()]

    def hold(self, value: Any) -> Any:
        return self._only.hold(value) if self._only else value

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) in self.plain:
            return value
        if self._only is not None:
            data = self._only.encode(value, writer)
            return data if data is not None else self._tag(self._members.index(self._only), data)
        failure = None
        mark = writer.mark()
        for index, member in self._candidates(value):
            try:
                data = member.encode(value, writer)
            except Mismatch as mismatch:
                failure = failure or mismatch
                writer.rewind(mark)
            else:
                return self._unambiguous(index, value, data)
        raise failure or self.wrong(value)

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) in self.plain:
            return data
        members = self._members
        if tag_of(data) == "member" and (members := self._named(data)):
            data = data["value"]
        elif self._only is not None:
            return self._only.decode(data, reader)
        elif tag_of(data) == "storable":
            return self.decode_tag(data, reader)
        elif tag_of(data) == "member":
            # Its class has been renamed, or has left the union.
            place = self._members[data["index"] :][:1]
            members = sorted(self._members, key=lambda member: member not in place)
        else:
            members = sorted(self._members, key=lambda member: type(data) not in member.forms)
        if len(members) == 1:
            return members[0].decode(data, reader)
        failure = None
        seen = len(reader.notices)
        for attempt in (reader,) if reader.exact else (replace(reader, exact=True), reader):
            for member in members:
                try:
                    return member.decode(data, attempt)
                except Mismatch as mismatch:
                    failure = failure if member is not members[0] else mismatch
                    del reader.notices[seen:]
        raise failure or self.misfit(data)

    def _candidates(self, value: Any) -> list[tuple[int, Codec]]:
        """Return the members that take the value, those of its very class first."""
        found = [entry for entry in enumerate(self._members) if entry[1].accepts(value)]
        if len(found) > 1:
            found.sort(key=lambda entry: getattr(entry[1], "cls", None) is not type(value))
        return found

    def _unambiguous(self, index: int, value: Any, data: Any) -> Any:
        kind = tag_of(data)
        if kind == "storable" and isinstance(value, Storable):
            return data
        if type(data) not in self._shared[index] and kind not in ("member", "storable"):
            return data
        bare = kind is None and not getattr(type(value), "__parameters__", ())
        if bare and (class_id := own_class_id(type(value))):
            # Which outlasts any renaming and reordering.
            return {TAG: "storable", "class_id": class_id, "value": data}
        return self._tag(index, data)

    def _tag(self, index: int, data: Any) -> dict[str, Any]:
        return {TAG: "member", "type": self._members[index].label, "index": index, "value": data}

    def _named(self, data: dict[str, Any]) -> list[Codec]:
        """Find a member by its name, and among namesakes by its place."""
        placed = [member for index, member in enumerate(self._members) if index == data["index"]]
        named = [member for member in self._members if member.label == data["type"]]
        return [member for member in placed if member in named] or named[:1]


class Choice(Codec):
    """A `Literal`."""

    def __init__(self, values: Sequence[Any], inner: Codec) -> None:
        super().__init__(f"Literal[{', '.join(map(repr, values))}]", inner.forms)
        self.verbatim = inner.verbatim
        self._values = {(type(value), value) for value in values}
        self._types = {type(value) for value in values}
        self._inner = inner

    def accepts(self, value: Any) -> bool:
        return type(value) in self._types and (type(value), value) in self._values

    def encode(self, value: Any, writer: Writer) -> Any:
        if not self.accepts(value):
            raise Mismatch(f"the value is not one of {self.label}.")
        return value if type(value) in self._inner.plain else self._inner.encode(value, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        value = data if type(data) in self._inner.plain else self._inner.decode(data, reader)
        if not self.accepts(value) and tag_of(data) != "any":
            raise Mismatch(f"the stored value is not one of {self.label}.")
        return value


class Delegate(Codec):
    """Stands for another codec, which is made on first use since it may contain this one."""

    def __init__(self, label: str, make: Callable[[], Codec]) -> None:
        super().__init__(label)
        self._make = make

    @cached_property
    def inner(self) -> Codec:
        return self._make()

    @property
    def forms(self) -> frozenset[type]:
        return SCALARS | {list, dict}  # asking the inner codec could lead back here

    def accepts(self, value: Any) -> bool:
        return self.inner.accepts(value)

    def alternatives(self) -> Sequence[Codec]:
        return self.inner.alternatives()

    def encode(self, value: Any, writer: Writer) -> Any:
        return self.inner.encode(value, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        return self.inner.decode(data, reader)


class Lenient(Codec):
    """A type with validators, which may have returned a value of any other type."""

    def __init__(self, inner: Codec, untyped: Codec) -> None:
        super().__init__(inner.label)
        self.plain = inner.plain
        self.verbatim = inner.verbatim
        self.streams = inner.streams
        self.cls = getattr(inner, "cls", None)
        self._inner = inner
        self._untyped = untyped

    @property
    def forms(self) -> frozenset[type]:
        return self._inner.forms

    def accepts(self, value: Any) -> bool:
        return self._inner.accepts(value)

    def alternatives(self) -> Sequence[Codec]:
        return self._inner.alternatives()

    def hold(self, value: Any) -> Any:
        return self._inner.hold(value)

    def encode(self, value: Any, writer: Writer) -> Any:
        mark = writer.mark()
        try:
            return self._inner.encode(value, writer)
        except Mismatch as mismatch:
            writer.rewind(mark)
            return encode_undeclared(value, self._untyped, mismatch, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        return self._inner.decode(data, reader)


def encode_undeclared(value: Any, untyped: Codec, mismatch: Mismatch, writer: Writer) -> Any:
    """Store a value that is not of its declared type, marked to load all the same."""
    try:
        return {TAG: "any", "value": untyped.encode(value, writer)}
    except Mismatch:
        raise mismatch from None
