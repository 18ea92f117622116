"""The name under which release 1 pickled an entity's loaded values."""

from labox_orm.orm._tracking.slot import unpickle as Bodies

__all__ = ["Bodies"]
