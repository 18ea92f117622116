"""A session's flushes, and learning that one is about to start, for which there is no event.

In SQLAlchemy 2.0 and 2.1, a flush, a savepoint and a commit each ask `Session._is_clean()` whether
there is anything to write. That method is replaced on the one session, and the method that its
transaction is running tells the three occasions apart.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from functools import cache
from typing import Any, Literal

from sqlalchemy.orm import Session, SessionTransaction

from labox_orm.orm.compat.checks import require, unsupported

Occasion = Literal["flush", "savepoint", "commit"]
_Look = Callable[[Session, Occasion], None]
_Hook = Callable[[Session], None]

# The key is the method of `SessionTransaction` that is running, if any.
_OCCASIONS: dict[str, Occasion | None] = {
    "": "flush",
    "_begin": "savepoint",
    "_prepare_impl": "commit",
    "commit": None,
    "rollback": None,
    "close": None,
}


def is_flushing(session: Session) -> bool:
    return session._flushing


def autoflush(session: Session) -> None:
    session._autoflush()


def is_sharded(session: Session) -> bool:
    """Say whether the session chooses a connection for each entity, and not for each mapper."""
    return session.connection_callable is not None


def before_looking_for_changes(session: Session, look: _Look, on_idle_rollback: _Hook) -> None:
    """Call back whenever this session asks whether it has anything to flush, except in autoflush.

    Events would not do. None is sent by a flush that finds nothing, before a savepoint, after the
    application's own `before_commit` listeners, or by a rollback outside a transaction.
    """
    require(type(session), "_autoflush", "_is_clean")
    _check_hooks()
    _install(session, look, on_idle_rollback)


def is_committing(session: Session) -> bool:
    return _occasion(session.get_nested_transaction() or session.get_transaction()) == "commit"


def has_other_listeners(session: Session, name: str) -> bool:
    """Say whether an event has a listener beside the library's one."""
    return len(getattr(session.dispatch, name)) > 1


def _install(session: Session, look: _Look, on_idle_rollback: _Hook) -> None:
    cls, in_autoflush = type(session), False
    get_session: Any = weakref.ref(session)  # A cycle would keep a dropped session's connection.

    def autoflush() -> None:
        nonlocal in_autoflush
        outer, in_autoflush = in_autoflush, True
        try:
            cls._autoflush(get_session())
        finally:
            in_autoflush = outer

    def is_clean() -> bool:
        session = get_session()
        if not in_autoflush and (occasion := _occasion(session._transaction)):
            look(session, occasion)
        return cls._is_clean(session)

    def rollback(*args: Any, **kwargs: Any) -> None:
        session = get_session()
        if not session.in_transaction():
            on_idle_rollback(session)
        cls.rollback(session, *args, **kwargs)

    vars(session).update(_autoflush=autoflush, _is_clean=is_clean, rollback=rollback)


def _occasion(transaction: SessionTransaction | None) -> Occasion | None:
    step = transaction and transaction._current_fn
    name = step.__name__ if step else ""
    if name not in _OCCASIONS:
        raise unsupported(f"SessionTransaction has a new step, {name}")
    return _OCCASIONS[name]


class _NoListeners:
    """Stands for a session's events and for each one's listeners, to keep the application's out."""

    def __getattr__(self, name: str) -> _NoListeners:
        return self

    def __call__(self, *args: object) -> None:
        pass


@cache
def _check_hooks() -> None:
    """Try the hooks on a session of our own, since one that is never called would drop edits."""
    seen: list[Occasion] = []
    session = Session()
    vars(session)["dispatch"] = _NoListeners()
    _install(session, lambda _, occasion: seen.append(occasion), lambda _: None)
    try:
        session.flush()
        session.begin_nested().rollback()
        session.commit()
    except AttributeError as error:
        raise unsupported(str(error)) from error
    if seen != ["flush", "savepoint", "commit"]:
        raise unsupported("Session does not call _is_clean at each flush, savepoint and commit")
