"""What the steps of one run share: its database, its storages, its progress and its findings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import ColumnElement, Connection, Engine, func, select

from labox_orm import db
from labox_orm.core import (
    INLINE,
    BusyError,
    ConfigurationError,
    InvalidOptionError,
    LaboxError,
    Registry,
    Storage,
    type_name,
)
from labox_orm.storages import default_registry
from labox_orm.upkeep.ownership import own_prefixes
from labox_orm.upkeep.references import References
from labox_orm.upkeep.reports import Problem, Progress
from labox_orm.upkeep.survey import Survey

# After so many failures in a row a storage is taken to be down, as each may cost a timeout.
MAX_FAILURES = 20
ACCEPTABLE = ("inconsistent", "misplaced", "unmirrored", "clock", "unprotected", "inherited")
"""The kinds of problem that `despite` can name."""


class Shard(NamedTuple):
    """A share of the work, by the last byte of an id, which also names an object's folder."""

    number: int = 0
    total: int = 1

    def has(self, some_id: UUID) -> bool:
        return (some_id.int & 255) % self.total == self.number

    @property
    def folders(self) -> list[str]:
        if self.total == 1:
            return [""]
        return [f"{byte:02x}/" for byte in range(self.number, 256, self.total)]


@contextmanager
def start(
    caller: str,
    engine: Engine,
    registry: Registry | None,
    progress: Progress | None,
    *,
    refuse_clone: bool,
    shard: tuple[int, int] | None = None,
    despite: Collection[str] = (),
) -> Iterator[Run]:
    """Check the arguments and the tables. With `refuse_clone`, refuse a clone of the database."""
    if not isinstance(registry, Registry | None):
        raise InvalidOptionError(f"registry must be a Registry, not {type_name(type(registry))}.")
    if progress is not None and not callable(progress):
        raise InvalidOptionError("progress must be a function of a step, a count and a total.")
    share, accepted = _checked_shard(shard), _checked_kinds(despite)
    with db.connect(engine, caller) as database:
        database.ask(db.refuse_row_security)
        run = Run(database, registry or default_registry(), progress, share, accepted)

        def check(connection: Connection) -> None:
            if refuse_clone:
                db.check_home(connection)
            if db.database_id(connection) != run.database_id:
                raise ConfigurationError(
                    f"{caller} lost its connection, and the new one has reached a database with "
                    "another id. Check the URL, and run it again."
                )
            if caller != "verify" and any(len(it._with_mirror) > 1 for it in run.storages.values()):
                db.require_version(connection, 2, "A mirror")

        database.ask(check)
        database.on_reconnect = check
        yield run


def _checked_shard(shard: object) -> Shard:
    match shard:
        case None:
            return Shard()
        case (int(number), int(total)) if 0 <= number < total <= 256:
            return Shard(number, total)
    raise InvalidOptionError(
        f"A shard is (i, n), with i from 0 to n - 1 and n at most 256, not {shard!r:.80}."
    )


def _checked_kinds(despite: Any) -> frozenset[str]:
    kinds = despite if isinstance(despite, list | tuple | set | frozenset) else [despite]
    if unknown := [kind for kind in kinds if kind not in ACCEPTABLE]:
        raise InvalidOptionError(f"despite takes {', '.join(ACCEPTABLE)}, not {unknown[0]!r:.80}.")
    return frozenset(kinds)


