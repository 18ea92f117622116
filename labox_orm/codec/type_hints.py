"""Questions about type annotations.

`import labox_orm` loads this module, so it must not import `pydantic.fields`.
"""

from __future__ import annotations

import inspect
import sys
from collections import abc
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from enum import Enum
from types import NoneType, SimpleNamespace, UnionType
from typing import (
    Annotated,
    Any,
    Final,
    Literal,
    NotRequired,
    Required,
    Self,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from pydantic import BaseModel
from typing_extensions import Format, NoDefault, ReadOnly, get_annotations, is_typeddict

STREAMS = (
    abc.Iterable,
    abc.Iterator,
    abc.Generator,
    abc.AsyncIterable,
    abc.AsyncIterator,
    abc.AsyncGenerator,
)
UNIONS = (Union, UnionType)
QUALIFIERS = (Final, Required, NotRequired, ReadOnly)


def origin_of(annotation: Any) -> Any:
    return get_origin(annotation) or annotation


def union_of(members: Sequence[Any]) -> Any:
    return Union[tuple(members)]  # noqa: UP007


def annotated(annotation: Any, metadata: Sequence[Any]) -> Any:
    return Annotated[(annotation, *metadata)] if metadata else annotation


def is_alias(annotation: Any) -> bool:
    return type(annotation).__name__ == "TypeAliasType"


def declares_fields(cls: Any) -> bool:
    """Say whether this is a model, a dataclass or a named tuple."""
    return isinstance(cls, type) and (
        issubclass(cls, BaseModel)
        or is_dataclass(cls)
        or (issubclass(cls, tuple) and hasattr(cls, "_fields"))
    )


def config_of(cls: Any) -> Any:
    """Return Pydantic's settings for a model or a dataclass."""
    return getattr(cls, "model_config", getattr(cls, "__pydantic_config__", {}))


def walk_annotation(annotation: Any) -> Iterator[Any]:
    """Yield the annotation and all that it is made of, without entering classes."""
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        yield from map(type, args)
        return
    if origin is not Annotated and origin not in UNIONS:
        yield annotation
    for arg in args[:1] if origin is Annotated else args:
        yield from walk_annotation(arg)


def parts_of(annotation: Any, seen: set[int]) -> Iterator[Any]:
    """Yield the types and the metadata in an annotation, also within aliases and TypedDicts."""
    yield (origin := origin_of(annotation))
    inner = list(get_args(annotation))
    if id(origin) not in seen and (is_alias(origin) or is_typeddict(origin)):
        seen.add(id(origin))
        inner += [alias_value(origin, ())] if is_alias(origin) else field_types(origin, ()).values()
    for part in inner:
        yield from parts_of(part, seen)


def is_json(annotation: Any) -> bool:
    """Say whether values of this type are JSON data already, as far as the type tells."""
    return all(
        origin_of(inner) in (Any, str, int, float, bool, None, NoneType, list, dict)
        and not (get_origin(inner) is dict and get_args(inner)[0] not in (str, Any))
        for inner in walk_annotation(annotation)
    )


def has_classes(annotation: Any) -> bool:
    """Say whether the type has models or enums, which a general format could not rebuild."""
    origins = map(origin_of, walk_annotation(annotation))
    return any(declares_fields(cls) or isinstance(cls, type(Enum)) for cls in origins)


def annotations_of(obj: Any) -> dict[str, Any]:
    """Return the annotations of a class or a function, whose names may not all be defined."""
    return get_annotations(obj, format=Format.FORWARDREF)


def signature_of(function: Any) -> inspect.Signature:
    """Return the signature of a function, whose annotations may have undefined names."""
    if sys.version_info >= (3, 14):
        return inspect.signature(function, annotation_format=Format.FORWARDREF)
    return inspect.signature(function)


def resolve(annotation: Any, module: str, names: Mapping[str, Any]) -> Any:
    """Evaluate the strings in an annotation. A name that is out of reach stands for `Any`."""
    known = dict(names)
    holder = SimpleNamespace(__annotations__={"value": annotation})
    while True:
        try:
            scope = vars(sys.modules[module]) if module in sys.modules else {}
            return get_type_hints(holder, scope, known, include_extras=True)["value"]
        except NameError as error:
            if error.name is None or error.name in known:
                return Any
            known[error.name] = Any
        except (AttributeError, TypeError, SyntaxError):
            return Any


def placeholder_class(placeholder: Any) -> Any:
    """Find the class for which Pydantic has left a placeholder in a recursive generic model."""
    pending = BaseModel.__subclasses__()
    while pending:
        cls = pending.pop()
        pending += cls.__subclasses__()
        origin = cls.__pydantic_generic_metadata__["origin"]
        if origin and f":{id(origin)}[" in placeholder.type_ref:
            cls.model_rebuild(raise_errors=False)
            # The schema of a recursive model is a reference to one of its own definitions.
            schema: Any = cls.__pydantic_core_schema__ if cls.__pydantic_complete__ else {}
            if schema.get("schema", {}).get("schema_ref") == placeholder.type_ref:
                return cls
    return Any


def variable_bounds(variable: TypeVar) -> list[Any]:
    """Return the types that a type variable stands for where it is not filled in."""
    found = list(variable.__constraints__ or [variable.__bound__ or Any])
    default = getattr(variable, "__default__", NoDefault)
    return found if default is NoDefault else [default, *found]


def is_recursive(alias: Any) -> bool:
    """Say whether a type alias refers to itself, perhaps through others."""
    reached: list[Any] = []
    pending = [alias]
    while pending:
        for inner in map(origin_of, walk_annotation(alias_value(pending.pop(), ()))):
            if is_alias(inner) and inner not in reached:
                reached.append(inner)
                pending.append(inner)
    return alias in reached


def field_types(
    cls: Any, args: Sequence[Any], wanted: abc.Container[str] | None = None
) -> dict[str, Any]:
    """Return the annotations of a class's attributes, with its type variables filled in."""
    found = {}
    variables = {cls: dict(zip(getattr(cls, "__parameters__", ()), args, strict=False))}
    for base in cls.__mro__:
        own = variables.get(base, {})
        for parent in vars(base).get("__orig_bases__", ()):
            given = [substitute(arg, own) for arg in get_args(parent)]
            parameters = getattr(origin_of(parent), "__parameters__", ())
            variables[origin_of(parent)] = dict(zip(parameters, given, strict=False))
        names = {
            **{name: value for name, value in vars(base).items() if isinstance(value, type)},
            **{param.__name__: param for param in getattr(base, "__type_params__", ())},
            base.__name__: base,
        }
        for name, annotation in annotations_of(base).items():
            if (wanted is None or name in wanted) and name not in found:
                found[name] = substitute(resolve(annotation, base.__module__, names), own)
    return found


def substitute(annotation: Any, variables: Mapping[Any, Any]) -> Any:
    """Fill in the type variables of an annotation."""
    if isinstance(annotation, TypeVar):
        return variables.get(annotation, annotation)
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        parameters = getattr(annotation, "__pydantic_generic_metadata__", {}).get("parameters", ())
    else:
        parameters = getattr(annotation, "__parameters__", ()) if get_origin(annotation) else ()
    if not any(parameter in variables for parameter in parameters):
        return annotation
    return annotation[tuple(variables.get(parameter, parameter) for parameter in parameters)]


def with_self(annotation: Any, cls: type) -> Any:
    """Replace `Self` with a class, so that the annotation can be used outside it."""
    if annotation is Self:
        return cls
    if not any(inner is Self for inner in walk_annotation(annotation)):
        return annotation
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return annotated(with_self(args[0], cls), args[1:])
    filled = tuple(with_self(arg, cls) for arg in args)
    return union_of(filled) if origin in UNIONS else origin[filled]


def alias_value(alias: Any, args: Sequence[Any]) -> Any:
    """Return the annotation that a type alias stands for, given its arguments."""
    parameters = alias.__type_params__
    names = {alias.__name__: alias, **{parameter.__name__: parameter for parameter in parameters}}
    value = resolve(alias.__value__, alias.__module__, names)
    return substitute(value, dict(zip(parameters, args, strict=False)))


def is_optional_key(annotation: Any) -> bool:
    origin = origin_of(annotation)
    if origin is Annotated or origin is ReadOnly:
        return is_optional_key(get_args(annotation)[0])
    return origin is NotRequired


def has_own_schema(cls: object) -> bool:
    """Say whether a class tells Pydantic how to read it. Ours only add forms for JSON."""
    hook = getattr(cls, "__get_pydantic_core_schema__", None)
    return hook is not None and not str(getattr(hook, "__module__", "")).startswith(
        "labox_orm.storables"
    )


def unaliased(annotation: Any) -> Any:
    """Return what a `type` statement stands for, unless that contains itself."""
    while is_alias(origin := origin_of(annotation)) and not is_recursive(origin):
        annotation = alias_value(origin, get_args(annotation))
    return annotation
