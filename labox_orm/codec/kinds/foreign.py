"""The codec of classes that no other codec knows."""

from __future__ import annotations

import inspect
from contextlib import suppress
from functools import cached_property
from types import NoneType
from typing import Any

from pydantic import ImportString, TypeAdapter
from pydantic_core import from_json, to_json

from labox_orm.codec.adapters import adapter_for
from labox_orm.codec.base import ALL_FORMS, Reader, Writer, marker_of, refuse_if_guarded
from labox_orm.codec.errors import Mismatch
from labox_orm.codec.introspection import comparable, has_no_equality, instance_dict
from labox_orm.codec.kinds.scalars import InstanceCodec, refuse_attributes
from labox_orm.codec.kinds.untyped import ANY
from labox_orm.codec.names import in_module
from labox_orm.codec.type_hints import has_own_schema, parts_of
from labox_orm.core import Storable, type_name


class ForeignCodec(InstanceCodec):
    """A class with a serializer, one that Pydantic knows, or a subclass of str, int or float.

    Nothing promises that the last two round-trip, so each value is loaded again and compared.
    """

    def __init__(self, cls: type, annotation: Any) -> None:
        base = next((it for it in (str, int, float) if issubclass(cls, it)), None)
        has_schema = annotation is not cls or has_own_schema(cls)
        super().__init__(cls, ALL_FORMS - {NoneType} if has_schema else [base or dict, dict])
        self._annotation = annotation
        self._base = None if has_schema else base
        self._is_dumped = has_schema or base is not None

    def encode(self, value: Any, writer: Writer) -> Any:
        if not self.accepts(value):
            raise self.wrong_type(value)
        if not self._is_dumped:
            return self._encode_untyped(value, writer)
        # A serializer of the class, or its own unpacker, comes before Pydantic.
        mark = writer.mark()
        with suppress(Mismatch):
            data = ANY.encode(value, writer)
            marker = marker_of(data)
            needless_name = marker == "instance" and type(value) is self.cls
            if marker not in (None, "pairs") and not needless_name:
                return data
        writer.rewind(mark)
        self._guard_import(writer)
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
        return ANY.encode(data, writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        if marker_of(data) not in (None, "pairs") or not self._is_dumped:
            self._wake(data)
            return super().decode(data, reader)
        self._guard_import(reader)
        try:
            return self._parse(ANY.decode(data, reader))
        except Exception:
            raise self.misfit(data) from None

    def _wake(self, data: Any) -> None:
        """Let a type that stands for a model, and imports it when it first validates, do so now.

        It gets nothing of the stored data, and so imports only what the annotation itself names.
        """
        inner: Any = data["value"] if marker_of(data) == "any" else None
        if marker_of(inner) == "instance" and in_module(inner["class"]) is None:
            with suppress(Exception):
                self._adapter.validate_python([{}])

    def _guard_import(self, state: Writer | Reader) -> None:
        if state.guarded and any(
            ImportString in (it, type(it)) for it in parts_of(self._annotation, set())
        ):
            refuse_if_guarded(state, "an ImportString would have to be imported")

    @cached_property
    def _adapter(self) -> TypeAdapter[list[Any]]:
        return adapter_for(self._annotation)

    def _encode_untyped(self, value: Any, writer: Writer) -> Any:
        try:
            return ANY.encode(value, writer)
        except Mismatch as mismatch:
            explained = mismatch.steps or isinstance(value, Storable)
            raise mismatch if explained else self._unstorable(value) from None

    def _dump(self, value: Any) -> Any:
        if self._base:
            return self._base.__getnewargs__(value)[0]
        options: dict[str, Any] = {"round_trip": True, "by_alias": True, "warnings": "error"}
        return from_json(self._adapter.dump_json([value], **options))[0]

    def _parse(self, data: Any) -> Any:
        if self._base:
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
    """Return an object's `__dict__` and its public slots."""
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
        return False  # Their `==` ignores attributes.
    return bool(one == other)
