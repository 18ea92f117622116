"""Loading for many rows at once, and looking into a field's past."""

from __future__ import annotations

from typing import Any

from sqlalchemy import inspect, literal_column, select
from sqlalchemy.orm import InstanceState, Load, QueryableAttribute

from labox_orm.core import WrongTypeError
from labox_orm.db import manifests
from labox_orm.orm.attributes import (
    flushed_ref,
    load_bodies,
    session_for_loading,
    storable_column,
)
from labox_orm.orm.compat import loader
from labox_orm.store import ManifestRecord, ManifestRef, make_ref, run_sync


def preload(*attributes: QueryableAttribute[Any]) -> Load:
    """Return a loader option that loads these attributes of one entity for all rows together.

    Use it as `select(Run).options(preload(Run.trial))`, or under a relationship's option as
    `selectinload(Project.runs).options(preload(Run.trial))`.
    """
    if not attributes:
        raise WrongTypeError("preload() needs at least one attribute, such as Run.trial.")
    for attribute in attributes:
        storable_column(attribute, "preload()")
    return loader.after_rows_option(attributes, load_bodies)


def history(obj: object, attribute: str) -> list[ManifestRecord]:
    """Return the manifests of a field that still exist, newest first, from the present one on."""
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
    bind = session.get_bind(column.mapper)
    records = list(session.scalars(query, bind_arguments={"bind": bind}))
    for record in records:  # so that `load` looks in the entity's database
        inspect(record).info[ManifestRef] = make_ref(ManifestRef, record.id, column)
    return records


async def ahistory(obj: object, attribute: str) -> list[ManifestRecord]:
    """`history` under an `AsyncSession`."""
    return await run_sync(history, obj, attribute)
