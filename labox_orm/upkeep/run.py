"""What the steps of one run share: its database, its storages, its progress and its findings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from sqlalchemy import Engine, func, select

from labox_orm.core import BusyError, InvalidOptionError, LaboxError, Registry, Storage, type_name
from labox_orm.db import Database, Query, check_home, connect, database_id
from labox_orm.storages import default_registry
from labox_orm.upkeep.reports import Problem, Progress

# After so many failures in a row a storage is taken to be down, as each may cost a timeout.
MAX_FAILURES = 20


@contextmanager
def start(
    caller: str,
    engine: Engine,
    registry: Registry | None,
    progress: Progress | None,
    *,
    refuse_clone: bool,
) -> Iterator[Run]:
    """Check the arguments and the tables. With `refuse_clone`, refuse a clone of the database."""
    if not isinstance(registry, Registry | None):
        raise InvalidOptionError(f"registry must be a Registry, not {type_name(type(registry))}.")
    if progress is not None and not callable(progress):
        raise InvalidOptionError("progress must be a function of a step, a count and a total.")
    with connect(engine, caller) as database:
        with database.reading() as connection:
            if refuse_clone:
                check_home(connection)
            found = database_id(connection)
        yield Run(database, found, registry or default_registry(), progress)


class Run:
    def __init__(
        self, database: Database, database_id: UUID, registry: Registry, progress: Progress | None
    ) -> None:
        self.database = database
        self.database_id = database_id
        self.registry = registry
        self.storages = registry.storages
        self.counts: Counter[str] = Counter()
        """By the names of the report's fields."""
        self.problems: dict[Problem, None] = {}
        """In order, and each only once."""
        self._failures: Counter[str] = Counter()
        self._progress = progress
        self._step, self._done = "", 0
        self._total: int | None = None

    @staticmethod
    def now() -> datetime:
        return datetime.now(UTC)

    @contextmanager
    def step(self, name: str, items: Query | None = None) -> Iterator[None]:
        """Enclose one pass over `items`. A lock that is held for too long ends it early."""
        self._step, self._done, self._total = name, 0, None
        try:
            if self._progress and items is not None:
                self._total = self.count(items)
            self.advance(0)
            yield
        except BusyError as error:
            self.report(Problem("busy", f"Not all {name} were dealt with. {error}"))

    def count(self, query: Query) -> int | None:
        with self.database.reading() as connection:
            return connection.scalar(select(func.count()).select_from(query.subquery()))

    def advance(self, count: int) -> None:
        self._done += count
        if self._progress:
            total = None if self._total is None else max(self._total, self._done)
            self._progress(self._step, self._done, total)

    def report(self, problem: Problem) -> None:
        self.problems[problem] = None

    def findings(self) -> dict[str, Any]:
        return {**self.counts, "problems": tuple(self.problems)}

    def is_up(self, storage_name: str) -> bool:
        return self._failures[storage_name] < MAX_FAILURES

    def succeeded(self, storage: Storage) -> None:
        if self.is_up(storage.name):
            self._failures[storage.name] = 0

    def failed(
        self, storage: Storage, key: str, error: Exception, manifest_id: UUID | None = None
    ) -> None:
        if not self.is_up(storage.name):
            return
        self._failures[storage.name] += 1
        reason = str(error) if isinstance(error, LaboxError) else f"{error!r:.2000}"
        message = f"Skipped {key!r} of storage {storage.name!r}. {reason}"
        if not self.is_up(storage.name):
            message += (
                f" After {MAX_FAILURES} failures in a row, the other objects of "
                f"{storage.name!r} were skipped."
            )
        self.report(Problem("storage", message, manifest_id, None, storage.name, key))
