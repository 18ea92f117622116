"""Codecs for lists, sets, tuples and mappings."""

from __future__ import annotations

import gc
import inspect
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from labox_orm.codec.base import (
    MARKER,
    VALUE_NOTES,
    Codec,
    Reader,
    Writer,
    codec_for,
    marker_of,
    typed,
)
from labox_orm.codec.errors import CodecError, Mismatch, locate, too_deep
from labox_orm.core import MAX_DEPTH

SEQUENCES: dict[str, type] = {cls.__name__: cls for cls in (list, tuple, set, frozenset, deque)}
MAPPINGS: dict[str, type] = {cls.__name__: cls for cls in (dict, OrderedDict, defaultdict, Counter)}
_FACTORIES: dict[str, Any] = {
    "None": None,
    **{cls.__name__: cls for cls in (str, bytes, int, float, bool)},
    **SEQUENCES,
    **MAPPINGS,
}
_STR = frozenset([str])


class _ContainerCodec(Codec):
    """A declared class, perhaps abstract. Values of its first concrete class need no marker."""

    def __init__(self, cls: type, known: dict[str, type], items: str, form: type) -> None:
        super().__init__(f"{cls.__name__}[{items}]", [form])
        self.cls = cls
        self.concrete = {name: of for name, of in known.items() if issubclass(of, cls)}
        self.usual = next(iter(self.concrete.values()))

    def encode_other(self, value: Any, writer: Writer) -> Any:
        """Encode a value that is not of a built-in container class, as `Any` would."""
        if not isinstance(value, self.cls):
            raise self.wrong_type(value)
        data = codec_for(Any).encode(value, writer)
        # A str is a `Sequence` and a dict an `Iterable`, but their forms are not those of one.
        return {MARKER: "any", "value": data} if marker_of(data) in (None, "pairs") else data

    def marked_class(self, data: Any) -> type | None:
        return self.concrete.get(data["type"]) if marker_of(data) == "typed" else None


class CollectionCodec(_ContainerCodec):
    """A list, tuple, set or deque of one type of item."""

    def __init__(self, cls: type, item: Codec) -> None:
        super().__init__(cls, SEQUENCES, item.label, list)
        self._item = item

    def accepts(self, value: Any) -> bool:
        return isinstance(value, self.cls) and self._item.accepts_all(value)

    def item_codec(self, value: Any, key: Any) -> Codec | None:
        return self._item if type(value) in SEQUENCES.values() else None

    def encode(self, value: Any, writer: Writer) -> Any:
        cls = type(value)
        if cls is not self.usual and cls not in self.concrete.values():
            return self.encode_other(value, writer)
        writer.depth += 1
        if writer.depth > MAX_DEPTH:
            raise too_deep()
        data = self._item.encode_all(value, writer)
        writer.depth -= 1
        if cls is set or cls is frozenset:
            # Edits are found by hash, so equal sets must give equal bytes.
            data.sort(key=None if set(map(type, data)) in ({str}, {int}) else repr)
        elif cls is deque and value.maxlen is not None:
            return typed("deque", data) | {"maxlen": value.maxlen}
        return data if cls is self.usual else typed(cls.__name__, data)

    def decode(self, data: Any, reader: Reader) -> Any:
        cls: Any = self.usual
        if type(data) is cls is list:
            return self._item.decode_all(data, reader)
        options = {}
        if type(data) is not list:
            if (cls := self.marked_class(data)) is None:
                return self.decode_marker(data, reader)
            options = {"maxlen": data["maxlen"]} if "maxlen" in data else {}
            data = data["value"]
        items = self._item.decode_all(data, reader)
        try:
            value = cls(items, **options)
        except TypeError:
            raise self.misfit(data) from None
        if len(value) != len(items):
            raise Mismatch(f"the stored list has repeats, which {self.label} would lose.")
        return value


