"""Random programs, run on a storable column and on the reference model side by side.

Each case runs 5 of them, or 15 with LABOX_TEST_THOROUGH=1. LABOX_TEST_MACHINE_EXAMPLES=2000 runs
that many, with a new seed.
"""

import asyncio
import copy
import functools
import gc
import os
import pickle
import weakref
from dataclasses import dataclass
from itertools import count

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test
from sqlalchemy import String, create_engine, delete, event, false, inspect, select, update
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
from sqlalchemy.orm.exc import StaleDataError

from labox_orm import SerializationError, StorableMixin, StorableModel, StorableType, derived_column
from tests.fixtures.app import async_engine_like
from tests.orm.tracking.reference import InDoubtError, Reference, Row, Stored, cells_for
from tests.orm.tracking.support import LARGE


class Lab(StorableModel):
    number: int
    items: list[int]


class Study(StorableModel, class_id="7e57a11000000101"):
    number: int
    inner: Lab


@dataclass
class Probe:
    number: int
    items: np.ndarray


@dataclass(slots=True)
class Sensor:
    number: int
    inner: Probe


class Base(DeclarativeBase):
    pass


class Kind:
    """How values of one type are made, read and edited. The last level is a list or an array."""

    def __init__(self, name, cls, *makers, is_opaque=False):
        self.makers, self.depth, self.is_opaque = makers, len(makers), is_opaque
        self.default = self.make([0] * self.depth)
        column = mapped_column(StorableType(cls), insert_default=self.default)
        namespace = {"__tablename__": name, "id": mapped_column(primary_key=True), "data": column}
        namespace["shown"] = derived_column(
            "data", String(50), using=lambda it: str(self.numbers(it))
        )
        namespace |= {"__annotations__": {"id": Mapped[int]}, "__module__": __name__}
        self.entity = globals()[name] = type(name, (StorableMixin, Base), namespace)

    def make(self, numbers, inner=None):
        for level, number in reversed(list(enumerate(numbers))):
            fields = {"number": number, self.field(level): inner}
            inner = (
                self.makers[level](**fields) if inner is not None else self.makers[level]([number])
            )
        return inner

    def field(self, level):
        return "items" if level == self.depth - 2 else "inner"

    def descend(self, obj, level, to):
        for at in range(level, to):
            obj = obj[self.field(at)] if isinstance(obj, dict) else getattr(obj, self.field(at))
        return obj

    def numbers(self, value):
        parts = [self.descend(value, 0, level) for level in range(self.depth)]
        outer = [it["number"] if isinstance(it, dict) else it.number for it in parts[:-1]]
        return (*outer, int(parts[-1][0]))

    def edit(self, obj, number):
        if isinstance(obj, list | np.ndarray):
            obj[0] = number
        elif isinstance(obj, dict):
            obj["number"] = number
        else:
            obj.number = number

    def insert(self, holder, level, part):
        if isinstance(holder, dict):
            holder[self.field(level)] = part
        else:
            object.__setattr__(holder, self.field(level), part)  # Validation would copy a list.


def _study(number, inner):
    return Study.model_construct(number=number, inner=inner)


def _lab(number, items):
    return Lab.model_construct(number=number, items=items)  # Validation would copy the list.


KINDS = {
    "dict": Kind("Dicts", dict, dict, dict, list),
    "model": Kind("Models", Study, _study, _lab, list),
    "dataclass": Kind("Dataclasses", Sensor, Sensor, Probe, np.array),
    "array": Kind("Arrays", np.ndarray, np.array),
    "large": Kind("LargeArrays", np.ndarray, lambda it: np.resize(it, LARGE), is_opaque=True),
}

index, level = st.integers(0, 11), st.integers(0, 2)


def step(**strategies):
    """A rule that runs as an `AsyncSession` runs its work, if the machine has one."""

    def decorate(method):
        @functools.wraps(method)
        def run(self, **arguments):
            def work(_=None):
                method(self, **arguments)
                self.follow_session()

            self.run(work)

        return rule(**strategies)(run)

    return decorate


