"""The JSON schemas of an entity's dumps and of its input.

Pydantic generates them from a `TypedDict` with the entity's fields, its *shape*, which never
validates anything.
"""

from __future__ import annotations

import inspect
from functools import partial
from typing import Annotated, Any, NotRequired, Required, get_args

import pydantic
import sqlalchemy
from pydantic import GetJsonSchemaHandler, TypeAdapter
from pydantic_core import PydanticUndefined, core_schema

from labox_orm.codec import origin_of, union_of
from labox_orm.storables import StorableValue
from labox_orm.validation import types
from labox_orm.validation.fields import ColumnField, EntityField, Fields, RelationField, fields_of
from labox_orm.validation.refs import Ref
from labox_orm.validation.values import DESCRIPTIONS, with_serializers

_NOTES = ("title", "description", "examples", "deprecated", "json_schema_extra")


def json_schema(cls: type, _: object, handler: GetJsonSchemaHandler, *, allow_refs: bool) -> Any:
    """Describe a dump or input, by the handler's mode. A dump may always have refs."""
    fields, output = fields_of(sqlalchemy.inspect(cls)), handler.mode == "serialization"
    shape = fields.built(_shape, output, output or allow_refs)
    schema = _without_classes(types.adapter(shape, fields.config).core_schema)
    # Without this wrapper, Pydantic would not list the outermost schema among the definitions.
    return handler(core_schema.definitions_schema(schema, []))


def _shape(fields: Fields, output: bool, refs: bool) -> Any:
    annotations = {}
    for field in fields.all.values():
        if output:
            is_listed = field.dumped and not field.info.exclude
        else:
            # Without refs, a foreign key is the only way to name a related row.
            names_row = not refs and field.key in fields.columns
            is_listed = field.writable and (field.dumped or names_row)
        if is_listed:
            presence: Any = Required if _is_required(field, output, refs) else NotRequired
            annotation = with_serializers(field, _annotation(field, output, refs))
            annotations[field.key] = presence[Annotated[annotation, _notes(field, output)]]
    shape = fields.typed_dict(annotations)
    shape.__module__ = fields.cls.__module__
    # A dataclass that has no docstring is given its signature as one.
    if (doc := vars(fields.cls).get("__doc__")) and not doc.startswith(f"{fields.name}("):
        shape.__doc__ = inspect.cleandoc(doc)
    shape.__pydantic_config__ = fields.dump_config
    return shape


def _is_required(field: EntityField, output: bool, refs: bool) -> bool:
    if isinstance(field, RelationField):
        return output or (refs and field.by_primary_key and not field.nullable)
    if not isinstance(field, ColumnField):
        return False
    if output:
        return not field.prop.deferred
    return field.required and field.initial is None and (refs or not field.is_foreign_key)


def _annotation(field: EntityField, output: bool, refs: bool) -> Any:
    ref = [Ref] if refs else []
    if isinstance(field, RelationField):
        shape = types.lazily(partial(fields_of(field.target).built, _shape, output, refs))
        one = union_of([shape, *ref])
        annotation = union_of([list[one], *ref]) if field.prop.uselist else one  # type: ignore[valid-type]
        return types.or_none(annotation) if field.nullable else annotation
    if not isinstance(field, ColumnField):
        return field.typed(types.core_of(field.declared))
    if field.storable:
        is_wrapped = origin_of(field.core) is StorableValue
        stored = next(iter(get_args(field.core)), Any) if is_wrapped else field.input_type()
        return union_of([field.typed(stored), *ref])
    if field.limits.length and field.core is str:
        return field.typed(Annotated[str, pydantic.Field(max_length=field.limits.length)])
    return field.typed(field.core)


def _notes(field: EntityField, output: bool) -> Any:
    """Return a `Field(...)` with what describes the field, and with none of its constraints."""
    notes = {name: note for name in _NOTES if (note := getattr(field.info, name)) is not None}
    default = field.info.default
    if isinstance(field, ColumnField) and field.storable is None:
        declared = getattr(field.prop.columns[0], "default", None)
        if getattr(declared, "is_scalar", False):
            default = declared.arg  # type: ignore[union-attr]
    default = PydanticUndefined if output else default
    return pydantic.Field(default, alias=field.alias if output else field.names[0], **notes)


def _without_classes(schema: Any) -> Any:
    """Replace each check for a class that Pydantic does not know, which has no JSON schema."""
    if type(schema) is list:
        return [_without_classes(item) for item in schema]
    if type(schema) is not dict:
        return schema
    if schema.get("type") == "is-instance" and "cls" in schema:
        forms = [form for cls, form in DESCRIPTIONS.items() if issubclass(schema["cls"], cls)]
        return TypeAdapter(forms[0] if forms else Any).core_schema
    return {key: _without_classes(value) for key, value in schema.items()}
