"""Everything that leans on what SQLAlchemy does not document, for versions 2.0 and 2.1."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Literal, TypeVar

from sqlalchemy import (
    BindParameter,
    Column,
    ColumnDefault,
    ColumnElement,
    Connection,
    Insert,
    Result,
    Update,
    and_,
    bindparam,
)
from sqlalchemy.exc import NoResultFound
from sqlalchemy.orm import (
    ColumnProperty,
    InstanceState,
    InstrumentedAttribute,
    Load,
    Mapper,
    QueryableAttribute,
    RelationshipProperty,
    Session,
    SessionTransaction,
    decl_base,
    loading,
    make_transient_to_detached,
    mapperlib,
)
from sqlalchemy.orm.base import LoaderCallableStatus
from sqlalchemy.orm.collections import collection_adapter
from sqlalchemy.orm.interfaces import LoaderStrategy
from sqlalchemy.sql.base import CompileState
from sqlalchemy.types import TypeEngine
from sqlalchemy.util import immutabledict

from labox_orm.core._errors import LaboxError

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
    return InstrumentedAttribute.__get__(state.manager[key], state.obj(), None)  # type: ignore[call-overload]


def changes(state: InstanceState[Any]) -> dict[str, Any]:
    """Return the attributes set since the last flush, each with its old value or `NO_VALUE`."""
    return state.committed_state


def is_flushing(session: Session) -> bool:
    return session._flushing


def autoflush(session: Session) -> None:
    session._autoflush()


Occasion = Literal["flush", "savepoint", "commit"]
_OCCASIONS: dict[str, Occasion] = {"": "flush", "_begin": "savepoint", "_prepare_impl": "commit"}


def before_looking_for_changes(session: Session, look: Callable[[Session, Occasion], None]) -> None:
    """Call back whenever this session asks whether it has anything to flush, except in autoflush.

    Events would not do. None is sent by a flush that finds nothing, before a savepoint, or after
    the application's own `before_commit` and `before_flush` listeners.
    """
    cls, in_autoflush = type(session), False
    get_session: Any = weakref.ref(session)

    def autoflush() -> None:
        nonlocal in_autoflush
        outer, in_autoflush = in_autoflush, True
        try:
            cls._autoflush(get_session())
        finally:
            in_autoflush = outer

    def is_clean() -> bool:
        session = get_session()
        if not in_autoflush and (occasion := _occasion(session._transaction)):
            look(session, occasion)
        return cls._is_clean(session)

    vars(session).update(_autoflush=autoflush, _is_clean=is_clean)


def is_committing(session: Session) -> bool:
    return _occasion(session.get_nested_transaction() or session.get_transaction()) == "commit"


def _occasion(transaction: SessionTransaction | None) -> Occasion | None:
    step = transaction and transaction._current_fn
    return _OCCASIONS.get(step.__name__ if step else "")


def is_user_refresh(context: Any) -> bool:
    return getattr(context, "refresh_state", None) is not None and bool(
        context.load_options._is_user_refresh
    )


# Loader options

_PRELOAD = {"labox_preload": True}
AfterRows = Callable[[Session, list[InstanceState[Any]], list[str]], None]


def after_rows_option(attributes: Sequence[QueryableAttribute[Any]], callback: AfterRows) -> Load:
    """Return a loader option that calls back with each batch of entities and the keys."""
    _register_strategy(callback)
    option = Load(attributes[0].parent)
    option = option._set_column_strategy(tuple(attributes), _PRELOAD)
    for element in option.context:
        element._reconcile_to_other = False  # it implies the `undefer` that it may meet
    return option


@cache
def _register_strategy(callback: AfterRows) -> None:
    post_load: Any = vars(loading).get("_PostLoad") or vars(loading)["PostLoad"]

    def run(context: Any, path: Any, states: Any, only: Any, keys: set[str]) -> None:
        wanted = sorted(keys.intersection(only) if only else keys)
        callback(context.session, [state for state, _ in states], wanted)

    @ColumnProperty.strategy_for(**_PRELOAD)
    class AfterRowsLoader(LoaderStrategy):
        __slots__ = ()

        @property
        def plain(self) -> LoaderStrategy:
            key = (("deferred", False), ("instrument", True))
            return self.parent_property._get_strategy(key)  # type: ignore[no-any-return]

        def setup_query(self, *args: Any, **kwargs: Any) -> None:
            # A memoized column would never get to `create_row_processor`.
            self.plain.setup_query(*args, **{**kwargs, "memoized_populators": {}})

        def create_row_processor(self, context: Any, entity: Any, path: Any, *rest: Any) -> None:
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
    bound: dict[Any, Any] = {key: bindparam(None, value) for key, value in changes[0].items()}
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


# Validation and dumps

_STATE = "_sa_instance_state"
_STAND_IN = "labox_orm.stand_in"


class _MissingRowError(LaboxError, NoResultFound):
    pass


def state_if_mapped(entity: object, key: str) -> InstanceState[Any] | None:
    """Return the entity's state, if it has one yet and `key` is a mapped attribute."""
    state: InstanceState[Any] | None = vars(entity).get(_STATE)
    return state if state is not None and key in state.manager else None


