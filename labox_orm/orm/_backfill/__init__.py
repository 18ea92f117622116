"""Filling a storable column from the JSON, text or binary column that it replaces."""

from labox_orm.orm._backfill._fill import BackfillReport, RowProblem, backfill

__all__ = ["BackfillReport", "RowProblem", "backfill"]
