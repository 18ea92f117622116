"""Where a part of a value is, for the message and the `path` of an error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

from labox_orm.core import LaboxError, SerializationError

E = TypeVar("E", bound=LaboxError)


@dataclass(slots=True)
class Location:
    """One step down from a parent. It costs little until an error needs its text."""

    template: str
    """The step as a message shows it, with `{}` for the key."""
    key: object = None
    parent: Location | None = None

    def __str__(self) -> str:
        return f"{self.parent or ''}{self.template.format(self.key)}"

    def at(self, key: object, template: str = "[{!r:.60}]") -> Location:
        return Location(template, key, self)

    def attribute(self, name: str) -> Location:
        return self.at(name, ".{}")

    @property
    def keys(self) -> tuple[str | int, ...]:
        if self.parent is None:
            return ()
        key = self.key
        return (*self.parent.keys, key if type(key) is str or type(key) is int else repr(key))

    def refusal(self, reason: str) -> SerializationError:
        """Return an error whose message goes on from this location."""
        return self.locate(SerializationError(f"{self} {reason}"))

    def locate(self, error: E) -> E:
        """Put this location in front of an error's `path`."""
        error.path = (*self.keys, *error.path)
        return error


VALUE = Location("value")
STREAM = Location("stream")
THE_VALUE = Location("the value")
"""For a caller that puts the location in front of the message itself."""
