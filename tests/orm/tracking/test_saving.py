import gc
import weakref

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import pytest
from sqlalchemy import event, select, update
from sqlalchemy.orm import Session
from sqlalchemy.orm.attributes import flag_modified

from labox_orm import Registry, SerializationError, StorableModel, StorableValue, preload
from tests.fixtures.app import Run, Trial, add, count, in_both_modes, stored, with_real_transactions
from tests.orm.tracking.support import Doc, Scan, on_sqlite


@pytest.fixture
def small_bound(monkeypatch):
    monkeypatch.setattr("labox_orm.orm.tracking.tracker.MAX_VALUES", 10)


@in_both_modes
def test_edit_is_saved_though_the_entity_was_dropped(app):
    with Session(app) as session:
        session.get(Run, 1).trial.counts.append(2)
        gc.collect()
        session.commit()
    assert stored(app).counts == [1, 2]


@in_both_modes
def test_frame_cell_array_element_and_reassignment_are_saved(app):
    add(app, Doc(id=1, frame=pd.DataFrame({"a": [1]})), Run(id=2, trace=np.zeros(2), notes={}))
    with Session(app) as session:
        session.get(Doc, 1).frame.loc[0, "a"] = 5
        run = session.get(Run, 2)
        run.trace[1] = 7
        notes = run.notes
        notes["k"] = 1
        run.notes = notes
        session.commit()
    assert stored(app, Doc.frame).a.tolist() == [5]
    assert (stored(app, Run.trace, 2).tolist(), stored(app, Run.notes, 2)) == ([0, 7], {"k": 1})


@on_sqlite
def test_large_array_is_read_only_and_not_uploaded_again(app, storage):
    add(app, Doc(id=1, scan=Scan(title="a", pixels=np.arange(10**6))))
    with Session(app) as session:
        scan = session.get(Doc, 1).scan
        with pytest.raises(ValueError, match="read-only"):
            scan.pixels[0] = 1
        storage.calls.clear()
        scan.title = "b"
        session.commit()
    assert [op for op, key in storage.calls if key.endswith(".npy")] == ["size"]
    assert stored(app, Doc.scan).title == "b"


@in_both_modes
def test_reading_never_writes(app, storage):
    add(app, Doc(id=1, frame=pd.DataFrame({"a": ["x"]}), holder=StorableValue([1.5])))
    storage.calls.clear()
    with Session(app) as session:
        run, doc = session.get(Run, 1), session.get(Doc, 1)
        for _ in range(2):
            assert (run.trial.site, len(doc.frame), doc.holder.value) == ("north", 1, [1.5])
            session.commit()
    assert (storage.count("write"), storage.count("read"), count(app)) == (0, 3, 3)


@on_sqlite
def test_class_that_gained_a_field_is_not_an_edit(app, storage):
    def define(**fields):
        namespace = {"__annotations__": dict.fromkeys(fields, int), "__module__": __name__}
        return type(StorableModel)(
            "Grown", (StorableModel,), namespace | fields, class_id="7e57a11000000003"
        )

    add(app, Doc(id=1, any_model=define(a=1)()))
    define(a=1, b=2)
    with Session(app) as session:
        model = session.get(Doc, 1).any_model
        session.commit()
        assert (model.b, count(app)) == (2, 2)
        model.b = 3
        session.commit()
    assert stored(app, Doc.any_model).b == 3


@in_both_modes
@pytest.mark.parametrize("expire_on_commit", [True, False])
def test_held_part_of_a_value_is_watched_across_commits(app, expire_on_commit):
    with Session(app, expire_on_commit=expire_on_commit) as session:
        counts = session.get(Run, 1).trial.counts
        for n in (2, 3):
            session.commit()
            counts.append(n)
        session.commit()
    assert stored(app).counts == [1, 2, 3]


@on_sqlite
def test_edit_after_the_flush_of_an_assigned_value_is_saved(app):
    with Session(app) as session:
        trial = Trial(site="south")
        session.add(Run(id=2, trial=trial))
        session.flush()
        trial.counts.append(1)
        session.commit()
    assert stored(app, key=2).counts == [1]


