"""The value of one field in a dump: writing it, and reading it back.

Pydantic does most of both. This module adds what it lacks:

- An object of a storable subclass gets its class id, so that it comes back as that subclass.
- In JSON, an array, a frame or the like is embedded as the bytes of its serializer.
- In JSON, a file or a stream is only described, and a secret is masked. Reading back refuses both,
  or it would overwrite the real thing.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextvars import ContextVar
from copy import copy
from functools import partial
from operator import is_
from typing import Any

import pydantic
from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import (
    PydanticCustomError,
    PydanticKnownError,
    from_json,
    to_json,
    to_jsonable_python,
)
from sqlalchemy.orm import InstanceState, Session
from typing_extensions import TypedDict

from labox_orm.codec import annotated, declares_fields, embedded, origin_of, pieces_of
from labox_orm.core import (
    MAX_DEPTH,
    NotRegisteredError,
    SerializationError,
    Storable,
    Stream,
    defined_classes,
    type_name,
)
from labox_orm.orm import has_mask
from labox_orm.storables import (
    StorableFile,
    StorableStream,
    StorableValue,
    StoredFile,
    describe_file,
)
from labox_orm.storages import default_registry
from labox_orm.store import ValueType, registry_of
from labox_orm.validation import types
from labox_orm.validation.fields import ColumnField, EntityField, Fields
from labox_orm.validation.validators import current

_CLASS_ID = "__class_id__"
_ATOMS = frozenset({str, int, float, bool, bytes, type(None)})

_dumped_entity: ContextVar[object] = ContextVar("dumped_entity")


# Its name and docstring appear in the JSON schemas of applications.
class StoredStream(TypedDict):
    """Describes a stream, whose values are not in the dump."""

    content_type: str | None
    size: int | None


DESCRIPTIONS: dict[type, Any] = {StorableFile: StoredFile, StorableStream: StoredStream}


def dump_value(state: InstanceState[Any], field: EntityField, value: Any, **options: Any) -> Any:
    if is_json := options["mode"] == "json":
        options["fallback"] = partial(
            _embed, f"{state.class_.__name__}.{field.key}", state.session, _declared(field)
        )
        if not field.serializers:
            value = _described(value)
    token = _dumped_entity.set(state.obj())
    try:
        # Warnings are off, since a loaded value was never promised to fit its annotation.
        data = field.owner.built(_dump_adapter, field).dump_python(value, warnings=False, **options)
    finally:
        _dumped_entity.reset(token)
    if is_json and isinstance(data, float | list | dict):
        # Pydantic leaves infinity and NaN to whatever writes the text, which would make them null.
        return from_json(to_json(data, inf_nan_mode=field.owner.config["ser_json_inf_nan"]))
    return data


def json_form(value: object, label: str, session: Session | None) -> Any:
    """Return a stored value as plain data, for another library's dump."""
    try:
        return to_jsonable_python(_described(value), fallback=partial(_embed, label, session, None))
    except UnicodeError:
        raise SerializationError(
            f"{label} has bytes that are no text, and so have no JSON form. Exclude it, or store "
            "them as a StorableFile."
        ) from None


def has_json_form(value: object) -> bool:
    """Say no to a storable that only its own unpacker understands."""
    known = (StorableFile, StorableStream, StorableValue)
    return (
        not isinstance(value, Storable) or isinstance(value, known) or declares_fields(type(value))
    )


def with_serializers(field: EntityField, annotation: Any) -> Any:
    serializers = [it.as_serializer(field.key, _dumped_entity.get) for it in field.serializers]
    return annotated(annotation, serializers)


def name_subclasses(field: ColumnField, value: Any, data: Any) -> None:
    """Add its class id to the dump of each object that is not of the very class declared."""
    if isinstance(value, field.classes):
        class_id = value.storable_config().class_id
        declared = [cls.storable_config().class_id for cls in field.classes]
        if isinstance(data, dict) and class_id is not None and class_id not in declared:
            data[_CLASS_ID] = class_id.hex
    elif len(values := _items(value)) == len(dumps := _items(data)):
        for item, dump in zip(values, dumps, strict=True):
            name_subclasses(field, item, dump)


def _dump_adapter(fields: Fields, field: EntityField) -> TypeAdapter[Any]:
    if isinstance(field, ColumnField) and (not field.storable or types.has_spec(field.declared)):
        annotation = field.typed(field.core)
    else:
        # `Any` dumps a value by its own class, which may be a subclass of the declared one.
        kinds = (pydantic.PlainSerializer, pydantic.WrapSerializer)
        annotation = annotated(Any, types.metadata(field.declared, *kinds))
    return types.adapter(with_serializers(field, annotation), fields.config)


def _declared(field: EntityField) -> ValueType | None:
    return field.storable.value_type if isinstance(field, ColumnField) and field.storable else None


def _embed(
    label: str, session: Session | None, declared: ValueType | None, value: object
) -> object:
    """Give an array, a frame or the like the form that it has in a `StorableModel`."""
    if (described := _described(value)) is not value:
        return described
    registry = default_registry() if session is None else registry_of(session)
    serializer: Any
    try:
        if declared and declared.serializer and origin_of(declared.cls) in type(value).__mro__:
            serializer = registry.get_serializer(declared.serializer)
        else:
            serializer = registry.infer_serializer(type(value))
    except NotRegisteredError:
        raise SerializationError(
            f"{label}: {type_name(type(value))} has no JSON form. "
            "Give the field a @field_serializer, or exclude it."
        ) from None
    return embedded(value, serializer, pieces_of(value, serializer))


