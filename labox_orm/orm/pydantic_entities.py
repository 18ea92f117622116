"""Entities that are Pydantic models, as those of SQLModel are.

Pydantic reads and writes an entity's `__dict__` past the attribute, and so would meet refs there.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from pydantic_core import core_schema

from labox_orm.orm import compat
from labox_orm.orm.attributes import checked_assignment
from labox_orm.store import columns_of


def use_attributes(cls: Any) -> None:
    """Have a model dump, list and assign its stored values through their attributes."""
    if getattr(cls.__setattr__, "__module__", None) != __name__:
        cls.__setattr__ = _converting(cls.__setattr__)
    if cls.__iter__ is BaseModel.__iter__:
        cls.__iter__ = _iterate
    cls.__get_pydantic_core_schema__ = classmethod(_schema)


def _converting(set_attribute: Any) -> Any:
    def convert_and_set(entity: BaseModel, key: str, value: object) -> None:
        state = compat.state_if_mapped(entity, key)
        if state is not None and (column := columns_of(state.mapper).get(key)):
            # SQLModel puts what it is given in the place of what the attribute has made of that.
            value = checked_assignment(column, value)
        set_attribute(entity, key, value)

    return convert_and_set


def _iterate(entity: BaseModel) -> Iterator[tuple[str, Any]]:
    return BaseModel.__iter__(_view(entity))


def _schema(model: type[BaseModel], source: Any, handler: Any) -> Any:
    schema = handler(source)
    inner = handler.resolve_ref_schema(schema)
    while inner["type"] != "model":  # Each model validator wraps the schema once.
        inner = inner["schema"]
    inner.setdefault(
        "serialization", core_schema.wrap_serializer_function_ser_schema(_dump, info_arg=True)
    )
    return schema


def _dump(entity: Any, dump: Any, info: Any) -> Any:
    def is_wanted(key: str) -> bool:
        exclude = info.exclude or {}
        excluded = key in exclude and (not isinstance(exclude, dict) or exclude[key] in (True, ...))
        return not excluded and (info.include is None or key in info.include)

    return dump(_view(entity, is_wanted) if isinstance(entity, BaseModel) else entity)


def _view(entity: BaseModel, is_wanted: Any = bool) -> Any:
    view = object.__new__(type(entity))
    for slot in ("__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__"):
        object.__setattr__(view, slot, getattr(entity, slot, None))
    vars(view).update(vars(entity))
    if state := vars(entity).get(compat.STATE):
        for key in filter(is_wanted, columns_of(state.mapper).keys() & state.dict.keys()):
            vars(view)[key] = getattr(entity, key)
    return view
