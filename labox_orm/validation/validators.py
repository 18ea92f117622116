"""When an entity's model validators run, and what the running validation knows.

Assignments come in batches: a constructor call, a `model_update`, or a single assignment together
with whatever the validators assign in turn. The model validators see a batch only at its end.

They are skipped while the entity is not ready, which is when a required field is missing or has an
SQL expression. One that reads what cannot be loaded is skipped too, and runs again at the flush.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, NamedTuple

from pydantic import PlainValidator, TypeAdapter
from pydantic_core import PydanticKnownError
from sqlalchemy.orm import NO_VALUE, InstanceState
from sqlalchemy.orm.attributes import instance_state

from labox_orm.codec import annotated
from labox_orm.orm import compat, is_sql
from labox_orm.validation import types
from labox_orm.validation.decorators import VALIDATORS
from labox_orm.validation.fields import Fields, RelationField, fields_of
from labox_orm.validation.loading import NOT_LOADED, guarded_loads, may_have_row, without_defaults


class InputOptions(NamedTuple):
    parsing: bool = False
    """True for data from outside, such as a dump. False for values that code assigns."""
    allow_refs: bool = False
    report_missing: bool = False
    from_json: bool = False
    strict: bool | None = None
    context: Any = None
    depth: int = 0
    inside: RelationField | None = None
    """The relationship that leads to the entity, if it is nested in another."""


class Validation(NamedTuple):
    """What our functions inside Pydantic's validators must know.

    It travels in a context variable, since Pydantic's `context` belongs to the application.
    """

    options: InputOptions
    state: InstanceState[Any]
    build: Any = None
    """For `build_entity`: a function that fills the entity from a mapping, and returns it."""

    @contextmanager
    def running(self) -> Iterator[None]:
        token = current.set(self)
        try:
            yield
        finally:
            current.reset(token)


current: ContextVar[Validation] = ContextVar("validation")


class Batch:
    """Several assignments to one entity, which the model validators judge together."""

    def __init__(self) -> None:
        self.validated: dict[str, object] = {}
        """The values that a constructor is about to assign. `NO_VALUE` stands for any value."""
        self.show: Callable[[dict[str, Any]], None] | None = None
        """Replaces assigning, while the validators are trying values out."""

    def has_validated(self, key: str, value: object) -> bool:
        if key not in self.validated:
            return False
        expected = self.validated.pop(key)
        return expected is value or expected is NO_VALUE


open_batches: dict[InstanceState[Any], Batch] = {}


@contextmanager
def one_batch(state: InstanceState[Any]) -> Iterator[Batch]:
    # An assignment can set off a flush, which then joins its batch.
    if state in open_batches:
        yield open_batches[state]
        return
    batch = open_batches[state] = Batch()
    try:
        yield batch
    finally:
        del open_batches[state]


def build_entity(fields: Fields, data: Any, validation: Validation) -> Any:
    """Return `validation.build(data)` as one batch, inside the model validators of all modes."""
    options, state = validation.options, validation.state
    with one_batch(state):
        try:
            # A constructor needs Pydantic only for the sake of model validators.
            is_constructor = not options.parsing and options.inside is None
            if is_constructor and not fields.model_validators:
                return validation.build(data)
            with validation.running():
                adapter = fields.built(_model_adapter, True)
                return adapter.validate_python(data, context=options.context)
        except Exception:
            # Take the refused entity out of its relatives' collections, or it would be saved.
            for key in fields.relations.keys() & state.dict.keys():
                delattr(state.obj(), key)
            raise


def check_entity(fields: Fields, state: InstanceState[Any]) -> None:
    """Run the model validators on an entity that exists already."""
    if _is_ready(state):
        fields.built(_model_adapter, False).validate_python(state.obj())


def _model_adapter(fields: Fields, builds: bool) -> TypeAdapter[Any]:
    def build(data: Any) -> Any:
        if not isinstance(data, Mapping):
            raise PydanticKnownError("model_type", {"class_name": fields.name})
        return current.get().build(data)

    steps: list[Any] = [PlainValidator(build)] if builds else []
    for method in sorted(fields.model_validators, key=lambda it: it.options.mode != "before"):
        function, mode = getattr(fields.cls, method.name), method.options.mode
        if mode != "before" or builds:
            gets_entity = mode == "after" or not builds
            steps.append(VALIDATORS[mode](_when_ready(function) if gets_entity else function))
    return types.adapter(annotated(Any, steps), fields.config)


def _when_ready(validator: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(validator)
    def validate(entity: Any, *rest: Any) -> Any:
        state = instance_state(entity)
        try:
            if _is_ready(state):
                with guarded_loads(state), without_defaults(state):
                    validator(entity, *rest)
        except NOT_LOADED:
            # The flush is the last chance, so there the validator may not be skipped.
            if state.session is not None and compat.is_flushing(state.session):
                raise
        return entity

    return validate


def _is_ready(state: InstanceState[Any]) -> bool:
    fields, values = fields_of(state.mapper), state.dict
    if fields.missing(values, only_given=state.has_identity or may_have_row(state)):
        return False
    return not any(is_sql(values.get(key)) for key in fields.columns)
