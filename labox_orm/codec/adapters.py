"""Calls into Pydantic's validation, which can pass over the items that need none.

When an upgrade edits a container, the items that it had when it was stored must not be validated
again: a validator may not be idempotent, as one that hashes is not. Pydantic 2 cannot be told to
pass over an item, so a second validator is built from its schema, with a check in front of each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydantic_core import SchemaValidator, core_schema

from labox_orm.codec.base import cached_by_identity
from labox_orm.codec.errors import Mismatch
from labox_orm.codec.introspection import redact
from labox_orm.core import type_name

# Maps the id of a stand-in to the stand-in, which keeps that id in use, and its item.
_skipped: ContextVar[dict[int, tuple[Any, Any]]] = ContextVar("labox_skipped")
_validators: WeakKeyDictionary[TypeAdapter[Any], SchemaValidator] = WeakKeyDictionary()

_ITEMS = ("items_schema", "keys_schema", "values_schema")
_INNER = ("schema", "python_schema", "lax_schema", "strict_schema", "choices", "steps")


def adapter_for(annotation: Any) -> TypeAdapter[list[Any]]:
    """Return an adapter for a list of the type, since Pydantic takes no config for a bare model."""
    return TypeAdapter(list[annotation], config=ConfigDict(arbitrary_types_allowed=True))


_cached_adapter = cached_by_identity(adapter_for, 256)


def validate_as(annotation: Any, value: Any) -> Any:
    try:
        validator = validator_for(_cached_adapter(annotation))
        return validator.validate_python([value], strict=False, by_name=True)[0]
    except Exception as error:
        raise validation_mismatch(error, value, skip=1) from None


def validation_mismatch(error: Exception, value: Any, *, skip: int = 0) -> Mismatch:
    """Describe a failed validation without the values, which may be secrets.

    Args:
        skip: How many steps at the start of the error's path belong to the adapter's wrapping.
    """
    if type(error) in (ValueError, AssertionError):  # This is how a validator refuses.
        return Mismatch(f"the stored value is not valid: {redact(str(error), value):.200}.")
    if not isinstance(error, ValidationError):
        return Mismatch(f"validating the stored value raised {type_name(type(error))}.")
    first = error.errors(include_input=False, include_url=False)[0]
    mismatch = Mismatch(f"the stored value is not valid: {redact(first['msg'], value):.200}.")
    for key in first["loc"][skip:][::-1]:
        mismatch.at_key(key) if isinstance(key, int) else mismatch.at(key)
    return mismatch


@contextmanager
def skipping_items() -> Iterator[None]:
    """Surround the validation of one value, within which `skip_validation` may be called."""
    token = _skipped.set({})
    try:
        yield
    finally:
        _skipped.reset(token)


def skip_validation(stand_in: Any, item: Any) -> Any:
    """Have validation return `item` unchecked where it meets the stand-in. Return the stand-in."""
    _skipped.get()[id(stand_in)] = stand_in, item
    return stand_in


def validator_for(adapter: TypeAdapter[Any]) -> Any:
    """Return the adapter or, if there are items to pass over, its twin that does so."""
    if not _skipped.get(None):
        return adapter
    if adapter not in _validators:
        _validators[adapter] = SchemaValidator(_with_checks(adapter.core_schema, is_root=True))
    return _validators[adapter]


def _unless_skipped(value: Any, validate: Callable[[Any], Any]) -> Any:
    entry = _skipped.get({}).get(id(value))
    return entry[1] if entry else validate(value)


def _checked(schema: Any) -> Any:
    if isinstance(schema, list):
        return list(map(_checked, schema))
    if schema["type"] == "default":  # Pydantic finds a default only in the outermost schema.
        return schema | {"schema": _checked(schema["schema"])}
    return core_schema.no_info_wrap_validator_function(_unless_skipped, schema)


def _with_checks(schema: Any, *, is_root: bool = False) -> Any:
    """Copy a schema, whose root is the list or the fields in which an adapter wraps its value."""
    if isinstance(schema, list | tuple):
        return type(schema)(map(_with_checks, schema))
    if not isinstance(schema, dict) or schema.get("type") in ("model", "dataclass"):
        return schema
    done, kind = dict(schema), schema.get("type")
    for key in schema.keys() & {*_ITEMS, *_INNER, "definitions"}:
        done[key] = _with_checks(schema[key], is_root=is_root and kind == "definitions")
        if key in _ITEMS and not is_root:
            done[key] = _checked(done[key])
    if kind == "typed-dict":
        fields = done["fields"] = {name: _with_checks(it) for name, it in schema["fields"].items()}
        for field in () if is_root else fields.values():
            field["schema"] = _checked(field["schema"])
    if kind == "generator":
        ref = done.pop("ref", None)
        return _checked(done) | ({"ref": ref} if ref else {})
    return done
