"""What all codecs share: their interface, the state of a conversion, and the cache of codecs.

compiler.py explains how these work together.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from types import NoneType
from typing import Any, ClassVar, TypeVar

from labox_orm.codec.errors import CodecError, Mismatch, Notice, locate
from labox_orm.core import Registry, type_name

T = TypeVar("T", "Writer", "Reader")
R = TypeVar("R")

MARKER = "__labox__"
"""The reserved key. With a string it makes a dict a marker, and with a dict it has the notes."""
VALUE_NOTES = ("attributes", "private", "extra")
"""The notes of an instance that contain values."""
CLASS_MARKERS = ("storable", "instance")
"""The markers that say of which class a value is, by its class id or by its name."""
ABSENT: Any = object()
JSON = "labox.json.value@v1"
PRIMITIVES: frozenset[type] = frozenset([str, int, float, bool, NoneType])
ALL_FORMS = PRIMITIVES | {list, dict}


@dataclass(slots=True)
class Writer:
    """The state of one unpacking."""

    registry: Registry
    label: str = "value"
    """The class and field being written, after which contents are named."""
    alone: bool = False
    """Whether nothing can be stored beside the data, as for a stream's item or a frame's cell."""
    lenient: bool = False
    """Whether classes may go by name, and plain models have any values. See `write`."""
    guarded: bool = False
    """Whether a `Reader` will be guarded here."""
    depth: int = 0
    contents: dict[str, Any] = field(default_factory=dict)
    notices: ClassVar[Sequence[Notice]] = ()
    """Always empty. It lets one loop serve both writing and reading."""

    def write(self, encode: Callable[[Any, Writer], Any], value: Any) -> Any:
        """Encode a whole value, leniently only if need be, so that release 1 reads all it can."""
        mark = self.mark()
        try:
            return encode(value, self)
        except Mismatch:
            self.rewind(mark)
        self.lenient = True
        return encode(value, self)

    def mark(self) -> tuple[str, int, int]:
        """Return the present state, for `rewind`."""
        return self.label, self.depth, len(self.contents)

    def rewind(self, mark: tuple[str, int, int]) -> None:
        """Forget an attempt that ended in a `Mismatch`."""
        self.label, self.depth, count = mark
        while len(self.contents) > count:
            self.contents.popitem()


@dataclass(slots=True, eq=False)
class Changed:
    """Stands in stored data for what an upgrade has changed, which is to be validated."""

    value: Any
    was: Any = None
    """The `Trace` of what was at this path before."""


@dataclass(slots=True)
class Reader:
    """The state of one repacking."""

    registry: Registry
    contents: Mapping[str, Any]
    exact: bool = False
    """Whether to refuse data that was written for other fields, while a union picks a member."""
    guarded: bool = False
    """Whether this is within a class that only the stored data names, and no annotation."""
    notices: list[Notice] = field(default_factory=list)
    """Whoever goes on after a `Mismatch` removes those of the failed attempt."""
    traces: MutableMapping[int, Any] = field(default_factory=dict)
    """During an upgrade, the `Trace` of each object that it was given, by the object's id."""

    def drop(self, names: Iterable[str]) -> None:
        """Note stored fields or attributes that the class at hand does not take."""
        self.notices += [Notice().at(name) for name in names]


