"""The mixin, and what it adds to a class and its table when the class is mapped."""

from __future__ import annotations

from functools import cache
from typing import Any

from pydantic import BaseModel
from sqlalchemy import Column, Index, Table, event
from sqlalchemy.orm import ColumnProperty, Mapper, Session, relationship
from sqlalchemy.schema import conv

from labox_orm.codec import SaveRule, field_types, parts_of
from labox_orm.core import ConfigurationError
from labox_orm.db import ManifestKey, attach, manifests
from labox_orm.orm import attributes, compat, compat_listing
from labox_orm.orm.attributes import MANIFEST_SUFFIX
from labox_orm.orm.bulk import store_values
from labox_orm.orm.column_type import StorableType
from labox_orm.orm.derivations import add_derivation
from labox_orm.orm.flush import before_write
from labox_orm.orm.loading import load_attributes
from labox_orm.orm.pydantic_entities import use_attributes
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
    relationship `<attribute>_manifest`, which the mapper does not list.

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
            use_attributes(cls)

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
        add_derivation(mapper, prop)


def _listen(mapper: Mapper[Any], cls: type) -> None:
    """Listen last, so that the application's validators and hooks have had their say."""
    compat.configure_within(mapper, ManifestRecord.registry)
    _check_annotations(mapper)
    for key in columns_of(mapper):
        attribute = compat.attribute_of(mapper, key)
        event.listen(attribute, "set", attributes.on_set, raw=True, retval=True)
        event.listen(attribute, "modified", attributes.on_modified, raw=True)
    event.listen(mapper, "before_insert", before_write, raw=True)
    event.listen(mapper, "before_update", before_write, raw=True)
    event.listen(mapper, "expire", attributes.on_expire, raw=True)
    event.listen(mapper, "refresh", attributes.on_refresh, raw=True)
    if attributes.composites_of(mapper):
        for name in ("load", "refresh"):
            event.listen(mapper, name, attributes.forget_composites, raw=True)


def _check_annotations(mapper: Mapper[Any]) -> None:
    """Refuse rules that stand where a Pydantic field would have them, and so would be ignored."""
    columns = {key: it for key, it in columns_of(mapper).items() if it.value_type.may_be_file}
    for key, hint in field_types(mapper.class_, (), columns).items() if columns else ():
        column = columns[key]
        for rule in parts_of(hint, set()):
            if isinstance(rule, SaveRule) and rule not in column.value_type.save_rules:
                raise ConfigurationError(
                    f"{column.label} has {rule!r} in its annotation, but not in its column's type. "
                    "Pass the whole Annotated[...] to StorableType()."
                )


def _add_column(mapper: Mapper[Any], prop: ColumnProperty[Any]) -> None:
    compat.check_sqlalchemy()
    key, name = prop.key, mapper.class_.__name__
    # Libraries that keep a history copy a mapped column into a class of their own making.
    is_copy = prop.columns[0].type._column is not None  # type: ignore[attr-defined]
    if not (is_copy or issubclass(mapper.class_, StorableMixin)):
        raise ConfigurationError(
            f"{name}.{key} is a StorableType column, so {name} needs StorableMixin: "
            f"`class {name}(StorableMixin, Base)`."
        )
    if prop.parent is mapper:
        column = _describe(mapper, prop)
        if isinstance(column.column.table, Table):
            _add_constraints(column.column)
        _add_relationship(column)
        compat.specialize(prop, attributes.StorableProperty)
        if column.lazy == "preload":
            compat.load_after_rows(prop, load_attributes)
    else:
        column = columns_of(prop.parent)[key]
    if not columns_of(mapper):
        event.listen(mapper, "mapper_configured", _listen)
        compat_listing.hide_unlisted(mapper)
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
    if compat.turn_off_mutable(column) and not column.type._track_changes:
        raise ConfigurationError(
            f"{label} is as_mutable(), which would see no edit. Leave out track_changes=False."
        )
    # Copy the type, since one instance may serve several columns.
    type_ = column.type.copy()
    # A class may be mapped to a subquery, as an `AbstractConcreteBase` is.
    own = min(column.base_columns, key=str) if not isinstance(column.table, Table) else column
    type_._column = described = StorableColumn(
        name=f"{own.table.fullname}.{own.name}",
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
    return register_column(described) if own is column else described


def _add_constraints(column: Column[Any]) -> None:
    table: Table = column.table
    if not any(key.target_fullname == "labox_manifests.id" for key in column.foreign_keys):
        table.append_constraint(ManifestKey.of(column))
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
    compat_listing.unlist(manifest)


@cache
def _set_up_once() -> None:
    event.listen(Session, "detached_to_persistent", attributes.on_attach, raw=True)
    event.listen(Session, "before_commit", before_commit, insert=True)
    compat.intercept_dml(store_values)


compat.keep_out_of_clear_mappers(ManifestRecord.__mapper__)
