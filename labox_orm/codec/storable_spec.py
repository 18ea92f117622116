"""`StorableSpec`, and the schemas through which Pydantic accepts the types that it is put on."""

from __future__ import annotations

import re
import sys
from base64 import b64decode
from collections import abc
from dataclasses import dataclass
from types import NoneType
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import PydanticSchemaGenerationError
from pydantic_core import CoreSchema, PydanticKnownError, PydanticSerializationError, core_schema

from labox_orm.codec import type_hints
from labox_orm.codec.base import MARKER, marker_of
from labox_orm.codec.contents import WHOLE_TYPES, embedded, pieces_of
from labox_orm.codec.streams import ItemStream, names_stream
from labox_orm.core import (
    LaboxError,
    SerializerSpec,
    Storable,
    StorageSpec,
    Stream,
    declare_specs,
    is_iterable,
)
from labox_orm.storages import default_registry

# Inside these, a check of an instance's class is one step for a type that Pydantic knows.
_PYDANTICS_OWN = ("chain", "json-or-python", "lax-or-strict")


@dataclass(frozen=True, eq=False)
class StorableSpec:
    """Says how to store a value: `Annotated[T, StorableSpec(serializer=..., storage=...)]`.

    Specs apply at any depth and stack, with the outer one winning. Each argument is an instance, a
    registered name, or a class (the registry's instance under its default name).

    Args:
        serializer: Writes the value, which is then embedded in the body unless it is a stream or
            exceeds 1 MiB. If omitted, the value's type picks one.
        storage: Makes the value a content of its own, in this storage.

    Raises:
        InvalidOptionError: If an argument is not a serializer or a storage, nor the class or the
            name of one, or if a different serializer has the same name.

    Examples:
        >>> from typing import Annotated
        >>> from labox_orm.builtin import CsvSerializer, FileStorage
        >>> archive = FileStorage("./archive", name="example.archive@v1")
        >>> class Survey(StorableModel, class_id="7c41d9b0"):
        ...     rows: Annotated[list[list[int]], StorableSpec(CsvSerializer, archive)]
        >>> manifest = save(session, Survey(rows=[[1, 2], [3, 4]]))
        >>> sorted((it.content_key, it.content_type) for it in manifest.contents)
        [('body', 'application/json'), ('ref.Survey.rows.1', 'text/csv')]
        >>> load(session, manifest.id)
        Survey(rows=[[1, 2], [3, 4]])
    """

    serializer: SerializerSpec | None = None
    storage: StorageSpec | None = None

    def __post_init__(self) -> None:
        declare_specs(self.serializer, self.storage)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return handler(_for_pydantic(source, self.serializer, handler))


def _for_pydantic(annotation: Any, serializer: SerializerSpec | None, handler: Any) -> Any:
    """Rewrite an annotation so that Pydantic takes unknown classes and leaves streams unread."""
    origin, args = type_hints.origin_of(annotation), get_args(annotation)
    if origin is Annotated:
        ours = [it for it in args[1:] if isinstance(it, _UnknownClass | _UnreadIterable)]
        if not ours:
            return type_hints.annotated(_for_pydantic(args[0], serializer, handler), args[1:])
        # An outer spec has rewritten this already. Its serializer wins, if it named one.
        serializer = ours[0].serializer or serializer
        rest = [it for it in args[1:] if it is not ours[0]]
        return type_hints.annotated(_for_pydantic(ours[0].source, serializer, handler), rest)
    # `NDArray` is such an alias from NumPy 2.5 on.
    if type_hints.is_alias(origin) and not type_hints.is_recursive(origin):
        return _for_pydantic(type_hints.alias_value(origin, args), serializer, handler)
    if origin in type_hints.UNIONS:
        return type_hints.union_of([_for_pydantic(arg, serializer, handler) for arg in args])
    if origin in type_hints.STREAMS:
        return Annotated[Any, _UnreadIterable(annotation, serializer, None)]
    if (
        not isinstance(origin, type)
        or origin in (Any, NoneType, Literal)
        or type_hints.declares_fields(origin)
    ):
        return annotation
    if _is_unknown(origin, handler):
        return Annotated[Any, _UnknownClass(annotation, serializer)]
    inner = annotation
    if args and issubclass(origin, abc.Collection) and get_origin(annotation) is origin:
        inner = origin[tuple(_for_pydantic(arg, None, handler) for arg in args)]  # type: ignore[index]
    if names_stream(serializer) and issubclass(origin, abc.Sequence) and origin not in (str, bytes):
        return Annotated[Any, _UnreadIterable(annotation, serializer, inner)]
    return inner


