"""Loading a body whose class has changed since it was saved.

The steps, each only where it is needed:

1. `storable_upgrade`, for a body of an earlier version.
2. Fields that still fit are decoded, and not validated. Missing ones are looked for by alias.
3. The model's wrap and before validators, if the body does not fit.
4. What is new or did not fit is validated, field by field. Other keys are noted as dropped.
5. The model's after validators, if an upgrade has changed a field.
"""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from types import SimpleNamespace
from typing import Any

from pydantic import AliasPath, ValidationError
from pydantic_core import PydanticCustomError, PydanticUndefined

from labox_orm.codec.base import (
    ABSENT,
    MARKER,
    PRIMITIVES,
    Changed,
    CodecError,
    Mismatch,
    Notice,
    Reader,
    codec_for,
    locate,
    marker_of,
)
from labox_orm.codec.evolution.conversion import convert, convert_or_repair, validate_as
from labox_orm.codec.evolution.tracing import (
    FOR_UPGRADES,
    FOR_VALIDATORS,
    Trace,
    TracedDict,
    dicts_and_streams,
    drained,
    trace_dicts,
    trace_of,
    traced_state,
    traced_value,
    tracing_reader,
)
from labox_orm.codec.introspection import redact, scratch_copy, walk_value
from labox_orm.codec.kinds.classes import ClassCodec
from labox_orm.codec.kinds.fields import ClassField, model_validators, validation_mismatch
from labox_orm.codec.kinds.models import RootModelCodec
from labox_orm.codec.type_hints import field_types, has_classes
from labox_orm.core import type_name

_ZONED = re.compile(r"\d\d:\d\d[\d:.+-]*\[")


def upgrade_instance(codec: ClassCodec, data: dict[str, Any], version: int, reader: Reader) -> Any:
    """Load a body of another version than its class."""
    # While a union picks a member, this may be the body of another class.
    failure = Mismatch if reader.exact else CodecError
    if version > codec.version:
        raise failure(
            f"it was saved by version {version} of {codec.label}, and this code has version "
            f"{codec.version}. Load it with the newer code. If {codec.label} has replaced "
            "another class, return dict(...) of its fields from the upgrade around it."
        )
    if (hook := getattr(codec.cls, "storable_upgrade", None)) is not None:
        name = f"{codec.label}.storable_upgrade"
        reader = tracing_reader(reader)
        body = codec.with_leftovers(data)
        # With no source of its own, as the upgrade may hand it to a nested class in today's form.
        fields = FOR_UPGRADES.fields(body, reader)
        trace = Trace(fields, traced_state(fields, reader), body, body, items=dict(fields))
        parts = dicts_and_streams(fields)
        result = _call(name, failure, hook, fields, version)
        trace_dicts(result, parts, reader)
        if not isinstance(result, Mapping) or (data := trace.edited(result, reader)) is ABSENT:
            raise CodecError(
                f"{name} must return the fields as a dict by name, not {type_name(type(result))}."
            )
    return codec.decode_instance(data, reader, codec.version)


def upgrade_column(
    annotation: Any, upgrade: Callable[[Any], Any], data: Any, reader: Reader
) -> Any:
    """Load a body through the `upgrade=` of its column."""
    codec, reader = codec_for(annotation), tracing_reader(reader)
    if isinstance(codec, ClassCodec) and type(data) is dict and marker_of(data) is None:
        data = codec.with_leftovers(data)
    return _upgrade_whole(annotation, upgrade, FOR_UPGRADES.decode(data, reader), reader)


def upgrade_value(
    annotation: Any, upgrade: Callable[[Any], Any], value: Any, reader: Reader
) -> Any:
    """Make a value of the column's type from one of another, through its `upgrade=`."""
    reader = tracing_reader(reader)
    return _upgrade_whole(annotation, upgrade, traced_value(value, reader), reader)


