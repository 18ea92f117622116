"""Checking stored bytes against their rows."""

from __future__ import annotations

from collections import Counter

from sqlalchemy import Engine

from labox_orm.core import Registry
from labox_orm.upkeep.damage import check_copies, is_sound, record, report_damage
from labox_orm.upkeep.distrust import absent_mirrors, report_contradictions
from labox_orm.upkeep.inline import sound_contents
from labox_orm.upkeep.objects import USED_OBJECTS, StoredObject, walk
from labox_orm.upkeep.reports import Problem, Progress, VerifyReport
from labox_orm.upkeep.run import Run, start


def verify(
    engine: Engine,
    *,
    quick: bool = False,
    shard: tuple[int, int] | None = None,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> VerifyReport:
    """Read and hash every content, and report those that are missing or changed.

    A storage's mirror is checked too, and so is that each row's manifest exists. A damaged object
    is one problem, and is marked so that saving its value again writes a new one.

    Args:
        engine: A sync engine.
        quick: Check only that each object is present, at its size.
        shard: `(i, n)` checks one of `n` shares, from 0, for several processes or machines.
        registry: Has the storages. If omitted, the default one.
        progress: Called with the step ("objects"), a count and a total.

    Raises:
        SchemaError: If the database lacks the library's tables. Damage is reported, not raised.

    Examples:
        >>> verify(engine).ok
        True
    """
    with (
        start("verify", engine, registry, progress, refuse_clone=False, shard=shard) as run,
        run.step("objects", USED_OBJECTS),
    ):
        unmirrored: Counter[str] = Counter()
        for group in walk(run, USED_OBJECTS):
            unmirrored.update(one.storage_name for one in _verify(run, group, quick=quick))
        for sound in sound_contents(run, quick=bool(quick)):
            run.counts.update(
                contents_checked=len(sound), bytes_read=sum(len(it) for _, it in sound)
            )
            run.advance(0)
        for name, count in unmirrored.items():
            message = (
                f"The mirror of {name!r} has never had {count} of its objects. `labox-orm repair` "
                "copies them there."
            )
            run.report(Problem("unmirrored", message, storage_name=name))
        for problem in absent_mirrors(run):
            run.report(problem)
        if run.shard.number == 0:
            report_contradictions(run)
    return VerifyReport(quick=bool(quick), **run.findings())


def _verify(run: Run, group: list[StoredObject], *, quick: bool) -> list[StoredObject]:
    """Check the objects, and return those that a mirror has yet to get."""
    sound, damaged, unmirrored = [], [], []
    for one, findings in check_copies(run, group, quick=quick).items():
        size = 0 if quick else one.size * list(findings.values()).count(None)
        if findings:
            run.counts.update(
                objects_checked=1, contents_checked=one.content_count, bytes_read=size
            )
        if is_sound(one, findings):
            sound.append(one)
        for mirror in () if one.mirrored else one.storage._with_mirror[1:]:
            if (damage := findings.get(mirror)) and damage.kind == "missing":
                del findings[mirror]
                unmirrored.append(one)
        if any(findings.values()):
            damaged.append(one)
            report_damage(run, one, findings)
    record(run, "damaged", True, damaged)
    if not quick:  # The right size does not prove a repair.
        record(run, "damaged", False, sound)
    return unmirrored
