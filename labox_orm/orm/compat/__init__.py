"""Everything that leans on what SQLAlchemy does not document, for versions 2.0 and 2.1.

Each such name is listed in `checks`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import Column
from sqlalchemy.orm import (
    ColumnProperty,
    InstanceState,
    InstrumentedAttribute,
    Mapper,
    Session,
    mapperlib,
)
from sqlalchemy.types import TypeEngine

from labox_orm.orm.compat.checks import check_sqlalchemy as check_sqlalchemy
from labox_orm.orm.compat.checks import require
from labox_orm.orm.compat.instances import is_default_constructor as is_default_constructor
from labox_orm.orm.compat.instances import is_placeholder as is_placeholder
from labox_orm.orm.compat.instances import is_plain_join as is_plain_join
from labox_orm.orm.compat.instances import is_reverse as is_reverse
from labox_orm.orm.compat.instances import is_stand_in as is_stand_in
from labox_orm.orm.compat.instances import load_past_setattr as load_past_setattr
from labox_orm.orm.compat.instances import needs_loading as needs_loading
from labox_orm.orm.compat.instances import new_entity as new_entity
from labox_orm.orm.compat.instances import python_default as python_default
from labox_orm.orm.compat.instances import related_to as related_to
from labox_orm.orm.compat.instances import resolve_on_merge as resolve_on_merge
from labox_orm.orm.compat.instances import stand_in as stand_in
from labox_orm.orm.compat.instances import state_if_mapped as state_if_mapped
from labox_orm.orm.compat.instances import unset as unset
from labox_orm.orm.compat.instances import wrap_constructor as wrap_constructor


def specialize(instance: object, subclass: type) -> None:
    """Give an attribute or a property that SQLAlchemy has made a subclass's behaviour."""
    instance.__class__ = subclass


def set_type(column: Column[Any], type_: TypeEngine[Any]) -> None:
    column.type = type_
    vars(column).pop("comparator", None)


def column_properties(mapper: Mapper[Any]) -> list[ColumnProperty[Any]]:
    """Return what `mapper.column_attrs` would, without configuring every mapper."""
    require(mapper, "_props")
    return [prop for prop in mapper._props.values() if isinstance(prop, ColumnProperty)]


def keep_out_of_clear_mappers(mapper: Mapper[Any]) -> None:
    """Spare a registry from the `clear_mappers()` that applications call between their tests."""
    require(mapperlib, "_mapper_registries")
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


def variants(type_: TypeEngine[Any]) -> list[TypeEngine[Any]]:
    return list(type_._variant_mapping.values())


def is_user_refresh(context: Any) -> bool:
    return getattr(context, "refresh_state", None) is not None and bool(
        context.load_options._is_user_refresh
    )
