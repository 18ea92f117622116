"""A small store that is quickly put back as it was, and a way to act at each step of work on it.

Faults meet every step on SQLite. Elsewhere, and in races, the steps are those that lock, change or
remove something. LABOX_TEST_THOROUGH=1 takes every step on every database, for minutes.
"""

import re
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

from sqlalchemy import Column, ForeignKey, Table, column, delete, select, table
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import labox_orm
from labox_orm import ManifestRecord, Registry, StorableMixin, StorableType, preload
from labox_orm.store import collect, move
from tests.fixtures.app import SpyStorage, add
from tests.upkeep.support import (
    THOROUGH,
    VERSION_1,
    ZERO,
    assert_tidy,
    execute,
    large,
    ref_of,
    small,
)


class Base(StorableMixin, DeclarativeBase):
    pass


class Doc(Base):
    __tablename__ = "docs"
    id: Mapped[int] = mapped_column(primary_key=True)
    body: Mapped[bytes] = mapped_column(StorableType(bytes))


# The kind of key with which a careless collector would delete the application's row.
pins = Table(
    "pins",
    Base.metadata,
    Column(
        "pinned", ForeignKey(ManifestRecord.__table__.c.id, ondelete="CASCADE"), primary_key=True
    ),
)
TABLES = [
    ManifestRecord.metadata.tables[f"labox_{name}"] for name in ("manifests", "blobs", "contents")
]
if VERSION_1:
    TABLES[1] = table("labox_blobs", *(column(it.name, it.type) for it in TABLES[1].c[:-1]))
    TABLES[-1] = table("labox_contents", *(column(it.name, it.type) for it in TABLES[-1].c[:-2]))
TABLES += [pins, table("docs", column("id"), column("body", pins.c.pinned.type))]

_DECISIVE = re.compile(r"(?s)INSERT|UPDATE|DELETE|write|delete|.* (FOR|IN) .*(UPDATE|SHARE)")

LIVE = {1: small("live"), 2: large("live")}


class Scene:
    """Two live rows, and garbage: a dead range of a pack, a dead object and an orphan."""

    def __init__(self, engine, folder):
        self.engine = engine
        self.storages = [SpyStorage(folder / name, name=name) for name in ("old", "new")]
        labox_orm.configure(registry=Registry(storages=self.storages, default_storage="old"))
        Base.metadata.create_all(engine)
        add(engine, Doc(id=0, body=b"orphan"))
        self._empty_tables()
        bodies = LIVE | {3: small("dead"), 4: large("dead")}
        add(engine, *(Doc(id=key, body=body) for key, body in bodies.items()))
        self.refs = {key: ref_of(engine, Doc.body, key) for key in bodies}
        execute(engine, delete(Doc).where(Doc.id > 2))
        self._rows, self._files = self._read_rows(), {p: p.read_bytes() for p in self.files()}
        self._recovered = set()

    def files(self):
        return [path for storage in self.storages for path in storage.files()]

    def collect(self, engine=None):
        return collect(engine or self.engine, grace=ZERO)

    def move(self, engine=None):
        return move(engine or self.engine, "old", "new")

    def bodies(self):
        with Session(self.engine) as session:
            docs = session.scalars(select(Doc).options(preload(Doc.body)))
            return {doc.id: doc.body for doc in docs}

    def reset(self, finish=None):
        """Check that running upkeep again tidies up, and then go back to the start."""
        rows, files = self._read_rows(), self.files()
        shape = (*map(len, rows), *(len(storage.files()) for storage in self.storages))
        if shape not in self._recovered:
            self._recovered.add(shape)
            expected = self.bodies()
            assert finish is None or finish().ok
            assert self.collect().ok
            assert_tidy(self.engine, *self.storages)
            assert self.bodies() == expected
        elif rows == self._rows and {*files} == {*self._files}:
            return
        self._empty_tables(self._rows)
        for path in {*self.files()} - {*self._files}:
            path.unlink()
        for path, data in self._files.items():
            path.write_bytes(data)

    def _read_rows(self):
        with self.engine.connect() as connection:
            return [
                connection.execute(select(*one.c).order_by(one.c[0])).mappings().all()
                for one in TABLES
            ]

    def _empty_tables(self, then_insert=()):
        with self.engine.begin() as connection:
            for one in reversed(TABLES):
                connection.execute(one.delete())
            for one, rows in zip(TABLES, then_insert, strict=False):
                if rows:
                    connection.execute(one.insert(), rows)


class Steps:
    """Numbers the statements, commits and storage calls of some work, and intercepts one."""

    def __init__(self, scene, *, every=False):
        self._engine, self._storages = scene.engine, scene.storages
        self._every = every or THOROUGH
        self._has_written = False
        self._lock = threading.Lock()
        self._left = 0
        self.reached = None
        """The step that was intercepted, or None if the work had too few."""

    def __iter__(self):
        """Yield 0, 1, 2 and so on, as long as the work had that many steps."""
        for number in range(1000):
            yield number
            if self.reached is None:
                return

    @contextmanager
    def at(self, number, intercept):
        """Have `intercept(call, driver)` take the place of a step. Storages have no driver."""
        self._left, self.reached, self._has_written = number, None, False

        def step(name, real, *args, **kwargs):
            driver = None
            if name == "do_commit":
                name, driver = "COMMIT", args[0].dbapi_connection
            elif name.startswith("do_"):
                name, driver = args[1], args[0].connection
            with self._lock:
                counts = self._is_decisive(name) or self._every
                is_due = counts and self._left == 0
                self._left -= counts
            if not is_due:
                return real(*args, **kwargs)
            self.reached = name
            return intercept(partial(real, *args, **kwargs), driver)

        owners = [(self._engine.dialect, ("do_execute", "do_executemany", "do_commit"))]
        owners += [(one, ("write", "read", "size", "delete", "keys")) for one in self._storages]
        with ExitStack() as stack:
            for owner, names in owners:
                for name in names:
                    wrapper = partial(step, name, getattr(owner, name))
                    stack.enter_context(mock.patch.object(owner, name, wrapper))
            yield

    def _is_decisive(self, name):
        if name == "COMMIT":
            had_written, self._has_written = self._has_written, False
            return had_written
        self._has_written |= name.startswith(("INSERT", "UPDATE", "DELETE"))
        return name == "BEGIN IMMEDIATE" or bool(_DECISIVE.match(name))
