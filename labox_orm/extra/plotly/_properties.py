"""A figure's properties as strict JSON, with patches that bring back what JSON has no form for."""

from __future__ import annotations

import base64
import math
from datetime import date, time
from decimal import Decimal
from functools import reduce
from typing import Any, TypeAlias

from labox_orm.codec import import_library, object_array
from labox_orm.core import type_key
from labox_orm.extra import _literals
from labox_orm.serializers import VALUE, Location, descend

Keys: TypeAlias = tuple[str | int, ...]
Patch: TypeAlias = tuple[Keys, str, Any]
"""Where a value is, how to rebuild it, and with what."""

# The typed arrays of plotly.js, which has none for 64-bit ints.
_TYPED = ("|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<f4", "<f8")


def flatten(value: Any, keys: Keys, patches: list[Patch], parents: tuple[int, ...] = ()) -> Any:
    """Return the value as JSON data. Patches are added inner first, the order to apply them in."""
    cls = type(value)
    if _is_json_scalar(value):
        return value
    path = reduce(Location.at, keys, VALUE)
    if cls is dict and all(type(key) is str and _is_json_scalar(key) for key in value):
        parents = descend(value, path, parents)
        return {key: flatten(item, (*keys, key), patches, parents) for key, item in value.items()}
    if cls in (list, tuple):
        items = _items(value, keys, patches, descend(value, path, parents))
        if cls is tuple:
            patches.append((keys, "tuple", None))
        return items
    if type_key(cls) == "numpy.ndarray" and value.ndim and value.size and not value.dtype.metadata:
        if value.dtype.str in _TYPED:
            patches.append((keys, "typed", None))
            return {
                "dtype": value.dtype.str[1:],
                "bdata": base64.b64encode(value.tobytes()).decode(),
                "shape": ",".join(map(str, value.shape)),
            }
        if value.dtype.kind == "O":
            items = _items(value.tolist(), keys, patches, descend(value, path, parents))
            patches.append((keys, "objects", value.shape))
            return items
        if value.dtype.kind in "biuUM":
            items = (value.astype(str) if value.dtype.kind == "M" else value).tolist()
            items = _items(items, keys, patches, parents)
            patches.append((keys, "array", value.dtype.str))
            return items
    patches.append((keys, "literal", _literals.dumps(value, path)))
    return _drawn(value)


def restore(document: dict[str, Any], patches: list[Patch]) -> None:
    for (*keys, last), kind, argument in patches:
        parent: Any = document
        for key in keys:
            parent = parent[key]
        parent[last] = _rebuilt(parent[last], kind, argument)


def _is_json_scalar(value: Any) -> bool:
    if type(value) is str:
        return value.isascii() or value.encode(errors="ignore").decode() == value
    if type(value) is float:
        return math.isfinite(value)
    return value is None or type(value) is bool or (type(value) is int and abs(value) < 2**64)


def _items(values: Any, keys: Keys, patches: list[Patch], parents: tuple[int, ...]) -> list[Any]:
    return [
        item if _is_json_scalar(item) else flatten(item, (*keys, index), patches, parents)
        for index, item in enumerate(values)
    ]


def _drawn(value: Any) -> Any:
    """Return what plotly.js is to make of a value that only its patch keeps exactly."""
    if isinstance(value, date | time):
        return value.isoformat()
    if type_key(type(value)) == "numpy.datetime64":
        return str(value)
    if type(value).__module__ == "numpy":
        value = value.tolist()
    if isinstance(value, list):
        return [_drawn(item) for item in value]
    if isinstance(value, Decimal) and value.is_finite():
        value = float(value)
    if _is_json_scalar(value):
        return value
    return None if isinstance(value, float | Decimal | dict | set | frozenset) else str(value)


def _rebuilt(data: Any, kind: str, argument: Any) -> Any:
    if kind == "tuple":
        return tuple(data)
    if kind == "literal":
        return _literals.loads(argument)
    numpy = import_library("numpy")
    if kind == "typed":
        shape = [int(length) for length in data["shape"].split(",")]
        items = base64.b64decode(data["bdata"])
        array = numpy.frombuffer(items, "<" + data["dtype"]).reshape(shape)
    elif kind == "objects":
        for _ in argument[1:]:
            data = [item for row in data for item in row]
        array = object_array(argument, data)
    else:
        array = numpy.array(data, argument)
    array.flags.writeable = False  # as plotly keeps them
    return array
