"""Blocking work under a `Session` and under an `AsyncSession`, by one code path."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, TypeVar

from sqlalchemy.util import concurrency

from labox_orm.core import in_thread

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
