"""Listening to one session, which leaves all others as fast as they were."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any

from sqlalchemy import event
from sqlalchemy.orm import Session


def listen(session: Session, name: str, listener: Callable[..., Any], **options: Any) -> None:
    """Like `event.listen`, but also safe from within a listener of that very event."""
    collection = getattr(session.dispatch, name).for_modify(session.dispatch)
    collection.listeners = copy(collection.listeners)
    event.listen(session, name, listener, **options)
