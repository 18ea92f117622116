"""From input to the values of fields, and from a dump to an entity."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from functools import partial
from operator import is_
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, PlainValidator, TypeAdapter
from pydantic_core import PydanticCustomError, PydanticKnownError, to_jsonable_python
from sqlalchemy.orm import InstanceState, Mapper
from sqlalchemy.orm.attributes import instance_state, set_attribute

from labox_orm.orm import checked, compat, is_sql
from labox_orm.store import ManifestRecord, ManifestRef
from labox_orm.validation import refs as _refs
from labox_orm.validation import types, validators
from labox_orm.validation.fields import ColumnField, Fields, RelationField, fields_of, primary_key
from labox_orm.validation.loading import KEYED
from labox_orm.validation.validators import (
    Call,
    Options,
    calling,
    current,
    one_step,
    record,
    refusal,
    undoing_backrefs,
)
from labox_orm.validation.values import read, refuse_masks


def validate_fields(
    fields: Fields, data: Mapping[str, Any], options: Options, state: InstanceState[Any]
) -> dict[str, Any]:
    """Validate some fields, given by key."""
    values, refs, plain = {}, {}, {}
    for key, value in data.items():
        field = fields.mapped.get(key)
        if field and _has_ref(field, value, options):
            refs[key] = value
        elif isinstance(field, ColumnField) and _is_left_to_the_flush(field, value, state):
            values[key] = value
        else:
            plain[key] = value
    with calling(Call(options, state)):
        if refs:
            values |= fields.built(_refs_adapter).validate_python(refs)
        adapter = fields.built(_values_adapter, options.parsing)
        if options.parsing:
            values |= read(fields, adapter, plain)
        else:  # the caller may go on to edit its own object, which a copy would miss
            for key, value in adapter.validate_python(plain).items():
                values[key] = plain[key] if is_copy(value, plain[key]) else value
    return {key: values[key] for key in fields.mapped if key in values}


def parse(mapper: Mapper[Any], data: object, options: Options) -> Any:
    """Return a new entity. As when a row is loaded, its `__init__` is not called."""
    if isinstance(data, mapper.class_):
        return data
    fields = fields_of(_subclass_for(mapper, data))
    state = instance_state(entity := compat.new_entity(fields.mapper))
    with one_step(state), undoing_backrefs(fields, state):
        fill = partial(_fill, fields, entity, options)
        return validators.build_entity(fields, data, Call(options, state, fill))


def by_key(fields: Fields, data: Mapping[str, Any]) -> dict[str, Any]:
    """Replace aliases, and leave unknown names as they are."""
    known = fields.by_name
    return {
        known[name].key if name in known and name not in fields.all else name: value
        for name, value in data.items()
    }


def set_initial_values(fields: Fields, state: InstanceState[Any]) -> None:
    for key, field in fields.columns.items():
        if field.initial is not None and key not in state.dict:
            set_attribute(state.obj(), key, field.initial())


def _fill(fields: Fields, entity: object, options: Options, data: object) -> object:
    if not isinstance(data, Mapping):
        raise PydanticKnownError("model_type", {"class_name": fields.name})
    state = instance_state(entity)
    given = {
        key: value
        for key, value in by_key(fields, data).items()
        if key not in fields.all or fields.all[key].writable
    }
    values = validate_fields(fields, given, options, state)
    for key, value in values.items():
        field = fields.mapped[key]
        if isinstance(field, RelationField):
            _relate(fields, state, field, value)
        elif value is not None or field.nullable or not field.generated:
            set_attribute(entity, key, value)
    _require_agreement(fields, values)
    if all(state.dict.get(key) is not None for key in primary_key(fields.mapper)):
        state.info[KEYED] = True
    else:
        set_initial_values(fields, state)
    if options.report_missing and (keys := _lacking(fields, state, options.inside)):
        raise refusal(fields, "missing", dict.fromkeys(keys, data))
    return entity


def _lacking(fields: Fields, state: InstanceState[Any], inside: RelationField | None) -> list[str]:
    """Name the required fields that neither the input, a default nor the parent supplies."""
    from_parent = {column for _, column in inside.prop.synchronize_pairs} if inside else set()
    return [
        field.key
        for field in validators.missing(fields, state.dict, only_given=False)
        if field.initial is None and from_parent.isdisjoint(field.prop.columns)
    ]


def _require_agreement(fields: Fields, values: dict[str, Any]) -> None:
    """Refuse a foreign key that a relationship in the same input would override."""
    for key, field in fields.columns.items():
        if key not in values or (values[key] is None and not field.nullable):
            continue
        for relation in field.relations:
            if (related := values.get(relation.key, _refs.UNLOADED)) is _refs.UNLOADED:
                continue
            known = {} if related is None else instance_state(related).dict
            part = known.get(relation.foreign_keys[key])
            # A column that dumps have is one that the relationship may not tell.
            if part != values[key] and not (part is None and field.dumped):
                message = f"Contradicts {relation.key}. Give only one of the two"
                kind = PydanticCustomError("key_conflict", message)
                raise refusal(fields, kind, {key: values[key]})


def _relate(fields: Fields, state: InstanceState[Any], field: RelationField, value: Any) -> None:
    """Set a relationship and its foreign key, which may be the key that `merge` looks up."""
    entity = state.obj()
    if value is _refs.UNLOADED:
        state.info.setdefault(_refs.UNLOADED, set()).add(field.key)
        return
    if value is None and field.foreign_keys:
        keys = [key for key in field.foreign_keys if not fields.columns[key].dumped]
        for key in keys:
            set_attribute(entity, key, None)
        if len(keys) < len(field.foreign_keys):
            return  # an empty relationship would clear the columns that the data has
    set_attribute(entity, field.key, value)
    for key, remote in field.foreign_keys.items():
        if value is not None and (part := instance_state(value).dict.get(remote)) is not None:
            set_attribute(entity, key, part)


def _subclass_for(mapper: Mapper[Any], data: object) -> Mapper[Any]:
    if mapper.polymorphic_on is None or not isinstance(data, Mapping):
        return mapper
    fields = fields_of(mapper)
    keys = [k for k, it in fields.columns.items() if it.prop.columns[-1] is mapper.polymorphic_on]
    if not keys or (given := by_key(fields, data).get(keys[0])) is None:
        return mapper
    for identity, candidate in mapper.polymorphic_map.items():
        if candidate.isa(mapper) and given in (identity, to_jsonable_python(identity)):
            return candidate
    raise refusal(fields, "is_subclass_of", {keys[0]: given}, {"class": fields.name})


def _is_left_to_the_flush(field: ColumnField, value: object, state: InstanceState[Any]) -> bool:
    if value is None and not (state.has_identity or field.nullable):
        return field.generated or field.is_foreign_key
    return is_sql(value)


def _has_ref(field: ColumnField | RelationField, value: object, options: Options) -> bool:
    if isinstance(field, RelationField):
        items = value if isinstance(value, list | tuple) else [value]
        return any(_refs.is_ref(field, item) for item in items)
    if field.storable is None:
        return False
    return isinstance(value, ManifestRef | ManifestRecord) or (
        (options.parsing or _refs.is_model(field)) and _refs.is_ref(field, value)
    )


def _values_adapter(fields: Fields, parsing: bool) -> TypeAdapter[Any]:
    annotations = {
        key: validators.annotation_of(
            fields,
            field,
            validators.value_type(field) if isinstance(field, ColumnField) else _related(field),
        )
        for key, field in fields.mapped.items()
    }
    for key in fields.columns if parsing else ():
        annotations[key] = Annotated[annotations[key], AfterValidator(refuse_masks)]
    config = fields.dump_config if parsing else fields.config
    return types.adapter(record(fields.name, annotations), config)


def _refs_adapter(fields: Fields) -> TypeAdapter[Any]:
    """Refs pass by the field's validators, which expect values."""
    annotations = {
        key: Annotated[Any, PlainValidator(partial(_read_ref, fields, field))]
        for key, field in fields.mapped.items()
    }
    return types.adapter(record(fields.name, annotations), fields.config)


