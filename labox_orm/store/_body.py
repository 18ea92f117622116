"""A value together with the manifest that it came from, and whether it has been edited since."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from labox_orm.store._model import Manifest
from labox_orm.store._reader import Origin
from labox_orm.store._value_type import ValueType


@dataclass(slots=True, eq=False)
class Body:
    value: Any
    value_type: ValueType | None
    manifest: Manifest
    origin: Origin | None
    """None after unpickling, until the entity is in a session again."""
    immutable: bool
    fixed: dict[str, Any]
    """The values of large contents that cannot change, which need not be hashed again."""
    fingerprint: object = None
    """What the unedited value serializes to in this process, once that is known."""
    has_streams: bool = False
    readable: bool = True
    """False if saving has consumed an iterable in the value, which must then be loaded anew."""
    watched: bool = False
    """Whether a read of the attribute need not be noted."""
    assigned: bool = False
    """Whether the value is an object that the program assigned, and not one that was loaded."""

    @property
    def size(self) -> int:
        return sum(content.size for content in self.manifest.contents)
