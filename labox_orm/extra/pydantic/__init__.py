"""Pydantic models that can be stored, with a say in how each field is."""

from importlib import import_module
from typing import TYPE_CHECKING

from labox_orm.extra.pydantic._spec import StorableSpec

__all__ = ["StorableModel", "StorableModelUnpacker", "StorableSpec"]

if TYPE_CHECKING:
    from labox_orm.extra.pydantic._model import StorableModel, StorableModelUnpacker
else:

    def __getattr__(name):
        # On first use, since defining a model imports much of Pydantic.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}._model"), name)
