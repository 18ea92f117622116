"""Making entities, and their defaults and keys."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sqlalchemy import (
    ColumnDefault,
    ColumnElement,
    and_,
)
from sqlalchemy.exc import NoResultFound
from sqlalchemy.orm import (
    InstanceState,
    Mapper,
    RelationshipProperty,
    Session,
    decl_base,
    make_transient_to_detached,
)
from sqlalchemy.orm.base import LoaderCallableStatus
from sqlalchemy.orm.collections import collection_adapter

from labox_orm.core import LaboxError

_STATE = "_sa_instance_state"
_STAND_IN = "labox_orm.stand_in"


class _MissingRowError(LaboxError, NoResultFound):
    pass


def state_if_mapped(entity: object, key: str) -> InstanceState[Any] | None:
    """Return the entity's state, if it has one yet and `key` is a mapped attribute."""
    state: InstanceState[Any] | None = vars(entity).get(_STATE)
    return state if state is not None and key in state.manager else None


def load_past_setattr(mapper: Mapper[Any]) -> None:
    """Spare each loaded row a call of the class's `__setattr__`."""

    def set_state(entity: object, state: InstanceState[Any]) -> None:
        entity.__dict__[_STATE] = state

    mapper.class_manager._state_setter = set_state


def wrap_constructor(mapper: Mapper[Any], construct: Callable[..., None]) -> None:
    """Have `construct(init, entity, ...)` called in place of `init`. No event follows that."""
    manager = mapper.class_manager
    manager.original_init = partial(construct, manager.original_init)


def is_default_constructor(init: object) -> bool:
    while inherited := getattr(init, "_sa_original_init", None):
        init = inherited
    return init is decl_base._declarative_constructor


def new_entity(mapper: Mapper[Any]) -> Any:
    """Return a transient entity, without calling its `__init__`."""
    entity = mapper.class_manager.new_instance()
    mapper.class_manager.dispatch.init(vars(entity)[_STATE], (), {})
    return entity


def is_placeholder(value: object) -> bool:
    """Say whether this is what a dataclass assigns in place of a default, from version 2.1."""
    return isinstance(value, LoaderCallableStatus)


def python_default(column: ColumnElement[Any]) -> ColumnDefault | None:
    """Return the column's default, if it needs neither SQL nor the context of a statement."""
    default = getattr(column, "default", None)
    if not isinstance(default, ColumnDefault) or default.is_clause_element:
        return None
    if default.is_scalar:
        return default
    # A function that takes no context is wrapped in one of SQLAlchemy's own.
    scope = getattr(default.arg, "__globals__", {})
    return default if scope.get("__name__") == ColumnDefault.__module__ else None


def needs_loading(state: InstanceState[Any], key: str) -> bool:
    """Say whether reading a column would run SQL. One that an INSERT left empty would not."""
    if key in state.dict or not state.has_identity:
        return False
    is_deferred = key in state.callables or state.manager[key].impl.callable_ is not None
    return key in state.expired_attributes or is_deferred


def unset(state: InstanceState[Any], key: str) -> None:
    """Take back the assignment of an attribute that had no value before."""
    if state.has_identity:
        state._expire_attributes(state.dict, [key])
    else:
        delattr(state.obj(), key)


def is_plain_join(join: ColumnElement[bool] | None, pairs: Sequence[tuple[Any, Any]]) -> bool:
    """Say whether a relationship's join equates these columns, and does nothing else."""
    if join is None or not pairs:
        return False
    return join._deannotate().compare(
        and_(*(one == other for one, other in pairs)), use_proxies=True
    )


def is_reverse(prop: RelationshipProperty[Any], other: RelationshipProperty[Any]) -> bool:
    return other in prop._reverse_property


def related_to(prop: RelationshipProperty[Any], entity: object) -> ColumnElement[bool]:
    """As `with_parent`, but the relationship's `order_by` can still name its association table."""
    return prop._with_parent(entity, alias_secondary=False)


def stand_in(mapper: Mapper[Any], primary_key: dict[str, Any]) -> Any:
    """Return a detached entity that has nothing but its key, so that it overwrites nothing."""
    entity = mapper.class_manager.new_instance()
    vars(entity).update(primary_key)
    make_transient_to_detached(entity)
    vars(entity)[_STATE].info[_STAND_IN] = True
    return entity


def is_stand_in(state: InstanceState[Any]) -> bool:
    """Say no once it has joined a session, or has been given values of its own."""
    if state.session is not None or _STAND_IN not in state.info:
        return False
    keys = {state.mapper.get_property_by_column(column).key for column in state.mapper.primary_key}
    return keys.issuperset(state.dict.keys() & state.mapper.column_attrs.keys())


def resolve_on_merge(prop: RelationshipProperty[Any]) -> None:
    """Have `merge` swap stand-ins for their rows. By itself it would insert a missing one."""

    def merge(session: Session, source: InstanceState[Any], values: Any, *rest: Any) -> None:
        merged, merged_by_key = rest[-2:]
        held = values.get(prop.key)
        members = collection_adapter(held) if prop.uselist and held is not None else [held]
        for state in (vars(member)[_STATE] for member in members if member is not None):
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
