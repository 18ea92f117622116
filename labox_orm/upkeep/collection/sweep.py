"""What the steps of one collection share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from uuid import UUID

from labox_orm.upkeep.clock import Grace
from labox_orm.upkeep.reachability import Reachability
from labox_orm.upkeep.run import Run

_MAX_RELEASED = 50_000


@dataclass
class Sweep:
    run: Run
    reachability: Reachability
    grace: Grace
    dry_run: bool
    released: set[UUID] = field(default_factory=set)
    """Blobs that have lost contents, and that the second step would not come to by itself.

    In a dry run they have lost none in fact, and otherwise they are those of another shard.
    """

    @property
    def has_released_more(self) -> bool:
        """Whether `released` is full, and may lack some."""
        return len(self.released) >= _MAX_RELEASED

    def release(self, blob_ids: Iterable[UUID]) -> None:
        if not self.has_released_more:
            self.released.update(
                it for it in blob_ids if self.dry_run or not self.run.shard.has(it)
            )
