"""Pydantic models that can be stored, with a say in how each field is."""

from typing import TYPE_CHECKING

from labox_orm.codec.spec import StorableSpec
from labox_orm.core.lazy import lazy_names

__all__ = ["StorableModel", "StorableModelUnpacker", "StorableSpec"]

if TYPE_CHECKING:
    from labox_orm.storables.model import StorableModel, StorableModelUnpacker
else:
    # Defining a model imports much of Pydantic.
    __getattr__ = lazy_names(
        __name__,
        StorableModel="labox_orm.storables.model",
        StorableModelUnpacker="labox_orm.storables.model",
    )
