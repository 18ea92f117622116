"""Codecs that choose between others."""

from __future__ import annotations

import re
from collections import abc
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from types import NoneType
from typing import Any

from pydantic import Secret

from labox_orm.codec.base import (
    ALL_FORMS,
    CLASS_MARKERS,
    MARKER,
    PRIMITIVES,
    Codec,
    Reader,
    SaveRule,
    WrapperCodec,
    Writer,
    marker_of,
)
from labox_orm.codec.body import own_class_id
from labox_orm.codec.errors import CodecError, Mismatch, Notice
from labox_orm.codec.kinds.containers import MAPPINGS, SEQUENCES
from labox_orm.codec.kinds.scalars import SCALARS_BY_LABEL
from labox_orm.codec.names import can_be_named
from labox_orm.codec.storable_spec import StorableSpec
from labox_orm.codec.type_hints import parts_of
from labox_orm.core import LaboxError, Storable

_BUILT_IN = frozenset([*SCALARS_BY_LABEL, *SEQUENCES, *MAPPINGS, *abc.__all__, "Any"])


class UnionCodec(Codec):
    """A union. A marker names a value's member only if another could have written the same.

    Data whose member is not named, or is no longer there, loads as the first member that fits.
    """

    def __init__(self, members: Sequence[Codec]) -> None:
        forms = (form for member in members for form in member.forms)
        super().__init__(" | ".join(member.label for member in members), forms)
        self._members = members
        self.verbatim = all(member.verbatim for member in members)
        others = [member for member in members if member.passthrough != {NoneType}]
        self._only = others[0] if len(others) == 1 else None
        self.streams = self._only is not None and self._only.streams
        # None always stands for itself. A member that encodes a value as None gets a marker.
        self.passthrough = frozenset(
            cls
            for member in members
            for cls in member.passthrough
            if cls is NoneType or all(it.verbatim or cls not in it.forms for it in members)
        )

    @cached_property
    def _shared(self) -> list[frozenset[type]]:
        """For each member, the forms that another member writes with another meaning."""
        return [
            frozenset(
                form
                for other in self._members
                for form in other.forms
                if other is not member
                and not (form in PRIMITIVES and member.verbatim and other.verbatim)
            )
            for member in self._members
        ]

    def accepts(self, value: Any) -> bool:
        return any(member.accepts(value) for member in self._members)

    def alternatives(self) -> Sequence[Codec]:
        return [it for member in self._members for it in member.alternatives()]

    def wrap_stream(self, value: Any) -> Any:
        return self._only.wrap_stream(value) if self._only else value

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) in self.passthrough:
            return value
        if self._only is not None:
            data = self._only.encode(value, writer)
            return data if data is not None else self._marked(self._members.index(self._only), data)
        failure = None
        mark = writer.mark()
        for index, member in self._candidates(value):
            try:
                data = member.encode(value, writer)
            except Mismatch as mismatch:
                if mismatch.final:
                    raise
                failure = failure or mismatch
                writer.rewind(mark)
            else:
                return self._unambiguous(index, value, data)
        raise failure or self.wrong_type(value)

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) in self.passthrough:
            return data
        marker = marker_of(data)
        if marker == "member" and (member := self._named(data)):
            return member.decode(data["value"], reader)
        if self._only is not None:
            return self._only.decode(data, reader)
        if marker in CLASS_MARKERS or (marker == "member" and data["type"] in SCALARS_BY_LABEL):
            return self.decode_marker(data, reader)
        if marker == "member":
            return self._decode_unnamed(data, reader)
        version = data["version"] if marker == "versioned" else 1
        members = sorted(
            self._members,
            key=lambda member: (member.version < version, type(data) not in member.forms),
        )
        member, value = self._first_fit(members, data, reader)
        is_shared = marker != "any" and type(data) in self._shared[self._members.index(member)]
        if is_shared and _classes(member.label):
            self._warn_if_ambiguous(member, data, reader)
        return value

    def _decode_unnamed(self, data: dict[str, Any], reader: Reader) -> Any:
        """Read a member that has been renamed or changed, or that has left the union."""
        label, at_index = data["type"], self._members[data["index"] :][:1]
        others = [it for it in self._members if it not in at_index and it.passthrough != {NoneType}]
        members = [*at_index, *(it for it in others if not is_other_class(label, it.label))]
        members.sort(key=lambda member: not _classes(label) & _classes(member.label))
        try:
            member, value = self._first_fit(members, data["value"], reader)
        except Mismatch as mismatch:
            raise lost_member(label, self) if _classes(label) else mismatch from None
        if is_other_class(label, member.label) or (_classes(label) and not _classes(member.label)):
            warning = (
                f"it was saved as {label:.100}, which the union no longer has, and loads as "
                f"{member.label}. {_ways_out(label)}"
            )
            reader.notices.append(Notice(warning=warning))
        return value

    def _first_fit(self, members: Sequence[Codec], data: Any, reader: Reader) -> tuple[Codec, Any]:
        """Prefer a member that has the stored fields, and then one that drops none of them."""
        failure = lossy = None
        for exact in (True,) if reader.exact else (True, False):
            for member in members:
                attempt = replace(reader, exact=exact, notices=[])
                try:
                    value = member.decode(data, attempt)
                except Mismatch as mismatch:
                    if (member is members[0] and not (failure and failure.lost)) or mismatch.lost:
                        failure = mismatch
                    continue
                if exact or not any(notice.dropped for notice in attempt.notices):
                    reader.notices += attempt.notices
                    return member, value
                lossy = lossy or (member, value, attempt.notices)
        if lossy is None:
            raise failure or self.misfit(data)
        member, value, notices = lossy
        reader.notices += notices
        return member, value

    def _warn_if_ambiguous(self, chosen: Codec, data: Any, reader: Reader) -> None:
        """A value from before its type became this union does not say which member it is."""
        for other in self._members[self._members.index(chosen) + 1 :]:
            if _classes(other.label) and type(data) in other.forms:
                try:
                    other.decode(data, replace(reader, exact=True, notices=[]))
                except Mismatch:
                    continue
                warning = (
                    f"it was saved before its type became this union, and fits {other.label} as "
                    f"well as {chosen.label}, as which it loads. Keep the old type first, and "
                    "assign the value again to record which it is."
                )
                reader.notices.append(Notice(dropped=False, warning=warning))
                return

    def _candidates(self, value: Any) -> list[tuple[int, Codec]]:
        """Return the members that take the value, those of its very class first."""
        found = [(index, it) for index, it in enumerate(self._members) if it.accepts(value)]
        if len(found) > 1:
            found.sort(key=lambda entry: entry[1].cls is not type(value))
        return found

    def _unambiguous(self, index: int, value: Any, data: Any) -> Any:
        """Return a member's data, in a marker if it could be taken for that of another."""
        kind = marker_of(data)
        if kind in CLASS_MARKERS and (isinstance(value, Storable) or can_be_named(type(value))):
            return data
        if type(data) not in self._shared[index] and kind not in ("member", *CLASS_MARKERS):
            return data
        bare = kind in (None, "versioned") and not getattr(type(value), "__parameters__", ())
        if bare and (class_id := own_class_id(type(value))):
            # Unlike a name and an index, a class id outlasts any renaming and reordering.
            return {MARKER: "storable", "class_id": class_id, "value": data}
        return self._marked(index, data)

    def _marked(self, index: int, data: Any) -> dict[str, Any]:
        return {MARKER: "member", "type": self._members[index].label, "index": index, "value": data}

    def _named(self, data: dict[str, Any]) -> Codec | None:
        """Find a member by its name, and among those of one name by its index."""
        label, at_index = data["type"], self._members[data["index"] :][:1]
        members = [*at_index, *self._members]
        return next((it for it in members if it.label == label), None) or next(
            (it for it in members if label in it.former_labels), None
        )


