"""One edit changes at most one row."""

from collections import defaultdict, deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import polars as pl
import pyarrow as pa
import pytest
from sqlalchemy import insert, select
from sqlalchemy.orm import Mapped, MappedAsDataclass, Session, mapped_column

from labox_orm import (
    SerializationError,
    StaleValueError,
    StorableMixin,
    StorableType,
    StorableValue,
)
from labox_orm.orm.tracking import value
from tests.fixtures.app import Run, Trial, add, in_both_modes, stored
from tests.orm.tracking.support import LARGE, Base, Doc, Scan, all_stored, on_sqlite

SHARED = {"items": []}


class Pair(NamedTuple):
    items: list[int]
    number: int


class Cached:
    __slots__ = ("cache",)


@dataclass(slots=True)
class Shapes(Cached):
    queue: deque[list[int]]
    pair: Pair


class Shaped(StorableMixin, Base):
    __tablename__ = "shaped"
    id: Mapped[int] = mapped_column(primary_key=True)
    shapes = mapped_column(StorableType(Shapes))


class Defaulted(StorableMixin, Base):
    __tablename__ = "defaulted"
    id: Mapped[int] = mapped_column(primary_key=True)
    scalar = mapped_column(StorableType(dict), default={"items": []})
    called = mapped_column(StorableType(dict), default=lambda: SHARED)
    untracked = mapped_column(StorableType(dict, track_changes=False), default={"items": []})


class Holder(StorableValue, class_id="7e57a11000000105"):
    __hash__ = object.__hash__


class Generated(StorableMixin, MappedAsDataclass, Base):
    __tablename__ = "generated"
    id: Mapped[int] = mapped_column(primary_key=True)
    data: Mapped[Holder] = mapped_column(StorableType(Holder), default=Holder([]))


def finish_with(session, how):
    if how == "autoflush":
        session.scalar(select(Run.id))
    elif how != "nothing":
        getattr(session, how)()


@in_both_modes
@pytest.mark.parametrize("name", ["scalar", "called", "untracked"])
def test_default_is_copied_for_each_row(app, name):
    with Session(app, expire_on_commit=False) as session:
        session.add(first := Defaulted(id=1))
        session.commit()
        getattr(first, name)["items"].append(1)
        session.commit()
        session.add(Defaulted(id=2))
        session.execute(insert(Defaulted), [{"id": 3}])
        session.commit()
    items = [it["items"] for it in all_stored(app, getattr(Defaulted, name))]
    assert items == [[] if name == "untracked" else [1], [], []]


@on_sqlite
def test_default_of_a_dataclass_is_copied_too(app):
    with Session(app) as session:
        session.add(first := Generated(id=1))
        session.commit()
        first.data.value.append(1)
        session.commit()
        session.add(Generated(id=2))
        session.commit()
    assert [it.value for it in all_stored(app, Generated.data)] == [[1], []]


@in_both_modes
@pytest.mark.parametrize("finish", ["commit", "flush", "autoflush", "nothing"])
@pytest.mark.parametrize("style", ["plain", "keep_rows", "read_back", "by_edit"])
def test_growing_list_leaves_earlier_rows_alone(app, caplog, finish, style):
    value._explain_doubt.cache_clear()
    losses, rows = [], []
    with Session(app) as session:
        for epoch in range(1, 4):
            losses.append(epoch)
            session.add(doc := Doc(id=epoch, data={} if style == "by_edit" else {"l": losses}))
            if style == "by_edit":
                doc.data["l"] = losses
            finish_with(session, "flush" if (style, finish) == ("by_edit", "nothing") else finish)
            if style == "read_back":
                assert doc.data == {"l": losses}
            rows += [doc] * (style == "keep_rows")
        session.commit()
        assert [it.data["l"] for it in rows] == [[1], [1, 2], [1, 2, 3]][: len(rows)]
    assert [it["l"] for it in all_stored(app, Doc.data)] == [[1], [1, 2], [1, 2, 3]]
    assert losses == [1, 2, 3]
    assert caplog.text.count("goes to the new row alone") == (style == "read_back")


@on_sqlite
def test_growing_defaultdict_in_a_holder(app):
    metrics = defaultdict(list)
    with Session(app) as session:
        for epoch in (1, 2):
            metrics["loss"].append(epoch)
            session.add(Doc(id=epoch, holder=StorableValue({"loss": metrics["loss"]})))
            session.commit()
    assert [it.value["loss"] for it in all_stored(app, Doc.holder)] == [[1], [1, 2]]


