"""What the store needs of a session: its kind, its registry, its events, and a way to block.

The library is written once, as blocking code. An `AsyncSession` runs it in a greenlet, where SQL
is awaited for us. Serializing and storage requests go through `run_blocking`, which hands them to
a thread while the event loop goes on.
"""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from sqlalchemy.orm import Session, scoped_session
from sqlalchemy.util import concurrency

from labox_orm.core import ConfigurationError, Registry, WrongTypeError, in_thread, type_name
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


def listen(session: Session, name: str, listener: Callable[..., Any]) -> None:
    """Like `event.listen(..., raw=True)` for one session, in a fifth of the time.

    It is also safe from within a listener of that event.
    """
    collection = getattr(session.dispatch, name).for_modify(session.dispatch)
    collection.listeners = deque((*collection.listeners, listener))


R = TypeVar("R")


def is_awaited() -> bool:
    """Say whether this code runs for a coroutine, as all that an `AsyncSession` does."""
    return "greenlet" in sys.modules and concurrency.in_greenlet()


def run_blocking(function: Callable[..., R], *args: Any) -> R:
    """Call a function that blocks and runs no SQL, without holding up an event loop."""
    if is_awaited():
        return concurrency.await_only(in_thread(function, *args))
    return function(*args)


class AwaitableAttributes:
    """Gives any attribute of an object as an awaitable, as SQLAlchemy's `AsyncAttrs` does."""

    __slots__ = ("__owner",)

    def __init__(self, owner: object) -> None:
        self.__owner = owner

    def __getattr__(self, name: str) -> Any:
        return run_sync(getattr, self.__owner, name)


async def run_sync(function: Callable[..., R], *args: Any, **kwargs: Any) -> R:
    """Call a function that runs SQL on the session behind an `AsyncSession`."""
    return await concurrency.greenlet_spawn(function, *args, **kwargs)
