"""The course of a rewrite, and its report."""

from __future__ import annotations

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.orm import QueryableAttribute

from labox_orm.core import LaboxWarning, MissingContentError, Registry, StorageError
from labox_orm.db import Manifest, database_id, manifests
from labox_orm.orm.batches import Key, RowProblem, batch_engine, row_problem, transaction
from labox_orm.orm.rewriting.rows import StoredRows, rows_of
from labox_orm.orm.rewriting.values import plan, raise_if_outage, store
from labox_orm.storages import default_registry
from labox_orm.store import Save
from labox_orm.upkeep import Progress

# The seconds to wait before each further try of the rows that the application was using.
_PAUSES = (0.0, 0.2, 1.0)


@dataclass(frozen=True, kw_only=True)
class RewriteReport:
    """What `rewrite` did, or in a dry run would have done. A row counts once for each column."""

    dry_run: bool = False
    columns: tuple[str, ...] = ()
    """The attributes that were checked, such as "Run.trial"."""
    rows_rewritten: int = 0
    rows_unchanged: int = 0
    """Rows that were in today's form already. NULLs are not counted."""
    problems: tuple[RowProblem, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems


def rewrite(
    engine: sa.Engine,
    *columns: QueryableAttribute[Any] | type[Any],
    dry_run: bool = False,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> RewriteReport:
    """Load each row's value, and save it in today's form unless it has that already.

    A row is reported and left alone if its value does not load, would lose a stored field, loads
    with a warning, or cannot be saved. Each batch is committed, so it can be interrupted and run
    again, also beside the application, whose commits it never overwrites. Tags and history stay.

    Args:
        engine: The database.
        columns: Storable attributes, such as `Run.trial`. An entity or a declarative base stands
            for all the storable attributes of itself and its subclasses.
        dry_run: Write nothing, and only find the problems.
        registry: By default the one from `configure`.
        progress: Called with a column's name, the rows done and their total.

    Raises:
        ConfigurationError: There is no column, or the engine is async.
        WrongTypeError: One of the columns is not storable.
        SchemaError: The library's tables are absent, or at another version.
        StorageError: A storage failed. The batches that were finished stay.

    Example:
        for problem in rewrite(engine, Run.trial, dry_run=True).problems:
            print(problem.column, problem.key, problem.message)
    """
    engine = batch_engine(engine, "rewrite")
    targets = rows_of(engine, columns)
    run = _Run(engine, registry or default_registry(), dry_run)
    for rows in targets:
        run.rewrite_column(rows, progress)
    return RewriteReport(
        dry_run=dry_run,
        columns=tuple(rows.label for rows in targets),
        rows_rewritten=run.rewritten,
        rows_unchanged=run.unchanged,
        problems=tuple(run.problems),
    )


class _Run:
    def __init__(self, engine: sa.Engine, registry: Registry, dry_run: bool) -> None:
        self.rewritten = self.unchanged = 0
        self.problems: list[RowProblem] = []
        self._engine, self._registry, self._dry_run = engine, registry, dry_run
        self._missing: dict[str, set[str]] = {}
        with engine.connect() as connection:
            self._database_id = database_id(connection)  # raises if the migration has not run

    def rewrite_column(self, rows: StoredRows, progress: Progress | None) -> None:
        done, total = 0, rows.count() if progress else 0
        busy: dict[Key, UUID] = {}
        for refs in rows.refs():
            busy |= self._rewrite_batch(rows, refs)
            done += len(refs)
            if progress:
                progress(rows.label, done, max(done, total))
        for pause in _PAUSES:
            if busy:
                time.sleep(pause)
                again, busy = rows.refs_again(busy), {}
                for refs in again:
                    busy |= self._rewrite_batch(rows, refs)
        message = "The row was locked or changed each time that it was tried. Run rewrite again."
        self.problems += (row_problem(key, message, rows.label) for key in busy)
        if rows.are_filtered():
            message = "Row-level security may hide rows. Run rewrite as a user that bypasses it."
            self.problems.append(RowProblem(None, message, rows.label))

    def _rewrite_batch(self, rows: StoredRows, refs: dict[Key, UUID]) -> dict[Key, UUID]:
        """Return the rows that must be tried again, as others have locked or changed them."""
        with transaction(self._engine, self._registry) as session:
            planned = plan(session, rows.target, refs, dry_run=self._dry_run)
        saves, failures = planned.saves, planned.failures
        self.unchanged += len(refs) - len(saves) - len(failures)
        busy = self._report(rows, refs, failures)
        pending = {key: refs[key] for key in saves}
        if self._dry_run or not saves:
            self.rewritten += len(saves)
            return busy
        try:
            swapped = set(self._store(rows, pending, saves))
        except (sa.exc.SQLAlchemyError, LaboxWarning):
            raise
        except Exception as error:
            raise_if_outage(error)
            if len(pending) == 1:
                return busy | self._report(rows, refs, dict.fromkeys(pending, error))
            # A stream fails only as it is uploaded. The others are used up, and are loaded anew.
            items, half = list(pending.items()), len(pending) // 2
            for part in (items[:half], items[half:]):
                busy |= self._rewrite_batch(rows, dict(part))
            return busy
        self.rewritten += len(swapped)
        return busy | {key: ref for key, ref in pending.items() if key not in swapped}

    def _store(self, rows: StoredRows, refs: dict[Key, UUID], saves: dict[Key, Save]) -> list[Key]:
        """Save the values, and return the rows that have taken them."""
        changes = {key: (refs[key], save.manifest.id) for key, save in saves.items()}
        try:
            with transaction(self._engine, self._registry) as session:
                connection = session.connection()
                store(session, list(saves.values()))
                _lock_history(connection, (save.manifest for save in saves.values()))
                return rows.swap(connection, changes)
        except sa.exc.OperationalError as error:
            # SQLite has one lock for all rows, which cannot be skipped.
            if getattr(error.orig, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
                return []
            raise

    def _report(
        self, rows: StoredRows, refs: dict[Key, UUID], failures: dict[Key, Exception]
    ) -> dict[Key, UUID]:
        """Note the problems of rows that still have the value at fault, and return the others."""
        changed = {key: refs[key] for key in rows.changed({key: refs[key] for key in failures})}
        for key in refs:
            if key in failures and key not in changed:
                self._check_not_all_missing(failures[key])
                self.problems.append(row_problem(key, failures[key], rows.label))
        return changed

    def _check_not_all_missing(self, error: Exception) -> None:
        """Take it for an outage if a storage is empty, as an unmounted disk or a wrong path is."""
        if not (isinstance(error, MissingContentError) and error.storage_name and error.key):
            return
        missing = self._missing.setdefault(error.storage_name, set())
        # One lost object is damage. The storage is asked once, when a second is missed.
        if len(missing) < 2:
            missing.add(error.key)
            storage = self._registry.get_storage(error.storage_name)
            if len(missing) == 2 and not any(storage.keys(f"{self._database_id.hex}/")):
                raise StorageError(
                    f"{storage!r} has none of this database's objects. Check that it is the right "
                    "location, and that it is mounted."
                ) from error


def _lock_history(connection: sa.Connection, stand_ins: Iterable[Manifest]) -> None:
    """Keep `collect` from judging the rows' earlier versions until the transaction ends.

    It looks for a version's successors, and then for the rows that refer to those. If we committed
    between the two, it would miss the new manifest and find the old one unreferenced.
    """
    keeps = {it.previous_id: it.keep_versions for it in stand_ins if it.previous_id}
    links = sa.select(manifests.c.id, manifests.c.previous_id)
    while ids := [manifest_id for manifest_id, count in keeps.items() if count > 0]:
        query = links.where(manifests.c.id.in_(ids)).with_for_update(read=True, key_share=True)
        found = connection.execute(query)
        keeps = {row.previous_id: keeps[row.id] - 1 for row in found if row.previous_id}
