"""What an entity sees: the column type, the mixins and the loader option."""

from typing import TYPE_CHECKING

from labox_orm.core._lazy import lazy_names
from labox_orm.orm._backfill import BackfillReport, RowProblem, backfill
from labox_orm.orm._mixin import StorableMixin
from labox_orm.orm._queries import ahistory, history, preload
from labox_orm.orm._rewrite import RewriteReport, rewrite
from labox_orm.orm._tracking import StaleValueError
from labox_orm.orm._type import StorableType

if TYPE_CHECKING:
    from labox_orm.orm._model import ModelMixin
else:
    __getattr__ = lazy_names(__name__, ModelMixin="._model")

__all__ = [
    "BackfillReport",
    "ModelMixin",
    "RewriteReport",
    "RowProblem",
    "StaleValueError",
    "StorableMixin",
    "StorableType",
    "ahistory",
    "backfill",
    "history",
    "preload",
    "rewrite",
]
