"""From the names on a command line to the application's entities and attributes."""

from __future__ import annotations

from typing import Any

from sqlalchemy import inspect
from sqlalchemy.orm import registry

from labox_orm.cli.setup import Setup
from labox_orm.core import ConfigurationError
from labox_orm.orm import StorableMixin, with_subclasses
from labox_orm.store import columns_of


def find_attribute(name: str, setup: Setup) -> Any:
    """Find `Entity.attribute` in the application's modules, or else in those that they import."""
    entity, _, key = name.rpartition(".")
    found = {vars(module)[entity] for module in setup.modules if entity in vars(module)} or {
        cls
        for cls in with_subclasses(StorableMixin)
        if entity in (cls.__name__, f"{cls.__module__}.{cls.__name__}")
    }
    if len(found) != 1:
        raise ConfigurationError(
            f"{name!r} names an attribute of {'several entities' if found else 'no known entity'}. "
            "Write it as Entity.attribute, and give the entity's module with --app."
        )
    if not hasattr(cls := found.pop(), key):
        raise ConfigurationError(f"{entity} has no attribute {key!r}.")
    return getattr(cls, key)


def all_entities(setup: Setup) -> list[type[Any]]:
    """Return the entities with storable columns, under the bases that the modules have or use."""
    members = (member for module in setup.modules for member in vars(module).values())
    bases: set[registry] = set()
    # By type alone, since a proxy such as Flask's `request` fails at any attribute.
    for cls in (member for member in members if issubclass(type(member), type)):
        mapper = inspect(cls, raiseerr=False)
        found = mapper.registry if mapper else vars(cls).get("registry")
        if isinstance(found, registry):
            bases.add(found)
    entities = [mapper.class_ for base in bases for mapper in base.mappers if columns_of(mapper)]
    if not entities:
        raise ConfigurationError(
            "Found no storable column. Give the module that has the entities with --app, or name "
            "the columns as Entity.attribute."
        )
    return sorted(entities, key=lambda cls: (cls.__module__, cls.__qualname__))
