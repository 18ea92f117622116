"""The attributes of an entity: the stored value, and its manifest.

The entity's `__dict__` holds what the column does, a `ManifestRef` or None, except between an
assignment and the flush, when it holds the assigned value.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import wraps
from typing import Any, NoReturn

from sqlalchemy import ClauseElement, inspect
from sqlalchemy.exc import MissingGreenlet, UnboundExecutionError
from sqlalchemy.orm import (
    ColumnProperty,
    InstanceState,
    InstrumentedAttribute,
    QueryableAttribute,
    Session,
    joinedload,
)
from sqlalchemy.orm.attributes import instance_dict, instance_state
from sqlalchemy.orm.exc import DetachedInstanceError

from labox_orm.core import LaboxError, WrongTypeError, type_name
from labox_orm.orm import compat
from labox_orm.orm.compat import instances
from labox_orm.orm.tracking import Slot, deep_copy, slot_of, slots_of, tracker_of, watch
from labox_orm.store import (
    Load,
    LoadedValue,
    ManifestRecord,
    ManifestRef,
    StorableColumn,
    columns_of,
    is_awaited,
    load_values,
    run_blocking,
)

MANIFEST_SUFFIX = "_manifest"
_SQL = (ClauseElement, QueryableAttribute)


class _NotAwaitedError(LaboxError, MissingGreenlet):
    pass


class _DetachedError(LaboxError, DetachedInstanceError):
    pass


class _ReadOnlyError(LaboxError, AttributeError):
    pass


class StorableAttribute(InstrumentedAttribute[Any]):
    __slots__ = ()
    inherit_cache = True

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        state, key, values = instance_state(instance), self.key, instance_dict(instance)
        if key in values:
            held = values[key]
        else:
            if instances.needs_loading(state, key):
                session_for_loading(state, key)
            held = super().__get__(instance, owner)
        if held is None:
            return None
        slot = slot_of(state, key)
        tracked = slot.current(held)
        if tracked is None and not isinstance(held, ManifestRef):
            return held
        del held  # This reference to an assigned object would pass for one of the program's.
        if tracked is None or not tracked.ready:
            while not (tracked := tracked and slot.hand_out(tracked)):
                load_bodies(session_for_loading(state, key), [state], [key])
                tracked = slot.saved
            watch(state, slot)
        return tracked.value


class ManifestAttribute(InstrumentedAttribute[Any]):
    __slots__ = ()
    inherit_cache = True

    def __get__(self, instance: Any, owner: Any) -> Any:
        if instance is None:
            return self
        state, key = instance_state(instance), self.key.removesuffix(MANIFEST_SUFFIX)
        values = instance_dict(instance)
        if self.key in values:
            record = values[self.key]
            if key not in values or _is_same(record and record._loaded("id")["id"], values[key]):
                return record
            del values[self.key]
        if state.transient or (ref := flushed_ref(state, key, self.key)) is None:
            return None
        session = session_for_loading(state, key, self.key)
        # Held until the lazy load below has found it in the identity map.
        _record = _get_beside(session, columns_of(state.mapper)[key], ref)
        return super().__get__(instance, owner)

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
        key, held, body = self.key, values.get(self.key), None
        if held is not None and (carried := slot_of(source, key).export(held)):
            value, body = carried
            if body is None or (load and not _is_same(held, target_values.get(key))):
                values, body = {**values, key: value}, None
        super().merge(session, source, values, target, target_values, load, *rest)
        if body is not None:
            run_blocking((slot := slot_of(target, key)).adopt, body)
            watch(target, slot)


def checked(column: StorableColumn, value: object) -> object:
    """Return what stands for an assigned value until it is flushed, or refuse the value."""
    if isinstance(value, ManifestRecord):
        return ManifestRef(value._loaded("id")["id"])
    if value is None or isinstance(value, ManifestRef) or is_sql(value):
        return value
    try:
        return column.value_type.validated(value)
    except LaboxError as error:
        raise error._within(column.label) from None


def is_sql(value: object) -> bool:
    return isinstance(value, _SQL)


def on_set(state: InstanceState[Any], value: Any, old: Any, initiator: Any) -> Any:
    slot = slot_of(state, initiator.key)
    default = slot.column.column.default
    if default is not None and value is getattr(default, "arg", None):
        value = deep_copy(value)  # A dataclass passes its default to each entity.
    value = checked(slot.column, value)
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
        if keys:  # as for a relationship, naming it loads it
            load_bodies(context.session, [state], columns_of(state.mapper).keys() & keys)
        return
    overwrites = getattr(context, "populate_existing", False) and context.refresh_state is None
    # An autoflush would have saved any other change from being overwritten.
    if overwrites and not (context.autoflush and context.session.autoflush):
        on_expire(state, keys)


def on_attach(session: Session, state: InstanceState[Any]) -> None:
    """Watch what a detached entity brings into a session."""
    for slot in slots_of(state):
        watch(state, slot)


def skipping_refs(validator: Callable[..., Any]) -> Callable[..., Any]:
    """Keep refs from a `@validates` method, which expects values. Theirs were validated once."""

    @wraps(validator)
    def validate(entity: object, key: str, value: object, *rest: Any) -> Any:
        return value if isinstance(value, ManifestRef) else validator(entity, key, value, *rest)

    return validate


def load_bodies(
    session: Session, states: Iterable[InstanceState[Any]], keys: Iterable[str]
) -> None:
    """Load, all together, the bodies that these entities of one database do not have yet."""
    loads: list[Load] = []
    slots: list[Slot] = []
    for state in states:
        for key in keys:
            ref = state.dict.get(key)
            if isinstance(ref, ManifestRef) and not (slot := slot_of(state, key)).saved_as(ref):
                loads.append((ref, slot.column.value_type, slot.column.label))
                slots.append(slot)
    if not loads:
        return
    if tracker := tracker_of(session):
        tracker.trim(session)

    def take_in(bodies: list[LoadedValue]) -> None:
        for slot, body in zip(slots, bodies, strict=True):
            slot.load(body)

    load_values(session, slots[0].column.connection(session), loads, then=take_in)


def flushed_ref(state: InstanceState[Any], key: str, attribute: str) -> ManifestRef[Any] | None:
    """Return the ref that the entity's row holds, after an autoflush. None for an unsaved value."""
    if state.session is not None and (state.pending or key in compat.changes(state)):
        compat.autoflush(session_for_loading(state, key, attribute))
    if instances.needs_loading(state, key):
        session_for_loading(state, key, attribute)
    ref = compat.column_value(state, key)
    return ref if isinstance(ref, ManifestRef) else None


