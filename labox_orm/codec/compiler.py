"""The rules that turn an annotation into its codec.

**Compiling.** `Compiler.compile` takes off what only decorates a type (`Annotated`, `Final`,
`NewType`), and keeps the metadata. A `StorableSpec` there makes a codec that hands the value to a
serializer. Otherwise the type picks a codec from kinds/, which is given the codecs of its members.
A type with validators is wrapped in a `LenientCodec`, as they may return any other type.

**Recursion.** Classes, TypedDicts and recursive aliases compile their members on first use. By then
their own codec exists, so a member that refers back to it finds it: through `codec_for` for a
class, and through `Compiler._once` for whatever has arguments or no class of its own.

**Caching.** `base.codec_for` keeps the codec of each annotation by identity, and comes here on a
miss. A codec that learns a type only from a value, as that of `Any` does, calls `codec_for` too,
and so need not import this module, which imports it.

**State.** Threads share codecs, so all that belongs to one conversion is passed along. A `Writer`
has the registry, the depth, and the contents that go beside the body. A `Reader` has the registry,
the loaded contents, and the notices, which report what a load has dropped or had to guess.

**Two attempts.** `Writer.write` first keeps to the declared types, which gives forms that release 1
reads. If that fails it tries again, *lenient*: a class may then go by its name (names.py), and a
field of a plain model may have a value of any type. Within a class that no annotation names, the
state is *guarded*, and the class's hooks get no stored data.

**Errors.** Nothing tracks the path on the way down. Each container catches a `CodecError` on its
way up and adds its own key, and does the same for new notices. A `Mismatch` is the error after
which a caller may try another codec, having first undone the attempt: with `Writer.rewind`, or by
removing the attempt's notices.
"""

from __future__ import annotations

import typing
from collections import Counter, abc, defaultdict
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import is_dataclass
from enum import Enum
from functools import partial
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import pydantic
from pydantic import BaseModel, RootModel
from pydantic.fields import FieldInfo
from pydantic_core import MISSING
from typing_extensions import is_typeddict

from labox_orm.codec.base import Codec, SaveRule, codec_for
from labox_orm.codec.evolution.changed_class import adapt_instance
from labox_orm.codec.evolution.upgrades import upgrade_instance
from labox_orm.codec.kinds.classes import CONSTRAINED, flatten_metadata
from labox_orm.codec.kinds.containers import (
    MAPPINGS,
    SEQUENCES,
    CollectionCodec,
    MappingCodec,
    TupleCodec,
    TypedDictCodec,
)
from labox_orm.codec.kinds.dataclasses import DataclassCodec, NamedTupleCodec
from labox_orm.codec.kinds.foreign import ForeignCodec
from labox_orm.codec.kinds.models import ModelCodec, RootModelCodec
from labox_orm.codec.kinds.scalars import SCALAR_CODECS, EnumCodec, InstanceCodec, SecretCodec
from labox_orm.codec.kinds.serialized import SerializedCodec, StreamCodec
from labox_orm.codec.kinds.unions import (
    LenientCodec,
    LiteralCodec,
    RecursiveCodec,
    RuledCodec,
    UnionCodec,
)
from labox_orm.codec.kinds.untyped import ANY
from labox_orm.codec.storable_spec import StorableSpec
from labox_orm.codec.type_hints import (
    QUALIFIERS,
    STREAMS,
    UNIONS,
    alias_value,
    annotated,
    config_of,
    declares_fields,
    field_types,
    has_own_schema,
    is_alias,
    is_optional_key,
    is_recursive,
    origin_of,
    placeholder_class,
    union_of,
    variable_bounds,
)

_COLLECTIONS = (
    *SEQUENCES.values(),
    *(abc.Sequence, abc.MutableSequence, abc.Set, abc.MutableSet, abc.Collection),
)
_MAPPINGS = (*MAPPINGS.values(), abc.Mapping, abc.MutableMapping)
_STORED_AS = CONSTRAINED | {Path: type(Path())}


def compile_annotation(annotation: Any) -> Codec:
    """Make the codec of a class or a type expression. Use `codec_for`, which caches it."""
    if not declares_fields(annotation):
        return Compiler().compile(annotation)
    config = config_of(annotation)
    bare_enums = isinstance(config, dict) and bool(config.get("use_enum_values"))
    return Compiler(bare_enums=bare_enums).class_codec(annotation, ())


