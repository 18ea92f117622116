"""What the tables have as a whole, found by the database in one pass over each."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import pairwise

from sqlalchemy import ColumnElement, case, func, null, or_, select

from labox_orm.db import IS_NOTE, AnyRow, Database, Query, Window, blobs, contents, manifests


@dataclass
class Survey:
    """Each part is read when it is first asked for, which must be outside a transaction."""

    database: Database
    version: int
    prefixes: tuple[str, ...]

    @property
    def is_own(self) -> ColumnElement[bool]:
        return or_(*map(blobs.c.storage_key.startswith, self.prefixes))

    @property
    def mirrored(self) -> ColumnElement[bool]:
        """The column, or NULL in its stead on tables of version 1."""
        return blobs.c.mirrored if self.version > 1 else null().label("mirrored")  # type: ignore[return-value]

    @cached_property
    def manifest_windows(self) -> list[Window]:
        return self.database.windows(manifests.c.id)

    @cached_property
    def blob_windows(self) -> list[Window]:
        """Each has only so many blobs, and only so many contents."""
        both = self.database.windows(blobs.c.id) + self.database.windows(contents.c.blob_id)
        ends = [None, *sorted({it.low for it in both if it.low}, reverse=True), None]
        return [Window(low, high) for high, low in pairwise(ends)]

    @cached_property
    def kept_versions(self) -> dict[str, int]:
        """The most versions that a manifest keeps, for each column that has any manifests."""
        found: dict[str, int] = {}
        for row in self._by_column:
            if row.saved_for is not None:
                found[row.saved_for] = max(row.keeps, found.get(row.saved_for, 0))
        return found

    @property
    def has_marks(self) -> bool:
        return any(row.marked for row in self._by_column)

    @property
    def latest_time(self) -> datetime | None:
        times = [time for row in self._by_column for time in (row.created, row.marked)]
        return max(filter(None, times + [row.marked for row in self._by_storage]), default=None)

    def objects(self, kind: str) -> Counter[str]:
        """Count each storage's objects that are "present", "mirrored" or "inherited"."""
        counts: Counter[str] = Counter()
        for row in self._by_storage:
            counts[row.storage_name] += row._mapping[kind]
        return +counts

    @cached_property
    def _by_column(self) -> list[AnyRow]:
        query: Query = select(
            manifests.c.saved_for,
            func.max(manifests.c.keep_versions).label("keeps"),
            func.max(manifests.c.created_at).label("created"),
            func.max(manifests.c.unreferenced_at).label("marked"),
        ).group_by(manifests.c.saved_for)
        return self._read([query.where(it.has(manifests.c.id)) for it in self.manifest_windows])

    @cached_property
    def _by_storage(self) -> list[AnyRow]:
        query: Query = select(
            blobs.c.storage_name,
            func.count(case((~blobs.c.tombstone, 1))).label("present"),
            func.count(case((~blobs.c.tombstone & ~self.is_own, 1))).label("inherited"),
            func.count(self.mirrored).label("mirrored"),
            func.max(blobs.c.released_at).label("marked"),
        ).group_by(blobs.c.storage_name)
        return self._read([query.where(it.has(blobs.c.id), ~IS_NOTE) for it in self.blob_windows])

    def _read(self, queries: list[Query]) -> list[AnyRow]:
        return [row for query in queries for row in self.database.read(query)]
