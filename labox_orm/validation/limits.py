"""What a column's type can hold, which a database would otherwise refuse only at the flush."""

from __future__ import annotations

from decimal import Decimal
from typing import Any, NamedTuple

from pydantic_core import PydanticKnownError
from sqlalchemy import BigInteger, Enum, Float, Integer, Numeric, SmallInteger, String
from sqlalchemy.types import TypeEngine

from labox_orm.orm import compat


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
