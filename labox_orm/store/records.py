"""What a query gives: the records of manifests and their contents, and the refs in columns."""

from __future__ import annotations

import io
from datetime import datetime, timedelta
from html import escape
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar
from uuid import UUID, SafeUUID

from sqlalchemy import ColumnElement, Connection, Select, event, inspect, select
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Mapper,
    Session,
    joinedload,
    object_session,
    relationship,
    scoped_session,
)

from labox_orm import db
from labox_orm.core import ConfigurationError, StorageError, on_loop
from labox_orm.storables import AsyncReader, open_content
from labox_orm.store.columns import StorableColumn, ValueType, find_column
from labox_orm.store.read.content import ContentReader
from labox_orm.store.read.loading import Load, LoadedValue, load_values
from labox_orm.store.read.origin import Origin, has_one_connection
from labox_orm.store.routing import Route
from labox_orm.store.sessions import (
    AwaitableAttributes,
    async_session,
    real_session,
    registry_of,
    run_blocking,
    run_sync,
)
from labox_orm.store.write.pending import PendingUploads


class _Record(DeclarativeBase):
    metadata = db.tables.metadata

    @property
    def awaitable_attrs(self) -> AwaitableAttributes:
        """Any attribute as an awaitable, for lazy loads under an `AsyncSession`."""
        return AwaitableAttributes(self)

    def _known_values(self, *names: str) -> dict[str, Any]:
        """Return those of the attributes that can be had without a query."""
        state = inspect(self)
        keys = (column.key for column in state.mapper.primary_key)
        known = dict(zip(keys, state.identity or (), strict=False)) | state.dict
        return {name: known[name] for name in names if name in known}

    def _repr(self, *names: str) -> str:
        fields = (f"{name}={value!r}" for name, value in self._known_values(*names).items())
        return f"{type(self).__name__}({', '.join(fields)})"


class ManifestRecord(_Record):
    """One saved value. It never changes: a new value gets a new manifest.

    Flushing a new or changed record raises `ConfigurationError`. One from `save` can be deleted.

    Examples:
        >>> _ = save(session, Trial(site="south"), tags={"year": 2026})
        >>> found = session.scalar(select(ManifestRecord).where(ManifestRecord.has_tags(year=2026)))
        >>> found.tags, [content.content_key for content in found.contents]
        ({'year': 2026}, ['body'])
        >>> session.get(Run, 1).trial_manifest.saved_for
        'runs.trial'
    """

    __table__ = db.tables.manifests

    id: Mapped[UUID]
    created_at: Mapped[datetime]
    class_id: Mapped[UUID | None]
    """None for a value whose class is no `Storable`."""
    unpacker_name: Mapped[str]
    tags: Mapped[dict[str, Any]]
    saved_for: Mapped[str | None]
    """The column, as "table.column". None for a manifest that was saved on its own."""
    keep_versions: Mapped[int]
    previous_id: Mapped[UUID | None]
    contents: Mapped[list[ContentRecord]] = relationship(
        viewonly=True, order_by=db.tables.contents.c.position
    )

    @classmethod
    def has_tags(cls, /, **tags: str | int | float | bool) -> ColumnElement[bool]:
        """Filter for manifests that have all these tags. `1` equals `1.0`, but not `True`.

        Raises:
            WrongTypeError: If a value is of a type that no tag can have.
        """
        return db.has_tags(cls.tags.expression, tags)

    def __repr__(self) -> str:
        return self._repr("id", "saved_for", "tags")

    def _repr_html_(self) -> str:
        def row(cell: str, values: Any) -> str:
            return f"<tr>{''.join(f'<{cell}>{escape(str(v))}</{cell}>' for v in values)}</tr>"

        own = self._known_values(
            "id", "created_at", "class_id", "unpacker_name", "saved_for", "tags"
        )
        html = f"<table>{''.join(row('td', item) for item in own.items())}</table>"
        if contents := self._known_values("contents").get("contents"):
            names = ("content_key", "content_type", "content_size", "storage_name")
            rows = (row("td", content._known_values(*names).values()) for content in contents)
            html += f"<table>{row('th', names)}{''.join(rows)}</table>"
        return html


