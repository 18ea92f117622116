"""The JSON schemas of an entity's dumps and of its input."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Annotated, Any, NotRequired, Required, get_args

import pydantic
from pydantic import GetPydanticSchema, TypeAdapter
from pydantic.json_schema import JsonSchemaMode
from pydantic_core import CoreSchema, PydanticUndefined, core_schema
from sqlalchemy.orm import Mapper

from labox_orm.codec import annotated, origin_of, union_of
from labox_orm.storables import StorableFile, StorableStream, StorableValue
from labox_orm.validation import types, validators
from labox_orm.validation.fields import ColumnField, Field, Fields, RelationField, fields_of
from labox_orm.validation.refs import Ref
from labox_orm.validation.values import StoredFile, StoredStream, serializers

_DESCRIPTIONS = {StorableFile: StoredFile, StorableStream: StoredStream}
_NOTES = ("title", "description", "examples", "deprecated", "json_schema_extra")


def schema_of(mapper: Mapper[Any], mode: JsonSchemaMode, *, refs: bool) -> CoreSchema:
    """Return a core schema that serves only to generate a JSON schema from."""
    fields = fields_of(mapper)
    shape = fields.built(_shape, mode == "serialization", refs)
    schema = _without_classes(types.adapter(shape, fields.config).core_schema)
    # Wrapped, since Pydantic would not list the outermost schema among the definitions.
    return core_schema.definitions_schema(schema, [])


def adapter_of(mapper: Mapper[Any], mode: JsonSchemaMode) -> TypeAdapter[Any]:
    def json_schema(_: object, handler: Any) -> Any:
        return handler(schema_of(mapper, mode, refs=True))

    return TypeAdapter(Annotated[Any, GetPydanticSchema(None, json_schema)])


def _shape(fields: Fields, output: bool, refs: bool) -> Any:
    annotations = {}
    for field in fields.all.values():
        if output:
            is_listed = field.dumped and not field.info.exclude
        else:  # without refs, a foreign key is the way to name a related row
            is_listed = field.writable and (
                field.dumped or (not refs and field.key in fields.columns)
            )
        if is_listed:
            presence: Any = Required if _is_required(field, output, refs) else NotRequired
            annotation = _annotation(fields, field, output, refs)
            annotations[field.key] = presence[Annotated[annotation, _notes(field, output)]]
    shape = validators.record(fields.name, annotations)
    shape.__module__ = fields.cls.__module__
    # A dataclass that has no docstring is given its signature as one.
    if (doc := vars(fields.cls).get("__doc__")) and not doc.startswith(f"{fields.name}("):
        shape.__doc__ = inspect.cleandoc(doc)
    shape.__pydantic_config__ = fields.dump_config
    return shape


def _is_required(field: Field, output: bool, refs: bool) -> bool:
    if isinstance(field, RelationField):
        return output or (refs and field.by_key and not field.nullable)
    if not isinstance(field, ColumnField):
        return False
    if output:
        return not field.prop.deferred
    return field.required and field.initial is None and (refs or not field.is_foreign_key)


def _annotation(fields: Fields, field: Field, output: bool, refs: bool) -> Any:
    ref = [Ref] if refs else []
    if isinstance(field, RelationField):
        shape = types.lazily(partial(fields_of(field.target).built, _shape, output, refs))
        one = union_of([shape, *ref])
        annotation = union_of([list[one], *ref]) if field.prop.uselist else one  # type: ignore[valid-type]
        annotation = types.or_none(annotation) if field.nullable else annotation
    elif not isinstance(field, ColumnField):
        annotation = field.typed(types.core_of(field.declared))
    elif field.storable:
        annotation = union_of([field.typed(_stored(field)), *ref])
    elif field.limits.length and field.core is str:
        annotation = field.typed(Annotated[str, pydantic.Field(max_length=field.limits.length)])
    else:
        annotation = field.typed(field.core)
    return annotated(annotation, serializers(fields, field))


def _stored(field: ColumnField) -> Any:
    if origin_of(field.core) is StorableValue:
        return next(iter(get_args(field.core)), Any)
    return validators.value_type(field)


def _notes(field: Field, output: bool) -> Any:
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
        forms = [form for cls, form in _DESCRIPTIONS.items() if issubclass(schema["cls"], cls)]
        return TypeAdapter(forms[0] if forms else Any).core_schema
    return {key: _without_classes(value) for key, value in schema.items()}
