"""Pydantic models that can be stored, with a say in how each field is."""

from typing import TYPE_CHECKING

from labox_orm.core._lazy import lazy_names
from labox_orm.extra.pydantic._spec import StorableSpec

__all__ = ["StorableModel", "StorableModelUnpacker", "StorableSpec"]

if TYPE_CHECKING:
    from labox_orm.extra.pydantic._model import StorableModel, StorableModelUnpacker
else:
    # Defining a model imports much of Pydantic.
    __getattr__ = lazy_names(__name__, StorableModel="._model", StorableModelUnpacker="._model")
