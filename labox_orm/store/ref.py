"""The Python value of a storable column."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Generic, TypeVar
from uuid import UUID, SafeUUID

from sqlalchemy import inspect
from sqlalchemy.orm import Mapper, Session, scoped_session

from labox_orm.store.columns import StorableColumn, find_column
from labox_orm.store.read.loading import Load, LoadedValue, load_values
from labox_orm.store.records import ManifestRecord
from labox_orm.store.sessions import async_session, real_session
from labox_orm.store.value_type import ValueType

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncSession

T = TypeVar("T")


class ManifestRef(UUID, Generic[T]):
    """The id of a manifest, as `select(Run.trial)` yields it.

    It can be pickled. Assigned to a storable attribute, it shares the stored value without
    reading it.

    Args:
        manifest_id: A manifest's id, as a UUID or as text.

    Examples:
        >>> ref = session.scalar(select(Run.trial).where(Run.id == 1))
        >>> ref.load(session)
        Trial(site='north', counts=[1, 2])
        >>> session.add(Run(id=2, trial=ref))
        >>> session.commit()
        >>> session.get(Run, 2).trial.site
        'north'
    """

    __slots__ = ("_column",)
    _column: StorableColumn | None
    is_safe = SafeUUID.unknown  # type: ignore[misc]

    def __init__(self, manifest_id: UUID | str) -> None:
        _set_int(self, (manifest_id if isinstance(manifest_id, UUID) else UUID(manifest_id)).int)
        _set_column(self, None)

    def __repr__(self) -> str:
        return f"ManifestRef('{self}')"

    def __reduce__(self) -> tuple[Any, ...]:
        column = (self._column.name, self._column.path) if self._column else (None, None)
        return _restore, (str(self), *column)

    def load(self, session: Session | scoped_session[Any]) -> T:
        """Return the stored value. It raises what `labox_orm.load` does."""
        value: T = self._read(real_session(session, "aload")).value
        return value

    async def aload(self, session: AsyncSession) -> T:
        """`load` for an `AsyncSession`."""
        return await async_session(session, "load").run_sync(self.load)

    def _read(self, session: Session, value_type: ValueType | None = None) -> LoadedValue:
        mapper: Mapper[Any] = inspect(ManifestRecord)
        load: Load = (self, value_type, None)
        if column := self._column:
            mapper, load = column.mapper, (self, value_type or column.value_type, column.label)
        return load_values(session, session.connection(bind_arguments={"mapper": mapper}), [load])[
            0
        ]


R = TypeVar("R", bound=ManifestRef[Any])

# These set the slots directly, as a UUID refuses assignments.
_set_int = vars(UUID)["int"].__set__
_set_column = vars(ManifestRef)["_column"].__set__


def make_ref(cls: type[R], manifest_id: UUID | str, column: StorableColumn | None) -> R:
    """Make a ref of an id that is known to be well formed, in a third of the time of a UUID."""
    ref = cls.__new__(cls)
    if isinstance(manifest_id, str):
        _set_int(ref, int(manifest_id.replace("-", ""), 16))
    else:
        _set_int(ref, manifest_id.int)
    _set_column(ref, column)
    return ref


def _restore(manifest_id: str, name: str | None, path: str | None) -> ManifestRef[Any]:
    return make_ref(ManifestRef, manifest_id, find_column(name, path))
