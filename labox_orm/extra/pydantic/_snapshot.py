"""Tells whether a user's function has changed a value, be it in place or by returning another."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Mapping
from copy import copy
from dataclasses import fields, is_dataclass
from datetime import datetime, time
from decimal import Decimal
from hashlib import sha256
from typing import Any

from pydantic import BaseModel

from labox_orm.extra.pydantic._codec import SCALARS


def snapshot(value: Any) -> Any:
    """Describe a value as it is now. Descriptions are equal if the values and their types are."""
    cls = type(value)
    if cls in SCALARS:
        return cls, value if cls is not float else value.hex()
    if isinstance(value, set | frozenset):
        return cls, frozenset(value)
    if (inner := contents_of(value)) is not None:
        return cls, [(key, snapshot(item)) for key, item in inner]
    if isinstance(value, datetime | time | Decimal):
        return cls, repr(value)  # their equality overlooks a zone and a number of digits
    if (numpy := sys.modules.get("numpy")) and isinstance(value, numpy.ndarray | numpy.generic):
        if value.dtype.hasobject:
            return cls, snapshot(value.tolist())
        data = numpy.ascontiguousarray(value).reshape(-1).view("u1")
        return cls, (value.dtype, value.shape, sha256(data).digest())
    if isinstance(value, bytearray):
        return cls, sha256(value).digest()
    return cls, _Frame(value) if hasattr(cls, "equals") else value


def contents_of(value: Any) -> list[tuple[Any, Any]] | None:
    """Return the items of a container, a model or a dataclass, by key, index or name."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | deque | set | frozenset):
        return list(enumerate(value))
    if isinstance(value, BaseModel):
        return [*vars(value).items(), *(value.__pydantic_extra__ or {}).items()]
    if is_dataclass(type(value)):
        return [(field.name, getattr(value, field.name, None)) for field in fields(value)]
    return None


def first_difference(before: Any, after: Any) -> list[Any]:
    """Return the keys that lead to where two snapshots differ."""
    old, new = before[1], after[1]
    if type(old) is type(new) is list and [it[0] for it in old] == [it[0] for it in new]:
        for (key, one), (_, other) in zip(old, new, strict=True):
            if one != other:
                return [key, *first_difference(one, other)]
    return []


class _Frame:
    """A frame or a table, whose `==` compares cell by cell."""

    def __init__(self, value: Any) -> None:
        # Arrow's tables cannot be edited, and copying one would serialize it.
        self._value = value if type(value).__module__.startswith("pyarrow") else copy(value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frame) and bool(self._value.equals(other._value))
