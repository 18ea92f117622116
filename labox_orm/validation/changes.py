"""Validating an entity as it is constructed, assigned to and flushed."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any

from pydantic_core import PydanticKnownError
from sqlalchemy import ColumnDefault, Connection
from sqlalchemy.orm import NO_VALUE, InstanceState, Mapper
from sqlalchemy.orm.attributes import instance_state, set_attribute

from labox_orm.orm import compat
from labox_orm.store import ManifestRef
from labox_orm.validation import input, validators
from labox_orm.validation.fields import Fields, fields_of
from labox_orm.validation.input import validate_fields
from labox_orm.validation.loading import load_expired, may_have_row
from labox_orm.validation.validators import (
    ANY,
    Call,
    Options,
    Step,
    Trial,
    one_step,
    refusal,
    steps,
    undoing_backrefs,
)

Setter = Callable[[str, Any], None]

_ASSIGNING = Options()
# Only what cannot change defines a hash of its own.
_MUTABLE: tuple[object, ...] = (None, object.__hash__)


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
        if not isinstance(data, Mapping):
            raise PydanticKnownError("model_type", {"class_name": fields.name})
        # Any other `__init__` may convert its arguments, so it is its assignments that count.
        if signature is not None or compat.is_default_constructor(init):
            data = input.by_key(fields, data)
            given = {key: value for key, value in data.items() if key in fields.mapped}
            data |= validate_fields(fields, given, _ASSIGNING, state)
            # As in Pydantic, a dataclass's defaults are taken on trust.
            step.validated = dict.fromkeys(signature.parameters if signature else (), ANY) | data
        init(entity, *args, **data)
        input.set_initial_values(fields, state)
        return entity

    with one_step(state) as step, undoing_backrefs(fields, state):
        if fields.methods("model_validator"):
            validators.build_entity(fields, kwargs, Call(_ASSIGNING, state, build))
        else:
            build(kwargs)


def assign(state: InstanceState[Any], key: str, value: object, setter: Setter) -> None:
    step = steps.get(state)
    if step is not None and step.has_validated(key, value):
        setter(key, value)
    elif key in fields_of(state.mapper).mapped and not compat.is_placeholder(value):
        update(state, {key: value}, setter)
    elif key in state.mapper.composites:
        with one_step(state):  # its columns are assigned one by one, and judged at the flush
            setter(key, value)
    else:
        setter(key, value)


def update(state: InstanceState[Any], data: Mapping[str, Any], setter: Setter) -> None:
    """Assign all of these values, or none."""
    fields, step = fields_of(state.mapper), steps.get(state)
    if unknown := {key: value for key, value in data.items() if key not in fields.mapped}:
        raise refusal(fields, "extra_forbidden", unknown)
    frozen = {key: value for key, value in data.items() if fields.mapped[key].info.frozen}
    if frozen and (state.has_identity or frozen.keys() & state.dict.keys()):
        raise refusal(fields, "frozen_field", frozen)
    values = validate_fields(fields, data, _ASSIGNING, state)
    if step is not None and step.trial is not None:
        step.trial.show(values)
    elif step is not None or not fields.methods("model_validator"):
        _assign_all(state, values, setter)
    else:
        with one_step(state) as step:
            # A ref is judged at the flush: its body would evict the old one, edits and all.
            if not any(isinstance(value, ManifestRef) for value in values.values()):
                values = _tried(fields, state, step, values)
            _assign_all(state, values, setter)


def before_write(mapper: Mapper[Any], connection: Connection, state: InstanceState[Any]) -> None:
    """Listen to `before_insert` and `before_update`, when foreign keys have been filled in."""
    fields, session = fields_of(mapper), state.session
    assert session is not None
    if state.pending:
        input.set_initial_values(fields, state)
    if missing := validators.missing(fields, state.dict, only_given=state.has_identity):
        keys = [it.key if it.dumped else it.relations[0].key for it in missing]
        raise refusal(fields, "missing", dict.fromkeys(keys))
    if fields.methods("model_validator") and (state.pending or session.is_modified(state.obj())):
        with one_step(state):
            validators.check_entity(fields, state)


def read_default(
    key: str, default: ColumnDefault, state: InstanceState[Any], value: Any, values: Any
) -> Any:
    """Listen to `init_scalar`. Defaults set ahead would overwrite a row's values in a `merge`."""
    if state.has_identity or value is not None:
        return value
    if default.is_scalar and type(default.arg).__hash__ not in _MUTABLE:
        return default.arg  # the INSERT will have the same
    if may_have_row(state):
        return None
    value = deepcopy(default.arg) if default.is_scalar else default.arg(None)
    set_attribute(state.obj(), key, value)
    return values[key]


def _tried(
    fields: Fields, state: InstanceState[Any], step: Step, values: dict[str, Any]
) -> dict[str, Any]:
    """Return the values if the model validators pass them, with whatever those assign in turn."""
    load_expired(state)  # now, or the load would overwrite the values on trial
    trial = step.trial = Trial(state)
    try:
        trial.show(values)
        validators.check_entity(fields, state)
    finally:
        step.trial = None
        trial.withdraw()
    return trial.values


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
    _, *parameters = inspect.signature(init).parameters.values()
    names = {name for name, field in fields.cls.__dataclass_fields__.items() if field.init}
    is_generated = all(parameter.name in names for parameter in parameters)
    return inspect.Signature(parameters) if is_generated else None