@in_both_modes
@pytest.mark.parametrize("when", ["before_add", "after_commit"])
def test_shallow_copy_of_a_row_is_edited_alone(app, when):
    with Session(app) as session:
        new = Run(id=2, trial=session.get(Run, 1).trial.model_copy())
        if when == "after_commit":
            session.add(new)
            session.commit()
        new.trial.counts.append(2)
        session.add(new)
        session.commit()
    assert [it.counts for it in all_stored(app, Run.trial)] == [[1], [1, 2]]


@on_sqlite
@pytest.mark.parametrize("sessions", [1, 2])
def test_row_that_handed_a_value_out_keeps_it(app, sessions):
    with Session(app) as first, Session(app) as other:
        second = first if sessions == 1 else other
        trial = first.get(Run, 1).trial
        second.add(Run(id=2, trial=trial))
        for n in (2, 3):
            trial.counts.append(n)
            second.commit()
            first.commit()
    assert [it.counts for it in all_stored(app, Run.trial)] == [[1, 2, 3], [1]]


@on_sqlite
def test_value_from_a_closed_session_goes_to_its_new_row(app):
    with Session(app) as session:
        old = session.get(Run, 1)
        trial = old.trial
    new = Run(id=2, trial=trial)
    trial.counts.append(2)
    add(app, old, new)
    assert [it.counts for it in all_stored(app, Run.trial)] == [[1], [1, 2]]


@on_sqlite
def test_part_that_is_moved_goes_to_its_new_row(app):
    add(app, Doc(id=1, data={"queue": [{"done": False}]}))
    with Session(app) as session:
        job = session.get(Doc, 1).data["queue"].pop()
        session.add(Doc(id=2, data=job))
        job["done"] = True
        session.commit()
    assert all_stored(app, Doc.data) == [{"queue": []}, {"done": True}]


@on_sqlite
@pytest.mark.parametrize("kept", [1, 2])
@pytest.mark.parametrize("make", [list, pd.Series], ids=["list", "series"])
def test_swapped_values_go_on_editing_their_new_rows(app, kept, make):
    add(app, *(Doc(id=n, holder=StorableValue(make([n]))) for n in (1, 2)))
    with Session(app) as session:
        a, b = (session.get(Doc, n) for n in (1, 2))
        alias = session.get(Doc, kept).holder.value
        a.holder, b.holder = b.holder, a.holder
        session.commit()
        alias[0] = 9
        session.commit()
    assert [it.value[0] for it in all_stored(app, Doc.holder)] == {1: [2, 9], 2: [9, 1]}[kept]


@on_sqlite
def test_edit_of_a_value_that_is_then_replaced_does_not_reach_its_archive(app):
    with Session(app) as session:
        run = session.get(Run, 1)
        session.add(Run(id=2, trial=run.trial))
        run.trial.counts.append(2)
        run.trial = run.trial.model_copy(deep=True)
        session.commit()
    assert [it.counts for it in all_stored(app, Run.trial)] == [[1, 2], [1]]


@on_sqlite
@pytest.mark.parametrize("size", [2, LARGE, 200_000])
def test_reused_buffer_whose_row_was_read_back_is_refused(app, size):
    buffer = np.ones(size)
    with Session(app) as session:
        session.add(run := Run(id=2, trace=buffer))
        session.commit()
        assert run.trace.min() == run.trace.max() == 1
        buffer += 1
        with pytest.raises(SerializationError, match=r"Run\.trace.*meant for either row"):
            Run(id=3, trace=buffer)
    assert stored(app, Run.trace, 2)[0] == 1


@on_sqlite
def test_template_that_is_filled_in_through_each_new_row(app):
    template = {}
    with Session(app) as session:
        for n in (1, 2, 3):
            session.add(doc := Doc(id=n, data=template))
            doc.data["n"] = n
        session.commit()
    assert [it["n"] for it in all_stored(app, Doc.data)] == [1, 2, 3]