class TupleCodec(Codec):
    """A tuple of fixed length."""

    def __init__(self, items: Sequence[Codec]) -> None:
        super().__init__(f"tuple[{', '.join(item.label for item in items)}]", [list])
        self._items = items

    def accepts(self, value: Any) -> bool:
        return (
            isinstance(value, tuple)
            and len(value) == len(self._items)
            and all(codec.accepts(item) for codec, item in zip(self._items, value, strict=True))
        )

    def item_codec(self, value: Any, key: Any) -> Codec | None:
        fits = type(value) in (list, tuple) and len(value) == len(self._items)
        return self._items[key] if fits else None

    def encode(self, value: Any, writer: Writer) -> Any:
        if type(value) is not tuple:
            raise self.wrong_type(value)
        writer.depth += 1
        if writer.depth > MAX_DEPTH:
            raise too_deep()
        data = self._each("encode", value, writer)
        writer.depth -= 1
        return data

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) is not list:
            return self.decode_marker(data, reader)
        return tuple(self._each("decode", data, reader))

    def _each(self, method: str, items: Sequence[Any], state: Writer | Reader) -> list[Any]:
        if len(items) != len(self._items):
            raise Mismatch(f"{self.label} has {len(self._items)} items, not {len(items)}.")
        done: list[Any] = []
        seen = len(state.notices)
        try:
            for codec, item in zip(self._items, items, strict=True):
                as_it_is = type(item) in codec.passthrough
                done.append(item if as_it_is else getattr(codec, method)(item, state))
                if state.notices:
                    seen = locate(state.notices, seen, CodecError.at_key, len(done) - 1)
        except CodecError as error:
            error.at_key(len(done))
            raise
        return done


class MappingCodec(_ContainerCodec):
    """A mapping: a JSON object where its keys allow, else a list of pairs."""

    def __init__(self, cls: type, key: Codec, item: Codec, factory: object = None) -> None:
        super().__init__(cls, MAPPINGS, f"{key.label}, {item.label}", dict)
        self.key = key
        self._item = item
        self._factories = _FACTORIES | ({"declared": factory} if factory else {})

    def codec_at(self, key: Any) -> Codec:
        return self._item

    def item_codec(self, value: Any, key: Any) -> Codec | None:
        return self.codec_at(key) if isinstance(value, Mapping) else None

    def accepts(self, value: Any) -> bool:
        return (
            isinstance(value, Mapping)
            and isinstance(value, self.cls)
            and self.key.accepts_all(value)
            and self._item.accepts_all(value.values())
        )

    def encode(self, value: Any, writer: Writer) -> Any:
        cls = type(value)
        if cls is not self.usual and cls not in self.concrete.values():
            return self.encode_other(value, writer)
        writer.depth += 1
        if writer.depth > MAX_DEPTH:
            raise too_deep()
        data = self._encode_entries(value, writer)
        writer.depth -= 1
        if cls is defaultdict:
            return typed("defaultdict", data) | {"factory": self._factory_name(value)}
        if cls is not dict and vars(value):  # PyTorch's `state_dict()` has attributes.
            attributes = codec_for(Any).encode(vars(value), writer)
            return typed(cls.__name__, data) | {"attributes": attributes}
        return data if cls is self.usual else typed(cls.__name__, data)

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) is not dict:
            raise self.misfit(data)
        cls: Any = self.usual
        factory: Any = None
        attributes = None
        if MARKER in data and marker_of(data) not in ("pairs", None):
            if (marked := self.marked_class(data)) is None:
                return self.decode_marker(data, reader)
            attributes = data.get("attributes")
            cls, factory, data = marked, self._factories.get(data.get("factory", "")), data["value"]
        value = self._decode_entries(data, reader)
        if cls is dict:
            return value
        value = defaultdict(factory, value) if cls is defaultdict else cls(value)
        if attributes:
            vars(value).update(codec_for(Any).decode(attributes, reader))
        return value

    def _encode_entries(self, value: Mapping[Any, Any], writer: Writer) -> Any:
        done = self._values("encode", value, writer)
        if str in self.key.passthrough and MARKER not in done and _STR.issuperset(map(type, done)):
            return done
        try:
            keys = self.key.encode_all(done, writer)
        except CodecError as error:
            # The error has the position of the key, and `LaboxError.path` needs the key itself.
            error.steps.append(".keys()")
            error.keys[-1:] = CodecError("").in_key(list(done)[int(error.keys[-1])]).keys
            raise
        if _STR.issuperset(map(type, keys)) and MARKER not in keys and len(set(keys)) == len(keys):
            return dict(zip(keys, done.values(), strict=True))
        return {MARKER: "pairs", "items": list(map(list, zip(keys, done.values(), strict=True)))}

    def _decode_entries(self, data: dict[str, Any], reader: Reader) -> dict[Any, Any]:
        if MARKER not in data and str in self.key.passthrough:
            return self._values("decode", data, reader)
        if marker_of(data) == "pairs":
            pairs = data["items"]
        else:  # If this was a model when it was saved, it may have notes.
            pairs = [pair for pair in data.items() if pair[0] != MARKER]
            reader.drop(name for kind in VALUE_NOTES for name in data.get(MARKER, {}).get(kind, ()))
        keys = self.key.decode_all([key for key, _ in pairs], reader)
        try:
            entries = {key: pair[1] for key, pair in zip(keys, pairs, strict=True)}
        except TypeError:
            raise self.misfit(data) from None
        if len(entries) != len(pairs):
            raise Mismatch(f"stored keys that differ would be one key in {self.label}.")
        return self._values("decode", entries, reader)

    def _values(
        self, method: str, entries: Mapping[Any, Any], state: Writer | Reader
    ) -> dict[Any, Any]:
        done = dict(entries)
        passthrough = self._item.passthrough
        if not passthrough.issuperset(map(type, done.values())):
            seen = len(state.notices)
            try:
                for key, value in done.items():
                    if type(value) not in passthrough:
                        done[key] = getattr(self.codec_at(key), method)(value, state)
                        if state.notices:
                            seen = locate(state.notices, seen, CodecError.at_key, key)
            except CodecError as error:
                error.at_key(key)
                raise
        return done

    def _factory_name(self, value: defaultdict[Any, Any]) -> str:
        for name, factory in self._factories.items():
            if value.default_factory is factory:
                return name
        raise Mismatch(
            "the default_factory of this defaultdict could not be rebuilt. Use a built-in type, or "
            "declare it as Annotated[T, Field(default_factory=...)] on the values."
        )


