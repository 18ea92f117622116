"""Values that are stored as the arguments that make them, most of them from other libraries.

They are known by name, so that no library is imported before one of its values is loaded.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from pydantic_core import MISSING

from labox_orm.core import needs_extra, type_key
from labox_orm.serializers import decode_zone, encode_zone


class Composite(NamedTuple):
    """How to take the arguments from a value, and how to make the value from them."""

    take: Callable[[Any], list[Any]]
    make: Callable[..., Any]


def composite_name(value: Any, *, object_arrays: bool) -> str | None:
    """Return the key of a value in `COMPOSITES`, or None if it has none."""
    if value is MISSING:
        return "pydantic.MISSING"
    name = type_key(type(value))
    if name == "numpy.ndarray" and not (object_arrays and value.dtype == object):
        return None
    return name if name in COMPOSITES else None


def is_numpy_number(value: Any) -> bool:
    return type(value).__module__ == "numpy" and type(value).__name__ in _NUMBERS


def import_library(name: str) -> Any:
    with needs_extra(name):
        return import_module(name)


def object_array(shape: list[int], items: list[Any]) -> Any:
    return import_library("numpy").fromiter(items, object, len(items)).reshape(shape)


def _number(name: str) -> Composite:
    def make(item: bool | float) -> Any:
        return getattr(import_library("numpy"), name)(item)

    return Composite(lambda value: [value.item()], make)


def _ticks(value: Any) -> list[Any]:
    return [int(value.asm8.view("i8")), value.unit]


def _timestamp(ticks: int, unit: str, zone: list[Any] | None) -> Any:
    naive = import_library("pandas").Timestamp(import_library("numpy").datetime64(ticks, unit))
    return naive.tz_localize("UTC").tz_convert(decode_zone(zone)) if zone else naive


def _timedelta(ticks: int, unit: str) -> Any:
    return import_library("pandas").Timedelta(import_library("numpy").timedelta64(ticks, unit))


_NUMBERS = (
    *("bool", "float16", "float32", "float64"),
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
)

COMPOSITES: dict[str, Composite] = {
    "datetime.timezone": Composite(lambda value: [encode_zone(value)], decode_zone),
    "re.Pattern": Composite(lambda value: [value.pattern, value.flags], re.compile),
    "pydantic.MISSING": Composite(lambda value: [], lambda: MISSING),
    **{f"numpy.{name}": _number(name) for name in _NUMBERS},
    "numpy.ndarray": Composite(lambda value: [list(value.shape), list(value.flat)], object_array),
    "pandas.NAType": Composite(lambda value: [], lambda: import_library("pandas").NA),
    "pandas.NaTType": Composite(lambda value: [], lambda: import_library("pandas").NaT),
    "pandas.Timestamp": Composite(
        lambda value: [*_ticks(value), value.tz and encode_zone(value.tz)], _timestamp
    ),
    "pandas.Timedelta": Composite(_ticks, _timedelta),
    "pandas.Period": Composite(
        lambda value: [value.ordinal, value.freqstr],
        lambda ordinal, freq: import_library("pandas").Period(ordinal=ordinal, freq=freq),
    ),
    "pandas.Interval": Composite(
        lambda value: [value.left, value.right, value.closed],
        lambda left, right, closed: import_library("pandas").Interval(left, right, closed),
    ),
}
