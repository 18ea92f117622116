"""What is stored: a row for each document, and its record and file in the storage."""

from typing import TYPE_CHECKING, Annotated
from uuid import UUID, uuid4

from pydantic import Field
from sqlalchemy import BigInteger, String
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from labox_orm import ManifestRecord, StorableFile, StorableMixin, StorableModel, StorableType

# A tag goes into the database, which takes no NUL and no integer of over 64 bits.
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
Year = Annotated[int, Field(ge=1, le=9999)]


class Record(StorableModel, class_id="b83e51f6a0d4", extra="forbid"):
    title: Name
    project: Name
    year: Year
    notes: str = Field(default="", max_length=100_000)

    def storable_tags(self) -> dict[str, str | int]:
        return {"title": self.title, "project": self.project, "year": self.year}


class Base(DeclarativeBase):
    pass


class Document(StorableMixin, Base):
    __tablename__ = "documents"

    id: Mapped[UUID] = mapped_column(primary_key=True, default=uuid4)
    record: Mapped[Record] = mapped_column(StorableType(Record, keep_versions=10))
    file: Mapped[StorableFile] = mapped_column(StorableType(StorableFile))
    # A file keeps its name in the storage. This copy lets a listing do without that.
    filename: Mapped[str | None] = mapped_column(String(255))
    size: Mapped[int] = mapped_column(BigInteger)
    # Of two replacements at once, one fails. Otherwise it would be missing from the history.
    version: Mapped[int] = mapped_column()

    __mapper_args__ = {"version_id_col": version}  # noqa: RUF012

    if TYPE_CHECKING:
        record_manifest: Mapped[ManifestRecord]
