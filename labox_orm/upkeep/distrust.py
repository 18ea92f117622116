"""What is checked before anything is removed, since `collect` runs unattended after mistakes.

Each check that fails is a *refusal*: a problem that stops all removal, unless the operator has
named its kind in `despite`.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from uuid import UUID

from sqlalchemy import exists, select

from labox_orm import db
from labox_orm.core import Storage
from labox_orm.store import SAMPLE_SIZE, describe_lack, lacks_all
from labox_orm.upkeep.objects import KEY, report_unregistered
from labox_orm.upkeep.reports import Problem
from labox_orm.upkeep.run import Run

log = logging.getLogger("labox_orm")

_RESTORE = "Restore all tables from one backup."


def check_tables(run: Run) -> None:
    """Refuse if the tables contradict each other, as they do when one is lost or restored alone."""
    for problem in (*_rows_without_manifests(run), *_lost_rows(run)):
        run.refuse(problem)


def report_contradictions(run: Run) -> None:
    """Report what `check_tables` would refuse for, with every row that lacks its manifest."""
    references = run.references
    for problem in _lost_rows(run):
        run.report(problem)
    for referrer in references.keyed:
        if referrer not in references.visible:
            log.warning("Did not check the rows of %r, which this user may not read", str(referrer))
    for ids in (ids for one in references.visible for ids in references.dangling(one)):
        found = defaultdict(list)
        for row, manifest_id in references.rows_and_ids(ids):
            found[manifest_id].append(row)
        for manifest_id, rows in found.items():
            message = (
                f"{rows[0].table}.{rows[0].column} refers to manifest {manifest_id}, which has "
                "been deleted. Restore all tables from one backup, or assign a new value."
            )
            run.report(Problem("missing", message, manifest_id, rows=tuple(rows)))


def _rows_without_manifests(run: Run) -> list[Problem]:
    references, problems = run.references, []
    for referrer in (*references.keyed, *references.readable_keyless):
        if ids := next(references.dangling(referrer), None):
            message = (
                f"{str(referrer)!r} refers to manifests that do not exist, such as {ids[0]}. "
                f"{_RESTORE} Or give those rows new values: `labox-orm verify` lists them."
            )
            rows = references.rows(ids)
            problems.append(Problem("inconsistent", message, ids[0], rows=rows))
    return problems


def _lost_rows(run: Run) -> list[Problem]:
    """Find the signs that one of our tables has lost rows, and name some manifests of each."""
    problems = []
    for ids, what in (
        (_without_contents(run), "labox_contents has no rows for"),
        (_without_blobs(run), "labox_blobs lacks the objects of"),
        (_without_manifests(run), "labox_contents has rows for, but labox_manifests lacks,"),
    ):
        if ids:
            message = f"{what} some manifests, such as {ids[0]}. {_RESTORE}"
            rows = run.references.rows(ids)
            problems.append(Problem("inconsistent", message, ids[0], rows=rows))
    if not problems and _was_lost(run):
        message = f"labox_blobs was made anew, and has none of its earlier rows. {_RESTORE}"
        problems.append(Problem("inconsistent", message))
    return problems


def _was_lost(run: Run) -> bool:
    """Say whether the storages have objects of a lost labox_blobs that nothing else tells of."""
    if (made := run.database.ask(db.read_notes).get(db.MADE_ANEW)) is None:
        return False
    first_since = UUID(int=int(made.timestamp() * 1000) << 80)
    earlier = select(db.blobs.c.id).where(db.blobs.c.id < first_since, ~db.blobs.c.tombstone)
    if run.database.read(earlier.limit(1)):
        return False
    with suppress(Exception):  # The listing for orphans will report a storage that is down.
        keys = (key for it in run.storages.values() for key in it.keys(run.survey.prefixes[0]))
        return any(match[2] < first_since.hex for match in map(KEY.fullmatch, keys) if match)
    return False


def _without_manifests(run: Run) -> list[UUID]:
    """Look at the oldest and the newest content only, as these keep their objects in any case."""
    if not run.database.backend.enforces_foreign_keys:
        return []  # There a DELETE of a manifest leaves them.
    key = db.contents.c.manifest_id
    ends = (select(key).order_by(order).limit(1).subquery().c[0] for order in (key, key.desc()))
    queries = (select(end).where(~exists().where(db.manifests.c.id == end)) for end in ends)
    return [row[0] for query in queries for row in run.database.read(query)]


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
            used = {manifest_id for _, manifest_id in run.references.rows_and_ids(ids)}
            rows = run.database.read_among(again, key, ids)
            if needed := [row.id for row in rows if row.id in used or row.saved_for is None]:
                return needed
    return []


def _without_blobs(run: Run) -> list[UUID]:
    key = db.contents.c.blob_id
    for window in run.survey.blob_windows:
        is_gone = key.is_not(None) & run.database.backend.is_absent(key, db.blobs.c.id, window.has)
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
        for copy in storage._with_mirror:
            if isinstance(lack := find_lack(run, storage, copy), Exception):
                run.give_up(storage, copy, lack)
            elif lack:
                advice = "If it is the right one, `labox-orm repair` puts lost objects back."
                problem = Problem("misplaced", f"{lack} {advice}", storage_name=name)
                run.refuse(replace(problem, location=copy.location))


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


def find_lack(run: Run, storage: Storage, copy: Storage) -> str | Exception | None:
    """Describe it if a storage or its mirror has none of a sample, or return why that failed."""
    blobs = db.blobs.c
    query = select(blobs.storage_key).where(
        blobs.storage_name == storage.name, ~blobs.tombstone, run.survey.is_own
    )
    if copy is not storage:
        query = query.where(run.survey.mirrored.is_not(None))

    def sample() -> list[str]:
        ends = (query.order_by(it).limit(SAMPLE_SIZE) for it in (blobs.id.desc(), blobs.id))
        return list(dict.fromkeys(row[0] for row in chain(*map(run.database.read, ends))))

    keys = sample()
    try:
        is_lacking = lacks_all(copy, keys)
    except Exception as error:
        return error
    # Another collector may have removed the whole sample meanwhile.
    if is_lacking and not set(keys).isdisjoint(sample()):
        return describe_lack(storage, copy, keys)
    return None
