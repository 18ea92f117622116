"""JSON, and JSON Lines for streams."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from types import NoneType
from typing import Any

from pydantic_core import PydanticSerializationError, from_json, to_json

from labox_orm.core import Serializer, StreamSerializer
from labox_orm.serializers.errors import STREAM, VALUE, ValuePath, unreadable
from labox_orm.serializers.plain_data import MAX_DIGITS, PlainFormat

_SCALARS = (str, int, float, bool, NoneType)
_JSON = PlainFormat(
    "JSON keeps dicts with str keys, lists, str, int, float, bool and None; a type expression such "
    "as dict[Any, Any] in place of dict keeps more.",
    scalars=frozenset(_SCALARS),
    keys=frozenset([str]),
)
_JSON_LINES = replace(
    _JSON,
    takes="JSON Lines keeps dicts with str keys, lists, str, int, float, bool and None. For items "
    "of another type T, such as a model or dict[str, object], use a StorableModel with a field "
    "of the type Annotated[Iterable[T], StorableSpec(serializer=JsonStreamSerializer)].",
)
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")
_TOO_MANY_DIGITS = b"0" * (MAX_DIGITS + 1)


class JsonSerializer(Serializer[Any]):
    """Dicts with str keys, lists, str, int, float, bool and None, as compact UTF-8 JSON.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If anything in the value would load as another type, as a tuple would.

    Examples:
        >>> from labox_orm.builtin import JsonSerializer
        >>> JsonSerializer().serialize({"counts": [1, 2.5, None]})
        b'{"counts":[1,2.5,null]}'
    """

    name = "labox.json.value@v1"
    types = (dict, list, *_SCALARS)
    content_type = "application/json"
    content_encoding = "utf-8"

    def serialize(self, value: Any, /) -> bytes:
        return encode_json(value, VALUE)

    def deserialize(self, data: bytes, /) -> Any:
        return decode_json(data)

    def is_immutable(self, value: Any, /) -> bool:
        return type(value) in _JSON.scalars


class JsonStreamSerializer(StreamSerializer[Any]):
    """A stream of what `JsonSerializer` takes, as JSON Lines.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If anything in a value would load as another type.

    Examples:
        >>> events = ({"step": step} for step in range(2))
        >>> from labox_orm.builtin import JsonStreamSerializer
        >>> manifest = save(session, StorableStream(events, JsonStreamSerializer))
        >>> list(load(session, manifest).value_stream)
        [{'step': 0}, {'step': 1}]
    """

    name = "labox.json.stream@v1"
    types = JsonSerializer.types
    content_type = "application/jsonl"
    content_encoding = "utf-8"

    def serialize_stream(self, values: Iterator[Any], /) -> Iterator[bytes]:
        for index, value in enumerate(values):
            yield encode_json(value, STREAM.at(index), _JSON_LINES) + b"\n"

    def deserialize_stream(self, chunks: Iterator[bytes], /) -> Iterator[Any]:
        line = bytearray()
        for chunk in chunks:
            start = 0
            while end := chunk.find(b"\n", start) + 1:
                line += chunk[start:end]
                yield decode_json(line)
                line.clear()
                start = end
            line += chunk[start:]
        if line:
            raise unreadable("JSON Lines", "the last line is cut short")


def encode_json(value: Any, path: ValuePath, plain: PlainFormat = _JSON) -> bytes:
    if not plain.has_plain_types(value):
        plain.check(value, path)
    try:
        data = to_json(value, inf_nan_mode="constants")
    except PydanticSerializationError:
        plain.check(value, path)
        raise
    # An int can be too long to parse again. Searching the bytes is faster than walking the value.
    if len(data) > MAX_DIGITS and _TOO_MANY_DIGITS in data.translate(_DIGITS_TO_ZERO):
        plain.check(value, path)
    return data


def decode_json(data: str | bytes | bytearray) -> Any:
    try:
        return from_json(data, allow_inf_nan=True)
    except ValueError as error:
        raise unreadable("JSON", error) from error
