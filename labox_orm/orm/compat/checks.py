"""Making sure that the installed SQLAlchemy has each undocumented name that the library uses.

A name that is only read fails by itself, if obscurely. One that is assigned, overridden or read
with a default would fail in silence.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from importlib.metadata import version
from typing import Any

import sqlalchemy

from labox_orm.core import ConfigurationError

# By module and class. "a|b" is a name that differs between versions. ".a" is one that only
# instances have, so that it must be sought in the code of the class.
NAMES = {
    "event.attr:_EmptyListener": "for_modify",
    "event.attr:_ListenerCollection": "listeners",
    "orm:ColumnProperty": "_get_strategy strategy_for",
    "orm:InstanceState": "_expire_attributes .committed_state .expired_attributes callables",
    "orm:Load": "_set_column_strategy context",
    "orm:Mapper": "._props .class_manager .validators",
    "orm:QueryContext": "refresh_state load_options populate_existing autoflush post_load_paths",
    "orm:QueryContext.default_load_options": "_is_user_refresh",
    "orm:RelationshipProperty": "._reverse_property _with_parent",
    "orm:Session": "_autoflush _is_clean ._flushing ._transaction",
    "orm:SessionTransaction": "_begin _prepare_impl _current_fn",
    "orm:registry": "._dependencies ._dependents",
    "orm.attributes:": "instance_dict instance_state",
    "orm.decl_base:": "_declarative_constructor",
    "orm.instrumentation:": "._sa_original_init",
    "orm.instrumentation:ClassManager": "_state_setter .original_init new_instance .info",
    "orm.loading:": "_PostLoad|PostLoad",
    "orm.mapper:": "_mapper_registries",
    "orm.strategy_options:_LoadElement": "_reconcile_to_other",
    "sql:ColumnElement": "_deannotate",
    "sql:Insert": "_generate _multi_values _post_values_clause _propagate_attrs _values",
    "sql:Update": "_ordered_values|_maintain_values_ordering",
    "sql.base:CompileState": "plugins plugin_for",
    "sql.elements:BindParameter": "_is_crud",
    "types:TypeEngine": "_variant_mapping",
    "util.concurrency:": "await_only greenlet_spawn in_greenlet",
}

# The methods that are overridden, with the arguments that are taken by their position.
_MERGE = (
    "session source_state source_dict dest_state dest_dict load _recursive _resolve_conflict_map"
)
PARAMETERS = {
    "orm:ColumnProperty.merge": f"self {_MERGE}",
    "orm:RelationshipProperty.merge": f"self {_MERGE}",
}


@cache
def check_sqlalchemy() -> None:
    for place, names in NAMES.items():
        require(_find(place), *names.split())
    for place, parameters in PARAMETERS.items():
        if list(inspect.signature(_find(place)).parameters) != parameters.split():
            raise unsupported(f"{place.partition(':')[2]} takes other arguments")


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


def _find(place: str) -> Any:
    module, _, path = place.partition(":")
    try:
        found = import_module(f"sqlalchemy.{module}")
        for name in filter(None, path.split(".")):
            found = getattr(found, name)
    except (ImportError, AttributeError) as error:
        raise unsupported(str(error)) from error
    return found


def _names_in_code(owner: Any) -> Iterator[str]:
    for scope in getattr(owner, "__mro__", [owner]):
        for function in vars(scope).values():
            if inspect.isfunction(function):
                yield from inspect.unwrap(function).__code__.co_names
