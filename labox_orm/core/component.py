"""What unpackers, serializers and storages have in common: a permanent name."""

from __future__ import annotations

import json
from typing import TypeAlias

from labox_orm.core.errors import InvalidOptionError, SerializationError
from labox_orm.core.limits import check_name

Buffer: TypeAlias = bytes | bytearray | memoryview
"""What a serializer may return, and a storage is given."""


class Component:
    name: str
    """Recorded with everything that this component writes, so it must never change."""

    def __init__(self, *, name: str | None = None) -> None:
        if name is not None:
            self.name = name
            name_of(self)

    def __repr__(self) -> str:
        name = json.dumps(getattr(self, "name", None), ensure_ascii=False)
        return f"{type(self).__name__}({name})"


def name_of(component: Component | type[Component]) -> str:
    """Return the name of a component, or the default name of its class."""
    cls = component if isinstance(component, type) else type(component)
    if not hasattr(component, "name"):
        raise InvalidOptionError(
            f"{cls.__name__} has no name. Give it a permanent one, as in "
            f'`name = "myapp.{cls.__name__.lower()}@v1"`.'
        )
    try:
        check_name(component.name, f"The name of {cls.__name__}")
    except SerializationError as error:
        raise InvalidOptionError(str(error)) from None
    return component.name


_declared: dict[type, dict[str, Component]] = {}


def declare(kind: type[Component], component: object) -> None:
    """Make a component that a class definition names known to every registry.

    Any process that can load the class has run its definition, so it knows the component too.
    """
    if isinstance(component, kind):
        _declared.setdefault(kind, {})[name_of(component)] = component


def declared(kind: type[Component]) -> dict[str, Component]:
    return _declared.get(kind, {})
