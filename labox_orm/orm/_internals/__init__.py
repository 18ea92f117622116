"""Everything that leans on what SQLAlchemy does not document, for versions 2.0 and 2.1."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, Literal

from sqlalchemy import (
    Column,
)
from sqlalchemy.orm import (
    ColumnProperty,
    InstanceState,
    InstrumentedAttribute,
    Mapper,
    Session,
    SessionTransaction,
    mapperlib,
)
from sqlalchemy.types import TypeEngine


def specialize(instance: object, subclass: type) -> None:
    """Give an attribute or a property that SQLAlchemy has made a subclass's behaviour."""
    instance.__class__ = subclass


def set_type(column: Column[Any], type_: TypeEngine[Any]) -> None:
    column.type = type_
    vars(column).pop("comparator", None)


def column_properties(mapper: Mapper[Any]) -> list[ColumnProperty[Any]]:
    """Return what `mapper.column_attrs` would, without configuring every mapper."""
    return [prop for prop in mapper._props.values() if isinstance(prop, ColumnProperty)]


def keep_out_of_clear_mappers(mapper: Mapper[Any]) -> None:
    """Spare a registry from the `clear_mappers()` that applications call between their tests."""
    mapperlib._mapper_registries.pop(mapper.registry, None)


def forget_dependency(mapper: Mapper[Any], on: Mapper[Any]) -> None:
    """Let the application's `registry.configure()` work without `cascade=True`, as before."""
    mapper.registry._dependencies.discard(on.registry)
    on.registry._dependents.discard(mapper.registry)


def wrap_validator(mapper: Mapper[Any], key: str, wrap: Callable[[Any], Any]) -> None:
    if key in mapper.validators:
        validator, options = mapper.validators[key]
        mapper.validators = mapper.validators.union({key: (wrap(validator), options)})


def column_value(state: InstanceState[Any], key: str) -> Any:
    """Return what the column holds, loading the row if need be, but never the body."""
    return InstrumentedAttribute.__get__(state.manager[key], state.obj(), None)  # type: ignore[call-overload]


def changes(state: InstanceState[Any]) -> dict[str, Any]:
    """Return the attributes set since the last flush, each with its old value or `NO_VALUE`."""
    return state.committed_state


def is_flushing(session: Session) -> bool:
    return session._flushing


def autoflush(session: Session) -> None:
    session._autoflush()


Occasion = Literal["flush", "savepoint", "commit"]
_OCCASIONS: dict[str, Occasion] = {"": "flush", "_begin": "savepoint", "_prepare_impl": "commit"}


def before_looking_for_changes(session: Session, look: Callable[[Session, Occasion], None]) -> None:
    """Call back whenever this session asks whether it has anything to flush, except in autoflush.

    Events would not do. None is sent by a flush that finds nothing, before a savepoint, or after
    the application's own `before_commit` and `before_flush` listeners.
    """
    cls, in_autoflush = type(session), False
    get_session: Any = weakref.ref(session)

    def autoflush() -> None:
        nonlocal in_autoflush
        outer, in_autoflush = in_autoflush, True
        try:
            cls._autoflush(get_session())
        finally:
            in_autoflush = outer

    def is_clean() -> bool:
        session = get_session()
        if not in_autoflush and (occasion := _occasion(session._transaction)):
            look(session, occasion)
        return cls._is_clean(session)

    vars(session).update(_autoflush=autoflush, _is_clean=is_clean)


def is_committing(session: Session) -> bool:
    return _occasion(session.get_nested_transaction() or session.get_transaction()) == "commit"


def _occasion(transaction: SessionTransaction | None) -> Occasion | None:
    step = transaction and transaction._current_fn
    return _OCCASIONS.get(step.__name__ if step else "")


def is_user_refresh(context: Any) -> bool:
    return getattr(context, "refresh_state", None) is not None and bool(
        context.load_options._is_user_refresh
    )