class ContentRecord(_Record):
    """One named piece of a saved value, with its size, hash and format. It is read-only.

    Examples:
        >>> session.execute(select(ContentRecord.content_key, ContentRecord.content_type)).all()
        [('body', 'application/json')]
        >>> session.scalar(select(ContentRecord)).open().read()
        b'{"site":"north","counts":[1,2]}'
        >>> save(session, bytes(100_000)).contents[0].url()
        'file:///....bin'
    """

    __table__ = db.tables.contents
    # No query is to drag inline bytes along, and tables of version 1 lack these columns.
    __mapper_args__ = {"exclude_properties": ("inline_for", "inline_data")}  # noqa: RUF012

    manifest_id: Mapped[UUID]
    content_key: Mapped[str]
    content_type: Mapped[str]
    content_encoding: Mapped[str | None]
    content_size: Mapped[int]
    content_hash: Mapped[str]
    content_hash_algorithm: Mapped[str]
    serializer_name: Mapped[str]
    storage_name: Mapped[str]
    manifest: Mapped[ManifestRecord] = relationship(viewonly=True)

    def url(self, *, expires: timedelta = timedelta(hours=1), filename: str | None = None) -> str:
        """Return a URL from which other programs can read this content, signed on S3.

        Files, streams and contents of at least the storage's `pack_threshold` have one.

        Args:
            expires: How long a signed URL works.
            filename: The name under which a browser is to save it.

        Raises:
            StorageError: If the content is in a pack, or its storage has no URLs.
        """
        reader = self._reader()
        if reader.content.blob.content_hash is None and not reader.content.blob.is_inline:
            raise StorageError(
                f"{reader.description}: it shares an object with other small contents, and so "
                "has no URL. Load it, or save it to a storage that has pack_threshold=0."
            )
        return run_blocking(lambda: reader.url(expires=expires, filename=filename))

    def open(self) -> io.BufferedReader:
        """Return a seekable binary file of this content's bytes, wherever they are kept.

        It outlives the session. The hash is checked if it is read through from the start.

        Raises:
            MissingContentError: If the manifest is gone. Reads raise what `StorableFile.read` does.
        """
        return open_content(self._reader(), None)

    def aopen(self) -> AsyncReader:
        """`open` under an `AsyncSession`, for `async with` or `await`."""
        return AsyncReader(lambda: on_loop(run_sync(self.open)).result())

    def _reader(self) -> ContentReader:
        session = self._session()
        manifest_id, key = inspect(self).identity or (self.manifest_id, self.content_key)
        route = Route.of(session, inspect(self))
        for bind in route.binds():
            connection = route.connection(bind)
            found = db.select_manifests(
                connection, [manifest_id], files=has_one_connection(connection)
            )
            if manifest := found.get(manifest_id):
                [content] = (content for content in manifest.contents if content.key == key)
                return ContentReader(
                    manifest, content, Origin(connection, registry_of(session), session)
                )
        raise db.missing_manifest(connection, db.Manifest(manifest_id))

    async def aurl(
        self, *, expires: timedelta = timedelta(hours=1), filename: str | None = None
    ) -> str:
        """`url` under an `AsyncSession`."""
        return await run_sync(self.url, expires=expires, filename=filename)

    def __repr__(self) -> str:
        return self._repr("manifest_id", "content_key", "content_type", "content_size")

    def _session(self) -> Session:
        if (session := object_session(self)) is None:
            raise ConfigurationError(f"{self!r} is in no session. Add it to one first.")
        return session


def select_record(manifest_id: UUID) -> Select[Any]:
    """Select a manifest with its contents, as a later query might go to another database."""
    query = select(ManifestRecord).where(ManifestRecord.id == manifest_id)
    return query.options(joinedload(ManifestRecord.contents))