@lru_cache(maxsize=1024)
def _classes(label: str) -> frozenset[str]:
    """Return the names of the user's classes in the label of a type."""
    return frozenset(re.findall(r"\w+", re.sub(r"Literal\[.*\]", "", label))) - _BUILT_IN


def is_other_class(stored: str, label: str) -> bool:
    """Say whether a type has another class instead of one that a union has stored."""
    return bool(_classes(stored) - _classes(label) and _classes(label) - _classes(stored))


def lost_member(label: str, codec: Codec) -> Mismatch:
    mismatch = Mismatch(
        f"it was saved as {label:.100}, which {codec.label} does not include. {_ways_out(label)}"
    )
    mismatch.final = mismatch.lost = True
    return mismatch


def _ways_out(label: str) -> str:
    return (
        "Put that class back or, if it was renamed, write the member as "
        f'Annotated[NewName, pydantic.Tag("{label:.100}")].'
    )


class LiteralCodec(Codec):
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
        return (
            value if type(value) in self._inner.passthrough else self._inner.encode(value, writer)
        )

    def decode(self, data: Any, reader: Reader) -> Any:
        value = data if type(data) in self._inner.passthrough else self._inner.decode(data, reader)
        if not self.accepts(value) and marker_of(data) != "any":
            raise Mismatch(f"the stored value is not one of {self.label}.")
        return value


