"""The type of an attribute: read from its `Mapped[...]` annotation, or else from its column."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from decimal import Decimal
from types import NoneType
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic import ConfigDict, Discriminator, GetPydanticSchema, TypeAdapter
from pydantic.fields import FieldInfo
from pydantic_core import PydanticKnownError
from sqlalchemy import JSON, BigInteger, Enum, Float, Integer, Numeric, SmallInteger, String
from sqlalchemy.orm import Mapped, declared_attr
from sqlalchemy.types import TypeEngine

from labox_orm.codec import UNIONS, StorableSpec, annotated, field_types, resolve, union_of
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
    hint = getattr(function, "__annotations__", {}).get("return", Any)
    return resolve(hint, function.__module__, {})


def column_type(type_: TypeEngine[Any], declared: Any) -> Any:
    """Return the type of a column's values, where it says more than the declared one."""
    if isinstance(type_, Enum) and declared in (Any, str):
        return type_.enum_class or Literal[tuple(type_.enums)]
    if declared is not Any or isinstance(type_, JSON):
        return declared
    try:
        return Any if type_.python_type is object else type_.python_type
    except NotImplementedError:
        return Any


def core_of(annotation: Any) -> Any:
    """Return the type inside any `Annotated` and `| None`."""
    *_, core = _layers(annotation)
    return core


def with_core(annotation: Any, core: Any) -> Any:
    """Put another type inside the same `Annotated` and `| None`, keeping only constraints."""
    inner = _inside(annotation)
    if inner is None:
        return core
    if get_origin(annotation) is Annotated:
        return annotated(with_core(inner, core), list(_constraints(annotation)))
    return union_of([with_core(inner, core), NoneType])


def or_none(annotation: Any) -> Any:
    """Allow None inside `Annotated`, whose validators may give or expect it."""
    if get_origin(annotation) is Annotated:
        return annotated(or_none(get_args(annotation)[0]), get_args(annotation)[1:])
    return union_of([annotation, NoneType])


def metadata(annotation: Any) -> list[Any]:
    layers = [layer for layer in _layers(annotation) if get_origin(layer) is Annotated]
    return [item for layer in reversed(layers) for item in get_args(layer)[1:]]


def has_spec(annotation: Any) -> bool:
    return isinstance(annotation, StorableSpec) or any(map(has_spec, get_args(annotation)))


def field_info(annotation: Any) -> FieldInfo:
    """Return what the annotation's `Field(...)` calls say, such as an alias."""
    found = [item for item in metadata(annotation) if isinstance(item, FieldInfo)]
    return FieldInfo.from_annotation(annotated(Any, found))


def lazily(annotation: Callable[[], Any]) -> Any:
    return Annotated[Any, GetPydanticSchema(lambda _, build: build.generate_schema(annotation()))]


def adapter(annotation: Any, config: ConfigDict) -> TypeAdapter[Any]:
    # Wrapped, since a `TypeAdapter` refuses a config for a model or a `TypedDict`.
    return TypeAdapter(lazily(lambda: annotation), config=config)


def _layers(annotation: Any) -> Iterator[Any]:
    while annotation is not None:
        yield annotation
        annotation = _inside(annotation)


def _inside(annotation: Any) -> Any:
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return args[0]
    if origin in UNIONS and NoneType in args:
        return union_of([arg for arg in args if arg is not NoneType])
    return None


def _constraints(annotation: Any) -> Iterator[Any]:
    for item in get_args(annotation)[1:]:
        if not isinstance(item, FieldInfo):
            yield item
            continue
        if (tag := item.discriminator) is not None:
            yield Discriminator(tag) if isinstance(tag, str) else tag
        yield from item.metadata


class Limits(NamedTuple):
    length: int | None = None
    bounds: tuple[int | Decimal, int | Decimal] | None = None
    """A number must lie between these."""

    def check(self, value: object) -> object:
        if self.length and isinstance(value, str) and len(value) > self.length:
            raise PydanticKnownError("string_too_long", {"max_length": self.length})
        if self.bounds and isinstance(value, int | float | Decimal) and value == value:
            low, high = self.bounds
            if value <= low:
                raise PydanticKnownError("greater_than", {"gt": low})
            if value >= high:
                raise PydanticKnownError("less_than", {"lt": high})
        return value


def limits_of(type_: TypeEngine[Any]) -> Limits:
    """Return the widest limits among a type's variants, since the database is not known yet."""
    variants = [type_, *compat.variants(type_)]
    lengths = [length for it in variants if (length := _length(it))]
    bounds = [pair for it in variants if (pair := _bounds(it))]
    widest = None
    if len(bounds) == len(variants):
        widest = min(low for low, _ in bounds), max(high for _, high in bounds)
    return Limits(max(lengths) if len(lengths) == len(variants) else None, widest)


def _length(type_: TypeEngine[Any]) -> int | None:
    return type_.length if isinstance(type_, String) and not isinstance(type_, Enum) else None


def _bounds(type_: TypeEngine[Any]) -> tuple[int | Decimal, int | Decimal] | None:
    if isinstance(type_, Integer):
        bits = (
            16 if isinstance(type_, SmallInteger) else 64 if isinstance(type_, BigInteger) else 32
        )
        lowest = 0 if getattr(type_, "unsigned", False) else -(2 ** (bits - 1))
        return lowest - 1, lowest + 2**bits
    if isinstance(type_, Numeric) and not isinstance(type_, Float) and type_.precision:
        # The least that rounds up to a digit too many: 999.995 for `Numeric(5, 2)`.
        limit = Decimal(f"{'9' * type_.precision}.5e{-(type_.scale or 0)}")
        return limit.copy_negate(), limit
    return None
