"""Declaring derived columns, and keeping everything but their sources from writing them.

`deriving` computes their values.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache, partial
from types import NoneType
from typing import Annotated, Any, NoReturn, get_args

from pydantic import BaseModel
from sqlalchemy import JSON, Column, Numeric, event
from sqlalchemy.orm import ColumnProperty, InstanceState, MappedColumn, Mapper, mapped_column
from typing_extensions import is_typeddict

from labox_orm.codec import UNIONS, declares_fields, field_types, origin_of
from labox_orm.core import ConfigurationError, InvalidOptionError, LaboxError, type_name
from labox_orm.db import tables
from labox_orm.orm import compat
from labox_orm.storables import StorableFile
from labox_orm.store import columns_of

_KEY = "labox_orm.derivation"
FILLING = "labox_orm_filling"
"""The execution option of our own statements that set a derived column alone."""


class DerivedWriteError(LaboxError, AttributeError):
    """A write would let a derived column disagree with its source. Nothing has been written."""


@dataclasses.dataclass(frozen=True)
class _Declaration:
    path: tuple[str, ...]
    using: Callable[[Any], Any] | None


@dataclasses.dataclass(eq=False)
class Derivation:
    """A derived column that is mapped."""

    mapper: Mapper[Any]
    key: str
    column: Column[Any]
    source: str
    steps: tuple[str, ...]
    using: Callable[[Any], Any] | None
    checked: int = 0
    """How many of the steps the source's type has confirmed."""

    @property
    def label(self) -> str:
        return f"{self.mapper.class_.__name__}.{self.key}"

    def refuse(self, what: str) -> NoReturn:
        raise DerivedWriteError(
            f"{self.label} is derived from {self.source}, so {what}. Assign a value to "
            f"{self.source}, or pass one to the entity's insert() or update()."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return NoneType, ()  # In a pickled table the column is a plain one, as in any other copy.


class _DerivedProperty(ColumnProperty[Any]):
    __slots__ = ()
    inherit_cache = True

    def merge(
        self,
        session: Any,
        source: Any,
        values: Any,
        target: Any,
        target_values: Any,
        load: bool,
        *rest: Any,
    ) -> None:
        """Leave the attribute to the flush, unless the entity is copied as it is."""
        if not load:
            super().merge(session, source, values, target, target_values, load, *rest)


def derived_column(
    source: str, *args: Any, using: Callable[[Any], Any] | None = None, **kwargs: Any
) -> MappedColumn[Any]:
    """Return a `mapped_column` that is filled from a storable attribute of the same entity.

    It is a real column, to filter, sort and index by. It is written whenever its source is, by the
    same statement, and cannot be assigned. `backfill` fills it for the rows that exist already.

    Args:
        source: The attribute's name, and then any attributes or dict keys, with dots between. A
            None or an absent key on the way gives NULL.
        args: As for `mapped_column`. The type may be a `StorableType`.
        using: Makes the column's value of what `source` gives, unless that is None.
        kwargs: As for `mapped_column`, but for defaults and `primary_key`.

    Raises:
        ConfigurationError: When mappers are configured, if the source's type has no such path.
        SerializationError: At the flush, if `using` fails.

    Examples:
        >>> class Study(StorableMixin, Base):
        ...     __tablename__ = "studies"
        ...     id: Mapped[int] = mapped_column(primary_key=True)
        ...     trial: Mapped[Trial] = mapped_column(StorableType(Trial))
        ...     site: Mapped[str] = derived_column("trial.site", index=True)
        ...     total: Mapped[int] = derived_column("trial.counts", using=sum)
        >>> Base.metadata.create_all(engine)
        >>> session.add(Study(trial=Trial(site="east", counts=[3, 4])))
        >>> session.scalar(select(Study.total).where(Study.site == "east"))
        7
    """
    if not isinstance(source, str) or not all(path := tuple(source.split("."))):
        raise InvalidOptionError(
            f'derived_column() takes a path such as "trial.site", not {source!s:.80}.'
        )
    if using is not None and not callable(using):
        raise InvalidOptionError(f"using= takes a function, not {using!r:.80}.")
    _watch_statements()
    info = {**(kwargs.pop("info", None) or {}), _KEY: _Declaration(path, using)}
    return mapped_column(*args, info=info, **kwargs)


def derivations_of(mapper: Mapper[Any]) -> dict[str, Derivation]:
    """Return a mapper's derived columns, by attribute name."""
    found: dict[str, Derivation] = mapper.class_manager.info.setdefault(_KEY, {})
    return found


def derived_from(mapper: Mapper[Any], key: str) -> list[Derivation]:
    return [it for it in derivations_of(mapper).values() if it.source == key]


def add_derivation(mapper: Mapper[Any], prop: ColumnProperty[Any]) -> None:
    """Take note of a property, if its column is a derived one."""
    column: Any = prop.columns[0]
    found = column.info.get(_KEY) if isinstance(column, Column) else None
    if isinstance(found, _Declaration):
        source, *steps = found.path
        found = Derivation(mapper, prop.key, column, source, tuple(steps), found.using)
        column.info[_KEY] = found
        _check_column(found)
        if prop.key not in columns_of(mapper):
            compat.specialize(prop, _DerivedProperty)
    # A history table has a copy of the column, which is a plain one.
    if found is None or found.column is not column or prop.key in derivations_of(mapper):
        return
    if not derivations_of(mapper):
        event.listen(mapper, "mapper_configured", _configure)
    derivations_of(mapper)[prop.key] = found


def _check_column(derivation: Derivation) -> None:
    column = derivation.column
    others = (column.default, column.onupdate, column.server_default, column.server_onupdate)
    if column.primary_key or any(it is not None for it in others):
        raise ConfigurationError(
            f"{derivation.label} is derived, so it cannot be a primary key or have a default."
        )
    if isinstance(column.type, JSON) and not column.type.none_as_null:
        compat.set_type(column, column.type.copy())
        column.type.none_as_null = True
    if (
        type(column.type) is Numeric
        and column.type.precision is None
        and not compat.variants(column.type)
    ):
        # Without a scale, MySQL would round each value to a whole number.
        compat.set_type(column, column.type.with_variant(Numeric(65, 30), *tables.MYSQL))


def _configure(mapper: Mapper[Any], cls: type) -> None:
    derivations, storables = derivations_of(mapper), columns_of(mapper)
    for key, derivation in derivations.items():
        if derivation.source not in storables:
            raise ConfigurationError(
                f"{derivation.label} is derived from {derivation.source!r}, which is no storable "
                f"attribute of {cls.__name__}. Those are: {', '.join(storables) or 'none'}."
            )
        if key in storables and storables[key].keep_versions:
            raise ConfigurationError(f"{derivation.label} is derived, so it keeps no versions.")
        origin = derivation.source
        for _ in derivations:
            origin = derivations[origin].source if origin in derivations else origin
        if origin in derivations:
            raise ConfigurationError(f"{derivation.label} is derived from itself.")
        derivation.checked = _check_path(derivation, storables[derivation.source].value_type.cls)
        attribute = compat.attribute_of(mapper, key)
        event.listen(attribute, "set", partial(_on_set, derivation), raw=True, retval=True)
        for name in ("modified", "remove"):
            event.listen(
                attribute, name, lambda *_, it=derivation: it.refuse("it cannot be edited")
            )


def _on_set(derivation: Derivation, state: InstanceState[Any], value: Any, old: Any, _: Any) -> Any:
    """Let a constructor pass its default, and a form give back what it was shown."""
    if value is None and not state.has_identity:
        return None
    if (
        type(value) is not type(old)
        or derivation.column.type.compare_values(value, old) is not True
    ):
        derivation.refuse("it cannot be assigned")
    return old


@cache
def _watch_statements() -> None:
    compat.before_compiling_dml(_check_statement)


def _check_statement(statement: compat.Statement, written: Collection[Column[Any]]) -> None:
    """Refuse a statement, not of the ORM's, that sets a source or a derived column alone."""
    if statement.get_execution_options().get(FILLING):
        return
    for table in {column.table for column in written}:
        for column in table.columns:
            found = column.info.get(_KEY) if isinstance(column, Column) else None
            if isinstance(found, Derivation) and found.column is column:
                # One that a subclass has added is not for all rows, or not in this table.
                own = columns_of(found.mapper).get(found.source)
                if (
                    own
                    and own.mapper is found.mapper
                    and (own.column in written) != (column in written)
                ):
                    found.refuse("a statement cannot set one without the other")


# Checking a path against the source's type


def _check_path(derivation: Derivation, annotation: Any) -> int:
    """Return how many steps the type confirms. Raise for one that it rules out."""
    types = list(_members(annotation))
    for done, step in enumerate(derivation.steps):
        found = [it for cls in types for it in _types_at(cls, step)]
        if not found:
            names = " or ".join(map(type_name, types))
            raise ConfigurationError(
                f"{derivation.label} is derived from "
                f"{'.'.join((derivation.source, *derivation.steps))!r}, but {names} has no field "
                f"{step!r}. To call a method or to take an item of a list, pass using=."
            )
        if all(it is _UNKNOWN for it in found):
            return done
        types = [member for it in found for member in _members(it)]
    return len(derivation.steps)


_UNKNOWN: Any = object()


def _members(annotation: Any) -> Iterator[Any]:
    origin = origin_of(annotation)
    if origin is Annotated or origin in UNIONS:
        for inner in get_args(annotation)[: 1 if origin is Annotated else None]:
            yield from _members(inner)
    elif annotation is not NoneType:
        yield annotation


def _types_at(annotation: Any, step: str) -> Iterator[Any]:
    """Yield what a step may give. `_UNKNOWN` stands for a type that cannot tell if it has it."""
    cls, args = origin_of(annotation), get_args(annotation)
    if not isinstance(cls, type) or cls in (Any, object):
        yield _UNKNOWN
    elif is_typeddict(cls):
        hints = field_types(cls, args, {step})
        yield from (_unqualified(it) for it in hints.values())
    elif issubclass(cls, Mapping):
        if len(args) != 2 or origin_of(args[0]) not in (int, float, bytes):
            yield args[1] if len(args) == 2 else Any
    elif hints := field_types(cls, args, {step}):
        yield hints[step]
    elif hasattr(cls, step):
        if not callable(getattr(cls, step)):
            yield Any
    elif declares_fields(cls):
        if issubclass(cls, BaseModel) and cls.model_config.get("extra") == "allow":
            yield Any
        for subclass in cls.__subclasses__():
            yield from _types_at(subclass, step)
    elif cls is not StorableFile and (cls.__dictoffset__ or hasattr(cls, "__getattr__")):
        yield _UNKNOWN


def _unqualified(annotation: Any) -> Any:
    is_qualified = getattr(origin_of(annotation), "_name", "") in ("Required", "NotRequired")
    return get_args(annotation)[0] if is_qualified else annotation
