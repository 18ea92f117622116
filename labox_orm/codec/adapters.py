"""Validating an edited container, but not the items that it had when it was stored.

A validator may not be idempotent, as one that hashes is not. Pydantic cannot be told to pass over
an item, so a second validator is built from its schema, with a check in front of every item.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

from pydantic import TypeAdapter
from pydantic_core import SchemaValidator, core_schema

# By the id of each item's stand-in: the stand-in, which keeps that id in use, and the item.
_skipped: ContextVar[dict[int, tuple[Any, Any]]] = ContextVar("labox_kept")
_validators: WeakKeyDictionary[TypeAdapter[Any], SchemaValidator] = WeakKeyDictionary()

_ITEMS = ("items_schema", "keys_schema", "values_schema")
_INNER = ("schema", "python_schema", "lax_schema", "strict_schema", "choices", "steps")


@contextmanager
def skipping_items() -> Iterator[None]:
    """Begin the validation of one value."""
    token = _skipped.set({})
    try:
        yield
    finally:
        _skipped.reset(token)


def skip_validation(stand_in: Any, item: Any) -> Any:
    """Have validation take `item` for its stand-in, and return the stand-in."""
    _skipped.get()[id(stand_in)] = stand_in, item
    return stand_in


def validator_for(adapter: TypeAdapter[Any]) -> Any:
    if not _skipped.get(None):
        return adapter
    if adapter not in _validators:
        _validators[adapter] = SchemaValidator(_checking(adapter.core_schema, is_root=True))
    return _validators[adapter]


def _unless_skipped(value: Any, validate: Callable[[Any], Any]) -> Any:
    entry = _skipped.get({}).get(id(value))
    return entry[1] if entry else validate(value)


def _checked(schema: Any) -> Any:
    if isinstance(schema, list):
        return list(map(_checked, schema))
    if schema["type"] == "default":  # which must stay outermost
        return schema | {"schema": _checked(schema["schema"])}
    return core_schema.no_info_wrap_validator_function(_unless_skipped, schema)


def _checking(schema: Any, *, is_root: bool = False) -> Any:
    """Copy a schema, whose root is the list or the fields in which an adapter wraps its value."""
    if isinstance(schema, list | tuple):
        return type(schema)(map(_checking, schema))
    if not isinstance(schema, dict) or schema.get("type") in ("model", "dataclass"):
        return schema
    done, kind = dict(schema), schema.get("type")
    for key in schema.keys() & {*_ITEMS, *_INNER, "definitions"}:
        done[key] = _checking(schema[key], is_root=is_root and kind == "definitions")
        if key in _ITEMS and not is_root:
            done[key] = _checked(done[key])
    if kind == "typed-dict":
        fields = done["fields"] = {name: _checking(it) for name, it in schema["fields"].items()}
        for field in () if is_root else fields.values():
            field["schema"] = _checked(field["schema"])
    if kind == "generator":
        ref = done.pop("ref", None)
        return _checked(done) | ({"ref": ref} if ref else {})
    return done
