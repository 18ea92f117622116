"""Checks that a tree of dicts, lists and scalars has only what a format gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from labox_orm.core import MAX_DEPTH, SerializationError
from labox_orm.serializers.errors import ValuePath, check_utf8, wrong_type

# Python and pydantic-core both refuse to parse longer numbers.
MAX_DIGITS = 4299

_QUICK_DEPTH = 12
# Up to this length a loop is faster than a pass in C.
_SHORT = 12


@dataclass(frozen=True)
class PlainFormat:
    """What a format keeps. Types count exactly, since a subclass would load as its parent."""

    takes: str
    """A sentence for messages, which says what the format keeps."""
    scalars: frozenset[type]
    keys: frozenset[type]
    ints: range = range(1 - 10**MAX_DIGITS, 10**MAX_DIGITS)
    int_limit: str = f"{MAX_DIGITS} digits"

    def has_plain_types(self, value: Any, depth: int = _QUICK_DEPTH) -> bool:
        """Return True if a shallow value has only the format's types. If not, `check` decides.

        This is several times faster than `check`.
        """
        scalars, cls = self.scalars, type(value)
        if cls is dict:
            keys = self.keys
            for key in value:
                if type(key) not in keys:
                    return False
            value = value.values()
        elif cls is not list:
            return cls in scalars
        elif len(value) > _SHORT and scalars.issuperset(map(type, value)):
            return True
        for item in value:
            if type(item) not in scalars and not (depth and self.has_plain_types(item, depth - 1)):
                return False
        return True

    def check(self, value: Any, path: ValuePath, parents: tuple[int, ...] = ()) -> None:
        """Raise for the first thing in the value that the format would reject or change."""
        cls = type(value)
        if cls is list:
            parents = descend(value, path, parents)
            for index, item in enumerate(value):
                self.check(item, path.at(index), parents)
        elif cls is dict:
            parents = descend(value, path, parents)
            for key, item in value.items():
                self._check_key(key, path)
                self.check(item, path.at(key), parents)
        else:
            self.check_scalar(value, path, self.scalars)

    def _check_key(self, key: object, path: ValuePath) -> None:
        try:
            self.check_scalar(
                key, ValuePath("The key {0[0]!r:.60} of {0[1]}", (key, path)), self.keys
            )
        except SerializationError as error:
            error.path = (*path.at(key).keys, "[key]")  # Pydantic marks a key in the same way.
            raise

    def check_scalar(self, value: Any, path: ValuePath, allowed: frozenset[type]) -> None:
        cls = type(value)
        if cls not in allowed:
            raise wrong_type(value, path, self.takes)
        if cls is str:
            check_utf8(value, path)
        elif cls is int and not self.ints.start <= value < self.ints.stop:
            raise path.refusal(
                f"is an int of more than {self.int_limit}. Store it as text or as bytes."
            )


def descend(container: object, path: ValuePath, parents: tuple[int, ...]) -> tuple[int, ...]:
    """Return the ids of a container and its parents. Refuse a cycle, or too deep a value."""
    if id(container) in parents:
        raise path.refusal("contains itself, and cannot be stored. Break the cycle.")
    if len(parents) >= MAX_DEPTH:
        message = f"{path!s:.80}... is nested more than {MAX_DEPTH} levels deep. Flatten the value."
        raise path.locate(SerializationError(message))
    return (*parents, id(container))