class Compiler:
    """Compiles the annotations of one class, or one type expression. It is a `ClassContext`."""

    upgrade = staticmethod(upgrade_instance)
    adapt = staticmethod(adapt_instance)

    def __init__(self, *, bare_enums: bool = False) -> None:
        self._bare_enums = bare_enums
        self._made: dict[tuple[int, str], Codec] = {}
        self._owner: Codec = ANY

    def compile_member(self, owner: Codec, annotation: Any) -> Codec:
        inner = copy(self)
        inner._owner = owner
        return inner.compile(annotation)

    def compile(self, annotation: Any, metadata: Sequence[Any] = ()) -> Codec:
        origin, args = origin_of(annotation), get_args(annotation)
        if origin is Annotated:
            return self.compile(args[0], [*flatten_metadata(args[1:]), *metadata])
        if origin in QUALIFIERS:
            return self.compile(args[0] if args else Any, metadata)
        if isinstance(annotation, typing.NewType):
            return self.compile(annotation.__supertype__, metadata)
        if rules := [entry for entry in metadata if isinstance(entry, SaveRule)]:
            for rule in rules:
                rule.check_annotation(annotation)
            rest = [entry for entry in metadata if not isinstance(entry, SaveRule)]
            return RuledCodec(self.compile(annotation, rest), rules)
        specs = [entry for entry in metadata if isinstance(entry, StorableSpec)]
        others = [entry for entry in metadata if not isinstance(entry, StorableSpec)]
        if specs and is_alias(origin):
            return self.compile(alias_value(origin, args), metadata)
        codec = self._with_specs(annotation, specs) if specs else self._type(annotation, others)
        hooked = [*others, origin] if isinstance(codec, ForeignCodec) else others
        if any(map(has_own_schema, hooked)):
            codec = LenientCodec(codec, self._with_specs(Any, specs) if specs else ANY)
            codec.former_labels = [it.tag for it in others if isinstance(it, pydantic.Tag)]
        return codec

    def _with_specs(self, annotation: Any, specs: Sequence[StorableSpec]) -> Codec:
        origin, args = origin_of(annotation), get_args(annotation)
        if origin in UNIONS and NoneType in args:
            # None stays in the body, since no serializer of arrays or streams would take it.
            rest = union_of([arg for arg in args if arg is not NoneType])
            return UnionCodec([self.compile(rest, specs), SCALAR_CODECS[NoneType]])
        spec = StorableSpec(
            serializer=next((it.serializer for it in specs[::-1] if it.serializer), None),
            storage=next((it.storage for it in specs[::-1] if it.storage), None),
        )
        if origin in UNIONS and all(origin_of(arg) in STREAMS for arg in args):
            origin, args = abc.Iterable, get_args(args[0])
        stream = None
        if origin in (*STREAMS, *_COLLECTIONS, Any):
            item = args[0] if args else Any
            stream = StreamCodec(self.compile(item), item, spec)
            if origin in STREAMS:
                return stream
        return SerializedCodec(self._type(annotation, ()), spec, annotation, stream)

    def _type(self, annotation: Any, metadata: Sequence[Any]) -> Codec:
        origin, args = origin_of(annotation), get_args(annotation)
        if origin in UNIONS:
            return self._union(args, metadata)
        if origin is Literal:
            if self._bare_enums:
                args = (*args, *(arg.value for arg in args if isinstance(arg, Enum)))
            return LiteralCodec(args, self.compile(union_of([type(value) for value in args])))
        if isinstance(annotation, TypeVar):
            return self.compile(union_of(variable_bounds(annotation)))
        if is_alias(origin) and origin is not pydantic.JsonValue:
            return self._once(origin, args, lambda: self._alias(origin, args))
        if annotation is typing.Self:
            return self._owner
        if type(annotation).__name__ == "PydanticRecursiveRef":
            return self.compile(placeholder_class(annotation))
        if annotation is MISSING:
            return LiteralCodec([MISSING], ANY)
        if annotation is None:
            return SCALAR_CODECS[NoneType]
        is_protocol = getattr(origin, "_is_protocol", False)
        if origin in (Any, object) or not isinstance(origin, type) or is_protocol:
            return ANY
        return self._class(origin, args, annotation, metadata)

    def _class(self, cls: Any, args: Any, annotation: Any, metadata: Sequence[Any]) -> Codec:
        if scalar := SCALAR_CODECS.get(_STORED_AS.get(cls, cls)):
            return scalar
        if cls is tuple and annotation not in (tuple, typing.Tuple) and ... not in args:  # noqa: UP006
            return TupleCodec([self.compile(arg) for arg in args])
        first = args[0] if args else Any
        if cls in _COLLECTIONS:
            return CollectionCodec(cls, self.compile(first))
        if cls in STREAMS:
            return StreamCodec(self.compile(first), first, None)
        if cls in _MAPPINGS:
            key, item = (*args, Any, Any)[:2] if cls is not Counter else (first, Any)
            factory = _default_factory(item) if cls is defaultdict else None
            return MappingCodec(cls, self.compile(key), self.compile(item), factory)
        if cls is BaseModel:
            return InstanceCodec(cls)
        if issubclass(cls, Enum):
            return EnumCodec(cls, bare_values=self._bare_enums)
        if is_typeddict(cls):
            keys = partial(self._keys, cls, args)
            return self._once(cls, args, lambda: TypedDictCodec(cls.__name__, keys))
        if declares_fields(cls) and args:
            return self._once(cls, args, lambda: self.class_codec(cls, args))
        if declares_fields(cls):
            return codec_for(cls)
        if issubclass(cls, pydantic.Secret):
            inner = args or get_args(getattr(cls, "__orig_bases__", [None])[0]) or [Any]
            return SecretCodec(cls, self.compile(inner[0]))
        hooks = [it for it in metadata if hasattr(it, "__get_pydantic_core_schema__")]
        has_schema = hooks or has_own_schema(cls)
        return ForeignCodec(cls, annotated(annotation, hooks) if has_schema else cls)

    def _union(self, args: Sequence[Any], metadata: Sequence[Any]) -> Codec:
        # Pydantic may know a `Thing` only through a validator that is put on `Thing | None`.
        optional = len(args) == 2 and NoneType in args
        return UnionCodec(
            [
                self._member(arg, metadata)
                if optional and get_origin(arg) is None and isinstance(arg, type)
                else self.compile(arg)
                for arg in args
            ]
        )

    def _member(self, cls: type, metadata: Sequence[Any]) -> Codec:
        codec = self._type(cls, metadata)
        validates = isinstance(codec, ForeignCodec) and has_own_schema(cls)
        return LenientCodec(codec, ANY) if validates else codec

    def _alias(self, alias: Any, args: Sequence[Any]) -> Codec:
        value = alias_value(alias, args)
        if is_recursive(alias):
            return RecursiveCodec(alias.__name__, lambda: self.compile(value))
        return self.compile(value)

    def class_codec(self, cls: Any, args: Sequence[Any]) -> Codec:
        if issubclass(cls, BaseModel):
            return (RootModelCodec if issubclass(cls, RootModel) else ModelCodec)(cls, args, self)
        return (DataclassCodec if is_dataclass(cls) else NamedTupleCodec)(cls, args, self)

    def _keys(self, cls: Any, args: Sequence[Any]) -> tuple[dict[str, Codec], set[str]]:
        found = field_types(cls, args)
        # The class itself cannot see a qualifier in an annotation that is a string.
        required = {name for name in cls.__required_keys__ if not is_optional_key(found[name])}
        owner = self._class(cls, args, cls, ())
        return {name: self.compile_member(owner, it) for name, it in found.items()}, required

    def _once(self, origin: Any, args: Sequence[Any], make: Callable[[], Codec]) -> Codec:
        key = id(origin), repr(args)
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]


def _default_factory(item: Any) -> object:
    """Return the `default_factory` that Pydantic gives a defaultdict of these items."""
    if get_origin(item) is not Annotated:
        return origin_of(item)
    infos = [entry for entry in get_args(item) if isinstance(entry, FieldInfo)]
    return next((it.default_factory for it in infos), None) or _default_factory(get_args(item)[0])
