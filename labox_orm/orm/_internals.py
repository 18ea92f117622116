"""Everything that leans on what SQLAlchemy does not document, for versions 2.0 and 2.1."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from sqlalchemy import BindParameter, Column, Connection, Insert, Result, Update, bindparam
from sqlalchemy.orm import (
    ColumnProperty,
    InstanceState,
    InstrumentedAttribute,
    Load,
    Mapper,
    QueryableAttribute,
    Session,
    SessionTransaction,
    loading,
    mapperlib,
)
from sqlalchemy.orm.interfaces import LoaderStrategy
from sqlalchemy.sql.base import CompileState
from sqlalchemy.types import TypeEngine
from sqlalchemy.util import immutabledict

S = TypeVar("S", Insert, Update)
Statement = Insert | Update


def specialize(instance: object, subclass: type) -> None:
    """Give an attribute or a property that SQLAlchemy has made a subclass's behaviour."""
    instance.__class__ = subclass


def set_type(column: Column[Any], type_: TypeEngine[Any]) -> None:
    column.type = type_
    vars(column).pop("comparator", None)


def column_properties(mapper: Mapper[Any]) -> list[ColumnProperty[Any]]:
    """Return what `mapper.column_attrs` would, without configuring every mapper."""
    return [prop for prop in mapper._props.values() if isinstance(prop, ColumnProperty)]


def keep_out_of_clear_mappers(mapper: Mapper[Any]) -> None:
    """Spare a registry from the `clear_mappers()` that applications call between their tests."""
    mapperlib._mapper_registries.pop(mapper.registry, None)


def forget_dependency(mapper: Mapper[Any], on: Mapper[Any]) -> None:
    """Let the application's `registry.configure()` work without `cascade=True`, as before."""
    mapper.registry._dependencies.discard(on.registry)
    on.registry._dependents.discard(mapper.registry)


def wrap_validator(mapper: Mapper[Any], key: str, wrap: Callable[[Any], Any]) -> None:
    if key in mapper.validators:
        validator, options = mapper.validators[key]
        mapper.validators = mapper.validators.union({key: (wrap(validator), options)})


def column_value(state: InstanceState[Any], key: str) -> Any:
    """Return what the column holds, loading the row if need be, but never the body."""
    return InstrumentedAttribute.__get__(state.manager[key], state.obj(), None)  # type: ignore[arg-type]


def changes(state: InstanceState[Any]) -> dict[str, Any]:
    """Return the attributes set since the last flush, each with its old value or `NO_VALUE`."""
    return state.committed_state


def is_flushing(session: Session) -> bool:
    return session._flushing


def autoflush(session: Session) -> None:
    session._autoflush()


@contextmanager
def before_savepoint(session: Session, savepoint: SessionTransaction) -> Iterator[None]:
    """Act in the enclosing transaction. No event precedes a savepoint, but its SQL comes late."""
    session._transaction = savepoint.parent
    yield  # on an error the savepoint is abandoned, as when SQLAlchemy's own flush fails
    session._transaction = savepoint


# Loader options

_PRELOAD = {"labox_preload": True}
AfterRows = Callable[[Session, list[InstanceState[Any]], list[str]], None]


def after_rows_option(attributes: Sequence[QueryableAttribute[Any]], callback: AfterRows) -> Load:
    """Return a loader option that calls back with each batch of entities and the keys."""
    _register_strategy(callback)
    option = Load(attributes[0].parent)
    return option._set_column_strategy(tuple(attributes), _PRELOAD)


@cache
def _register_strategy(callback: AfterRows) -> None:
    post_load: Any = getattr(loading, "_PostLoad", None) or loading.PostLoad  # type: ignore[attr-defined]

    def run(context: Any, path: Any, states: Any, only: Any, keys: set[str]) -> None:
        wanted = sorted(keys.intersection(only) if only else keys)
        callback(context.session, [state for state, _ in states], wanted)

    @ColumnProperty.strategy_for(**_PRELOAD)
    class AfterRowsLoader(LoaderStrategy):
        __slots__ = ()

        @property
        def plain(self) -> LoaderStrategy:
            key = (("deferred", False), ("instrument", True))
            return self.parent_property._get_strategy(key)  # type: ignore[attr-defined,no-any-return]

        def setup_query(self, *args: Any, **kwargs: Any) -> None:
            # A memoized column would never get to `create_row_processor`.
            self.plain.setup_query(*args, **{**kwargs, "memoized_populators": {}})

        def create_row_processor(self, context: Any, entity: Any, path: Any, *rest: Any) -> None:  # type: ignore[override]
            self.plain.create_row_processor(context, entity, path, *rest)
            if (outer := context.compile_state.current_path).path:
                path = outer + path
            # One callback per entity serves all its preloaded attributes.
            known = context.post_load_paths.get(path.path)
            keys = known.loaders[run][4][0] if known and run in known.loaders else set()
            keys.add(self.key)
            post_load.callable_for_path(context, path, self.parent.base_mapper, run, run, keys)


# ORM-enabled INSERT and UPDATE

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
                return intercept(session, rest[-1], entity.mapper, statement, params, execute)

        CompileState.plugin_for("orm", kind)(Intercepting)


def values_rows(statement: Statement) -> list[dict[Any, Any]]:
    """Return what `.values()` was given, by column or by name, with literals as plain values."""
    if statement._multi_values:
        rows: list[Any] = [row for group in statement._multi_values for row in group]
    else:
        rows = [dict(getattr(statement, "_ordered_values", None) or statement._values or ())]
    return [
        {key: _literal(value) for key, value in row.items()}
        if isinstance(row, dict)
        else dict(zip(statement.table.c, row, strict=False))
        for row in rows
    ]


def with_values(statement: S, changes: list[dict[Any, Any]]) -> S:
    """Return a copy of the statement in which some of `values_rows` are replaced."""
    copy: Any = statement._generate()
    if statement._multi_values:
        rows = zip(values_rows(statement), changes, strict=True)
        copy._multi_values = ([row | changed for row, changed in rows],)
        return copy  # type: ignore[no-any-return]
    bound = {key: bindparam(None, value) for key, value in changes[0].items()}
    for parameter in bound.values():
        parameter._is_crud = True
    if ordered := getattr(statement, "_ordered_values", None):
        copy._ordered_values = list((dict(ordered) | bound).items())
    else:
        copy._values = immutabledict(dict(statement._values or ()) | bound)
    return copy  # type: ignore[no-any-return]


def is_upsert(statement: Statement) -> bool:
    return statement._post_values_clause is not None


def _literal(value: object) -> object:
    is_literal = isinstance(value, BindParameter) and value.unique and not value.required
    return value.effective_value if is_literal else value  # type: ignore[attr-defined]
