"""An edit is saved or something raises, and only what the program holds is looked at again."""

import gc
import pickle

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import pytest
from sqlalchemy import delete, event
from sqlalchemy.orm import Mapped, Session, mapped_column, sessionmaker
from sqlalchemy.orm.exc import StaleDataError

from labox_orm import StaleValueError, StorableFile, StorableMixin, StorableModel, StorableType
from labox_orm.extra.pandas import ParquetDataFrameSerializer
from labox_orm.orm.tracking.snapshot import Snapshot
from tests.fixtures.app import Run, Trial, add, count, in_both_modes, stored, with_real_transactions
from tests.orm.tracking.support import LARGE, Base, Doc, Scan, on_sqlite


class Versioned(StorableMixin, Base):
    __tablename__ = "versioned"
    id: Mapped[int] = mapped_column(primary_key=True)
    version: Mapped[int] = mapped_column()
    trial = mapped_column(StorableType(Trial))
    __mapper_args__ = {"version_id_col": version}


class Letter(StorableModel, class_id="7e57a11000000106"):
    subject: str
    attachment: StorableFile


def figure():
    return go.Figure(go.Bar(y=[1], marker={"color": "red"}), layout={"template": None})


PARTS = {
    "trace": (Doc.figure, figure, lambda it: it.data[0], lambda it: it.update(name="x")),
    "marker": (Doc.figure, figure, lambda it: it.data[0].marker, lambda it: it.update(opacity=1)),
    "attrs": (
        Doc.frame,
        lambda: pd.DataFrame({"a": [1]}),
        lambda it: it.attrs,
        lambda it: it.update(unit="m"),
    ),
    "index": (
        Doc.frame,
        lambda: pd.DataFrame({"a": [1]}),
        lambda it: it.index,
        lambda it: setattr(it, "name", "x"),
    ),
    "view": (Run.trace, lambda: np.zeros(3), lambda it: it[1:], lambda it: it.fill(1)),
    "large_view": (Run.trace, lambda: np.zeros(LARGE), lambda it: it[1:], lambda it: it.fill(1)),
    "pixels": (
        Doc.scan,
        lambda: Scan(title="t", pixels=np.zeros(2)),
        lambda it: it.pixels.T,
        lambda it: it.fill(1),
    ),
    "cell": (
        Doc.frame,
        lambda: pd.DataFrame({"a": [[1]]}),
        lambda it: it.at[0, "a"],
        lambda it: it.append(2),
    ),
    "vars": (Run.trial, lambda: Trial(site="s"), vars, lambda it: it.update(site="t")),
}


@in_both_modes
@pytest.mark.parametrize("name", PARTS)
def test_part_that_is_kept_across_a_commit_is_saved(app, name):
    attribute, make, take, edit = PARTS[name]
    add(app, attribute.class_(id=2, **{attribute.key: make()}))
    with Session(app) as session:
        part = take(getattr(session.get(attribute.class_, 2), attribute.key))
        session.commit()
        gc.collect()
        edit(part)
        session.commit()
    edit(take(expected := make()))
    assert (repr(take(stored(app, attribute, 2))), count(app)) == (repr(take(expected)), 3)


@on_sqlite
@pytest.mark.filterwarnings("ignore:Setting the shape:DeprecationWarning")
def test_new_shape_of_a_read_only_array_is_saved(app):
    pixels = np.arange(10**6)
    add(app, Run(id=2, trace=pixels), Doc(id=1, scan=Scan(title="t", pixels=pixels)))
    with Session(app) as session:
        session.get(Run, 2).trace.shape = session.get(Doc, 1).scan.pixels.shape = (2, -1)
        session.commit()
    assert stored(app, Run.trace, 2).shape == stored(app, Doc.scan).pixels.shape == (2, 500_000)


@in_both_modes
@pytest.mark.parametrize("entity", [Versioned, Run])
@pytest.mark.parametrize("change", ["replace", "replace_and_read", "delete"])
def test_edit_of_a_value_that_another_session_replaced_raises(app, entity, change):
    add(app, entity(id=2, trial=Trial(site="old")))
    with Session(app) as session:
        row = session.get(entity, 2)
        trial = row.trial
        session.commit()
        with Session(app) as other:
            if change == "delete":
                other.execute(delete(entity))
            else:
                other.get(entity, 2).trial = Trial(site="new")
            other.commit()
        if change == "replace_and_read":
            assert row.trial.site == "new"
        trial.counts.append(1)
        for _ in range(2):
            with pytest.raises(StaleValueError, match=r"trial of the row with the key \(2,\)"):
                session.commit()
        session.rollback()
        session.commit()
    assert change == "delete" or stored(app, entity.trial, 2) == Trial(site="new")


