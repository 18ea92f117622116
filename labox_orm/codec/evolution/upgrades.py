"""Calling a user's upgrade: the `storable_upgrade` of a class, or the `upgrade=` of a column."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from labox_orm.codec.adapters import validate_as
from labox_orm.codec.base import ABSENT, PRIMITIVES, Reader, codec_for, marker_of
from labox_orm.codec.body import Upgrade
from labox_orm.codec.errors import CodecError, Mismatch
from labox_orm.codec.evolution import tracing
from labox_orm.codec.evolution.conversion import convert, convert_or_repair
from labox_orm.codec.introspection import redact, walk_value
from labox_orm.codec.kinds.classes import ClassCodec
from labox_orm.codec.type_hints import has_classes
from labox_orm.core import type_name

# Matches a time with its zone in brackets, which `fromisoformat` quotes when it refuses one.
_ZONED = re.compile(r"\d\d:\d\d[\d:.+-]*\[")


def upgrade_instance(codec: ClassCodec, data: dict[str, Any], version: int, reader: Reader) -> Any:
    """Load data of another version than its class."""
    # While a union picks a member, this may be the data of another class.
    failure = Mismatch if reader.exact else CodecError
    if version > codec.version:
        raise failure(
            f"it was saved by version {version} of {codec.label}, and this code has version "
            f"{codec.version}. Load it with the newer code. If {codec.label} has replaced "
            "another class, return dict(...) of its fields from the upgrade around it."
        )
    if (hook := getattr(codec.cls, "storable_upgrade", None)) is not None:
        name = f"{codec.label}.storable_upgrade"
        reader = tracing.tracing_reader(reader)
        stored = codec.with_leftovers(data)
        # This dict carries no trace, since the upgrade may hand it to a nested class as it is.
        fields = tracing.FOR_UPGRADES.fields(stored, reader)
        trace = tracing.Trace(
            fields, tracing.traced_state(fields, reader), stored, stored, items=dict(fields)
        )
        ancestors = tracing.dicts_and_streams(fields)
        result = _call(name, failure, hook, fields, version)
        tracing.trace_dicts(result, ancestors, reader)
        if not isinstance(result, Mapping) or (data := trace.edited(result, reader)) is ABSENT:
            raise CodecError(
                f"{name} must return the fields as a dict by name, not {type_name(type(result))}."
            )
    return codec.decode_instance(data, reader, codec.version)


def upgrade_column(annotation: Any, upgrade: Upgrade, data: Any, reader: Reader) -> Any:
    """Load a body through the `upgrade=` of its column."""
    codec, reader = codec_for(annotation), tracing.tracing_reader(reader)
    if isinstance(codec, ClassCodec) and type(data) is dict and marker_of(data) is None:
        data = codec.with_leftovers(data)
    return _upgrade_whole(annotation, upgrade, tracing.FOR_UPGRADES.decode(data, reader), reader)


def upgrade_value(annotation: Any, upgrade: Upgrade, value: Any, reader: Reader) -> Any:
    """Make a value of the column's type from one of another, through its `upgrade=`."""
    reader = tracing.tracing_reader(reader)
    return _upgrade_whole(annotation, upgrade, tracing.traced_value(value, reader), reader)


def _upgrade_whole(annotation: Any, upgrade: Upgrade, value: Any, reader: Reader) -> Any:
    codec, trace = codec_for(annotation), tracing.trace_of(value, reader)
    ancestors = tracing.dicts_and_streams({"": value})
    result = _call("upgrade=", CodecError, upgrade, value)
    if type(value) is tracing.TracedDict and type(result) is dict:
        # Whichever dict the function builds stands for this value, with its version and notes.
        result = tracing.TracedDict(result)
        result.trace = trace
    tracing.trace_dicts(result, ancestors, reader)

    def validate(value: Any) -> Any:
        # Given an instance, Pydantic would run the model's own validators once more.
        is_built = isinstance(codec, ClassCodec) and codec.accepts(value)
        return value if is_built else validate_as(annotation, value)

    return convert(codec, validate, result, reader, trace)


def convert_column(annotation: Any, data: Any, reader: Reader, mismatch: Mismatch) -> Any:
    """Validate a whole body that was written for another type expression."""
    if has_classes(annotation):  # Each class has tried that already, field by field.
        raise mismatch
    reader = tracing.tracing_reader(reader)
    try:
        value = tracing.FOR_VALIDATORS.decode(data, reader)
        validate = partial(validate_as, annotation)
        return convert_or_repair(codec_for(annotation), validate, value, reader, mismatch)
    except Mismatch:
        raise mismatch from None


def _call(name: str, failure: type[CodecError], upgrade: Callable[..., Any], *args: Any) -> Any:
    """Call an upgrade, and describe its failure without the values, which may be secrets."""
    # They are listed now, since the function may remove them before it fails.
    data = [it for it in walk_value(args[0]) if type(it) in PRIMITIVES]
    try:
        return tracing.drained(upgrade(*args))
    except Exception as error:
        reason = redact(f"{type_name(type(error))}: {error}", data)
        advice = "Let it handle this value."
        if isinstance(error, ValueError) and _ZONED.search(str(error)):
            advice = 'A time is followed by its zone in brackets: parse text.partition("[")[0].'
        raise failure(f"{name} raised {reason:.300}. {advice}") from error
