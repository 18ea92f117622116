"""The way back to the database that a value came from, also once its session has ended."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from typing import Any, TypeVar
from uuid import UUID
from weakref import ref

from sqlalchemy import Connection, SingletonThreadPool, StaticPool
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session
from sqlalchemy.util import greenlet_spawn

from labox_orm.core import LaboxError, Registry, StorageError, has_waiting_loop, on_loop
from labox_orm.db import Manifest, select_inline, select_manifests
from labox_orm.storages import DatabaseStorage
from labox_orm.store.sessions import is_awaited

R = TypeVar("R")

_TURN = "labox_orm.turn"


def has_one_connection(connection: Connection) -> bool:
    """Say whether giving back a second connection would roll back the work of the first."""
    return isinstance(connection.engine.pool, StaticPool | SingletonThreadPool)


def _weakly(session: Session | None) -> Callable[[], Session | None]:
    return (lambda: None) if session is None else ref(session)


class Origin:
    """The registry and database that contents were read from.

    With `is_load`, it remembers the transaction, within which the bytes count as freshly checked.
    A value that has come in a pickle has no connection.
    """

    def __init__(
        self,
        connection: Connection | None,
        registry: Registry,
        session: Session | None = None,
        *,
        is_load: bool = False,
    ) -> None:
        self.registry = registry
        self.read_whole: set[UUID] = set()
        """The blobs of the streams that have been read to their end, and found sound."""
        self._engine = self._read_in = None
        if connection is None:
            return
        transaction = connection.get_transaction() if is_load else None
        self._read_in = transaction and ref(transaction)
        self._engine, self._is_alone = connection.engine, has_one_connection(connection)
        self._schemas = connection.get_execution_options().get("schema_translate_map")
        self._connection, self._session = ref(connection), _weakly(session)
        self._thread = threading.get_ident()
        self._loop = asyncio.get_running_loop() if connection.dialect.is_async else None

    def was_read_in(self, transaction: object) -> bool:
        return transaction is not None and bool(self._read_in and self._read_in() is transaction)

    def look_up(self, manifest: Manifest) -> Manifest | None:
        """Read a manifest as it is now. None if that is not possible."""
        with suppress(StorageError):
            return self._ask(
                lambda it: select_manifests(it, [manifest.id]).get(manifest.id),
                in_session=any(content.blob.is_inline for content in manifest.contents),
            )
        return None

    def read_inline(self, manifest: Manifest, key: str, start: int, end: int) -> bytes | None:
        return self._ask(
            lambda it: select_inline(it, manifest.id, key, start, end), in_session=True
        )

    def _ask(self, question: Callable[[Connection], R | None], *, in_session: bool) -> R | None:
        """Return the first answer that is not None, from whichever thread this is."""
        if self._engine is None:
            raise StorageError(
                "Its bytes are in the database, to which a pickle has no connection. Add or merge "
                "the entity into a session before you first read the attribute."
            )

        def ask() -> R | None:
            failure = None
            for attempt in self._attempts(in_session):
                try:
                    answer: R | None = attempt(question)
                    if answer is not None:
                        return answer
                except (SQLAlchemyError, LaboxError) as error:
                    failure = error
                else:
                    failure = None
            if failure:
                raise StorageError(f"The database did not answer: {failure}") from failure
            return None

        if self._loop is None or is_awaited():
            return ask()
        session = self._session()
        # Several files may be read at once, and their session has one connection.
        with (
            session.info.setdefault(_TURN, threading.Lock())
            if session and self._is_elsewhere()
            else nullcontext()
        ):
            if has_waiting_loop():
                return on_loop(greenlet_spawn(ask)).result()
            if in_session and self._is_elsewhere() and self._loop.is_running():
                return asyncio.run_coroutine_threadsafe(greenlet_spawn(ask), self._loop).result()
        raise StorageError(
            "Its bytes are in the database, whose driver is async. Use `await file.aread()`, "
            "`file.aopen()` or `async for`."
        )

    def _is_elsewhere(self) -> bool:
        return threading.get_ident() != self._thread

    def _attempts(self, in_session: bool) -> Iterator[Callable[[Any], Any]]:
        """Only the session sees what it has not committed, but another thread may be using it."""
        is_first = in_session and (self._loop is not None or not self._is_elsewhere())
        if is_first:
            yield self._in_session
        if not self._is_alone:
            yield self._apart
            yield self._apart  # The pool's connections may have timed out during a long read.
        if in_session and not is_first:
            yield self._in_session

    def _in_session(self, question: Callable[[Connection], R | None]) -> R | None:
        connection, session = self._connection(), self._session()
        if connection is not None and not connection.closed and connection.in_transaction():
            return question(connection)
        if session is not None and session.in_transaction():
            return question(session.connection(bind_arguments={"bind": self._engine}))
        return None

    def _apart(self, question: Callable[[Connection], R | None]) -> R | None:
        assert self._engine is not None
        with self._engine.connect() as connection:
            connection.execution_options(schema_translate_map=self._schemas)
            return question(connection)


class InlineFile(DatabaseStorage):
    """Lets `fetch` read a file whose bytes were left in its row when it was loaded."""

    def __init__(self, origin: Origin, manifest: Manifest, content_key: str) -> None:
        super().__init__()
        self._origin, self._manifest, self._key = origin, manifest, content_key

    def read(self, key: str, start: int, end: int) -> bytes:  # type: ignore[override]
        if (data := self._origin.read_inline(self._manifest, self._key, start, end)) is None:
            raise FileNotFoundError(key)
        return data
