"""Checking stored bytes against their rows."""

from __future__ import annotations

from sqlalchemy import Engine

from labox_orm.core._registry import Registry
from labox_orm.store._upkeep._reports import Progress, VerifyReport


def verify(
    engine: Engine,
    *,
    quick: bool = False,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> VerifyReport:
    """Read and hash every content."""
    raise NotImplementedError
