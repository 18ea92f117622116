"""The codecs of dataclasses and named tuples."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pydantic.fields import FieldInfo

from labox_orm.extra.pydantic._annotations import hints
from labox_orm.extra.pydantic._codec import TAG, Problem, Reader, Writer
from labox_orm.extra.pydantic._codecs.fields import Field, untyped
from labox_orm.extra.pydantic._codecs.records import (
    ABSENT,
    Record,
    attributes_of,
    encode_state,
    scratch,
)

if TYPE_CHECKING:
    from labox_orm.extra.pydantic._codecs.compiler import Compiler


class _Generic(Record):
    def __init__(self, cls: type[Any], args: Sequence[Any], compiler: Compiler) -> None:
        super().__init__(cls, compiler)
        self._args = args


class Dataclass(_Generic):
    def find_fields(self) -> Iterator[Field]:
        try:
            object.__new__(self.cls)
        except TypeError:
            raise Problem(
                f"{self.label} derives from a built-in class, whose state its fields do not hold. "
                "Give it a serializer or an unpacker of its own."
            ) from None
        declared = {field.name: field for field in dataclasses.fields(self.cls)}
        found = hints(self.cls, self._args, declared)
        validated = vars(self.cls).get("__pydantic_fields__", {})
        variables = dict(zip(getattr(self.cls, "__parameters__", ()), self._args, strict=False))
        for name, own in declared.items():
            info = validated.get(name) or _info(found.get(name, Any), own)
            field = self._compiler.field(self.cls, name, info, variables)
            field.derived = not own.init and info.is_required()
            yield field

    def replace(self, obj: Any, name: str, value: Any) -> Any:
        object.__setattr__(obj, name, value)
        return value

    def encode_own(self, value: Any, writer: Writer) -> Any:
        values = {name: getattr(value, name, ABSENT) for name in self.fields}
        data = self.encode_fields(value, values, writer)
        state = getattr(value, "__dict__", None)
        if self._slots or (state and not state.keys() <= values.keys()):
            attributes = attributes_of(value, self.fields) if state else {}
            attributes |= {at: getattr(value, at) for at in self._slots if hasattr(value, at)}
            if attributes:
                stored = encode_state(attributes, {}, lambda *_: self._can_finish, writer)
                data[TAG] = {"attributes": stored}
                if len(stored) < len(attributes):
                    data[TAG]["post_init"] = True
        return data

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) is not dict or type(notes := data.get(TAG)) is str:
            return self.decode_tag(data, reader)
        values, changed = self.decode_fields(data, reader)
        unfinished = False
        if changed is not None:
            values = self.with_defaults(values)
            unfinished = any(name not in data for name in self._left_to_post_init)
        if notes:
            unfinished = unfinished or "post_init" in notes
            for name, item in notes.get("attributes", {}).items():
                if name not in values and (self.cls.__dictoffset__ or name in self._slots):
                    values[name] = untyped(item, reader, name)
        obj = object.__new__(self.cls)
        if unfinished and self._can_finish:
            self._finish(obj, values)
            kept = data.keys() | (values.keys() - self._left_to_post_init)
            values = {name: value for name, value in values.items() if name in kept}
        for name, value in values.items():
            object.__setattr__(obj, name, value)
        return obj

    def _finish(self, obj: Any, values: dict[str, Any]) -> None:
        for name, value in values.items():
            object.__setattr__(obj, name, scratch(value))
        try:
            obj.__post_init__()
        except Exception as error:
            raise Problem.of(error, f"{self.label}.__post_init__") from error

    @cached_property
    def _left_to_post_init(self) -> set[str]:
        return {field.name for field in dataclasses.fields(self.cls) if not field.init}

    @cached_property
    def _can_finish(self) -> bool:
        """Whether there is a `__post_init__` that needs no `InitVar`."""
        hook = getattr(self.cls, "__post_init__", None)
        return hook is not None and len(inspect.signature(hook).parameters) == 1

    @cached_property
    def _slots(self) -> list[str]:
        """The slots that are not fields."""
        return [
            name
            for base in self.cls.__mro__
            for name, slot in vars(base).items()
            if inspect.ismemberdescriptor(slot) and name not in self.fields and name[:2] != "__"
        ]


class Named(_Generic):
    """A named tuple."""

    def find_fields(self) -> Iterator[Field]:
        found = hints(self.cls, self._args, self.cls._fields)
        for name in self.cls._fields:
            default = self.cls._field_defaults.get(name, dataclasses.MISSING)
            info = _info(found.get(name, Any), dataclasses.field(default=default))
            yield self._compiler.field(self.cls, name, info)

    def encode_own(self, value: Any, writer: Writer) -> Any:
        return self.encode_fields(value, dict(zip(value._fields, value, strict=True)), writer)

    def decode(self, data: Any, reader: Reader) -> Any:
        if type(data) is not dict or type(data.get(TAG)) is str:
            return self.decode_tag(data, reader)
        values, changed = self.decode_fields(data, reader)
        values = values if changed is None else self.with_defaults(values)
        return tuple.__new__(self.cls, values.values())


def _info(annotation: Any, field: Any) -> FieldInfo:
    if field.default_factory is not dataclasses.MISSING:
        default = FieldInfo(default_factory=field.default_factory)
    elif field.default is dataclasses.MISSING:
        return FieldInfo.from_annotation(annotation)
    else:
        default = field.default
    return FieldInfo.from_annotated_attribute(annotation, default)
