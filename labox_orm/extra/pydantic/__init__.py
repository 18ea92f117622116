"""Pydantic models that can be stored, with a say in how each field is."""

from labox_orm.extra.pydantic._model import StorableModel, StorableModelUnpacker
from labox_orm.extra.pydantic._spec import StorableSpec

__all__ = ["StorableModel", "StorableModelUnpacker", "StorableSpec"]