def _upgrade_whole(
    annotation: Any, upgrade: Callable[[Any], Any], value: Any, reader: Reader
) -> Any:
    codec, trace = codec_for(annotation), trace_of(value, reader)
    parts = dicts_and_streams({"": value})
    result = _call("upgrade=", CodecError, upgrade, value)
    if type(value) is TracedDict and type(result) is dict:
        # Whichever dict the function builds stands for this value, with its version and notes.
        result = TracedDict(result)
        result.trace = trace
    trace_dicts(result, parts, reader)

    def validate(value: Any) -> Any:
        # Given an instance, Pydantic would run the model's own validators once more.
        is_built = isinstance(codec, ClassCodec) and codec.accepts(value)
        return value if is_built else validate_as(annotation, value)

    return convert(codec, validate, result, reader, trace)


def convert_column(annotation: Any, data: Any, reader: Reader, mismatch: Mismatch) -> Any:
    """Validate a whole body that was written for another type expression."""
    if has_classes(annotation):  # a class has tried that already, field by field
        raise mismatch
    reader = tracing_reader(reader)
    try:
        value = FOR_VALIDATORS.decode(data, reader)
        validate = partial(validate_as, annotation)
        return convert_or_repair(codec_for(annotation), validate, value, reader, mismatch)
    except Mismatch:
        raise mismatch from None


def _call(name: str, failure: type[CodecError], upgrade: Callable[..., Any], *args: Any) -> Any:
    data = [
        it for it in walk_value(args[0]) if type(it) in PRIMITIVES
    ]  # before the function edits it
    try:
        return drained(upgrade(*args))
    except Exception as error:
        reason = redact(f"{type_name(type(error))}: {error}", data)
        advice = "Let it handle this value."
        if isinstance(error, ValueError) and _ZONED.search(str(error)):
            advice = 'A time is followed by its zone in brackets: parse text.partition("[")[0].'
        raise failure(f"{name} raised {reason:.300}. {advice}") from error


