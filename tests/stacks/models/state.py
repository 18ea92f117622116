"""A strict comparison that shares no code with the library."""

from collections import deque
from dataclasses import fields, is_dataclass
from datetime import datetime, time
from enum import Enum
from functools import cached_property

from pydantic import BaseModel, SecretBytes, SecretStr


def state(value):
    """Describe a value by its class and all that it has, since `==` overlooks much of that."""
    cls = type(value)
    if isinstance(value, BaseModel):
        inner = {
            "fields": _attributes(value),
            "set": sorted(value.model_fields_set),
            "extra": state(value.__pydantic_extra__),
            "private": _by_name(value.__pydantic_private__ or {}),
        }
    elif is_dataclass(cls):
        inner = _by_name({it.name: getattr(value, it.name, ...) for it in fields(value)})
        inner |= _attributes(value)
    elif isinstance(value, dict):
        inner = [(state(key), state(item)) for key, item in value.items()]
    elif isinstance(value, list | tuple | deque):
        inner = list(map(state, value))
    elif isinstance(value, set | frozenset):
        inner = sorted(map(state, value), key=repr)
    elif isinstance(value, datetime | time):
        # Pydantic's own class for a fixed offset loads as Python's, which is equal to it.
        inner = value.isoformat(), value.fold, getattr(value.tzinfo, "key", None)
    elif isinstance(value, SecretStr | SecretBytes):
        inner = value.get_secret_value()
    else:
        inner = value if isinstance(value, Enum) else repr(value)
    return cls, inner


def _attributes(value):
    found = getattr(value, "__dict__", {}).items()
    return _by_name(
        {at: it for at, it in found if type(getattr(type(value), at, None)) is not cached_property}
    )


def _by_name(items):
    return {name: state(item) for name, item in items.items()}
