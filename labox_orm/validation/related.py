"""Finding what a relationship holds, with as little loading as the dump allows."""

from __future__ import annotations

from typing import Any

from sqlalchemy import Select, select
from sqlalchemy.orm import InstanceState, PassiveFlag, Session
from sqlalchemy.orm.attributes import get_history, instance_state

from labox_orm.orm import compat
from labox_orm.validation.fields import RelationField, primary_key
from labox_orm.validation.refs import UNLOADED, identity_of

_NEVER_LAZY = ("raise", "raise_on_sql", "noload", None)


class Key(tuple[Any, ...]):
    """The primary key of a related row that is not loaded."""


def members(
    state: InstanceState[Any], field: RelationField, session: Session | None, *, load: bool
) -> list[Any] | None:
    """Return the related entities, or their keys. None if it takes a session to tell."""
    if field.by_key and not _is_assigned(state, field):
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
        found = [Key(row) for row in rows]
    # A backref may have changed the collection without loading it.
    flags = PassiveFlag.PASSIVE_NO_INITIALIZE | PassiveFlag.INCLUDE_PENDING_MUTATIONS
    added, _, deleted = get_history(state.obj(), field.key, flags)
    changed = {key_of(member) for member in (*added, *deleted)}
    return [member for member in found if key_of(member) not in changed] + list(added)


def key_of(member: object) -> tuple[Any, ...] | None:
    return member if isinstance(member, Key) else identity_of(instance_state(member))


def _listed(field: RelationField, value: Any) -> list[Any]:
    if not field.prop.uselist:
        return [] if value is None else [value]
    return list(value.values() if isinstance(value, dict) else value)


def _is_assigned(state: InstanceState[Any], field: RelationField) -> bool:
    """Say whether the relationship is newer than its foreign key, which the flush will set."""
    return field.key in state.dict and field.key in compat.changes(state)


def _by_foreign_key(
    state: InstanceState[Any], field: RelationField, session: Session | None
) -> list[Any]:
    entity = state.obj()
    parts = {remote: getattr(entity, key) for key, remote in field.foreign_keys.items()}
    identity = Key(parts[key] for key in primary_key(field.target))
    if any(part is None for part in identity):
        return []
    related = state.dict.get(field.key)
    if related is None or key_of(related) != identity:
        is_lazy = state.persistent and not state.modified and field.prop.lazy not in _NEVER_LAZY
        if session is None:
            related = None
        elif is_lazy and field.key not in state.dict:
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
    copies = dict(far)
    order = list(prop.order_by or ())
    if (
        compat.is_plain_join(prop.primaryjoin, near)
        and compat.is_plain_join(prop.secondaryjoin, far)
        and all(column in copies for column in (*target.primary_key, *order))
        and target.inherits is None
    ):
        entity, key = state.obj(), state.mapper.get_property_by_column
        return (
            select(*(copies[column] for column in target.primary_key))
            .where(*(copy == getattr(entity, key(column).key) for column, copy in near))
            .order_by(*(copies[column] for column in order))
        )
    keys = (getattr(prop.entity.entity, key) for key in primary_key(target))
    return _query(state, field, *keys)
