"""Several assignments as one step, which the model validators judge at its end."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from sqlalchemy.orm import NO_VALUE, InstanceState

from labox_orm.validation.fields import Fields

ANY = object()


class Trial:
    """Values that an entity shows without any event, so that a refusal leaves no trace."""

    def __init__(self, state: InstanceState[Any]) -> None:
        self.values: dict[str, Any] = {}
        self._shown, self._hidden = state.dict, dict[str, Any]()

    def show(self, values: Mapping[str, Any]) -> None:
        for key, value in values.items():
            self._hidden.setdefault(key, self._shown.get(key, NO_VALUE))
            self.values[key] = self._shown[key] = value

    def withdraw(self) -> None:
        for key, value in self._hidden.items():
            if value is NO_VALUE:
                self._shown.pop(key, None)
            else:
                self._shown[key] = value


class Step:
    def __init__(self) -> None:
        self.validated: dict[str, object] = {}
        """The values that a constructor is about to assign."""
        self.trial: Trial | None = None

    def has_validated(self, key: str, value: object) -> bool:
        if key not in self.validated:
            return False
        expected = self.validated.pop(key)
        return expected is value or expected is ANY


steps: dict[InstanceState[Any], Step] = {}


@contextmanager
def one_step(state: InstanceState[Any]) -> Iterator[Step]:
    if state in steps:  # an assignment has set off a flush
        yield steps[state]
        return
    step = steps[state] = Step()
    try:
        yield step
    finally:
        del steps[state]


@contextmanager
def undoing_backrefs(fields: Fields, state: InstanceState[Any]) -> Iterator[None]:
    """Take a refused entity out of its relatives' collections, from where it would be saved."""
    try:
        yield
    except Exception:
        for key in fields.relations.keys() & state.dict.keys():
            delattr(state.obj(), key)
        raise
