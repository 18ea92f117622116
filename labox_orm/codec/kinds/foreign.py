"""The codec of classes that no other codec knows."""

from __future__ import annotations

import inspect
from functools import cached_property
from typing import Any

from pydantic import ConfigDict, TypeAdapter
from pydantic_core import from_json, to_json

from labox_orm.codec.base import (
    PRIMITIVES,
    Mismatch,
    Reader,
    Writer,
    codec_for,
    has_no_equality,
    marker_of,
)
from labox_orm.codec.introspection import comparable, instance_dict
from labox_orm.codec.kinds.scalars import InstanceCodec, refuse_attributes
from labox_orm.core import Storable, type_name


def adapter_for(annotation: Any) -> TypeAdapter[list[Any]]:
    # In a list, since Pydantic takes no config for a model or a dataclass at the top.
    return TypeAdapter(list[annotation], config=ConfigDict(arbitrary_types_allowed=True))


class ForeignCodec(InstanceCodec):
    """Uses the class's serializer or else Pydantic, whose work is checked value by value."""

    def __init__(self, cls: type, annotation: Any) -> None:
        super().__init__(cls)
        self._annotation = annotation
        self._base = next((base for base in (str, int, float) if issubclass(cls, base)), None)
        self._has_schema = annotation is not cls or hasattr(cls, "__get_pydantic_core_schema__")

    @property
    def forms(self) -> frozenset[type]:
        if self._has_schema:
            return PRIMITIVES - {type(None)} | {list, dict}
        return frozenset([self._base or dict, dict])

    def encode(self, value: Any, writer: Writer) -> Any:
        if not self.accepts(value):
            raise self.wrong_type(value)
        if not (self._has_schema or self._base):
            return self._encode_untyped(value, writer)
        mark = writer.mark()
        try:
            data = codec_for(Any).encode(value, writer)
            if marker_of(data) not in (None, "pairs"):
                return data
        except Mismatch:
            pass
        writer.rewind(mark)
        try:
            data = self._dump(value)
            twin = self._parse(data)
            exact = _same(twin, value)
            lost = _lost_attributes(value, twin)
        except Exception as error:
            raise self._unstorable(value) from error
        if not exact:
            raise self._unstorable(value)
        refuse_attributes(value, lost)
        return codec_for(Any).encode(data, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        if marker_of(data) not in (None, "pairs") or not (self._has_schema or self._base):
            return super().decode(data, reader)
        try:
            return self._parse(codec_for(Any).decode(data, reader))
        except Exception:
            raise self.misfit(data) from None

    @cached_property
    def _adapter(self) -> TypeAdapter[list[Any]]:
        return adapter_for(self._annotation)

    def _encode_untyped(self, value: Any, writer: Writer) -> Any:
        try:
            return codec_for(Any).encode(value, writer)
        except Mismatch as mismatch:
            explained = mismatch.steps or isinstance(value, Storable)
            raise mismatch if explained else self._unstorable(value) from None

    def _dump(self, value: Any) -> Any:
        if self._base and not self._has_schema:
            return self._base.__getnewargs__(value)[0]
        options: dict[str, Any] = {"round_trip": True, "by_alias": True, "warnings": "error"}
        return from_json(self._adapter.dump_json([value], **options))[0]

    def _parse(self, data: Any) -> Any:
        if self._base and not self._has_schema:
            if type(data) is not self._base:
                raise TypeError(self.label)
            return self.cls(data)
        return self._adapter.validate_json(to_json([data]), strict=False)[0]

    def _unstorable(self, value: Any) -> Mismatch:
        return Mismatch(
            f"nothing stores the class {type_name(type(value))} exactly. Name a serializer with "
            "StorableSpec(serializer=...), or add one for it to Registry(serializers=[...])."
        )


def _lost_attributes(value: Any, twin: Any) -> list[str]:
    """Name what a class's `==` has overlooked. A private attribute that differs may be a cache."""
    theirs = _state(twin)
    return [
        name
        for name, item in _state(value).items()
        if name not in theirs
        or (
            not name.startswith("_")
            and not has_no_equality(item)
            and comparable(item) != comparable(theirs[name])
        )
    ]


def _state(value: Any) -> dict[str, Any]:
    slots = (
        name
        for base in type(value).__mro__
        if "__slots__" in vars(base)
        for name, slot in vars(base).items()
        if inspect.ismemberdescriptor(slot) and not name.startswith("_")
    )
    return instance_dict(value) | {at: getattr(value, at) for at in slots if hasattr(value, at)}


def _same(one: Any, other: Any) -> bool:
    if type(one) is not type(other):
        return False
    if has_no_equality(one):
        return one.__getstate__() is not None and bool(one.__getstate__() == other.__getstate__())
    if isinstance(one, str | int | float) and one.__getstate__() != other.__getstate__():
        return False  # their equality ignores attributes
    return bool(one == other)
