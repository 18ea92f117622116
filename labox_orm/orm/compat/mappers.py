"""Reading and changing a mapping: its properties, constructor, columns and relationships."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from sqlalchemy import Column, ColumnDefault, ColumnElement, TypeDecorator, and_
from sqlalchemy.orm import ColumnProperty, Mapper, RelationshipProperty, decl_base, mapperlib
from sqlalchemy.types import TypeEngine

from labox_orm.orm.compat.checks import require
from labox_orm.orm.compat.instances import STATE


def attribute_of(mapper: Mapper[Any], key: str) -> Any:
    """Return the attribute that SQLAlchemy has made, even if the class has another in front."""
    return mapper.class_manager[key]


def specialize(instance: object, subclass: type) -> None:
    """Change the class of an attribute or a property, since SQLAlchemy has no hook to choose it."""
    instance.__class__ = subclass


def column_properties(mapper: Mapper[Any]) -> list[ColumnProperty[Any]]:
    """Return what `mapper.column_attrs` would, without configuring every mapper."""
    require(mapper, "_props")
    return [prop for prop in mapper._props.values() if isinstance(prop, ColumnProperty)]


def keep_out_of_clear_mappers(mapper: Mapper[Any]) -> None:
    """Spare a registry from the `clear_mappers()` that applications call between their tests."""
    require(mapperlib, "_mapper_registries")
    mapperlib._mapper_registries.pop(mapper.registry, None)


def forget_dependency(mapper: Mapper[Any], on: Mapper[Any]) -> None:
    """Let the application's `registry.configure()` work without `cascade=True`."""
    mapper.registry._dependencies.discard(on.registry)
    on.registry._dependents.discard(mapper.registry)


def wrap_validator(mapper: Mapper[Any], key: str, wrap: Callable[[Any], Any]) -> None:
    if key in mapper.validators:
        validator, options = mapper.validators[key]
        mapper.validators = mapper.validators.union({key: (wrap(validator), options)})


def load_past_setattr(mapper: Mapper[Any]) -> None:
    """Spare each loaded row a call of the class's `__setattr__`."""

    def set_state(entity: object, state: object) -> None:
        entity.__dict__[STATE] = state

    mapper.class_manager._state_setter = set_state


def wrap_constructor(mapper: Mapper[Any], construct: Callable[..., None]) -> None:
    """Have `construct(init, entity, ...)` called instead of `init`, as no event follows that."""
    manager = mapper.class_manager
    manager.original_init = partial(construct, manager.original_init)


def is_default_constructor(init: object) -> bool:
    while inherited := getattr(init, "_sa_original_init", None):
        init = inherited
    return init is decl_base._declarative_constructor


def set_type(column: Column[Any], type_: TypeEngine[Any]) -> None:
    column.type = type_
    vars(column).pop("comparator", None)  # It is memoized, and belongs to the old type.


def variants(type_: TypeEngine[Any]) -> list[TypeEngine[Any]]:
    return list(type_._variant_mapping.values())


def undecorated(type_: TypeEngine[Any]) -> TypeEngine[Any]:
    return undecorated(type_.impl_instance) if isinstance(type_, TypeDecorator) else type_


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
