"""An application whose values with a history have one content in a pack, and one on its own."""

import pytest
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import StorableFile, StorableMixin, StorableModel, StorableType
from tests.upkeep.support import large, small


class Dossier(StorableModel, class_id="7e57d055"):
    text: str
    scan: StorableFile
    samples: bytes = b""


class Base(StorableMixin, DeclarativeBase):
    pass


class Person(Base):
    __tablename__ = "people"
    id: Mapped[int] = mapped_column(primary_key=True)
    raw: Mapped[bytes | None] = mapped_column(StorableType(bytes))
    notes: Mapped[Dossier | None] = mapped_column(StorableType(Dossier, keep_versions=2))


@pytest.fixture(name="app")
def dossier_app(engine, storage):
    Base.metadata.create_all(engine)
    return engine


def dossier(word):
    return Dossier(text=small(word).decode(), scan=StorableFile(large(f"{word} scan")))


def revise(engine, notes):
    with Session(engine) as session, session.begin():
        session.get_one(Person, 1).notes = notes
