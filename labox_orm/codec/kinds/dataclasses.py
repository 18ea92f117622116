"""The codecs of dataclasses and named tuples."""

from __future__ import annotations

import dataclasses
from collections.abc import AsyncIterator, Collection, Iterator
from functools import cached_property
from typing import Any

from pydantic.fields import FieldInfo

from labox_orm.codec.base import ABSENT, MARKER, Reader, Writer
from labox_orm.codec.errors import CodecError
from labox_orm.codec.introspection import has_no_equality, scratch_copy
from labox_orm.codec.kinds.classes import ByName, ClassCodec, ClassField, encode_state
from labox_orm.codec.streams import not_in_a_field
from labox_orm.codec.type_hints import field_types, signature_of


class DataclassCodec(ClassCodec):
    """A dataclass. Its `__post_init__` runs on loading only to make what was not stored."""

    def find_fields(self) -> Iterator[ClassField]:
        declared = {field.name: field for field in dataclasses.fields(self.cls)}
        found = field_types(self.cls, self._args, declared)
        validated = vars(self.cls).get("__pydantic_fields__", {})
        variables = dict(zip(getattr(self.cls, "__parameters__", ()), self._args, strict=False))
        for name, own in declared.items():
            info = validated.get(name) or _info(found.get(name, Any), own)
            field = self.make_field(name, info, variables)
            field.derived = not own.init and info.is_required()
            yield field

    def set_field(self, obj: Any, name: str, value: Any) -> None:
        object.__setattr__(obj, name, value)

    def encode_instance(self, value: Any, writer: Writer) -> Any:
        values = {name: getattr(value, name, ABSENT) for name in self.fields}
        data = self.encode_fields(value, values, writer)
        if len(data) < len(values) and self._can_run_post_init:
            self.guard_post_init(writer)
        state = getattr(value, "__dict__", None)
        has_more = self.slots or (state and not state.keys() <= values.keys())
        if has_more and (attributes := self.attributes(value)):
            stored = encode_state(attributes, {}, writer, lambda *_: self._can_run_post_init)
            data[MARKER] = {"attributes": stored}
            if len(stored) < len(attributes):
                data[MARKER]["post_init"] = True
                self.check_post_init(value, writer)
        return data

    def build(
        self, values: ByName, notes: Any, reader: Reader, given: Collection[str], extra: Any
    ) -> Any:
        obj = object.__new__(self.cls)
        unfinished = given is not values and any(it not in given for it in self._left_to_post_init)
        if notes:
            unfinished = unfinished or "post_init" in notes
            self.restore_attributes(obj, notes, reader)
        if unfinished and self._can_run_post_init:
            self.guard_post_init(reader)
            values = values | self.attributes(obj)
            self._run_post_init(obj, values)
            remade = self._left_to_post_init.difference(given)
            values = {name: value for name, value in values.items() if name not in remade}
        for name, value in values.items():
            object.__setattr__(obj, name, value)
        return obj

    def try_post_init(self, value: Any) -> None:
        fields = {name: getattr(value, name) for name in self.fields if hasattr(value, name)}
        stored = {
            name: it for name, it in self.attributes(value).items() if not has_no_equality(it)
        }
        self._run_post_init(object.__new__(self.cls), fields | stored)

    def _run_post_init(self, obj: Any, values: ByName) -> None:
        """Run the hook on copies of the fields, which it has had its turn at before the save."""
        for name, value in values.items():
            object.__setattr__(obj, name, scratch_copy(value))
        try:
            obj.__post_init__()
        except Exception as error:
            raise CodecError.of(error, f"{self.label}.__post_init__") from error

    @cached_property
    def _left_to_post_init(self) -> set[str]:
        return {field.name for field in dataclasses.fields(self.cls) if not field.init}

    @cached_property
    def _can_run_post_init(self) -> bool:
        """Whether there is a `__post_init__` that needs no `InitVar`."""
        hook = getattr(self.cls, "__post_init__", None)
        return hook is not None and len(signature_of(hook).parameters) == 1


class NamedTupleCodec(ClassCodec):
    """A named tuple."""

    def find_fields(self) -> Iterator[ClassField]:
        found = field_types(self.cls, self._args, self.cls._fields)
        for name in self.cls._fields:
            default = self.cls._field_defaults.get(name, dataclasses.MISSING)
            info = _info(found.get(name, Any), dataclasses.field(default=default))
            yield self.make_field(name, info, {})

    def set_field(self, obj: Any, name: str, value: Any) -> None:
        # The tuple would keep an iterator that saving uses up, so a second save would be empty.
        if isinstance(source := getattr(obj, name), Iterator | AsyncIterator):
            raise not_in_a_field(source)

    def encode_instance(self, value: Any, writer: Writer) -> Any:
        data = self.encode_fields(value, dict(zip(value._fields, value, strict=True)), writer)
        if self.cls.__dictoffset__ and (attributes := self.attributes(value)):
            data[MARKER] = {"attributes": encode_state(attributes, {}, writer)}
        return data

    def build(
        self, values: ByName, notes: Any, reader: Reader, given: Collection[str], extra: Any
    ) -> Any:
        obj = tuple.__new__(self.cls, values.values())
        if notes:
            self.restore_attributes(obj, notes, reader)
        return obj


def _info(annotation: Any, field: Any) -> FieldInfo:
    """Describe a `dataclasses.Field` as Pydantic would."""
    if field.default_factory is not dataclasses.MISSING:
        default = FieldInfo(default_factory=field.default_factory)
    elif field.default is dataclasses.MISSING:
        return FieldInfo.from_annotation(annotation)
    else:
        default = field.default
    return FieldInfo.from_annotated_attribute(annotation, default)
