"""Putting back missing and damaged objects, from their other copy or from a backup.

An object is put back under its own key. A write replaces it in one step or not at all, and its
source withholds the last bytes unless the hash is right, so a repair that fails changes nothing. A
pack is put together from whichever copies have each content sound. What no content uses has no
hash, and is not copied: it may have been erased since.
"""

from __future__ import annotations

import logging
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace

from sqlalchemy import Engine

from labox_orm import db
from labox_orm.core import LaboxError, Registry, Storage, StorageLocation
from labox_orm.storages import open_storage
from labox_orm.store import Damage, Extent
from labox_orm.upkeep.damage import Findings, check_copies, is_sound, record, report_damage
from labox_orm.upkeep.distrust import absent_mirrors, find_lack, report_contradictions
from labox_orm.upkeep.inline import sound_contents
from labox_orm.upkeep.lineage import find_by_hash, relatives
from labox_orm.upkeep.moving import relocate
from labox_orm.upkeep.objects import (
    OBJECTS,
    USED_OBJECTS,
    StoredObject,
    check,
    delete,
    for_each,
    pieces,
    read,
    walk,
)
from labox_orm.upkeep.patching import overwrite, read_raw, while_locked
from labox_orm.upkeep.reports import Problem, Progress, RepairReport
from labox_orm.upkeep.run import Run, start

log = logging.getLogger("labox_orm")


