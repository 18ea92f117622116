"""From input to the values of fields, and from outside data to an entity.

The two call each other, since the value of a relationship may be the data of another entity.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from functools import partial
from operator import is_
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, PlainValidator, TypeAdapter
from pydantic_core import PydanticCustomError, to_jsonable_python
from sqlalchemy.orm import InstanceState, Mapper
from sqlalchemy.orm.attributes import instance_state, set_attribute

from labox_orm.codec import annotated
from labox_orm.core import LaboxError
from labox_orm.orm import checked_assignment, compat, is_sql
from labox_orm.store import ManifestRecord, ManifestRef, StorableColumn
from labox_orm.validation import refs, types
from labox_orm.validation.fields import ColumnField, Fields, RelationField, fields_of, primary_key
from labox_orm.validation.loading import KEYED, load_expired
from labox_orm.validation.validators import InputOptions, Validation, build_entity, current
from labox_orm.validation.values import read_values, refuse_masks


def validate_fields(
    fields: Fields, data: Mapping[str, Any], options: InputOptions, state: InstanceState[Any]
) -> dict[str, Any]:
    """Validate some fields, given by key, and return them in the order of the mapping."""
    values, with_refs, plain = {}, {}, {}
    for key, value in data.items():
        field = fields.mapped.get(key)
        if field and _has_ref(field, value, options):
            with_refs[key] = value
        elif isinstance(field, ColumnField) and _is_left_to_the_flush(field, value, state):
            values[key] = value
        else:
            plain[key] = value
    with Validation(options, state).running():
        if with_refs:
            # Refs bypass the field validators, which expect values.
            values |= fields.built(Fields.plain_adapter, _read_ref).validate_python(with_refs)
        adapter = fields.built(_values_adapter, options.parsing)
        if options.parsing:
            values |= read_values(fields, adapter, plain)
        else:
            # Pydantic copies containers, but the caller may go on to edit its own.
            for key, value in adapter.validate_python(plain).items():
                values[key] = plain[key] if _is_copy(value, plain[key]) else value
    return {key: values[key] for key in fields.mapped if key in values}


def parse(mapper: Mapper[Any], data: object, options: InputOptions) -> Any:
    """Return a new entity. As when a row is loaded, its `__init__` is not called."""
    if isinstance(data, mapper.class_):
        return data
    fields = fields_of(_subclass_for(mapper, data))
    entity = compat.new_entity(fields.mapper)
    fill = partial(_fill, fields, entity, options)
    return build_entity(fields, data, Validation(options, instance_state(entity), fill))


def set_initial_values(fields: Fields, state: InstanceState[Any]) -> None:
    for key, field in fields.columns.items():
        if field.initial is not None and key not in state.dict:
            set_attribute(state.obj(), key, field.initial())


def _subclass_for(mapper: Mapper[Any], data: object) -> Mapper[Any]:
    """Return the mapper that the discriminator in the data names."""
    if mapper.polymorphic_on is None or not isinstance(data, Mapping):
        return mapper
    fields = fields_of(mapper)
    keys = [k for k, it in fields.columns.items() if it.prop.columns[-1] is mapper.polymorphic_on]
    if not keys or (given := fields.by_key(data).get(keys[0])) is None:
        return mapper
    for identity, candidate in mapper.polymorphic_map.items():
        if candidate.isa(mapper) and given in (identity, to_jsonable_python(identity)):
            return candidate
    raise fields.refusal("is_subclass_of", {keys[0]: given}, **{"class": fields.name})


def _fill(fields: Fields, entity: object, options: InputOptions, data: Mapping[str, Any]) -> object:
    state = instance_state(entity)
    given = {
        key: value
        for key, value in fields.by_key(data).items()
        if key not in fields.all or fields.all[key].writable
    }
    values = validate_fields(fields, given, options, state)
    for key, value in values.items():
        field = fields.mapped[key]
        if isinstance(field, RelationField):
            _relate(state, field, value)
        elif value is not None or field.nullable or not field.generated:
            set_attribute(entity, key, value)
    _require_agreement(fields, values)
    # With a primary key it may be merged into a row, whose values no default may overwrite.
    if all(state.dict.get(key) is not None for key in primary_key(fields.mapper)):
        state.info[KEYED] = True
    else:
        set_initial_values(fields, state)
    if options.report_missing and (keys := _lacking(fields, state, options.inside)):
        raise fields.refusal("missing", dict.fromkeys(keys, data))
    return entity


def _lacking(fields: Fields, state: InstanceState[Any], inside: RelationField | None) -> list[str]:
    """Name the required fields that neither the input, a default nor the parent supplies."""
    from_parent = {column for _, column in inside.prop.synchronize_pairs} if inside else set()
    return [
        field.key
        for field in fields.missing(state.dict, only_given=False)
        if field.initial is None and from_parent.isdisjoint(field.prop.columns)
    ]


def _require_agreement(fields: Fields, values: dict[str, Any]) -> None:
    """Refuse a foreign key that a relationship in the same input would override."""
    for key, field in fields.columns.items():
        if key not in values or (values[key] is None and not field.nullable):
            continue
        for relation in field.relations:
            if (related := values.get(relation.key, refs.UNLOADED)) is refs.UNLOADED:
                continue
            known = {} if related is None else instance_state(related).dict
            implied = known.get(relation.foreign_keys[key])
            # A dump has a foreign key only where its relationship may be unable to tell it.
            if implied != values[key] and not (implied is None and field.dumped):
                message = f"Contradicts {relation.key}. Give only one of the two"
                kind = PydanticCustomError("key_conflict", message)
                raise fields.refusal(kind, {key: values[key]})


def _relate(state: InstanceState[Any], field: RelationField, value: Any) -> None:
    """Set a relationship and its foreign key, which may be the key that `merge` looks up."""
    entity = state.obj()
    if value is refs.UNLOADED:
        state.info.setdefault(refs.UNLOADED, set()).add(field.key)
    elif value is None:
        keys = [key for key in field.foreign_keys if not field.owner.columns[key].dumped]
        for key in keys:
            set_attribute(entity, key, None)
        # At the flush, an empty relationship would also clear the columns that the data has.
        if len(keys) == len(field.foreign_keys):
            set_attribute(entity, field.key, None)
    else:
        set_attribute(entity, field.key, value)
        for key, remote in field.foreign_keys.items():
            if (implied := instance_state(value).dict.get(remote)) is not None:
                set_attribute(entity, key, implied)


def _is_left_to_the_flush(field: ColumnField, value: object, state: InstanceState[Any]) -> bool:
    if value is None and not (state.has_identity or field.nullable):
        return field.generated or field.is_foreign_key
    return is_sql(value)


def _has_ref(field: ColumnField | RelationField, value: object, options: InputOptions) -> bool:
    if isinstance(field, RelationField):
        items = value if isinstance(value, list | tuple) else [value]
        return any(refs.is_ref(field, item) for item in items)
    return field.storable is not None and (
        isinstance(value, ManifestRef | ManifestRecord)
        or ((options.parsing or refs.is_model(field)) and refs.is_ref(field, value))
    )


def _is_copy(copy: Any, original: Any) -> bool:
    """Say whether validation has merely copied a value, and coerced nothing in it."""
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
    # For other types, `==` could overlook a change of time zone, or of a decimal's digits.
    return type(original) in (str, bytes, int, float) and bool(copy == original)


def _same_items(copy: Any, original: Any) -> bool:
    return len(copy) == len(original) and (
        all(map(is_, copy, original)) or all(map(_is_copy, copy, original))
    )


def _values_adapter(fields: Fields, parsing: bool) -> TypeAdapter[Any]:
    annotations = {key: _annotation(field, parsing) for key, field in fields.mapped.items()}
    config = fields.dump_config if parsing else fields.config
    return types.adapter(fields.typed_dict(annotations), config)


def _annotation(field: ColumnField | RelationField, parsing: bool) -> Any:
    """Return a field's type with all that checks it. Our own checks follow the application's."""
    checks = [method.as_validator(partial(_other_fields, field)) for method in field.validators]
    if isinstance(field, RelationField):
        return annotated(field.typed(_related_type(field)), checks)
    if field.storable:
        checks.append(AfterValidator(partial(_fit_storable, field.storable)))
    elif any(field.limits):
        checks.append(AfterValidator(field.limits.check))
    if parsing:
        checks.append(AfterValidator(refuse_masks))
    return annotated(field.typed(field.input_type()), checks)


def _other_fields(field: ColumnField | RelationField) -> dict[str, Any]:
    load_expired(state := current.get().state)
    return {
        key: value
        for key, value in state.dict.items()
        if key in field.owner.mapped and key != field.key and not isinstance(value, ManifestRef)
    }


def _fit_storable(column: StorableColumn, value: object) -> object:
    try:
        return checked_assignment(column, value)
    except LaboxError as error:
        raise ValueError(str(error)) from error


def _read_ref(field: ColumnField | RelationField, value: object) -> object:
    is_object = isinstance(value, ManifestRef | ManifestRecord)
    if current.get().options.parsing or not is_object:
        _require_refs_allowed()
    if isinstance(field, ColumnField):
        assert field.storable is not None
        read = checked_assignment if is_object else refs.read_value_ref
        return read(field.storable, value)
    if refs.is_attribute_ref(value):
        return refs.read_attribute_ref(field, value)
    return field.owner.built(_related_adapter, field).validate_python(value)


def _require_refs_allowed() -> None:
    if not current.get().options.allow_refs:
        raise PydanticCustomError("ref_forbidden", "Refs are not accepted here")


def _related_adapter(fields: Fields, field: RelationField) -> TypeAdapter[Any]:
    return types.adapter(_related_type(field), {"title": fields.name})


def _related_type(field: RelationField) -> Any:
    one: Any = Annotated[Any, PlainValidator(partial(_member, field))]
    if not field.prop.uselist:
        return one
    if isinstance(field.empty, dict):
        return Annotated[dict[Any, one], BeforeValidator(partial(_keyed, field))]
    return set[one] if isinstance(field.empty, set) else list[one]


def _keyed(field: RelationField, value: object) -> object:
    """Turn the list that a dump has for a keyed collection back into a dict."""
    if not isinstance(value, list):
        return value
    if any(refs.is_ref(field, item) for item in value):
        raise ValueError("a collection that is keyed by its members' attributes cannot hold refs")
    return {field.empty.keyfunc(it): it for it in (_member(field, item) for item in value)}


def _member(field: RelationField, value: object) -> object:
    if refs.is_ref(field, value):
        _require_refs_allowed()
        return refs.read_row_ref(field, value)
    options = current.get().options
    if options.depth >= refs.MAX_NESTING:
        raise PydanticCustomError("too_deep", "Entities are nested too deeply, or in a cycle")
    return parse(field.target, value, options._replace(depth=options.depth + 1, inside=field))
