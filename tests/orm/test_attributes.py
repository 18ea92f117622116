import copy
import pickle
import uuid

import numpy as np
import pytest
from sqlalchemy import bindparam, inspect, null, select
from sqlalchemy.orm import Session, aliased, joinedload, make_transient, selectinload
from sqlalchemy.orm.exc import DetachedInstanceError

from labox_orm import (
    ContentRecord,
    LaboxError,
    ManifestRecord,
    ManifestRef,
    MissingContentError,
    SerializationError,
    StorableStream,
    history,
    load,
)
from tests.fixtures.app import Run, Trial, add, count, in_both_modes, stored
from tests.fixtures.databases import only_on

NORTH, SOUTH = Trial(site="north", counts=[1]), Trial(site="south")
on_sqlite = only_on("sqlite")


def test_body_is_fetched_on_first_read_and_once(app, storage):
    add(app, Run(id=1, trial=NORTH, trace=np.arange(10**5)))
    with Session(app) as session:
        run = session.scalars(select(Run)).one()
        assert storage.count("read") == 0
        assert run.trial == NORTH
        assert run.trial is run.trial
        session.commit()
        session.refresh(run)
        assert run.trial == NORTH
    assert storage.count("read") == 1


@in_both_modes
@pytest.mark.parametrize("nothing", [None, null()], ids=["none", "null"])
def test_none_is_sql_null(app, nothing):
    add(app, Run(id=1, trial=NORTH), Run(id=2), Run(id=3, trial=SOUTH))
    with Session(app) as session:
        run = session.get(Run, 1)
        run.trial = nothing
        assert session.scalars(select(Run.id).where(Run.trial.is_(None))).all() in ([1, 2], [2, 1])
        assert (run.trial, run.trial_manifest) == (None, None)


def test_wrong_type_is_refused_on_assignment():
    run = Run(trial=NORTH)
    with pytest.raises(SerializationError, match=r"Run\.trial: expected Trial, not str") as caught:
        run.trial = "south"
    assert isinstance(caught.value, TypeError)
    assert run.trial is NORTH


@in_both_modes
def test_replacing_and_deleting_download_nothing(app, storage):
    add(app, Run(id=1, trial=NORTH), Run(id=2, trial=NORTH))
    with Session(app) as session:
        one, two = session.get(Run, 1), session.get(Run, 2)
        first = one.trial_manifest.id
        session.commit()
        one.trial = SOUTH
        session.delete(two)
        session.commit()
        assert one.trial_manifest.previous_id == first
    assert storage.count("read") == 0


@in_both_modes
def test_array_replaced_by_an_equal_one_or_another_dtype(app):
    add(app, Run(id=1, trace=np.zeros(3)))
    with Session(app) as session:
        run = session.get(Run, 1)
        run.trace = run.trace.copy()
        run.trace = np.zeros(3, dtype="int8")
        assert session.is_modified(run)
        session.commit()
    assert stored(app, Run.trace).dtype == np.int8


def test_manifests_are_queried_through_the_relationship(app, storage):
    add(app, Run(id=1, trial=NORTH), Run(id=2, trial=SOUTH))
    with Session(app) as session:
        other = aliased(Run)
        queries = [
            select(Run).join(Run.trial_manifest).where(ManifestRecord.has_tags(site="north")),
            select(Run).where(Run.trial_manifest.has(ManifestRecord.has_tags(site="north"))),
            select(other).join(other.trial_manifest).where(ManifestRecord.has_tags(site="north")),
        ]
        assert [session.scalars(query).one().id for query in queries] == [1, 1, 1]
        for loader in (joinedload, selectinload):
            session.expunge_all()
            run = session.get(Run, 2, options=[loader(Run.trial_manifest)])
            session.expunge(run)
            assert run.trial_manifest.tags == {"site": "south"}
        sizes = select(ContentRecord.content_size).select_from(Run).join(Run.trial_manifest)
        assert len(session.scalars(sizes.join(ManifestRecord.contents)).all()) == 2
    assert storage.count("read") == 0


@on_sqlite
def test_manifest_follows_the_value_and_is_read_only(app):
    with Session(app) as session:
        run = Run(id=1, trial=NORTH)
        assert run.trial_manifest is None
        session.add(run)
        assert run.trial_manifest.tags == {"site": "north"}
        run.trial = SOUTH
        assert run.trial_manifest.tags == {"site": "south"}
        assert run.trial_manifest.saved_for == "runs.trial"
        with pytest.raises(LaboxError, match="read-only"):
            run.trial_manifest = None


@in_both_modes
def test_assigned_ref_shares_the_body_without_reading_it(app, storage):
    add(app, Run(id=1, trial=NORTH))
    with Session(app) as session:
        ref = pickle.loads(pickle.dumps(session.scalar(select(Run.trial))))
        session.add(Run(id=2, trial=ref))
        session.commit()
        assert (storage.count("write"), storage.count("read")) == (1, 0)
        copied = session.get(Run, 2).trial_manifest
        assert (copied.id != ref, copied.tags) == (True, {"site": "north"})
        assert isinstance(ref, ManifestRef)
        assert ref.load(session) == load(session, ref) == NORTH
    assert stored(app, key=2) == NORTH


@on_sqlite
def test_own_ref_changes_nothing(app):
    add(app, Run(id=1, trial=NORTH))
    with Session(app) as session:
        run = session.get(Run, 1)
        for _ in ("loaded", "expired"):
            run.trial = session.scalar(select(Run.trial))
            session.commit()
    assert count(app) == 1


