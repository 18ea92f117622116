"""Removing chosen values now, without shortening the grace of any other.

Here alone bytes go before rows: the rows are how a run that was interrupted finds the rest. For
each batch of manifests, from the oldest on:

1. Their bytes are taken out of the old objects that `collect` and `move` have replaced.
2. One transaction locks the manifests and their blobs, removes or blanks the bytes that no live
   value shares, and deletes the rows. If a storage fails, it is rolled back and the run ends.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from uuid import UUID

from sqlalchemy import Connection, Engine, inspect

from labox_orm import db
from labox_orm.core import (
    INLINE,
    BusyError,
    ConfigurationError,
    InvalidOptionError,
    Registry,
    type_name,
)
from labox_orm.store import Extent, ManifestRecord
from labox_orm.upkeep.collection.manifests import remove_manifests
from labox_orm.upkeep.distrust import check_storages, check_tables
from labox_orm.upkeep.inline import INLINE_CONTENTS, copies_of, report_old_objects
from labox_orm.upkeep.leftovers import (
    derived_from,
    erase_old_copies,
    report_collected,
    report_old_versions,
    rewritten_from,
)
from labox_orm.upkeep.moving import relocate
from labox_orm.upkeep.objects import (
    CONTENTS,
    OBJECTS,
    StoredObject,
    attempts,
    delete_copies,
    extent_of,
    look_up,
    outcomes,
)
from labox_orm.upkeep.patching import blank
from labox_orm.upkeep.reachability import MANIFESTS, Reachability
from labox_orm.upkeep.reports import EraseReport, Problem, Progress
from labox_orm.upkeep.run import Run, start

# On SQLite the locks stop all writers, so they are held for only so many manifests at a time.
_BATCH_SIZE = 50


def erase(
    engine: Engine,
    *manifests: ManifestRecord | UUID | str,
    despite: Collection[str] = (),
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> EraseReport:
    """Remove manifests now, with their earlier versions, derived values and all their bytes.

    Delete or change the rows that refer to them first. The report's problems are what had to be
    left: bytes that a live value shares, or old versions in a versioned bucket.

    Args:
        engine: A sync engine, whose user may read every table that refers to manifests.
        *manifests: Refs, records or ids.
        despite: Kinds of problem that you accept, as for `collect`.
        registry: Has the storages. If omitted, the default one.
        progress: Called with the step ("manifests"), a count and a total.

    Raises:
        ConfigurationError: If a row still refers to one of them, or the database is a clone.
            Nothing is removed then.

    Examples:
        >>> ref = session.scalar(select(Run.trial).where(Run.id == 1))
        >>> session.delete(session.get(Run, 1))
        >>> session.commit()
        >>> erase(engine, ref).manifests_removed
        1
    """
    ids = list(dict.fromkeys(map(_id_of, manifests)))
    with start("erase", engine, registry, progress, refuse_clone=True, despite=despite) as run:
        erasure = None
        with run.checking():
            _refuse_if_referenced(run, ids)
            check_tables(run)
            check_storages(run)
            erasure = _Erasure(run, Reachability(run))
        if erasure and not run.has_refused:
            with run.step("manifests"):
                erasure.carry_out(ids)
    return EraseReport(**run.findings())


def _id_of(manifest: object) -> UUID:
    if isinstance(manifest, ManifestRecord):
        manifest = (inspect(manifest).identity or (manifest.id,))[0]
    if isinstance(manifest, UUID):
        return UUID(int=manifest.int)
    try:
        return UUID(manifest)  # type: ignore[arg-type]
    except (AttributeError, TypeError, ValueError):
        # The argument is not shown: it may be the very value that is to be erased.
        raise InvalidOptionError(
            f"erase() takes the refs, records or ids of manifests, and got a "
            f"{type_name(type(manifest))} that is none. `select(Run.trial)` gives a row's ref."
        ) from None


def _refuse_if_referenced(run: Run, ids: list[UUID]) -> None:
    references = run.references
    for column in (*references.keyed, *references.keyless):
        if column not in references.visible:
            raise ConfigurationError(
                f"Nothing was erased, as {str(column)!r} may refer to the manifests, and cannot be "
                "read. Connect as a user who may, and to whom no row-level security applies."
            )
    for row, manifest_id in references.rows_and_ids(ids):
        raise ConfigurationError(
            f"Nothing was erased, as the row {row.primary_key!r:.200} of {row.table}.{row.column} "
            f"refers to manifest {manifest_id}. Delete or change that row, and commit, first."
        )


def _refuse_if_inherited(run: Run, ids: list[UUID]) -> None:
    query = CONTENTS.join_from(db.contents, db.blobs).where(~run.survey.is_own)
    found = run.database.read_among(query, db.contents.c.manifest_id, ids)
    if found:
        message = (
            f"Manifest {found[0].manifest_id} has bytes from before `labox-orm claim`, which this "
            "database never removes. If the original is out of use for good, run `labox-orm claim "
            "--take-over` first. Otherwise erase them there, and only the rows here."
        )
        run.refuse(Problem("inherited", message, found[0].manifest_id))


@dataclass
class _Plan:
    """What is to become of one object."""

    to_erase: set[Extent] = field(default_factory=set)
    to_keep: set[Extent] = field(default_factory=set)
    shared: dict[UUID, db.AnyRow] = field(default_factory=dict)
    """The live manifests that keep some of the bytes, each with the content that shares them."""
    unneeded: set[UUID] = field(default_factory=set)
    """Other manifests that share the erased bytes, and only wait for `collect`."""


@dataclass
class _Erasure:
    run: Run
    reachability: Reachability
    doomed: set[UUID] = field(default_factory=set)

    def carry_out(self, ids: list[UUID]) -> None:
        ordered = [it for level in reversed(list(self._history(ids))) for it in level]
        _refuse_if_inherited(self.run, ordered)
        for batch in () if self.run.has_refused else db.batches(ordered, _BATCH_SIZE):
            if not self._erase(batch):
                return
            self.run.advance(len(batch))

    def _history(self, ids: list[UUID]) -> Iterator[list[UUID]]:
        """Yield the manifests, then their predecessors and so on, up to any that a row has."""
        run, named = self.run, set(ids)
        while ids:
            rows = run.database.read_among(MANIFESTS, db.manifests.c.id, ids)
            found = {row.id for row in rows}
            report_collected(run, set(ids) - found - named)
            for absent in named.intersection(ids) - found:
                message = (
                    f"There is no manifest {absent}, so nothing was erased for it. Check the id. "
                    "It may also have been erased or collected already."
                )
                run.report(Problem("missing", message, absent))
            held = dict.fromkeys(it for _, it in run.references.rows_and_ids(found))
            for kept in held:
                message = f"Manifest {kept}, an earlier or derived one, was left: a row has it."
                run.report(Problem("left", message, kept, rows=run.references.rows([kept])))
            yield (level := sorted(found.difference(held)))
            self.doomed.update(level)
            earlier = {row.previous_id for row in rows if row.id in self.doomed and row.previous_id}
            earlier |= rewritten_from(run, self.reachability, level)
            ids = list((earlier | derived_from(run, level)) - self.doomed)

    def _erase(self, batch: list[UUID]) -> bool:
        """Return False if the run must end, so that the next one finds these manifests again."""
        run = self.run
        for _ in range(3):
            with run.database.reading() as connection:
                blob_ids = _blobs_of(connection, batch)
            objects = [one for group in look_up(run, blob_ids) for one in group]
            with run.database.reading() as connection:
                plans = self._plan(connection, batch, objects)
            if len(objects) < len(blob_ids) and (run.unregistered or _has_failed(run)):
                return False
            if not erase_old_copies(run, {one: plan.to_erase for one, plan in plans.items()}):
                return False
            # The other contents move out of a pack that cannot be changed, and it then goes whole.
            crowded = [
                replace(one, extents=sorted(plan.to_keep))
                for one, plan in plans.items()
                if plan.to_erase and plan.to_keep and not one.storage.can_replace
            ]
            run.counts["packs_rewritten"] += len(list(relocate(run, crowded)))
            if (is_done := self._erase_locked(batch, objects)) is not None:
                return is_done
        raise BusyError("Their objects are damaged, or kept changing. Run this again.")

    def _erase_locked(self, batch: list[UUID], objects: list[StoredObject]) -> bool | None:
        """Return None if the contents have moved, so that the plan must be made again."""
        run = self.run
        with run.database.writing() as connection:
            rows = db.lock_among(connection, MANIFESTS, db.manifests.c.id, batch, wait=True)
            known = sorted(one.id for one in objects)
            db.lock_among(connection, OBJECTS, db.blobs.c.id, known, wait=True)
            self.reachability.read_catalog(connection)
            if held := self.reachability.referenced(connection, set(batch)):
                raise ConfigurationError(f"A row has come to refer to manifest {min(held)}.")
            plans = self._plan(connection, batch, objects)
            changes = {one: it for one, it in plans.items() if it.to_erase and run.owns(one.key)}
            if not _blobs_of(connection, batch).issubset(known) or any(
                plan.to_keep and not one.storage.can_replace for one, plan in changes.items()
            ):
                return None
            inline = db.select_among(connection, INLINE_CONTENTS, db.contents.c.manifest_id, batch)
            copies = self._plan_copies(connection, inline)
            results = list(attempts(run, lambda one: _destroy(one, plans[one]), list(changes)))
            if is_done := [it for _, it in results] == [None] * len(changes):
                self._delete_rows(
                    connection, [*(row.id for row in rows), *copies.unneeded], changes
                )
                run.counts["bytes_erased"] += sum(row.content_size for row in inline)
        for _ in outcomes(run, results):
            pass
        if is_done:
            self._report(plans, changes)
            self._report_shared(copies, INLINE, None)
            report_old_objects(run, inline)
        return is_done

    def _plan_copies(self, connection: Connection, inline: list[db.AnyRow]) -> _Plan:
        """Find the manifests that have been given a copy of an inline content, through its ref."""
        copies = {
            it: row for it, row in copies_of(connection, inline).items() if it not in self.doomed
        }
        rows = db.lock_among(connection, MANIFESTS, db.manifests.c.id, copies)
        unneeded = self.reachability.unneeded(connection, rows)
        return _Plan(
            shared={it: copies[it] for it in copies.keys() - unneeded}, unneeded=set(unneeded)
        )

    def _plan(
        self, connection: Connection, batch: list[UUID], objects: list[StoredObject]
    ) -> dict[StoredObject, _Plan]:
        users: dict[tuple[UUID, Extent], list[db.AnyRow]] = defaultdict(list)
        for it in db.select_among(
            connection, CONTENTS, db.contents.c.blob_id, (o.id for o in objects)
        ):
            users[it.blob_id, extent_of(it)].append(it)
        ours = {key for key, found in users.items() if any(it.manifest_id in batch for it in found)}
        others = {it.manifest_id for key in ours for it in users[key]} - self.doomed
        rows = db.lock_among(connection, MANIFESTS, db.manifests.c.id, others)
        unneeded = self.reachability.unneeded(connection, rows)

        plans = {one.id: _Plan() for one in objects}
        for (blob_id, extent), found in users.items():
            plan, staying = plans[blob_id], {it.manifest_id for it in found}.difference(batch)
            if (blob_id, extent) in ours and staying <= unneeded:
                plan.to_erase.add(extent)
                plan.unneeded |= staying
                continue
            plan.to_keep.add(extent)
            if (blob_id, extent) in ours and extent.size:
                content = next(it for it in found if it.manifest_id in batch)
                plan.shared.update(dict.fromkeys(staying - unneeded - self.doomed, content))
        return {one: plans[one.id] for one in objects}

    def _delete_rows(
        self, connection: Connection, ids: list[UUID], changes: dict[StoredObject, _Plan]
    ) -> None:
        sharers = {it for plan in changes.values() for it in plan.unneeded}
        remove_manifests(connection, gone := dict.fromkeys([*ids, *sharers], Run.now()), wait=True)
        emptied = [one.id for one, plan in changes.items() if not plan.to_keep]
        db.execute_among(connection, db.blobs.delete(), db.blobs.c.id, emptied)
        self.run.counts.update(
            manifests_removed=len(gone),
            objects_removed=len(emptied),
            packs_rewritten=len(changes) - len(emptied),
            bytes_erased=sum(it.size for plan in changes.values() for it in plan.to_erase),
        )

    def _report(self, plans: dict[StoredObject, _Plan], changed: Iterable[StoredObject]) -> None:
        run = self.run
        report_old_versions(run, changed)
        for one, plan in plans.items():
            if plan.to_erase and not run.owns(one.key):
                message = (
                    f"The bytes in {one.key!r} were left, as that object is from before `labox-orm "
                    "claim`. Erase them from the original database."
                )
                run.report(Problem("left", message, None, None, one.storage_name, one.key))
            if plan.to_erase and one.mirrored and len(one.storage._with_mirror) == 1:
                message = (
                    f"The mirror, which this run does not have, keeps the bytes in {one.key!r}."
                )
                run.report(Problem("left", message, None, None, one.storage_name, one.key))
            self._report_shared(plan, one.storage_name, one.key)

    def _report_shared(self, plan: _Plan, storage_name: str, key: str | None) -> None:
        if not (ids := sorted(plan.shared)):
            return
        references, content = self.run.references, plan.shared[ids[0]]
        subject = db.Manifest(content.manifest_id).describe(content.content_key)
        message = (
            f"The bytes of {subject} were left in {repr(key) if key else 'the database'}, as other "
            f"live values share them ({len(ids)}), such as manifest {ids[0]}. Erase those too, if "
            "they are the same person's."
        )
        rows = (*references.rows(ids), *references.rows_with_history(ids))
        problem = Problem(
            "left", message, content.manifest_id, content.content_key, storage_name, key
        )
        self.run.report(replace(problem, rows=rows, manifest_ids=tuple(ids)))


def _blobs_of(connection: Connection, ids: list[UUID]) -> set[UUID]:
    rows = db.select_among(connection, CONTENTS, db.contents.c.manifest_id, ids)
    return {row.blob_id for row in rows if row.blob_id}


def _has_failed(run: Run) -> bool:
    return any(problem.kind == "storage" for problem in run.problems)


def _destroy(one: StoredObject, plan: _Plan) -> None:
    if plan.to_keep:
        blank(one, lambda _: ((it.offset, it.offset + it.size) for it in plan.to_erase))
    else:
        delete_copies(one)
