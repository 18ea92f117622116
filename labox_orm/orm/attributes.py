"""The attributes of an entity, for the stored value and its manifest, and their event listeners.

The *raw* attribute, in the entity's `__dict__`, is what the column has: a `ManifestRef` or None.
Only between an assignment and the flush is it the assigned value. So rollback, inheritance and
aliases work as for any column. The descriptor turns the ref into the value, which it keeps in the
attribute's `Slot`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import wraps
from typing import Any, NoReturn

from sqlalchemy import ClauseElement, Column, Null, inspect
from sqlalchemy.exc import UnboundExecutionError
from sqlalchemy.orm import (
    ColumnProperty,
    InstanceState,
    InstrumentedAttribute,
    Mapper,
    QueryableAttribute,
    QueryContext,
    Session,
)
from sqlalchemy.orm.attributes import instance_state, set_committed_value

from labox_orm.core import InvalidValueError, LaboxError, WrongTypeError
from labox_orm.orm import compat
from labox_orm.orm.assignment import converted
from labox_orm.orm.compat import instance_dict
from labox_orm.orm.derivations import derivations_of
from labox_orm.orm.loading import (
    flushed_ref,
    keep_preloaded,
    load_attributes,
    load_lazily,
    session_for_loading,
)
from labox_orm.orm.tracking import deep_copy, slot_of, slots_of, tracker_of, watch
from labox_orm.store import (
    ManifestRecord,
    ManifestRef,
    Route,
    StorableColumn,
    columns_of,
    run_blocking,
    select_record,
)

MANIFEST_SUFFIX = "_manifest"
_SQL = (ClauseElement, QueryableAttribute)


class _ReadOnlyError(LaboxError, AttributeError):
    """A manifest attribute was assigned."""


class StorableAttribute(InstrumentedAttribute[Any]):
    """Gives the value for the ref, and tells the tracker that the program now has it."""

    __slots__ = ()
    inherit_cache = True

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        state, key, values = instance_state(instance), self.key, instance_dict(instance)
        if key in values:
            raw = values[key]
        else:
            if compat.needs_loading(state, key):
                session_for_loading(state, key)
            raw = super().__get__(instance, owner)
        if raw is None:
            return None
        slot = slot_of(state, key)
        tracked = slot.current(raw)
        if tracked is None and not isinstance(raw, ManifestRef):
            return raw
        del raw  # The tracker counts references, and would take this one for the program's.
        if tracked is None or not tracked.skips_tracker:
            while not (tracked := tracked and slot.hand_out(tracked)):
                load_lazily(state, slot.column)
                tracked = slot.saved
            watch(state, slot)
        return tracked.value


class ManifestAttribute(InstrumentedAttribute[Any]):
    """The relationship `<attribute>_manifest`, which follows the column without being expired."""

    __slots__ = ()
    inherit_cache = True

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        state, key = instance_state(instance), self.key.removesuffix(MANIFEST_SUFFIX)
        values = instance_dict(instance)
        if self.key in values:
            record = values[self.key]
            if key not in values or _is_same(
                record and record._known_values("id")["id"], values[key]
            ):
                return record
            del values[self.key]
        if state.transient or (ref := flushed_ref(state, key, self.key)) is None:
            return None
        route = Route.of(session_for_loading(state, key, self.key), state)
        record = super().__get__(instance, owner) if _finds_manifests(route) else None
        if record is None:
            record = next(iter(route.records(select_record(ref))), None)
            set_committed_value(instance, self.key, record)
        return record

    def __set__(self, instance: Any, value: Any) -> NoReturn:
        name = f"{type(instance).__name__}.{self.key}"
        raise _ReadOnlyError(
            f"{name} is read-only. Assign the manifest, or a value, to "
            f"{name.removesuffix(MANIFEST_SUFFIX)}."
        )


class StorableProperty(ColumnProperty[Any]):
    __slots__ = ()
    inherit_cache = True

    def merge(
        self,
        session: Session,
        source: InstanceState[Any],
        values: Any,
        target: InstanceState[Any],
        target_values: Any,
        load: bool,
        *rest: Any,
    ) -> None:
        """Carry a loaded value over, since it may have been edited while it was detached."""
        key, raw, loaded = self.key, values.get(self.key), None
        if load and key in derivations_of(target.mapper):
            return
        if raw is not None and (carried := slot_of(source, key).export(raw)):
            value, loaded = carried
            if loaded is None or (load and not _is_same(raw, target_values.get(key))):
                values, loaded = {**values, key: value}, None
        super().merge(session, source, values, target, target_values, load, *rest)
        if loaded is not None:
            run_blocking((slot := slot_of(target, key)).adopt, loaded)
            watch(target, slot)
        keep_preloaded(session, columns_of(target.mapper)[key], [target])


def checked_assignment(column: StorableColumn, value: object) -> object:
    """Return what stands for an assigned value until it is flushed, or refuse the value."""
    if isinstance(value, ManifestRecord):
        return ManifestRef(value._known_values("id")["id"])
    if value is None or isinstance(value, ManifestRef):
        return value
    if is_sql(value):
        check_expression(column, value)
        return value
    value_type = column.value_type
    try:
        try:
            return value_type.validated(value)
        except WrongTypeError:
            if (made := converted(value_type.cls, value)) is value:
                raise
        return value_type.validated(made)
    except LaboxError as error:
        raise error._within(column.label) from None


def check_expression(column: StorableColumn, expression: Any) -> None:
    """Refuse SQL that could give a column with `FileRules` a file that they have never seen."""
    if not (rules := column.value_type.save_rules):
        return
    found = getattr(expression, "expression", expression)
    source = (
        found.type._column if isinstance(found, Column) and hasattr(found.type, "_column") else None
    )
    if not (isinstance(found, Null) or (source and source.value_type.cls == column.value_type.cls)):
        raise InvalidValueError(
            f"{column.label} has {rules[0]!r}, which cannot check what an SQL expression or a "
            "SELECT gives. Assign the value or its ref, or copy a column of the same type."
        )


def is_sql(value: object) -> bool:
    return isinstance(value, _SQL)


def on_set(state: InstanceState[Any], value: Any, old: Any, initiator: Any) -> Any:
    slot = slot_of(state, initiator.key)
    default = slot.column.column.default
    if default is not None and value is getattr(default, "arg", None):
        value = deep_copy(value)  # A dataclass passes its default to each entity.
    value = checked_assignment(slot.column, value)
    if value is None or isinstance(value, ManifestRef) or is_sql(value):
        slot.withdraw()
        return value
    return slot.assign(value)


def on_modified(state: InstanceState[Any], initiator: Any) -> None:
    slot_of(state, initiator.key).flagged = True


def on_expire(state: InstanceState[Any], keys: Collection[str] | None) -> None:
    slots = [slot for slot in slots_of(state) if keys is None or slot.column.key in keys]
    for slot in slots:
        slot.expire()
    if slots and (tracker := tracker_of(state.session)):
        tracker.on_expire(slots)


def on_refresh(state: InstanceState[Any], context: Any, keys: Collection[str] | None) -> None:
    if compat.is_user_refresh(context):
        if keys:  # As for a relationship, naming the attribute loads it.
            load_attributes(context.session, [state], columns_of(state.mapper).keys() & keys)
    elif compat.discards_changes(context):
        on_expire(state, keys)


def composites_of(mapper: Mapper[Any]) -> list[str]:
    """Return the keys of the composites that include a storable column."""
    keys = columns_of(mapper).keys()
    return [it.key for it in mapper.composites if keys & {prop.key for prop in it.props}]


def forget_composites(state: InstanceState[Any], context: Any, *_: object) -> None:
    """Drop what a query has built of refs, so that the first read builds it of values."""
    if isinstance(context, QueryContext) or context is None:
        for key in composites_of(state.mapper):
            state.dict.pop(key, None)


def on_attach(session: Session, state: InstanceState[Any]) -> None:
    """Watch what a detached entity brings into a session."""
    for slot in slots_of(state):
        watch(state, slot)


def skipping_refs(validator: Callable[..., Any]) -> Callable[..., Any]:
    """Keep refs from a `@validates` method, which expects values, and has seen theirs before."""

    @wraps(validator)
    def validate(entity: object, key: str, value: object, *rest: Any) -> Any:
        return value if isinstance(value, ManifestRef) else validator(entity, key, value, *rest)

    return validate


def _is_same(one: Any, other: object) -> bool:
    return one == other if isinstance(other, ManifestRef) else one is other


def _finds_manifests(route: Route) -> bool:
    """Say whether the session would by itself look for a manifest in the entity's database."""
    with suppress(UnboundExecutionError):
        own = route._replace(mapper=inspect(ManifestRecord))
        return route.shard is None and own.reader() is route.reader()
    return False
