"""The Pydantic validators of an entity's fields and of the entity as a whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Annotated, Any, NamedTuple

import pydantic
from pydantic import AfterValidator, PlainValidator, TypeAdapter, ValidationError
from pydantic_core import InitErrorDetails, PydanticCustomError
from sqlalchemy.orm import NO_VALUE, InstanceState
from sqlalchemy.orm.attributes import instance_state
from typing_extensions import TypedDict

from labox_orm.codec import StorableSpec, annotated, is_record, origin_of
from labox_orm.core import LaboxError, Storable
from labox_orm.orm import checked, compat, is_sql
from labox_orm.store import ManifestRef, StorableColumn
from labox_orm.validation import types
from labox_orm.validation.decorators import Decorated, Info, has_info
from labox_orm.validation.fields import ColumnField, Fields, RelationField, fields_of
from labox_orm.validation.loading import (
    NOT_LOADED,
    load_expired,
    may_have_row,
    reading,
    without_defaults,
)

_MODES = {
    "before": pydantic.BeforeValidator,
    "after": AfterValidator,
    "wrap": pydantic.WrapValidator,
    "plain": PlainValidator,
}


class Options(NamedTuple):
    parsing: bool = False
    """True for data from outside, such as a dump. False for values that code assigns."""
    allow_refs: bool = False
    report_missing: bool = False
    from_json: bool = False
    strict: bool | None = None
    context: Any = None
    depth: int = 0
    inside: RelationField | None = None
    """The relationship that holds the entity, if it is nested in another."""


class Call(NamedTuple):
    """What the functions inside Pydantic's validators must know. `context` is the caller's."""

    options: Options
    state: InstanceState[Any]
    build: Callable[[Any], Any] | None = None


current: ContextVar[Call] = ContextVar("call")


@contextmanager
def calling(call: Call) -> Iterator[None]:
    token = current.set(call)
    try:
        yield
    finally:
        current.reset(token)


def refusal(
    fields: Fields,
    kind: str | PydanticCustomError,
    inputs: Mapping[str, Any],
    context: dict[str, Any] | None = None,
) -> ValidationError:
    """Return an error of this kind for each of these fields."""
    errors = [
        InitErrorDetails(type=kind, loc=(key,), input=value, ctx=context or {})
        for key, value in inputs.items()
    ]
    return fields.error(errors)


def record(name: str, annotations: dict[str, Any]) -> Any:
    return TypedDict(name, annotations, total=False)  # type: ignore[operator]


def value_type(field: ColumnField) -> Any:
    """Return the type of a column's values, as Pydantic can take it."""
    cls = origin_of(field.core)
    if field.storable is None or is_record(cls) or types.has_spec(field.declared):
        return field.core
    if isinstance(cls, type) and issubclass(cls, Storable):
        return cls
    return Annotated[field.core, StorableSpec(serializer=field.storable.value_type.serializer)]


def annotation_of(fields: Fields, field: ColumnField | RelationField, core: Any) -> Any:
    """Return a field's type with all that checks it, the column's own limits last."""
    checks = [
        _MODES[method.options.mode](_field_validator(fields, method, field.key))
        for method in fields.methods("field_validator", field.key)
    ]
    if isinstance(field, ColumnField) and field.storable:
        checks.append(AfterValidator(partial(_fit_storable, field.storable)))
    elif isinstance(field, ColumnField) and any(field.limits):
        checks.append(AfterValidator(field.limits.check))
    return annotated(field.typed(core), checks)


def missing(fields: Fields, values: Mapping[str, Any], *, only_given: bool) -> list[ColumnField]:
    """Return the required fields that have no value, nor a relationship to take one from."""
    return [
        field
        for field in fields.required
        if values.get(field.key) is None
        and (field.key in values or not only_given)
        and not (field.key in values and field.prop.columns[0].type.should_evaluate_none)
        and all(values.get(relation.key) is None for relation in field.relations)
    ]


def build_entity(fields: Fields, data: Any, call: Call) -> Any:
    """Return `call.build(data)`, with the model validators of all modes around it."""
    with calling(call):
        validator = fields.built(_model_adapter, True)
        return validator.validate_python(data, context=call.options.context)


