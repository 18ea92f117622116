"""The attributes of an entity: the stored value, and its manifest.

The entity's `__dict__` holds what the column does, a `ManifestRef` or None, except between an
assignment and the flush, when it holds the assigned value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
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

from labox_orm.core._errors import LaboxError, WrongTypeError, type_name
from labox_orm.orm import _internals
from labox_orm.orm._cache import Bodies, bodies_of, body_of, columns_of, portable
from labox_orm.orm._internals import instances
from labox_orm.orm._watcher import existing_watcher, on_expire, watch
from labox_orm.store._columns import StorableColumn
from labox_orm.store._read import Load, read
from labox_orm.store._records import ManifestRecord
from labox_orm.store._ref import ManifestRef
from labox_orm.store._waiting import is_awaited

MANIFEST_SUFFIX = "_manifest"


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
            ref = values[key]
        else:
            if instances.needs_loading(state, key):
                session_for_loading(state, key)
            ref = super().__get__(instance, owner)
        if not isinstance(ref, ManifestRef):
            return ref
        if (body := body_of(state, key, ref)) is None:
            load_bodies(session_for_loading(state, key), [state], [key])
            body = bodies_of(state)[key]
        if not body.watched:
            watch(state, key, body)
        return body.value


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

    def merge(  # type: ignore[override]
        self, session: Session, source: Any, values: Any, target: Any, *rest: Any, **kwargs: Any
    ) -> None:
        """Carry a loaded value over, since it may have been edited while it was detached."""
        key, ref = self.key, values.get(self.key)
        body = body_of(source, key, ref) if isinstance(ref, ManifestRef) else None
        if body is not None and rest[1] and not _is_same(ref, target.dict.get(key)):
            values, body = {**values, key: body.value}, None
        super().merge(session, source, values, target, *rest, **kwargs)
        if body is not None and source is not target:
            body = bodies_of(target)[key] = body if body.immutable else portable(body)
            watch(target, key, body)


def checked(column: StorableColumn, value: object) -> object:
    """Return what stands for an assigned value until it is flushed, or refuse the value."""
    if isinstance(value, ManifestRecord):
        return ManifestRef(value._loaded("id")["id"])
    if value is None or isinstance(value, ManifestRef) or is_sql(value):
        return value
    try:
        column.value_type.check(value)
    except LaboxError as error:
        raise error._within(column.label) from None
    return value


def is_sql(value: object) -> bool:
    return isinstance(value, ClauseElement | QueryableAttribute)


def on_set(state: InstanceState[Any], value: Any, old: Any, initiator: Any) -> Any:
    key = initiator.key
    value = checked(columns_of(state.mapper)[key], value)
    bodies = bodies_of(state)
    if key in bodies and not _is_same(bodies[key].manifest.id, value):
        body = bodies.pop(key)
        if watcher := existing_watcher(state.session):
            watcher.drop(body)
    return value


def on_refresh(state: InstanceState[Any], context: Any, keys: Iterable[str] | None) -> None:
    if _internals.is_user_refresh(context):
        if keys:  # as for a relationship, naming it loads it
            load_bodies(context.session, [state], columns_of(state.mapper).keys() & keys)
        return
    overwrites = getattr(context, "populate_existing", False) and context.refresh_state is None
    # An autoflush would have saved any other change from being overwritten.
    if overwrites and not (context.autoflush and context.session.autoflush):
        on_expire(state, keys)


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
    places: list[tuple[Bodies, str]] = []
    for state in states:
        values, bodies = state.dict, bodies_of(state)
        for key in keys:
            ref = values.get(key)
            if isinstance(ref, ManifestRef) and not (key in bodies and body_of(state, key, ref)):
                column = columns_of(state.mapper)[key]
                loads.append((ref, column.value_type, column.label))
                places.append((bodies, key))
    if not loads:
        return
    if watcher := existing_watcher(session):
        watcher.trim(session)
    loaded = read(session, column.connection(session), loads)
    for (bodies, key), body in zip(places, loaded, strict=True):
        body.watched = body.immutable
        bodies[key] = body


def flushed_ref(state: InstanceState[Any], key: str, attribute: str) -> ManifestRef[Any] | None:
    """Return the ref that the entity's row holds, after an autoflush. None for an unsaved value."""
    if state.session is not None and (state.pending or key in _internals.changes(state)):
        _internals.autoflush(session_for_loading(state, key, attribute))
    if instances.needs_loading(state, key):
        session_for_loading(state, key, attribute)
    ref = _internals.column_value(state, key)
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
