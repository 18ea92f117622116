"""The course of a backfill, and its report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa
from pydantic import ValidationError
from sqlalchemy.orm import QueryableAttribute, Session

from labox_orm.core._config import default_registry
from labox_orm.core._errors import InvalidOptionError, LaboxError, SerializationError, type_name
from labox_orm.core._registry import Registry
from labox_orm.orm._backfill._rows import Key, Rows
from labox_orm.orm._backfill._values import Validator, dotted
from labox_orm.orm._type import WrittenRef
from labox_orm.store._ledger import Ledger
from labox_orm.store._ref import make_ref
from labox_orm.store._schema import database_id
from labox_orm.store._upkeep._reports import Progress
from labox_orm.store._write import Save, write


@dataclass(frozen=True, slots=True)
class RowProblem:
    """A row that `backfill` left as it was."""

    key: Any
    """Its primary key, as `Session.get` takes it. None if it is about no one row."""
    message: str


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
    if not isinstance(engine, sa.Engine) or engine.dialect.is_async:
        raise InvalidOptionError(
            f"backfill() takes an Engine with a blocking driver, not {type_name(type(engine))}. "
            "Make one with create_engine()."
        )
    if engine.dialect.name != "sqlite":
        engine = engine.execution_options(isolation_level="READ COMMITTED")
    registry = registry or default_registry()
    rows = Rows(engine, source, target, convert)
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
    rows: Rows, keys: list[Key], convert: Callable[[Any], Any], registry: Registry
) -> Iterator[BackfillReport]:
    """Fill a batch in one transaction, or in several if one of its rows spoils it."""
    try:
        yield _fill_at_once(rows, keys, convert, registry)
    except SerializationError as error:
        if len(keys) == 1:
            yield BackfillReport(problems=(_problem(keys[0], error),))
        else:
            yield from _fill(rows, keys[: len(keys) // 2], convert, registry)
            yield from _fill(rows, keys[len(keys) // 2 :], convert, registry)


def _fill_at_once(
    rows: Rows, keys: list[Key], convert: Callable[[Any], Any], registry: Registry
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
            problems.append(_problem(key, error))
    refs = {}
    if saves:
        with Session(rows.engine, info={"labox": registry}) as session, session.begin():
            connection = session.connection()
            with Ledger.of(session).statement():
                # Rows are locked only after the upload. What was stored in vain is collected.
                write(session, connection, list(saves.values()))
                for key, raw in rows.lock(connection, list(saves)).items():
                    if raw == sources[key][0]:
                        refs[key] = make_ref(WrittenRef, saves[key].manifest.id, column)
                rows.update(connection, refs)
    empty = len(sources) - len(saves) - len(problems)
    return BackfillReport(rows_filled=len(refs), rows_empty=empty, problems=tuple(problems))


def _problem(key: Key, error: Exception) -> RowProblem:
    message = str(error) if isinstance(error, LaboxError) else f"{type(error).__name__}: {error}"
    if isinstance(error, ValidationError):
        message = "; ".join(f"{dotted(it['loc'])}: {it['msg']}" for it in error.errors()[:5])
    return RowProblem(key[0] if len(key) == 1 else key, message[:1000])
