"""Names that release 1 offered here. They all come from `labox_orm` too."""

from labox_orm.codec import StorableSpec
from labox_orm.storables import StorableModel, StorableModelUnpacker

__all__ = ["StorableModel", "StorableModelUnpacker", "StorableSpec"]