def check_entity(fields: Fields, state: InstanceState[Any]) -> None:
    if fields.methods("model_validator") and _is_ready(state):
        fields.built(_model_adapter, False).validate_python(state.obj())


def _model_adapter(fields: Fields, builds: bool) -> TypeAdapter[Any]:
    steps: list[Any] = [PlainValidator(_build)] if builds else []
    methods = fields.methods("model_validator")
    for method in sorted(methods, key=lambda method: method.options.mode != "before"):
        function, mode = getattr(fields.cls, method.name), method.options.mode
        if mode != "before" or builds:
            gets_entity = mode == "after" or not builds
            steps.append(_MODES[mode](_when_ready(function) if gets_entity else function))
    return types.adapter(annotated(Any, steps), fields.config)


def _build(data: Any) -> Any:
    build = current.get().build
    assert build is not None
    return build(data)


def _when_ready(validator: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(validator)
    def validate(entity: Any, *rest: Any) -> Any:
        state = instance_state(entity)
        try:
            if _is_ready(state):
                with reading(state), without_defaults(state):
                    validator(entity, *rest)
        except NOT_LOADED:
            # It runs again at the flush, where everything can be loaded.
            if state.session is not None and compat.is_flushing(state.session):
                raise
        return entity

    return validate


def _is_ready(state: InstanceState[Any]) -> bool:
    fields, values = fields_of(state.mapper), state.dict
    has_row = state.has_identity or may_have_row(state)
    return not missing(fields, values, only_given=has_row) and not any(
        is_sql(values.get(key)) for key in fields.columns
    )


def _field_validator(fields: Fields, method: Decorated, key: str) -> Callable[..., Any]:
    validator = getattr(fields.cls, method.name)

    @wraps(validator)
    def validate(*arguments: Any) -> Any:
        if not has_info(arguments, method.options.mode):
            return validator(*arguments)
        *rest, info = arguments
        load_expired(state := current.get().state)
        others = {
            name: value
            for name, value in state.dict.items()
            if name in fields.mapped and name != key and not isinstance(value, ManifestRef)
        }
        return validator(*rest, Info(info, data=others | info.data))

    return validate


def _fit_storable(column: StorableColumn, value: object) -> object:
    try:
        return checked(column, value)
    except LaboxError as error:
        raise ValueError(str(error)) from error


ANY = object()


class Trial:
    """Values that an entity shows without any event, so that a refusal leaves no trace."""

    def __init__(self, state: InstanceState[Any]) -> None:
        self.values: dict[str, Any] = {}
        self._shown, self._hidden = state.dict, dict[str, Any]()

    def show(self, values: Mapping[str, Any]) -> None:
        for key, value in values.items():
            self._hidden.setdefault(key, self._shown.get(key, NO_VALUE))
            self.values[key] = self._shown[key] = value

    def withdraw(self) -> None:
        for key, value in self._hidden.items():
            if value is NO_VALUE:
                self._shown.pop(key, None)
            else:
                self._shown[key] = value


class Step:
    def __init__(self) -> None:
        self.validated: dict[str, object] = {}
        """The values that a constructor is about to assign."""
        self.trial: Trial | None = None

    def has_validated(self, key: str, value: object) -> bool:
        if key not in self.validated:
            return False
        expected = self.validated.pop(key)
        return expected is value or expected is ANY


steps: dict[InstanceState[Any], Step] = {}


@contextmanager
def one_step(state: InstanceState[Any]) -> Iterator[Step]:
    if state in steps:  # an assignment has set off a flush
        yield steps[state]
        return
    step = steps[state] = Step()
    try:
        yield step
    finally:
        del steps[state]


@contextmanager
def undoing_backrefs(fields: Fields, state: InstanceState[Any]) -> Iterator[None]:
    """Take a refused entity out of its relatives' collections, from where it would be saved."""
    try:
        yield
    except Exception:
        for key in fields.relations.keys() & state.dict.keys():
            delattr(state.obj(), key)
        raise
