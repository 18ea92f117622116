"""What the store needs of a session: its kind, its registry, and its events."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import TYPE_CHECKING, Any

from sqlalchemy import event
from sqlalchemy.orm import Session, scoped_session

from labox_orm.core import ConfigurationError, Registry, WrongTypeError, type_name
from labox_orm.storages import default_registry

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncSession


def registry_of(session: Session) -> Registry:
    registry = session.info.get("labox")
    if registry is None:
        return default_registry()
    if not isinstance(registry, Registry):
        raise ConfigurationError(
            f'The session\'s info["labox"] must be a Registry, not {type_name(type(registry))}.'
        )
    return registry


def real_session(session: object, async_twin: str) -> Session:
    if isinstance(session, scoped_session):
        session = session()
    if not isinstance(session, Session):
        raise WrongTypeError(
            f"Expected a Session, not {type_name(type(session))}. With an AsyncSession, await "
            f"{async_twin}()."
        )
    return session


def async_session(session: object, sync_twin: str) -> AsyncSession:
    from sqlalchemy.ext.asyncio import AsyncSession, async_scoped_session

    if isinstance(session, async_scoped_session):
        session = session()
    if not isinstance(session, AsyncSession):
        raise WrongTypeError(
            f"Expected an AsyncSession, not {type_name(type(session))}. With a Session, call "
            f"{sync_twin}()."
        )
    return session


def listen(session: Session, name: str, listener: Callable[..., Any], **options: Any) -> None:
    """Like `event.listen`, for one session, and safe from within a listener of that event."""
    collection = getattr(session.dispatch, name).for_modify(session.dispatch)
    collection.listeners = copy(collection.listeners)
    event.listen(session, name, listener, **options)
