"""Finding the methods that Pydantic's decorators have marked, on a class that is not a model.

Pydantic does not document its marks, so nothing else in the package reads them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from pydantic._internal._decorators import PydanticDescriptorProxy

from labox_orm.core import ConfigurationError

_KINDS = {
    "FieldValidatorDecoratorInfo": "field_validator",
    "ModelValidatorDecoratorInfo": "model_validator",
    "FieldSerializerDecoratorInfo": "field_serializer",
    "ComputedFieldInfo": "computed_field",
}


class Decorated(NamedTuple):
    name: str
    kind: str
    options: Any
    """The decorator's arguments, as attributes."""

    @property
    def fields(self) -> tuple[str, ...]:
        return getattr(self.options, "fields", ())


def decorated(cls: type) -> list[Decorated]:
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
    return [Decorated(name, _KINDS[type(it).__name__], it) for name, it in marks.items()]


class Info:
    """The `info` argument of a validator or a serializer, with what only the entity can tell."""

    def __init__(self, info: object, **known: object) -> None:
        self._info = info
        vars(self).update(known)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._info, name)


def has_info(arguments: tuple[Any, ...], mode: str) -> bool:
    return len(arguments) > (2 if mode == "wrap" else 1)
