"""Walking, copying and comparing values without their annotations.

Most of it surrounds a call of a user's function, to learn what that has changed or quoted.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import fields, is_dataclass
from datetime import datetime, time
from decimal import Decimal
from functools import cached_property
from hashlib import sha256
from typing import Any

import pydantic
from pydantic import BaseModel

from labox_orm.codec.base import PRIMITIVES


def comparable(value: Any) -> Any:
    """Describe a value as it is now. Descriptions are equal if the values and their types are."""
    cls = type(value)
    if cls in PRIMITIVES:
        return cls, value if cls is not float else value.hex()
    if isinstance(value, set | frozenset):
        return cls, frozenset(value)
    if (inner := children_of(value)) is not None:
        return cls, [(key, comparable(item)) for key, item in inner]
    if isinstance(value, datetime | time | Decimal):
        return cls, repr(value)  # Their `==` overlooks the zone and the number of digits.
    if (numpy := sys.modules.get("numpy")) and isinstance(value, numpy.ndarray | numpy.generic):
        if value.dtype.hasobject:
            return cls, comparable(value.tolist())
        data = numpy.ascontiguousarray(value).reshape(-1).view("u1")
        return cls, (value.dtype, value.shape, sha256(data).digest())
    if isinstance(value, bytearray):
        return cls, sha256(value).digest()
    return cls, _ByEquality(value)


def children_of(value: Any) -> list[tuple[Any, Any]] | None:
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


def walk_value(value: Any) -> Iterator[Any]:
    """Yield a value and all that it contains."""
    yield value
    for _, item in children_of(value) or ():
        yield from walk_value(item)


def scratch_copy(value: Any) -> Any:
    """Copy a value for a hook to work on, so that it cannot edit the original."""
    if isinstance(value, set | bytearray) or _is_array(value):
        return copy(value)
    if isinstance(value, dict):
        return with_items(value, {key: scratch_copy(item) for key, item in value.items()})
    if type(value) in (list, tuple, deque):
        return with_items(value, list(map(scratch_copy, value)))
    if isinstance(value, BaseModel) or is_dataclass(type(value)):
        twin = copy(value)
        for name, item in getattr(twin, "__dict__", {}).items():
            vars(twin)[name] = scratch_copy(item) if not name.startswith("_") else item
        return twin
    return value


def _is_array(value: Any) -> bool:
    """Say whether this is an array or a frame that can be edited, which Arrow's cannot."""
    library = type(value).__module__.partition(".")[0]
    return library in ("numpy", "pandas", "polars") and hasattr(value, "shape")


def with_items(container: Any, items: dict[Any, Any] | list[Any]) -> Any:
    """Return a container like this one, with other items."""
    if isinstance(container, dict):
        twin = copy(container)  # A copy keeps the factory of a defaultdict.
        twin.clear()
        twin.update(items)
        return twin
    if isinstance(container, deque):
        return deque(items, container.maxlen)
    cls: Any = type(container)
    return cls(items) if cls in (tuple, set, frozenset) else items


def instance_dict(obj: Any) -> dict[str, Any]:
    """Return what an object's `__dict__` has, other than cached properties."""
    return {
        name: value
        for name, value in getattr(obj, "__dict__", {}).items()
        if not (name.startswith("__") and name.endswith("__"))
        and not isinstance(getattr(type(obj), name, None), cached_property)
    }


def has_no_equality(value: object) -> bool:
    """Say whether an object is compared by identity, as a lock or a client is."""
    return not any("__eq__" in vars(cls) for cls in type(value).__mro__[:-1])


def first_difference(before: Any, after: Any) -> list[Any]:
    """Return the keys that lead to where two results of `comparable` differ."""
    old, new = before[1], after[1]
    if type(old) is type(new) is list and [it[0] for it in old] == [it[0] for it in new]:
        for (key, one), (_, other) in zip(old, new, strict=True):
            if one != other:
                return [key, *first_difference(one, other)]
    return []


def redact(message: str, value: Any) -> str:
    """Blank out what a validator's own message quotes from the value, which may be a secret."""
    if isinstance(value, pydantic.Secret | pydantic.SecretStr | pydantic.SecretBytes):
        value = value.get_secret_value()
    if not message.startswith(("Input should", "String should", "Data should", "Value should")):
        for _, item in children_of(value) or ():
            message = redact(message, item)
        if isinstance(value, str | bytes | int | float):
            for text in (repr(value), str(value)):
                message = message.replace(text, "...") if len(text) > 3 else message
    return message


class _ByEquality:
    """An object that is compared by its own equality, and by its plain public attributes."""

    def __init__(self, value: Any) -> None:
        self._value = copy(value) if _is_array(value) else value
        attributes = instance_dict(value).items()
        self._public = {
            at: repr(it) for at, it in attributes if at[0] != "_" and type(it) in PRIMITIVES
        }

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _ByEquality) or self._public != other._public:
            return False
        one, two = self._value, other._value
        if one is two:
            return True
        equal = one.equals(two) if hasattr(type(one), "equals") else one == two
        return bool(equal.all() if hasattr(equal, "all") else equal)


def is_read_only(array: Any) -> bool:
    """Say whether nothing can write to an array's memory. Pickle makes writable ones over bytes."""
    while hasattr(array, "flags") and not array.flags.writeable:
        array = array.base
    return type(array) is bytes
