"""What a session's transaction has written to storages, so that a rollback can remove it.

Removing an object that has a row would lose data, while leaving one costs only space until the
next `collect`. So an object is removed only if no commit has been attempted since it was written,
and the database, when asked after the rollback, has no row for it.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from uuid import UUID
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, TwoPhaseTransaction, event, select
from sqlalchemy.orm import Session, SessionTransaction

from labox_orm.db import Blob, backend_of, batches, blobs, database_id
from labox_orm.store.sessions import listen, run_blocking
from labox_orm.store.write.upload import Written, discard

log = logging.getLogger("labox_orm")

_KEY = "labox_orm.uploads"
_HAS_TASKS = "labox_orm.after_commit"

# How often each connection has tried to commit. A try that failed may still have taken effect.
_commits: WeakKeyDictionary[Connection, int] = WeakKeyDictionary()


@dataclass
class _Entry:
    transaction: SessionTransaction | None
    connection: Connection
    commits: int
    database_id: UUID
    written: list[Written]


class PendingUploads:
    """One session's objects whose rows are not committed yet."""

    def __init__(self) -> None:
        self._entries: list[_Entry] = []
        self._begun: list[Connection] = []
        self._blobs: dict[UUID, Blob] = {}
        self._tasks: list[tuple[SessionTransaction | None, Callable[[], object]]] = []

    @staticmethod
    def of(session: Session) -> PendingUploads:
        uploads: PendingUploads | None = session.info.get(_KEY)
        if uploads is None:
            uploads = session.info[_KEY] = PendingUploads()
            listen(session, "after_flush", uploads._after_flush)
            listen(session, "after_rollback", uploads._after_rollback)
            listen(session, "after_transaction_end", uploads._after_transaction_end)
        return uploads

    def record(
        self, session: Session, connection: Connection, database_id: UUID, written: list[Written]
    ) -> None:
        if connection not in _commits:
            _commits[connection] = 0
            event.listen(connection, "commit", _count_commit)
        if isinstance(connection.get_transaction(), TwoPhaseTransaction):
            for name in ("commit_twophase", "prepare_twophase"):
                event.listen(connection, name, _count_commit)  # SQLAlchemy ignores a repetition.
        self._entries.append(
            _Entry(
                current_transaction(session), connection, _commits[connection], database_id, written
            )
        )
        self._blobs.update((blob.id, blob) for _, blob in written)

    def after_commit(self, session: Session, task: Callable[[], object]) -> None:
        """Run a blocking task once what the session has just done is committed."""
        if _HAS_TASKS not in session.info:
            session.info[_HAS_TASKS] = True
            listen(session, "after_commit", self._after_commit)
        self._tasks.append((current_transaction(session), task))

    def _after_commit(self, session: Session) -> None:
        if not session.in_nested_transaction():
            while self._tasks:
                run_blocking(self._tasks.pop()[1])

    def own(self, blob: Blob) -> Blob:
        """Return our instance of a blob that we wrote, which a rollback marks as discarded."""
        return self._blobs.get(blob.id, blob)

    def has(self, blob: Blob) -> bool:
        return blob.id in self._blobs

    def take_write_lock(self, connection: Connection) -> None:
        """Take SQLite's write lock. Other databases need none.

        SQLite does not enforce foreign keys by default, so only this stops `collect` from deleting
        rows that we are about to refer to. On an autocommit connection, the lock lasts until the
        entity's row is written too.
        """
        if backend_of(connection).take_write_lock(connection):
            self._begun.append(connection)

    @contextmanager
    def statement(self) -> Iterator[None]:
        """Enclose writes that happen outside a flush."""
        outer, self._begun = self._begun, []
        try:
            yield
            self._end_begun("COMMIT")
        finally:
            self._end_begun("ROLLBACK")
            self._begun = outer

    def _end_begun(self, command: str) -> None:
        while self._begun:
            connection = self._begun[-1]
            if not connection.invalidated and not connection.closed:
                driver = connection.connection.driver_connection
                if driver is not None and driver.in_transaction:
                    with _borrowed(connection):
                        connection.exec_driver_sql(command)
            self._begun.pop()

    def _after_flush(self, session: Session, context: object) -> None:
        self._end_begun("COMMIT")

    def _after_rollback(self, session: Session) -> None:
        self._end_begun("ROLLBACK")
        self._tasks = [
            it for it in self._tasks if not is_within(it[0], current_transaction(session))
        ]
        undone = []
        while self._entries and is_within(
            self._entries[-1].transaction, current_transaction(session)
        ):
            undone.append(self._entries.pop())
        _remove_rowless(undone)

    def _after_transaction_end(self, session: Session, transaction: SessionTransaction) -> None:
        if transaction.parent is None:
            entries, self._entries, self._blobs, self._tasks = self._entries, [], {}, []
            _remove_rowless(entries)


def _count_commit(connection: Connection, *details: object) -> None:
    _commits[connection] += 1


def current_transaction(session: Session) -> SessionTransaction | None:
    return session.get_nested_transaction() or session.get_transaction()


def is_within(inner: SessionTransaction | None, outer: SessionTransaction | None) -> bool:
    while inner is not None and inner is not outer:
        inner = inner.parent
    return inner is not None


def _remove_rowless(entries: Iterable[_Entry]) -> None:
    """Remove the objects whose rows are certainly gone. In doubt, leave them to `collect`.

    A session's rollback does not always undo the database's transaction, so the database is asked.
    """
    groups: dict[tuple[Connection, UUID], list[Written]] = defaultdict(list)
    for entry in entries:
        if entry.commits == _commits[entry.connection]:
            groups[entry.connection, entry.database_id] += entry.written
    for (connection, written_to), written in groups.items():
        try:
            with _borrowed(connection) as asked:
                if database_id(asked) != written_to:
                    continue  # These are other tables, as after a change of the search path.
                kept: set[UUID] = set()
                for batch in batches(blob.id for _, blob in written):
                    query = select(blobs.c.id).where(blobs.c.id.in_(batch), ~blobs.c.tombstone)
                    kept.update(asked.scalars(query))
        except Exception as error:
            log.warning("Left %d objects for `labox-orm collect`: %r", len(written), error)
        else:
            run_blocking(
                discard, [(storage, blob) for storage, blob in written if blob.id not in kept]
            )


@contextmanager
def _borrowed(connection: Connection) -> Iterator[Connection]:
    """Yield the connection, or another if it is closed, and leave it as it was."""
    with ExitStack() as stack:
        if connection.closed:
            options = connection.get_execution_options()
            connection = stack.enter_context(connection.engine.connect())
            connection.execution_options(schema_translate_map=options.get("schema_translate_map"))
        elif not connection.in_transaction():
            stack.callback(connection.rollback)
        yield connection
