"""Deciding which manifests are still needed."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from uuid import UUID

from sqlalchemy import ColumnElement, Connection, exists, func, select

from labox_orm import db
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

MANIFESTS: db.Query = select(
    *db.manifests.c["id", "saved_for", "keep_versions", "previous_id", "unreferenced_at"]
)

_MAX_REMEMBERED = 100_000


class Reachability:
    """A manifest is needed if it is a root, or one of the earlier versions that a root keeps.

    It is a root if a row refers to it, if it was saved on its own, or if its column has lost its
    foreign key, so that nobody can tell.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        # Successors are met first, so that with this a long history is not walked many times.
        self._remembered: OrderedDict[UUID, int] = OrderedDict()
        with run.database.reading() as connection:
            self._max_versions: int = (
                connection.scalar(select(func.max(db.manifests.c.keep_versions))) or 0
            )
            self.read_catalog(connection)

    def read_catalog(self, connection: Connection) -> None:
        self._referrers = db.find_referrers(connection)
        self._keyless: dict[str, bool] = {}

    def unneeded(self, connection: Connection, rows: Sequence[db.AnyRow]) -> set[UUID]:
        """Return the ids of those rows of `MANIFESTS` that nothing needs.

        It follows their successors for as far as any manifest keeps versions. Then it walks back,
        and each kept manifest keeps its predecessor, with one version fewer to pass on.
        """
        # How many earlier versions each manifest keeps. With -1, it is not kept itself.
        keeps: dict[UUID, int] = {}
        previous: dict[UUID, UUID] = {}
        level, distance = rows, 0
        while level:
            # References are read before successors. If a manifest is replaced between the two, its
            # successor is then seen.
            free = self._not_roots(connection, level)
            keeps.update((row.id, -1 if row.id in free else row.keep_versions) for row in level)
            if (distance := distance + 1) > self._max_versions:
                break
            later = db.select_among(
                connection, MANIFESTS, db.manifests.c.previous_id, (r.id for r in level)
            )
            for row in later:
                previous[row.id] = row.previous_id
                if row.id in self._remembered:
                    keeps.setdefault(row.id, self._remembered[row.id])
            level = [row for row in later if row.id not in keeps]

        for newer in sorted(previous, key=keeps.__getitem__, reverse=True):
            while (older := previous.get(newer)) and keeps[older] < keeps[newer] - 1:
                keeps[older], newer = keeps[newer] - 1, older
        if self._max_versions:
            self._remembered.update((row.id, keeps[row.id]) for row in rows if row.previous_id)
            while len(self._remembered) > _MAX_REMEMBERED:
                self._remembered.popitem(last=False)
        return {row.id for row in rows if keeps[row.id] < 0}

    def _not_roots(self, connection: Connection, rows: Sequence[db.AnyRow]) -> set[UUID]:
        free = {row.id for row in rows if row.saved_for is not None}
        for referrer in self._referrers:
            free -= db.referenced(connection, referrer, free)
        return {
            row.id
            for row in rows
            if row.id in free and not self._is_keyless(connection, row.saved_for)
        }

    def _is_keyless(self, connection: Connection, saved_for: str) -> bool:
        if saved_for not in self._keyless:
            column = db.find_keyless(connection, saved_for, self._referrers)
            self._keyless[saved_for] = column is not None
            if column is not None:
                message = (
                    f"{str(column)!r} has no foreign key to labox_manifests, or cannot be seen, "
                    f"so all manifests of {saved_for!r} were kept. Restore the key with `alembic "
                    "revision --autogenerate`, or use a connection that can read the column."
                )
                self._run.report(Problem("unprotected", message))
        return self._keyless[saved_for]


def is_dangling(key: ColumnElement[UUID]) -> ColumnElement[bool]:
    return ~exists().where(db.manifests.c.id == key)


def dangling(database: db.Database, key: ColumnElement[UUID]) -> Iterator[list[UUID]]:
    """Yield, in batches, the ids in a column that are those of no manifest."""
    query: db.Query = select(key, is_dangling(key)).where(key.is_not(None))
    for rows in database.walk(query, key):
        if ids := {manifest_id for manifest_id, is_gone in map(tuple, rows) if is_gone}:
            yield sorted(ids)
