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

from labox_orm.orm import compat
from labox_orm.store import Route, is_awaited

NOT_LOADED = (DetachedInstanceError, MissingGreenlet)

KEYED = "labox_orm.keyed"
"""Marks, in its state's `info`, an entity that was made from input with a primary key."""


def may_have_row(state: InstanceState[Any]) -> bool:
    """Say whether an entity awaits a `merge`, after which a row supplies what it lacks."""
    return state.transient and KEYED in state.info


def is_async(state: InstanceState[Any]) -> bool:
    try:
        return (
            state.session is not None and Route.of(state.session, state).reader().dialect.is_async
        )
    except UnboundExecutionError:
        return False


def _can_load(state: InstanceState[Any]) -> bool:
    return state.session is not None and (is_awaited() or not is_async(state))


def load_expired(state: InstanceState[Any]) -> None:
    """Load the expired columns if that is possible. Reading one of them loads them all."""
    expired = state.expired_attributes.intersection(state.mapper.column_attrs.keys())
    if expired and _can_load(state):
        with guarded_loads(state):
            compat.column_value(state, min(expired))


@contextmanager
def without_defaults(state: InstanceState[Any]) -> Iterator[None]:
    """Raise one of `NOT_LOADED` for what the input has left out, if a row may have it."""
    if not may_have_row(state):
        yield
        return

    def refuse(*_: object) -> NoReturn:
        raise DetachedInstanceError("The attribute is not known until the entity is merged.")

    before = dict(state.callables)
    state.callables = dict.fromkeys(state.mapper.attrs.keys() - state.dict.keys(), refuse)
    try:
        yield
    finally:
        state.callables = before


@contextmanager
def guarded_loads(state: InstanceState[Any]) -> Iterator[None]:
    """Let the application's code read an entity: nothing is flushed, and no driver is misused.

    A load that an `AsyncSession` cannot make here raises one of `NOT_LOADED` before it begins.
    """
    # A new entity has no session, but the code may follow it to entities that have one.
    if state.session is None:
        state = next((other for other in _relatives(state) if other.session is not None), state)
    if (session := state.session) is None:
        yield
        return

    def refuse(execution: object) -> NoReturn:
        raise MissingGreenlet("An AsyncSession cannot load an attribute here.")

    if is_refused := not _can_load(state):
        event.listen(session, "do_orm_execute", refuse)
    try:
        with session.no_autoflush:
            yield
    finally:
        if is_refused:
            event.remove(session, "do_orm_execute", refuse)


def _relatives(state: InstanceState[Any]) -> Iterator[InstanceState[Any]]:
    for prop in state.mapper.relationships:
        value = state.dict.get(prop.key)
        if value is not None and not prop.uselist:
            yield instance_state(value)
        elif isinstance(value, list | set | dict):
            yield from map(instance_state, value.values() if isinstance(value, dict) else value)
