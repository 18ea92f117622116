"""From an annotation to its codec."""

from __future__ import annotations

import typing
from collections import Counter, abc, defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import is_dataclass
from datetime import date, datetime
from enum import Enum
from pathlib import Path
from types import NoneType
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import pydantic
import typing_extensions
from pydantic import BaseModel, RootModel
from pydantic.fields import FieldInfo
from pydantic_core import MISSING

from labox_orm.codec.base import Codec, codec_for
from labox_orm.codec.kinds.containers import (
    MAPPINGS,
    SEQUENCES,
    CollectionCodec,
    MappingCodec,
    TupleCodec,
    TypedDictCodec,
)
from labox_orm.codec.kinds.dataclasses import DataclassCodec, NamedTupleCodec
from labox_orm.codec.kinds.fields import ClassField, with_decorators
from labox_orm.codec.kinds.foreign import ForeignCodec
from labox_orm.codec.kinds.models import ModelCodec, RootModelCodec
from labox_orm.codec.kinds.scalars import SCALAR_CODECS, EnumCodec, InstanceCodec, secret
from labox_orm.codec.kinds.serialized import SerializedCodec, StreamCodec
from labox_orm.codec.kinds.unions import LenientCodec, LiteralCodec, RecursiveCodec, UnionCodec
from labox_orm.codec.kinds.untyped import ANY
from labox_orm.codec.spec import StorableSpec
from labox_orm.codec.type_hints import (
    STREAMS,
    UNIONS,
    alias_value,
    annotated,
    default_factory,
    field_types,
    flatten_metadata,
    is_alias,
    is_optional_key,
    is_protocol,
    is_record,
    is_recursive,
    origin_of,
    placeholder_class,
    substitute,
    union_of,
    variable_bounds,
    walk_annotation,
)

_QUALIFIERS = (typing.Final, typing.Required, typing.NotRequired, typing_extensions.ReadOnly)
_ITEMS = (
    *SEQUENCES.values(),
    *(abc.Sequence, abc.MutableSequence, abc.Set, abc.MutableSet, abc.Collection),
)
_ENTRIES = (*MAPPINGS.values(), abc.Mapping, abc.MutableMapping)
# Classes that only constrain the values of another.
_STAND_INS: dict[type, type] = {
    Path: type(Path()),
    **dict.fromkeys([pydantic.PastDate, pydantic.FutureDate], date),
    **dict.fromkeys([pydantic.PastDatetime, pydantic.FutureDatetime], datetime),
    **dict.fromkeys([pydantic.AwareDatetime, pydantic.NaiveDatetime], datetime),
}


