"""Intercepting an entity's `insert()` and `update()`, and reading and replacing their values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sqlalchemy import BindParameter, Connection, Insert, Result, Update, bindparam
from sqlalchemy.orm import Mapper, Session
from sqlalchemy.sql.base import CompileState
from sqlalchemy.util import immutabledict

Statement = Insert | Update
Execute = Callable[[Any, Any], Result[Any]]
Intercept = Callable[[Session, Connection, Mapper[Any], Any, Any, Execute], Result[Any]]


def intercept_dml(intercept: Intercept) -> None:
    """Route `session.execute()` of an entity's `insert()` or `update()` through a function.

    The `do_orm_execute` event could do this too, but it would slow down every SELECT.
    """
    for kind in ("insert", "update"):
        plugin: Any = CompileState.plugins["orm", kind]

        class Intercepting(plugin):  # type: ignore[misc]
            @classmethod
            def orm_execute_statement(
                cls, session: Session, statement: Any, params: Any, *rest: Any
            ) -> Any:
                proceed = super().orm_execute_statement

                def execute(statement: Any, params: Any) -> Any:
                    return proceed(session, statement, params, *rest)

                entity = statement._propagate_attrs.get("plugin_subject")
                if entity is None:
                    return execute(statement, params)
                *_, connection = rest
                return intercept(session, connection, entity.mapper, statement, params, execute)

        CompileState.plugin_for("orm", kind)(Intercepting)


def values_rows(statement: Statement) -> list[dict[Any, Any]]:
    """Return what `.values()` was given, by column or by name, with literals as plain values."""
    if statement._multi_values:
        rows: list[Any] = [row for group in statement._multi_values for row in group]
    else:
        # SQLAlchemy 2.0 keeps `ordered_values()` apart. In 2.1 they are in `_values`.
        rows = [dict(getattr(statement, "_ordered_values", None) or statement._values or ())]
    return [
        {key: _literal(value) for key, value in row.items()}
        if isinstance(row, dict)
        else dict(zip(statement.table.c, row, strict=False))
        for row in rows
    ]


def with_values(statement: Statement, changes: list[dict[Any, Any]]) -> Any:
    """Return a copy of the statement in which some of `values_rows` are replaced."""
    copy: Any = statement._generate()
    if statement._multi_values:
        rows = zip(values_rows(statement), changes, strict=True)
        copy._multi_values = ([row | changed for row, changed in rows],)
        return copy
    bound: dict[Any, Any] = {key: bindparam(None, value) for key, value in changes[0].items()}
    for parameter in bound.values():
        parameter._is_crud = True  # As `.values()` marks its own, in SQLAlchemy 2.0 and 2.1.
    if ordered := getattr(statement, "_ordered_values", None):
        copy._ordered_values = list((dict(ordered) | bound).items())
    else:
        copy._values = immutabledict(dict(statement._values or ()) | bound)
    return copy


def is_upsert(statement: Statement) -> bool:
    return statement._post_values_clause is not None


def _literal(value: object) -> object:
    is_literal = isinstance(value, BindParameter) and value.unique and not value.required
    return value.effective_value if is_literal else value  # type: ignore[attr-defined]
