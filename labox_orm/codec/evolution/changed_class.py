"""Loading an instance whose class has other fields than when it was saved.

The class's codec has decoded the fields that still fit. The steps from there, each where needed:

1. A missing field is looked for under its aliases.
2. If the data still does not fit, the model's wrap and before validators get it.
3. What is new or did not fit is validated, field by field. Other keys are noted as dropped.
4. If an upgrade has changed a field, the model's after validators run.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from types import SimpleNamespace
from typing import Any

from pydantic import AliasPath, ValidationError
from pydantic_core import PydanticCustomError, PydanticUndefined

from labox_orm.codec.adapters import validate_as, validation_mismatch
from labox_orm.codec.base import ABSENT, MARKER, Changed, Reader, codec_for
from labox_orm.codec.errors import CodecError, Mismatch, Notice, locate
from labox_orm.codec.evolution import tracing
from labox_orm.codec.evolution.conversion import convert, convert_or_repair
from labox_orm.codec.introspection import scratch_copy
from labox_orm.codec.kinds.classes import (
    ByName,
    ClassCodec,
    ClassField,
    absent_fields,
    model_validators,
)
from labox_orm.codec.kinds.models import RootModelCodec
from labox_orm.codec.kinds.untyped import ANY
from labox_orm.codec.type_hints import field_types, signature_of


def adapt_instance(
    codec: ClassCodec, data: ByName, values: ByName, misfits: ByName, reader: Reader
) -> Any:
    """Build an instance from stored `data` that does not fit its class.

    Args:
        values: The fields that have been decoded.
        misfits: The `Mismatch` of each field that could not be.
    """
    return _Adaptation(codec, data, values, misfits, reader).run()


class _Adaptation:
    def __init__(
        self, codec: ClassCodec, data: ByName, values: ByName, misfits: ByName, reader: Reader
    ) -> None:
        self._codec = codec
        self._fields = codec.fields
        self._data = data
        self._values = values
        self._misfits: dict[str, Mismatch] = misfits
        self._reader = tracing.tracing_reader(reader)
        self._absent = absent_fields(data.get(MARKER))
        self._unread = {key: it for key, it in data.items() if key not in values and key != MARKER}
        """The stored data that has not been decoded, by key."""
        self._upgraded = {key for key, item in data.items() if type(item) is Changed}
        private = [key for key in self._upgraded if codec.takes("private", key)]
        self._private = {key: self._unread.pop(key) for key in private}
        self._shown: ByName = {}
        """The unread data in the form that validators get."""
        self._ancestors: list[Any] = []
        """The dicts and streams in that, from which validators may build others."""
        self._taken: list[list[Any]] = []
        """The paths in the stored data that aliases have led to."""
        self._forbids_extra = False
        self._failure: Mismatch | None = None
        """The cause of the last `ValidationError` that `_handle` has raised."""

    def run(self) -> Any:
        if self._unread:
            self._find_renamed()
        others = self._unread.keys() - self._fields.keys()
        present = {*self._values, *self._unread, *self._absent}
        lacking = [it for name, it in self._fields.items() if name not in present]
        fits = not (
            self._misfits
            or (others and (lacking or not self._codec.keeps_extra))
            or any(field.info.is_required() for field in lacking)
        )
        if self._reader.guarded:  # No validator may get the stored data.
            for misfit in self._misfits.values():
                raise misfit
        elif not fits and self._codec.input_validators:
            return self._through_validators()
        self._shown = {key: self._show(key) for key in self._unread if key not in others}
        extra = dict.fromkeys(key for key in self._unread if key in others)
        if self._codec.keeps_extra:
            extra = {key: self._extra(key) for key in extra}
        return self._build(self._values | self._shown, extra)

    def _find_renamed(self) -> None:
        reader = self._reader
        known = {*self._data, *self._absent}
        missing = [field for field in self._fields.values() if field.name not in known]
        others = {key: item for key, item in self._unread.items() if key not in self._fields}
        for field in missing:
            name = field.name
            path, item = _by_alias(field, others)
            if not path:
                continue
            self._taken.append(path)
            if type(item) is Changed:
                self._unread[name] = item
                self._upgraded.add(name)
                continue
            seen = len(reader.notices)
            try:
                self._values[name] = field.codec.decode_named(item, reader, name)
            except Mismatch as misfit:
                del reader.notices[seen:]
                self._unread[name], self._misfits[name] = item, misfit
        for path in self._taken:
            if len(path) == 1:
                self._unread.pop(path[0], None)

    def _show(self, key: str) -> Any:
        try:
            return tracing.FOR_VALIDATORS.decode(self._unread[key], self._reader)
        except CodecError as error:
            known = isinstance(error, Mismatch) and self._misfits.get(key)
            raise known or error.at(key) from error.__cause__

    def _extra(self, key: str) -> Any:
        item = self._unread[key]
        if type(item) is Changed:
            return convert(ANY, lambda value: value, item.value, self._reader)
        return self._codec.extra_codec.decode_named(item, self._reader, key)

    def _through_validators(self) -> Any:
        handler: Callable[[Any], Any] = self._handle
        wrappers = model_validators(self._codec.cls, "wrap")
        for validator in wrappers:
            handler = partial(_call_validator, validator, handler=_as_handler(handler))
        # A wrap validator may recognize old data by the error of `extra="forbid"`. So the first
        # attempt raises that, and only a second one drops the extra keys.
        config = getattr(self._codec.cls, "model_config", {})
        self._forbids_extra = bool(wrappers) and config.get("extra") == "forbid"
        seen = len(self._reader.notices)
        while True:
            self._shown = {key: self._show(key) for key in self._unread}
            given = self._shown | self._values
            self._ancestors = tracing.dicts_and_streams(self._shown)
            try:
                obj = handler(given["root"] if isinstance(self._codec, RootModelCodec) else given)
            except CodecError:
                raise
            except Exception as error:
                if not self._forbids_extra:
                    ours = isinstance(error, ValidationError) and error.title == MARKER
                    failure = (ours and self._failure) or validation_mismatch(error, given)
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
        tracing.trace_dicts(given, self._ancestors, self._reader, members=False)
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

    def _build(self, given: ByName, extra: ByName) -> Any:
        codec, reader = self._codec, self._reader
        values: ByName = {}
        kept = {name for name, item in self._values.items() if given.get(name, ABSENT) is item}
        for name, field in self._fields.items():
            if name in kept:
                values[name] = given[name]
            elif name in given:
                values[name] = self._convert_field(field, given[name], values)
        if not codec.keeps_extra:
            for key in extra:
                reader.notices += _untaken(self._unread.get(key), [str(key)], self._taken)
        notes = self._data.get(MARKER) or {}
        if "unset" in notes:
            notes = notes | {"unset": [it for it in notes["unset"] if it not in self._upgraded]}
        obj = codec.build(codec.with_defaults(values, notes), notes, reader, values.keys(), extra)
        for name, item in self._private.items():
            obj.__pydantic_private__[name] = self._convert_private(name, item.value)
        if self._upgraded:
            self._run_after_validators(obj, kept)
        return obj

    def _convert_private(self, name: str, value: Any) -> Any:
        annotation = field_types(self._codec.cls, (), {name}).get(name, Any)
        validate = partial(validate_as, annotation)
        try:
            return convert(codec_for(annotation), validate, value, self._reader)
        except CodecError as error:
            error.at(name)
            raise

    def _convert_field(self, field: ClassField, value: Any, earlier: Mapping[str, Any]) -> Any:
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
                    field.codec, validate, value, reader, misfit, field.has_validators
                )
        except CodecError as error:
            if error is not self._misfits.get(name):
                self._codec.locate(error, name)
            raise
        locate(reader.notices, seen, self._codec.locate, name)
        return value

    def _run_after_validators(self, obj: Any, kept: set[str]) -> None:
        """Run them on a copy, so that they cannot change the `kept` fields a second time."""
        if not (validators := model_validators(self._codec.cls, "after")):
            return
        trial = copy(obj)
        for name in kept:
            self._codec.set_field(trial, name, scratch_copy(getattr(obj, name)))
        try:
            for validator in validators:
                _call_validator(validator, trial)
        except Exception as error:
            raise validation_mismatch(error, obj) from None
        for name in self._fields.keys() - kept:
            if hasattr(trial, name):
                self._codec.set_field(obj, name, getattr(trial, name))


def _by_alias(field: ClassField, others: ByName) -> tuple[list[Any], Any]:
    """Return the path and the item that an alias of the field leads to, or an empty path."""
    for path in field.aliases():
        first: Any = others.get(path[0])
        is_changed = type(first) is Changed
        data = {path[0]: first.value} if is_changed else others
        item = AliasPath(*path).search_dict_for_path(data)
        if item is not PydanticUndefined:
            return path, Changed(item) if is_changed else item
    return [], None


def _untaken(item: Any, path: list[Any], taken: list[list[Any]]) -> list[Notice]:
    """Return a notice for a stored item, or for each piece of it that no `AliasPath` has taken."""
    if path in taken:
        return []
    if not any(alias[: len(path)] == path for alias in taken):
        notice = Notice()
        for key in reversed(path):
            notice.at(key) if type(key) is str else notice.at_key(key)
        return [notice]
    item = item.value if type(item) is Changed else item
    pairs = item.items() if isinstance(item, Mapping) else enumerate(item)
    return [it for key, sub in pairs if key != MARKER for it in _untaken(sub, [*path, key], taken)]


def _as_handler(handle: Callable[[Any], Any]) -> Callable[..., Any]:
    """Give a function the signature of the handler that Pydantic passes to a wrap validator."""
    return lambda data, outer_location=None: handle(data)


def _call_validator(function: Callable[..., Any], data: Any, handler: Any = None) -> Any:
    """Call a model validator, with a stand-in for Pydantic's `info` if it takes one."""
    args = [data] if handler is None else [data, handler]
    if len(signature_of(function).parameters) > len(args):
        args.append(
            SimpleNamespace(context=None, config=None, mode="python", data=None, field_name=None)
        )
    return function(*args)
