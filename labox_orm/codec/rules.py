"""The constraints and validators in a column's own annotation.

Pydantic runs them, but is not given the whole value: it would rebuild every container, convert
what it can, and drop the keys that a TypedDict does not declare. So this module walks the value,
and calls Pydantic only where the annotation has a rule. The value's type has been checked before.
"""

from __future__ import annotations

import typing
from collections import abc, deque
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cache, cached_property, partial
from typing import Annotated, Any, TypeAlias, get_args

import annotated_types
import pydantic
from pydantic import TypeAdapter, ValidationError
from pydantic_core import core_schema
from typing_extensions import is_typeddict

from labox_orm.codec.adapters import adapter_for
from labox_orm.codec.base import Codec, SaveRule, codec_for
from labox_orm.codec.errors import CodecError
from labox_orm.codec.introspection import comparable, first_difference, redact, with_items
from labox_orm.codec.kinds.classes import CONSTRAINED, flatten_metadata
from labox_orm.codec.kinds.scalars import SCALAR_CODECS
from labox_orm.codec.storable_spec import StorableSpec
from labox_orm.codec.type_hints import (
    QUALIFIERS,
    UNIONS,
    alias_value,
    annotated,
    declares_fields,
    field_types,
    is_alias,
    origin_of,
    parts_of,
)
from labox_orm.core import (
    FileRejectedError,
    InvalidOptionError,
    InvalidValueError,
    Storable,
    Stream,
    type_name,
)

Rule: TypeAlias = Callable[[Any], Any]
"""Returns the very value, or what validators have made of it. It may raise a `CodecError`."""

# These say how a value is dumped, described or parsed from text, and not what it may be.
_NOT_RULES: Any = (
    StorableSpec,
    annotated_types.Unit,
    pydantic.Discriminator,
    pydantic.EncodedBytes,
    pydantic.EncodedStr,
    pydantic.FailFast,
    pydantic.InstanceOf,
    pydantic.Json,
    pydantic.PlainSerializer,
    pydantic.SerializeAsAny,
    pydantic.SkipValidation,
    pydantic.Tag,
    pydantic.WrapSerializer,
)


class Rules:
    """The rules of an annotation for which `has_rules` is true."""

    def __init__(self, annotation: Any) -> None:
        self._rule = _compile(annotation)
        self._may_change = any(map(_may_change, _all_rules(annotation, set())))

    def apply(self, value: Any) -> Any:
        """Check a new value. Return it, or what validators have made of it."""
        return self._rule(value)

    def enforce(self, value: Any) -> None:
        """Check a value that is about to be saved. Refuse it too if validators would change it."""
        if not self._may_change:
            self._rule(value)
            return
        before = comparable(value)
        if (after := comparable(self._rule(value))) != before:
            error = CodecError(
                "a validator of the column would change the value. Assign the value again after "
                "an edit in place, and write validators that leave their own result as it is.",
                InvalidValueError,
            )
            for key in first_difference(before, after)[::-1]:
                error.at_key(key)
            raise error


def has_rules(annotation: Any) -> bool:
    return any(True for _ in _all_rules(annotation, set()))


def _all_rules(annotation: Any, seen: set[Any]) -> Iterator[Any]:
    core, rules = _split(annotation)
    yield from rules
    origin = origin_of(core)
    if is_alias(origin) or is_typeddict(origin):
        if (key := (id(origin), repr(get_args(core)))) in seen:
            return
        seen.add(key)
    for inner in _inner_types(core).values():
        yield from _all_rules(inner, seen)


def _split(annotation: Any) -> tuple[Any, list[Any]]:
    """Return the type inside an annotation, and the rules that are put on it."""
    origin, args = origin_of(annotation), get_args(annotation)
    if origin is Annotated:
        core, rules = _split(args[0])
        return core, [*rules, *_rules_in(flatten_metadata(args[1:]))]
    if origin in QUALIFIERS and args:
        return _split(args[0])
    if isinstance(annotation, typing.NewType):
        return _split(annotation.__supertype__)
    if isinstance(annotation, type) and annotation in CONSTRAINED:
        return CONSTRAINED[annotation], [annotation()]
    return annotation, []


