import asyncio

import pytest
from sqlalchemy import ForeignKey, insert, select, update
from sqlalchemy.exc import InvalidRequestError
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Session,
    aliased,
    defer,
    joinedload,
    load_only,
    mapped_column,
    relationship,
    selectinload,
)
from sqlalchemy.orm.attributes import set_committed_value

from labox_orm import ConfigurationError, LaboxError, StorableMixin, StorableType, preload
from tests.fixtures.app import Trial, add, async_engine_like, statements, stored
from tests.fixtures.databases import only_on

pytestmark = only_on("sqlite")


class Base(StorableMixin, DeclarativeBase):
    pass


class Lab(Base):
    __tablename__ = "labs"
    id: Mapped[int] = mapped_column(primary_key=True)
    samples: Mapped[list["Sample"]] = relationship(order_by="Sample.id")


class Sample(Base):
    __tablename__ = "lazy_samples"
    __mapper_args__ = {"polymorphic_on": "kind", "polymorphic_identity": "plain"}
    id: Mapped[int] = mapped_column(primary_key=True)
    kind: Mapped[str]
    lab_id: Mapped[int | None] = mapped_column(ForeignKey("labs.id"))
    trial: Mapped[Trial | None] = mapped_column(StorableType(Trial, lazy="preload"))
    notes: Mapped[dict | None] = mapped_column(StorableType(dict, lazy="raise"))


class Core(Sample):
    __mapper_args__ = {"polymorphic_identity": "core"}


@pytest.fixture
def app(engine, storage):
    Base.metadata.create_all(engine)
    samples = [
        cls(id=key, trial=Trial(site=str(key)), notes={"n": key})
        for key, cls in enumerate([Sample, Core, Sample], 1)
    ]
    add(engine, Lab(id=1, samples=samples))
    storage.calls.clear()
    return engine


QUERIES = {
    "plain": lambda s: s.scalars(select(Sample).order_by(Sample.id)).all(),
    "alias": lambda s: s.scalars(select(it := aliased(Sample)).order_by(it.id)).all(),
    "option": lambda s: s.query(Sample).options(preload(Sample.trial)).order_by(Sample.id).all(),
    "lazy": lambda s: s.get(Lab, 1).samples,
    "joined": lambda s: s.get(Lab, 1, options=[joinedload(Lab.samples)]).samples,
    "selectin": lambda s: s.get(Lab, 1, options=[selectinload(Lab.samples)]).samples,
}


@pytest.mark.parametrize("query", QUERIES)
def test_preloaded_values_come_with_their_rows_in_one_read(app, storage, query):
    with Session(app) as session:
        samples = list(QUERIES[query](session))
    assert [sample.trial.site for sample in samples] == ["1", "2", "3"]
    assert storage.count("read") == 1


def test_async_code_reads_and_edits_without_await(app):
    async def main():
        engine = async_engine_like(app)
        async with AsyncSession(engine) as session:
            sample = await session.get(Core, 2)
            sample.trial.counts.append(1)
            await session.commit()
            add_site(app)
            await session.refresh(sample)
            new = insert(Sample).values(id=4, kind="plain", trial=Trial(site="4")).returning(Sample)
            found = sample.trial, (await session.scalar(new)).trial
        await engine.dispose()
        return found

    def add_site(engine):
        with Session(engine) as session, session.begin():
            session.get(Core, 2).trial.site += " north"

    assert asyncio.run(main()) == (Trial(site="2 north", counts=[1]), Trial(site="4"))


def test_async_code_needs_no_await_for_a_value_that_no_query_has_brought(app):
    async def main():
        engine = async_engine_like(app)
        async with AsyncSession(engine) as session:
            first, second = await session.get(Sample, 1), await session.get(Core, 2)
            await session.execute(update(Sample).filter_by(id=2).values(trial=Trial(site="new")))
            first.trial = await session.scalar(select(Sample.trial).filter_by(id=3))
            await session.flush()
            sites = [first.trial.site, second.trial.site]
            sites.append((await session.merge(unloaded, load=False)).trial.site)
        await engine.dispose()
        return sites

    with Session(app) as session:
        unloaded = session.get(Sample, 3, options=[defer(Sample.trial)])
        set_committed_value(unloaded, "trial", session.scalar(select(Sample.trial).filter_by(id=3)))
    assert asyncio.run(main()) == ["3", "new", "3"]


@pytest.mark.parametrize("option", [defer(Sample.trial), load_only(Sample.kind)])
def test_one_query_can_leave_it_out_to_reach_a_damaged_row(app, storage, option):
    storage.files()[0].write_bytes(b"?")
    with Session(app) as session, session.begin():
        session.get(Sample, 1, options=[option]).trial = Trial(site="mended")
    assert stored(app, Sample.trial) == Trial(site="mended")


def test_raise_refuses_only_a_lazy_load(app):
    with Session(app) as session:
        first, second = session.get(Sample, 1), session.get(Sample, 2)
        with statements(app) as sent, pytest.raises(InvalidRequestError) as caught:
            _ = first.notes
        assert (sent, isinstance(caught.value, LaboxError)) == ([], True)
        assert "preload(Sample.notes)" in str(caught.value)
        session.refresh(first, ["notes"])
        second.notes = {"n": 0}
        session.commit()
        third = session.get(Sample, 3, options=[preload(Sample.notes)])
        assert [it.notes["n"] for it in (first, second, third)] == [1, 0, 3]


def test_unusable_options_are_refused(backend):
    with pytest.raises(ConfigurationError, match="not 'joined'"):
        StorableType(dict, lazy="joined")

    class Other(StorableMixin, DeclarativeBase):
        pass

    with pytest.raises(ConfigurationError, match="both deferred and"):

        class Both(Other):
            __tablename__ = "both"
            id: Mapped[int] = mapped_column(primary_key=True)
            notes = mapped_column(StorableType(dict, lazy="preload"), deferred=True)

    Other.registry.dispose()