def _refuse(mapper: Mapper[Any], connection: Connection, record: _Record) -> NoReturn:
    raise ConfigurationError(
        f"{record!r} is read-only. To change what is stored, assign a new value or call save()."
    )


@event.listens_for(_Record, "before_update", propagate=True)
def _refuse_update(mapper: Mapper[Any], connection: Connection, record: _Record) -> None:
    session = object_session(record)
    if session is not None and session.is_modified(record):
        _refuse(mapper, connection, record)


event.listen(_Record, "before_insert", _refuse, propagate=True)
event.listen(ContentRecord, "before_delete", _refuse)


@event.listens_for(ManifestRecord, "before_delete")
def _release(mapper: Mapper[Any], connection: Connection, record: ManifestRecord) -> None:
    """Let go of a manifest's bytes, which `collect` removes once its grace has passed."""
    session = object_session(record)
    assert session is not None
    manifest_id = record._known_values("id")["id"]
    PendingUploads.of(session).take_write_lock(connection)
    db.refuse_if_referenced(connection, manifest_id)
    db.release_contents(connection, manifest_id)


if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncSession

T = TypeVar("T")


class ManifestRef(UUID, Generic[T]):
    """The id of a manifest, as `select(Run.trial)` yields it.

    It can be pickled. Assigned to a storable attribute, it shares the stored value without
    reading it.

    Args:
        manifest_id: A manifest's id, as a UUID or as text.

    Raises:
        ValueError: If the text is no UUID.

    Examples:
        >>> ref = session.scalar(select(Run.trial).where(Run.id == 1))
        >>> ref.load(session)
        Trial(site='north', counts=[1, 2])
        >>> session.add(Run(id=2, trial=ref))
        >>> session.commit()
        >>> session.get(Run, 2).trial.site
        'north'
    """

    __slots__ = ("_column",)
    _column: StorableColumn | None
    is_safe = SafeUUID.unknown  # type: ignore[misc]

    def __init__(self, manifest_id: UUID | str) -> None:
        _set_int(self, (manifest_id if isinstance(manifest_id, UUID) else UUID(manifest_id)).int)
        _set_column(self, None)

    def __repr__(self) -> str:
        return f"ManifestRef('{self}')"

    def __reduce__(self) -> tuple[Any, ...]:
        column = (self._column.name, self._column.path) if self._column else (None, None)
        return _restore, (str(self), *column)

    def load(self, session: Session | scoped_session[Any]) -> T:
        """Return the stored value. It raises what `labox_orm.load` does."""
        value: T = self._read(real_session(session, "aload")).value
        return value

    async def aload(self, session: AsyncSession) -> T:
        """`load` for an `AsyncSession`."""
        return await async_session(session, "load").run_sync(self.load)

    def _read(self, session: Session, value_type: ValueType | None = None) -> LoadedValue:
        mapper: Mapper[Any] = inspect(ManifestRecord)
        load: Load = (self, value_type, None)
        if column := self._column:
            mapper, load = column.mapper, (self, value_type or column.value_type, column.label)
        return load_values(Route.to_manifest(session, mapper, ManifestRecord, self), [load])[0]


R = TypeVar("R", bound=ManifestRef[Any])

# These set the slots directly, as a UUID refuses assignments.
_set_int = vars(UUID)["int"].__set__
_set_column = vars(ManifestRef)["_column"].__set__


def make_ref(cls: type[R], manifest_id: UUID | str, column: StorableColumn | None) -> R:
    """Make a ref of an id that is known to be well formed, in a third of the time of a UUID."""
    ref = cls.__new__(cls)
    if isinstance(manifest_id, str):
        _set_int(ref, int(manifest_id.replace("-", ""), 16))
    else:
        _set_int(ref, manifest_id.int)
    _set_column(ref, column)
    return ref


def _restore(manifest_id: str, name: str | None, path: str | None) -> ManifestRef[Any]:
    return make_ref(ManifestRef, manifest_id, find_column(name, path))


# A queue may take a pickled ref to a worker that still runs release 1, which has only this name.
_restore.__module__ = "labox_orm.store._ref"