def _rules_in(metadata: Sequence[Any]) -> Iterator[Any]:
    for entry in metadata:
        if isinstance(entry, annotated_types.GroupedMetadata):
            yield from _rules_in(list(entry))
        elif isinstance(entry, annotated_types.Timezone):  # Pydantic 2 ignores this one.
            yield annotated_types.Predicate(partial(_is_in_zone, entry.tz))
        elif isinstance(entry, _NOT_RULES) or _options(entry) <= {"union_mode", "fail_fast"}:
            continue
        elif isinstance(entry, annotated_types.BaseMetadata | pydantic.AllowInfNan) or hasattr(
            entry, "__get_pydantic_core_schema__"
        ):
            yield entry


def _options(entry: Any) -> set[str]:
    """Name the arguments of `Field()` that have no class of their own, or else the class."""
    name = type(entry).__name__
    return set(vars(entry)) if name == "_PydanticGeneralMetadata" else {name}


def _is_in_zone(zone: Any, value: Any) -> bool:
    if zone is None or zone is ...:
        return (value.utcoffset() is None) == (zone is None)
    return str(value.tzinfo) == str(zone)


def _may_change(rule: Any) -> bool:
    return not type(rule).__module__.startswith("annotated_types")


def _inner_types(core: Any) -> dict[Any, Any]:
    """Return the annotations that a type is made of. A class's fields are left out."""
    origin, args = origin_of(core), get_args(core)
    if is_alias(origin) and origin is not pydantic.JsonValue:
        return {0: alias_value(origin, args)}
    if is_typeddict(origin):
        return field_types(origin, args)
    is_container = isinstance(origin, type) and issubclass(origin, abc.Iterable | abc.AsyncIterable)
    if origin in UNIONS or (is_container and not declares_fields(origin)):
        return dict(enumerate(arg for arg in args if arg is not ...))
    return {}


def _compile(annotation: Any) -> Rule:
    if not has_rules(annotation):
        return _as_it_is
    core, rules = _split(annotation)
    if rules:
        return _PydanticRule(core, rules)
    origin, inner = origin_of(core), _inner_types(core)
    if is_alias(origin):
        return _compile_later(inner[0])
    if origin in UNIONS:
        return partial(_union, [(codec_for(it), _compile(it)) for it in inner.values()])
    if is_typeddict(origin):
        keyed = {name: _compile_later(it) for name, it in inner.items()}
        return partial(_entries, _as_it_is, lambda key: keyed.get(key, _as_it_is))
    each = [_compile(it) for it in inner.values()]
    if issubclass(origin, abc.Mapping):
        return partial(_entries, each[0], lambda key: each[1] if each[1:] else _as_it_is)
    is_fixed = origin is tuple and ... not in get_args(core)
    return partial(_items, lambda index: each[index if is_fixed else 0])


def _as_it_is(value: Any) -> Any:
    return value


def _compile_later(annotation: Any) -> Rule:
    """Return a rule that is compiled on first use, since its annotation may contain itself."""
    compiled = cache(partial(_compile, annotation))
    return lambda value: compiled()(value)


def _union(members: list[tuple[Codec, Rule]], value: Any) -> Any:
    failure = None
    for codec, rule in members:
        if codec.accepts(value):
            try:
                return rule(value)
            except CodecError as error:
                failure = failure or error
    # Only the items of an `Iterable` come here with their type unchecked.
    raise failure or CodecError(
        "the value is of another type than the column's rules are for. Convert it.",
        InvalidValueError,
    )