class ChangedClassLoader:
    """Steps 2 to 5 for one body, of which the fields in `values` have been decoded."""

    def __init__(
        self,
        codec: ClassCodec,
        data: dict[str, Any],
        values: dict[str, Any],
        misfits: dict[str, Mismatch],
        reader: Reader,
    ) -> None:
        self._codec = codec
        self._fields = codec.fields
        self._data = data
        self._values = values
        self._misfits = misfits
        self._reader = tracing_reader(reader)
        self._unread = {
            key: item for key, item in data.items() if key not in values and key != MARKER
        }
        self._upgraded = {key for key, item in data.items() if type(item) is Changed}
        private = [key for key in self._upgraded if codec.takes("private", key)]
        self._private = {key: self._unread.pop(key) for key in private}
        self._shown: dict[str, Any] = {}
        self._ancestors: list[Any] = []
        self._taken: list[list[Any]] = []
        self._forbids_extra = False
        self._failure: Mismatch | None = None

    def run(self) -> Any:
        if self._unread:
            self._find_renamed()
        others = self._unread.keys() - self._fields.keys()
        present = self._values.keys() | self._unread
        lacking = [it for name, it in self._fields.items() if name not in present]
        fits = not (
            self._misfits
            or (others and (lacking or not self._codec.keeps_extra))
            or any(field.info.is_required() for field in lacking)
        )
        if not fits and self._codec.input_validators:
            return self._through_validators()
        self._shown = {key: self._show(key) for key in self._unread if key not in others}
        extra = dict.fromkeys(key for key in self._unread if key in others)
        if self._codec.keeps_extra:
            extra = {key: self._extra(key) for key in extra}
        return self._build(self._values | self._shown, extra)

    def _find_renamed(self) -> None:
        reader = self._reader
        missing = [field for field in self._fields.values() if field.name not in self._data]
        others = {key: item for key, item in self._unread.items() if key not in self._fields}
        taken = self._taken
        for field in missing:
            path, item = _by_alias(field, others)
            if not path:
                continue
            taken.append(path)
            seen = len(reader.notices)
            try:
                if type(item) is Changed:
                    self._unread[field.name] = item
                    self._upgraded.add(field.name)
                else:
                    self._values[field.name] = field.codec.decode(item, reader)
                    locate(reader.notices, seen, CodecError.at, field.name)
            except Mismatch as misfit:
                del reader.notices[seen:]
                self._unread[field.name], self._misfits[field.name] = item, misfit.at(field.name)
            except CodecError as error:
                error.at(field.name)
                raise
        for path in taken:
            if len(path) == 1:
                self._unread.pop(path[0], None)

    def _show(self, key: str) -> Any:
        try:
            return FOR_VALIDATORS.decode(self._unread[key], self._reader)
        except CodecError as error:
            known = isinstance(error, Mismatch) and self._misfits.get(key)
            raise known or error.at(key) from error.__cause__

    def _extra(self, key: str) -> Any:
        item = self._unread[key]
        if type(item) is Changed:
            return convert(codec_for(Any), lambda value: value, item.value, self._reader)
        return self._codec.decode_extra(item, self._reader, key)

    def _through_validators(self) -> Any:
        handler: Callable[[Any], Any] = self._handle
        wrappers = model_validators(self._codec.cls, "wrap")
        for validator in wrappers:
            handler = partial(_call_validator, validator, handler=_as_handler(handler))
        # A wrap validator may rely on that refusal to see that the data is old.
        config = getattr(self._codec.cls, "model_config", {})
        self._forbids_extra = bool(wrappers) and config.get("extra") == "forbid"
        seen = len(self._reader.notices)
        while True:
            self._shown = {key: self._show(key) for key in self._unread}
            given = self._shown | self._values
            self._ancestors = dicts_and_streams(self._shown)
            try:
                obj = handler(given["root"] if isinstance(self._codec, RootModelCodec) else given)
            except CodecError:
                raise
            except Exception as error:
                if not self._forbids_extra:
                    ours = isinstance(error, ValidationError) and error.title == MARKER
                    failure = (
                        self._failure
                        if ours and self._failure
                        else validation_mismatch(error, given)
                    )
                    raise failure from (None if isinstance(error, ValidationError) else error)
                self._forbids_extra = False
                del self._reader.notices[seen:]
            else:
                if not self._codec.accepts(obj):
                    raise Mismatch(f"a wrap validator has returned no {self._codec.label}.")
                return obj

    def _handle(self, given: Any) -> Any:
        """Do what Pydantic does inside the wrap validators, and fail in the way that it does."""
        if isinstance(given, self._codec.cls):
            return given
        given = {"root": given} if isinstance(self._codec, RootModelCodec) else given
        for validator in model_validators(self._codec.cls, "before")[::-1]:
            given = _call_validator(validator, given)
            given = dict(given if isinstance(given, Mapping) else vars(given))
        # Pydantic picks the member of a union for what a validator has built.
        trace_dicts(given, self._ancestors, self._reader, members=False)
        seen = len(self._reader.notices)
        try:
            fields = {key: item for key, item in given.items() if key in self._fields}
            extra = {key: item for key, item in given.items() if key not in self._fields}
            for key, item in list(extra.items()):
                if (field := self._codec.field_for(key)) and [key] in field.aliases():
                    fields.setdefault(field.name, item)
                    del extra[key]
            if extra and self._forbids_extra:
                raise Mismatch("Extra inputs are not permitted").at(str(next(iter(extra))))
            return self._build(fields, extra)
        except Mismatch as mismatch:
            del self._reader.notices[seen:]
            self._failure = mismatch
            kind = PydanticCustomError("stored_value", "{reason}", {"reason": str(mismatch)})
            detail: Any = {"type": kind, "loc": tuple(mismatch.keys[::-1]), "input": None}
            raise ValidationError.from_exception_data(MARKER, [detail]) from None

    def _build(self, given: dict[str, Any], extra: dict[str, Any]) -> Any:
        codec, reader = self._codec, self._reader
        values: dict[str, Any] = {}
        kept = {name for name, item in self._values.items() if given.get(name, ABSENT) is item}
        for name, field in self._fields.items():
            if name in given:
                values[name] = (
                    given[name] if name in kept else self._fit(field, given[name], values)
                )
        if not codec.keeps_extra:
            for key in extra:
                item = self._unread.get(key)
                reader.notices += _untaken(item, [str(key)], self._taken)
        notes = self._data.get(MARKER) or {}
        if "unset" in notes:
            notes = notes | {"unset": [it for it in notes["unset"] if it not in self._upgraded]}
        obj = codec.build(codec.with_defaults(values), notes, reader, values.keys(), extra)
        for name, item in self._private.items():
            obj.__pydantic_private__[name] = self._fit_private(name, item.value)
        if self._upgraded:
            self._check_whole(obj, kept)
        return obj

    def _fit_private(self, name: str, value: Any) -> Any:
        annotation = field_types(self._codec.cls, (), {name}).get(name, Any)
        try:
            return convert(
                codec_for(annotation), partial(validate_as, annotation), value, self._reader
            )
        except CodecError as error:
            error.at(name)
            raise

    def _fit(self, field: ClassField, value: Any, earlier: Mapping[str, Any]) -> Any:
        name, reader = field.name, self._reader
        validate = partial(field.validate, earlier=earlier)
        seen = len(reader.notices)
        misfit = self._misfits.get(name) if self._shown.get(name, ABSENT) is value else None
        try:
            if name in self._upgraded:
                given = self._data.get(name)
                was = given.was if type(given) is Changed else None
                value = convert(field.codec, validate, value, reader, was)
            else:
                value = convert_or_repair(
                    field.codec,
                    validate,
                    value,
                    reader,
                    misfit,
                    has_validators=field.has_validators,
                )
        except CodecError as error:
            if error is not self._misfits.get(name):
                self._codec.locate(error, name)
            raise
        locate(reader.notices, seen, self._codec.locate, name)
        return value

    def _check_whole(self, obj: Any, kept: set[str]) -> None:
        """Run the after validators on a copy, as they have had their turn at the kept fields."""
        if not (validators := model_validators(self._codec.cls, "after")):
            return
        trial = copy(obj)
        for name in kept:
            self._codec.replace(trial, name, scratch_copy(getattr(obj, name)))
        try:
            for validator in validators:
                _call_validator(validator, trial)
        except Exception as error:
            raise validation_mismatch(error, obj) from None
        for name in self._fields.keys() - kept:
            if hasattr(trial, name):
                self._codec.replace(obj, name, getattr(trial, name))


