"""What the upkeep functions return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias
from uuid import UUID

Progress: TypeAlias = Callable[[str, int, int | None], object]
"""Called with a step's name, how many items of it are done, and their total if that is known."""


class AffectedRow(NamedTuple):
    """A row of the application that a `Problem` affects.

    Examples:
        >>> from pathlib import Path
        >>> next(Path("blobs").rglob("*.pack")).unlink()
        >>> verify(engine).problems[0].rows
        (AffectedRow(table='runs', column='trial', primary_key=1),)
    """

    table: str
    """With its schema, if that is not the one of the labox tables."""
    column: str
    primary_key: Any
    """As the database's driver gives it: a tuple if it has several columns, None if it has none."""


@dataclass(frozen=True, slots=True)
class Problem:
    """Something that needs an operator. Fields that do not apply are None.

    Examples:
        >>> from pathlib import Path
        >>> next(Path("blobs").rglob("*.pack")).unlink()
        >>> [(problem.kind, problem.content_key) for problem in verify(engine).problems]
        [('missing', 'body')]
    """

    kind: Literal[
        "missing",
        "corrupt",
        "storage",
        "unregistered",
        "unprotected",
        "busy",
        "inconsistent",
        "misplaced",
        "unmirrored",
        "clock",
        "inherited",
        "left",
    ]
    """[Running in production](production.md#problems) explains each."""
    message: str
    manifest_id: UUID | None = None
    content_key: str | None = None
    storage_name: str | None = None
    key: str | None = None
    """The object's key, relative to the root of its storage."""
    location: str | None = None
    """That of the storage, or of its mirror if the fault is only there."""
    rows: tuple[AffectedRow, ...] = field(default=(), hash=False)
    """The rows whose values, or kept earlier versions, are affected."""
    manifest_ids: tuple[UUID, ...] = field(default=(), hash=False)
    """Every manifest that a damaged object affects. `manifest_id` is one of them."""


@dataclass(frozen=True, kw_only=True)
class Report:
    problems: tuple[Problem, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems


@dataclass(frozen=True, kw_only=True)
class CollectReport(Report):
    """What `collect` did, or in a dry run would have done.

    Examples:
        >>> report = collect(engine, dry_run=True)
        >>> report.ok, report.bytes_freed
        (True, 0)
    """

    dry_run: bool = False
    manifests_removed: int = 0
    manifests_waiting: int = 0
    """Unreferenced, but for less than the grace."""
    objects_removed: int = 0
    orphans_removed: int = 0
    """Objects and fragments without a row, as crashed writers leave them."""
    orphans_waiting: int = 0
    """Those that have been seen for less than the grace. Many are the sign of a wrong restore."""
    packs_rewritten: int = 0
    bytes_freed: int = 0
    """The size of the objects removed. Orphans are not counted."""
    bytes_written: int = 0
    """The size of the packs that replace those rewritten."""
    objects_inherited: int = 0
    """Objects from before a plain `labox-orm claim`, which are read but never removed."""


@dataclass(frozen=True, kw_only=True)
class VerifyReport(Report):
    """What `verify` checked.

    Examples:
        >>> verify(engine)
        VerifyReport(problems=(), quick=False, contents_checked=1, ...)
    """

    quick: bool = False
    contents_checked: int = 0
    objects_checked: int = 0
    bytes_read: int = 0


@dataclass(frozen=True, kw_only=True)
class MoveReport(Report):
    """What `move` did.

    Examples:
        >>> from labox_orm.builtin import FileStorage
        >>> old, new = FileStorage("./blobs"), FileStorage("./archive", name="archive")
        >>> move(engine, old.name, "archive", registry=Registry(storages=[old, new]))
        MoveReport(problems=(), contents_moved=1, objects_moved=1, bytes_moved=...)
    """

    contents_moved: int = 0
    objects_moved: int = 0
    bytes_moved: int = 0


@dataclass(frozen=True, kw_only=True)
class RepairReport(Report):
    """What `repair` did. Its problems are what it could not put right.

    Examples:
        >>> repair(engine)
        RepairReport(problems=(), objects_checked=1, objects_repaired=0, objects_mirrored=0, ...)
    """

    objects_checked: int = 0
    objects_repaired: int = 0
    objects_mirrored: int = 0
    """Objects that a mirror, which was added later, has got for the first time."""
    bytes_written: int = 0


@dataclass(frozen=True, kw_only=True)
class EraseReport(Report):
    """What `erase` did. Its problems are what it had to leave.

    Examples:
        >>> manifest = save(session, "Ada's address")
        >>> session.commit()
        >>> erase(engine, manifest)
        EraseReport(problems=(), manifests_removed=1, objects_removed=1, packs_rewritten=0, ...)
    """

    manifests_removed: int = 0
    objects_removed: int = 0
    packs_rewritten: int = 0
    """Packs in which the bytes were overwritten with zeros."""
    bytes_erased: int = 0
    """The size of the contents, however many copies they had."""
