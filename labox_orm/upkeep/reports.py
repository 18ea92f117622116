"""What the upkeep functions return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias
from uuid import UUID

Progress: TypeAlias = Callable[[str, int, int | None], object]
"""Called with a step's name, how many items of it are done, and their total if that is known."""


@dataclass(frozen=True, slots=True)
class Problem:
    """Something that needs an operator. Fields that do not apply are None.

    Examples:
        >>> from pathlib import Path
        >>> next(Path("blobs").rglob("*.pack")).unlink()
        >>> [(problem.kind, problem.content_key) for problem in verify(engine).problems]
        [('missing', 'body')]
    """

    kind: Literal["missing", "corrupt", "storage", "unregistered", "unprotected", "busy"]
    """`missing` and `corrupt` are damage, `storage` a storage that failed, `unregistered` one
    that the registry lacks, `unprotected` a column without its foreign key, and `busy` work that
    other transactions blocked, which the next run does."""
    message: str
    manifest_id: UUID | None = None
    content_key: str | None = None
    storage_name: str | None = None
    key: str | None = None
    """The object's key, relative to the root of its storage."""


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
    packs_rewritten: int = 0
    bytes_freed: int = 0
    """The size of the objects removed. Orphans are not counted."""
    bytes_written: int = 0
    """The size of the packs that replace those rewritten."""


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
