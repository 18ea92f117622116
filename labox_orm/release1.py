"""Keeps the pickles of release 1 loadable.

A pickle names the module that defines each class, and those modules have moved. Each old module is
therefore a stand-in in `sys.modules`, which looks for the name among those that the packages offer.
So a file can move within its package with no change here, unless `_PRIVATE` names it.

An editable install that was made from release 1 still names its module for Alembic's plugin.
"""

import sys
from collections.abc import Iterator
from importlib import import_module
from operator import itemgetter
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

_OLD_MODULES = {
    "builtin": "_dataclass _file _file_sources _serializers _storages _value",
    "builtin._serializers": "_bytes _csv _iso8601 _json",
    "builtin._storages": "_folder _fsspec _memory _process _s3",
    "core": "_config _errors _registry _serializer _storable _storage _stream _unpacker",
    "extra.pydantic": "_model _spec _streams _typed",
    "migrations": "_errors _plugin",
    "orm": "_attributes _backfill _cache _internals _mixin _model _queries _type",
    "orm._backfill": "_fill",
    "orm._internals": "instances",
    "orm._model": "_dump _mixin",
    "store": "_body _model _records _ref _standalone _tables _upkeep _value_type",
    "store._upkeep": "_collect _database _move _reports _verify",
}
_PACKAGES = (".", ".builtin", ".codec", ".core", ".db", ".store")
# What no package offers under its old name.
_PRIVATE = {
    "Bodies": "orm.tracking.slot:unpickle",
    "Body": "store:LoadedValue",
    "BytesSource": "storables.file_sources:BytesSource",
    "ItemStream": "codec.streams:ItemStream",
    "PerProcess": "storages.base:PerProcess",
    "TagsJson": "db.tables:TagsJson",
    "UtcDateTime": "db.tables:UtcDateTime",
    "_DetachedError": "orm.loading:_DetachedError",
    "_FileStream": "storables.file:_FileStream",
    "_MissingRowError": "orm.compat:_MissingRowError",
    "_NotAwaitedError": "orm.loading:_NotAwaitedError",
    "_ReadOnlyError": "orm.attributes:_ReadOnlyError",
    "_UnflushedError": "validation.dump:_UnflushedError",
    "_UnstoredValueError": "orm.column_type:_UnstoredValueError",
    "_restore": "store.records:_restore",
}
# Classes that have gained attributes, and how to get their arguments from release 1's state.
_ARGUMENTS: dict[str, Any] = {
    "Problem": tuple,
    "RowProblem": tuple,
    "ValueType": itemgetter("cls", "serializer", "storage"),
}


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name in _PRIVATE:
            return resolve_name(f"labox_orm.{_PRIVATE[name]}")
        if name == "setup" and self.__name__.endswith("_plugin"):
            return resolve_name("labox_orm.migrations.plugin:setup")
        for package in _PACKAGES:
            # A stand-in must not pass for a package, by its `__path__` or `__file__`.
            if name[0] != "_" and hasattr(module := import_module(package, "labox_orm"), name):
                found = getattr(module, name)
                return _rebuilding(found) if name in _ARGUMENTS else found
        raise AttributeError(name)

    def __iter__(self) -> Iterator[ModuleType]:
        # Alembic up to 1.20.0 expects a plugin to be a collection of modules.
        yield self


def _rebuilding(cls: Any) -> type:
    """Return a class whose instances, when they are unpickled, become new instances of `cls`."""

    def rebuild(self: object, state: object) -> None:
        object.__setattr__(self, "__class__", cls)
        cls.__init__(self, *_ARGUMENTS[cls.__name__](state))

    return type(cls.__name__, (cls,), {"__slots__": (), "__setstate__": rebuild})


for _package, _modules in _OLD_MODULES.items():
    for _module in _modules.split():
        _name = f"labox_orm.{_package}.{_module}"
        sys.modules[_name] = _StandIn(_name)