def _by_alias(field: ClassField, others: dict[str, Any]) -> tuple[list[Any], Any]:
    for path in field.aliases():
        first: Any = others.get(path[0])
        is_given = type(first) is Changed
        item = AliasPath(*path).search_dict_for_path({path[0]: first.value} if is_given else others)
        if item is not PydanticUndefined:
            return path, Changed(item) if is_given else item
    return [], None


def _untaken(item: Any, path: list[Any], taken: list[list[Any]]) -> list[Notice]:
    """Return a notice for a stored item, or for the parts of it that no `AliasPath` has taken."""
    if path in taken:
        return []
    if not any(alias[: len(path)] == path for alias in taken):
        notice = Notice()
        for key in reversed(path):
            notice.at(key) if type(key) is str else notice.at_key(key)
        return [notice]
    item = item.value if type(item) is Changed else item
    parts = item.items() if isinstance(item, Mapping) else enumerate(item)
    return [
        it for key, part in parts if key != MARKER for it in _untaken(part, [*path, key], taken)
    ]


def _as_handler(handle: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda data, outer_location=None: handle(data)


def _call_validator(function: Callable[..., Any], data: Any, handler: Any = None) -> Any:
    args = [data] if handler is None else [data, handler]
    if len(inspect.signature(function).parameters) > len(args):
        args.append(
            SimpleNamespace(context=None, config=None, mode="python", data=None, field_name=None)
        )
    return function(*args)