def session_for_loading(
    state: InstanceState[Any], key: str, attribute: str | None = None
) -> Session:
    """Return the entity's session, or say why nothing can be loaded here and now."""
    attribute, entity = attribute or key, state.class_.__name__
    option = f"{'preload' if attribute == key else 'selectinload'}({entity}.{attribute})"
    if (session := state.session) is None:
        raise _DetachedError(
            f"{entity}.{attribute} is not loaded, and this {entity} is in no session. Read the "
            f"attribute or use {option} before the session closes (a commit expires "
            "it again, unless expire_on_commit=False), or add the object to a session."
        )
    if not is_awaited() and columns_of(state.mapper)[key].is_async(session):
        raise _NotAwaitedError(
            f"{entity}.{attribute} is not loaded, and an AsyncSession cannot load it here. Use "
            f"`await obj.awaitable_attrs.{attribute}`, or {option} in the query."
        )
    return session


def storable_column(attribute: object, doing: str) -> StorableColumn:
    """Return the column behind an attribute such as `Run.trial`."""
    if isinstance(attribute, QueryableAttribute) and (
        column := columns_of(attribute.parent.mapper).get(attribute.key)
    ):
        return column
    name = attribute if isinstance(attribute, QueryableAttribute) else type_name(type(attribute))
    raise WrongTypeError(f"{doing} takes a storable attribute such as Run.trial, not {name}.")


def _is_same(one: Any, other: object) -> bool:
    return one == other if isinstance(other, ManifestRef) else one is other


def _get_beside(session: Session, column: StorableColumn, ref: ManifestRef[Any]) -> object:
    """Load the manifest from the entity's database, if the session would look in another."""
    bind = session.get_bind(column.mapper)
    with suppress(UnboundExecutionError):
        if session.get_bind(inspect(ManifestRecord)) is bind:
            return None
    options = [joinedload(ManifestRecord.contents)]
    return session.get(ManifestRecord, ref, options=options, bind_arguments={"bind": bind})
