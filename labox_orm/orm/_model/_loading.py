"""Whether an entity can load what it lacks, and keeping it from trying where it cannot."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from sqlalchemy import event
from sqlalchemy.exc import MissingGreenlet, UnboundExecutionError
from sqlalchemy.orm import InstanceState
from sqlalchemy.orm.attributes import instance_state
from sqlalchemy.orm.exc import DetachedInstanceError

from labox_orm.store._waiting import is_awaited

NOT_LOADED = (DetachedInstanceError, MissingGreenlet)


def is_async(state: InstanceState[Any]) -> bool:
    try:
        return state.session is not None and state.session.get_bind(state.mapper).dialect.is_async
    except UnboundExecutionError:
        return False


def can_load(state: InstanceState[Any]) -> bool:
    return state.session is not None and (is_awaited() or not is_async(state))


@contextmanager
def reading(state: InstanceState[Any]) -> Iterator[None]:
    """Let the application's code read an entity: nothing is flushed, and no driver is misused.

    A load that an `AsyncSession` cannot make here raises one of `NOT_LOADED` before it begins.
    """
    if state.session is None:  # a new entity may lead to others that are in one
        state = next((other for other in _relatives(state) if other.session is not None), state)
    if (session := state.session) is None:
        yield
        return

    def refuse(execution: object) -> NoReturn:
        raise MissingGreenlet("An AsyncSession cannot load an attribute here.")

    if is_refused := not can_load(state):
        event.listen(session, "do_orm_execute", refuse)
    try:
        with session.no_autoflush:
            yield
    finally:
        if is_refused:
            event.remove(session, "do_orm_execute", refuse)


def _relatives(state: InstanceState[Any]) -> Iterator[InstanceState[Any]]:
    for prop in state.mapper.relationships:
        held = state.dict.get(prop.key)
        if held is not None and not prop.uselist:
            yield instance_state(held)
        elif isinstance(held, list | set | dict):
            yield from map(instance_state, held.values() if isinstance(held, dict) else held)