def test_ref_to_nothing_or_to_another_class_is_refused(app):
    add(app, Run(id=1, raw=b"bytes"))
    with pytest.raises(MissingContentError, match=r"Run\.trial.*no such manifest"):
        add(app, Run(id=2, trial=ManifestRef(uuid.uuid4())))
    with Session(app) as session:
        ref = session.scalar(select(Run.raw))
    with pytest.raises(SerializationError, match="does not hold a Trial"):
        add(app, Run(id=2, trial=ref))
    assert count(app, Run) == 1


def test_column_is_compared_with_refs_but_not_values(app):
    add(app, Run(id=1, trial=NORTH), Run(id=2, trial=SOUTH))
    with Session(app) as session:
        ref = session.scalar(select(Run.trial).where(Run.id == 2))
        for condition in (
            Run.trial == ref,
            Run.trial.in_([uuid.UUID(str(ref))]),
            Run.trial == bindparam("ref"),
            Run.trial_manifest == session.get(ManifestRecord, ref),
        ):
            assert session.scalars(select(Run.id).where(condition), {"ref": ref}).all() == [2]
    with pytest.raises(SerializationError, match="has_tags"):
        select(Run).where(Run.trial == NORTH)


def test_history_lists_versions_and_one_can_be_restored(app):
    with Session(app) as session:
        run = Run(id=1)
        assert history(run, "notes") == []
        session.add(run)
        for n in range(3):
            run.notes = {"n": n}
            session.commit()
        versions = history(run, "notes")
        assert [load(session, version) for version in versions] == [{"n": 2}, {"n": 1}, {"n": 0}]
        run.notes = versions[-1]
        assert history(run, "notes")[1:] == versions
        assert run.notes == {"n": 0}
        with pytest.raises(LaboxError, match="storable attribute"):
            history(run, "name")


@on_sqlite
def test_detached_entity_keeps_what_it_loaded(app):
    add(app, Run(id=1, trial=NORTH, raw=b"x", log=StorableStream([1])))
    with Session(app) as session:
        run = session.get(Run, 1)
        assert (run.trial, bool(run.log)) == (NORTH, True)
    assert (run.trial, list(run.log.value_stream)) == (NORTH, [1])
    with pytest.raises(DetachedInstanceError, match=r"preload\(Run\.raw\)"):
        _ = run.raw


@in_both_modes
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
@pytest.mark.parametrize("attach", ["add", "merge", "merge_unloaded"])
def test_edit_of_a_detached_copy_is_saved(app, clone, attach):
    add(app, Run(id=1, trial=NORTH, raw=b"x", notes={"a": 1}, log=StorableStream([1])))
    with Session(app) as session:
        run = session.get(Run, 1)
        assert all((run.trial, run.log, run.notes))
        run = clone(run)
    run.trial.counts.append(2)
    with Session(app) as session:
        if attach == "add":
            session.add(run)
        else:
            run = session.merge(run, load=attach == "merge")
        assert (run.raw, list(run.log.value_stream)) == (b"x", [1])
        session.commit()
    assert (stored(app).counts, count(app)) == ([1, 2], 5)


@on_sqlite
def test_merge_of_a_new_and_of_a_stale_entity(app):
    with Session(app) as session:
        session.merge(Run(id=1, trial=NORTH, raw=b"old"))
        session.commit()
        stale = session.get(Run, 1)
        assert stale.trial == NORTH
    with Session(app) as session:
        session.merge(Run(id=1, trial=SOUTH, raw=b"new"))
        session.commit()
        session.merge(stale)
        session.commit()
    assert (stored(app), stored(app, Run.raw)) == (NORTH, b"old")


@on_sqlite
def test_row_cloned_with_make_transient_gets_its_own_manifest(app):
    with Session(app, expire_on_commit=False) as session:
        run = Run(id=1, trial=NORTH)
        session.add(run)
        session.commit()
        make_transient(run)
        run.id = 2
        session.add(run)
        session.commit()
        assert len(set(session.scalars(select(Run.trial)))) == 2
    assert stored(app, key=2) == NORTH


@on_sqlite
def test_row_deleted_and_added_in_one_flush(app):
    add(app, Run(id=1, trial=NORTH))
    with Session(app) as session:
        session.delete(session.get(Run, 1))
        session.add(Run(id=1, trial=SOUTH))
        session.commit()
    assert stored(app) == SOUTH


@on_sqlite
def test_attribute_history_shows_the_assigned_value(app):
    add(app, Run(id=1, trial=NORTH))
    with Session(app) as session:
        run = session.get(Run, 1)
        run.trial = SOUTH
        assert inspect(run).attrs.trial.history.added == [SOUTH]


@on_sqlite
def test_attribute_that_an_insert_left_empty_needs_no_session(app):
    with Session(app, expire_on_commit=False) as session:
        session.add(run := Run(id=1))
        session.commit()
    assert (run.trial, run.trial_manifest) == (None, None)


@on_sqlite
def test_refresh_loads_the_values_that_it_names(app, storage):
    add(app, Run(id=1, trial=NORTH, raw=b"raw"))
    with Session(app) as session:
        session.refresh(run := session.get(Run, 1))
        assert storage.count("read") == 0
        session.refresh(run, ["trial", "name"])
    assert (run.trial, storage.count("read")) == (NORTH, 1)
    with pytest.raises(LaboxError, match=r"selectinload\(Run\.trial_manifest\)"):
        _ = run.trial_manifest


def test_history_keeps_the_version_of_each_of_two_writers(app):
    add(app, Run(id=1, notes={"n": 0}))
    with Session(app) as first, Session(app) as second:
        runs = [session.get(Run, 1) for session in (first, second)]
        for n, (session, run) in enumerate(zip((first, second), runs, strict=True), 1):
            run.notes = {"n": n}
            session.commit()
        assert [load(second, each)["n"] for each in history(run, "notes")] == [2, 1, 0]
