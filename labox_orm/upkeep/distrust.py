"""What is checked before anything is removed, since `collect` runs unattended after mistakes.

Each check that fails is a *refusal*: a problem that stops all removal, unless the operator has
named its kind in `despite`.
"""

from __future__ import annotations

from itertools import chain
from uuid import UUID

from sqlalchemy import ColumnElement, select

from labox_orm import db
from labox_orm.core import Storage
from labox_orm.store import SAMPLE_SIZE, describe_lack, lacks_all
from labox_orm.upkeep.objects import report_unregistered
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

_RESTORE = "Restore all tables from one backup."


def check_tables(run: Run) -> None:
    """Refuse if the tables contradict each other, as they do when one is lost or restored alone."""
    for problem in (*_rows_without_manifests(run), *incomplete_manifests(run)):
        run.refuse(problem)


def _rows_without_manifests(run: Run) -> list[Problem]:
    references, problems = run.references, []
    for referrer in (*references.keyed, *references.readable_keyless):
        if ids := next(references.dangling(referrer), None):
            message = (
                f"{str(referrer)!r} refers to manifests that do not exist, such as {ids[0]}. "
                f"{_RESTORE} Or give those rows new values: `labox-orm verify` lists them."
            )
            rows = tuple(references.rows(ids))
            problems.append(Problem("inconsistent", message, ids[0], rows=rows))
    return problems


def incomplete_manifests(run: Run) -> list[Problem]:
    """Find manifests without contents, and contents without blobs. Name some of each."""
    problems = []
    for ids, what in (
        (_without_contents(run), "labox_contents has no rows for"),
        (_without_blobs(run), "labox_blobs lacks the objects of"),
    ):
        if ids:
            message = f"{what} some manifests, such as {ids[0]}. {_RESTORE}"
            rows = tuple(run.references.rows(ids))
            problems.append(Problem("inconsistent", message, ids[0], rows=rows))
    return problems


def _without_contents(run: Run) -> list[UUID]:
    key = db.manifests.c.id
    for window in run.survey.manifest_windows:
        is_empty = run.database.backend.is_absent(key, db.contents.c.manifest_id, window.has)
        search: db.Query = select(key).where(window.has(key), is_empty)
        # A user's unpacker may give no contents.
        again = search.add_columns(db.manifests.c.saved_for).where(
            db.manifests.c.unpacker_name.startswith("labox.")
        )
        for ids in db.batches((row.id for row in run.database.read(search)), db.BATCH_SIZE):
            # A writer in autocommit mode inserts the contents later, and the row after those.
            used = set(run.references.rows(ids).values())
            with run.database.reading() as connection:
                rows = db.select_among(connection, again, key, ids)
            if needed := [row.id for row in rows if row.id in used or row.saved_for is None]:
                return needed
    return []


def _without_blobs(run: Run) -> list[UUID]:
    key = db.contents.c.blob_id
    for window in run.survey.blob_windows:
        is_gone = run.database.backend.is_absent(key, db.blobs.c.id, window.has)
        if lost := run.database.read(select(key).where(window.has(key), is_gone).distinct()):
            query = select(db.contents.c.manifest_id).where(key.in_([it[0] for it in lost[:100]]))
            return [row[0] for row in run.database.read(query.limit(db.BATCH_SIZE))]
    return []


def check_storages(run: Run) -> None:
    """Refuse if a storage or its mirror is not the one that the tables describe."""
    for problem in absent_mirrors(run):
        run.refuse(problem)
    for name in run.survey.objects("present"):
        if (storage := run.storages.get(name)) is None:
            report_unregistered(run, name)
            continue
        _check_sample(run, storage, storage)
        for mirror in storage._with_mirror[1:]:
            _check_sample(run, storage, mirror, run.survey.mirrored.is_not(None))


def absent_mirrors(run: Run) -> list[Problem]:
    """Find the storages that the database records a mirror of, but that have none in this run."""
    return [
        Problem(
            "unmirrored",
            f"The database records a mirror of the storage {name!r}, but this run has none. Give "
            "it with --mirror, LABOX_MIRROR_URL or mirror=. If it is gone for good, `labox-orm "
            "collect --apply --despite unmirrored` forgets it.",
            storage_name=name,
        )
        for name in run.survey.objects("mirrored")
        if name in run.storages and len(run.storages[name]._with_mirror) == 1
    ]


def forget_absent_mirrors(run: Run) -> None:
    for problem in absent_mirrors(run):
        mirrored = select(db.blobs.c.id).where(
            db.blobs.c.storage_name == problem.storage_name, db.blobs.c.mirrored.is_not(None)
        )
        for rows in run.database.walk(mirrored, db.blobs.c.id):
            with run.database.writing() as connection:
                forget = db.blobs.update().values(mirrored=None)
                db.execute_among(connection, forget, db.blobs.c.id, [row.id for row in rows])


def _check_sample(run: Run, storage: Storage, copy: Storage, *where: ColumnElement[bool]) -> None:
    blobs = db.blobs.c
    query = select(blobs.storage_key).where(
        blobs.storage_name == storage.name, ~blobs.tombstone, run.survey.is_own, *where
    )

    def sample() -> list[str]:
        ends = (query.order_by(it).limit(SAMPLE_SIZE) for it in (blobs.id.desc(), blobs.id))
        return list(dict.fromkeys(row[0] for row in chain(*map(run.database.read, ends))))

    keys = sample()
    try:
        is_lacking = lacks_all(copy, keys)
    except Exception as error:
        run.give_up(storage, copy, error)
        return
    # Another collector may have removed the whole sample meanwhile.
    if is_lacking and not set(keys).isdisjoint(sample()):
        advice = "If its objects are lost, `labox-orm repair` puts them back from a copy."
        message = f"{describe_lack(storage, copy, keys)} {advice}"
        run.refuse(Problem("misplaced", message, storage_name=storage.name, location=copy.location))
