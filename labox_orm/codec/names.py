"""The names of classes that have no class id, and the way back from a name without an import."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from enum import Enum
from inspect import isbuiltin
from types import ModuleType
from typing import Any
from weakref import WeakValueDictionary

from labox_orm.codec.type_hints import declares_fields

_unlisted: WeakValueDictionary[str, type] = WeakValueDictionary()
"""The classes that were found though their module does not have them, since the search is slow."""


def name_of(obj: Any) -> str:
    """Return the stored name of a class or a type variable."""
    return f"{obj.__module__}:{getattr(obj, '__qualname__', obj.__name__)}"


def can_be_named(cls: Any) -> bool:
    """Say whether instances of a class can be made from stored data without its constructor."""
    return issubclass(type(cls), type) and (
        declares_fields(cls) or issubclass(cls, Enum) or scalar_base(cls) is not None
    )


def scalar_base(cls: type) -> Any:
    """Return str, int or float for a subclass of it that is written in Python, and is no enum."""
    if issubclass(cls, Enum) or declares_fields(cls):
        return None
    built_in = next(it for it in cls.__mro__ if isbuiltin(vars(it).get("__new__")))
    return built_in if built_in in (str, int, float) else None


def in_module(name: str) -> Any:
    """Return what a loaded module has under a name, or None. A lazy module is not woken."""
    module, _, path = name.partition(":")
    found: Any = sys.modules.get(module)
    for step in path.split("."):
        if not issubclass(type(found), ModuleType | type):
            return None
        found = object.__getattribute__(found, "__dict__").get(step)
    return found


def find_class(name: str) -> Any:
    """Return the one class of this name that `can_be_named`, or None."""
    if can_be_named(found := in_module(name)) or (found := _unlisted.get(name)) is not None:
        return found
    # It may have been made in a function.
    alike = (cls for cls in subclasses_of(object) if name.endswith(cls.__qualname__))
    matches = {cls for cls in alike if can_be_named(cls) and name_of(cls) == name}
    return _unlisted.setdefault(name, matches.pop()) if len(matches) == 1 else None


def subclasses_of(base: type) -> Iterator[Any]:
    """Yield all that derive from a class, some of them more than once."""
    pending: list[type] = type.__subclasses__(base)
    while pending:
        yield (cls := pending.pop())
        pending += type.__subclasses__(cls)
