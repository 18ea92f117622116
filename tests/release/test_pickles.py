"""A cache may hold an entity that release 1 pickled."""

import pickle
from pathlib import Path

from sqlalchemy.orm import Session

from tests.fixtures.app import Run, Trial, add, stored
from tests.fixtures.databases import only_on


@only_on("sqlite")
def test_entity_keeps_its_loaded_values_and_their_edits(app):
    run = pickle.loads(Path(__file__).with_name("entity-v1.pickle").read_bytes())
    assert (run.trial, run.notes) == (Trial(site="north", counts=[1, 2]), {"a": 1})

    add(app, Run(id=1))
    with Session(app) as session:
        session.merge(run)
        session.commit()
    assert (stored(app).counts, stored(app, Run.notes)) == ([1, 2], {"a": 1})