@on_sqlite
def test_version_guards_an_edit_that_was_not_expired(app):
    add(app, Versioned(id=1, trial=Trial(site="old")))
    with Session(app) as session:
        trial = session.get(Versioned, 1).trial
        with Session(app) as other:
            other.get(Versioned, 1).trial.site = "new"
            other.commit()
        trial.counts.append(1)
        with pytest.raises(StaleDataError):
            session.commit()


@on_sqlite
def test_edit_after_a_rollback_raises_until_it_is_assigned(app):
    with Session(app) as session:
        run = session.get(Run, 1)
        (trial := run.trial).counts.append(2)
        session.rollback()
        trial.counts.append(3)
        with pytest.raises(StaleValueError, match="since a rollback"):
            session.commit()
        run.trial = trial
        session.commit()
    assert stored(app).counts == [1, 2, 3]


@on_sqlite
def test_rollback_outside_a_transaction_forgets_an_edit(app):
    with Session(app, expire_on_commit=False) as session:
        run = session.get(Run, 1)
        assert run.trial.counts == [1]
        session.commit()
        run.trial.counts.append(2)
        session.rollback()
        session.commit()
        assert run.trial.counts == [1]
    assert count(app) == 1


@on_sqlite
def test_alias_works_again_after_its_rows_deletion_is_rolled_back(app):
    with Session(app) as session:
        run = session.get(Run, 1)
        trial = run.trial
        session.delete(run)
        session.flush()
        session.flush()
        session.rollback()
        trial.counts.append(2)
        session.commit()
    assert stored(app).counts == [1, 2]


@on_sqlite
def test_edit_before_the_entity_is_dropped_is_saved(app):
    with Session(app) as session:
        session.add(doc := Doc(id=1, data=(data := {})))
        session.commit()
        data["n"] = 1
        del doc
        session.commit()
    assert stored(app, Doc.data) == {"n": 1}


@on_sqlite
def test_pickle_keeps_the_edit_of_a_value_with_a_file(app):
    add(app, Doc(id=1, any_model=Letter(subject="a", attachment=StorableFile(b"x"))))
    with Session(app) as session:
        doc = session.get(Doc, 1)
        doc.any_model.subject = "b"
    add(app, pickle.loads(pickle.dumps(doc)))
    letter = stored(app, Doc.any_model)
    assert (letter.subject, letter.attachment.read()) == ("b", b"x")


@in_both_modes
@pytest.mark.parametrize("then", ["rollback", "refresh", "expire"])
@pytest.mark.parametrize("load", [True, False])
def test_merged_value_is_forgotten_as_any_column_is(app, then, load):
    with Session(app) as session:
        run = session.get(Run, 1)
        run.trial.counts.append(2)
    with Session(app) as session:
        merged = session.merge(run, load=load)
        getattr(session, then)(*(() if then == "rollback" else (merged,)))
        assert merged.trial.counts == [1]
        session.commit()
    assert (run.trial.counts, count(app)) == ([1, 2], 1)


@on_sqlite
@pytest.mark.parametrize("is_loaded", [True, False])
@pytest.mark.parametrize("sessions", ["one", "many"])
def test_entity_can_be_edited_and_merged_again_and_again(app, is_loaded, sessions):
    with Session(app) as session:
        run = session.get(Run, 1) if is_loaded else Run(id=1, trial=Trial(site="s", counts=[1]))
        trial = run.trial
    for n in (2, 4, 6):
        trial.counts.append(n)
        session.merge(run)
        trial.counts.append(n + 1)
        session.commit()
        if sessions == "many":
            session.close()
    session.close()
    assert (run.trial is trial, stored(app).counts) == (True, [1, 2, 3, 4, 5, 6, 7])


