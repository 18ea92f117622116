"""Assigning what is already stored writes nothing."""

import numpy as np
import pandas as pd
import pytest
from sqlalchemy.orm import Session
from sqlalchemy.orm.attributes import flag_modified

import labox_orm
from labox_orm import Registry, StorableFile, history, save
from labox_orm.builtin import FileStorage
from tests.fixtures.app import Run, Trial, add, count, in_both_modes, statements, stored
from tests.orm.tracking.support import Doc, on_sqlite
from tests.orm.tracking.test_reading import an_id, define


@in_both_modes
def test_copy_of_the_value_leaves_another_writer_and_the_history_alone(app):
    add(app, Run(id=2, notes={"by": "first"}))
    with Session(app) as session:
        run = session.get(Run, 2)
        run.notes = dict(run.notes)
        with Session(app) as other:
            other.get(Run, 2).notes = {"by": "other"}
            other.commit()
        with statements(app) as sent:
            session.commit()
        assert len(history(run, "notes")) == 2
    assert not [it for it in sent if it.startswith(("UPDATE", "INSERT"))]
    assert stored(app, Run.notes, 2) == {"by": "other"}


def test_equal_values_of_all_kinds(app, storage):
    def values():
        return {"frame": pd.DataFrame({"a": [1]}), "file": StorableFile(b"x"), "data": {"a": 1.0}}

    add(app, Doc(id=1, **values()), Run(id=2, trace=np.zeros(10**6), raw=b"x"))
    storage.calls.clear()
    with Session(app) as session:
        doc, run, tagged = session.get(Doc, 1), session.get(Run, 2), session.get(Run, 1)
        assert (len(doc.frame), doc.file.read(), doc.data) == (1, b"x", {"a": 1})
        for key, value in values().items():
            setattr(doc, key, value)
        run.trace, run.raw = run.trace.copy(), bytes(run.raw)
        tagged.trial = tagged.trial.model_copy(deep=True)
        session.commit()
        assert (storage.count("write"), count(app), doc.file.read()) == (0, 6, b"x")
        run.trace[0] = 1
        session.commit()
    assert stored(app, Run.trace, 2)[0] == 1


@on_sqlite
def test_value_that_this_session_wrote(app):
    with Session(app) as session:
        session.add(doc := Doc(id=1, data={"a": 1}))
        session.commit()
        doc.data = {"a": 1}
        session.commit()
    assert count(app) == 2


@on_sqlite
@pytest.mark.parametrize("other", [{"a": True, "b": 2}, {"a": 1.0, "b": 2}, {"b": 2, "a": 1}])
def test_equal_value_with_other_bytes_is_written(app, other):
    add(app, Doc(id=1, data={"a": 1, "b": 2}))
    with Session(app) as session:
        doc = session.get(Doc, 1)
        assert doc.data == other
        doc.data = other
        session.commit()
    assert repr(stored(app, Doc.data)) == repr(other)


@on_sqlite
@pytest.mark.parametrize("reason", ["flag_modified", "not_read", "tags", "storage", "damage"])
def test_same_bytes_are_written_when_there_is_a_reason(app, storage, tmp_path, reason):
    if reason == "tags":
        with Session(app) as session:
            session.get(Run, 1).trial = save(session, stored(app), tags={"by": "hand"})
            session.commit()
    if reason == "storage":
        other = FileStorage(tmp_path / "other", name="other")
        labox_orm.configure(registry=Registry(storages=[storage, other], default_storage=other))
    before = count(app)
    with Session(app) as session:
        run = session.get(Run, 1)
        assert reason == "not_read" or run.trial.counts == [1]
        if reason == "damage":
            session.commit()
            storage.files()[0].write_bytes(b"rotten")
        run.trial = Trial(site="north", counts=[1])
        if reason == "flag_modified":
            flag_modified(run, "trial")
        session.commit()
    assert (count(app), stored(app).counts) == (before + 1, [1])


@on_sqlite
def test_assigning_again_saves_an_old_value_in_the_new_form(app):
    add(app, Doc(id=1, any_model=define(a=int)(a=1)))
    define(a=int, id=an_id())
    with Session(app) as session:
        doc = session.get(Doc, 1)
        doc.any_model = model = doc.any_model
        session.commit()
    assert stored(app, Doc.any_model).id == model.id
