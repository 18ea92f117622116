"""The half of `backfill` that fills a derived column from its source, as `batches` describes."""

from __future__ import annotations

import time
from collections import Counter
from typing import Any

import sqlalchemy as sa
from sqlalchemy.orm import Mapper, QueryableAttribute

from labox_orm.core import (
    BusyError,
    InvalidOptionError,
    LaboxError,
    Registry,
    SchemaError,
    StorageError,
)
from labox_orm.db import reconnecting
from labox_orm.orm.batches import (
    PAUSES,
    BackfillReport,
    RowProblem,
    Rows,
    row_problem,
    stored_size,
    transaction,
    unindexed,
)
from labox_orm.orm.derivations import Derivation, derivations_of
from labox_orm.orm.row_keys import Key, key_in
from labox_orm.store import PendingUploads, columns_of
from labox_orm.upkeep import Progress


def derivation_behind(target: object, source: object, convert: object) -> Derivation | None:
    """Return what a target of `backfill` is derived by, if it is."""
    if not isinstance(target, QueryableAttribute):
        return None
    mapper = target.parent.mapper
    if (derivation := derivations_of(mapper).get(target.key)) is None:
        return None
    mapper.registry.configure(cascade=True)
    is_its = isinstance(source, QueryableAttribute) and source.key == derivation.source
    if convert or not (is_its and mapper.isa(source.parent.mapper)):  # type: ignore[attr-defined]
        raise InvalidOptionError(
            f"{target} is derived from {mapper.class_.__name__}.{derivation.source}. Give backfill "
            "that as the source, and no function to convert with."
        )
    return derivation


def fill_derived(
    engine: sa.Engine,
    derivation: Derivation,
    mapper: Mapper[Any],
    overwrite: bool,
    registry: Registry,
    progress: Progress | None,
) -> BackfillReport:
    rows = _DerivedRows(engine, mapper, derivation, overwrite, registry)
    for refs in rows.walk("filling", progress):
        busy = rows.fill(refs)
        for pause in PAUSES:
            if busy:
                time.sleep(pause)
                busy = rows.fill_again(busy)
        message = "The row was locked or changed each time that it was tried. Run backfill again."
        rows.problems += (row_problem(key, message) for key in busy)
    problems = (*rows.problems, *rows.problem_if_hidden("backfill"))
    return BackfillReport(
        rows_filled=rows.done[False], rows_empty=rows.done[True], problems=problems
    )


class _DerivedRows(Rows):
    def __init__(
        self,
        engine: sa.Engine,
        mapper: Mapper[Any],
        derivation: Derivation,
        overwrite: bool,
        registry: Registry,
    ) -> None:
        self._derivation, self._registry = derivation, registry
        self.problems: list[RowProblem] = []
        self.done = Counter[bool]()
        """How many rows have been written, by whether they are NULL."""
        source = columns_of(mapper)[derivation.source]
        ref, is_empty = source.column, derivation.column.is_(None)
        wanted = ref.is_not(None) | ~is_empty if overwrite else ref.is_not(None) & is_empty
        super().__init__(
            engine, mapper, source, unindexed(wanted), state=ref, size=stored_size(ref)
        )

    def fill_again(self, keys: list[Key]) -> list[Key]:
        return [key for refs in self.batches(key_in(self._keys, keys)) for key in self.fill(refs)]

    def fill(self, refs: dict[Key, Any]) -> list[Key]:
        """Return the rows that others have locked or changed. Halve a batch that a row spoils."""

        def at_once() -> tuple[dict[Key, Any], set[Key]]:
            with transaction(self.engine, self._registry) as session:
                changes = self.derive(session, refs, self._derivation)
                PendingUploads.of(session).take_write_lock(session.connection())
                return changes, set(self.update(session.connection(), changes, refs))

        try:
            changes, written = reconnecting(at_once)
        except (StorageError, BusyError, SchemaError):
            raise
        except LaboxError as error:
            items = list(refs.items())
            if len(items) == 1:
                self.problems.append(row_problem(items[0][0], error))
                return []
            middle = len(items) // 2
            return self.fill(dict(items[:middle])) + self.fill(dict(items[middle:]))
        self.done.update(changes[key][self._derivation.column] is None for key in written)
        return [key for key in refs if key not in written]
