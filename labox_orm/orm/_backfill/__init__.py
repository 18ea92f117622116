"""Filling a storable column from the JSON, text or binary column that it replaces."""

from labox_orm.orm._backfill._batches import RowProblem
from labox_orm.orm._backfill._fill import BackfillReport, backfill

__all__ = ["BackfillReport", "RowProblem", "backfill"]
