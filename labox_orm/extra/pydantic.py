"""Pydantic models that can be stored, with a say in how each field is."""

from typing import TYPE_CHECKING

from labox_orm.codec import StorableSpec
from labox_orm.core import lazy_names

__all__ = ["StorableModel", "StorableModelUnpacker", "StorableSpec"]

if TYPE_CHECKING:
    from labox_orm.storables import StorableModel, StorableModelUnpacker
else:
    __getattr__ = lazy_names(
        __name__,
        StorableModel="labox_orm.storables",
        StorableModelUnpacker="labox_orm.storables",
    )
