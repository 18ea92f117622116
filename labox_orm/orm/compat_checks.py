"""Making sure that the installed SQLAlchemy has each undocumented name that the library uses.

A name that is only read fails by itself, if obscurely. One that is assigned, overridden or read
with a default would fail in silence.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pkgutil import resolve_name
from typing import Any

import sqlalchemy

from labox_orm.core import ConfigurationError

# Each key is a module and a class. "a|b" is a name that differs between SQLAlchemy 2.0 and 2.1.
# ".a" is one that only instances have, so that it must be sought in the code of the class.
NAMES = {
    "event.attr:_EmptyListener": "for_modify",
    "event.attr:_ListenerCollection": "listeners",
    "orm:ColumnProperty": "_get_strategy strategy_for strategy_key .instrument",
    "orm:InstanceState": (
        "_expire_attributes .committed_state .expired_attributes callables identity_token"
    ),
    "orm:Load": "_set_column_strategy context",
    "orm:Mapper": (
        "._props .class_manager .validators _expire_memoizations _reset_memoizations "
        "_iterate_polymorphic_properties _with_polymorphic_mappers"
    ),
    "orm:KeyFuncDict": ".keyfunc",
    "orm:PassiveFlag": "INCLUDE_PENDING_MUTATIONS",
    "orm:QueryContext": "refresh_state load_options populate_existing autoflush post_load_paths",
    "orm:QueryContext.default_load_options": "_is_user_refresh",
    "orm:RelationshipProperty": (
        "._reverse_property _with_parent .synchronize_pairs .secondary_synchronize_pairs"
    ),
    "orm:Session": "_autoflush _is_clean ._flushing ._transaction connection_callable",
    "orm:SessionTransaction": "_begin _prepare_impl _current_fn",
    "orm:registry": "._dependencies ._dependents",
    "orm.attributes:": "instance_dict instance_state",
    "orm.decl_base:": "_declarative_constructor",
    "orm.instrumentation:": "._sa_original_init",
    "orm.instrumentation:ClassManager": "_state_setter .original_init new_instance .info",
    "orm.loading:": "_PostLoad|PostLoad",
    "orm.mapper:": "_mapper_registries _do_configure_registries",
    "orm.strategy_options:_LoadElement": "_reconcile_to_other",
    "schema:ForeignKeyConstraint": "_copy",
    "sql:ColumnElement": "_deannotate _clone",
    "sql:Insert": (
        "_generate _multi_values _post_values_clause _propagate_attrs _select_names _values"
    ),
    "sql:Update": "_ordered_values|_maintain_values_ordering",
    "sql.base:CompileState": "plugins plugin_for",
    "sql.crud:": "_get_crud_params",
    "sql.elements:BindParameter": "_is_crud",
    "types:TypeDecorator": "impl_instance",
    "types:TypeEngine": "_variant_mapping",
    "util.concurrency:": "await_only greenlet_spawn in_greenlet",
}

# We override these methods, and take their arguments by position.
_MERGE = (
    "session source_state source_dict dest_state dest_dict load _recursive _resolve_conflict_map"
)
PARAMETERS = {
    "orm:ColumnProperty.merge": f"self {_MERGE}",
    "orm:RelationshipProperty.merge": f"self {_MERGE}",
}


@cache
def check_sqlalchemy() -> None:
    for path, names in NAMES.items():
        require(_find(path), *names.split())
    for path, parameters in PARAMETERS.items():
        if list(inspect.signature(_find(path)).parameters) != parameters.split():
            raise unsupported(f"{path.partition(':')[2]} takes other arguments")


def require(owner: Any, *names: str) -> None:
    for name in names:
        if name.startswith("."):
            is_present = hasattr(owner, name[1:]) or name[1:] in _names_in_code(owner)
        else:
            is_present = any(hasattr(owner, choice) for choice in name.split("|"))
        if not is_present:
            label = getattr(owner, "__name__", type(owner).__name__)
            raise unsupported(f"{label} has no {name.lstrip('.')}")


def unsupported(difference: str) -> ConfigurationError:
    return ConfigurationError(
        f"labox-orm {version('labox-orm')} does not work with SQLAlchemy {sqlalchemy.__version__}: "
        f"{difference}. Upgrade labox-orm, or install an earlier SQLAlchemy."
    )


def _find(path: str) -> Any:
    try:
        return resolve_name(f"sqlalchemy.{path}")
    except (ImportError, AttributeError) as error:
        raise unsupported(str(error)) from error


def _names_in_code(owner: Any) -> Iterator[str]:
    for scope in getattr(owner, "__mro__", [owner]):
        for function in vars(scope).values():
            if inspect.isfunction(function):
                yield from inspect.unwrap(function).__code__.co_names
