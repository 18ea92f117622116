"""Saving and loading without an entity."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeVar, overload
from uuid import UUID

from sqlalchemy import inspect, select
from sqlalchemy.orm import Session, scoped_session

from labox_orm.core import LaboxError, Tags, WrongTypeError, type_name
from labox_orm.db import Manifest, checked_tags, manifests, uuid7
from labox_orm.store.columns import ValueType, find_column
from labox_orm.store.records import ManifestRecord, ManifestRef, select_record
from labox_orm.store.routing import Route
from labox_orm.store.sessions import async_session, real_session
from labox_orm.store.write.encoding import Save
from labox_orm.store.write.pending import PendingUploads
from labox_orm.store.write.saving import save_values

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncSession

T = TypeVar("T")

ManifestOrId = ManifestRecord | UUID | str


def save(
    session: Session | scoped_session[Any], obj: Any, *, tags: Tags | None = None, cls: Any = None
) -> ManifestRecord:
    """Store a value in the session's transaction, without committing it.

    The manifest stays until `session.delete(manifest)`.

    Args:
        session: The session.
        obj: A storable, a plain model or dataclass, or a value that has a serializer.
        tags: Added to those of `obj.storable_tags()`.
        cls: A type expression such as `list[Trial]`, where the value's class does not say enough.

    Raises:
        SerializationError: If the value or a tag cannot be stored exactly.
        StorageError: If the storage refuses the bytes.

    Examples:
        >>> manifest = save(session, Trial(site="south"), tags={"year": 2026})
        >>> session.commit()
        >>> load(session, manifest.id)
        Trial(site='south', counts=[])
    """
    session = real_session(session, "asave")
    value_type = _value_type(type(obj) if cls is None else cls)
    manifest = Manifest(uuid7(), f"save({type_name(value_type.cls)})")
    try:
        obj = value_type.validated(obj)
        manifest.tags = checked_tags({} if tags is None else tags)
    except LaboxError as error:
        raise error._within(manifest.label) from None
    route = Route.for_writing(session, inspect(ManifestRecord))
    bind = route.writer()
    with PendingUploads.of(session).statement():
        save_values(session, route.connection(bind), [Save(manifest, value_type, obj)])
    record: ManifestRecord = route.records(select_record(manifest.id), bind)[0]
    return record


async def asave(
    session: AsyncSession, obj: Any, *, tags: Tags | None = None, cls: Any = None
) -> ManifestRecord:
    """`save` for an `AsyncSession`.

    Examples:
        >>> manifest = await asave(async_session, {"ph": 7.0})
        >>> await aload(async_session, manifest)
        {'ph': 7.0}
    """
    return await async_session(session, "save").run_sync(save, obj, tags=tags, cls=cls)


@overload
def load(
    session: Session | scoped_session[Any], manifest_or_id: ManifestRef[T], *, cls: None = None
) -> T: ...
@overload
def load(
    session: Session | scoped_session[Any], manifest_or_id: ManifestOrId, *, cls: type[T]
) -> T: ...
@overload
def load(
    session: Session | scoped_session[Any], manifest_or_id: ManifestOrId, *, cls: Any = None
) -> Any: ...
def load(
    session: Session | scoped_session[Any], manifest_or_id: ManifestOrId, *, cls: Any = None
) -> Any:
    """Return the value that a manifest records.

    Args:
        session: The session.
        manifest_or_id: A `ManifestRecord`, a `ManifestRef`, or a manifest's id.
        cls: The type to expect. A plain model or a type expression needs it, unless it was saved
            for a column whose entity has been imported.

    Raises:
        MissingContentError: If the manifest, or an object that it needs, is gone.
        CorruptContentError: If the stored bytes have changed.
        NotRegisteredError: If the value's class, serializer or storage is unknown here.
        SerializationError: If the stored value is no `cls`, or no longer fits its class.

    Examples:
        >>> manifest = save(session, [Trial(site="east")], cls=list[Trial])
        >>> load(session, manifest, cls=list[Trial])
        [Trial(site='east', counts=[])]
    """
    session = real_session(session, "aload")
    value_type = None if cls is None else _value_type(cls)
    if isinstance(manifest_or_id, ManifestRecord):
        manifest_or_id = inspect(manifest_or_id).info.get(ManifestRef, manifest_or_id)
    if not isinstance(ref := manifest_or_id, ManifestRef):
        ref = ManifestRef(_id_of(manifest_or_id))
    if value_type is not None and value_type.cls in ValueType.upgraded:
        value_type = _with_upgrade(session, ref, value_type)
    return ref._read(session, value_type).value


@overload
async def aload(
    session: AsyncSession, manifest_or_id: ManifestRef[T], *, cls: None = None
) -> T: ...
@overload
async def aload(session: AsyncSession, manifest_or_id: ManifestOrId, *, cls: type[T]) -> T: ...
@overload
async def aload(session: AsyncSession, manifest_or_id: ManifestOrId, *, cls: Any = None) -> Any: ...
async def aload(session: AsyncSession, manifest_or_id: ManifestOrId, *, cls: Any = None) -> Any:
    """`load` for an `AsyncSession`.

    Examples:
        >>> ref = await async_session.scalar(select(Run.trial))
        >>> await aload(async_session, ref)
        Trial(site='north', counts=[1, 2])
    """
    return await async_session(session, "load").run_sync(
        lambda sync_session: load(sync_session, manifest_or_id, cls=cls)
    )


def _value_type(cls: Any) -> ValueType:
    return _class_type(cls) if isinstance(cls, type) else ValueType(cls)


_class_type = lru_cache(maxsize=256)(ValueType)


def _with_upgrade(session: Session, ref: ManifestRef[Any], value_type: ValueType) -> ValueType:
    """Return the type of the manifest's column if it is the same, since that has the `upgrade=`."""
    if (column := ref._column) is None:
        route = Route.to_manifest(session, inspect(ManifestRecord), ManifestRecord, ref)
        saved_for = route.records(select(manifests.c.saved_for).where(manifests.c.id == ref))
        column = find_column(saved_for[0]) if saved_for else None
    return column.value_type if column and column.value_type.cls == value_type.cls else value_type


def _id_of(manifest_or_id: object) -> UUID:
    if isinstance(manifest_or_id, ManifestRecord):
        manifest_or_id = manifest_or_id._known_values("id").get("id")
    try:
        return UUID(str(manifest_or_id))
    except ValueError:
        raise WrongTypeError(
            f"load() takes a ManifestRecord, a ManifestRef or a UUID, not {manifest_or_id!r:.60}."
        ) from None