@on_sqlite
def test_part_of_a_deleted_row_can_be_put_into_another(app):
    add(app, Doc(id=1, data={}))
    with Session(app) as session:
        session.add(gone := Doc(id=2, data=(data := {"a": [1]})))
        session.flush()
        gone.data["b"] = kept = gone.data.setdefault("c", [2])
        session.flush()
        session.delete(gone)
        session.flush()
        del kept
        session.get(Doc, 1).data["c"] = gone.data["c"]
        data["a"].append(2)
        session.commit()
    assert all_stored(app, Doc.data) == [{"c": [2]}]


@on_sqlite
def test_two_columns_of_a_row_do_not_share(app):
    with Session(app) as session:
        session.add(doc := Doc(id=1, data={"items": []}))
        doc.untracked = doc.data
        session.commit()
        doc.untracked["items"].append(1)
        session.commit()
    assert stored(app, Doc.data) == {"items": []}


@on_sqlite
def test_rest_of_an_assigned_object_still_edits_its_row(app):
    tags = ["a"]
    first, second = {"n": 0, "tags": tags}, {"n": 0, "tags": tags}
    with Session(app) as session:
        session.add_all(docs := [Doc(id=1, data=first), Doc(id=2, data=second)])
        for n in (1, 2):
            first["n"] = n
            tags.append("b")
            session.commit()
            assert docs[0].data == {"n": n, "tags": ["a"]}
        assert first["tags"] is tags
        assert stored(app, Doc.data, 2)["tags"] == ["a", "b", "b"]

        first["n"] = 3
        docs[0].data["n"] = 4
        with pytest.raises(StaleValueError, match="so was the copy"):
            session.commit()


@on_sqlite
def test_edit_through_the_attribute_stays_though_the_program_has_the_object(app):
    with Session(app) as session:
        session.add(first := Run(id=2, trial=(trial := Trial(site="s"))))
        session.commit()
        first.trial.counts.append(1)
        session.add(Run(id=3, trial=first.trial))
        session.commit()
    assert [stored(app, key=key).counts for key in (2, 3)] == [trial.counts, [1]]


@on_sqlite
@pytest.mark.parametrize("size", [2, LARGE])
@pytest.mark.parametrize("how", ["nested", "view"])
def test_buffer_inside_a_value_or_behind_a_view(app, size, how):
    buffer, rows = np.zeros(size + 1), []
    with Session(app) as session:
        for n in (1, 2, 3):
            buffer[:] = n
            pixels = buffer if how == "nested" else buffer[1:]
            rows.append(Doc(id=n, scan=Scan(title="t", pixels=pixels)))
            session.add(rows[-1])
            session.flush()
        session.commit()
        assert [it.scan.pixels[0] for it in rows] == [1, 2, 3]
    assert [it.pixels[0] for it in all_stored(app, Doc.scan)] == [1, 2, 3]


@on_sqlite
@pytest.mark.parametrize("axis", [0, 1])
def test_views_that_do_not_overlap_each_edit_their_row(app, axis):
    matrix = np.zeros((2, 2))
    with Session(app) as session:
        views = matrix if axis == 0 else matrix.T
        session.add_all(rows := [Run(id=n + 2, trace=view) for n, view in enumerate(views)])
        session.commit()
        matrix[:] = 7
        session.commit()
    assert [it.tolist() for it in all_stored(app, Run.trace)] == [[7, 7]] * len(rows)


@on_sqlite
def test_large_buffer_that_is_refilled_before_a_flush_is_refused(app):
    buffer = np.zeros(LARGE)
    with Session(app) as session:
        for n in (2, 3, 4):
            buffer[:] = n
            session.add(Run(id=n, trace=buffer))
        with pytest.raises(SerializationError, match=r"Run\.trace.*Give each row a copy"):
            session.commit()


@on_sqlite
def test_one_frame_can_be_given_to_many_rows(app):
    frame = pd.DataFrame({"a": [1]})
    with Session(app) as session:
        session.add_all(docs := [Doc(id=n, frame=frame) for n in (1, 2, 3)])
        session.commit()
        docs[0].frame.loc[0, "a"] = 5
        frame.loc[0, "a"] = 7
        session.commit()
    assert [it.a[0] for it in all_stored(app, Doc.frame)] == [5, 1, 7]


