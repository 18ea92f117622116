"""The methods that Pydantic's decorators have marked on an entity, and how to call them.

Pydantic 2 does not document its marks, and applies them only to its own models. So they are found
here, and turned into `Annotated` metadata, which Pydantic accepts on any type.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import pydantic
from pydantic._internal._decorators import PydanticDescriptorProxy
from pydantic_core import PydanticUndefined

from labox_orm.codec import signature_of
from labox_orm.core import ConfigurationError
from labox_orm.validation.types import return_type

VALIDATORS = {
    "before": pydantic.BeforeValidator,
    "after": pydantic.AfterValidator,
    "wrap": pydantic.WrapValidator,
    "plain": pydantic.PlainValidator,
}

_KINDS = {
    "FieldValidatorDecoratorInfo": "field_validator",
    "ModelValidatorDecoratorInfo": "model_validator",
    "FieldSerializerDecoratorInfo": "field_serializer",
    "ComputedFieldInfo": "computed_field",
}


class MarkedMethod(NamedTuple):
    cls: type
    name: str
    kind: str
    options: Any
    """The decorator's arguments, as attributes."""

    @property
    def keys(self) -> set[str]:
        """The fields that the decorator names, where "*" stands for all."""
        return set(getattr(self.options, "fields", ()))

    def as_validator(self, other_fields: Callable[[], dict[str, Any]]) -> Any:
        """Return a field validator whose `info.data` includes `other_fields()`."""

        @wraps(validator := getattr(self.cls, self.name))
        def validate(*arguments: Any) -> Any:
            if self._has_info(arguments):
                info = arguments[-1]
                arguments = (*arguments[:-1], _AmendedInfo(info, data=other_fields() | info.data))
            return validator(*arguments)

        return VALIDATORS[self.options.mode](validate)

    def as_serializer(self, key: str, entity: Callable[[], object]) -> Any:
        """Return a serializer for one field, which calls the method on `entity()`."""

        def serialize(*arguments: Any) -> Any:
            if self._has_info(arguments):
                arguments = (*arguments[:-1], _AmendedInfo(arguments[-1], field_name=key))
            return getattr(entity(), self.name)(*arguments)

        # Pydantic passes `info` only if the signature asks for it. Binding removes `self`.
        bound = inspect.getattr_static(self.cls, self.name).__get__(object(), self.cls)
        serialize.__signature__ = signature_of(bound)  # type: ignore[attr-defined]
        if (returns := self.options.return_type) is PydanticUndefined:
            returns = return_type(bound)
        kind = pydantic.WrapSerializer if self.options.mode == "wrap" else pydantic.PlainSerializer
        return kind(serialize, returns, self.options.when_used)

    def _has_info(self, arguments: tuple[Any, ...]) -> bool:
        return len(arguments) > (2 if self.options.mode == "wrap" else 1)


def marked_methods(cls: type) -> list[MarkedMethod]:
    """Return the marked methods, those of base classes first."""
    marks = {
        name: value.decorator_info
        for base in reversed(cls.__mro__)
        for name, value in vars(base).items()
        if isinstance(value, PydanticDescriptorProxy)
    }
    for name, options in marks.items():
        if type(options).__name__ not in _KINDS:
            raise ConfigurationError(
                f"{cls.__name__}.{name} has a decorator that entities do not support. Use "
                f"one of: {', '.join(_KINDS.values())}."
            )
    return [MarkedMethod(cls, name, _KINDS[type(it).__name__], it) for name, it in marks.items()]


class _AmendedInfo:
    """The `info` argument of a validator or a serializer, with what only the entity can tell."""

    def __init__(self, info: object, **known: object) -> None:
        vars(self).update(known, _info=info)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._info, name)
