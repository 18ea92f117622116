"""Removing what nothing refers to."""

from __future__ import annotations

from datetime import timedelta

from sqlalchemy import Engine

from labox_orm.core._registry import Registry
from labox_orm.store._upkeep._reports import CollectReport, Progress


def collect(
    engine: Engine,
    *,
    grace: timedelta = timedelta(days=7),
    dry_run: bool = False,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> CollectReport:
    """Remove unreferenced manifests, their bytes, and what crashed writers left."""
    raise NotImplementedError
