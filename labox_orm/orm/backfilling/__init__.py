"""Filling a storable column from the JSON, text or binary column that it replaces."""

from labox_orm.orm.backfilling.fill import BackfillReport, backfill
from labox_orm.orm.batches import RowProblem

__all__ = ["BackfillReport", "RowProblem", "backfill"]
