"""The bodies that an entity has loaded or saved.

They are kept beside its attributes, so that they outlive an expiry. One counts only while its
manifest is the one that the column holds.
"""

from __future__ import annotations

from typing import Any
from uuid import UUID

from sqlalchemy.orm import InstanceState, Mapper

from labox_orm.store._body import Body
from labox_orm.store._columns import StorableColumn

_KEY = "labox_orm"


class Bodies(dict[str, Body]):
    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        # A stream is bound to a storage of this process, so a copy loads it again.
        copies = {key: portable(body) for key, body in self.items() if not body.has_streams}
        return Bodies, (copies,)


def portable(body: Body) -> Body:
    """Return the body without what ties it to one session, for another entity to hold."""
    return Body(body.value, None, body.manifest, None, False, {}, None, body.has_streams)


def bodies_of(state: InstanceState[Any]) -> Bodies:
    bodies: Bodies | None = state.info.get(_KEY)
    if bodies is None:
        bodies = state.info[_KEY] = Bodies()
    return bodies


def body_of(state: InstanceState[Any], key: str, ref: UUID) -> Body | None:
    body = bodies_of(state).get(key)
    return body if body is not None and body.manifest.id.int == ref.int else None


def columns_of(mapper: Mapper[Any]) -> dict[str, StorableColumn]:
    """Return a mapper's storable columns, by attribute name."""
    columns: dict[str, StorableColumn] = mapper.class_manager.info.setdefault(_KEY, {})
    return columns