def load_past_setattr(mapper: Mapper[Any]) -> None:
    """Spare each loaded row a call of the class's `__setattr__`."""

    def set_state(entity: object, state: InstanceState[Any]) -> None:
        entity.__dict__[_STATE] = state

    mapper.class_manager._state_setter = set_state


def wrap_constructor(mapper: Mapper[Any], construct: Callable[..., None]) -> None:
    """Have `construct(init, entity, ...)` called in place of `init`. No event follows that."""
    manager = mapper.class_manager
    manager.original_init = partial(construct, manager.original_init)


def is_default_constructor(init: object) -> bool:
    while inherited := getattr(init, "_sa_original_init", None):
        init = inherited
    return init is decl_base._declarative_constructor


def new_entity(mapper: Mapper[Any]) -> Any:
    """Return a transient entity, without calling its `__init__`."""
    entity = mapper.class_manager.new_instance()
    mapper.class_manager.dispatch.init(vars(entity)[_STATE], (), {})
    return entity


def is_placeholder(value: object) -> bool:
    """Say whether this is what a dataclass assigns in place of a default, from version 2.1."""
    return isinstance(value, LoaderCallableStatus)


def python_default(column: ColumnElement[Any]) -> ColumnDefault | None:
    """Return the column's default, if it needs neither SQL nor the context of a statement."""
    default = getattr(column, "default", None)
    if not isinstance(default, ColumnDefault) or default.is_clause_element:
        return None
    if default.is_scalar:
        return default
    # A function that takes no context is wrapped in one of SQLAlchemy's own.
    scope = getattr(default.arg, "__globals__", {})
    return default if scope.get("__name__") == ColumnDefault.__module__ else None


def needs_loading(state: InstanceState[Any], key: str) -> bool:
    """Say whether reading a column would run SQL. One that an INSERT left empty would not."""
    if key in state.dict or not state.has_identity:
        return False
    is_deferred = key in state.callables or state.manager[key].impl.callable_ is not None
    return key in state.expired_attributes or is_deferred


def unset(state: InstanceState[Any], key: str) -> None:
    """Take back the assignment of an attribute that had no value before."""
    if state.has_identity:
        state._expire_attributes(state.dict, [key])
    else:
        delattr(state.obj(), key)


def is_plain_join(join: ColumnElement[bool] | None, pairs: Sequence[tuple[Any, Any]]) -> bool:
    """Say whether a relationship's join equates these columns, and does nothing else."""
    if join is None or not pairs:
        return False
    return join._deannotate().compare(
        and_(*(one == other for one, other in pairs)), use_proxies=True
    )


def is_reverse(prop: RelationshipProperty[Any], other: RelationshipProperty[Any]) -> bool:
    return other in prop._reverse_property


def related_to(prop: RelationshipProperty[Any], entity: object) -> ColumnElement[bool]:
    """As `with_parent`, but the relationship's `order_by` can still name its association table."""
    return prop._with_parent(entity, alias_secondary=False)


def stand_in(mapper: Mapper[Any], primary_key: dict[str, Any]) -> Any:
    """Return a detached entity that has nothing but its key, so that it overwrites nothing."""
    entity = mapper.class_manager.new_instance()
    vars(entity).update(primary_key)
    make_transient_to_detached(entity)
    vars(entity)[_STATE].info[_STAND_IN] = True
    return entity


def is_stand_in(state: InstanceState[Any]) -> bool:
    """Say no once it has joined a session, or has been given values of its own."""
    if state.session is not None or _STAND_IN not in state.info:
        return False
    keys = {state.mapper.get_property_by_column(column).key for column in state.mapper.primary_key}
    return keys.issuperset(state.dict.keys() & state.mapper.column_attrs.keys())


def resolve_on_merge(prop: RelationshipProperty[Any]) -> None:
    """Have `merge` swap stand-ins for their rows. By itself it would insert a missing one."""

    def merge(session: Session, source: InstanceState[Any], values: Any, *rest: Any) -> None:
        merged, merged_by_key = rest[-2:]
        held = values.get(prop.key)
        members = collection_adapter(held) if prop.uselist and held is not None else [held]
        for state in (vars(member)[_STATE] for member in members if member is not None):
            if state not in merged and is_stand_in(state):
                row = merged_by_key.get(state.key)
                merged[state] = session.get(state.mapper, state.identity) if row is None else row
                if merged[state] is None:
                    raise _MissingRowError(
                        f"{prop}: the ref names the {state.class_.__name__} with the key "
                        f"{state.identity}, which does not exist. Roll back, and save it first."
                    )
        type(prop).merge(prop, session, source, values, *rest)

    prop.merge = merge  # type: ignore[assignment,method-assign]