def _read_ref(fields: Fields, field: ColumnField | RelationField, value: object) -> object:
    options = current.get().options
    is_object = isinstance(value, ManifestRef | ManifestRecord)
    if not options.allow_refs and (options.parsing or not is_object):
        raise PydanticCustomError("ref_forbidden", "Refs are not accepted here")
    if isinstance(field, ColumnField):
        assert field.storable is not None
        if is_object:
            return checked(field.storable, value)
        return _refs.read_body_ref(fields, field.storable, value)
    if _refs.is_attribute_ref(value):
        return _refs.read_attribute_ref(fields, field, value)
    return fields.built(_related_adapter, field).validate_python(value)


def _related_adapter(fields: Fields, field: RelationField) -> TypeAdapter[Any]:
    return types.adapter(_related(field), {"title": fields.name})


def _related(field: RelationField) -> Any:
    one: Any = Annotated[Any, PlainValidator(partial(_entity, field))]
    if not field.prop.uselist:
        return one
    if isinstance(field.empty, dict):
        return Annotated[dict[Any, one], BeforeValidator(partial(_keyed, field))]
    return set[one] if isinstance(field.empty, set) else list[one]


def _keyed(field: RelationField, value: object) -> object:
    if not isinstance(value, list):
        return value
    if any(_refs.is_ref(field, item) for item in value):
        raise ValueError("a collection that is keyed by its members' attributes cannot hold refs")
    return {field.empty.keyfunc(it): it for it in (_entity(field, item) for item in value)}


def _entity(field: RelationField, value: object) -> object:
    options = current.get().options
    if not _refs.is_ref(field, value):
        if options.depth >= _refs.MAX_DEPTH:
            raise PydanticCustomError("too_deep", "Entities are nested too deeply, or in a cycle")
        return parse(field.target, value, options._replace(depth=options.depth + 1, inside=field))
    if not options.allow_refs:
        raise PydanticCustomError("ref_forbidden", "Refs are not accepted here")
    return _refs.read_row_ref(field, value)


def is_copy(copy: Any, original: Any) -> bool:
    if copy is original:
        return True
    if not isinstance(original, type(copy)):
        return False
    if isinstance(copy, dict):
        return _same_items(copy, original) and _same_items(copy.values(), original.values())
    if isinstance(copy, list | tuple | deque):
        return _same_items(copy, original)
    if isinstance(copy, set | frozenset):
        return {(type(it), it) for it in copy} == {(type(it), it) for it in original}
    # Not `==` for all: it overlooks a change of time zone, or of a decimal's places.
    return type(original) in (str, bytes, int, float) and bool(copy == original)


def _same_items(copy: Any, original: Any) -> bool:
    return len(copy) == len(original) and (
        all(map(is_, copy, original)) or all(map(is_copy, copy, original))
    )