@in_both_modes
@pytest.mark.parametrize("undo", ["rollback", "refresh", "expire", "populate_existing"])
def test_edit_is_forgotten_as_any_pending_change_is(app, undo):
    with Session(app) as session:
        run = session.get(Run, 1)
        run.trial.counts.append(2)
        if undo == "populate_existing":
            with session.no_autoflush:
                session.get(Run, 1, populate_existing=True)
        else:
            getattr(session, undo)(*(() if undo == "rollback" else (run,)))
        assert run.trial.counts == [1]
        session.commit()
    assert count(app) == 1


@in_both_modes
def test_savepoint_rollback_forgets_only_the_edits_within_it(app):
    with Session(with_real_transactions(app)) as session:
        run = session.get(Run, 1)
        run.trial.counts.append(2)
        savepoint = session.begin_nested()
        run.trial.counts.append(3)
        savepoint.rollback()
        assert run.trial.counts == [1, 2]
        session.commit()
    assert stored(app).counts == [1, 2]


@on_sqlite
def test_autoflush_saves_an_edit_only_when_flagged(app):
    with Session(app) as session:
        run = session.get(Run, 1)
        first = session.scalar(select(Run.trial))
        run.trial.counts.append(2)
        assert session.scalar(select(Run.trial)) == first
        flag_modified(run, "trial")
        assert session.scalar(select(Run.trial)) != first
        assert run.trial_manifest.previous_id == first


@on_sqlite
def test_untracked_edit_needs_flag_modified(app):
    add(app, Doc(id=1, untracked={}))
    with Session(app) as session:
        doc = session.get(Doc, 1)
        doc.untracked["lost"] = 1
        session.commit()
        doc.untracked["kept"] = 1
        flag_modified(doc, "untracked")
        session.commit()
    assert stored(app, Doc.untracked) == {"kept": 1}


@on_sqlite
def test_edit_of_a_replaced_value_changes_nothing(app):
    with Session(app) as session:
        old = session.get(Run, 1).trial
        session.execute(update(Run).values(trial=Trial(site="south")))
        old.counts.append(2)
        session.commit()
    assert stored(app) == Trial(site="south")


@on_sqlite
def test_edit_that_cannot_be_stored_fails_the_commit(app):
    add(app, Run(id=2, notes={}))
    with Session(app) as session:
        session.get(Run, 2).notes["when"] = {1, 2}
        with pytest.raises(SerializationError, match=r"Run\.notes.*when"):
            session.commit()


@on_sqlite
def test_reader_without_a_default_storage_can_commit(app, storage):
    registry = Registry(modules=["labox_orm.builtin"], storages=[storage, storage])
    with Session(app, info={"labox": registry}) as session:
        assert session.get(Run, 1).trial.site == "north"
        session.commit()


@on_sqlite
@pytest.mark.parametrize(
    ("attribute", "make"),
    [
        (Run.trial, lambda: Trial(site="s", counts=[1])),
        (Run.trace, lambda: np.zeros(3)),
        (Doc.frame, lambda: pd.DataFrame({"a": [1]})),
        (Doc.figure, lambda: go.Figure(go.Bar(y=[1]), layout={"template": None})),
    ],
    ids=["model", "array", "frame", "figure"],
)
def test_scan_releases_values(app, small_bound, attribute, make):
    entity = attribute.class_
    add(app, *(entity(id=n, **{attribute.key: make()}) for n in range(2, 52)))
    query = select(entity).options(preload(attribute)).execution_options(yield_per=5)
    with Session(app) as session:
        values = (getattr(row, attribute.key) for row in session.scalars(query))
        seen = [weakref.ref(value) for value in values if value is not None]
        assert len(seen) >= 50
        gc.collect()
        assert sum(ref() is not None for ref in seen) <= 20


@in_both_modes
def test_scan_loses_no_edit_made_early_or_late(app, small_bound):
    add(app, *(Run(id=n, notes={"list": []}) for n in range(2, 52)))
    with Session(app) as session:
        for n in range(2, 52):
            items = session.get(Run, n).notes["list"]
            if n == 2:
                held = items
            if n == 3:
                items.append("early")
        held.append("late")
        session.commit()
    assert [stored(app, Run.notes, n)["list"] for n in (2, 3, 4)] == [["late"], ["early"], []]
    assert count(app) == 1 + 50 + 2


