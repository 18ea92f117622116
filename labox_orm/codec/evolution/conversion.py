"""From plain data to a valid value of a type.

Pydantic alone would build a nested class from an old dict without its `storable_upgrade`, and drop
keys unnoticed. So the stored values in the data are decoded first, and Pydantic gets instances.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, get_args

from pydantic import TypeAdapter

from labox_orm.codec.adapters import keep, keeping, validator_of
from labox_orm.codec.base import (
    ABSENT,
    SCALARS,
    Codec,
    CodecError,
    Mismatch,
    Reader,
    locate,
    tag_of,
)
from labox_orm.codec.evolution.tracing import (
    CONTAINERS,
    SUBCLASSES,
    Drained,
    Source,
    StoredStream,
    built_in,
    origins_of,
    source_of,
    without_sources,
)
from labox_orm.codec.introspection import contents_of, refilled, within
from labox_orm.codec.kinds.classes import Record
from labox_orm.codec.kinds.containers import Entries, Keyed, Positions
from labox_orm.codec.kinds.fields import invalid
from labox_orm.codec.kinds.foreign import adapter_for
from labox_orm.codec.kinds.models import Root
from labox_orm.codec.kinds.serialized import Streamed
from labox_orm.codec.kinds.unions import Choice, Members
from labox_orm.codec.streams import ItemStream
from labox_orm.core import class_version_of, type_name, upgraders

Validate = Callable[[Any], Any]

# By identity, as codecs are.
_adapters: dict[int, tuple[Any, TypeAdapter[list[Any]]]] = {}


def _adapter(annotation: Any) -> TypeAdapter[list[Any]]:
    if (entry := _adapters.get(id(annotation))) is None:
        if len(_adapters) > 256:
            _adapters.clear()
        entry = _adapters[id(annotation)] = annotation, adapter_for(annotation)
    return entry[1]


def validate_as(annotation: Any, value: Any) -> Any:
    try:
        validator = validator_of(_adapter(annotation))
        return validator.validate_python([value], strict=False, by_name=True)[0]
    except Exception as error:
        raise invalid(error, value, skip=1) from None


def fit(
    codec: Codec, validate: Validate, value: Any, reader: Reader, was: Source | None = None
) -> Any:
    """Return the value for what an upgrade has given, in the place of what `was` there."""
    with keeping():
        return _validated(validate, _revive(codec, value, reader, was), reader)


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
    untouched = misfit is not None and (source is None or source.is_unchanged(value, reader))
    if not (misfit and misfit.final and untouched):
        seen = len(reader.notices)
        try:
            return fit(codec, validate, value, reader)
        except Mismatch as mismatch:
            del reader.notices[seen:]
            misfit = mismatch
    if (
        misfit.lost
        and (untouched or (source and source.is_unchanged(value, reader)))
        and not has_validators
    ):
        raise misfit
    # A field's validator may repair what a nested class could not read, and expects no instances.
    try:
        with keeping():
            return _validated(validate, value, reader)
    except Mismatch:
        if misfit.final:
            raise misfit from misfit.__cause__
        raise


def _validated(validate: Validate, value: Any, reader: Reader) -> Any:
    """Validate, but refuse if that makes a class from stored data without regard to versions."""
    given = list(within(value))
    dicts = [it for it in given if isinstance(it, dict) and origins_of(it, reader)]
    stored = [source for it in dicts if (source := source_of(it, reader))]
    result = without_sources(validate(value))
    if dicts:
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


def _revive(
    codec: Codec, value: Any, reader: Reader, was: Source | None = None, *, stayed: bool = False
) -> Any:
    """Decode the stored values within plain data, and leave the rest for Pydantic.

    Args:
        was: What was stored in this place. Its items are not validated again.
        stayed: Whether the value is such an item.
    """
    options = codec.alternatives()
    records = [option for option in options if isinstance(option, Record)]
    source, stored = source_of(value, reader), ABSENT
    if source and source.is_unchanged(value, reader):
        stored = source.stored
    elif source:
        stayed = False
        if (records or source.has_marker("storable")) and not _switches(records, source, value):
            stored = source.edited(value, reader)
    elif stayed and type(value) in SCALARS:
        stored = value
    if stored is not ABSENT:
        seen = len(reader.notices)
        try:
            done = codec.decode(stored, reader)
        except Mismatch as mismatch:
            if mismatch.final or (records and isinstance(value, dict)):
                raise
            del reader.notices[seen:]
        else:
            return _kept(done) if stayed or isinstance(done, ItemStream) else done
    options = list(_without_roots(options, codec, value))
    if isinstance(value, StoredStream):
        value = Drained(value.read())
    if type(value) not in (*CONTAINERS, Drained, set, frozenset):
        return without_sources(value)
    if isinstance(value, dict) and any(isinstance(it, Record | Keyed) for it in options):
        _refuse_doubt(options, value, reader)
        reader.drop(str(key) for key in value if not any(_takes(it, key) for it in options))
    done = _revive_items(options, value, reader, None if records else was)
    stream = next((it for it in options if isinstance(it, Streamed)), None)
    if stream is None or isinstance(value, dict):
        return done
    # Pydantic leaves the items of a stream as they are.
    items = without_sources(validate_as(stream.as_list, done))
    is_stream = type(value) is Drained or (was and isinstance(was.value, StoredStream))
    return _kept(ItemStream(items) if is_stream else refilled(done, items))


def _kept(item: Any) -> Any:
    """Return a stand-in that no equal item can be taken for."""
    if type(item) in (str, int, float):
        return keep(SUBCLASSES[type(item)](item), item)
    return item if type(item) in SCALARS else keep(item, item)


def _revive_items(options: Sequence[Codec], value: Any, reader: Reader, was: Source | None) -> Any:
    shape = built_in(value)
    old = was.items if was and was.items else []
    by_key = isinstance(old, dict) or any(isinstance(it, Positions) for it in options)
    places = dict(contents_of(old) or ())
    anywhere = set() if by_key else {_identity(item, reader) for item in old}
    keys = [it.key for it in options if isinstance(it, Entries)]
    # In `list[A] | list[B]`, it is the list that says of which class its stored items are.
    source = source_of(value, reader) or was
    labels = {it["type"] for it in source.markers if tag_of(it) == "member"} if source else set()
    named = [it for it in options if it.label in labels]
    done, is_placed = {}, False
    seen = len(reader.notices)
    for key, item in contents_of(value) or ():
        name = key
        if parts := [part for option in options if (part := _part(option, shape, key))]:
            is_placed = True
            identity, before = _identity(item, reader), places.get(key, ABSENT)
            stayed = identity in anywhere or identity == _identity(before, reader)
            part_was = source_of(item if stayed else before, reader)
            if stayed or source_of(item, reader):
                parts = [part for it in named if (part := _part(it, shape, key))] or parts
            try:
                item = _revive(_either(parts), item, reader, part_was, stayed=stayed)
                if keys and isinstance(value, dict):
                    name = _revive(_either(keys), key, reader, stayed=by_key and key in places)
            except CodecError as problem:
                problem.at_key(key)
                raise
            seen = locate(reader.notices, seen, CodecError.at_key, key)
        done[name] = item
    if not isinstance(value, dict):
        return refilled(shape, list(done.values()))
    if not is_placed and value:
        return value  # with its source, for `_validated` to see
    return refilled(shape, done)


def _either(codecs: Sequence[Codec]) -> Codec:
    return Members(codecs) if codecs[1:] else codecs[0]


def _identity(item: Any, reader: Reader) -> Any:
    """Return what is equal for an item and the stored item that it is."""
    if type(item) in SCALARS:
        return type(item), item
    source = source_of(item, reader)
    return id(source.stored) if source else id(item)


def _allows(record: Record, fields: Any) -> bool:
    """Say whether the fields agree with the `Literal`s of a class, such as its discriminator."""
    return all(
        field.codec.accepts(without_sources(fields[name]))
        or fields[name] in [getattr(it, "value", ABSENT) for it in get_args(field.info.annotation)]
        for name, field in record.fields.items()
        if name in fields and all(isinstance(it, Choice) for it in field.codec.alternatives())
    )


def _switches(records: Sequence[Record], source: Source, value: Any) -> bool:
    """Say whether an edit of a discriminator has made a stored dict another member of its union."""
    if not (isinstance(value, dict) and isinstance(source.items, dict)):
        return False
    old = [it for it in records if _allows(it, source.items)]
    new = [it for it in records if _allows(it, value)]
    return bool(old and new) and set(old).isdisjoint(new)


def _refuse_doubt(options: Sequence[Codec], value: dict[Any, Any], reader: Reader) -> None:
    """Refuse a dict that may be a stored one, but does not say of which version or class."""
    if (origins := origins_of(value, reader)) is None:
        return
    records = [it for it in options if isinstance(it, Record)]
    for record in records:
        if record.version > origins.version and upgraders(record.cls):
            raise CodecError(
                f"this dict may have been built from a stored one that {record.label}."
                "storable_upgrade has not seen. Return the stored dict, edited or as "
                "`old | {...}`, to have it upgraded, or an instance in today's form."
            )
    fitting = [
        it.label
        for it in records
        if _allows(it, value)
        and all(_takes(it, key) for key in value)
        and all(name in value for name, field in it.fields.items() if field.info.is_required())
    ]
    if origins.has_member and fitting[1:]:
        raise CodecError(
            f"this dict fits both {fitting[0]} and {fitting[1]}. Return the stored dict, edited or "
            "as `old | {...}`, which knows its class, or an instance."
        )


def _without_roots(options: Sequence[Codec], codec: Codec, value: Any) -> Iterator[Codec]:
    """Put in the place of each `RootModel` its root, as which Pydantic takes it."""
    for option in options:
        if not isinstance(option, Root) or codec.accepts(value):
            yield option
        elif option.version == 1:
            yield from option.fields["root"].codec.alternatives()
        else:
            raise CodecError(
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