def repair(
    engine: Engine,
    source: StorageLocation | None = None,
    *,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> RepairReport:
    """Check every object as `verify` does, and put back those that are missing or damaged.

    It mends a storage from its mirror and the mirror from the storage, and fills a mirror that was
    added later. It writes only bytes whose hash it has checked, and can be interrupted.

    Args:
        engine: A sync engine.
        source: A backup of the storage, as a folder, a URL or a `Storage`. It is only read.
        registry: Has the storages. If omitted, the default one.
        progress: Called with the step ("objects"), a count and a total.

    Raises:
        InvalidOptionError: If `source` is no location.
        SchemaError: If a storage has a mirror, and the tables are of version 1.

    Examples:
        >>> import pathlib, shutil
        >>> _ = shutil.copytree("blobs", "backup")
        >>> next(pathlib.Path("blobs").rglob("*.pack")).unlink()
        >>> repair(engine, "./backup").objects_repaired
        1
    """
    backups = [] if source is None else [open_storage(source)]
    with (
        start("repair", engine, registry, progress, refuse_clone=False) as run,
        run.step("objects", USED_OBJECTS),
    ):
        backups = [it for it in backups if _answers(run, it)]
        _warn_if_misplaced(run)
        for group in walk(run, USED_OBJECTS):
            _Repair(run, backups, check_copies(run, group)).carry_out()
        for _ in sound_contents(run):  # It has no other copy, but damage must not pass for mended.
            pass
        for problem in absent_mirrors(run):
            run.report(problem)
        report_contradictions(run)
    return RepairReport(**run.findings())


def _warn_if_misplaced(run: Run) -> None:
    """An empty location is filled, as it may be a new disk. But it may also be a mistyped one."""
    for storage in run.storages.values():
        for copy in storage._with_mirror if storage.name in run.survey.objects("present") else ():
            if isinstance(lack := find_lack(run, storage, copy), str):
                log.warning("%s It is being filled: if it is the wrong one, empty it again.", lack)


def _answers(run: Run, backup: Storage) -> bool:
    """Ask once, or its failures would count as the storage's, and end the repair from a mirror."""
    try:
        backup.size(f"{run.database_id.hex}/probe")
    except Exception as error:
        reason = error if isinstance(error, LaboxError) else f"It failed with {error!r:.2000}."
        message = f"The backup at {backup.location or backup!r} was not used. {reason}"
        run.report(Problem("storage", message, location=backup.location))
        return False
    return True


@dataclass
class _Repair:
    """The repair of one group of objects."""

    run: Run
    backups: list[Storage]
    found: dict[StoredObject, Findings]

    def carry_out(self) -> None:
        run, found = self.run, self.found
        run.counts["objects_checked"] += sum(map(bool, found.values()))
        damaged = [one for one, findings in found.items() if any(findings.values())]
        # Such an object is sound, and only has yet to be copied to the mirror.
        is_new = {one: not one.mirrored and not found[one].get(one.storage) for one in damaged}
        for one in self._under_new_keys([it for it in damaged if not self._can_keep_key(it)]):
            del found[one]
        for position in (0, 1):
            self._in_place(
                [it for it in damaged if it in found and self._can_keep_key(it)], position
            )

        for one in damaged:
            if one not in found or not any(found[one].values()):
                run.counts["objects_mirrored" if is_new[one] else "objects_repaired"] += 1
            else:
                report_damage(run, one, found[one], self._advice(one))
        sound = [one for one in found if is_sound(one, found[one])]
        record(run, "damaged", False, sound)
        record(run, "damaged", True, [one for one in found if found[one].get(one.storage)])
        record(run, "mirrored", True, [one for one in sound if len(found[one]) > 1])

    def _can_keep_key(self, one: StoredObject) -> bool:
        damages = ((copy, it) for copy, it in self.found[one].items() if it)
        return all(copy.can_replace or damage.kind == "missing" for copy, damage in damages)

    def _sources(self, one: StoredObject) -> list[Storage]:
        """Return the copies that could be reached, the sound ones first, and then the backup."""
        findings = self.found[one]
        return [*sorted(findings, key=lambda copy: bool(findings[copy])), *self.backups]

    def _sound_source(self, one: StoredObject) -> Storage | None:
        known = [copy for copy, damage in self.found[one].items() if damage is None]
        return next((it for it in self._sources(one) if it in known or _is_sound(one, it)), None)

    def _in_place(self, objects: list[StoredObject], position: int) -> None:
        """Mend the copy in the storage (0) or in the mirror (1)."""
        run = self.run
        targets = {
            replace(one, storage=copy): one
            for one in objects
            for copy in one.storage._with_mirror[position : position + 1]
            if self.found[one].get(copy)
        }

        def mend(target: StoredObject) -> None:
            if target.is_pack:
                _mend_pack(target, self._sources(targets[target]))
            elif (source := self._sound_source(targets[target])) is not None:
                with closing(read(target, source)) as chunks:
                    target.storage.write(
                        target.key, chunks, size=target.size, content_type=target.content_type
                    )
            check(target)

        results = [
            *while_locked(run, mend, [it for it in targets if it.is_pack]),
            *for_each(run, mend, whole := [it for it in targets if not it.is_pack]),
        ]
        for target, damage in results:
            if damage is None or target.is_pack:
                self.found[targets[target]][target.storage] = damage
            run.counts["bytes_written"] += 0 if damage else target.size
        # What `collect` or `erase` has removed meanwhile must not come back.
        rows = run.database.read_among(OBJECTS, db.blobs.c.id, (it.id for it in whole))
        kept = {row.id for row in rows}
        delete(run, [it for it in whole if it.id not in kept and run.owns(it.key)])

    def _under_new_keys(self, objects: list[StoredObject]) -> Iterator[StoredObject]:
        """Give new objects to the contents of those that their storage cannot replace."""

        def can_be_had(one: StoredObject) -> bool:
            if one.is_pack:
                return len(_sound_contents(one, self._sources(one))) == len(one.extents)
            return self._sound_source(one) is not None

        def chunks(one: StoredObject) -> Generator[bytes, None, None]:
            if one.is_pack:
                sound = _sound_contents(one, self._sources(one))
                yield b"".join(sound[extent] for extent in one.extents)
            else:
                yield from read(one, self._sound_source(one))

        ready = [one for one, result in for_each(self.run, can_be_had, objects) if result is True]
        for one, _ in relocate(self.run, ready, source=chunks):
            self.run.counts["bytes_written"] += one.used_size
            yield one

    def _advice(self, one: StoredObject) -> str:
        if None in self.found[one].values():
            return f"{one.key!r} could not be put back from the other copy. Run this again."
        if len(self.found[one]) < len(one.storage._with_mirror):
            return f"Run this again once the other copy of {one.key!r} can be reached."
        if not self.backups:
            return f"Give a backup that has {one.key!r} with --source, or assign a new value."
        where = self.backups[0].location or self.backups[0]
        return f"{one.key!r} could not be put back from {where!r}. Check that, or try another."


def _is_sound(one: StoredObject, source: Storage) -> bool:
    with suppress(Damage):
        for _ in pieces(one, source):
            pass
        return True
    return False


def _sound_contents(pack: StoredObject, sources: list[Storage]) -> dict[Extent, bytes]:
    sound: dict[Extent, bytes] = {}
    for source in sources:
        wanted = replace(pack, extents=[it for it in pack.extents if it not in sound])
        parts: dict[Extent, list[bytes]] = {it: [] for it in wanted.extents}
        with suppress(Damage):
            for extent, piece in pieces(wanted, source):
                parts[extent].append(piece)
        # The last piece of a content comes only if its hash is right.
        joined = {extent: b"".join(found) for extent, found in parts.items()}
        sound.update((extent, data) for extent, data in joined.items() if len(data) == extent.size)
    # A backup from before `collect` rewrote the pack has its contents under another key.
    for source in sources:
        missing = replace(pack, extents=[it for it in pack.extents if it not in sound])
        for key in relatives(source.keys, pack, [pack.key[:33]]) if missing.extents else ():
            if key != pack.key:
                sound.update(find_by_hash(missing, read_raw(source, key) or b""))
    return sound


def _mend_pack(target: StoredObject, sources: list[Storage]) -> None:
    if not target.extents:  # Its contents have moved meanwhile, and readers are to follow them.
        return
    sound = _sound_contents(target, sources)
    before = read_raw(target.storage, target.key)
    data = bytearray(before or b"")
    for extent in (it for it in sound if it.size):
        data.extend(bytes(max(extent.offset + extent.size - len(data), 0)))
        data[extent.offset : extent.offset + extent.size] = sound[extent]
    if len(sound) == len(target.extents):
        overwrite(target.storage, target.key, data[: target.size].ljust(target.size, b"\0"))
    elif data != (before or b"") and target.storage.can_replace:
        overwrite(target.storage, target.key, data)
