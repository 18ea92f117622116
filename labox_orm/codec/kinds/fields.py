"""The fields of models, dataclasses and named tuples, with their aliases and validators."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cached_property, partial
from typing import Any, cast, get_args

import pydantic
from pydantic import AliasChoices, AliasPath, TypeAdapter
from pydantic.fields import FieldInfo
from typing_extensions import TypedDict

from labox_orm.codec.adapters import validation_mismatch, validator_for
from labox_orm.codec.base import Codec
from labox_orm.codec.type_hints import annotated, config_of, with_self

_VALIDATORS: dict[str, Callable[[Any], Any]] = {
    "before": pydantic.BeforeValidator,
    "after": pydantic.AfterValidator,
    "plain": pydantic.PlainValidator,
    "wrap": pydantic.WrapValidator,
}
CONSTRAINED: dict[Any, type] = {
    **dict.fromkeys([pydantic.PastDate, pydantic.FutureDate], date),
    **dict.fromkeys([pydantic.PastDatetime, pydantic.FutureDatetime], datetime),
    **dict.fromkeys([pydantic.AwareDatetime, pydantic.NaiveDatetime], datetime),
}
"""Pydantic's classes that only constrain the values of another class."""
_INPUT_VALIDATORS = (pydantic.BeforeValidator, pydantic.PlainValidator, pydantic.WrapValidator)
# These are the prefixes of the settings that bear on the values of a class's fields.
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
        """Yield the paths at which older data may have this field."""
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
        # In a TypedDict, a validator finds the earlier fields in `info.data`, as in the class.
        names = list(getattr(self.owner, "__pydantic_fields__", ()))
        earlier = names[: names.index(self.name)] if self.name in names else []
        types = dict.fromkeys(earlier, Any) | {self.name: with_self(self.annotation, self.owner)}
        fields = cast(Any, TypedDict)("Fields", types, total=False)
        config = config_of(self.owner)
        settings = {key: it for key, it in config.items() if key.startswith(_SETTINGS)}
        fields.__pydantic_config__ = settings | {"arbitrary_types_allowed": True}
        return TypeAdapter(fields)


def with_decorators(cls: type, name: str, info: FieldInfo) -> Any:
    """Return a field's annotation, with the class's validators and serializer for it."""
    metadata = list(info.metadata)
    if (decorators := getattr(cls, "__pydantic_decorators__", None)) is not None:
        for found in decorators.field_validators.values():
            if name in found.info.fields or "*" in found.info.fields:
                metadata.append(_VALIDATORS[found.info.mode](found.func))
        for found in decorators.field_serializers.values():
            if name in found.info.fields and found.info.mode == "plain":
                # `ForeignCodec` uses it, for a type that nothing else can store.
                unbound = "self" in inspect.signature(found.func).parameters
                function = partial(found.func, None) if unbound else found.func
                metadata.append(pydantic.PlainSerializer(function, return_type=Any))
    return annotated(info.annotation, metadata)


def model_validators(cls: type, mode: str) -> Sequence[Callable[..., Any]]:
    """Return the class's `model_validator`s of one mode, in the order of their definition."""
    decorators = getattr(cls, "__pydantic_decorators__", None)
    found = decorators.model_validators.values() if decorators else ()
    return [it.func for it in found if it.info.mode == mode]


def flatten_metadata(metadata: Sequence[Any]) -> list[Any]:
    """Replace each `Field()` in the metadata of an `Annotated` with its constraints."""
    return [
        it
        for entry in metadata
        for it in (entry.metadata if isinstance(entry, FieldInfo) else [entry])
    ]