class Codec:
    """Converts the values of one annotation to JSON data and back.

    Encoding is exact or raises. Decoding runs no validator on data that still fits.
    """

    cls: Any = None
    """The class of its values, if the annotation names one."""
    passthrough: frozenset[type] = frozenset()
    """Types whose values are their own stored form. Callers skip the call for them."""
    verbatim = False
    """Whether a JSON primitive that this codec writes stands for itself, and not for a date."""
    streams = False
    """Whether `wrap_stream` may have work to do."""
    version = 1
    """The `class_version` of its class."""
    former_labels: Sequence[str] = ()
    """The names under which a union may have stored this type."""

    def __init__(self, label: str, forms: Iterable[type] = (dict,)) -> None:
        self.label = label
        """Names the type in messages. A union stores it too, so it must never change."""
        self.forms = frozenset(forms)
        """The JSON types that it writes, by which a union sees that members look alike."""

    def accepts(self, value: Any) -> bool:
        """Check the type of the value and of its items, but not of a model's fields."""
        return isinstance(value, self.cls)

    def encode(self, value: Any, writer: Writer) -> Any:
        raise NotImplementedError

    def decode(self, data: Any, reader: Reader) -> Any:
        raise NotImplementedError

    def alternatives(self) -> Sequence[Codec]:
        """Return the codecs that do the work, if this is a union or a wrapper."""
        return [self]

    def item_codec(self, value: Any, key: Any) -> Codec | None:
        """Return the codec of an item of a container, or None if it is no such container."""
        return None

    def encode_own(self, value: Any, writer: Writer) -> Any:
        """Encode the value that an unpacker was given, without calling that unpacker again."""
        return self.encode(value, writer)

    def wrap_stream(self, value: Any) -> Any:
        """Return the stream that should replace an iterator in a field, or else the value."""
        return value

    def decode_marker(self, data: Any, reader: Reader) -> Any:
        """Read the forms that any type may meet: those of a spec, a union or `Any`."""
        if marker_of(data) is None:
            raise self.misfit(data)
        return codec_for(Any).decode_as(self, data, reader)  # type: ignore[attr-defined]

    def decode_named(self, data: Any, reader: Reader, name: str) -> Any:
        """Decode a field or an attribute, and add its name to the paths of errors and notices."""
        seen = len(reader.notices)
        try:
            value = self.decode(data, reader)
        except CodecError as error:
            error.at(name)
            raise
        locate(reader.notices, seen, CodecError.at, name)
        return value

    def encode_all(self, values: Iterable[Any], writer: Writer) -> list[Any]:
        passthrough = self.passthrough
        if passthrough and passthrough.issuperset(map(type, values)):
            return list(values)
        return _each(self.encode, passthrough, values, writer)

    def decode_all(self, data: list[Any], reader: Reader) -> list[Any]:
        passthrough = self.passthrough
        if passthrough and passthrough.issuperset(map(type, data)):
            return data.copy()
        return _each(self.decode, passthrough, data, reader)

    def accepts_all(self, values: Iterable[Any]) -> bool:
        return self.passthrough.issuperset(map(type, values)) or all(map(self.accepts, values))

    def wrong_type(self, value: object) -> Mismatch:
        return Mismatch(
            f"expected {self.label}, not {type_name(type(value))}. Convert the value, or declare "
            "its type."
        )

    def misfit(self, value: object) -> Mismatch:
        return Mismatch(f"the stored {type_name(type(value))} does not fit {self.label}.")


class SaveRule(ABC):
    """Metadata of an annotation that is applied whenever a value is saved, validated or not."""

    @abstractmethod
    def check_annotation(self, annotation: Any) -> None:
        """Refuse a type that the rule cannot be put on."""

    @abstractmethod
    def for_saving(self, value: Any) -> Any:
        """Return the value or what is to be saved in its stead, or raise a `LaboxError`."""


class WrapperCodec(Codec):
    """Leaves to another codec whatever it does not override."""

    inner: Codec

    def accepts(self, value: Any) -> bool:
        return self.inner.accepts(value)

    def alternatives(self) -> Sequence[Codec]:
        return self.inner.alternatives()

    def wrap_stream(self, value: Any) -> Any:
        return self.inner.wrap_stream(value)


def _each(
    convert: Callable[[Any, T], Any], passthrough: frozenset[type], values: Iterable[Any], state: T
) -> list[Any]:
    done: list[Any] = []
    notices = state.notices
    seen = len(notices)
    try:
        for value in values:
            done.append(value if type(value) in passthrough else convert(value, state))
            if notices:
                seen = locate(notices, seen, CodecError.at_key, len(done) - 1)
    except CodecError as error:
        error.at_key(len(done))
        raise
    return done


def refuse_if_guarded(state: Writer | Reader, what: str) -> None:
    """Stored data may name any loaded class, and must not get to run that class's code."""
    if state.guarded:
        raise CodecError(
            f"{what}, which is not done within a class that no annotation names. Declare that "
            "class, or give it a class id."
        )


def marker_of(data: Any) -> str | None:
    """Return which marker some stored data is, such as "ref", or None if it is no marker."""
    kind = data.get(MARKER) if type(data) is dict else None
    return kind if type(kind) is str else None


def typed(name: str, data: Any) -> dict[str, Any]:
    """Name a built-in type that the annotation leaves open."""
    return {MARKER: "typed", "type": name, "value": data}


def cached_by_identity(make: Callable[[Any], R], limit: int) -> Callable[[Any], R]:
    """Cache a function of an annotation.

    `functools.cache` will not do: annotations may be unhashable, and unions are equal whatever
    their order. Each entry refers to its annotation, so that the id is not used again.
    """
    entries: dict[int, tuple[Any, R]] = {}

    def get(annotation: Any) -> R:
        entry = entries.get(id(annotation))
        if entry is None:
            if len(entries) > limit:
                entries.clear()
            entry = entries[id(annotation)] = annotation, make(annotation)
        return entry[1]

    return get


def set_compiler(compile: Callable[[Any], Codec]) -> None:
    """Say what makes the codecs that the cache lacks. The package's `__init__` does so once."""
    global _compile
    _compile = compile


_compile: Callable[[Any], Codec]
codec_for = cached_by_identity(lambda annotation: _compile(annotation), 4096)
"""Return the codec of an annotation."""
