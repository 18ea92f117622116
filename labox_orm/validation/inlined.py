"""Reading inlined values back: a subclass is restored, and what a dump only hints at is refused."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Annotated, Any

from pydantic import PlainValidator, Secret, SecretBytes, SecretStr, TypeAdapter, ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError, PydanticKnownError, to_json

from labox_orm.core import MAX_DEPTH, defined_classes
from labox_orm.validation import types
from labox_orm.validation.fields import ColumnField, Fields
from labox_orm.validation.validators import current, record
from labox_orm.validation.values import ATOMS, StoredFile, StoredStream, attributes_of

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
