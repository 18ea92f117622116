"""A value as JSON to edit, which is offered only if reading it back gives that very value."""

from __future__ import annotations

import json
from collections import Counter
from contextlib import suppress
from dataclasses import is_dataclass
from decimal import Decimal
from functools import cache, partial
from hashlib import sha256
from typing import Any

from pydantic import BaseModel, PydanticUserError, TypeAdapter, ValidationError

from labox_orm.core import Registry
from labox_orm.orm import checked_assignment, has_mask, ignored_keys
from labox_orm.storables import StorableStream, StorableValue, attributes_of
from labox_orm.store import LoadedValue, StorableColumn, fingerprint


class JsonError(ValueError):
    """Each argument is a problem to show in the form."""


@cache
def adapter_of(column: StorableColumn) -> TypeAdapter[Any] | None:
    """Return None for a column whose values are never JSON."""
    cls = column.value_type.cls
    if not (column.value_type.may_be_file or cls in (bytes, StorableStream, StorableValue)):
        with suppress(PydanticUserError):
            return TypeAdapter(cls)
    return None


def exact_text(column: StorableColumn, loaded: LoadedValue, registry: Registry) -> str | None:
    adapter = adapter_of(column)
    if adapter is None or loaded.dropped or len(loaded.manifest.contents) > 1:
        return None
    stored_as = partial(fingerprint, value_type=column.value_type, registry=registry, loaded=loaded)
    with suppress(Exception):  # The class's own validators and serializers may raise anything.
        text = adapter.dump_json(
            loaded.value, indent=2, by_alias=True, round_trip=True, warnings=False
        ).decode()
        before = stored_as(loaded.value)
        # An array inside would come back, but nobody can edit its bytes.
        if (
            before
            and '"__labox__":' not in text
            and before == stored_as(parse(column, text, loaded.value))
        ):
            return text
    return None


def parse(column: StorableColumn, text: str, old: object) -> Any:
    """Return the value to assign in place of `old`, or raise `JsonError`."""
    adapter = adapter_of(column)
    assert adapter is not None
    validate = partial(adapter.validate_json, by_alias=True, by_name=True)
    try:
        if _read(text or "null") is None:
            return None
        value = validate(text)
        if unknown := ignored_keys(adapter, validate, text, value):
            raise JsonError(*(_at(path, "There is no such field.") for path in unknown))
        if has_mask(value):
            raise JsonError("This has the mask of a secret. Enter the secret itself.")
        if isinstance(value, str) and not value:  # SQLAdmin would save it as NULL.
            raise JsonError("An empty string cannot be entered here.")
        _keep_unset(old, value)
        return checked_assignment(column, value)
    except json.JSONDecodeError as error:
        raise JsonError(f"This is not JSON. {error}.") from None
    except ValidationError as error:
        raise JsonError(*(_at(it["loc"], it["msg"]) for it in error.errors()[:20])) from None
    except JsonError:
        raise
    except Exception as error:  # Pydantic passes on most of what a validator raises.
        raise JsonError(str(error)) from None


def digest(text: str) -> str:
    """Hash what a text says, and not its layout: browsers send line ends as CRLF."""
    with suppress(ValueError, ArithmeticError, RecursionError):
        text = repr(_read(text or "null"))
    return sha256(text.encode(errors="replace")).hexdigest()


def _read(text: str) -> object:
    return json.loads(text, parse_float=Decimal, object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(found := dict(pairs)) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise JsonError(f"The key {key!r} is given more than once.")
    return found


def _at(path: tuple[object, ...], problem: str) -> str:
    return f"{'.'.join(map(str, path))}: {problem}" if path else problem


def _keep_unset(old: Any, new: Any) -> None:
    """The text names every field, but one that was unset and has not changed is to stay unset."""
    if type(old) is not type(new):
        return
    if isinstance(new, BaseModel):
        for name in new.model_fields_set - old.model_fields_set:
            if name in vars(old) and (vars(old)[name] == vars(new).get(name)) is True:
                new.model_fields_set.discard(name)
        old, new = vars(old), vars(new)
    elif is_dataclass(new):
        old, new = attributes_of(old), attributes_of(new)
    if isinstance(new, dict):
        for key in new.keys() & old.keys():
            _keep_unset(old[key], new[key])
    elif isinstance(new, list | tuple):
        for pair in zip(old, new, strict=False):
            _keep_unset(*pair)