class Compiler:
    """Compiles the annotations of one class, or one type expression."""

    def __init__(self, *, bare_enums: bool = False) -> None:
        self._bare_enums = bare_enums
        self._recursive: dict[tuple[int, str], Codec] = {}
        self._owner: Codec = ANY

    def within(self, owner: Codec) -> Compiler:
        """Return the compiler for the fields of a class, which may refer to it as `Self`."""
        inner = copy(self)
        inner._owner = owner
        return inner

    def field(
        self, cls: type, name: str, info: FieldInfo, variables: Mapping[Any, Any] | None = None
    ) -> ClassField:
        annotation = substitute(with_decorators(cls, name, info), variables or {})
        stored = annotation
        default = type(info.default)
        if issubclass(default, Enum) and default not in walk_annotation(annotation):
            stored = union_of([annotation, default])  # as in `color: str = Color.RED`
        return ClassField(cls, name, info, annotation, self.compile(stored))

    def compile(self, annotation: Any, metadata: Sequence[Any] = ()) -> Codec:
        origin, args = origin_of(annotation), get_args(annotation)
        if origin is Annotated:
            return self.compile(args[0], [*flatten_metadata(args[1:]), *metadata])
        if origin in _QUALIFIERS:
            return self.compile(args[0] if args else Any, metadata)
        if isinstance(annotation, typing.NewType):
            return self.compile(annotation.__supertype__, metadata)
        specs = [entry for entry in metadata if isinstance(entry, StorableSpec)]
        others = [entry for entry in metadata if not isinstance(entry, StorableSpec)]
        if specs and is_alias(origin):
            return self.compile(alias_value(origin, args), metadata)
        codec = self._specified(annotation, specs) if specs else self._bare(annotation, others)
        hooked = [*others, origin] if isinstance(codec, ForeignCodec) else others
        if any(hasattr(entry, "__get_pydantic_core_schema__") for entry in hooked):
            codec = LenientCodec(codec, self._specified(Any, specs) if specs else ANY)
            codec.former_labels = [it.tag for it in others if isinstance(it, pydantic.Tag)]
        return codec

    def _specified(self, annotation: Any, specs: Sequence[StorableSpec]) -> Codec:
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
        if origin in (*STREAMS, *_ITEMS, Any):
            item = args[0] if args else Any
            stream = StreamCodec(self.compile(item), item, spec)
            if origin in STREAMS:
                return stream
        return SerializedCodec(self._bare(annotation, ()), spec, annotation, stream)

    def _bare(self, annotation: Any, metadata: Sequence[Any]) -> Codec:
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
        if origin in (Any, object) or not isinstance(origin, type) or is_protocol(origin):
            return ANY
        return self._class(origin, args, annotation, metadata)

    def _class(self, cls: Any, args: Any, annotation: Any, metadata: Sequence[Any]) -> Codec:
        if scalar := SCALAR_CODECS.get(_STAND_INS.get(cls, cls)):
            return scalar
        if cls is tuple and annotation not in (tuple, typing.Tuple) and ... not in args:  # noqa: UP006
            return TupleCodec([self.compile(arg) for arg in args])
        if cls in _ITEMS:
            return CollectionCodec(cls, self.compile(args[0] if args else Any))
        if cls in STREAMS:
            return StreamCodec(
                self.compile(args[0] if args else Any), args[0] if args else Any, None
            )
        if cls in _ENTRIES:
            key, item = (*args, Any, Any)[:2] if cls is not Counter else ((*args, Any)[0], Any)
            factory = default_factory(item) if cls is defaultdict else None
            return MappingCodec(cls, self.compile(key), self.compile(item), factory)
        if cls is BaseModel:
            return InstanceCodec(cls)
        if issubclass(cls, Enum):
            return EnumCodec(cls, bare_values=self._bare_enums)
        if typing_extensions.is_typeddict(cls):
            return self._once(
                cls, args, lambda: TypedDictCodec(cls.__name__, lambda: self._keys(cls, args))
            )
        if is_record(cls):
            return (
                self._once(cls, args, lambda: self._class_codec(cls, args))
                if args
                else codec_for(cls)
            )
        if issubclass(cls, pydantic.Secret):
            inner = args or get_args(getattr(cls, "__orig_bases__", [None])[0]) or [Any]
            return secret(cls, self.compile(inner[0]))
        hooks = [it for it in metadata if hasattr(it, "__get_pydantic_core_schema__")]
        has_schema = hooks or hasattr(cls, "__get_pydantic_core_schema__")
        return ForeignCodec(cls, annotated(annotation, hooks) if has_schema else cls)

    def _union(self, args: Sequence[Any], metadata: Sequence[Any]) -> Codec:
        # A validator on `Thing | None` is how Pydantic knows the `Thing`.
        optional = len(args) == 2 and NoneType in args
        return UnionCodec(
            [
                self._bare(arg, metadata)
                if optional and get_origin(arg) is None and isinstance(arg, type)
                else self.compile(arg)
                for arg in args
            ]
        )

    def _alias(self, alias: Any, args: Sequence[Any]) -> Codec:
        value = alias_value(alias, args)
        if is_recursive(alias):
            return RecursiveCodec(alias.__name__, lambda: self.compile(value))
        return self.compile(value)

    def _class_codec(self, cls: Any, args: Sequence[Any]) -> Codec:
        if issubclass(cls, BaseModel):
            return (RootModelCodec if issubclass(cls, RootModel) else ModelCodec)(cls, self)
        return (DataclassCodec if is_dataclass(cls) else NamedTupleCodec)(cls, args, self)

    def _keys(self, cls: Any, args: Sequence[Any]) -> tuple[dict[str, Codec], frozenset[str]]:
        found = field_types(cls, args, cls.__annotations__)
        # The class itself cannot see a qualifier in an annotation that is a string.
        required = {name for name in cls.__required_keys__ if not is_optional_key(found[name])}
        inner = self.within(self._class(cls, args, cls, ()))
        return {name: inner.compile(it) for name, it in found.items()}, frozenset(required)

    def _once(self, origin: Any, args: Sequence[Any], make: Callable[[], Codec]) -> Codec:
        key = id(origin), repr(args)
        if key not in self._recursive:
            self._recursive[key] = make()
        return self._recursive[key]


def compile_root(annotation: Any) -> Codec:
    if not is_record(annotation):
        return Compiler().compile(annotation)
    config = getattr(annotation, "model_config", getattr(annotation, "__pydantic_config__", {}))
    bare_enums = isinstance(config, dict) and bool(config.get("use_enum_values"))
    return Compiler(bare_enums=bare_enums)._class_codec(annotation, ())
