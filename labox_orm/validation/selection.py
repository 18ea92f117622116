"""Pydantic's `include` and `exclude`, applied across relationships."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple


class Selection(NamedTuple):
    """What is asked for at one level of a dump."""

    include: Any = None
    exclude: Any = None

    def within(self, *names: Any, by_default: bool = True) -> Selection | None:
        """Return the selection inside the part that has these names. None if it is left out."""
        include, exclude = _entry(self.include, names), _entry(self.exclude, names)
        is_included = by_default if self.include is None else include is not None
        if not is_included or exclude is True:
            return None
        return Selection(None if include is True else include, exclude)


def _entry(spec: Any, names: tuple[Any, ...]) -> Any:
    """Return None for a part that is not named, True for all of it, or else what is inside."""
    found = None
    for name in (*names, "__all__") if spec else ():
        entry = spec.get(name) if isinstance(spec, Mapping) else name in spec
        if entry is not None and entry is not False:
            entry = True if entry is ... else entry
            found = entry if found is None else _merged(found, entry)
    return found


def _merged(one: Any, other: Any) -> Any:
    if one is True or other is True:
        return one
    one, other = (it if isinstance(it, Mapping) else dict.fromkeys(it, True) for it in (one, other))
    return {**other, **one}
