"""Imports that are put off until first use, and those of optional dependencies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

from labox_orm.core.errors import MissingExtraError


def lazy_names(package: str, **modules: str) -> Callable[[str], object]:
    """Return a `__getattr__` for a package, given the module of each name."""

    def get(name: str) -> object:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(modules[name], package), name)

    return get


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turn a failed import of an optional dependency into the name of the extra to install."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"The package {error.name!r} is not installed. Install labox-orm with its "
            f'"{extra}" extra: labox-orm[{extra}].',
            name=error.name,
        ) from error
