"""From what an old column holds to a value of the storable column's type."""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import Any

from pydantic import PydanticSchemaGenerationError, TypeAdapter, ValidationError
from pydantic_core import from_json

from labox_orm.core import Registry, SerializationError, Serializer, type_name
from labox_orm.orm.backfilling.paths import are_mostly_paths, is_path
from labox_orm.orm.backfilling.rows import UnfilledRows
from labox_orm.orm.batches import dotted
from labox_orm.storables import StorableFile, StorableValue

_CONVERT = "give backfill a function to convert with."
_SAMPLE_ROWS = 100


class Validator:
    """Makes the target's value from the source's, by the target's type."""

    def __init__(self, rows: UnfilledRows, registry: Registry) -> None:
        self._rows = rows
        self._cls = cls = rows.target.value_type.cls
        self._is_json = rows.is_json and not rows.is_decorated
        self._is_decoded = rows.is_json and rows.is_decorated
        self._registry, self._serializer = registry, rows.target.value_type.serializer
        self._adapter: TypeAdapter[Any] | None = None
        with suppress(PydanticSchemaGenerationError):
            self._adapter = TypeAdapter(cls)

    def __call__(self, old: Any) -> Any:
        cls = self._cls
        if self._is_json:
            # SQLite keeps a JSON number as a number.
            old = old if isinstance(old, str | bytes) else repr(old)
            if old.strip() in ("null", b"null"):
                return None
        old = bytes(old) if isinstance(old, memoryview) else old
        is_document = isinstance(old, str | bytes) and not self._is_decoded
        if _is_subclass(cls, StorableFile) and is_document:
            if isinstance(old, bytes):
                return cls(old)
            self._check_not_path(old)
            kind = "application/json" if self._is_json else "text/plain; charset=utf-8"
            return cls(old.encode(), content_type=kind)
        if cls is Any or _is_subclass(cls, StorableValue):
            value = from_json(old) if self._is_json else old
            return value if cls is Any else cls(value)
        if self._adapter is None:
            return self._deserialized(old)
        if not is_document or cls is bytes or (cls is str and not self._is_json):
            return self._whole(self._adapter, self._adapter.validate_python, old)
        if old.strip() in ("null", b"null"):
            return None
        value = self._whole(self._adapter, self._adapter.validate_json, old)
        if rounded := _rounded_numbers(old):
            for number in _decimals(self._adapter.dump_python(value, warnings=False)):
                if number in rounded:
                    raise SerializationError(
                        f"{rounded[number]} would be rounded to {number}, as Pydantic reads a JSON "
                        "number as a float. Put it in quotes in the old column."
                    )
        return value

    def _check_not_path(self, old: str) -> None:
        if is_path(text := self._text(old), among_paths=self._holds_paths):
            raise SerializationError(
                f"{text!r:.200} looks like a path, and only that text would be stored. To store "
                "the file that it names, pass convert=StorableFile (in the command, --convert "
                "labox_orm:StorableFile); for the text, convert=lambda t: StorableFile(t.encode())."
            )

    @cached_property
    def _holds_paths(self) -> bool:
        texts = []
        with suppress(SerializationError):  # the row that cannot be read is reported in its turn
            sample = self._rows.read(next(self._rows.batches(), [])[:_SAMPLE_ROWS])
            texts = [self._text(old) for _, old in sample.values() if isinstance(old, str)]
        return are_mostly_paths([text for text in texts if text])

    def _text(self, old: str) -> str:
        """Return the text of a source. Of a JSON document, only a string counts as text."""
        if not self._is_json:
            return old
        return str(json.loads(old)) if old.startswith('"') else ""

    def _deserialized(self, old: Any) -> Any:
        """Read bytes that are in the column's own format, such as NPY or Parquet."""
        cls, registry, named = self._cls, self._registry, self._serializer
        if _is_subclass(type(old), cls):
            return old
        if isinstance(old, bytes):
            found = registry.get_serializer(named) if named else registry.infer_serializer(cls)
            if isinstance(found, Serializer):
                return found.deserialize(old)
        raise SerializationError(f"To make a {type_name(cls)} of it, {_CONVERT}")

    def _whole(self, adapter: TypeAdapter[Any], validate: Callable[..., Any], old: Any) -> Any:
        """Validate, and refuse to lose the keys that a model would silently ignore."""
        value = validate(old)
        try:
            validate(old, extra="forbid")
        except ValidationError as error:
            kept = adapter.dump_python(value, by_alias=True, warnings=False)
            extras = ("extra_forbidden", "unexpected_keyword_argument")
            unknown = [it["loc"] for it in error.errors() if it["type"] in extras]
            if lost := [dotted(loc) for loc in unknown if not _has(kept, loc)]:
                raise SerializationError(
                    f"{type_name(self._cls)} would drop {', '.join(lost[:5])}. Add the fields, or "
                    + _CONVERT
                ) from None
        return value


def _rounded_numbers(document: str | bytes) -> dict[Decimal, str]:
    """Return the numbers of a JSON text that no float holds, by what a float makes of them."""
    texts: list[str] = []
    json.loads(document, parse_float=texts.append, parse_int=str)
    return {near: text for text in texts if (near := Decimal(repr(float(text)))) != Decimal(text)}


def _decimals(data: object) -> Iterator[Decimal]:
    if isinstance(data, Decimal):
        yield data
    elif isinstance(data, Collection) and not isinstance(data, str | bytes):
        for item in data.values() if isinstance(data, dict) else data:
            yield from _decimals(item)


def _is_subclass(cls: Any, base: Any) -> bool:
    return isinstance(cls, type) and isinstance(base, type) and issubclass(cls, base)


def _has(data: Any, loc: tuple[Any, ...]) -> bool:
    for part in loc[:-1]:
        with suppress(LookupError, TypeError):  # the name of a union's member is no key
            data = data[part]
    return isinstance(data, dict) and loc[-1] in data
