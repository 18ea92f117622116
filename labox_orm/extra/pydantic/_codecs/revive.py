"""From plain data to a valid value of a type.

Pydantic alone would build a nested class from an old dict without its `storable_upgrade`, and drop
keys unnoticed. So the stored values in the data are decoded first, and Pydantic gets instances.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from labox_orm.core._errors import type_name
from labox_orm.core._storable import class_version_of
from labox_orm.extra.pydantic._codec import (
    ABSENT,
    Codec,
    Mismatch,
    Problem,
    Reader,
    locate,
)
from labox_orm.extra.pydantic._codecs.containers import MAPPINGS, Keyed
from labox_orm.extra.pydantic._codecs.models import Root
from labox_orm.extra.pydantic._codecs.plain import new_text, source_of
from labox_orm.extra.pydantic._codecs.records import Record
from labox_orm.extra.pydantic._codecs.unions import Members
from labox_orm.extra.pydantic._snapshot import contents_of, refilled, within

Validate = Callable[[Any], Any]


def fit(codec: Codec, validate: Validate, value: Any, reader: Reader) -> Any:
    """Return the value for what an upgrade has given."""
    return _validated(validate, _revive(codec, value, reader), reader)


def convert(
    codec: Codec,
    validate: Validate,
    value: Any,
    reader: Reader,
    misfit: Mismatch | None = None,
    *,
    has_validators: bool = False,
) -> Any:
    """Return the value for data that does not fit, or that a model's validator has given.

    Args:
        misfit: Why the stored form of the value could not be decoded, if that has been tried.
        has_validators: Whether validators of the field get to see the data before its type does.
    """
    source = source_of(value, reader)
    untouched = misfit is not None and (source is None or source.is_unchanged(value))
    if not (misfit and misfit.final and untouched):
        seen = len(reader.notices)
        try:
            return fit(codec, validate, value, reader)
        except Mismatch as mismatch:
            del reader.notices[seen:]
            misfit = mismatch
    if (
        misfit.lost
        and (untouched or (source and source.is_unchanged(value)))
        and not has_validators
    ):
        raise misfit
    # A field's validator may repair what a nested class could not read, and expects no instances.
    try:
        return _validated(validate, value, reader)
    except Mismatch:
        if misfit.final:
            raise misfit from misfit.__cause__
        raise


def _validated(validate: Validate, value: Any, reader: Reader) -> Any:
    """Validate, but refuse if that makes a class from stored data without regard to versions."""
    given = list(within(value))
    stored = [source for it in given if type(it) is dict and (source := source_of(it, reader))]
    result = validate(value)
    if stored:
        known = set(map(id, given))
        made = [type(it) for it in within(result) if id(it) not in known]
        if any(source.has_marker("versioned") for source in stored) or any(
            class_version_of(cls) > 1 for cls in made
        ):
            raise Mismatch(
                "the stored value has a class with versions in a place where today's type has "
                "none. Move it in the `storable_upgrade` of the class around it."
            )
    return result


def _revive(codec: Codec, value: Any, reader: Reader) -> Any:
    """Decode the stored values within plain data, and leave the rest for Pydantic."""
    options = codec.alternatives()
    has_record = any(isinstance(option, Record) for option in options)
    if source := source_of(value, reader):
        stored = source.stored
        if not source.is_unchanged(value):
            stored = source.edited(value) if has_record or source.has_marker("storable") else ABSENT
        if stored is not ABSENT:
            seen = len(reader.notices)
            try:
                return codec.decode(stored, reader)
            except Mismatch as mismatch:
                if mismatch.final or (has_record and type(value) is dict):
                    raise
                del reader.notices[seen:]
    options = list(_without_roots(options, codec, value))
    if type(value) not in (list, tuple, deque, *MAPPINGS.values()):
        return value
    if type(value) is dict and any(isinstance(it, Record | Keyed) for it in options):
        reader.drop(str(key) for key in value if not any(_takes(it, key) for it in options))
    return _revive_items(options, value, reader)


def _revive_items(options: Sequence[Codec], value: Any, reader: Reader) -> Any:
    done = {}
    seen = len(reader.notices)
    for key, item in contents_of(value) or ():
        parts = [part for option in options if (part := _part(option, value, key))]
        if parts:
            try:
                item = _revive(Members(parts) if parts[1:] else parts[0], item, reader)
            except Problem as problem:
                problem.at_key(key)
                raise
            seen = locate(reader.notices, seen, Problem.at_key, key)
        # Under a new key, a dict that has found its place no longer counts as a stored one.
        done[new_text(key) if parts and type(key) is str else key] = item
    return refilled(value, done if isinstance(value, dict) else list(done.values()))


def _without_roots(options: Sequence[Codec], codec: Codec, value: Any) -> Iterator[Codec]:
    """Put in the place of each `RootModel` its root, as which Pydantic takes it."""
    for option in options:
        if not isinstance(option, Root) or codec.accepts(value):
            yield option
        elif option.version == 1:
            yield from option.fields["root"].codec.alternatives()
        else:
            raise Problem(
                f"there is no telling which version of {option.label} this "
                f"{type_name(type(value))} is. Return an instance of {option.label} in its place."
            )


def _part(option: Codec, value: Any, key: Any) -> Codec | None:
    if not isinstance(option, Record):
        return option.part(value, key)
    field = option.field_for(key)
    return field.codec if field else None


def _takes(option: Codec, key: Any) -> bool:
    if isinstance(option, Record):
        return option.keeps_extra or bool(option.field_for(key) or option.input_validators)
    return option.declares(key) if isinstance(option, Keyed) else bool(option.part({}, key))
