"""Everything that leans on what SQLAlchemy does not document.

Each workaround serves SQLAlchemy 2.0 and 2.1, unless it names one of the two. `compat_checks` lists
the names that they use, and refuses a SQLAlchemy that lacks one.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, Literal

from sqlalchemy import (
    BindParameter,
    Column,
    ColumnDefault,
    ColumnElement,
    Connection,
    Insert,
    Result,
    Select,
    TypeDecorator,
    Update,
    and_,
    bindparam,
)
from sqlalchemy.exc import NoResultFound
from sqlalchemy.orm import (
    NO_VALUE,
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
    registry,
)
from sqlalchemy.orm.attributes import instance_dict as instance_dict
from sqlalchemy.orm.base import LoaderCallableStatus
from sqlalchemy.orm.collections import collection_adapter
from sqlalchemy.orm.interfaces import LoaderStrategy
from sqlalchemy.sql import crud
from sqlalchemy.sql.base import CompileState
from sqlalchemy.types import NullType, TypeEngine
from sqlalchemy.util import immutabledict

from labox_orm.core import LaboxError
from labox_orm.orm.compat_checks import check_sqlalchemy as check_sqlalchemy
from labox_orm.orm.compat_checks import require, unsupported

# Mappings: their properties, constructors, columns and relationships


def attribute_of(mapper: Mapper[Any], key: str) -> Any:
    """Return the attribute that SQLAlchemy has made, even if the class has another in front."""
    return mapper.class_manager[key]


def specialize(instance: object, subclass: type) -> None:
    """Change the class of an attribute or a property, since SQLAlchemy has no hook to choose it."""
    instance.__class__ = subclass


def column_properties(mapper: Mapper[Any]) -> list[ColumnProperty[Any]]:
    """Return what `mapper.column_attrs` would, without configuring every mapper."""
    require(mapper, "_props")
    return [prop for prop in mapper._props.values() if isinstance(prop, ColumnProperty)]


def keep_out_of_clear_mappers(mapper: Mapper[Any]) -> None:
    """Spare a registry from the `clear_mappers()` that applications call between their tests."""
    require(mapperlib, "_mapper_registries")
    mapperlib._mapper_registries.pop(mapper.registry, None)


def configure_within(mapper: Mapper[Any], ours: registry) -> None:
    """Configure our mappers as part of the application's, and without its registry knowing.

    A run of our own would send `after_configured` before the application has all its classes, and a
    known dependency would make its `registry.configure()` need `cascade=True`.
    """
    mapper.registry._dependencies.discard(ours)
    ours._dependents.discard(mapper.registry)
    list(mapperlib._do_configure_registries({ours}, False) or ())  # In 2.1 it is a generator.


def turn_off_mutable(column: Column[Any]) -> bool:
    """Keep `as_mutable()` from a column, where it would meet refs. Say whether it was asked for."""
    if is_mutable := "_ext_mutable_orig_type" in column.info:
        column.info["_ext_mutable_listener_applied"] = True
    return is_mutable


def wrap_validator(mapper: Mapper[Any], key: str, wrap: Callable[[Any], Any]) -> None:
    if key in mapper.validators:
        validator, options = mapper.validators[key]
        mapper.validators = mapper.validators.union({key: (wrap(validator), options)})


def load_past_setattr(mapper: Mapper[Any]) -> None:
    """Spare each loaded row a call of the class's `__setattr__`."""

    def set_state(entity: object, state: object) -> None:
        entity.__dict__[STATE] = state

    mapper.class_manager._state_setter = set_state


def wrap_constructor(mapper: Mapper[Any], construct: Callable[..., None]) -> None:
    """Have `construct(init, entity, ...)` called instead of `init`, as no event follows that."""
    manager = mapper.class_manager
    manager.original_init = partial(construct, manager.original_init)


def is_default_constructor(init: object) -> bool:
    while inherited := getattr(init, "_sa_original_init", None):
        init = inherited
    return init is decl_base._declarative_constructor


def set_type(column: Column[Any], type_: TypeEngine[Any]) -> None:
    column.type = type_
    vars(column).pop("comparator", None)  # It is memoized, and belongs to the old type.


def variants(type_: TypeEngine[Any]) -> list[TypeEngine[Any]]:
    return list(type_._variant_mapping.values())


def undecorated(type_: TypeEngine[Any]) -> TypeEngine[Any]:
    return undecorated(type_.impl_instance) if isinstance(type_, TypeDecorator) else type_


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


# Entities: reading and changing their state, and making them

STATE = "_sa_instance_state"
_STAND_IN = "labox_orm.stand_in"


