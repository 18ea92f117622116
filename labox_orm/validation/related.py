"""Finding the members of a relationship, with as little loading as the dump allows."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import InstanceState, PassiveFlag, Session
from sqlalchemy.orm.attributes import get_history, instance_state

from labox_orm.orm import compat
from labox_orm.validation.fields import RelationField, key_of, primary_key
from labox_orm.validation.refs import UNLOADED

_NEVER_LAZY = ("raise", "raise_on_sql", "noload", None)


class Identity(tuple[Any, ...]):
    """The primary key of a related row that is not loaded."""


def members(
    state: InstanceState[Any], field: RelationField, session: Session | None, *, load: bool
) -> list[Any] | None:
    """Return the related entities or their identities, or None if only a session could tell."""
    # A relationship that has been assigned is newer than its foreign key, which the flush will set.
    is_assigned = field.key in state.dict and field.key in compat.changes(state)
    if field.by_primary_key and not is_assigned:
        return _by_foreign_key(state, field, session if load else None)
    if field.key in state.dict:
        return _listed(field, state.dict[field.key])
    if not state.has_identity:
        is_unknown = field.key in state.info.get(UNLOADED, ()) or any(
            state.dict.get(key) is not None for key in field.foreign_keys
        )
        return None if is_unknown else []
    if session is None:
        return None
    if load and field.prop.lazy not in _NEVER_LAZY:
        return _listed(field, getattr(state.obj(), field.key))
    if load:
        found = list(session.scalars(_query(state, field, field.prop.entity)).unique())
    else:
        rows = session.execute(_keys(state, field), bind_arguments={"mapper": field.target})
        found = [Identity(row) for row in rows]
    # A backref may have changed the collection without loading it.
    flags = PassiveFlag.PASSIVE_NO_INITIALIZE | PassiveFlag.INCLUDE_PENDING_MUTATIONS
    added, _, deleted = get_history(state.obj(), field.key, flags)
    changed = {identity_of(member) for member in (*added, *deleted)}
    return [member for member in found if identity_of(member) not in changed] + list(added)


def identity_of(member: object) -> tuple[Any, ...] | None:
    """Return the primary key that a member has or has been given, without loading anything."""
    if isinstance(member, Identity):
        return member
    state = instance_state(member)
    keys = primary_key(state.mapper)
    if state.identity is not None:
        return tuple(map(state.dict.get, keys, state.identity))
    identity = tuple(getattr(member, key) for key in keys)
    return None if any(item is None for item in identity) else identity


def _listed(field: RelationField, value: Any) -> list[Any]:
    if not field.prop.uselist:
        return [] if value is None else [value]
    return list(value.values() if isinstance(value, dict) else value)


def _by_foreign_key(
    state: InstanceState[Any], field: RelationField, session: Session | None
) -> list[Any]:
    entity = state.obj()
    values = {remote: getattr(entity, key) for key, remote in field.foreign_keys.items()}
    identity = Identity(values[key] for key in primary_key(field.target))
    if any(item is None for item in identity):
        return []
    related = state.dict.get(field.key)
    if related is not None and identity_of(related) == identity:
        return [related]
    if session is None:
        return [identity]
    is_lazy = state.persistent and not state.modified and field.prop.lazy not in _NEVER_LAZY
    if is_lazy and field.key not in state.dict:
        related = getattr(entity, field.key)
    else:
        related = session.get(field.target, identity)
    return [identity if related is None else related]


def _query(state: InstanceState[Any], field: RelationField, *selected: Any) -> Select[Any]:
    query = select(*selected).where(compat.related_to(field.prop, state.obj()))
    return query.order_by(*field.prop.order_by or ())


def _keys(state: InstanceState[Any], field: RelationField) -> Select[Any]:
    """Select the related rows' keys, from the association table alone where that is enough."""
    prop, target = field.prop, field.target
    near, far = prop.synchronize_pairs, prop.secondary_synchronize_pairs or []
    copies = dict(far)  # This maps each column of the target to its copy in the association table.
    order = list(prop.order_by or ())
    if (
        compat.is_plain_join(prop.primaryjoin, near)
        and compat.is_plain_join(prop.secondaryjoin, far)
        and all(column in copies for column in (*target.primary_key, *order))
        and target.inherits is None
    ):
        entity, mapper = state.obj(), state.mapper
        return (
            select(*(copies[column] for column in target.primary_key))
            .where(*(copy == getattr(entity, key_of(mapper, column)) for column, copy in near))
            .order_by(*(copies[column] for column in order))
        )
    keys = (getattr(prop.entity.entity, key) for key in primary_key(target))
    return _query(state, field, *keys)
