import uuid

import numpy as np
import pytest
from sqlalchemy import bindparam, insert, select, update
from sqlalchemy.dialects import mysql, postgresql, sqlite
from sqlalchemy.orm import Session

from labox_orm import ConfigurationError, SerializationError, history, load
from tests.fixtures.app import Run, Trial, add, count, in_both_modes, stored
from tests.fixtures.databases import only_on

A, B = Trial(site="a"), Trial(site="b")
ROWS = [{"id": 1, "trial": A}, {"id": 2, "trial": B}, {"id": 3, "trial": None}]


def upsert(engine):
    return {"sqlite": sqlite, "postgresql": postgresql}[engine.dialect.name].insert(Run)


@in_both_modes
@pytest.mark.parametrize("form", ["parameters", "values"])
def test_insert_of_many_rows_is_one_write(app, storage, form):
    with Session(app) as session:
        session.execute(
            *((insert(Run), ROWS) if form == "parameters" else (insert(Run).values(ROWS),))
        )
        session.commit()
    assert [stored(app, key=n) for n in (1, 2, 3)] == [A, B, None]
    assert (storage.count("write"), ROWS[0]["trial"]) == (1, A)


def test_insert_of_one_row(app):
    with Session(app) as session:
        statement = insert(Run).values(id=1, trace=np.arange(3))
        if app.dialect.insert_returning:
            run = session.scalar(statement.returning(Run))
        else:  # MySQL
            session.execute(statement)
            run = session.get(Run, 1)
        assert run.trace.tolist() == [0, 1, 2]
        session.execute(insert(Run), {"id": 2, "trial": B})
        session.execute(insert(Run).values({Run.id: 3, Run.notes: {"k": 1}}))
        session.commit()
    assert (stored(app, key=2), stored(app, Run.notes, 3)) == (B, {"k": 1})


@in_both_modes
@pytest.mark.parametrize("synchronize", ["auto", "evaluate", "fetch"])
def test_update_with_values_reaches_loaded_entities(app, synchronize):
    add(app, Run(id=1, trial=A), Run(id=2, trial=A), Run(id=3, trial=A))
    with Session(app) as session:
        run = session.get(Run, 1)
        assert (run.trial, run.trial_manifest.tags) == (A, {"site": "a"})
        statement = update(Run).where(Run.id < 3).values(trial=B)
        session.execute(statement, execution_options={"synchronize_session": synchronize})
        assert (run.trial, run.trial_manifest.tags) == (B, {"site": "b"})
        session.commit()
    assert [stored(app, key=n) for n in (1, 2, 3)] == [B, B, A]


def test_updates_continue_each_row_s_history(app):
    add(app, Run(id=1, notes={"n": 1}), Run(id=2, notes={"n": 2}))
    with Session(app) as session:
        session.execute(update(Run), [{"id": 1, "notes": {"n": 3}}, {"id": 2, "notes": {"n": 4}}])
        session.query(Run).filter_by(id=1).update({"notes": {"n": 5}})
        session.execute(update(Run).filter_by(id=1).ordered_values((Run.notes, {"n": 7})))
        versions = history(session.get(Run, 1), "notes")
        assert [load(session, version)["n"] for version in versions] == [7, 5, 3, 1]
        with pytest.raises(ConfigurationError, match="keeps versions"):
            session.execute(update(Run).values(notes={}))


@in_both_modes
def test_upsert_stores_its_values(app):
    add(app, Run(id=1, trial=B))
    with Session(app) as session:
        statement = upsert(app).values(ROWS)
        changes = {"trial": statement.excluded.trial}
        session.execute(statement.on_conflict_do_update(index_elements=["id"], set_=changes))
        session.commit()
    assert [stored(app, key=n) for n in (1, 2)] == [A, B]


@pytest.mark.parametrize("key", ["trial", Run.trial, Run.__table__.c.trial], ids=type)
def test_upsert_stores_the_value_in_its_conflict_clause(app, key):
    def put(session, row, new, changed):
        if app.dialect.name in ("mysql", "mariadb"):
            statement = mysql.insert(Run).values(id=row, trial=new)
            statement = statement.on_duplicate_key_update(trial=changed, name=f"seen {row}")
        else:
            statement = upsert(app).values(id=row, trial=new)
            changes = {key: changed, "name": f"seen {row}"}
            statement = statement.on_conflict_do_update(index_elements=["id"], set_=changes)
        session.execute(statement)

    with Session(app) as session:
        put(session, 1, A, B)
        put(session, 2, B, A)
        assert [run.trial for run in session.scalars(select(Run).order_by(Run.id))] == [A, B]
        put(session, 1, A, B)
        put(session, 2, B, {"site": "of a dict"})
        session.commit()
        assert [it.tags["site"] for it in history(session.get(Run, 1), "trial")] == ["b", "a"]
    assert [stored(app, key=n).site for n in (1, 2)] == ["b", "of a dict"]
    assert stored(app, Run.name) == "seen 1"


ROUTES = {
    "core": lambda s: s.execute(insert(Run.__table__), ROWS),
    "connection": lambda s: s.connection().execute(insert(Run).values(id=1, trial=A)),
    "made-up id": lambda s: s.execute(insert(Run.__table__).values(trial=uuid.uuid4())),
    "named parameter": lambda s: s.execute(update(Run).values(trial=bindparam("v")), {"v": A}),
    "bulk_save_objects": lambda s: s.bulk_save_objects([Run(id=1, trial=A)]),
    "bulk_insert_mappings": lambda s: s.bulk_insert_mappings(Run, ROWS),
    "bulk_update_mappings": lambda s: s.bulk_update_mappings(Run, ROWS),
    "wrong type in an upsert's set": lambda s: s.execute(
        upsert(s.bind).values(id=1).on_conflict_do_update(index_elements=["id"], set_={"trial": 1})
    ),
    "wrong type": lambda s: s.execute(insert(Run), [*ROWS, {"id": 4, "trial": "text"}]),
}


@only_on("sqlite", "postgresql")
@pytest.mark.parametrize("route", ROUTES)
def test_other_routes_refuse_before_any_write(app, storage, route):
    with Session(app) as session:
        with pytest.raises(SerializationError, match=r"Run\.trial"):
            ROUTES[route](session)
        assert storage.calls == []
    assert count(app, Run) == 0


@only_on("sqlite")
def test_rolled_back_statement_leaves_no_object(app, storage):
    with Session(app) as session:
        session.execute(insert(Run), ROWS)
        assert len(session.scalars(select(Run.trial)).all()) == 3
    assert (storage.files(), count(app)) == ([], 0)
