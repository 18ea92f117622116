"""The column type. It reads refs, and binds only those that were made for the statement."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal
from uuid import UUID

from sqlalchemy import BindParameter, Dialect, TypeDecorator, type_coerce
from sqlalchemy.exc import DontWrapMixin
from sqlalchemy.sql.operators import OperatorType
from sqlalchemy.types import NullType, TypeEngine

from labox_orm.core import (
    InvalidOptionError,
    SerializationError,
    SerializerSpec,
    StorageSpec,
    WrongTypeError,
    type_name,
)
from labox_orm.db import ID, ManifestId
from labox_orm.store import ManifestRef, StorableColumn, ValueType, find_column, make_ref


class WrittenRef(ManifestRef[Any]):
    """The ref of a manifest that was made for the very statement that binds it."""

    __slots__ = ("source",)

    def remember(self, source: ManifestRef[Any]) -> None:
        """Keep the ref whose contents it shares, in case its row is rolled back."""
        object.__setattr__(self, "source", source)


class _UnstoredValueError(DontWrapMixin, SerializationError):
    """A value has reached the driver by a route that does not save it."""


class StorableType(ManifestId):
    """A column for a stored value. In the database it is the id of a manifest.

    The mapped class needs `StorableMixin`. The attribute takes and gives the value itself.

    Args:
        cls: A `Storable` class, a plain Pydantic model or dataclass, a type expression such as
            `list[Trial]`, or any type that has a serializer. Constraints and validators in it, as
            in `list[PositiveInt]`, are enforced whenever a value is written.
        serializer: The serializer of the value, or of a model's body.
        storage: The storage of every content that names none.
        track_changes: Whether edits made in place are looked for at commit, and saved.
        keep_versions: How many replaced values `collect` keeps, per row.
        upgrade: For a class that is not yours to change. It gets the plain data of a stored value
            that no longer fits, and returns data that does.
        lazy: When the value is loaded: at its first read with "select", with its row with
            "preload", and with "raise" only where `preload` or `Session.refresh` asks for it.

    Raises:
        ConfigurationError: If `cls` is not a type, or an option is invalid.

    Examples:
        >>> class Study(StorableMixin, Base):
        ...     __tablename__ = "studies"
        ...     id: Mapped[int] = mapped_column(primary_key=True)
        ...     trials: Mapped[list[Trial]] = mapped_column(StorableType(list[Trial]))
        >>> Base.metadata.create_all(engine)
        >>> session.add(study := Study(trials=[Trial(site="east")]))
        >>> session.commit()
        >>> study.trials[0].counts.append(3)  # An edit in place is saved too.
        >>> session.commit()
        >>> session.scalar(select(Study.trials)).load(session)
        [Trial(site='east', counts=[3])]
    """

    cache_ok = True
    _lazy = "select"  # The pickles of release 1 lack it.

    def __init__(
        self,
        cls: Any,
        *,
        serializer: SerializerSpec | None = None,
        storage: StorageSpec | None = None,
        track_changes: bool = True,
        keep_versions: int = 0,
        upgrade: Callable[[Any], Any] | None = None,
        lazy: Literal["select", "preload", "raise"] = "select",
    ) -> None:
        if lazy not in ("select", "preload", "raise"):
            raise InvalidOptionError(f'lazy is "select", "preload" or "raise", not {lazy!r:.80}.')
        if type(keep_versions) is not int or not 0 <= keep_versions < 2**31:
            raise InvalidOptionError(
                f"keep_versions must be a whole number, 0 or more, not {keep_versions!r}."
            )
        super().__init__()
        self._value_type = ValueType(cls, serializer, storage, upgrade)
        self._track_changes = track_changes
        self._keep_versions = keep_versions
        self._lazy = lazy
        self._column: StorableColumn | None = None

    def __repr__(self) -> str:
        return f"StorableType({type_name(self._value_type.cls)})"

    def __getstate__(self) -> dict[str, Any]:
        # A mapper cannot be pickled, so the column is found again by its name.
        column, kind = self._column, self._value_type
        return {
            "_column": column and (column.name, column.path),
            "_value_type": (kind.cls, kind.serializer, kind.storage, kind.upgrade),
            **{name: getattr(self, name) for name in ("_track_changes", "_keep_versions", "_lazy")},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__init__()
        vars(self).update(state)
        if isinstance(state["_value_type"], tuple):
            self._value_type = ValueType(*state["_value_type"])
            self._column = state["_column"] and find_column(*state["_column"])

    @property
    def python_type(self) -> Any:
        """The class or the type expression of the attribute's values."""
        return self._value_type.cls

    class Comparator(TypeDecorator.Comparator[Any]):
        __slots__ = ()

        def operate(self, op: OperatorType, *other: Any, **kwargs: Any) -> Any:
            # An untyped parameter would take this type, which binds only what is being written.
            other = tuple(
                type_coerce(item, ID)
                if isinstance(item, BindParameter) and isinstance(item.type, NullType)
                else item
                for item in other
            )
            return super().operate(op, *other, **kwargs)

    comparator_factory = Comparator

    def coerce_compared_value(self, op: OperatorType | None, value: Any) -> TypeEngine[Any]:
        if value is None or isinstance(value, UUID):
            return ID
        raise WrongTypeError(
            f"{self._label} can be compared with a ManifestRef, a UUID or None, but not with "
            f"{type_name(type(value))}: the database does not hold the value. Filter by "
            "ManifestRecord.has_tags() instead."
        )

    def compare_values(self, x: Any, y: Any) -> bool:
        # Values are never compared: that could be slow, ambiguous, or blind to their types.
        return x is y or (isinstance(x, ManifestRef) and isinstance(y, ManifestRef) and x == y)

    def process_bind_param(self, value: Any, dialect: Dialect) -> UUID | None:
        if value is None or type(value) is WrittenRef:
            return value
        raise _UnstoredValueError(
            f"{self._label}: this way of writing cannot store a {type_name(type(value))}. Assign "
            "it to the entity's attribute, or pass it to session.execute() as a parameter or in "
            ".values() of insert(Entity) or update(Entity). A before_insert or before_update "
            "listener that assigns it must be added before the entity is first used."
        )

    def process_literal_param(self, value: Any, dialect: Dialect) -> Any:
        return self.process_bind_param(value, dialect)

    def result_processor(self, dialect: Dialect, coltype: object) -> Any:
        # This is faster than `process_result_value`, for which a plain UUID would be made first.
        column = self._column
        return lambda value: None if value is None else make_ref(ManifestRef, value, column)

    @property
    def _label(self) -> str:
        return self._column.label if self._column else repr(self)
