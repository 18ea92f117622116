"""What is stored: a row for each item, with its record, its file and a thumbnail."""

from datetime import UTC, datetime
from typing import Annotated
from uuid import UUID, uuid4

from pydantic import BaseModel, Field
from sqlalchemy import DateTime, String
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from labox_orm import FileRules, StorableFile, StorableMixin, StorableType, derived_column
from labox_orm.extra.pillow import thumbnail

MAX_SIZE = 50_000_000
TYPES = ["image/*", "audio/*", "application/pdf"]
# The type is told from the bytes. SVG can have scripts, so "image/*" leaves it out.
Media = Annotated[StorableFile, FileRules(max_size=MAX_SIZE, content_types=TYPES)]
# An album's name goes into a text column, in which PostgreSQL takes no NUL.
Album = Annotated[str, Field(max_length=40, pattern=r"^[^\x00]*$")]


class Record(BaseModel, str_strip_whitespace=True):
    title: str = Field(min_length=1, max_length=100)
    album: Album = ""
    notes: str = Field(default="", max_length=500)


class Base(DeclarativeBase):
    pass


class Item(StorableMixin, Base):
    __tablename__ = "items"

    id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4)
    added_at: Mapped[datetime] = mapped_column(
        DateTime(timezone=True), default=lambda: datetime.now(UTC), index=True
    )
    record: Mapped[Record] = mapped_column(StorableType(Record))
    file: Mapped[StorableFile] = mapped_column(StorableType(Media))
    # These two are filled whenever their source is written. Only a picture gets a thumbnail.
    album: Mapped[str] = derived_column("record.album", String(40), index=True)
    preview: Mapped[StorableFile | None] = derived_column(
        "file", StorableType(StorableFile), using=thumbnail(640, 640)
    )
