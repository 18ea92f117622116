"""What a release has stored opens, whole, in every later one."""

import shutil
from datetime import timedelta

import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import create_engine, select
from sqlalchemy.orm import Session

import labox_orm
from labox_orm import ManifestRecord, history, load, migrations
from labox_orm.db.tables import VERSION
from labox_orm.testing.compare import require_equal
from labox_orm.upkeep import claim
from tests.release import v1


@pytest.fixture
def session(tmp_path):
    folder = shutil.copytree(v1.FOLDER, tmp_path / "copy")
    labox_orm.configure(registry=v1.registry(folder))
    engine = create_engine(f"sqlite:///{folder}/app.db")
    with engine.begin() as connection, Operations.context(MigrationContext.configure(connection)):
        migrations.upgrade(to=VERSION)
    with Session(engine) as session:
        yield session
    engine.dispose()


def assert_all_load(session):
    for name, (value, cls) in v1.values().items():
        query = select(ManifestRecord).where(ManifestRecord.has_tags(name=name))
        loaded = [load(session, manifest, cls=cls) for manifest in session.scalars(query)]
        assert [type(each) for each in loaded] == [type(value)] * 2, name
        for each in loaded:
            require_equal(v1.comparable(value), v1.comparable(each), name)
    first, second = session.scalars(select(v1.Page).order_by(v1.Page.id))
    assert first.text == second.text == {"draft": 2}
    assert load(session, history(first, "text")[1]) == {"draft": 1}


def test_every_value_loads_packed_and_not(session):
    assert labox_orm.verify(session.bind).ok
    assert_all_load(session)
    tagged = select(ManifestRecord).where(ManifestRecord.has_tags(**v1.survey().storable_tags()))
    assert len(session.scalars(tagged).all()) == 2


def test_it_can_be_written_to_and_collected(session):
    session.add(v1.Page(id=4, text={}))
    session.commit()
    session.delete(session.get(v1.Page, 4))
    session.commit()
    with session.bind.begin() as connection:
        claim(connection, take_over=True)
    report = labox_orm.collect(session.bind, grace=timedelta(0))
    assert (report.ok, report.manifests_removed) == (True, 3)
    assert_all_load(session)
