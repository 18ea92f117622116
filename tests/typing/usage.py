"""What mypy and pyright must infer. `make lint` has both check this file; it is never run."""

from typing import TYPE_CHECKING, Any, assert_type
from uuid import UUID

from sqlalchemy import select
from sqlalchemy.ext.asyncio import AsyncSession
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import (
    ManifestRecord,
    ManifestRef,
    ModelMixin,
    StorableFile,
    StorableMixin,
    StorableModel,
    StorableStream,
    StorableType,
    StorableValue,
    aload,
    asave,
    history,
    load,
    preload,
    save,
)


class Trial(StorableModel, class_id="7e57000071900001"):
    site: str


class Base(DeclarativeBase): ...


class Run(ModelMixin, StorableMixin, Base):
    __tablename__ = "runs"
    id: Mapped[int] = mapped_column(primary_key=True)
    trial: Mapped[Trial] = mapped_column(StorableType(Trial))
    scans: Mapped[list[StorableFile] | None] = mapped_column(StorableType(list[StorableFile]))
    if TYPE_CHECKING:
        trial_manifest: Mapped[ManifestRecord]


def attributes(session: Session) -> None:
    query = select(Run).join(Run.trial_manifest).where(ManifestRecord.has_tags(site="north"))
    run = session.scalars(query.options(preload(Run.trial, Run.scans))).one()
    assert_type(run.trial, Trial)
    assert_type(run.scans, list[StorableFile] | None)
    assert_type(history(run, "trial"), list[ManifestRecord])
    assert_type(Run.model_validate({}), Run)
    assert_type(StorableValue(1.5).value, float)
    assert_type(next(iter(StorableStream([1.5]).value_stream)), float)


def without_an_entity(session: Session, ref: ManifestRef[Trial], manifest_id: UUID) -> None:
    assert_type(save(session, Trial(site="north")), ManifestRecord)
    assert_type(ref.load(session), Trial)
    assert_type(load(session, ref), Trial)
    assert_type(load(session, manifest_id, cls=Trial), Trial)
    assert_type(load(session, manifest_id, cls=list[Trial]), list[Trial])
    assert_type(load(session, manifest_id), Any)


async def awaited(session: AsyncSession, ref: ManifestRef[Trial], manifest_id: UUID) -> None:
    assert_type(await asave(session, b""), ManifestRecord)
    assert_type(await ref.aload(session), Trial)
    assert_type(await aload(session, ref), Trial)
    assert_type(await aload(session, manifest_id, cls=Trial), Trial)