@on_sqlite
@pytest.mark.parametrize("size", [500, 10**6])
def test_unpickled_array_is_not_taken_for_read_only(app, size):
    with Session(app) as session:
        session.add(run := Run(id=2, trace=pickle.loads(pickle.dumps(np.zeros(size), 4))))
        session.commit()
        run.trace[0] = 7
        session.commit()
    assert stored(app, Run.trace, 2)[0] == 7


@on_sqlite
def test_cached_entity_is_not_changed_through_its_merges(app):
    with Session(app) as session:
        cached = session.get(Run, 1)
        assert cached.trial.counts == [1]
    with Session(app) as first, Session(app) as second:
        one, two = (session.merge(cached, load=False) for session in (first, second))
        one.trial.counts.append(2)
        assert cached.trial.counts == two.trial.counts == [1]


@in_both_modes
@pytest.mark.parametrize("target", ["session", "factory"])
def test_before_commit_listener_sees_the_edited_row(app, target):
    factory, seen = sessionmaker(app), []
    with factory() as session:
        listener = session if target == "session" else factory
        event.listen(listener, "before_commit", lambda it: seen.extend(it.dirty))
        (run := session.get(Run, 1)).trial.counts.append(2)
        session.commit()
    assert seen == [run]


@on_sqlite
@pytest.mark.parametrize("step", ["savepoint", "flush"])
def test_work_for_a_row_does_not_grow_with_the_rows_before_it(app, monkeypatch, step):
    add(with_real_transactions(app), *(Doc(id=n, data={"n": []}) for n in range(40)))
    has_changed, looks = Snapshot.has_changed, []
    monkeypatch.setattr(Snapshot, "has_changed", lambda *a: looks.append(1) or has_changed(*a))
    per_row = []
    with Session(app) as session:
        for doc in session.query(Doc).all():
            looks.clear()
            if step == "savepoint":
                with session.begin_nested():
                    doc.data["n"].append(1)
            else:
                doc.data["n"].append(1)
                session.flush()
            per_row.append(len(looks))
    assert 0 < min(per_row) == max(per_row)


@on_sqlite
def test_loop_of_flushes_over_held_frames_is_linear_and_loses_nothing(app, monkeypatch):
    frames = [pd.DataFrame({"a": [n]}) for n in range(20)]
    serialize, calls = ParquetDataFrameSerializer.serialize, []
    spy = lambda *a: calls.append(1) or serialize(*a)  # noqa: E731
    monkeypatch.setattr(ParquetDataFrameSerializer, "serialize", spy)
    with Session(app) as session:
        for n, frame in enumerate(frames):
            session.add(Doc(id=n, frame=frame))
            session.flush()
        assert len(calls) <= 4 * len(frames)
        frames[0].loc[0, "a"] = 99
        session.commit()
    assert stored(app, Doc.frame, 0).a[0] == 99


@on_sqlite
@pytest.mark.parametrize("then", ["refresh", "expunge"])
def test_edit_that_a_flush_passed_over_is_not_discarded_in_silence(app, then):
    add(app, Doc(id=1, frame=pd.DataFrame({"a": [1]})))
    with Session(app) as session:
        frame = (doc := session.get(Doc, 1)).frame
        for _ in range(3):
            session.flush()
        frame.loc[0, "a"] = 2
        session.flush()
        getattr(session, then)(doc)
        with pytest.raises(StaleValueError):
            session.commit()


@on_sqlite
def test_edit_survives_being_pickled_twice(app):
    with Session(app) as session:
        (run := session.get(Run, 1)).trial.counts.append(2)
    add(app, pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(run)))))
    assert stored(app).counts == [1, 2]


@on_sqlite
def test_untracked_value_stays_untracked_in_a_pickle(app):
    add(app, Doc(id=1, untracked={"n": 1}))
    with Session(app) as session:
        doc = session.get(Doc, 1)
        assert doc.untracked == {"n": 1}
    doc = pickle.loads(pickle.dumps(doc))
    doc.untracked["n"] = 2
    add(app, doc)
    assert stored(app, Doc.untracked) == {"n": 1}


@on_sqlite
def test_edit_of_a_deleted_entity_writes_nothing(app):
    with Session(app) as session:
        trial = (run := session.get(Run, 1)).trial
        session.delete(run)
        session.flush()
        trial.counts.append(2)
        session.commit()
    assert (count(app, Run), count(app)) == (0, 1)