class Run:
    def __init__(
        self,
        database: db.Database,
        registry: Registry,
        progress: Progress | None,
        shard: Shard,
        despite: frozenset[str],
    ) -> None:
        self.database, self.shard, self.despite = database, shard, despite
        self.registry = registry
        self.storages = {name: it for name, it in registry.storages.items() if name != INLINE}
        """Those that have objects."""
        self.database_id, version = database.ask(db.identify)
        self.survey = Survey(database, version, database.ask(own_prefixes))
        self.counts: Counter[str] = Counter()
        """By the names of the report's fields."""
        self.problems: dict[Problem, None] = {}
        """In order, and each only once."""
        self.has_refused = False
        self.unregistered: set[str] = set()
        self._failures: Counter[Storage] = Counter()
        self._progress = progress
        self._step, self._done = "", 0
        self._items: db.Query | None = None
        self._total: int | None = None

    @staticmethod
    def now() -> datetime:
        return datetime.now(UTC)

    @cached_property
    def references(self) -> References:
        return References(self.database, self.survey)

    def owns(self, key: str) -> bool:
        return key.startswith(self.survey.prefixes)

    @contextmanager
    def step(self, name: str, items: db.Query | None = None) -> Iterator[None]:
        """Enclose one pass over `items`. A lock that is held for too long ends it early."""
        self._step, self._done, self._items, self._total = name, 0, items, None
        try:
            if self._progress and items is not None:
                self._total = self.count(items)
            self.advance(0)
            yield
        except BusyError as error:
            self.report(Problem("busy", f"Not all {name} were dealt with. {error}"))

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Enclose the checks before a removal. What cannot be checked is not trusted."""
        try:
            yield
        except BusyError as error:
            self.has_refused = True
            self.report(Problem("busy", f"Nothing was removed. {error}"))

    def over(self, windows: Iterable[db.Window], key: ColumnElement[UUID]) -> Iterator[db.Window]:
        """Yield the windows, and advance by the step's items in each."""
        for window in windows:
            items = self._items if self._progress else None
            count = 0 if items is None else self.count(items.where(window.has(key)))
            yield window
            if count:
                self.advance(count)

    def count(self, query: db.Query) -> int:
        count: int = self.database.read(select(func.count()).select_from(query.subquery()))[0][0]
        return count

    def advance(self, count: int) -> None:
        self._done += count
        if self._progress:
            total = None if self._total is None else max(self._total, self._done)
            self._progress(self._step, self._done, total)

    def report(self, problem: Problem) -> None:
        if problem.kind not in self.despite:
            self.problems[problem] = None

    def refuse(self, problem: Problem) -> None:
        """Report a reason to remove nothing, unless the operator has accepted its kind."""
        self.has_refused |= problem.kind not in self.despite
        way_on = f"To go on all the same, add `--despite {problem.kind}`."
        self.report(replace(problem, message=f"Nothing was removed. {problem.message} {way_on}"))

    def findings(self) -> dict[str, Any]:
        return {**self.counts, "problems": tuple(self.problems)}

    def is_up(self, storage: Storage) -> bool:
        return self._failures[storage] < MAX_FAILURES

    def succeeded(self, storage: Storage) -> None:
        if self.is_up(storage):
            self._failures[storage] = 0

    def failed(
        self, name: str, copy: Storage, key: str, error: Exception, manifest_id: UUID | None = None
    ) -> None:
        """Report a failure of the storage of this name, or of its mirror."""
        if not self.is_up(copy):
            return
        self._failures[copy] += 1
        message = f"Skipped {key!r} of {self.describe(name, copy)}. {_reason(error)}"
        if not self.is_up(copy):
            message += f" After {MAX_FAILURES} failures in a row, its other objects were skipped."
        self.report(Problem("storage", message, manifest_id, None, name, key, copy.location))

    def give_up(self, storage: Storage, copy: Storage, error: Exception) -> None:
        """Leave a storage alone, as it or its mirror could not be checked."""
        self._failures[storage] = self._failures[copy] = MAX_FAILURES
        message = (
            f"The objects of {storage.name!r} were left alone, as "
            f"{self.describe(storage.name, copy)} could not be checked. {_reason(error)}"
        )
        self.report(Problem("storage", message, storage_name=storage.name, location=copy.location))

    def describe(self, name: str, copy: Storage) -> str:
        subject = "storage" if self.storages.get(name) is copy else "the mirror of"
        return f"{subject} {name!r}" + (f" at {copy.location!r}" if copy.location else "")


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, LaboxError) else f"{error!r:.2000}"
