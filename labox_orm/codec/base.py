"""What all codecs share. A codec converts the values of one annotation to JSON data and back."""

from __future__ import annotations

import warnings
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from types import NoneType
from typing import Any, ClassVar, Self, TypeVar

from labox_orm.core import (
    MAX_CONTENTS,
    MAX_DEPTH,
    MAX_NAME_LENGTH,
    LaboxError,
    LaboxWarning,
    Registry,
    SerializationError,
    type_name,
)

T = TypeVar("T", "Writer", "Reader")

MARKER = "__labox__"
ABSENT: Any = object()
VALUE_NOTES = ("attributes", "private", "extra")
"""The notes of a body that hold values."""
JSON = "labox.json.value@v1"
PRIMITIVES: frozenset[type] = frozenset([str, int, float, bool, NoneType])
OBJECT: frozenset[type] = frozenset([dict])


class CodecError(Exception):
    """A failure that gathers its path on the way up, so that success pays nothing for it."""

    def __init__(self, reason: str, kind: type[LaboxError] = SerializationError) -> None:
        super().__init__(reason)
        self.kind = kind
        self.steps: list[str] = []
        """The path as a message shows it, from the inside out."""
        self.keys: list[str | int] = []
        """The path as `LaboxError.path` has it, from the inside out."""

    def at(self, name: str) -> Self:
        """Add the field or attribute in which it happened."""
        self.steps.append(f".{name:.60}")
        self.keys.append(name)
        return self

    def at_key(self, key: object) -> Self:
        """Add the key or index at which it happened."""
        self.steps.append(f"[{key!r:.60}]")
        self.keys.append(key if type(key) is str or type(key) is int else repr(key))
        return self

    def in_key(self, key: object) -> Self:
        """Say that it is a key itself that is at fault, as Pydantic does."""
        self.steps.append(" (the key)")
        self.keys.append("[key]")
        return self.at_key(key)

    def place(self, root: str) -> str:
        steps = self.steps[::-1]
        if len(steps) > 20:
            steps[10:-5] = ["..."]
        return root + "".join(steps)

    @staticmethod
    def of(error: Exception, doing: str = "it") -> CodecError:
        """Wrap what a serializer, an unpacker, the registry or a user's method has raised."""
        if isinstance(error, RecursionError):
            return too_deep()
        if isinstance(error, LaboxError):
            text = str(error)  # long, if it has come up through frames within frames
            text = f"{text[:200]} ... {text[-600:]}" if text[999:] else text
            wrapped = CodecError(text, type(error))
            wrapped.keys += error.path[::-1]
            return wrapped
        return CodecError(f"{doing} failed with {error!r:.500}")

    def as_error(self, root: str, advice: str = "") -> LaboxError:
        error = self.kind(f"{self.place(root)}: {self}{advice}")
        error.path = tuple(self.keys[::-1])
        error.__cause__ = self.__cause__
        return error


class Mismatch(CodecError):
    """A value or stored data is not of this type. Another member of a union may still take it."""

    final = False
    """Whether a class has tried all its ways with the data. To try again would take as long."""
    lost = False
    """Whether the data is of a class that has left its union. No other may pass for it."""


class Notice(CodecError):
    """What a load has to report though it succeeds. It is never raised, but gathers a path too."""

    def __init__(self, *, dropped: bool = True, warning: str = "") -> None:
        super().__init__(warning)
        self.dropped = dropped
        """Whether the stored data has something here that the loaded value lacks."""


# Not `warnings.catch_warnings`, which would also catch those of the application's other threads.
_gathered: ContextVar[list[tuple[Notice, str]] | None] = ContextVar("labox_notices", default=None)


@contextmanager
def gathering_notices() -> Iterator[list[tuple[Notice, str]]]:
    """Yield a list that gets the notices of loads, each with its root, in place of any warning."""
    gathered: list[tuple[Notice, str]] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


def warn_of(notices: Iterable[Notice], root: str) -> None:
    """Give each warning once, though it may apply to every item of a list."""
    if (gathered := _gathered.get()) is not None:
        gathered += ((notice, root) for notice in notices)
        return
    for text, notice in {str(it): it for it in reversed(list(notices)) if str(it)}.items():
        warnings.warn(f"{notice.place(root)}: {text}", LaboxWarning, stacklevel=2)


def locate(notices: Sequence[Notice], start: int, step: Callable[..., Any], key: Any) -> int:
    """Add a step to the paths of the notices from `start` on, and return where the next begin."""
    for notice in notices[start:]:
        step(notice, key)
    return len(notices)


def too_deep() -> CodecError:
    return CodecError(
        f"the value contains itself, or is nested more than {MAX_DEPTH} levels deep. Flatten it."
    )


