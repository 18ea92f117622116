"""From what an upgrade or a validator has returned to a valid value of a type.

Pydantic alone would build a nested class from an old dict without its `storable_upgrade`, and drop
keys unnoticed. So the stored values in the data are decoded first, and Pydantic gets instances.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, get_args

from labox_orm.codec.adapters import skip_validation, skipping_items, validate_as
from labox_orm.codec.base import ABSENT, CLASS_MARKERS, PRIMITIVES, Codec, Reader, marker_of
from labox_orm.codec.errors import CodecError, Mismatch, locate
from labox_orm.codec.evolution.tracing import (
    CONTAINERS,
    TRACED_TYPES,
    Drained,
    Trace,
    TracedStream,
    ancestry_of,
    as_built_in,
    trace_of,
    without_traces,
)
from labox_orm.codec.introspection import children_of, walk_value, with_items
from labox_orm.codec.kinds.classes import ClassCodec
from labox_orm.codec.kinds.containers import MappingCodec, TupleCodec, TypedDictCodec
from labox_orm.codec.kinds.models import RootModelCodec
from labox_orm.codec.kinds.serialized import StreamCodec
from labox_orm.codec.kinds.unions import LiteralCodec, UnionCodec
from labox_orm.codec.streams import ItemStream
from labox_orm.core import class_version_of, type_name, upgraders

Validate = Callable[[Any], Any]


def convert(
    codec: Codec, validate: Validate, value: Any, reader: Reader, was: Trace | None = None
) -> Any:
    """Return the value for what an upgrade has given, where the stored data `was` before."""
    with skipping_items():
        return _validated(validate, _decode_stored(codec, value, reader, was), reader)


def convert_or_repair(
    codec: Codec,
    validate: Validate,
    value: Any,
    reader: Reader,
    misfit: Mismatch | None,
    has_validators: bool = False,
) -> Any:
    """Return the value for data that does not fit, or that a model's validator has given.

    Args:
        misfit: Why the stored form of the value could not be decoded, if that has been tried.
        has_validators: Whether validators of the field get to see the data before its type does.
    """
    trace = trace_of(value, reader)
    untouched = misfit is not None and (trace is None or trace.is_unchanged(value, reader))
    if not (misfit and misfit.final and untouched):
        seen = len(reader.notices)
        try:
            return convert(codec, validate, value, reader)
        except Mismatch as mismatch:
            del reader.notices[seen:]
            misfit = mismatch
    is_lost = misfit.lost and (untouched or (trace and trace.is_unchanged(value, reader)))
    if is_lost and not has_validators:
        raise misfit
    # A field's validator may repair what a nested class could not read, and expects no instances.
    try:
        with skipping_items():
            return _validated(validate, value, reader)
    except Mismatch:
        if misfit.final:
            raise misfit from misfit.__cause__
        raise


def _validated(validate: Validate, value: Any, reader: Reader) -> Any:
    """Validate, but refuse if that makes a class from stored data without regard to versions."""
    given = list(walk_value(value))
    dicts = [it for it in given if isinstance(it, dict) and ancestry_of(it, reader)]
    stored = [trace for it in dicts if (trace := trace_of(it, reader))]
    result = without_traces(validate(value))
    if dicts:
        known = set(map(id, given))
        made = [type(it) for it in walk_value(result) if id(it) not in known]
        if any(trace.has_marker("versioned") for trace in stored) or any(
            class_version_of(cls) > 1 for cls in made
        ):
            raise Mismatch(
                "the stored value has a class with versions in a place where today's type has "
                "none. Move it in the `storable_upgrade` of the class around it."
            )
    return result


def _decode_stored(
    codec: Codec, value: Any, reader: Reader, was: Trace | None = None, *, stayed: bool = False
) -> Any:
    """Decode the stored values within plain data, and leave the rest for Pydantic.

    Args:
        was: What was stored at this path. Its items are not validated again.
        stayed: Whether the value is such an item.
    """
    options = codec.alternatives()
    classes = [option for option in options if isinstance(option, ClassCodec)]
    trace, stored = trace_of(value, reader), ABSENT
    if trace and trace.is_unchanged(value, reader):
        stored = trace.stored
    elif trace:
        stayed = False
        if (classes or trace.has_marker(*CLASS_MARKERS)) and not _switches(classes, trace, value):
            stored = trace.edited(value, reader)
    elif stayed and type(value) in PRIMITIVES:
        stored = value
    if stored is not ABSENT:
        seen = len(reader.notices)
        try:
            done = codec.decode(stored, reader)
        except Mismatch as mismatch:
            if mismatch.final or (classes and isinstance(value, dict)):
                raise
            del reader.notices[seen:]
        else:
            return _stand_in(done) if stayed or isinstance(done, ItemStream) else done
    options = list(_without_roots(options, codec, value))
    if isinstance(value, TracedStream):
        value = Drained(value.read())
    if type(value) not in (*CONTAINERS, Drained, set, frozenset):
        return without_traces(value)
    has_fields = any(isinstance(it, ClassCodec | TypedDictCodec) for it in options)
    if has_fields and isinstance(value, dict):
        _refuse_doubt(options, value, reader)
        reader.drop(str(key) for key in value if not any(_takes(it, key) for it in options))
    done = _decode_stored_items(options, value, reader, None if classes else was)
    stream = next((it for it in options if isinstance(it, StreamCodec)), None)
    if stream is None or isinstance(value, dict):
        return done
    # Pydantic leaves the items of a stream as they are.
    items = without_traces(validate_as(stream.as_list, done))
    is_stream = type(value) is Drained or (was and isinstance(was.value, TracedStream))
    return _stand_in(ItemStream(items) if is_stream else with_items(done, items))


def _stand_in(item: Any) -> Any:
    """Exempt an item from validation. A str or a number is copied, as Python shares equal ones."""
    if type(item) in (str, int, float):
        return skip_validation(TRACED_TYPES[type(item)](item), item)
    return item if type(item) in PRIMITIVES else skip_validation(item, item)


def _decode_stored_items(
    options: Sequence[Codec], value: Any, reader: Reader, was: Trace | None
) -> Any:
    """Call `_decode_stored` for each item of a container, which any of `options` may take."""
    shape = as_built_in(value)
    old = was.items if was and was.items else []
    by_key = isinstance(old, dict) or any(isinstance(it, TupleCodec) for it in options)
    old_by_key = dict(children_of(old) or ())
    anywhere = set() if by_key else {_identity(item, reader) for item in old}
    keys = [it.key for it in options if isinstance(it, MappingCodec)]
    # In `list[A] | list[B]`, it is the list that says of which class its stored items are.
    trace = trace_of(value, reader) or was
    labels = {it["type"] for it in trace.markers if marker_of(it) == "member"} if trace else set()
    named = [it for it in options if it.label in labels]
    done, has_codecs = {}, False
    seen = len(reader.notices)
    for key, item in children_of(value) or ():
        name = key
        if codecs := _item_codecs(options, shape, key):
            has_codecs = True
            identity, before = _identity(item, reader), old_by_key.get(key, ABSENT)
            stayed = identity in anywhere or identity == _identity(before, reader)
            item_was = trace_of(item if stayed else before, reader)
            if stayed or trace_of(item, reader):
                codecs = _item_codecs(named, shape, key) or codecs
            try:
                item = _decode_stored(_either(codecs), item, reader, item_was, stayed=stayed)
                if keys and isinstance(value, dict):
                    key_stayed = by_key and key in old_by_key
                    name = _decode_stored(_either(keys), key, reader, stayed=key_stayed)
            except CodecError as error:
                error.at_key(key)
                raise
            seen = locate(reader.notices, seen, CodecError.at_key, key)
        done[name] = item
    if not isinstance(value, dict):
        return with_items(shape, list(done.values()))
    if not has_codecs and value:
        return value  # It keeps its trace, which `_validated` looks for.
    return with_items(shape, done)


def _either(codecs: Sequence[Codec]) -> Codec:
    return UnionCodec(codecs) if codecs[1:] else codecs[0]


def _identity(item: Any, reader: Reader) -> Any:
    """Return what is equal for an item and the stored item that it is."""
    if type(item) in PRIMITIVES:
        return type(item), item
    trace = trace_of(item, reader)
    return id(trace.stored) if trace else id(item)


def _allows(codec: ClassCodec, fields: Any) -> bool:
    """Say whether the fields agree with the `Literal`s of a class, such as its discriminator."""
    return all(
        field.codec.accepts(without_traces(fields[name]))
        or fields[name] in [getattr(it, "value", ABSENT) for it in get_args(field.info.annotation)]
        for name, field in codec.fields.items()
        if name in fields and all(isinstance(it, LiteralCodec) for it in field.codec.alternatives())
    )


def _switches(classes: Sequence[ClassCodec], trace: Trace, value: Any) -> bool:
    """Say whether an edit of a discriminator has made a stored dict another member of its union."""
    if not (isinstance(value, dict) and isinstance(trace.items, dict)):
        return False
    old = [it for it in classes if _allows(it, trace.items)]
    new = [it for it in classes if _allows(it, value)]
    return bool(old and new) and set(old).isdisjoint(new)


def _refuse_doubt(options: Sequence[Codec], value: dict[Any, Any], reader: Reader) -> None:
    """Refuse a dict that may be a stored one, but does not say of which version or class."""
    if (ancestry := ancestry_of(value, reader)) is None:
        return
    classes = [it for it in options if isinstance(it, ClassCodec)]
    for codec in classes:
        if codec.version > ancestry.version and upgraders(codec.cls):
            raise CodecError(
                f"this dict may have been built from a stored one that {codec.label}."
                "storable_upgrade has not seen. Return the stored dict, edited or as "
                "`old | {...}`, to have it upgraded, or an instance in today's form."
            )
    fitting = [
        it.label
        for it in classes
        if _allows(it, value)
        and all(_takes(it, key) for key in value)
        and all(name in value for name, field in it.fields.items() if field.info.is_required())
    ]
    if ancestry.has_member and fitting[1:]:
        raise CodecError(
            f"this dict fits both {fitting[0]} and {fitting[1]}. Return the stored dict, edited or "
            "as `old | {...}`, which knows its class, or an instance."
        )


def _without_roots(options: Sequence[Codec], codec: Codec, value: Any) -> Iterator[Codec]:
    """Replace each `RootModel` with its root, which is what Pydantic takes as its input."""
    for option in options:
        if not isinstance(option, RootModelCodec) or codec.accepts(value):
            yield option
        elif option.version == 1:
            yield from option.fields["root"].codec.alternatives()
        else:
            raise CodecError(
                f"there is no telling which version of {option.label} this "
                f"{type_name(type(value))} is. Return an instance of {option.label} in its place."
            )


def _item_codec(option: Codec, value: Any, key: Any) -> Codec | None:
    if not isinstance(option, ClassCodec):
        return option.item_codec(value, key)
    field = option.field_for(key)
    return field.codec if field else None


def _item_codecs(options: Sequence[Codec], value: Any, key: Any) -> list[Codec]:
    return [codec for option in options if (codec := _item_codec(option, value, key))]


def _takes(option: Codec, key: Any) -> bool:
    """Say whether validation would use this key of a dict, and not drop it."""
    if isinstance(option, TypedDictCodec):
        return option.declares(key)
    if isinstance(option, ClassCodec) and (option.keeps_extra or option.input_validators):
        return True
    return bool(_item_codec(option, {}, key))
