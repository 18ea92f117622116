"""A value together with the manifest that it was loaded from or saved as."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from labox_orm.db import Manifest
from labox_orm.store.read.content import Origin


@dataclass(slots=True, eq=False)
class LoadedValue:
    value: Any
    manifest: Manifest
    origin: Origin | None
    """None if it has been pickled."""
    immutable: bool
    fixed: dict[str, Any]
    """The values of large contents that cannot change, which need not be hashed again."""
    has_streams: bool = False
    dropped: tuple[str, ...] = ()
    """The paths of stored fields that today's class did not take."""
    readable: bool = True
    """False if saving has consumed an iterable in the value, which must then be loaded anew."""
    edited: bool | None = False
    """In a pickle, whether the value has an unsaved edit. None if the pickle does not say."""

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # Release 1 pickled other fields.
        known = {"dropped": (), "edited": None} | state[1]
        for name in self.__slots__:
            setattr(self, name, known[name])

    @property
    def size(self) -> int:
        return sum(content.size for content in self.manifest.contents)
