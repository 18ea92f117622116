"""Reading and changing an entity's state, and making entities."""

from __future__ import annotations

from typing import Any

from sqlalchemy.exc import NoResultFound
from sqlalchemy.orm import (
    InstanceState,
    InstrumentedAttribute,
    Mapper,
    RelationshipProperty,
    Session,
    make_transient_to_detached,
)
from sqlalchemy.orm.base import LoaderCallableStatus
from sqlalchemy.orm.collections import collection_adapter

from labox_orm.core import LaboxError

STATE = "_sa_instance_state"
_STAND_IN = "labox_orm.stand_in"


class _MissingRowError(LaboxError, NoResultFound):
    """A stand-in was merged whose row does not exist."""


def state_if_mapped(entity: object, key: str) -> InstanceState[Any] | None:
    """Return the entity's state, if it has one yet and `key` is a mapped attribute."""
    state: InstanceState[Any] | None = vars(entity).get(STATE)
    return state if state is not None and key in state.manager else None


def new_entity(mapper: Mapper[Any]) -> Any:
    """Return a transient entity, without calling its `__init__`."""
    entity = mapper.class_manager.new_instance()
    mapper.class_manager.dispatch.init(vars(entity)[STATE], (), {})
    return entity


def is_placeholder(value: object) -> bool:
    """Say whether this is what a dataclass assigns instead of a default, from SQLAlchemy 2.1 on."""
    return isinstance(value, LoaderCallableStatus)


def column_value(state: InstanceState[Any], key: str) -> Any:
    """Return the raw attribute, loading the row if need be, but never the stored value."""
    return InstrumentedAttribute.__get__(state.manager[key], state.obj(), None)  # type: ignore[call-overload]


def changes(state: InstanceState[Any]) -> dict[str, Any]:
    """Return the attributes set since the last flush, each with its old value or `NO_VALUE`."""
    return state.committed_state


def needs_loading(state: InstanceState[Any], key: str) -> bool:
    """Say whether reading a column would run SQL. One that an INSERT left empty would not."""
    if key in state.dict or not state.has_identity:
        return False
    is_deferred = key in state.callables or state.manager[key].impl.callable_ is not None
    return key in state.expired_attributes or is_deferred


def get_again(session: Session, state: InstanceState[Any]) -> Any:
    """Return the entity of a state that has lost it to the garbage collector, or None."""
    return session.get(state.mapper, state.identity, identity_token=state.identity_token)


def unset(state: InstanceState[Any], key: str) -> None:
    """Take back the assignment of an attribute that had no value before."""
    if state.has_identity:
        state._expire_attributes(state.dict, [key])
    else:
        delattr(state.obj(), key)


def stand_in(mapper: Mapper[Any], primary_key: dict[str, Any]) -> Any:
    """Return a detached entity that has nothing but its key, so that it overwrites nothing."""
    entity = mapper.class_manager.new_instance()
    vars(entity).update(primary_key)
    make_transient_to_detached(entity)
    vars(entity)[STATE].info[_STAND_IN] = True
    return entity


def is_stand_in(state: InstanceState[Any]) -> bool:
    """Say whether `stand_in` made it, and it has not joined a session or got values since."""
    if state.session is not None or _STAND_IN not in state.info:
        return False
    keys = {state.mapper.get_property_by_column(column).key for column in state.mapper.primary_key}
    return keys.issuperset(state.dict.keys() & state.mapper.column_attrs.keys())


def resolve_on_merge(prop: RelationshipProperty[Any]) -> None:
    """Have `merge` swap stand-ins for their rows. By itself it would insert a missing one."""

    def merge(session: Session, source: InstanceState[Any], values: Any, *rest: Any) -> None:
        *_, merged, merged_by_key = rest
        related = values.get(prop.key)
        members = collection_adapter(related) if prop.uselist and related is not None else [related]
        for state in (vars(member)[STATE] for member in members if member is not None):
            if state not in merged and is_stand_in(state):
                row = merged_by_key.get(state.key)
                merged[state] = session.get(state.mapper, state.identity) if row is None else row
                if merged[state] is None:
                    raise _MissingRowError(
                        f"{prop}: the ref names the {state.class_.__name__} with the key "
                        f"{state.identity}, which does not exist. Roll back, and save it first."
                    )
        type(prop).merge(prop, session, source, values, *rest)

    prop.merge = merge  # type: ignore[assignment,method-assign]
