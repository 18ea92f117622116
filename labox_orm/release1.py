"""Keeps the pickles of release 1 loadable.

A pickle names the module that defines each class, and those modules have moved. Each old name is
therefore a stand-in in `sys.modules`, which imports nothing until it is asked for a class.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

_MOVED = {
    "builtin._file": "storables.file",
    "builtin._file_sources": "storables.file_sources",
    "builtin._storages": "storages",
    "builtin._storages._folder": "storages",
    "builtin._storages._fsspec": "storages",
    "builtin._storages._memory": "storages",
    "builtin._storages._s3": "storages",
    "orm._cache": "orm.tracking.slot",
    "store._body": "store.read.value",
    "store._model": "db.rows",
    "store._ref": "store.ref",
}
_RENAMED = {"Bodies": "unpickle", "Body": "LoadedValue"}


def _find(module: str, name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)  # Tools that scan `sys.modules` must not cause an import.
    return getattr(import_module(f"labox_orm.{module}"), _RENAMED.get(name, name))


for _old, _new in _MOVED.items():
    _module = sys.modules[f"labox_orm.{_old}"] = ModuleType(f"labox_orm.{_old}")
    vars(_module)["__getattr__"] = partial(_find, _new)
