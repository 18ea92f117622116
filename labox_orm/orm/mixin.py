"""The mixin, and what it adds to a class and its table when the class is mapped."""

from __future__ import annotations

from functools import cache
from typing import Any

from pydantic import BaseModel
from pydantic_core import core_schema
from sqlalchemy import Column, ForeignKeyConstraint, Index, Table, event, inspect
from sqlalchemy.orm import ColumnProperty, Mapper, Session, relationship
from sqlalchemy.schema import conv

from labox_orm.core import ConfigurationError
from labox_orm.db import attach, manifests
from labox_orm.orm import attributes, compat
from labox_orm.orm.attributes import MANIFEST_SUFFIX
from labox_orm.orm.bulk import store_values
from labox_orm.orm.column_type import StorableType
from labox_orm.orm.flush import before_write
from labox_orm.orm.loading import load_attributes
from labox_orm.orm.tracking import before_commit
from labox_orm.store import (
    AwaitableAttributes,
    ManifestRecord,
    StorableColumn,
    columns_of,
    register_column,
)


class StorableMixin:
    """Lets a mapped class have `StorableType` columns. It may also go on a declarative base.

    Each such column gets a foreign key to `labox_manifests`, an index, and the read-only
    relationship `<attribute>_manifest`.

    Raises:
        ConfigurationError: When the class is defined, if such a column is a primary key, has a
            Python `onupdate` or a default that takes a context, or if the class already has an
            attribute with the relationship's name.

    Examples:
        >>> class Report(StorableMixin, Base):
        ...     __tablename__ = "reports"
        ...     id: Mapped[int] = mapped_column(primary_key=True)
        ...     scores: Mapped[dict] = mapped_column(StorableType(dict))
        >>> Base.metadata.create_all(engine)
        >>> session.add(report := Report(scores={"recall": 0.9}))
        >>> session.commit()
        >>> report.scores
        {'recall': 0.9}
        >>> load(session, report.scores_manifest)
        {'recall': 0.9}
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if issubclass(cls, BaseModel):
            _dump_stored_values(cls)

    @property
    def awaitable_attrs(self) -> Any:
        """Any attribute as an awaitable, for lazy loads under an `AsyncSession`.

        Examples:
            >>> run = await async_session.get(Run, 1)
            >>> await run.awaitable_attrs.trial
            Trial(site='north', counts=[1, 2])
        """
        return AwaitableAttributes(self)


# The second event finds the columns that were added to a class after its definition.
@event.listens_for(Mapper, "after_mapper_constructed")
@event.listens_for(Mapper, "before_mapper_configured")
def _add_columns(mapper: Mapper[Any], cls: type) -> None:
    for prop in compat.column_properties(mapper):
        column = prop.columns[0]
        is_storable = isinstance(column, Column) and isinstance(column.type, StorableType)
        if is_storable and prop.key not in columns_of(mapper) and mapper.isa(prop.parent):
            _add_column(mapper, prop)


@event.listens_for(StorableMixin, "mapper_configured", propagate=True)
def _listen(mapper: Mapper[Any], cls: type) -> None:
    """Listen last, so that the application's validators and hooks have had their say."""
    for key in columns_of(mapper):
        attribute = compat.attribute_of(mapper, key)
        event.listen(attribute, "set", attributes.on_set, raw=True, retval=True)
        event.listen(attribute, "modified", attributes.on_modified, raw=True)
    if columns_of(mapper):
        compat.forget_dependency(mapper, on=ManifestRecord.__mapper__)
        event.listen(mapper, "before_insert", before_write, raw=True)
        event.listen(mapper, "before_update", before_write, raw=True)
        event.listen(mapper, "expire", attributes.on_expire, raw=True)
        event.listen(mapper, "refresh", attributes.on_refresh, raw=True)


def _add_column(mapper: Mapper[Any], prop: ColumnProperty[Any]) -> None:
    compat.check_sqlalchemy()
    key, name = prop.key, mapper.class_.__name__
    if not issubclass(mapper.class_, StorableMixin):
        raise ConfigurationError(
            f"{name}.{key} is a StorableType column, so {name} needs StorableMixin: "
            f"`class {name}(StorableMixin, Base)`."
        )
    if prop.parent is mapper:
        column = _describe(mapper, prop)
        _add_constraints(column.column)
        _add_relationship(column)
        compat.specialize(prop, attributes.StorableProperty)
        if column.lazy == "preload":
            compat.load_after_rows(prop, load_attributes)
    else:
        column = columns_of(prop.parent)[key]
    columns_of(mapper)[key] = column
    compat.specialize(compat.attribute_of(mapper, key), attributes.StorableAttribute)
    compat.specialize(
        compat.attribute_of(mapper, key + MANIFEST_SUFFIX), attributes.ManifestAttribute
    )
    compat.wrap_validator(mapper, key, attributes.skipping_refs)
    _set_up_once()


