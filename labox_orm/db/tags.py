"""Tags: what may be one, and the filter that finds them on every database."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

from sqlalchemy import Boolean, ColumnElement, String, literal, true
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from labox_orm.core import (
    MAX_TAGS_SIZE,
    SerializationError,
    WrongTypeError,
    check_name,
    check_text,
    type_name,
)
from labox_orm.db.backends import BACKENDS

DERIVED_FROM = "labox.derived_from"
"""The tag by which `erase` finds what has been derived from a manifest."""


def checked_tags(tags: object) -> dict[str, Any]:
    if not isinstance(tags, Mapping):
        raise WrongTypeError(f"Tags must be a dict, not {type_name(type(tags))}.")
    checked = {}
    for name, value in tags.items():
        check_name(name, "The name of a tag")
        checked[name] = _checked_value(name, value)
    if checked and len(json.dumps(checked, ensure_ascii=False).encode()) > MAX_TAGS_SIZE:
        raise SerializationError(
            f"The tags take more than {MAX_TAGS_SIZE} bytes as JSON. Keep large data in the value."
        )
    return checked


def _checked_value(name: str, value: object) -> str | int | float | bool:
    # Subclasses, such as enums and NumPy's float64, are reduced to the plain value.
    if isinstance(value, bool):
        return value
    if isinstance(value, str):
        check_text(value, f"The tag {name!r} with the value")
        return str.__str__(value)
    if isinstance(value, int) and -(2**63) <= value < 2**63:
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    found = "out of range" if isinstance(value, int | float) else f"a {type_name(type(value))}"
    raise WrongTypeError(
        f"The tag {name!r} is {found}. A tag must be a str, a bool, a "
        "finite float or an int of at most 64 bits: convert it, or leave it out."
    )


def has_tags(column: ColumnElement[Any], tags: Mapping[str, object]) -> ColumnElement[bool]:
    condition: ColumnElement[bool] = true()
    for name, value in checked_tags(tags).items():
        # Escaped as the stored tags are, since MariaDB compares names as they are spelled.
        document = literal(json.dumps({name: value}), String)
        path = literal(f"$.{json.dumps(name)}", String)
        condition &= _HasMember(column, document, path).as_comparison(1, 2)
    return condition


class _HasMember(FunctionElement[bool]):
    type = Boolean()
    inherit_cache = True


@compiles(_HasMember)
def _compile(element: _HasMember, compiler: SQLCompiler, **options: Any) -> str:
    # `str(statement)` compiles for no database in particular.
    backend = BACKENDS.get(compiler.dialect.name, BACKENDS["postgresql"])
    return backend.has_member(compiler, *element.clauses, **options)
