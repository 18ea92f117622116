"""What an entity sees: the column type, the mixin, the loader option, and work on all its rows."""

from typing import TYPE_CHECKING

from labox_orm.core import lazy_names
from labox_orm.orm import compat as compat
from labox_orm.orm.assignment import has_mask as has_mask
from labox_orm.orm.assignment import ignored_keys as ignored_keys
from labox_orm.orm.attributes import checked_assignment as checked_assignment
from labox_orm.orm.attributes import is_sql as is_sql
from labox_orm.orm.backfilling import backfill
from labox_orm.orm.batches import BackfillReport, RowProblem
from labox_orm.orm.column_type import StorableType
from labox_orm.orm.derivations import DerivedWriteError as DerivedWriteError
from labox_orm.orm.derivations import derivations_of as derivations_of
from labox_orm.orm.derivations import derived_column as derived_column
from labox_orm.orm.direct_uploads import abegin_upload as abegin_upload
from labox_orm.orm.direct_uploads import afinish_upload as afinish_upload
from labox_orm.orm.direct_uploads import begin_upload as begin_upload
from labox_orm.orm.direct_uploads import finish_upload as finish_upload
from labox_orm.orm.loading import ahistory, history, preload
from labox_orm.orm.loading import load_attributes as load_attributes
from labox_orm.orm.mixin import StorableMixin
from labox_orm.orm.rewriting import RewriteReport, rewrite
from labox_orm.orm.rewriting import with_subclasses as with_subclasses
from labox_orm.orm.tracking import StaleValueError
from labox_orm.orm.tracking import slot_of as slot_of

if TYPE_CHECKING:
    from labox_orm.validation import ModelMixin
else:
    __getattr__ = lazy_names(__name__, ModelMixin="labox_orm.validation")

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