def _describe(mapper: Mapper[Any], prop: ColumnProperty[Any]) -> StorableColumn:
    column: Any = prop.columns[0]
    label = f"{mapper.class_.__name__}.{prop.key}"
    if column.primary_key:
        raise ConfigurationError(f"{label} cannot be a primary key: it changes with its value.")
    if column.onupdate is not None and not column.onupdate.is_clause_element:
        raise ConfigurationError(
            f"{label} cannot have onupdate=. Assign the value in a before_update listener."
        )
    if column.default and column.default.is_callable and not compat.python_default(column):
        raise ConfigurationError(
            f"The default of {label} cannot take a context, since it is stored before the "
            "statement exists. Assign the value in a before_insert listener."
        )
    if prop.deferred and column.type._lazy == "preload":
        raise ConfigurationError(f'{label} cannot be both deferred and lazy="preload". Choose one.')
    # Copy the type, since one instance may serve several columns.
    type_ = column.type.copy()
    type_._column = described = StorableColumn(
        name=f"{column.table.fullname}.{column.name}",
        label=label,
        mapper=mapper,
        key=prop.key,
        column=column,
        value_type=type_._value_type,
        keep_versions=type_._keep_versions,
        track_changes=type_._track_changes,
        lazy=type_._lazy,
    )
    compat.set_type(column, type_)
    return register_column(described)


def _add_constraints(column: Column[Any]) -> None:
    table: Table = column.table
    # `conv` keeps these names from the naming convention, and shortens any that are too long.
    if not any(key.target_fullname == "labox_manifests.id" for key in column.foreign_keys):
        name = conv(f"fk_{table.name}_{column.name}_labox")
        table.append_constraint(ForeignKeyConstraint([column], [manifests.c.id], name=name))
    if not column.unique and not any(
        next(iter(index.columns), None) is column for index in table.indexes
    ):
        Index(conv(f"ix_{table.name}_{column.name}"), column)
    attach(table)


def _add_relationship(column: StorableColumn) -> None:
    mapper, key = column.mapper, column.key + MANIFEST_SUFFIX
    if not mapper.concrete and hasattr(mapper.class_, key):
        raise ConfigurationError(
            f"{column.label} needs the name {key!r} for its manifest, but the class has such an "
            "attribute already. Rename one of the two."
        )
    join = column.column == manifests.c.id
    manifest = relationship(
        ManifestRecord, primaryjoin=join, foreign_keys=column.column, viewonly=True, cascade="none"
    )
    mapper.add_property(key, manifest)


@cache
def _set_up_once() -> None:
    event.listen(Session, "detached_to_persistent", attributes.on_attach, raw=True)
    event.listen(Session, "before_commit", before_commit, insert=True)
    compat.intercept_dml(store_values)
    ManifestRecord.registry.configure()


compat.keep_out_of_clear_mappers(ManifestRecord.__mapper__)


def _dump_stored_values(cls: type[BaseModel]) -> None:
    """Have an entity that is a Pydantic model, as those of SQLModel are, dump its values.

    Pydantic reads the entity's `__dict__`, where it would find refs.
    """

    def get_schema(model: type[BaseModel], source: Any, handler: Any) -> Any:
        schema = handler(source)
        inner = handler.resolve_ref_schema(schema)
        while inner["type"] != "model":  # Each model validator wraps the schema once.
            inner = inner["schema"]
        inner.setdefault(
            "serialization", core_schema.wrap_serializer_function_ser_schema(_dump, info_arg=True)
        )
        return schema

    cls.__get_pydantic_core_schema__ = classmethod(get_schema)  # type: ignore[assignment,method-assign]


def _dump(entity: Any, dump: Any, info: core_schema.SerializationInfo) -> Any:
    state = inspect(entity, raiseerr=False)
    if state is None:
        return dump(entity)
    values = {
        key: getattr(entity, key)
        for key in columns_of(state.mapper)
        if key in state.dict and _is_wanted(key, info)
    }
    view = object.__new__(type(entity))
    for slot in ("__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__"):
        object.__setattr__(view, slot, getattr(entity, slot, None))
    vars(view).update(vars(entity), **values)
    return dump(view)


def _is_wanted(key: str, info: Any) -> bool:
    exclude = info.exclude or {}
    excluded = key in exclude and (not isinstance(exclude, dict) or exclude[key] in (True, ...))
    return not excluded and (info.include is None or key in info.include)