def _is_unknown(cls: type, handler: Any) -> bool:
    if cls.__module__ in ("collections", "collections.abc") or cls is re.Pattern:
        return False
    if type_hints.has_own_schema(cls) or hasattr(cls, "__required_keys__"):
        return False
    try:
        return bool(handler.generate_schema(cls)["type"] == "is-instance")
    except PydanticSchemaGenerationError:
        return True


def give_json_forms(schema: Any) -> None:
    """Give the fields of unknown classes, such as arrays, the JSON form that a spec would."""
    if type(schema) is list:
        for inner in schema:
            give_json_forms(inner)
    elif type(schema) is not dict or schema.get("type") in _PYDANTICS_OWN:
        return
    elif schema.get("type") != "is-instance":
        give_json_forms([it for key, it in schema.items() if key not in ("default", "metadata")])
    elif "metadata" not in schema and _is_from_a_library(schema["cls"]):
        unknown = _UnknownClass(schema["cls"], None)
        if "serialization" in schema or issubclass(schema["cls"], Storable):
            schema["metadata"] = {"pydantic_js_functions": [lambda *_: {}]}
            return
        dump = core_schema.wrap_serializer_function_ser_schema(unknown._dump_last, when_used="json")
        schema.clear()
        schema.update(unknown.__get_pydantic_core_schema__(None, None), serialization=dump)
        schema["metadata"] = {"pydantic_js_functions": [unknown.__get_pydantic_json_schema__]}


def _is_from_a_library(cls: object) -> bool:
    is_standard = cls.__module__.partition(".")[0] in sys.stdlib_module_names
    return isinstance(cls, type) and not is_standard and not type_hints.has_own_schema(cls)


@dataclass(frozen=True, eq=False)
class _UnknownClass:
    """An instance of an unknown class. In JSON it is what a body would embed."""

    source: Any
    serializer: SerializerSpec | None

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> CoreSchema:
        dump = core_schema.plain_serializer_function_ser_schema(self._dump, when_used="json")
        return core_schema.no_info_plain_validator_function(self._validate, serialization=dump)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        text = {"type": "string"}
        return {
            "type": "object",
            "properties": {
                MARKER: {"const": "content"},
                "content_base64": text | {"contentEncoding": "base64"},
                "content_encoding": {"type": ["string", "null"]},
                "content_type": text,
                "serializer_name": text,
            },
            "required": [MARKER, "content_base64"],
        }

    def _get_serializer(self) -> Any:
        registry = default_registry()
        if self.serializer is None:
            return registry.infer_serializer(type_hints.origin_of(self.source))
        return registry.get_serializer(self.serializer)

    def _validate(self, value: Any) -> Any:
        cls = type_hints.origin_of(self.source)
        if marker_of(value) == "content":
            # The input may be untrusted, so the serializer that it names is ignored.
            try:
                value = self._get_serializer().deserialize(
                    b64decode(value["content_base64"], validate=True)
                )
            except (LaboxError, KeyError, TypeError) as error:
                raise ValueError(f"not a serialized {cls.__name__}: {error}") from error
        if not isinstance(value, cls):
            raise PydanticKnownError("is_instance_of", {"class": cls.__name__})
        return value

    def _dump(self, value: Any) -> Any:
        if not isinstance(value, type_hints.origin_of(self.source)):
            return value  # It is of another member of a union.
        serializer = self._get_serializer()
        return embedded(value, serializer, pieces_of(value, serializer))

    def _dump_last(self, value: Any, handler: Any) -> Any:
        """Let a dump's own `fallback=` come first."""
        try:
            return handler(value)
        except PydanticSerializationError:
            return self._dump(value)


@dataclass(frozen=True, eq=False)
class _UnreadIterable:
    """An iterable, which is wrapped and left unread."""

    source: Any
    serializer: SerializerSpec | None
    whole: Any
    """For a list or a tuple, the annotation that one is validated by."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> CoreSchema:
        inner = handler.generate_schema(self.whole or Any)
        dump = core_schema.plain_serializer_function_ser_schema(self._dump, info_arg=True)
        return core_schema.no_info_wrap_validator_function(
            self._validate, inner, serialization=dump
        )

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> Any:
        if self.whole is None:
            return {"type": "array", "items": {}}
        return handler(schema["schema"])

    def _validate(self, value: Any, handler: Any) -> Any:
        if self.whole is not None and type(value) in WHOLE_TYPES.values():
            return handler(value)
        if not is_iterable(value):
            raise PydanticKnownError("iterable_type")
        return value if isinstance(value, Stream) else ItemStream(value)

    def _dump(self, value: Any, info: Any) -> Any:
        if not (info.mode_is_json() and isinstance(value, Stream)):
            return value
        if not (value.stored or value.repeatable):
            raise ValueError("A dump would use up this stream. Save it first, or exclude it.")
        return list(value)