class RecursiveCodec(WrapperCodec):
    """A recursive alias. Its value is compiled on first use, since that contains this codec."""

    def __init__(self, label: str, compile: Callable[[], Codec]) -> None:
        super().__init__(label, ALL_FORMS)
        self._compile = compile

    @cached_property
    def inner(self) -> Codec:  # type: ignore[override]
        return self._compile()

    def encode(self, value: Any, writer: Writer) -> Any:
        return self.inner.encode(value, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        return self.inner.decode(data, reader)


class LenientCodec(WrapperCodec):
    """A type with validators, which may have returned a value of any other type."""

    def __init__(self, inner: Codec, untyped: Codec) -> None:
        super().__init__(inner.label, inner.forms)
        self.inner = inner
        self.cls = inner.cls
        self.passthrough = inner.passthrough
        self.verbatim = inner.verbatim
        self.streams = inner.streams
        self.version = inner.version
        self._untyped = untyped

    def encode(self, value: Any, writer: Writer) -> Any:
        mark = writer.mark()
        try:
            return self.inner.encode(value, writer)
        except Mismatch as mismatch:
            writer.rewind(mark)
            return encode_undeclared(value, self._untyped, mismatch, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        if (
            self.former_labels
            and marker_of(data) == "member"
            and data["type"] in self.former_labels
        ):
            data = data["value"]
        return self.inner.decode(data, reader)


class RuledCodec(WrapperCodec):
    """A type with rules that hold even for a value that was never validated."""

    def __init__(self, inner: Codec, rules: Sequence[SaveRule]) -> None:
        super().__init__(inner.label, inner.forms)
        self.inner, self.cls, self.passthrough = inner, inner.cls, inner.passthrough
        self._rules = rules

    def encode(self, value: Any, writer: Writer) -> Any:
        try:
            for rule in self._rules:
                value = rule.for_saving(value)
        except LaboxError as error:
            raise CodecError.of(error) from error.__cause__
        return self.inner.encode(value, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        return self.inner.decode(data, reader)


def can_be_bypassed(annotation: Any) -> bool:
    """Say whether `encode_undeclared` is safe where a value is not of this type.

    The value must not miss a rule or a spec's storage, and a `Secret` would take it for its own.
    """
    return not any(
        isinstance(it, StorableSpec | SaveRule) or (isinstance(it, type) and issubclass(it, Secret))
        for it in parts_of(annotation, set())
    )


def encode_undeclared(value: Any, untyped: Codec, mismatch: Mismatch, writer: Writer) -> Any:
    """Store a value that is not of its declared type, marked to load all the same."""
    if mismatch.final:
        raise mismatch
    try:
        return {MARKER: "any", "value": untyped.encode(value, writer)}
    except Mismatch as deeper:
        is_cause = deeper.final or (writer.lenient and len(deeper.keys) > len(mismatch.keys))
        raise deeper if is_cause else mismatch from None
