"""The entity that each library is tried with."""

from sqlalchemy import String
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from labox_orm import StorableFile, StorableMixin, StorableType, derived_column
from tests.fixtures.app import Trial


class Base(DeclarativeBase):
    pass


class Page(StorableMixin, Base):
    __tablename__ = "pages"
    id: Mapped[int] = mapped_column(primary_key=True)
    trial: Mapped[Trial | None] = mapped_column(StorableType(Trial))
    notes: Mapped[dict | None] = mapped_column(StorableType(dict))
    file: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile))
    title: Mapped[str] = mapped_column(String(50))
    site: Mapped[str | None] = derived_column("trial.site", String(50))


FIRST = {
    "id": 1,
    "title": "old",
    "trial": {"site": "north", "counts": []},
    "site": "north",
    "notes": {"a": 1},
    "file": {"filename": "a.txt", "content_type": "text/plain", "size": 5},
}
