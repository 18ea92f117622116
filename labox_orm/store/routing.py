"""Which of a session's databases has a value's rows.

A session may have a database for each mapper, a shard for each row, or replicas for reading. The
rows of a value are always where its entity's row was written.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import Connection, Engine, Select, inspect, update
from sqlalchemy.orm import InstanceState, Mapper, Session

from labox_orm.db import manifests


class Route(NamedTuple):
    session: Session
    mapper: Mapper[Any]
    shard: Any = None
    only: Connection | None = None
    """The connection of a write that is under way."""

    @classmethod
    def of(cls, session: Session, state: InstanceState[Any]) -> Route:
        return cls(session, state.mapper, state.identity_token if _has_shards(session) else None)

    @classmethod
    def to_manifest(
        cls, session: Session, mapper: Mapper[Any], record_class: type[Any], manifest_id: UUID
    ) -> Route:
        """An id does not tell its shard, so the session is asked to search them."""
        if not _has_shards(session):
            return cls(session, mapper)
        with session.no_autoflush:
            record = session.get(record_class, manifest_id)
        if record is None:
            return cls.for_writing(session, mapper)
        return cls(session, mapper, inspect(record).identity_token)

    @classmethod
    def for_writing(cls, session: Session, mapper: Mapper[Any]) -> Route:
        choose = getattr(session, "shard_chooser", None)
        return cls(session, mapper, choose and choose(mapper, None, clause=update(manifests)))

    def reader(self) -> Engine | Connection:
        if self.shard is None:
            return self.session.get_bind(self.mapper)
        return self.session.get_bind(self.mapper, shard_id=self.shard)

    def writer(self) -> Engine | Connection:
        if self.shard is not None:
            return self.reader()
        # Routing sessions tell a write by one of these two.
        with _having(self.session, _flushing=True):
            return self.session.get_bind(self.mapper, clause=update(manifests))

    def binds(self) -> Iterator[Engine | Connection]:
        """Yield where to look: a replica may lack what has just been written."""
        yield (reader := self.only or self.reader())
        if not self.only and (writer := self.writer()) is not reader:
            yield writer

    def connection(self, bind: Engine | Connection) -> Connection:
        return self.session.connection(bind_arguments={"bind": bind})

    def records(self, query: Select[Any], bind: Engine | Connection | None = None) -> list[Any]:
        """Return the results of the first database that has any."""
        arguments = {} if self.shard is None else {"shard_id": self.shard}
        for chosen in self.binds() if bind is None else [bind]:
            # A `get_bind` of the application's need not heed the argument `bind`.
            with _having(self.session, autoflush=False, get_bind=lambda *_, it=chosen, **__: it):
                found = list(self.session.scalars(query, bind_arguments=arguments).unique())
            if found:
                return found
        return []


def _has_shards(session: Session) -> bool:
    return hasattr(session, "shard_chooser")


@contextmanager
def _having(session: Session, **attributes: object) -> Iterator[None]:
    own = vars(session)
    before = {name: own[name] for name in attributes if name in own}
    own.update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del own[name]
        own.update(before)