class _MissingRowError(LaboxError, NoResultFound):
    """A stand-in was merged whose row does not exist."""


def state_if_mapped(entity: object, key: str) -> InstanceState[Any] | None:
    """Return the entity's state, if it has one yet and `key` is a mapped attribute."""
    state: InstanceState[Any] | None = vars(entity).get(STATE)
    return state if state is not None and key in state.manager else None


def new_entity(mapper: Mapper[Any]) -> Any:
    """Return a transient entity, without calling its `__init__`."""
    entity = mapper.class_manager.new_instance()
    mapper.class_manager.dispatch.init(vars(entity)[STATE], (), {})
    return entity


def is_placeholder(value: object) -> bool:
    """Say whether this is what a dataclass assigns instead of a default, from SQLAlchemy 2.1 on."""
    return isinstance(value, LoaderCallableStatus)


def column_value(state: InstanceState[Any], key: str) -> Any:
    """Return the raw attribute, loading the row if need be, but never the stored value."""
    return InstrumentedAttribute.__get__(state.manager[key], state.obj(), None)  # type: ignore[call-overload]


def changes(state: InstanceState[Any]) -> dict[str, Any]:
    """Return the attributes set since the last flush, each with its old value or `NO_VALUE`."""
    return state.committed_state


def write_in_flush(
    state: InstanceState[Any], key: str, value: object, type_: TypeEngine[Any]
) -> None:
    """Set an attribute without events. It is written even if it looks as it was."""
    old = state.committed_state.get(key, state.dict.get(key, NO_VALUE))
    is_same = old is not NO_VALUE and type_.compare_values(old, value) is not False
    state.committed_state[key], state.dict[key] = NO_VALUE if is_same else old, value


def needs_loading(state: InstanceState[Any], key: str) -> bool:
    """Say whether reading a column would run SQL. One that an INSERT left empty would not."""
    if key in state.dict or not state.has_identity:
        return False
    is_deferred = key in state.callables or state.manager[key].impl.callable_ is not None
    return key in state.expired_attributes or is_deferred


def get_again(session: Session, state: InstanceState[Any]) -> Any:
    """Return the entity of a state that has lost it to the garbage collector, or None."""
    return session.get(state.mapper, state.identity, identity_token=state.identity_token)


def unset(state: InstanceState[Any], key: str) -> None:
    """Take back the assignment of an attribute that had no value before."""
    if state.has_identity:
        state._expire_attributes(state.dict, [key])
    else:
        delattr(state.obj(), key)


def stand_in(mapper: Mapper[Any], primary_key: dict[str, Any]) -> Any:
    """Return a detached entity that has nothing but its key, so that it overwrites nothing."""
    entity = mapper.class_manager.new_instance()
    vars(entity).update(primary_key)
    make_transient_to_detached(entity)
    vars(entity)[STATE].info[_STAND_IN] = True
    return entity


def is_stand_in(state: InstanceState[Any]) -> bool:
    """Say whether `stand_in` made it, and it has not joined a session or got values since."""
    if state.session is not None or _STAND_IN not in state.info:
        return False
    keys = {state.mapper.get_property_by_column(column).key for column in state.mapper.primary_key}
    return keys.issuperset(state.dict.keys() & state.mapper.column_attrs.keys())


def resolve_on_merge(prop: RelationshipProperty[Any]) -> None:
    """Have `merge` swap stand-ins for their rows. By itself it would insert a missing one."""

    def merge(session: Session, source: InstanceState[Any], values: Any, *rest: Any) -> None:
        *_, merged, merged_by_key = rest
        related = values.get(prop.key)
        members = collection_adapter(related) if prop.uselist and related is not None else [related]
        for state in (vars(member)[STATE] for member in members if member is not None):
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


# Loading: an option that runs after each batch of rows, and why a query refreshes an entity

_PRELOAD = {"labox_preload": True}
AfterRows = Callable[[Session, list[InstanceState[Any]], list[str]], None]


def is_user_refresh(context: Any) -> bool:
    """Say whether the context of a `refresh` event is that of `Session.refresh()`."""
    is_refresh = getattr(context, "refresh_state", None) is not None
    return is_refresh and bool(context.load_options._is_user_refresh)


def discards_changes(context: Any) -> bool:
    """Say whether it is that of a query with `populate_existing`, and no autoflush came first."""
    overwrites = getattr(context, "populate_existing", False) and context.refresh_state is None
    return overwrites and not (context.autoflush and context.session.autoflush)


