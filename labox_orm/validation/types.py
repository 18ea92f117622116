"""What an attribute may contain: its Python type, and the limits of its column.

The type comes from the `Mapped[...]` annotation, or else from the column. Its *core* is what is
left inside any `Annotated` and `| None`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from decimal import Decimal
from types import NoneType
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic import ConfigDict, Discriminator, GetPydanticSchema, TypeAdapter
from pydantic.fields import FieldInfo
from pydantic_core import PydanticKnownError
from sqlalchemy import JSON, BigInteger, Enum, Float, Integer, Numeric, SmallInteger, String
from sqlalchemy.orm import Mapped, declared_attr
from sqlalchemy.types import TypeEngine

from labox_orm.codec import (
    UNIONS,
    StorableSpec,
    annotated,
    annotations_of,
    field_types,
    resolve,
    union_of,
)
from labox_orm.orm import compat


def declared_type(cls: type, key: str) -> Any:
    """Return what stands in the attribute's `Mapped[...]`, or `Any`."""
    hint = field_types(cls, (), {key}).get(key)
    for base in cls.__mro__:
        if hint is None and isinstance(attribute := vars(base).get(key), declared_attr):
            hint = return_type(attribute.fget)
    origin = get_origin(hint)
    return get_args(hint)[0] if isinstance(origin, type) and issubclass(origin, Mapped) else Any


def return_type(function: Any) -> Any:
    hint = annotations_of(function).get("return", Any)
    return resolve(hint, function.__module__, {})


def column_type(type_: TypeEngine[Any], declared: Any) -> Any:
    """Return the type of a column's values if it says more than the declared one, else that one."""
    if isinstance(type_, Enum) and declared in (Any, str):
        return type_.enum_class or Literal[tuple(type_.enums)]
    if declared is Any and not isinstance(type_, JSON):
        # For a type that it does not know, SQLAlchemy 2.0 raises and 2.1 gives `object`.
        with suppress(NotImplementedError):
            return Any if type_.python_type is object else type_.python_type
    return declared


def core_of(annotation: Any) -> Any:
    inner = _inside(annotation)
    return annotation if inner is None else core_of(inner)


def with_core(annotation: Any, core: Any) -> Any:
    """Put another type inside the same `Annotated` and `| None`, keeping only constraints."""
    if (inner := _inside(annotation)) is None:
        return core
    if get_origin(annotation) is Annotated:
        return annotated(with_core(inner, core), list(_constraints(annotation)))
    return union_of([with_core(inner, core), NoneType])


def or_none(annotation: Any) -> Any:
    """Allow None inside `Annotated`, whose validators may give or expect it."""
    if get_origin(annotation) is Annotated:
        return annotated(or_none(get_args(annotation)[0]), get_args(annotation)[1:])
    return union_of([annotation, NoneType])


def metadata(annotation: Any, *kinds: type) -> list[Any]:
    """Return the `Annotated` items of these kinds that surround the core, innermost first."""
    if (inner := _inside(annotation)) is None:
        return []
    own = get_args(annotation)[1:] if get_origin(annotation) is Annotated else ()
    return [*metadata(inner, *kinds), *(item for item in own if isinstance(item, kinds))]


def has_spec(annotation: Any) -> bool:
    return isinstance(annotation, StorableSpec) or any(map(has_spec, get_args(annotation)))


def lazily(annotation: Callable[[], Any]) -> Any:
    """Return a type that stands for `annotation()`, which is called when a schema is built."""
    return Annotated[Any, GetPydanticSchema(lambda _, build: build.generate_schema(annotation()))]


def adapter(annotation: Any, config: ConfigDict) -> TypeAdapter[Any]:
    # In Pydantic 2, a `TypeAdapter` refuses a config for a bare model or `TypedDict`.
    return TypeAdapter(lazily(lambda: annotation), config=config)


def _inside(annotation: Any) -> Any:
    """Remove one `Annotated` or `| None`. Return None if there is neither."""
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return args[0]
    if origin in UNIONS and NoneType in args:
        return union_of([arg for arg in args if arg is not NoneType])
    return None


def _constraints(annotation: Any) -> Iterator[Any]:
    """Yield the metadata of an `Annotated`, without the aliases and defaults of any `Field`."""
    for item in get_args(annotation)[1:]:
        if not isinstance(item, FieldInfo):
            yield item
            continue
        if (tag := item.discriminator) is not None:
            yield Discriminator(tag) if isinstance(tag, str) else tag
        yield from item.metadata


class Limits(NamedTuple):
    """What fits into a column. The database would refuse the rest only at the flush."""

    length: int | None = None
    bounds: tuple[int | Decimal, int | Decimal] | None = None
    """A number must lie strictly between these."""

    def check(self, value: object) -> object:
        if self.length and isinstance(value, str) and len(value) > self.length:
            raise PydanticKnownError("string_too_long", {"max_length": self.length})
        # A NaN is passed over, since ordering that of a `Decimal` raises.
        if self.bounds and isinstance(value, int | float | Decimal) and value == value:
            low, high = self.bounds
            if value <= low:
                raise PydanticKnownError("greater_than", {"gt": low})
            if value >= high:
                raise PydanticKnownError("less_than", {"lt": high})
        return value


def limits_of(type_: TypeEngine[Any]) -> Limits:
    """Return the widest limits among a type's variants, since the database is not known yet."""
    lengths, bounds = zip(*map(_own_limits, [type_, *compat.variants(type_)]), strict=True)
    return Limits(
        max(lengths) if all(lengths) else None,
        (min(low for low, _ in bounds), max(high for _, high in bounds)) if all(bounds) else None,
    )


def _own_limits(type_: TypeEngine[Any]) -> Limits:
    if isinstance(type_, String) and not isinstance(type_, Enum):
        return Limits(length=type_.length)
    if isinstance(type_, Integer):
        size = 2 if isinstance(type_, SmallInteger) else 8 if isinstance(type_, BigInteger) else 4
        lowest = 0 if getattr(type_, "unsigned", False) else -(256**size) // 2
        return Limits(bounds=(lowest - 1, lowest + 256**size))
    if isinstance(type_, Numeric) and not isinstance(type_, Float) and type_.precision:
        # This is the least number that rounds up to a digit too many: 999.995 for `Numeric(5, 2)`.
        limit = Decimal(f"{'9' * type_.precision}.5e{-(type_.scale or 0)}")
        return Limits(bounds=(limit.copy_negate(), limit))
    return Limits()
