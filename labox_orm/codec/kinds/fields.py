"""The fields of models, dataclasses and named tuples, and what old bodies need to fit them."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast, get_args

import pydantic
from pydantic import AliasChoices, AliasPath, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo
from typing_extensions import TypedDict

from labox_orm.codec.adapters import validator_for
from labox_orm.codec.base import Codec, CodecError, Mismatch, Reader, codec_for, locate
from labox_orm.codec.type_hints import annotated, with_self
from labox_orm.core import type_name

_VALIDATORS: dict[str, Callable[[Any], Any]] = {
    "before": pydantic.BeforeValidator,
    "after": pydantic.AfterValidator,
    "plain": pydantic.PlainValidator,
    "wrap": pydantic.WrapValidator,
}


_INPUT_VALIDATORS = (pydantic.BeforeValidator, pydantic.PlainValidator, pydantic.WrapValidator)
# The settings of a class that bear on the values of its fields.
_SETTINGS = ("str_", "use_enum_values", "allow_inf_nan", "coerce_numbers_to_str", "regex_engine")


@dataclass
class ClassField:
    owner: type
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

    @property
    def has_validators(self) -> bool:
        """Whether a validator sees the field's input before its type does."""
        return any(isinstance(it, _INPUT_VALIDATORS) for it in get_args(self.annotation))

    def validate(self, value: Any, earlier: Mapping[str, Any]) -> Any:
        """Validate a value as the class would, whose validators may look at earlier fields."""
        given = {**earlier, self.name: value}
        try:
            return validator_for(self._adapter).validate_python(
                given, strict=False, by_name=True, from_attributes=False
            )[self.name]
        except Exception as error:
            raise validation_mismatch(error, value, skip=1) from None

    @cached_property
    def _adapter(self) -> TypeAdapter[Any]:
        names = list(getattr(self.owner, "__pydantic_fields__", ()))
        earlier = names[: names.index(self.name)] if self.name in names else []
        types = dict.fromkeys(earlier, Any) | {self.name: with_self(self.annotation, self.owner)}
        fields = cast(Any, TypedDict)("Fields", types, total=False)
        config = getattr(self.owner, "model_config", getattr(self.owner, "__pydantic_config__", {}))
        settings = {key: it for key, it in config.items() if key.startswith(_SETTINGS)}
        fields.__pydantic_config__ = settings | {"arbitrary_types_allowed": True}
        return TypeAdapter(fields)


def validation_mismatch(error: Exception, value: Any, *, skip: int = 0) -> Mismatch:
    """Describe a failed validation without the values, which may be secrets."""
    if type(error) in (ValueError, AssertionError):  # which is how a validator refuses
        return Mismatch(f"the stored value is not valid: {redact(str(error), value):.200}.")
    if not isinstance(error, ValidationError):
        return Mismatch(f"validating the stored value raised {type_name(type(error))}.")
    first = error.errors(include_input=False, include_url=False)[0]
    mismatch = Mismatch(f"the stored value is not valid: {redact(first['msg'], value):.200}.")
    for key in first["loc"][skip:][::-1]:
        mismatch.at_key(key) if isinstance(key, int) else mismatch.at(key)
    return mismatch


def decode_attribute(codec: Codec | None, data: Any, reader: Reader, name: str) -> Any:
    """Decode what is no field, with `None` for one that has no annotation."""
    seen = len(reader.notices)
    try:
        value = (codec or codec_for(Any)).decode(data, reader)
    except CodecError as error:
        error.at(name)
        raise
    locate(reader.notices, seen, CodecError.at, name)
    return value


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


def model_validators(cls: type, mode: str) -> Sequence[Callable[..., Any]]:
    """Return the class's `model_validator`s of one mode, in the order of their definition."""
    decorators = getattr(cls, "__pydantic_decorators__", None)
    found = decorators.model_validators.values() if decorators else ()
    return [it.func for it in found if it.info.mode == mode]