@on_sqlite
@pytest.mark.filterwarnings("ignore:.*copy of a slice:")
def test_slice_of_a_frame_is_edited_alone(app):
    add(app, Doc(id=1, frame=pd.DataFrame({"a": [1, 2]})))
    with Session(app) as session:
        first = session.get(Doc, 1)
        session.add(second := Doc(id=2, frame=first.frame.iloc[:1]))
        session.commit()
        first.frame.iloc[0, 0] = 5
        session.commit()
        assert second.frame.a.tolist() == [1]
    assert [it.a.tolist() for it in all_stored(app, Doc.frame)] == [[5, 2], [1]]


@on_sqlite
def test_copy_of_a_figure_keeps_its_dtypes(app):
    add(app, Doc(id=1, figure=go.Figure(go.Bar(y=np.arange(2)), layout={"template": None})))
    with Session(app) as session:
        session.add(Doc(id=2, figure=session.get(Doc, 1).figure))
        session.commit()
    assert [it.data[0].y.dtype for it in all_stored(app, Doc.figure)] == [np.int64] * 2


@on_sqlite
@pytest.mark.parametrize("finish", ["flush", "commit"])
@pytest.mark.parametrize("make", [pl.DataFrame, pa.table], ids=["polars", "arrow"])
def test_table_over_a_buffer_that_is_refilled(app, make, finish):
    buffer = np.zeros(2)
    with Session(app) as session:
        for n in (1, 2, 3):
            buffer[:] = n
            table = make({"a": buffer})
            session.add(doc := Doc(id=n, holder=StorableValue(table)))
            finish_with(session, finish)
        session.commit()
        assert doc.holder.value is table
    assert [it.value["a"].to_numpy()[0] for it in all_stored(app, Doc.holder)] == [1, 2, 3]


@on_sqlite
def test_polars_frame_that_is_edited_and_given_to_row_after_row(app):
    frame = pl.DataFrame({"a": [0]})
    with Session(app) as session:
        for n in (1, 2, 3):
            frame[0, "a"] = n
            session.add(Doc(id=n, holder=StorableValue(frame)))
        session.flush()
        frame[0, "a"] = 4
        session.commit()
        session.get(Doc, 1).holder.value[0, "a"] = 5
        session.commit()
    assert [it.value[0, "a"] for it in all_stored(app, Doc.holder)] == [5, 2, 4]


@on_sqlite
@pytest.mark.parametrize("also_the_copy", [False, True])
def test_assigned_object_is_edited_after_its_attribute_gave_a_copy(app, also_the_copy):
    with Session(app) as session:
        counts = session.get(Run, 1).trial.counts
        session.add(doc := Doc(id=1, data=(data := {"counts": counts})))
        assert doc.data is not data
        data["n"] = 1
        if also_the_copy:
            doc.data["n"] = 2
            with pytest.raises(StaleValueError, match="so was the copy"):
                session.commit()
            return
        session.commit()
    assert stored(app, Doc.data) == {"counts": [1], "n": 1}


@on_sqlite
def test_many_parts_go_to_another_row_at_once(app):
    lists = [[n] for n in range(10)]
    with Session(app) as session:
        session.add(first := Doc(id=1, data={"lists": list(lists)}))
        session.commit()
        session.add(Doc(id=2, data={"lists": list(lists)}))
        lists[0].append(1)
        session.commit()
        assert first.data["lists"][0] == [0]
    assert [it["lists"][0] for it in all_stored(app, Doc.data)] == [[0], [0, 1]]


@on_sqlite
def test_copy_keeps_deques_named_tuples_and_empty_slots(app):
    shapes = Shapes(deque([[1]], maxlen=2), Pair([2], 3))
    with Session(app) as session:
        session.add(first := Shaped(id=1, shapes=shapes))
        session.add(Shaped(id=2, shapes=shapes))
        copy = first.shapes
    assert (copy == shapes, copy.queue.maxlen, type(copy.pair)) == (True, 2, Pair)
    assert copy.queue[0] is not shapes.queue[0]
    assert copy.pair.items is not shapes.pair.items
    assert not hasattr(copy, "cache")


@on_sqlite
def test_merge_from_another_open_session_takes_a_copy(app):
    with Session(app) as one, Session(app) as two:
        (run := one.get(Run, 1)).trial.counts.append(2)
        merged = two.merge(run)
        run.trial.counts.append(3)
        assert merged.trial.counts == [1, 2]
        one.rollback()
        two.commit()
    assert stored(app).counts == [1, 2]