def after_rows_option(attributes: Sequence[QueryableAttribute[Any]], callback: AfterRows) -> Load:
    """Return a loader option that calls back with each batch of entities and the keys."""
    _register_strategy(callback)
    option = Load(attributes[0].parent)
    option = option._set_column_strategy(tuple(attributes), _PRELOAD)
    for element in option.context:
        element._reconcile_to_other = False  # It implies `undefer`, so the two cannot conflict.
    return option


def load_after_rows(prop: ColumnProperty[Any], callback: AfterRows) -> None:
    """Make what `after_rows_option` does the default of a property."""
    _register_strategy(callback)
    prop.strategy_key = tuple(_PRELOAD.items())
    if prop.parent.configured:  # The column was added to a class that is in use.
        prop.strategy = prop._get_strategy(prop.strategy_key)


@cache
def _register_strategy(callback: AfterRows) -> None:
    # The class is `PostLoad` in SQLAlchemy 2.0, and `_PostLoad` in 2.1.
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

        def init_class_attribute(self, mapper: Mapper[Any]) -> None:
            self.plain.init_class_attribute(mapper)

        def setup_query(self, *args: Any, **kwargs: Any) -> None:
            # A memoized column would never get to `create_row_processor`.
            self.plain.setup_query(*args, **{**kwargs, "memoized_populators": {}})

        def create_row_processor(self, context: Any, entity: Any, path: Any, *rest: Any) -> None:
            self.plain.create_row_processor(context, entity, path, *rest)
            if (outer := context.compile_state.current_path).path:
                path = outer + path
            # One callback per entity serves all its preloaded attributes.
            known = context.post_load_paths.get(path.path)
            keys: set[str] = set()
            if known and run in known.loaders:
                *_, (keys,), _kwargs = known.loaders[run]
            keys.add(self.key)
            post_load.callable_for_path(context, path, self.parent.base_mapper, run, run, keys)


# Statements: intercepting an entity's `insert()` and `update()`, and replacing their values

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


def before_compiling_dml(check: Callable[[Statement, set[Column[Any]]], None]) -> None:
    """Call back with the columns that a statement updates, or takes from a SELECT.

    SQLAlchemy compiles each statement only once.
    """
    get_parameters = crud._get_crud_params

    def checked(compiler: Any, statement: Any, *args: Any, **kwargs: Any) -> Any:
        found = get_parameters(compiler, statement, *args, **kwargs)
        groups: list[Any] = []
        if isinstance(statement, Update):
            groups = [[it[0]._deannotate() for it in found.single_params]]
        elif isinstance(statement, Insert):
            named = [*conflict_rows(statement), map(_column_key, statement._select_names or ())]
            groups = [map(statement.table._deannotate().c.get, keys) for keys in named]
        for columns in groups:
            check(statement, {column for column in columns if isinstance(column, Column)})
        return found

    crud._get_crud_params = checked  # type: ignore[assignment]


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
    bound = _bound(changes[0])
    if ordered := getattr(statement, "_ordered_values", None):
        copy._ordered_values = list((dict(ordered) | bound).items())
    else:
        copy._values = immutabledict(dict(statement._values or ()) | bound)
    return copy


def conflict_rows(statement: Statement) -> list[dict[Any, Any]]:
    """Return what each conflict clause of an upsert assigns, as `values_rows` does."""
    rows = (dict(getattr(it, _assignments(it), ())) for it in _conflict_clauses(statement))
    return [{_column_key(key): _literal(value) for key, value in row.items()} for row in rows]


def _column_key(key: Any) -> Any:
    """Return the table's name for a column, which may also be given as itself or its attribute."""
    return key if isinstance(key, str) else key.expression._deannotate().key


def with_conflict_values(statement: Statement, changes: list[dict[Any, Any]]) -> Any:
    """Return a copy of the statement in which some of `conflict_rows` are replaced."""
    clauses = [clause._clone() for clause in _conflict_clauses(statement)]
    for clause, changed in zip(clauses, changes, strict=True):
        if changed:
            old = getattr(clause, _assignments(clause))
            new = {_column_key(key): value for key, value in dict(old).items()} | _bound(changed)
            setattr(clause, _assignments(clause), type(old)(new.items()))
    copy: Any = statement._generate()
    whole = copy._post_values_clause
    copy._post_values_clause = type(whole)(clauses) if len(clauses) > 1 else clauses[0]
    return copy


def _conflict_clauses(statement: Statement) -> list[Any]:
    clause = statement._post_values_clause  # From SQLAlchemy 2.1 on, it may be a list of them.
    return [] if clause is None else list(getattr(clause, "clauses", [clause]))


def _assignments(clause: object) -> str:
    return "update" if hasattr(clause, "inserted_alias") else "update_values_to_set"


