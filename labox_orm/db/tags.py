"""Tags: what may be one, and the filter that finds them on every database."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

from sqlalchemy import (
    BINARY,
    Boolean,
    ColumnElement,
    String,
    and_,
    cast,
    false,
    func,
    literal,
    or_,
    true,
)
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from labox_orm.core.errors import SerializationError, WrongTypeError, type_name
from labox_orm.core.limits import MAX_TAGS_SIZE, check_name, check_text
from labox_orm.db.tables import MYSQL, TagsJson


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
        condition &= _Contains(column, document, path).as_comparison(1, 2)
    return condition


class _Contains(FunctionElement[bool]):
    """Whether a JSON object has the one member of another, with its type and value.

    The third argument is that member's JSON path.
    """

    type = Boolean()
    inherit_cache = True


@compiles(_Contains)
def _by_containment(element: _Contains, compiler: SQLCompiler, **options: Any) -> str:
    tags, wanted, _ = element.clauses
    return compiler.process(tags.op("@>")(cast(wanted, TagsJson)).self_group(), **options)


@compiles(_Contains, *MYSQL)
def _by_path(element: _Contains, compiler: SQLCompiler, **options: Any) -> str:
    # MariaDB's JSON_CONTAINS takes close numbers, and any two emoji, for equal.
    tags, wanted, path = element.clauses
    pair = [func.json_extract(document, path) for document in (tags, wanted)]
    kinds = [func.json_type(value) for value in pair]
    texts = [func.json_unquote(value) for value in pair]
    same_text = cast(texts[0], BINARY) == cast(texts[1], BINARY)
    same_number = and_(
        or_(*(kind == "DOUBLE" for kind in kinds)),
        *(kind.in_(["DOUBLE", "INTEGER", "UNSIGNED INTEGER"]) for kind in kinds),
        texts[0].op("+")(0) == texts[1].op("+")(0),
    )
    same = or_(and_((kinds[0] == "STRING") == (kinds[1] == "STRING"), same_text), same_number)
    return compiler.process(func.coalesce(same, false()), **options)


@compiles(_Contains, "sqlite")
def _by_members(element: _Contains, compiler: SQLCompiler, **options: Any) -> str:
    # A JSON path could not name every key, so the members are compared one by one.
    tags, wanted = (compiler.process(clause, **options) for clause in list(element.clauses)[:2])
    return (
        f"EXISTS (SELECT 1 FROM json_each({tags}) AS tag, json_each({wanted}) AS wanted "
        "WHERE tag.key = wanted.key AND tag.atom = wanted.atom "
        "AND (tag.type IN ('true', 'false')) = (wanted.type IN ('true', 'false')))"
    )
