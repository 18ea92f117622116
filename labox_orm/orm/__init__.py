"""What an entity sees: the column type, the mixins and the loader option."""

from labox_orm.orm._backfill import BackfillReport, RowProblem, backfill
from labox_orm.orm._mixin import StorableMixin
from labox_orm.orm._model import ModelMixin
from labox_orm.orm._queries import ahistory, history, preload
from labox_orm.orm._type import StorableType

__all__ = [
    "BackfillReport",
    "ModelMixin",
    "RowProblem",
    "StorableMixin",
    "StorableType",
    "ahistory",
    "backfill",
    "history",
    "preload",
]
