"""The course of a backfill, and its report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import QueryableAttribute

from labox_orm.core import Registry, SerializationError
from labox_orm.db import database_id
from labox_orm.orm.backfilling.rows import UnfilledRows
from labox_orm.orm.backfilling.values import Validator
from labox_orm.orm.batches import Key, RowProblem, batch_engine, row_problem, transaction
from labox_orm.storages import default_registry
from labox_orm.store import Save, save_values
from labox_orm.upkeep import Progress


@dataclass(frozen=True, kw_only=True)
class BackfillReport:
    """What `backfill` did."""

    rows_filled: int = 0
    rows_empty: int = 0
    """Rows whose source is JSON null, and whose target therefore stays NULL."""
    problems: tuple[RowProblem, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every row that has a source now has a target."""
        return not self.problems


def backfill(
    engine: sa.Engine,
    source: QueryableAttribute[Any],
    target: QueryableAttribute[Any],
    *,
    convert: Callable[[Any], Any] | None = None,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> BackfillReport:
    """Fill a storable column, where it is NULL, from a JSON, text or binary column.

    Each batch is committed, so it can be interrupted and run again, also beside the application.
    A row that does not validate, or has keys that its model would drop, is reported and skipped.

    Args:
        engine: The database.
        source: The old attribute, such as `Run.old_json`. It is only read.
        target: The storable attribute, such as `Run.trial`.
        convert: Makes the target's value from the source's, in place of validation.
        registry: By default the one from `configure`.
        progress: Called with a step's name, the rows done and their total.
    """
    engine = batch_engine(engine, "backfill")
    registry = registry or default_registry()
    rows = UnfilledRows(engine, source, target, convert)
    convert = convert or Validator(rows, registry)
    with engine.connect() as connection:
        database_id(connection)  # raises if the migration has not run

    filled = empty = done = 0
    problems: list[RowProblem] = []
    total = rows.count() if progress else None
    for batch in rows.batches():
        for report in _fill(rows, batch, convert, registry):
            filled, empty = filled + report.rows_filled, empty + report.rows_empty
            problems += report.problems
        done += len(batch)
        if progress:
            progress("filling", done, max(done, total or 0))
    # Asked of the database, since people drop the old column on the strength of this report.
    if (busy := rows.count() - empty - len(problems)) > 0:
        message = f"Rows that were locked, changed or added meanwhile: {busy}. Run backfill again."
        problems.append(RowProblem(None, message))
    if rows.are_filtered():
        message = "Row-level security may hide rows. Run backfill as a user that bypasses it."
        problems.append(RowProblem(None, message))
    return BackfillReport(rows_filled=filled, rows_empty=empty, problems=tuple(problems))


def _fill(
    rows: UnfilledRows, keys: list[Key], convert: Callable[[Any], Any], registry: Registry
) -> Iterator[BackfillReport]:
    """Fill a batch in one transaction, or in several if one of its rows spoils it."""
    try:
        yield _fill_at_once(rows, keys, convert, registry)
    except SerializationError as error:
        if len(keys) == 1:
            yield BackfillReport(problems=(row_problem(keys[0], error),))
        else:
            yield from _fill(rows, keys[: len(keys) // 2], convert, registry)
            yield from _fill(rows, keys[len(keys) // 2 :], convert, registry)


def _fill_at_once(
    rows: UnfilledRows, keys: list[Key], convert: Callable[[Any], Any], registry: Registry
) -> BackfillReport:
    column, sources = rows.target, rows.read(keys)
    saves: dict[Key, Save] = {}
    problems = []
    for key, (_, old) in sources.items():
        try:
            if old is not None and (value := convert(old)) is not None:
                value = column.value_type.validated(value)
                saves[key] = Save(column.new_manifest(), column.value_type, value)
        except Exception as error:
            problems.append(row_problem(key, error))
    filled = []
    if saves:
        with transaction(rows.engine, registry) as session:
            save_values(session, session.connection(), list(saves.values()))
            changes = {key: (sources[key][0], save.manifest.id) for key, save in saves.items()}
            filled = rows.swap(session.connection(), changes)
    empty = len(sources) - len(saves) - len(problems)
    return BackfillReport(rows_filled=len(filled), rows_empty=empty, problems=tuple(problems))