@in_both_modes
@pytest.mark.parametrize("then", ["refresh", "expunge", "expire"])
def test_flush_saves_an_edit(app, then):
    with Session(app) as session:
        run = session.get(Run, 1)
        for n in (2, 3):
            run.trial.counts.append(n)
            session.flush()
        getattr(session, then)(run)
        session.commit()
    assert stored(app).counts == [1, 2, 3]


@on_sqlite
def test_loop_of_flushes_checks_each_value_once(app, monkeypatch):
    trials = [Trial(site="s") for _ in range(20)]
    unpacker, calls = type(Trial.storable_config().unpacker), []
    unpack = unpacker.unpack_object
    monkeypatch.setattr(unpacker, "unpack_object", lambda *a: calls.append(1) or unpack(*a))
    for finish in (Session.flush, Session.commit):
        with Session(app) as session:
            calls.clear()
            for trial in trials:
                session.add(Run(trial=trial))
                finish(session)
        assert len(trials) <= len(calls) <= (2 if finish is Session.flush else 1) * len(trials)


@on_sqlite
def test_edit_survives_a_query_that_would_autoflush_it(app):
    with Session(app) as session:
        session.get(Run, 1).trial.counts.append(2)
        session.get(Run, 1, populate_existing=True)
        session.commit()
    assert stored(app).counts == [1, 2]


@on_sqlite
def test_earlier_edit_does_not_overwrite_an_update(app):
    with Session(app) as session:
        session.get(Run, 1).trial.counts.append(2)
        statement = update(Run).values(trial=Trial(site="south"))
        session.execute(statement, execution_options={"synchronize_session": False})
        session.commit()
    assert stored(app) == Trial(site="south")


@in_both_modes
@pytest.mark.parametrize("name", ["before_commit", "before_flush", "after_flush_postexec"])
@pytest.mark.parametrize("read_before", [True, False])
def test_edit_in_a_session_listener_is_saved(app, name, read_before):
    with Session(app) as session:
        run = session.get(Run, 1)
        run.name = "changed"
        if read_before:
            assert run.trial.counts == [1]
        event.listen(session, name, lambda *_: run.trial.counts.append(2), once=True)
        session.commit()
    assert stored(app).counts == [1, 2]


@on_sqlite
def test_edit_in_a_mapper_listener_is_saved(app):
    def stamp(mapper, connection, doc):
        doc.holder.value["stamp"] = doc.id

    event.listen(Doc, "before_insert", stamp)
    try:
        add(app, *(Doc(id=n, holder=StorableValue({})) for n in (1, 2)))
    finally:
        event.remove(Doc, "before_insert", stamp)
    assert [stored(app, Doc.holder, n).value for n in (1, 2)] == [{"stamp": 1}, {"stamp": 2}]


@on_sqlite
@pytest.mark.parametrize("keep_rows", [True, False])
@pytest.mark.parametrize("finish", ["commit", "flush", "autoflush"])
def test_reused_buffer_leaves_earlier_rows_alone(app, keep_rows, finish):
    buffer, rows = np.zeros(2), []
    with Session(app) as session:
        for n in (2, 3, 4):
            buffer[:] = n
            rows.append(Run(id=n, trace=buffer))
            session.add(rows[-1])
            session.scalar(select(Run.id)) if finish == "autoflush" else getattr(session, finish)()
            if not keep_rows:
                rows.clear()
        session.commit()
        assert [row.trace[0] for row in rows] == [2, 3, 4][: len(rows)]
    assert [stored(app, Run.trace, n)[0] for n in (2, 3, 4)] == [2, 3, 4]


@on_sqlite
def test_assigned_value_is_the_programs_again_once_its_entity_is_dropped(app):
    frame = pd.DataFrame({"a": [1]})
    with Session(app) as session:
        session.add(doc := Doc(id=1, frame=frame))
        session.commit()
        frame.loc[0, "a"] = 2
        session.commit()
        del doc
        frame.loc[0, "a"] = 3
        session.commit()
    assert stored(app, Doc.frame).a.tolist() == [2]


@on_sqlite
def test_watching_does_not_keep_a_session_alive(app):
    session = Session(app)
    assert session.get(Run, 1).trial.counts == [1]
    session.close()
    alive = weakref.ref(session)
    gc.disable()
    try:
        del session
        assert alive() is None
    finally:
        gc.enable()
