"""Adapters for libraries that would otherwise take a column's id for its value.

Forgetting one would give wrong results in silence, so each is applied as soon as both its library
and this one have been imported, in either order. No library is imported for its adapter's sake.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ADAPTERS = {
    "advanced_alchemy.repository": "advanced_alchemy",
    "fastapi.encoders": "fastapi",
    "flask_admin.contrib.sqla": "flask_admin",
    "litestar.serialization.msgspec_hooks": "litestar",
    "marshmallow_sqlalchemy": "marshmallow",
    "sqladmin": "sqladmin",
}


class _Finder:
    """Lets the other finders find a library, and adds its adapter to the loading."""

    def find_spec(self, name: str, *arguments: Any) -> ModuleSpec | None:
        if name not in _ADAPTERS:
            return None
        later = (
            it for it in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(it, "find_spec")
        )
        spec = next(filter(None, (finder.find_spec(name, *arguments) for finder in later)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
        return spec


class _Loader:
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        _adapt(module)


def _adapt(library: ModuleType) -> None:
    import_module(f"{__name__}.{_ADAPTERS[library.__name__]}").adapt(library)


def adapt_libraries() -> None:
    sys.meta_path.insert(0, _Finder())
    for name in _ADAPTERS.keys() & sys.modules.keys():
        if library := sys.modules[name]:  # None blocks an import.
            _adapt(library)
