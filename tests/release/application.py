"""An application that either release can run, each in its own process."""

import pickle
import pkgutil
from datetime import timedelta
from functools import cache
from pathlib import Path

from sqlalchemy import JSON, create_engine, select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

import labox_orm
from labox_orm import ContentRecord, ManifestRecord, StorableFile, StorableMixin, StorableType
from tests.migrations.project import Project
from tests.release import v1


class Base(DeclarativeBase):
    pass


class Note(StorableMixin, Base):
    __tablename__ = "notes"
    id: Mapped[int] = mapped_column(primary_key=True, autoincrement=False)
    old: Mapped[dict | None] = mapped_column(JSON(none_as_null=True))
    text: Mapped[dict | None] = mapped_column(StorableType(dict, keep_versions=1))
    scan: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile))


@cache
def engine():
    """One pool for as long as the application runs, so its connections see the tables change."""
    return create_engine(_settings["url"])


_settings = {}


def start(url, folder):
    stop()
    _settings["url"] = url
    labox_orm.configure(registry=v1.registry(Path(folder)))


def stop():
    if _settings:
        engine().dispose()
    engine.cache_clear()


def create_all():
    Base.metadata.create_all(engine())


def autogenerate(folder):
    """Start an Alembic environment, and return the source of its first revision."""
    return Project(Path(folder), engine()).revise(Base)


def pickle_ref(key):
    with Session(engine()) as session:
        return pickle.dumps(session.scalar(select(Note.text).where(Note.id == key))).hex()


def load_pickled_ref(data):
    with Session(engine()) as session:
        return pickle.loads(bytes.fromhex(data)).load(session)


def add(key):
    with Session(engine()) as session, session.begin():
        session.add(Note(id=key, text={"edits": []}, scan=StorableFile(b"scan", f"{key}.txt")))


def edit(key, word):
    with Session(engine()) as session, session.begin():
        session.get_one(Note, key).text["edits"].append(word)


def delete(key):
    with Session(engine()) as session, session.begin():
        session.delete(session.get_one(Note, key))


def read():
    """Return the edits of each note, having checked its file, its history and its records."""
    with Session(engine()) as session:
        query = select(Note).order_by(Note.id).options(labox_orm.preload(Note.text))
        notes = session.scalars(query).all()
        for note in notes:
            assert note.scan == StorableFile(b"scan", f"{note.id}.txt")
            versions = [labox_orm.load(session, it) for it in labox_orm.history(note, "text")]
            edits = note.text["edits"]
            assert [it["edits"] for it in versions[:2]] == [edits, edits[:-1]][: len(edits) + 1]
            assert [type(it) for it in note.text_manifest.contents] == [ContentRecord]
        return [note.text["edits"] for note in notes]


def backfill(key):
    with Session(engine()) as session, session.begin():
        session.add(Note(id=key, old={"edits": []}, scan=StorableFile(b"scan", f"{key}.txt")))
    assert labox_orm.backfill(engine(), Note.old, Note.text).rows_filled == 1


def collect():
    report = labox_orm.collect(engine(), grace=timedelta(0))
    assert report.ok, report
    return report.manifests_removed


def move(source, target):
    assert labox_orm.move(engine(), source, target).ok


def verify():
    report = labox_orm.verify(engine())
    assert report.ok, report


def save_every_kind():
    with Session(engine()) as session, session.begin():
        for name, (value, cls) in v1.values().items():
            labox_orm.save(session, value, cls=cls, tags={"name": name})


def load_every_kind():
    compare = "compare" if hasattr(labox_orm, "__version__") else "_compare"
    require_equal = pkgutil.resolve_name(f"labox_orm.testing.{compare}:require_equal")
    with Session(engine()) as session:
        for name, (value, cls) in v1.values().items():
            query = select(ManifestRecord).where(ManifestRecord.has_tags(name=name))
            loaded = labox_orm.load(session, session.scalars(query).one(), cls=cls)
            require_equal(v1.comparable(value), v1.comparable(loaded), name)
