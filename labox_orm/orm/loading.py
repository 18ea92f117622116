"""Loading for entities: their values, one row or many at a time, and their histories."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

from sqlalchemy import inspect, literal_column, select
from sqlalchemy.exc import InvalidRequestError, MissingGreenlet
from sqlalchemy.orm import InstanceState, Load, QueryableAttribute, Session
from sqlalchemy.orm.exc import DetachedInstanceError

from labox_orm.core import LaboxError, WrongTypeError, type_name
from labox_orm.db import manifests
from labox_orm.orm import compat
from labox_orm.orm.tracking import Slot, slot_of, tracker_of
from labox_orm.store import (
    LoadedValue,
    ManifestRecord,
    ManifestRef,
    Route,
    StorableColumn,
    columns_of,
    is_awaited,
    load_values,
    make_ref,
    run_sync,
)


class _NotAwaitedError(LaboxError, MissingGreenlet):
    """An attribute that is not loaded was read under an `AsyncSession`, without `await`."""


class _DetachedError(LaboxError, DetachedInstanceError):
    """An attribute that is not loaded was read on an entity that is in no session."""


class _LazyLoadError(LaboxError, InvalidRequestError):
    """An attribute with `lazy="raise"` was read before it was loaded."""


def preload(*attributes: QueryableAttribute[Any]) -> Load:
    """Return a loader option that loads these attributes of one entity for all rows together.

    Without it, each row's value costs a query and a request when it is first read. It also works
    under a relationship's option, as in `selectinload(Project.runs).options(preload(Run.trial))`.

    Args:
        attributes: Storable attributes of one entity, such as `Run.trial`.

    Raises:
        WrongTypeError: If there is no attribute, or one is not storable.

    Examples:
        >>> runs = await async_session.scalars(select(Run).options(preload(Run.trial)))
        >>> [run.trial.site for run in runs]
        ['north']
    """
    if not attributes:
        raise WrongTypeError("preload() needs at least one attribute, such as Run.trial.")
    for attribute in attributes:
        storable_column(attribute, "preload()")
    return compat.after_rows_option(attributes, load_attributes)


def history(obj: object, attribute: str) -> list[ManifestRecord]:
    """Return the manifests of an attribute that still exist, newest first, from the present one on.

    `collect` spares the present one and `keep_versions` earlier ones. Pass one to `load` to read
    it, or assign it to the attribute to go back to it. The list is empty if the attribute is None.

    Args:
        obj: An entity.
        attribute: The name of one of its storable attributes.

    Raises:
        WrongTypeError: If the attribute is not storable.
        sqlalchemy.orm.exc.DetachedInstanceError: If the entity has left its session.

    Examples:
        >>> run = session.get(Run, 1)
        >>> run.trial = Trial(site="south")
        >>> session.commit()
        >>> [load(session, manifest).site for manifest in history(run, "trial")]
        ['south', 'north']
    """
    state: InstanceState[Any] = inspect(obj, raiseerr=True)
    column = storable_column(getattr(state.class_, attribute, attribute), "history()")
    ref = None if state.transient else flushed_ref(state, attribute, attribute)
    if ref is None:
        return []
    session = session_for_loading(state, attribute)
    link = select(manifests.c.id, manifests.c.previous_id)
    chain = link.add_columns(literal_column("0").label("age")).where(manifests.c.id == ref)
    past = chain.cte("past", recursive=True)
    past = past.union_all(
        link.add_columns(past.c.age + 1).where(manifests.c.id == past.c.previous_id)
    )
    query = select(ManifestRecord).join(past, past.c.id == ManifestRecord.id).order_by(past.c.age)
    compat.autoflush(session)
    records = Route.of(session, state).records(query)
    for record in records:  # The ref makes `load` look in the entity's database.
        inspect(record).info[ManifestRef] = make_ref(ManifestRef, record.id, column)
    return records


async def ahistory(obj: object, attribute: str) -> list[ManifestRecord]:
    """Return an attribute's manifests as `history` does, under an `AsyncSession`.

    Args:
        obj: An entity.
        attribute: The name of one of its storable attributes.

    Raises:
        WrongTypeError: If the attribute is not storable.
        sqlalchemy.orm.exc.DetachedInstanceError: If the entity has left its session.

    Examples:
        >>> run = await async_session.get(Run, 1)
        >>> [manifest] = await ahistory(run, "trial")
        >>> await aload(async_session, manifest)
        Trial(site='north', counts=[1, 2])
    """
    return await run_sync(history, obj, attribute)


def load_attributes(
    session: Session, states: Iterable[InstanceState[Any]], keys: Iterable[str]
) -> None:
    """Load, all together, the values that these entities of one database do not have yet."""
    by_shard: dict[object, list[tuple[Slot, ManifestRef[Any]]]] = defaultdict(list)
    for state in states:
        for key in keys:
            ref = state.dict.get(key)
            if isinstance(ref, ManifestRef) and not (slot := slot_of(state, key)).saved_as(ref):
                by_shard[state.identity_token].append((slot, ref))
    if by_shard and (tracker := tracker_of(session)):
        tracker.trim(session)
    for wanted in by_shard.values():
        first = wanted[0][0].state
        assert first is not None
        loads = [(ref, slot.column.value_type, slot.column.label) for slot, ref in wanted]
        load_values(Route.of(session, first), loads, then=partial(_take_in, wanted))


def _take_in(wanted: list[tuple[Slot, ManifestRef[Any]]], values: list[LoadedValue]) -> None:
    for (slot, _), loaded in zip(wanted, values, strict=True):
        slot.load(loaded)


def keep_preloaded(
    session: Session, column: StorableColumn, states: Iterable[InstanceState[Any]]
) -> None:
    """Load the refs that have come without a query, where a read could not do so unawaited."""
    if column.lazy == "preload" and is_awaited():
        load_attributes(session, states, [column.key])


def load_lazily(state: InstanceState[Any], column: StorableColumn) -> None:
    if state.session is None and slot_of(state, column.key).load_pickled():
        return
    if column.lazy == "raise":
        raise _LazyLoadError(
            f'{column.label} is not loaded, and has lazy="raise". Use preload({column.label}) in '
            f"the query, or session.refresh(obj, [{column.key!r}])."
        )
    load_attributes(session_for_loading(state, column.key), [state], [column.key])


def flushed_ref(state: InstanceState[Any], key: str, attribute: str) -> ManifestRef[Any] | None:
    """Return the ref in the entity's row, after an autoflush. None for an unsaved value."""
    if state.session is not None and (state.pending or key in compat.changes(state)):
        compat.autoflush(session_for_loading(state, key, attribute))
    if compat.needs_loading(state, key):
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
            "it again, unless expire_on_commit=False), or add the object to a session. Where a "
            'library makes the query, give the column lazy="preload".'
        )
    if not is_awaited() and Route.of(session, state).reader().dialect.is_async:
        raise _NotAwaitedError(
            f"{entity}.{attribute} is not loaded, and an AsyncSession cannot load it here. Use "
            f"`await obj.awaitable_attrs.{attribute}`, or {option} in the query. Where a "
            'library makes the query, give the column lazy="preload".'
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
