"""The fields of models, dataclasses and named tuples, and what old bodies need to fit them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any

import pydantic
from pydantic import AliasChoices, AliasPath, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from labox_orm.core._errors import type_name
from labox_orm.extra.pydantic._annotations import annotated, has_classes
from labox_orm.extra.pydantic._codec import Codec, Mismatch, Problem, Reader, codec_for
from labox_orm.extra.pydantic._codecs.foreign import adapter_for

_VALIDATORS: dict[str, Callable[[Any], Any]] = {
    "before": pydantic.BeforeValidator,
    "after": pydantic.AfterValidator,
    "plain": pydantic.PlainValidator,
    "wrap": pydantic.WrapValidator,
}


@dataclass
class Field:
    name: str
    info: FieldInfo
    annotation: Any
    """With its constraints, specs and validators."""
    codec: Codec
    derived: bool = False
    """Whether it is left to `__post_init__`, and so may be absent."""

    def aliases(self) -> Iterator[list[Any]]:
        """Yield the paths at which an older body may hold this field."""
        alias = self.info.validation_alias
        choices = alias.choices if isinstance(alias, AliasChoices) else [alias]
        for choice in (*choices, self.info.alias, self.info.serialization_alias):
            if choice is not None:
                yield choice.path if isinstance(choice, AliasPath) else [choice]

    def validate(self, value: Any) -> Any:
        try:
            return self._adapter.validate_python([value], strict=False, by_name=True)[0]
        except Exception as error:
            raise invalid(error, skip=1).at(self.name) from None

    @cached_property
    def _adapter(self) -> TypeAdapter[list[Any]]:
        return adapter_for(self.annotation)


def invalid(error: Exception, *, skip: int = 0) -> Mismatch:
    """Describe a failed validation without the values, which may be secrets."""
    if isinstance(error, ValidationError):
        first = error.errors(include_input=False, include_url=False)[0]
        mismatch = Mismatch(f"the stored value is not valid: {first['msg']:.200}.")
        for key in first["loc"][skip:][::-1]:
            mismatch.at_key(key) if isinstance(key, int) else mismatch.at(key)
    else:
        mismatch = Mismatch(f"validating the stored value raised {type_name(type(error))}.")
    return mismatch


def untyped(data: Any, reader: Reader, name: str) -> Any:
    try:
        return codec_for(Any).decode(data, reader)
    except Problem as problem:
        problem.at(name)
        raise


def with_decorators(cls: type, name: str, info: FieldInfo) -> Any:
    """Return a field's annotation, with the class's validators and serializer for it."""
    metadata = list(info.metadata)
    if (decorators := getattr(cls, "__pydantic_decorators__", None)) is not None:
        for found in decorators.field_validators.values():
            if name in found.info.fields or "*" in found.info.fields:
                metadata.append(_VALIDATORS[found.info.mode](found.func))
        for found in decorators.field_serializers.values():
            if name in found.info.fields and found.info.mode == "plain":
                # Only a type that nothing else can store is dumped with it, and then checked.
                unbound = "self" in inspect.signature(found.func).parameters
                function = partial(found.func, None) if unbound else found.func
                metadata.append(pydantic.PlainSerializer(function, return_type=Any))
    return annotated(info.annotation, metadata)


def migrations(cls: type) -> Sequence[Callable[[Any], Any]]:
    """Return the class's `model_validator(mode="before")`s, in the order in which they run."""
    decorators = getattr(cls, "__pydantic_decorators__", None)
    found = decorators.model_validators.values() if decorators else ()
    return [partial(_migrate, it.func) for it in found if it.info.mode == "before"][::-1]


def _migrate(function: Callable[..., Any], data: Any) -> Any:
    info = SimpleNamespace(context=None, config=None, mode="python", data=None, field_name=None)
    takes_info = len(inspect.signature(function).parameters) > 1
    try:
        data = function(data, info) if takes_info else function(data)
        return dict(data if isinstance(data, Mapping) else vars(data))
    except Exception as error:
        raise invalid(error) from error


def convert(annotation: Any, data: Any, reader: Reader, mismatch: Mismatch) -> Any:
    """Validate a whole body that was written for another type expression."""
    if not has_classes(annotation):  # a class has tried that already, field by field
        with suppress(Mismatch, ValidationError):
            value = codec_for(Any).decode(data, reader)
            return adapter_for(annotation).validate_python([value], strict=False)[0]
    raise mismatch