@dataclass(slots=True)
class Writer:
    """The state of one unpacking."""

    registry: Registry
    place: str = "value"
    """The class and field being written, after which contents are named."""
    alone: bool = False
    """Whether nothing can be stored beside the data, as for a stream's item or a frame's cell."""
    depth: int = 0
    contents: dict[str, Any] = field(default_factory=dict)
    notices: ClassVar[Sequence[Notice]] = ()
    """There are none. With this, one loop serves both writing and reading."""

    def add(self, content: Mapping[str, Any], part: str = "") -> str:
        if self.alone:
            raise CodecError(
                "a file, a stream or a value with a storage of its own cannot be inside a stream's "
                "item, a frame or a figure. Put it in a model's field or in a list."
            )
        if len(self.contents) + 1 >= MAX_CONTENTS:
            raise CodecError(
                f"the value has more than {MAX_CONTENTS} contents. Spread it over several rows, "
                "or use a stream."
            )
        number = f".{len(self.contents) + 1}"
        name = f"ref.{self.place}{part}"[: MAX_NAME_LENGTH - len(number)] + number
        self.contents[name] = content
        return name

    def mark(self) -> tuple[str, int, int]:
        return self.place, self.depth, len(self.contents)

    def rewind(self, mark: tuple[str, int, int]) -> None:
        """Forget an attempt that ended in a `Mismatch`."""
        self.place, self.depth, count = mark
        while len(self.contents) > count:
            self.contents.popitem()


@dataclass(slots=True, eq=False)
class Changed:
    """Stands in stored data for what an upgrade has changed, which is to be validated."""

    value: Any
    was: Any = None
    """The `Trace` of what was in this place before."""


@dataclass(slots=True)
class Reader:
    """The state of one repacking."""

    registry: Registry
    contents: Mapping[str, Any]
    exact: bool = False
    """Whether to refuse data that was written for other fields, while a union picks a member."""
    notices: list[Notice] = field(default_factory=list)
    """Whoever goes on after a `Mismatch` removes those of the failed attempt."""
    traces: ChainMap[int, Any] | None = None
    """During an upgrade, where each object that it was given came from. See `_codecs/plain.py`."""

    def drop(self, names: Iterable[str]) -> None:
        """Note stored fields or attributes that the class at hand does not take."""
        self.notices += [Notice().at(name) for name in names]


class Codec:
    """Encoding is exact or raises. Decoding runs no validator on data that still fits."""

    passthrough: frozenset[type] = frozenset()
    """Types whose values are their own stored form. Callers skip the call for them."""
    verbatim = False
    """Whether a JSON scalar that this codec writes stands for itself."""
    streams = False
    """Whether `wrap_stream` may have work to do."""
    version = 1
    """The `class_version` of its class."""
    former_labels: Sequence[str] = ()
    """The names under which a union may have stored this type."""

    def __init__(self, label: str, forms: Iterable[type] = OBJECT) -> None:
        self._label = label
        self._forms = frozenset(forms)

    @property
    def label(self) -> str:
        """Names the type in messages, and among the members of a union."""
        return self._label

    @property
    def forms(self) -> frozenset[type]:
        """The JSON types that it writes, by which a union sees that members look alike."""
        return self._forms

    def accepts(self, value: Any) -> bool:
        """Check the type of the value and of its items, but not of a model's fields."""
        raise NotImplementedError

    def alternatives(self) -> Sequence[Codec]:
        """Return the codecs that do the work, if this is a union or a wrapper."""
        return [self]

    def item_codec(self, value: Any, key: Any) -> Codec | None:
        """Return the codec of an item of a container, or None if it is no such container."""
        return None

    def encode(self, value: Any, writer: Writer) -> Any:
        raise NotImplementedError

    def encode_own(self, value: Any, writer: Writer) -> Any:
        """Encode the value that an unpacker was given, which must not come back to it."""
        return self.encode(value, writer)

    def wrap_stream(self, value: Any) -> Any:
        """Return what a field should hold in place of a source that saving would use up."""
        return value

    def decode(self, data: Any, reader: Reader) -> Any:
        return self.decode_marker(data, reader)

    def decode_marker(self, data: Any, reader: Reader) -> Any:
        """Read the forms that any type may meet: those of a spec, a union or `Any`."""
        if marker_of(data) is None:
            raise self.misfit(data)
        return codec_for(Any).decode_as(self, data, reader)  # type: ignore[attr-defined]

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


def has_no_equality(value: object) -> bool:
    return not any("__eq__" in vars(cls) for cls in type(value).__mro__[:-1])


def marker_of(data: Any) -> str | None:
    kind = data.get(MARKER) if type(data) is dict else None
    return kind if type(kind) is str else None


def typed(name: str, data: Any) -> dict[str, Any]:
    """Name a built-in type that the annotation leaves open."""
    return {MARKER: "typed", "type": name, "value": data}


# By identity: annotations may be unhashable, and unions are equal whatever their order.
_compiled: dict[int, tuple[Any, Codec]] = {}


def codec_for(annotation: Any) -> Codec:
    entry = _compiled.get(id(annotation))
    if entry is None:
        # On first use, which keeps `import labox_orm` light and lets codecs refer to each other.
        from labox_orm.codec.compiler import compile_root

        if len(_compiled) > 4096:
            _compiled.clear()
        entry = _compiled[id(annotation)] = annotation, compile_root(annotation)
    return entry[1]
