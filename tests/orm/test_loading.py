import pytest
from sqlalchemy import select
from sqlalchemy.orm import Session, aliased, joinedload, lazyload, load_only, selectinload, undefer

from labox_orm import CorruptContentError, LaboxError, preload
from tests.fixtures.app import Project, Run, Trial, add, in_both_modes, statements
from tests.fixtures.databases import only_on

SITES = [f"site {n}" for n in range(30)]


@pytest.fixture
def app(app, storage):
    runs = [Run(id=n + 1, trial=Trial(site=s), raw=s.encode()) for n, s in enumerate(SITES)]
    add(app, Project(id=1, runs=runs))
    storage.calls.clear()
    return app


@in_both_modes
def test_two_queries_and_one_read_load_all_bodies(app, storage):
    with Session(app) as session, statements(app) as sent:
        query = select(Run).order_by(Run.id).options(preload(Run.trial, Run.raw, Run.trace))
        runs = session.scalars(query).all()
    assert [(run.trial.site, run.raw.decode()) for run in runs] == list(
        zip(SITES, SITES, strict=True)
    )
    assert (len(sent), storage.count("read")) == (2, 1)


@in_both_modes
def test_each_batch_of_yield_per_is_preloaded(app, storage):
    query = select(Run).order_by(Run.id).options(preload(Run.trial))
    with Session(app) as session:
        rows = session.scalars(query.execution_options(yield_per=10))
        assert [run.trial.site for run in rows] == SITES
    assert storage.count("read") == 3


@only_on("sqlite")
@pytest.mark.parametrize("loader", [selectinload, joinedload, lazyload])
def test_entities_reached_through_a_relationship(app, storage, loader):
    with Session(app) as session:
        option = loader(Project.runs).options(preload(Run.trial))
        runs = session.get(Project, 1, options=[option]).runs
    assert [run.trial.site for run in runs] == SITES
    assert storage.count("read") == 1


@only_on("sqlite")
def test_get_aliases_and_entities_already_in_the_session(app):
    other = aliased(Run)
    with Session(app) as session:
        one = session.get(Run, 1, options=[preload(Run.trial)])
        two = session.scalars(select(other).filter_by(id=2).options(preload(other.trial))).one()
        three = session.get(Run, 3)
        session.scalars(select(Run).filter_by(id=3).options(preload(Run.trial))).one()
    assert [run.trial.site for run in (one, two, three)] == SITES[:3]


@only_on("sqlite")
def test_preloaded_entities_are_not_downloaded_again_after_a_commit(app, storage):
    with Session(app) as session:
        runs = session.scalars(select(Run).order_by(Run.id).options(preload(Run.trial))).all()
        session.commit()
        assert [run.trial.site for run in runs] == SITES
    assert storage.count("read") == 1


@only_on("sqlite")
def test_damage_in_a_pack_names_the_one_damaged_body(app, storage):
    [pack] = storage.files()
    pack.write_bytes(pack.read_bytes().replace(b'"site 7"', b'"site 8"'))
    with Session(app) as session:
        with pytest.raises(CorruptContentError) as caught:
            session.scalars(select(Run).options(preload(Run.trial))).all()
        assert caught.value.manifest_id == session.scalar(select(Run.trial).filter_by(id=8))


def test_only_storable_attributes_can_be_preloaded():
    for attributes in [(), (Run.name,), ("trial",)]:
        with pytest.raises(LaboxError, match=r"such as Run\.trial"):
            preload(*attributes)


@only_on("sqlite")
@pytest.mark.parametrize("other", [load_only, undefer])
@pytest.mark.parametrize("step", [1, -1])
def test_preload_beside_another_option_for_the_column(app, other, step):
    with Session(app) as session:
        options = [other(Run.trial), preload(Run.trial)][::step]
        runs = session.scalars(select(Run).options(*options).order_by(Run.id)).all()
    assert [run.trial.site for run in runs] == SITES