def _is_unread(value: Any) -> bool:
    """Say whether this is an iterator that is known to have all its items still."""
    if inspect.isgenerator(value):
        return inspect.getgeneratorstate(value) == inspect.GEN_CREATED
    # Validating a second time wraps the iterator again, and a union may read the inner one.
    inner = (it for it in gc.get_referents(value) if _is_pydantics(it) or inspect.isgenerator(it))
    return _is_pydantics(value) and value.index == 0 and all(map(_is_unread, inner))


def _is_pydantics(value: object) -> bool:
    return type(value).__name__ in ("ValidatorIterator", "SerializationIterator")


class _Shape(NamedTuple):
    codecs: dict[str, Codec]
    required: set[str]


class TypedDictCodec(MappingCodec):
    """A TypedDict. `compile` returns the codec of each key, and the keys that are required."""

    def __init__(self, name: str, compile: Callable[[], tuple[dict[str, Codec], set[str]]]) -> None:
        super().__init__(dict, codec_for(Any), Codec(name))
        self.label = name
        self._compile = compile

    @cached_property
    def _shape(self) -> _Shape:
        return _Shape(*self._compile())

    @cached_property
    def _iterables(self) -> list[str]:
        """The keys that may be an `Iterable`, of which Pydantic's validation makes an iterator."""
        codecs = self._shape.codecs.items()
        return [key for key, it in codecs if any(one.streams for one in it.alternatives())]

    def codec_at(self, key: Any) -> Codec:
        return self._shape.codecs.get(key) or self.key

    def declares(self, key: Any) -> bool:
        return key in self._shape.codecs

    def accepts(self, value: Any) -> bool:
        return (
            isinstance(value, dict)
            and self._shape.required <= value.keys()
            and all(self.codec_at(key).accepts(item) for key, item in value.items())
        )

    def _encode_entries(self, value: Any, writer: Writer) -> Any:
        for key in self._iterables:
            if _is_unread(item := value.get(key)):
                try:
                    value[key] = list(item)  # The dict must keep what reading uses up.
                except Exception as error:
                    raise CodecError.of(error, "reading the iterator").at_key(key) from error
            elif _is_pydantics(item):
                raise CodecError(
                    "this iterator of Pydantic's has been read, perhaps by validating the value a "
                    "second time, and its items are gone. Validate it once, or pass a list."
                ).at_key(key)
        return super()._encode_entries(value, writer)

    def _values(
        self, method: str, entries: Mapping[Any, Any], state: Writer | Reader
    ) -> dict[Any, Any]:
        if missing := self._shape.required - entries.keys():
            raise Mismatch(f"{self.label} requires the key {min(missing)!r}.")
        if isinstance(state, Reader) and state.exact and entries.keys() - self._shape.codecs.keys():
            raise self.misfit(entries)
        return super()._values(method, entries, state)