def _items(rule_at: Callable[[int], Rule], value: Any) -> Any:
    if not isinstance(value, abc.Collection):
        raise _unread()
    done: list[Any] = []
    changed = False
    try:
        for index, item in enumerate(value):
            done.append(rule_at(index)(item))
            changed = changed or done[-1] is not item
    except CodecError as error:
        error.at_key(len(done))
        raise
    return with_items(value, done) if changed else value


def _entries(key_rule: Rule, rule_at: Callable[[Any], Rule], value: Any) -> Any:
    done = {}
    changed = False
    for key, item in value.items():
        try:
            new_key = key_rule(key)
            if new_key in done:
                raise CodecError("a validator makes two keys equal. Remove one.", InvalidValueError)
        except CodecError as error:
            error.in_key(key)
            raise
        try:
            done[new_key] = rule_at(key)(item)
        except CodecError as error:
            error.at_key(key)
            raise
        changed = changed or new_key is not key or done[new_key] is not item
    return with_items(value, done) if changed else value


def _unread() -> CodecError:
    return CodecError(
        "the column's rules cannot be checked without using up this stream. Pass a list.",
        InvalidValueError,
    )


class _PydanticRule:
    """A type with rules of its own, which Pydantic runs around those of its items."""

    def __init__(self, core: Any, rules: list[Any]) -> None:
        self._core = core
        self._may_change = any(map(_may_change, rules))
        self._reads_a_file = any(
            isinstance(it, SaveRule) for it in (*rules, *parts_of(core, set()))
        )
        self._is_scalar = isinstance(core, type) and core in SCALAR_CODECS
        if not self._is_scalar:
            rules = [self, *(rule for rule in rules if not isinstance(rule, pydantic.Strict))]
            self._inner = _compile(core)
        try:
            self._validate = adapter_for(annotated(core, rules)).validator.validate_python
        except Exception as error:
            raise InvalidOptionError(
                f"Pydantic cannot apply the rules that are put on {type_name(core)}: {error}"
            ) from error

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        """Stand in for the type itself, so that Pydantic does not validate it."""
        schema = core_schema.no_info_plain_validator_function(self._inner)
        is_optional = origin_of(self._core) in UNIONS and type(None) in get_args(self._core)
        return core_schema.nullable_schema(schema) if is_optional else schema

    def __call__(self, value: Any) -> Any:
        is_stream = isinstance(value, Stream | abc.Iterator | abc.AsyncIterable)
        if is_stream and not isinstance(value, Storable):
            raise _unread()
        if self._is_scalar:
            result = self._run(value)
            if result is value or comparable(result) == comparable(self._as_pydantic_has_it(value)):
                return value
            return result
        if not self._may_change:
            return self._run(value)
        before = comparable(value)
        # As in Pydantic, a validator may edit the container that it is given.
        result = self._run(copy(value) if isinstance(value, list | dict | set | deque) else value)
        return value if comparable(result) == before == comparable(value) else result

    def _as_pydantic_has_it(self, value: Any) -> Any:
        """Apply Pydantic's own coercion, as of an int to a float, which counts as no change."""
        return value if type(value) is self._core else self._bare.validate_python([value])[0]

    @cached_property
    def _bare(self) -> TypeAdapter[list[Any]]:
        return adapter_for(self._core)

    def _run(self, value: Any) -> Any:
        try:
            return self._validate([value])[0]
        except CodecError:
            raise
        except ValidationError as error:
            first = error.errors(include_url=False)[0]
            if isinstance(cause := first.get("ctx", {}).get("error"), FileRejectedError):
                raise CodecError.of(cause) from None
            reason = redact(first["msg"], value)
            failure = CodecError(f"the value is not valid: {reason:.300}.", InvalidValueError)
        except Exception as error:
            if self._reads_a_file:  # A web framework must get its own errors back.
                raise
            reason = redact(f"{type_name(type(error))}: {error}", value)
            failure = CodecError(f"a validator raised {reason:.300}.", InvalidValueError)
        # Raising outside the handlers keeps out the original error, which shows the value.
        raise failure
