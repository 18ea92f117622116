"""Dumping the value of one field, and the JSON forms of what Pydantic has none for."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from functools import partial
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    PlainSerializer,
    PlainValidator,
    Secret,
    SecretBytes,
    SecretStr,
    TypeAdapter,
    ValidationError,
    WrapSerializer,
)
from pydantic_core import (
    InitErrorDetails,
    PydanticCustomError,
    PydanticKnownError,
    PydanticUndefined,
    from_json,
    to_json,
)
from sqlalchemy.orm import InstanceState
from typing_extensions import TypedDict

from labox_orm.codec import annotated, embedded, is_record, origin_of, pieces_of
from labox_orm.core import (
    MAX_DEPTH,
    NotRegisteredError,
    SerializationError,
    Storable,
    Stream,
    defined_classes,
    type_name,
)
from labox_orm.storables import StorableFile, StorableStream, StorableValue
from labox_orm.storages import default_registry
from labox_orm.store import registry_of
from labox_orm.validation import types
from labox_orm.validation.decorators import Decorated, Info, has_info
from labox_orm.validation.fields import ColumnField, Field, Fields
from labox_orm.validation.validators import current, record

ATOMS = frozenset({str, int, float, bool, bytes, type(None)})

_entity: ContextVar[object] = ContextVar("entity")


class StoredFile(TypedDict):
    """Describes a file, whose bytes are not in the dump."""

    filename: str | None
    content_type: str
    size: int | None


class StoredStream(TypedDict):
    """Describes a stream, whose values are not in the dump."""

    content_type: str | None
    size: int | None


def dump_value(
    fields: Fields, field: Field, state: InstanceState[Any], value: Any, **options: Any
) -> Any:
    if options["mode"] == "json":
        options["fallback"] = partial(_embed, state, field)
        if not fields.methods("field_serializer", field.key):
            value = _described(value)
    token = _entity.set(state.obj())
    try:
        # No warnings, since a loaded value was never promised to fit its annotation.
        data = fields.built(_adapter, field).dump_python(value, warnings=False, **options)
    finally:
        _entity.reset(token)
    if options["mode"] == "json" and isinstance(data, float | list | dict):
        # Pydantic leaves infinity and NaN to whatever writes the text, which would make them null.
        return from_json(to_json(data, inf_nan_mode=fields.config["ser_json_inf_nan"]))
    return data


def has_json_form(value: object) -> bool:
    """Say no to a storable that only its own unpacker understands."""
    known = (StorableFile, StorableStream, StorableValue)
    return not isinstance(value, Storable) or isinstance(value, known) or is_record(type(value))


def attributes_of(value: Any) -> dict[str, Any]:
    """Return the fields of a model or a dataclass. Other values have none."""
    if dataclasses.is_dataclass(type(value)):
        return {it.name: getattr(value, it.name, None) for it in dataclasses.fields(value)}
    return vars(value) if isinstance(value, BaseModel) else {}


def serializers(fields: Fields, field: Field) -> list[Any]:
    return [_serializer(fields, it, field) for it in fields.methods("field_serializer", field.key)]


def _adapter(fields: Fields, field: Field) -> TypeAdapter[Any]:
    if isinstance(field, ColumnField) and (not field.storable or types.has_spec(field.declared)):
        annotation = field.typed(field.core)
    else:  # by the value's own class, which may be a subclass of the declared one
        kinds = PlainSerializer | WrapSerializer
        annotation = annotated(
            Any, [it for it in types.metadata(field.declared) if isinstance(it, kinds)]
        )
    return types.adapter(annotated(annotation, serializers(fields, field)), fields.config)


def _serializer(fields: Fields, method: Decorated, field: Field) -> Any:
    options = method.options
    bound = inspect.getattr_static(fields.cls, method.name).__get__(object(), fields.cls)

    def serialize(*arguments: Any) -> Any:
        if has_info(arguments, options.mode):
            arguments = (*arguments[:-1], Info(arguments[-1], field_name=field.key))
        return getattr(_entity.get(), method.name)(*arguments)

    serialize.__signature__ = inspect.signature(bound)  # type: ignore[attr-defined]
    returns = options.return_type
    kind = WrapSerializer if options.mode == "wrap" else PlainSerializer
    returns = types.return_type(bound) if returns is PydanticUndefined else returns
    return kind(serialize, returns, options.when_used)


def _embed(state: InstanceState[Any], field: Field, value: object) -> object:
    """Give an array, a frame or the like the form that it has in a `StorableModel`."""
    if (described := _described(value)) is not value:
        return described
    registry = default_registry() if state.session is None else registry_of(state.session)
    stored = (
        field.storable.value_type if isinstance(field, ColumnField) and field.storable else None
    )
    serializer: Any
    try:
        if stored and stored.serializer and origin_of(stored.cls) in type(value).__mro__:
            serializer = registry.get_serializer(stored.serializer)
        else:
            serializer = registry.infer_serializer(type(value))
    except NotRegisteredError:
        raise SerializationError(
            f"{state.class_.__name__}.{field.key}: {type_name(type(value))} has no JSON form. "
            "Give the field a @field_serializer, or exclude it."
        ) from None
    return embedded(value, serializer, pieces_of(value, serializer))


def _described(value: Any) -> Any:
    """Return the value, or a copy in which descriptions stand for its files and streams."""
    if type(value) in ATOMS:
        return value
    if isinstance(value, StorableFile):
        size = value.size if value._stream.stored else None
        return StoredFile(filename=value.filename, content_type=value.content_type, size=size)
    if isinstance(value, StorableStream | Stream):
        stored = (value if isinstance(value, Stream) else value.value_stream).stored
        if stored is None:
            return StoredStream(content_type=None, size=None)
        return StoredStream(content_type=stored.content_type, size=stored.size)
    if isinstance(value, StorableValue):
        return _described(value.value)
    if isinstance(value, dict):
        return _rebuilt(value, value.values(), lambda new: dict(zip(value, new, strict=True)))
    if isinstance(value, list | tuple):
        return _rebuilt(value, value, tuple if isinstance(value, tuple) else list)
    if (parts := attributes_of(value)) and (described := _described(parts)) is not parts:
        value = copy(value)
        for name, part in described.items():
            object.__setattr__(value, name, part)
    return value


def _rebuilt(whole: Any, parts: Any, build: Callable[[list[Any]], Any]) -> Any:
    if ATOMS.issuperset(map(type, parts)):
        return whole
    new = [_described(part) for part in parts]
    return whole if all(a is b for a, b in zip(new, parts, strict=True)) else build(new)


CLASS_ID = "__class_id__"

_MASKS = ("**********", b"**********")
_DESCRIPTIONS = (StoredFile.__required_keys__, StoredStream.__required_keys__)


def name_subclasses(field: ColumnField, value: Any, data: Any) -> None:
    """Add its class id to the dump of each object that is not of the very class declared."""
    if isinstance(value, field.classes):
        class_id = value.storable_config().class_id
        declared = [cls.storable_config().class_id for cls in field.classes]
        if isinstance(data, dict) and class_id is not None and class_id not in declared:
            data[CLASS_ID] = class_id.hex
    elif len(values := _items(value)) == len(dumps := _items(data)):
        for item, dump in zip(values, dumps, strict=True):
            name_subclasses(field, item, dump)


def read(fields: Fields, adapter: TypeAdapter[Any], data: dict[str, Any]) -> dict[str, Any]:
    """Validate the values of fields that come from outside, as those of a dump do."""
    options, values = current.get().options, dict[str, Any]()
    named = {
        key: data[key]
        for key, field in fields.columns.items()
        if field.classes and any(map(_names_class, _within(data.get(key))))
    }
    with _explaining_descriptions(fields):
        if named:
            objects = fields.built(_subclass_adapter).validate_python(named)
            values = adapter.validate_python(
                objects, strict=options.strict, context=options.context
            )
        rest = {key: value for key, value in data.items() if key not in named}
        values |= _validate(fields, adapter, rest)
    return values


def refuse_masks(value: object) -> object:
    """Keep the mask that a JSON dump has for a secret from overwriting the secret."""
    for part in _within(value):
        if isinstance(part, Secret | SecretStr | SecretBytes) and part.get_secret_value() in _MASKS:
            raise _not_in_dump("This is the mask of a secret")
    return value


def _validate(fields: Fields, adapter: TypeAdapter[Any], data: object) -> Any:
    options = current.get().options
    is_rewritten = any(it.options.mode != "after" for it in fields.methods("model_validator"))
    if options.from_json and not is_rewritten:
        # As JSON again, since a strict field takes a date or a UUID as text only from there.
        return adapter.validate_json(to_json(data), strict=options.strict, context=options.context)
    return adapter.validate_python(data, strict=options.strict, context=options.context)


def _subclass_adapter(fields: Fields) -> TypeAdapter[Any]:
    annotations = {
        key: Annotated[Any, PlainValidator(partial(_with_subclasses, fields, field, 0))]
        for key, field in fields.columns.items()
    }
    return types.adapter(record(fields.name, annotations), fields.config)


def _with_subclasses(fields: Fields, field: ColumnField, depth: int, data: Any) -> Any:
    """Return the data with an object in place of each dict that names its class."""
    if depth > MAX_DEPTH:
        raise PydanticKnownError("recursion_loop")
    inner = partial(_with_subclasses, fields, field, depth + 1)
    if isinstance(data, list | tuple):
        return (list if isinstance(data, list) else tuple)(map(inner, data))
    if not _names_class(data):
        return {key: inner(item) for key, item in data.items()} if isinstance(data, dict) else data
    for class_id, cls in defined_classes.items():
        if class_id.hex == data[CLASS_ID] and issubclass(cls, field.classes):
            own = {key: item for key, item in data.items() if key != CLASS_ID}
            return _validate(fields, fields.built(_class_adapter, cls), own)
    names = " or ".join(cls.__name__ for cls in field.classes)
    raise ValueError(f"{CLASS_ID} should be that of an imported subclass of {names}")


def _class_adapter(fields: Fields, cls: type) -> TypeAdapter[Any]:
    return types.adapter(cls, fields.dump_config)


def _names_class(data: object) -> bool:
    return isinstance(data, dict) and CLASS_ID in data


@contextmanager
def _explaining_descriptions(fields: Fields) -> Iterator[None]:
    """Replace Pydantic's errors for a file or a stream, which speak of its own machinery."""
    try:
        yield
    except ValidationError as error:
        kind = _not_in_dump("JSON can only describe this value")
        found = [
            InitErrorDetails(type=kind, loc=it["loc"], input=it["input"])
            for it in error.errors()
            if it["type"] == "needs_python_object"
            or (it["type"] in ("is_instance_of", "iterable_type") and _is_description(it["input"]))
        ]
        if not found:
            raise
        raise fields.error(found) from None


def _is_description(data: object) -> bool:
    return isinstance(data, Mapping) and frozenset(data) in _DESCRIPTIONS


def _not_in_dump(problem: str) -> PydanticCustomError:
    message = "{problem}. Leave the field out, or read back a dump of refs"
    return PydanticCustomError("not_in_dump", message, {"problem": problem})


def _within(value: object) -> Iterator[Any]:
    """Yield a value and its parts at any depth, other than numbers, text and the like."""
    pending, seen = [value], set()
    while pending:
        if type(part := pending.pop()) in ATOMS or id(part) in seen:
            continue
        seen.add(id(part))
        yield part
        pending += _items(attributes_of(part) or part)


def _items(value: object) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else []