def _bound(row: dict[Any, Any]) -> dict[Any, Any]:
    bound = dict(row)
    for key, value in row.items():
        if not isinstance(value, ColumnElement):
            bound[key] = parameter = bindparam(None, value, type_=NullType())
            parameter._is_crud = True  # As `.values()` marks its own, in SQLAlchemy 2.0 and 2.1.
    return bound


def is_proposed(value: object, column: Column[Any]) -> bool:
    """Say whether this is the column of an upsert's `excluded` or `inserted` row."""
    is_same = isinstance(value, Column) and value.shares_lineage(column)
    return is_same and value.table.name in ("excluded", "inserted")  # type: ignore[attr-defined]


def selected_for(statement: Statement, column: Column[Any]) -> Any:
    """Return what an INSERT's SELECT has for a column, or None if it does not name it."""
    given: Any = statement
    names = [getattr(name, "key", name) for name in given._select_names or ()]
    if column.key not in names:
        return None
    selected = list(given.select.selected_columns) if isinstance(given.select, Select) else []
    return selected[names.index(column.key)] if len(selected) == len(names) else given.select


def is_upsert(statement: Statement) -> bool:
    return statement._post_values_clause is not None


def _literal(value: object) -> object:
    is_literal = isinstance(value, BindParameter) and value.unique and not value.required
    return value.effective_value if is_literal else value  # type: ignore[attr-defined]


# Sessions: their flushes, and learning that one is about to start

Occasion = Literal["flush", "savepoint", "commit"]
_Look = Callable[[Session, Occasion], None]
_Hook = Callable[[Session], None]

# The key is the method of `SessionTransaction` that is running, if any.
_OCCASIONS: dict[str, Occasion | None] = {
    "": "flush",
    "_begin": "savepoint",
    "_prepare_impl": "commit",
    "commit": None,
    "rollback": None,
    "close": None,
}


def is_flushing(session: Session) -> bool:
    return session._flushing


def autoflush(session: Session) -> None:
    session._autoflush()


def is_sharded(session: Session) -> bool:
    """Say whether the session chooses a connection for each entity, and not for each mapper."""
    return session.connection_callable is not None


def before_looking_for_changes(session: Session, look: _Look, on_idle_rollback: _Hook) -> None:
    """Call back whenever this session asks whether it has anything to flush, except in autoflush.

    A flush, a savepoint and a commit each ask `Session._is_clean()` whether there is anything to
    write. That method is replaced on the one session, and the method that its transaction is
    running tells the three occasions apart.

    Events would not do. None is sent by a flush that finds nothing, before a savepoint, after the
    application's own `before_commit` listeners, or by a rollback outside a transaction.
    """
    require(type(session), "_autoflush", "_is_clean")
    _check_hooks()
    _install_hooks(session, look, on_idle_rollback)


def is_committing(session: Session) -> bool:
    return _occasion(session.get_nested_transaction() or session.get_transaction()) == "commit"


def has_other_listeners(session: Session, name: str) -> bool:
    """Say whether an event has a listener beside the library's one."""
    return len(getattr(session.dispatch, name)) > 1


def _install_hooks(session: Session, look: _Look, on_idle_rollback: _Hook) -> None:
    cls, in_autoflush = type(session), False
    get_session: Any = weakref.ref(session)  # A cycle would keep a dropped session's connection.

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

    def rollback(*args: Any, **kwargs: Any) -> None:
        session = get_session()
        if not session.in_transaction():
            on_idle_rollback(session)
        cls.rollback(session, *args, **kwargs)

    vars(session).update(_autoflush=autoflush, _is_clean=is_clean, rollback=rollback)


def _occasion(transaction: SessionTransaction | None) -> Occasion | None:
    step = transaction and transaction._current_fn
    name = step.__name__ if step else ""
    if name not in _OCCASIONS:
        raise unsupported(f"SessionTransaction has a new step, {name}")
    return _OCCASIONS[name]


class _NoListeners:
    """Stands for a session's events and for each one's listeners, to keep the application's out."""

    def __getattr__(self, name: str) -> _NoListeners:
        return self

    def __call__(self, *args: object) -> None:
        pass


@cache
def _check_hooks() -> None:
    """Try the hooks on a session of our own, since one that is never called would drop edits."""
    seen: list[Occasion] = []
    session = Session()
    vars(session)["dispatch"] = _NoListeners()
    _install_hooks(session, lambda _, occasion: seen.append(occasion), lambda _: None)
    try:
        session.flush()
        session.begin_nested().rollback()
        session.commit()
    except AttributeError as error:
        raise unsupported(str(error)) from error
    if seen != ["flush", "savepoint", "commit"]:
        raise unsupported("Session does not call _is_clean at each flush, savepoint and commit")