class Machine(RuleBasedStateMachine):
    def __init__(self, kind, engine, session, run):
        super().__init__()
        self.kind, self.engine, self.session, self.run = kind, engine, session, run
        self.model, self.numbers, self.keys = Reference(), count(1), count(3)
        self.aliases, self.entities, self.watched, self.savepoints = [], {}, {}, []
        self.refs, self.has_written = {}, False
        with Session(engine) as other:
            other.execute(delete(kind.entity))
            other.add_all(kind.entity(id=key) for key in (1, 2))
            other.commit()
        for key in (1, 2):
            self.model.table[key] = Stored((0,) * kind.depth)
            self.model.rows[key] = Row(key, self.model.table[key])
        self.check_table()

    def teardown(self):
        try:
            self.run(lambda _=None: self.attempt(self.session.commit, self.committed))
        finally:
            self.run(lambda _=None: self.session.close())

    # What the program has

    def row(self, at):
        rows = list(self.model.rows.values())
        return rows[at % len(rows)]

    def entity(self, row):
        if row.key not in self.entities:
            self.entities[row.key] = self.session.get_one(self.kind.entity, row.key)
            self.watched[row.key] = weakref.ref(self.entities[row.key])
        return self.entities[row.key]

    def read(self, row, depth):
        """Return a part of what the attribute gives, with its cell."""
        obj, value = self.entity(row).data, self.model.read(row)
        assert self.kind.numbers(obj) == tuple(value.numbers), f"row {row.key} reads otherwise"
        depth %= self.kind.depth
        return self.kind.descend(obj, 0, depth), value.root.chain()[depth]

    def alias(self, at, deeper):
        cell = self.model.held[at % len(self.aliases)]
        inner = cell.chain()[deeper % len(cell.chain())]
        return self.kind.descend(
            self.aliases[at % len(self.aliases)], cell.level, inner.level
        ), inner

    def keep(self, obj, cell):
        self.aliases.append(obj)
        self.model.held.append(cell)

    def fresh(self, depth):
        return [next(self.numbers) for _ in range(depth)]

    def wrapped(self, obj, cell):
        """Return a new value around a part."""
        numbers = self.fresh(cell.level)
        return self.kind.make(numbers, obj), cells_for(numbers, cell)

    def change(self, obj, cell):
        self.kind.edit(obj, number := next(self.numbers))
        self.model.edit(cell, number)

    def give(self, to, obj, cell):
        """Assign to a row, or to a new one."""
        entity = None if to is None else self.entity(self.row(to))
        if self.is_in_doubt(cell, entity and self.row(to)):
            with pytest.raises(SerializationError, match="either row"):
                (entity or self.kind.entity()).data = obj
            return self.roll_back()
        if entity is None:
            self.model.assign(self.new_row(data=obj), cell)
        else:
            self.model.assign(self.row(to), cell, expired="data" in inspect(entity).unloaded)
            entity.data = obj
        if self.kind.is_opaque:  # Until it is flushed, there is no record of it as it was.
            self.flush_both()
        return None

    def is_in_doubt(self, top, row):
        try:
            any(cell.value.keeps(cell, row) for cell in top.chain() if cell.value)
        except InDoubtError:
            return True
        return False

    def new_row(self, **attributes):
        key = next(self.keys)
        self.session.add(entity := self.kind.entity(id=key, **attributes))
        self.entities[key], self.watched[key] = entity, weakref.ref(entity)
        return self.model.rows.setdefault(key, Row(key))

    def follow_session(self):
        """Tell the model which entities have expired or died, which is SQLAlchemy's business."""
        for row in list(self.model.rows.values()):
            entity = self.watched.get(row.key, lambda: None)()
            if entity is None and self.watched.pop(row.key, None):
                self.entity_died(row)
            if row.key in self.model.table and (entity is None or "data" not in vars(entity)):
                self.model.reload(row)

    def entity_died(self, row):
        if any(value.edited for value in row.values()):
            self.model.reload(row)
            self.flush_both()
        for value in self.model.rows.get(row.key, row).values():
            is_held = any(cell in self.model.held for cell in value.cells)
            assert not (is_held and value.handed_out), f"row {row.key} was let go of while held"
            value.let_go()
        self.watched.pop(row.key, None)
        self.model.rows[row.key] = Row(row.key, self.model.table[row.key])

    # Reading and editing

    @step(row=index, depth=level)
    def keep_alias(self, row, depth):
        self.keep(*self.read(self.row(row), depth))

    @step(row=index, depth=level)
    def edit_attribute(self, row, depth):
        self.change(*self.read(self.row(row), depth))

    @step(row=index)
    def only_read(self, row):
        self.read(self.row(row), 0)

    @precondition(lambda self: self.aliases)
    @step(alias=index, deeper=level)
    def edit_alias(self, alias, deeper):
        self.change(*self.alias(alias, deeper))

    @precondition(lambda self: self.aliases)
    @step(alias=index, deeper=level, then=st.sampled_from(["flush", "commit"]))
    def edit_alias_and_save(self, alias, deeper, then):
        self.change(*self.alias(alias, deeper))
        self.flush_both() if then == "flush" else self.attempt(self.session.commit, self.committed)

    # Assigning and sharing

    @step(to=st.none() | index, keep=st.none() | level)
    def assign_new(self, to, keep):
        numbers = self.fresh(self.kind.depth)
        obj, cell = self.kind.make(numbers), cells_for(numbers)
        if keep is not None:
            keep %= self.kind.depth
            self.keep(self.kind.descend(obj, 0, keep), cell.chain()[keep])
        self.give(to, obj, cell)

    @step(row=index, deep=st.booleans())
    def assign_what_is_there(self, row, deep):
        obj, cell = self.read(self.row(row), 0)
        if deep:
            obj, cell = copy.deepcopy(obj), cells_for([it.number for it in cell.chain()])
        self.give(row, obj, cell)

    @step(row=index, depth=level, to=st.none() | index)
    def share_from_attribute(self, row, depth, to):
        self.give(to, *self.wrapped(*self.read(self.row(row), depth)))

    @precondition(lambda self: self.aliases)
    @step(alias=index, deeper=level, to=st.none() | index)
    def share_from_alias(self, alias, deeper, to):
        self.give(to, *self.wrapped(*self.alias(alias, deeper)))

    @precondition(lambda self: self.aliases and self.kind.depth > 1)
    @step(alias=index, to=index)
    def share_by_edit(self, alias, to):
        if not self.flush_both():
            return
        obj, cell = self.alias(alias, 0)
        if cell.level and not (cell.value and cell.value.row is self.row(to)):
            holder, parent = self.read(self.row(to), cell.level - 1)
            self.change(holder, parent)
            self.kind.insert(holder, parent.level, obj)
            self.model.graft(parent, cell)
            del holder, obj
            self.flush_both()

    @step()
    def use_default(self):
        self.model.assign(self.new_row(), cells_for([0] * self.kind.depth))
        self.flush_both()

    # The session

    def attempt(self, action, then):
        try:
            action()
        except StaleDataError:
            assert self.model.may_raise(), "an edit was refused that could have been saved"
            self.roll_back()
            return False
        then()
        return True

    def flush_both(self):
        return self.attempt(self.session.flush, self.model.flush)

    def committed(self):
        self.model.commit()
        self.savepoints = []
        self.check_table()

    def check_table(self):
        entity = self.kind.entity
        with Session(self.engine) as other:
            refs = dict(other.execute(select(entity.id, entity.data)).all())
            assert refs.keys() == self.model.table.keys()
            shown = dict(other.execute(select(entity.id, entity.shown)).all())
            assert shown == {key: str(it.numbers) for key, it in self.model.table.items()}
            for key, stored in self.model.table.items():
                if self.refs.get(stored) != refs[key]:
                    assert self.kind.numbers(refs[key].load(other)) == stored.numbers, f"row {key}"
                    assert stored not in self.refs, f"row {key} was written with no change"
                    self.refs[stored] = refs[key]
        assert self.kind.numbers(self.kind.default) == (0,) * self.kind.depth

    def roll_back(self, savepoint=None):
        (savepoint or self.session).rollback()
        self.savepoints = self.savepoints if savepoint else []
        depth = len(self.model.layers) - 1 if savepoint else 1
        for at, cell in reversed(list(enumerate(self.model.held))):
            # SQLAlchemy may or may not know that such a row is gone, so its edit may raise.
            rows = [it.value.row for it in cell.chain() if it.value and it.value.handed_out]
            if any(row.key not in self.model.layers[depth - 1] for row in rows):
                del self.aliases[at], self.model.held[at]
        for key in self.model.rollback(depth):
            self.entities.pop(key, None)
            self.watched.pop(key, None)

    @step()
    def flush(self):
        self.flush_both()

    @step()
    def autoflush(self):
        def query():
            self.session.autoflush = True
            try:
                self.session.execute(select(self.kind.entity.id))
            finally:
                self.session.autoflush = False

        self.attempt(query, lambda: self.model.flush(edits=False))

    @step()
    def commit(self):
        self.attempt(self.session.commit, self.committed)

    @step()
    def rollback(self):
        self.roll_back()

    @precondition(lambda self: len(self.savepoints) < 2)
    @step()
    def savepoint(self):
        def begin():
            # SQLite's driver begins a transaction only for a write.
            table = self.kind.entity.__table__
            self.session.execute(update(table).where(false()).values(id=0))
            self.savepoints.append(self.session.begin_nested())

        self.attempt(begin, self.model.savepoint)

    @precondition(lambda self: self.savepoints)
    @step(keep=st.booleans())
    def end_savepoint(self, keep):
        savepoint = self.savepoints.pop()
        self.attempt(savepoint.commit, self.model.release) if keep else self.roll_back(savepoint)

    @step(row=index, how=st.sampled_from(["expire", "refresh"]), named=st.booleans())
    def expire(self, row, how, named):
        if (row := self.row(row)).key in self.model.table:
            getattr(self.session, how)(self.entity(row), ["data"] if named else None)
            self.model.discard(row)
            self.model.reload(row)

    @precondition(lambda self: len(self.model.layers) == 1)
    @step(row=index, edit=st.none() | level, how=st.sampled_from(["add", "merge", "pickle"]))
    def expunge_and_return(self, row, edit, how):
        if (row := self.row(row)).assigned or any(it.edited for it in row.earlier):
            return
        if how == "merge" and row.seen is not self.model.table[row.key]:
            return  # As for any column, that would put the older value back.
        self.read(row, 0)
        self.session.expunge(entity := self.entities.pop(row.key))
        self.entities[row.key] = entity
        if edit is not None:
            self.change(*self.read(row, edit))
        if how != "add":
            for value in row.earlier:
                value.let_go()
            row.earlier, row.original = [], None
        if how == "pickle":
            entity = pickle.loads(pickle.dumps(entity))
            row.value.let_go()
            row.value.root = cells_for(row.value.numbers, own=False)
            row.value.own(row.value.root.chain())
            row.value.reads = 0
        if how == "merge":
            entity = self.session.merge(entity, load=inspect(entity).modified or edit == 0)
            self.model.merged(row)
        else:
            self.session.add(entity)
        self.entities[row.key], self.watched[row.key] = entity, weakref.ref(entity)

    @step(alias=st.none() | index, entities=st.booleans())
    def drop_references(self, alias, entities):
        for variables in (self.aliases, self.model.held):
            if variables:
                at = slice(None) if alias is None else alias % len(variables)
                del variables[at]
        if entities:
            self.entities = {k: it for k, it in self.entities.items() if it in self.session.new}
        gc.collect()

    @precondition(lambda self: len(self.model.layers) == 1)
    @step(row=index)
    def other_session_writes(self, row):
        if (row := self.row(row)).key in self.model.table:
            numbers = self.fresh(self.kind.depth)
            with Session(self.engine) as other:
                other.get(self.kind.entity, row.key).data = self.kind.make(numbers)
                other.commit()
            self.model.table[row.key] = Stored(tuple(numbers))


