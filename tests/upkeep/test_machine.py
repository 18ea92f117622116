"""Any sequence of writes, savepoints and collections, against a model in memory."""

import itertools
import os

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from sqlalchemy import select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import labox_orm
from labox_orm import Registry, StorableMixin, StorableType, history, load
from labox_orm.store import collect, move
from tests.fixtures.app import SpyStorage, count, with_real_transactions
from tests.upkeep.support import (
    THOROUGH,
    ZERO,
    assert_tidy,
    execute,
    large,
    second_engine,
    small,
    sweep,
    usually_on,
)

KEPT = 1
DATABASE = "labox.database@v1"


class Base(StorableMixin, DeclarativeBase):
    pass


class Page(Base):
    __tablename__ = "pages"
    id: Mapped[int] = mapped_column(primary_key=True)
    body: Mapped[bytes] = mapped_column(StorableType(bytes, keep_versions=KEPT))


class Body(bytes):
    def __repr__(self):
        return f"{self[:3]!r} * {len(self) // 3}"


bodies = st.sampled_from([Body(body) for body in (b"", *map(small, "ab"), *map(large, "ab"))])
picks = st.integers(0, 5)
has_rows = precondition(lambda self: self.rows)


class Machine(RuleBasedStateMachine):
    """The model maps each row's key to its versions, newest first."""

    def __init__(self, engine, other, storages):
        super().__init__()
        self.engine, self.other, self.storages = engine, other, storages
        self.session = Session(engine)
        self.keys = itertools.count(1)
        self.committed, self.rows, self.savepoints = {}, {}, []

    def pick(self, pick):
        return self.session.get_one(Page, sorted(self.rows)[pick % len(self.rows)])

    def insert(self, value, body):
        key = next(self.keys)
        self.session.add(Page(id=key, body=value))
        self.rows = self.rows | {key: [body]}

    @rule(values=st.lists(bodies, min_size=1, max_size=3))
    def add(self, values):
        for body in map(bytes, values):
            self.insert(body, body)
        self.session.flush()

    @has_rows
    @rule(pick=picks, body=bodies)
    def replace(self, pick, body):
        page = self.pick(pick)
        if body != self.rows[page.id][0]:
            page.body = bytes(body)
            self.session.flush()
            self.rows = self.rows | {page.id: [body, *self.rows[page.id][:KEPT]]}

    @has_rows
    @rule(pick=picks)
    def share(self, pick):
        key = self.pick(pick).id
        self.insert(self.session.scalar(select(Page.body).where(Page.id == key)), self.rows[key][0])
        self.session.flush()

    @has_rows
    @rule(pick=picks)
    def delete(self, pick):
        page = self.pick(pick)
        self.rows = {key: versions for key, versions in self.rows.items() if key != page.id}
        self.session.delete(page)
        self.session.flush()

    @rule()
    def savepoint(self):
        self.savepoints.append((self.session.begin_nested(), self.rows))

    @precondition(lambda self: self.savepoints)
    @rule(release=st.booleans())
    def end_savepoint(self, release):
        savepoint, rows = self.savepoints.pop()
        if release:
            savepoint.commit()
        else:
            savepoint.rollback()
            self.rows = rows

    @rule()
    def commit(self):
        self.session.commit()
        self.committed, self.savepoints = self.rows, []

    @precondition(lambda self: self.rows != self.committed)
    @rule()
    def rollback(self):
        self.session.rollback()
        self.rows, self.savepoints = self.committed, []

    @rule(moving=st.booleans())
    def collect(self, moving):
        problems = move(self.other, "old", "new").problems if moving else ()
        if self.storages[0].inline_threshold:
            problems += move(self.other, *[DATABASE, "new"][:: 1 if moving else -1]).problems
        problems += collect(self.other, grace=ZERO).problems
        assert {problem.kind for problem in problems} <= {"busy"}
        self.check()

    def check(self):
        with Session(self.other) as session:
            found = {
                page.id: [load(session, one) for one in history(page, "body")[: KEPT + 1]]
                for page in session.scalars(select(Page))
            }
        assert found == self.committed

    def teardown(self):
        try:
            self.commit()
            sweep(self.other)
            self.check()
            assert count(self.other) == sum(map(len, self.committed.values()))
            assert_tidy(self.other, *self.storages)
        finally:
            self.session.close()
            execute(self.other, "DELETE FROM pages")


@usually_on("postgresql")
@pytest.mark.parametrize("threshold", [0] if os.environ.get("LABOX_TEST_VERSION_1") else [0, 5000])
def test_store_agrees_with_the_model(engine, tmp_path, threshold):
    storages = [
        SpyStorage(tmp_path / name, name=name, inline_threshold=threshold)
        for name in ("old", "new")
    ]
    labox_orm.configure(registry=Registry(storages=storages, default_storage="old"))
    Base.metadata.create_all(with_real_transactions(engine))
    with second_engine(engine) as other:
        run_state_machine_as_test(
            lambda: Machine(engine, other, storages),
            settings=settings(max_examples=40 if THOROUGH else 5, stateful_step_count=25),
        )
        sweep(other)
    assert [storage.files() for storage in storages] == [[], []]
