"""Moving bodies from one storage to another."""

from __future__ import annotations

from sqlalchemy import Engine

from labox_orm.core._registry import Registry
from labox_orm.store._upkeep._reports import MoveReport, Progress


def move(
    engine: Engine,
    source: str,
    target: str,
    *,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> MoveReport:
    """Move all bodies from one registered storage to another."""
    raise NotImplementedError
