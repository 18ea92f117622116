"""Deciding which manifests are still needed."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from uuid import UUID

from sqlalchemy import ColumnElement, Connection, Integer, literal_column, select, union_all

from labox_orm import db
from labox_orm.upkeep.references import is_named
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

MANIFESTS: db.Query = select(
    *db.manifests.c["id", "saved_for", "keep_versions", "previous_id", "unreferenced_at"]
)

_MAX_REMEMBERED = 100_000
# The search follows a history this far, at a cost that grows with the square of it.
_SEARCHED_VERSIONS = 20


class Reachability:
    """A manifest is needed if it is a root, or one of the earlier versions that a root keeps.

    It is a root if a row refers to it, if it was saved on its own, or if its column has lost its
    foreign key, so that nobody can tell.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        # Successors are met first, so that with this a long history is not walked many times.
        self._remembered: OrderedDict[UUID, int] = OrderedDict()
        self._max_versions = max(run.survey.kept_versions.values(), default=0)
        self._without_keys = run.references.readable_keyless
        self._keyed, self._keyless = run.references.keyed, dict(run.references.named)

    def report_keyless(self) -> None:
        for column in self._run.references.keyless:
            self._report(column)

    def read_catalog(self, connection: Connection) -> None:
        self._keyed, self._keyless = db.find_referrers(connection), {}

    def candidates(self, window: db.Window) -> list[db.AnyRow]:
        """Have the database search for manifests that are marked, or that may be unneeded.

        The newest come first. Only `unneeded` decides, so a needed one among them costs only time.
        """
        database, key = self._run.database, db.manifests.c.id
        referrers = [*self._keyed, *self._without_keys]
        holders = [one.clause for one in referrers] + self._kept_versions(window)
        queries = [
            MANIFESTS.where(
                db.manifests.c.saved_for.is_not(None),
                *(database.backend.is_absent(key, holder, window.has) for holder in holders),
            )
        ]
        if self._run.survey.has_marks:
            queries.append(MANIFESTS.where(db.manifests.c.unreferenced_at.is_not(None)))
        found = (row for it in queries for row in database.read(it.where(window.has(key))))
        return sorted({row.id: row for row in found}.values(), reverse=True)

    def _kept_versions(self, window: db.Window) -> list[ColumnElement[UUID]]:
        """Return a column of the window's manifests that a row keeps as recent versions."""
        names = [name for name, count in self._run.survey.kept_versions.items() if count]
        heads = [it.clause for it in self._keyed if any(is_named(it, name) for name in names)]
        if not heads:
            return []
        later, one = db.manifests.alias().c, literal_column("1", Integer)
        chain = (
            select(later.previous_id.label("kept"), later.id, later.keep_versions, one.label("age"))
            .where(window.has(later.previous_id), later.previous_id.is_not(None))
            .cte(recursive=True)
        )
        chain = chain.union_all(
            select(chain.c.kept, later.id, later.keep_versions, chain.c.age + one).where(
                later.previous_id == chain.c.id,
                chain.c.age < min(self._max_versions, _SEARCHED_VERSIONS),
            )
        )
        kept = select(chain.c.kept).where(chain.c.keep_versions >= chain.c.age)
        return [union_all(*(kept.where(head == chain.c.id) for head in heads)).subquery().c.kept]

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
        of_columns = [row for row in rows if row.saved_for is not None]
        held = self.referenced(connection, {row.id for row in of_columns})
        return {
            row.id
            for row in of_columns
            if row.id not in held and not self._is_keyless(connection, row.saved_for)
        }

    def referenced(self, connection: Connection, ids: set[UUID]) -> set[UUID]:
        found: set[UUID] = set()
        for referrer in (*self._keyed, *self._without_keys):
            found |= db.referenced(connection, referrer, ids - found)
        return found

    def _is_keyless(self, connection: Connection, saved_for: str) -> bool:
        if saved_for not in self._keyless:
            self._keyless[saved_for] = db.find_keyless(connection, saved_for, self._keyed)
            if column := self._keyless[saved_for]:
                self._report(column)
        return self._keyless[saved_for] is not None

    def _report(self, column: db.Referrer) -> None:
        message = (
            f"{str(column)!r} has no foreign key to labox_manifests, or cannot be seen, so its "
            "manifests were kept. Restore the key with `alembic revision --autogenerate`, or use a "
            "connection that can read the column. If it lost the key on purpose, add `--despite "
            "unprotected`."
        )
        self._run.report(Problem("unprotected", message))