def _described(value: Any) -> Any:
    """Return the value, or a copy in which descriptions stand for its files and streams."""
    if type(value) in _ATOMS:
        return value
    if isinstance(value, StorableFile):
        return describe_file(value)
    if isinstance(value, StorableStream | Stream):
        stored = (value if isinstance(value, Stream) else value.value_stream).stored
        if stored is None:
            return StoredStream(content_type=None, size=None)
        return StoredStream(content_type=stored.content_type, size=stored.size)
    if isinstance(value, StorableValue):
        return _described(value.value)
    if isinstance(value, dict | list | tuple):
        if _ATOMS.issuperset(map(type, items := _items(value))):
            return value
        new = [_described(item) for item in items]
        return value if all(map(is_, new, items)) else _with_items(value, new)
    if (old := _field_values(value)) and (described := _described(old)) is not old:
        value = copy(value)
        for name, item in described.items():
            object.__setattr__(value, name, item)
    return value


def read_values(fields: Fields, adapter: TypeAdapter[Any], data: dict[str, Any]) -> dict[str, Any]:
    """Validate the values of fields that come from outside, as those of a dump do."""
    named = {
        key: data[key]
        for key, field in fields.columns.items()
        if field.classes and any(map(_names_class, _within(data.get(key))))
    }
    rest, values = {key: item for key, item in data.items() if key not in named}, {}
    try:
        if named:
            objects = fields.built(Fields.plain_adapter, _with_subclasses).validate_python(named)
            values = _validate(fields, adapter, objects, has_objects=True)
        values |= _validate(fields, adapter, rest)
    except ValidationError as error:
        # Pydantic's errors for the description of a file or a stream speak of its own machinery.
        if not (found := list(filter(_is_about_description, error.errors()))):
            raise
        kind = _not_in_dump("JSON can only describe this value")
        details: Any = [{"type": kind, "loc": it["loc"], "input": it["input"]} for it in found]
        raise fields.error(details) from None
    return values


def refuse_masks(value: object) -> object:
    """Keep the mask that a JSON dump has for a secret from overwriting the secret."""
    if has_mask(value):
        raise _not_in_dump("This is the mask of a secret")
    return value


def _validate(
    fields: Fields, adapter: TypeAdapter[Any], data: object, *, has_objects: bool = False
) -> Any:
    options = current.get().options
    # A model validator that gets the raw data may have put objects into it.
    has_objects = has_objects or any(it.options.mode != "after" for it in fields.model_validators)
    if options.from_json and not has_objects:
        # It becomes JSON again, since only there does a strict field take a date or UUID as text.
        return adapter.validate_json(to_json(data), strict=options.strict, context=options.context)
    return adapter.validate_python(data, strict=options.strict, context=options.context)


def _with_subclasses(field: ColumnField, data: Any, depth: int = 0) -> Any:
    """Return the data with an object instead of each dict that names its class."""
    if depth > MAX_DEPTH:
        raise PydanticKnownError("recursion_loop")
    if not _names_class(data):
        return _with_items(data, (_with_subclasses(field, it, depth + 1) for it in _items(data)))
    for class_id, cls in defined_classes.items():
        if class_id.hex == data[_CLASS_ID] and issubclass(cls, field.classes):
            own = {key: item for key, item in data.items() if key != _CLASS_ID}
            return _validate(field.owner, field.owner.built(_class_adapter, cls), own)
    names = " or ".join(cls.__name__ for cls in field.classes)
    raise ValueError(f"{_CLASS_ID} should be that of an imported subclass of {names}")


def _class_adapter(fields: Fields, cls: type) -> TypeAdapter[Any]:
    return types.adapter(cls, fields.dump_config)


def _names_class(data: object) -> bool:
    return isinstance(data, dict) and _CLASS_ID in data


def _is_about_description(error: Mapping[str, Any]) -> bool:
    if error["type"] in ("is_instance_of", "iterable_type") and isinstance(error["input"], Mapping):
        return set(error["input"]) in [form.__required_keys__ for form in DESCRIPTIONS.values()]
    return bool(error["type"] == "needs_python_object")


def _not_in_dump(reason: str) -> PydanticCustomError:
    message = "{problem}. Leave the field out, or read back a dump of refs"
    return PydanticCustomError("not_in_dump", message, {"problem": reason})


def _within(value: object) -> Iterator[Any]:
    """Yield a value and what it contains at any depth, other than numbers, text and the like."""
    pending, seen = [value], set()
    while pending:
        if type(item := pending.pop()) not in _ATOMS and id(item) not in seen:
            seen.add(id(item))
            yield item
            pending += _items(_field_values(item) or item)


def _field_values(value: Any) -> dict[str, Any]:
    """Return the fields of a model or a dataclass. Other values have none."""
    if dataclasses.is_dataclass(type(value)):
        return {it.name: getattr(value, it.name, None) for it in dataclasses.fields(value)}
    return vars(value) if isinstance(value, BaseModel) else {}


def _items(value: Any) -> Collection[Any]:
    """Return the values of a dict, a list or a tuple. Anything else has none."""
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list | tuple) else ()


def _with_items(value: Any, items: Iterable[Any]) -> Any:
    """Return a plain dict, list or tuple like this one, with others for its `_items`."""
    if isinstance(value, dict):
        return dict(zip(value, items, strict=True))
    if isinstance(value, list | tuple):
        return list(items) if isinstance(value, list) else tuple(items)
    return value
