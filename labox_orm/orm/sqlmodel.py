"""Dumps of entities that are Pydantic models themselves, as those of SQLModel are."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel
from pydantic_core import core_schema
from sqlalchemy import inspect

from labox_orm.store import columns_of


def dump_stored_values(cls: type[BaseModel]) -> None:
    """Have dumps show values. Pydantic reads an entity's `__dict__`, where it would find refs."""

    def get_schema(model: type[BaseModel], source: Any, handler: Any) -> Any:
        schema = handler(source)
        inner = handler.resolve_ref_schema(schema)
        while inner["type"] != "model":  # Each model validator wraps the schema once.
            inner = inner["schema"]
        inner.setdefault(
            "serialization", core_schema.wrap_serializer_function_ser_schema(_dump, info_arg=True)
        )
        return schema

    cls.__get_pydantic_core_schema__ = classmethod(get_schema)  # type: ignore[assignment,method-assign]


def _dump(entity: Any, dump: Any, info: core_schema.SerializationInfo) -> Any:
    state = inspect(entity, raiseerr=False)
    if state is None:
        return dump(entity)
    values = {
        key: getattr(entity, key)
        for key in columns_of(state.mapper)
        if key in state.dict and _is_wanted(key, info)
    }
    view = object.__new__(type(entity))
    for slot in ("__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__"):
        object.__setattr__(view, slot, getattr(entity, slot, None))
    vars(view).update(vars(entity), **values)
    return dump(view)


def _is_wanted(key: str, info: Any) -> bool:
    exclude = info.exclude or {}
    excluded = key in exclude and (not isinstance(exclude, dict) or exclude[key] in (True, ...))
    return not excluded and (info.include is None or key in info.include)
