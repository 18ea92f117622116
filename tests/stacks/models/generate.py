"""Instances of any model, dataclass or TypedDict, made from its annotations."""

import dataclasses
import typing
from collections import abc
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from functools import cache
from random import Random
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, get_args, get_origin
from uuid import UUID

from pydantic import BaseModel, TypeAdapter
from typing_extensions import get_type_hints, is_typeddict

LEAVES = {
    str: ["text", "é ☃", "2024-05-01", ""],
    int: [1, 7, 2**40],
    float: [0.5, 1.0, 3],
    bool: [True, False],
    bytes: [b"AAEC"],
    Decimal: [Decimal("1.10")],
    datetime: [datetime(2024, 5, 1, 12, 0, 0, 5, UTC)],
    date: [date(2024, 5, 1)],
    time: [time(12, 30)],
    timedelta: [timedelta(seconds=1.5)],
    UUID: [UUID("7e57a110-0000-4000-8000-000000000001")],
    NoneType: [None],
    Any: [1, "text", None, {"a": [1.5, {"__labox__": "ref"}]}],
}
CANDIDATES = ["https://example.org/a.png", "urn:oid:1.2.3", *(it[0] for it in LEAVES.values())]
SURPRISES = [None, "a_newer_literal", 1.5, {"type": "newer", "n": [1]}, [{"type": "newer"}, None]]


class NoData(Exception):
    """The annotation stands for no data, as that of a function or a client does."""


class Generator:
    """With `raw`, nested models are dicts as in a reply. With `wild`, the reply is off its spec."""

    def __init__(self, seed, *, raw=False, wild=False, fill=0.6):
        self.random = Random(seed)
        self.raw, self.wild, self.fill = raw, wild, fill
        self.variables = {}

    def instance(self, cls, depth=0):
        given = self.fields(cls, depth)
        is_raw = self.raw and issubclass(cls, BaseModel)
        return cls.model_construct(**given) if is_raw else cls(**given)

    def fields(self, cls, depth):
        given, choices = {}, set()
        is_wild = self.wild and issubclass(cls, BaseModel)
        for name, (annotation, required, choice) in declared(cls).items():
            if choice in choices or not (required or self.random.random() < self.fill - depth / 4):
                continue
            choices |= {choice} - {None}
            if is_wild and self.random.random() < 0.25:
                if self.random.random() < 0.8:
                    given[name] = self.random.choice(SURPRISES)
                continue
            try:
                given[name] = self.value(annotation, depth + 1, required)
            except NoData:
                if required:
                    raise
        if getattr(cls, "model_config", {}).get("extra") == "allow" and is_wild:
            given["newer_field"] = self.random.choice(SURPRISES)
        return given

    def value(self, annotation, depth, required=False):
        origin, args = get_origin(annotation) or annotation, get_args(annotation)
        if depth > 12:
            raise NoData
        if origin is Annotated and args[0] in (str, int):
            return constrained(annotation)
        if origin in (Annotated, typing.Required, typing.NotRequired):
            return self.value(args[0], depth, required)
        if origin in (typing.Union, UnionType):
            return self.member([it for it in args if not (required and it is NoneType)], depth)
        if origin is Literal:
            return self.random.choice(args)
        if isinstance(origin, typing.TypeVar):
            return self.value(self.variables.get(origin) or origin.__bound__ or Any, depth + 1)
        if dataclasses.is_dataclass(origin) and args:
            self.variables |= zip(origin.__parameters__, args, strict=False)
        if hasattr(origin, "__value__"):
            return self.value(origin.__value__, depth + 1)
        if hasattr(origin, "get_model_klass"):  # FHIR's annotations stand for their models.
            origin = origin.get_model_klass()
        if origin is object or not isinstance(origin, type):
            origin = Any
        if origin in LEAVES:
            return self.random.choice(LEAVES[origin])
        if issubclass(origin, Enum):
            return self.random.choice(list(origin))
        if is_typeddict(origin) or (self.raw and issubclass(origin, BaseModel)):
            return self.fields(origin, depth)
        if issubclass(origin, BaseModel) or dataclasses.is_dataclass(origin):
            return self.instance(origin, depth)
        return self.container(origin, args, depth)

    def member(self, members, depth):
        for member in self.random.sample(members, len(members)):
            try:
                return self.value(member, depth)
            except NoData:
                continue
        raise NoData

    def container(self, origin, args, depth):
        count = self.random.choice([1, 2]) if depth < 3 else int(depth < 7)
        if origin in (dict, abc.Mapping):
            key, item = args or (str, Any)
            return {self.value(key, depth): self.value(item, depth + 1) for _ in range(count)}
        if origin is tuple and args and ... not in args:
            return tuple(self.value(arg, depth) for arg in args)
        if origin in (list, tuple, set, frozenset, abc.Sequence, abc.Iterable):
            items = [self.value(args[0] if args else Any, depth) for _ in range(count)]
            return origin(items) if origin.__module__ == "builtins" else items
        if origin.__name__ == "SequenceNotStr":
            return ["text"]
        return str(constrained(origin)) if self.raw else constrained(origin)  # It is a URL.


def constrained(annotation):
    if (key := id(annotation)) not in _valid:
        _valid[key] = annotation, _first_valid(annotation)
    if not (found := _valid[key][1]):
        raise NoData
    return found[0]


_valid = {}


def _first_valid(annotation):
    for candidate in ("text", *CANDIDATES):
        try:
            return [TypeAdapter(annotation).validate_python(candidate)]
        except Exception:
            continue
    return []


@cache
def declared(cls):
    """Return for each input its annotation, whether it is required, and what it is a choice of."""
    if issubclass(cls, BaseModel):
        if any("ForwardRef" in repr(it.annotation) for it in cls.model_fields.values()):
            cls.model_rebuild()
        found = {}
        for name, info in cls.model_fields.items():
            notes = info.json_schema_extra if isinstance(info.json_schema_extra, dict) else {}
            required = notes.get("element_required") or notes.get("one_of_many_required")
            found[info.alias or name] = (
                info.annotation,
                bool(required or info.is_required()),
                notes.get("one_of_many"),
            )
        return found
    try:
        hints = get_type_hints(cls, include_extras=True)
    except NameError:
        hints = {}
    if is_typeddict(cls):
        if not hints and cls.__annotations__:
            raise NoData
        return {
            name: (it, name in cls.__required_keys__ or get_origin(it) is typing.Required, None)
            for name, it in hints.items()
        }
    return {
        it.name: (hints.get(it.name, Any), it.default is it.default_factory, None)
        for it in dataclasses.fields(cls)
        if it.init and not it.name.startswith("_")
    }