@pytest.mark.parametrize("expire_on_commit", [True, False], ids=["expiring", "keeping"])
@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("kind", KINDS)
def test_column_agrees_with_the_reference(
    sqlite_url, folder, monkeypatch, kind, mode, expire_on_commit
):
    # The reference does not model that flushes stop checking a large value which is left alone.
    if KINDS[kind].is_opaque:
        monkeypatch.setattr("labox_orm.orm.tracking.tracker._FLUSHES_IF_COSTLY", 100)
    engine, loop = create_engine(sqlite_url), asyncio.new_event_loop()
    async_engine = async_engine_like(engine)
    for each in (engine, async_engine.sync_engine):
        event.listen(each, "connect", lambda it, _: it.cursor().execute("PRAGMA synchronous=OFF"))
    Base.metadata.create_all(engine)
    options = {"autoflush": False, "expire_on_commit": expire_on_commit}

    def machine():
        if mode == "sync":
            return Machine(KINDS[kind], engine, Session(engine, **options), lambda work: work())
        session = AsyncSession(async_engine, **options)

        def run(work):
            loop.run_until_complete(session.run_sync(work))

        return Machine(KINDS[kind], engine, session.sync_session, run)

    examples = int(os.environ.get("LABOX_TEST_MACHINE_EXAMPLES", 0))
    usual = 15 if os.environ.get("LABOX_TEST_THOROUGH") else 5
    how = settings(max_examples=examples or usual, derandomize=not examples, stateful_step_count=40)
    try:
        run_state_machine_as_test(machine, settings=how)
    finally:
        loop.run_until_complete(async_engine.dispose())
        loop.close()
        engine.dispose()
