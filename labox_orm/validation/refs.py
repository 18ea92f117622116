"""Refs: the dicts that stand for a row, a stored value or a whole relationship in a dump.

All three are `{"ref": RefTarget}`. A row is named by its primary key, and a stored value by the id
of its manifest. A relationship is named by its entity's row and an added "attribute".
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal, NotRequired
from uuid import UUID

from pydantic import BaseModel, TypeAdapter, with_config
from pydantic_core import PydanticCustomError, to_jsonable_python
from sqlalchemy.orm import Mapper
from typing_extensions import TypedDict

from labox_orm.codec import UNIONS, origin_of
from labox_orm.orm import compat
from labox_orm.store import ManifestRef, StorableColumn, make_ref
from labox_orm.validation import types
from labox_orm.validation.fields import ColumnField, Fields, RelationField, fields_of, primary_key

_LATEST = "LATEST"

MAX_NESTING = 32
"""How many relationships deep entities may be inlined, in a dump and in input."""

UNLOADED: Literal["labox_orm.unloaded"] = "labox_orm.unloaded"
"""What a ref with an "attribute" validates to, and where a state's `info` lists such fields."""


@with_config(extra="forbid", strict=True)
class RefTarget(TypedDict):
    class_name: str
    object_id: str
    object_version: str
    attribute: NotRequired[str]


# The name and the docstring of this class appear in the JSON schemas of applications.
@with_config(extra="forbid")
class Ref(TypedDict):
    """Stands for a row, or for a stored body, that is not inlined."""

    ref: RefTarget


def row_ref(mapper: Mapper[Any], identity: Sequence[Any] | None, **more: str) -> dict[str, Any]:
    object_id = None
    if identity is not None:
        texts = [str(to_jsonable_python(it, bytes_mode="base64", fallback=str)) for it in identity]
        object_id = texts[0] if len(texts) == 1 else json.dumps(texts, separators=(",", ":"))
    return _ref(mapper.class_.__name__, object_id, _LATEST, **more)


def value_ref(column: StorableColumn, manifest_id: UUID) -> dict[str, Any]:
    return _ref(_stored_name(column), str(manifest_id), str(manifest_id))


def is_ref(field: ColumnField | RelationField, value: object) -> bool:
    """Say whether input is meant as a ref, be it well formed or not."""
    if not isinstance(value, Mapping) or "ref" not in value:
        return False
    if isinstance(field, RelationField):
        may_be_data = "ref" in fields_of(field.target).by_name
    else:
        may_be_data = not is_model(field) or "ref" in field.core.model_fields
    target = value["ref"]
    return not may_be_data or (
        len(value) == 1 and isinstance(target, Mapping) and "object_version" in target
    )


def is_model(field: ColumnField) -> bool:
    return isinstance(field.core, type) and issubclass(field.core, BaseModel)


def read_value_ref(column: StorableColumn, value: object) -> ManifestRef[Any]:
    target = _target(value, [_stored_name(column)])
    if "attribute" in target:
        raise _invalid("a ref to a stored body has no attribute")
    try:
        return make_ref(ManifestRef, target["object_version"], column)
    except ValueError:
        raise _invalid("object_version should be the id of a manifest") from None


def read_row_ref(field: RelationField, value: object) -> object:
    """Return a stand-in for the row, which has nothing but its primary key."""
    mappers = {mapper.class_.__name__: mapper for mapper in field.target.self_and_descendants}
    target = _target(value, list(mappers))
    if "attribute" in target:
        raise _invalid("a ref with an attribute stands for a whole relationship")
    mapper = mappers[target["class_name"]]
    return compat.stand_in(mapper, _identity(fields_of(mapper), target))


def is_attribute_ref(value: object) -> bool:
    target = value.get("ref") if isinstance(value, Mapping) else None
    return isinstance(target, Mapping) and "attribute" in target


def read_attribute_ref(field: RelationField, value: object) -> str:
    target = _target(value, [it.class_.__name__ for it in field.owner.mapper.iterate_to_root()])
    _identity(field.owner, target)
    if target["attribute"] != field.key:
        raise _invalid(f"attribute should be {field.key!r}")
    return UNLOADED


def _ref(class_name: str, object_id: str | None, version: str, **more: str) -> dict[str, Any]:
    target = {"class_name": class_name, "object_id": object_id, "object_version": version}
    return {"ref": target | more}


def _stored_name(column: StorableColumn) -> str:
    cls = origin_of(types.core_of(column.value_type.cls))
    return "Union" if cls in UNIONS else cls.__name__


def _target(value: object, class_names: list[str]) -> RefTarget:
    target: RefTarget = _ref_adapter().validate_python(value)["ref"]
    if target["class_name"] not in class_names:
        raise _invalid(f"class_name should be {' or '.join(map(repr, class_names))}")
    return target


def _identity(fields: Fields, target: RefTarget) -> dict[str, Any]:
    if target["object_version"] != _LATEST:
        raise _invalid(f"object_version should be {_LATEST!r}, as rows have no versions")
    keys, text = primary_key(fields.mapper), target["object_id"]
    try:
        data = [text] if len(keys) == 1 else json.loads(text)
        return dict(zip(keys, fields.built(_key_adapter).validate_python(data), strict=True))
    except (ValueError, RecursionError):
        raise _invalid(f"object_id should be a primary key of {fields.name}") from None


@cache
def _ref_adapter() -> TypeAdapter[Any]:
    return TypeAdapter(Ref)


def _key_adapter(fields: Fields) -> TypeAdapter[Any]:
    cores = tuple(fields.columns[key].core for key in primary_key(fields.mapper))
    annotation = tuple[cores]  # type: ignore[valid-type]
    return types.adapter(annotation, {"val_json_bytes": "base64", "arbitrary_types_allowed": True})


def _invalid(reason: str) -> PydanticCustomError:
    return PydanticCustomError("ref_invalid", "Invalid ref: {reason}", {"reason": reason})
