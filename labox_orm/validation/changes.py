"""Validating an entity as it is constructed, assigned to and flushed."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

from sqlalchemy import ColumnDefault, Connection
from sqlalchemy.orm import NO_VALUE, InstanceState, Mapper
from sqlalchemy.orm.attributes import instance_state, set_attribute

from labox_orm.codec import signature_of
from labox_orm.orm import compat
from labox_orm.store import ManifestRef
from labox_orm.validation import validators
from labox_orm.validation.fields import Fields, fields_of
from labox_orm.validation.input import set_initial_values, validate_fields
from labox_orm.validation.loading import load_expired, may_have_row
from labox_orm.validation.validators import Batch, InputOptions, Validation, one_batch, open_batches

Setter = Callable[[str, Any], None]

_ASSIGNING = InputOptions()
# A class that defines a hash of its own is immutable. Any other has one of these.
_MUTABLE_HASHES: tuple[object, ...] = (None, object.__hash__)


def construct(init: Callable[..., None], entity: object, /, *args: Any, **kwargs: Any) -> None:
    """Run an entity's `__init__`, be it SQLAlchemy's, a dataclass's or the application's own."""
    state = instance_state(entity)
    fields = fields_of(state.mapper)
    signature = fields.built(_dataclass_signature, init)
    if signature is not None:
        passed = signature.bind(*args, **kwargs).arguments.items()
        # SQLAlchemy passes the defaults on as if they had been given.
        args, kwargs = (), {k: it for k, it in passed if it is not signature.parameters[k].default}

    def build(data: Any) -> object:
        # Any other `__init__` may convert its arguments, so only its assignments are validated.
        if signature is not None or compat.is_default_constructor(init):
            data = fields.by_key(data)
            given = {key: value for key, value in data.items() if key in fields.mapped}
            data |= validate_fields(fields, given, _ASSIGNING, state)
            # As in Pydantic, a dataclass's defaults are taken on trust.
            trusted = dict.fromkeys(signature.parameters if signature else (), NO_VALUE)
            open_batches[state].validated = trusted | data
        init(entity, *args, **data)
        set_initial_values(fields, state)
        return entity

    validators.build_entity(fields, kwargs, Validation(_ASSIGNING, state, build))


def assign(state: InstanceState[Any], key: str, value: object, setter: Setter) -> None:
    batch = open_batches.get(state)
    if batch is not None and batch.has_validated(key, value):
        setter(key, value)
    elif key in fields_of(state.mapper).mapped and not compat.is_placeholder(value):
        update(state, {key: value}, setter)
    elif key in state.mapper.composites:
        # A composite assigns its columns one by one, so the model validators wait for the flush.
        with one_batch(state):
            setter(key, value)
    else:
        setter(key, value)


def update(state: InstanceState[Any], data: Mapping[str, Any], setter: Setter) -> None:
    """Assign all of these values, or none."""
    fields, batch = fields_of(state.mapper), open_batches.get(state)
    if unknown := {key: value for key, value in data.items() if key not in fields.mapped}:
        raise fields.refusal("extra_forbidden", unknown)
    frozen = {key: value for key, value in data.items() if fields.mapped[key].info.frozen}
    if frozen and (state.has_identity or frozen.keys() & state.dict.keys()):
        raise fields.refusal("frozen_field", frozen)
    values = validate_fields(fields, data, _ASSIGNING, state)
    if batch is not None and batch.show is not None:
        batch.show(values)
    elif batch is not None or not fields.model_validators:
        _assign_all(state, values, setter)
    else:
        with one_batch(state) as batch:
            # Trying out a `ManifestRef` would load its value, which evicts the old value and its
            # unsaved edits. So it is judged at the flush.
            if not any(isinstance(value, ManifestRef) for value in values.values()):
                values = _try_out(fields, state, batch, values)
            _assign_all(state, values, setter)


def check_at_flush(mapper: Mapper[Any], connection: Connection, state: InstanceState[Any]) -> None:
    """Listen to `before_insert` and `before_update`, when foreign keys have been filled in."""
    fields, session = fields_of(mapper), state.session
    assert session is not None
    if state.pending:
        set_initial_values(fields, state)
    if missing := fields.missing(state.dict, only_given=state.has_identity):
        keys = [it.key if it.dumped else it.relations[0].key for it in missing]
        raise fields.refusal("missing", dict.fromkeys(keys))
    if fields.model_validators and (state.pending or session.is_modified(state.obj())):
        with one_batch(state):
            validators.check_entity(fields, state)


def read_default(
    key: str, default: ColumnDefault, state: InstanceState[Any], value: Any, values: Any
) -> Any:
    """Listen to `init_scalar`, to give a column its default when it is first read.

    If the constructor set the defaults, `merge` would write them over the values of a row.
    """
    if state.has_identity or value is not None:
        return value
    if default.is_scalar and type(default.arg).__hash__ not in _MUTABLE_HASHES:
        return default.arg  # It need not be set, since the INSERT will have the same value.
    if may_have_row(state):
        return None
    value = deepcopy(default.arg) if default.is_scalar else default.arg(None)
    set_attribute(state.obj(), key, value)
    return values[key]


def _try_out(
    fields: Fields, state: InstanceState[Any], batch: Batch, values: dict[str, Any]
) -> dict[str, Any]:
    """Return the values if the model validators pass them, with whatever those assign in turn.

    The values go straight into the entity's `__dict__` and out again. That fires no event, so a
    refusal leaves no history and no backref.
    """
    load_expired(state)  # A later load would overwrite the values that are being tried.
    attributes, tried, hidden = state.dict, dict[str, Any](), dict[str, Any]()

    def show(values: dict[str, Any]) -> None:
        for key, value in values.items():
            hidden.setdefault(key, attributes.get(key, NO_VALUE))
            tried[key] = attributes[key] = value

    batch.show = show
    try:
        show(values)
        validators.check_entity(fields, state)
    finally:
        batch.show = None
        for key, old in hidden.items():
            if old is NO_VALUE:
                attributes.pop(key, None)
            else:
                attributes[key] = old
    return tried


def _assign_all(state: InstanceState[Any], values: dict[str, Any], setter: Setter) -> None:
    """Assign values, and take them back if a listener such as `@validates` refuses a later one."""
    done: list[tuple[str, Any]] = []
    try:
        for key, value in values.items():
            old = state.dict.get(key, NO_VALUE)
            setter(key, value)
            done.append((key, old))
    except Exception:
        for key, old in reversed(done):
            if old is NO_VALUE:
                compat.unset(state, key)
            else:
                set_attribute(state.obj(), key, old)
        raise


def _dataclass_signature(fields: Fields, init: Callable[..., None]) -> inspect.Signature | None:
    """Return the signature of an `__init__` that takes just the fields of a dataclass."""
    if not dataclasses.is_dataclass(fields.cls):
        return None
    _, *parameters = signature_of(init).parameters.values()
    names = {name for name, field in fields.cls.__dataclass_fields__.items() if field.init}
    is_generated = all(parameter.name in names for parameter in parameters)
    return inspect.Signature(parameters) if is_generated else None
