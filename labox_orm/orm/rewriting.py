"""Saving stored values again in today's form, and finding those that today's code cannot keep.

A `_Run` walks the `_StoredRows` of each column as `batches` describes, in two transactions a batch.

1. `_plan` loads each value, refuses it if saving would lose anything, and encodes it. A value that
   encodes to what is stored needs nothing more. A dry run stops here.
2. `_Run._save` uploads the others and swaps their refs. Each new manifest takes the position of the
   old one in its row's history.

Rows that the application has locked or changed meanwhile are tried again at the end. An error is
one row's problem, unless a storage is at fault: then the run stops.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.orm import Mapper, QueryableAttribute, Session

from labox_orm import db
from labox_orm.codec import Notice, UnreadItems, gathering_notices
from labox_orm.core import (
    InvalidOptionError,
    LaboxWarning,
    MissingContentError,
    Registry,
    SerializationError,
    Storable,
    StorageError,
    StreamSerializer,
    is_built_in,
    type_name,
)
from labox_orm.orm.batches import (
    BATCH_ROWS,
    PAUSES,
    RowProblem,
    Rows,
    batch_engine,
    row_problem,
    stored_size,
    transaction,
    unindexed,
)
from labox_orm.orm.loading import storable_column
from labox_orm.orm.row_keys import Key, key_in
from labox_orm.storages import default_registry
from labox_orm.store import (
    ContentReader,
    Decoder,
    LoadedValue,
    ManifestWriter,
    Origin,
    PendingStream,
    Save,
    StorableColumn,
    columns_of,
    registry_of,
)
from labox_orm.upkeep import Progress

_INHERITED = sa.select(*db.manifests.c["id", "tags", "created_at", "keep_versions", "previous_id"])


@dataclass(frozen=True, kw_only=True)
class RewriteReport:
    """What `rewrite` did, or in a dry run would have done. A row counts once for each column.

    Examples:
        >>> report = rewrite(engine, Base, dry_run=True)
        >>> report.columns, report.rows_unchanged, report.ok
        (('Run.trial', 'Run.report'), 1, True)
    """

    dry_run: bool = False
    """Whether nothing was written."""
    columns: tuple[str, ...] = ()
    """The attributes that were checked, such as "Run.trial"."""
    rows_rewritten: int = 0
    """Rows whose value was saved again."""
    rows_unchanged: int = 0
    """Rows that were in today's form already. NULLs are not counted."""
    problems: tuple[RowProblem, ...] = ()
    """The rows that were left as they were, and why."""

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems


def rewrite(
    engine: sa.Engine,
    *columns: QueryableAttribute[Any] | type[Any],
    dry_run: bool = False,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> RewriteReport:
    """Load each row's value, and save it in today's form unless it has that already.

    A row is reported and left alone if its value does not load, would lose a stored field, loads
    with a warning, or cannot be saved. Each batch is committed, so it can be interrupted and run
    again, also beside the application, whose commits it never overwrites. Tags and history stay.

    Args:
        engine: The database.
        columns: Storable attributes, such as `Run.trial`. An entity or a declarative base stands
            for all the storable attributes of itself and its subclasses.
        dry_run: Write nothing, and only find the problems.
        registry: By default the one from `configure`.
        progress: Called with a column's name, the rows done and their total.

    Raises:
        ConfigurationError: If there is no column, or the engine is async.
        WrongTypeError: If one of the columns is not storable.
        SchemaError: If the library's tables are absent, or too new for this release.
        StorageError: If a storage fails. The batches that were finished stay.

    Examples:
        In the application's next release, `Trial` has gained a field.

        >>> class Trial(StorableModel, class_id="5d1c07e2"):
        ...     site: str
        ...     counts: list[int] = []
        ...     unit: str = "birds"
        >>> class Base(DeclarativeBase):
        ...     pass
        >>> class Run(StorableMixin, Base):
        ...     __tablename__ = "runs"
        ...     id: Mapped[int] = mapped_column(primary_key=True)
        ...     trial: Mapped[Trial | None] = mapped_column(StorableType(Trial))
        >>> rewrite(engine, Run.trial).rows_rewritten
        1
        >>> rewrite(engine, Run.trial).rows_rewritten
        0
    """
    engine = batch_engine(engine, "rewrite")
    targets = _rows_of(engine, columns)
    run = _Run(engine, registry or default_registry(), dry_run)
    for rows in targets:
        run.rewrite_column(rows, progress)
    return RewriteReport(
        dry_run=dry_run,
        columns=tuple(rows.label for rows in targets),
        rows_rewritten=run.rewritten,
        rows_unchanged=run.unchanged,
        problems=tuple(run.problems),
    )


class _Run:
    def __init__(self, engine: sa.Engine, registry: Registry, dry_run: bool) -> None:
        self.rewritten = self.unchanged = 0
        self.problems: list[RowProblem] = []
        self._engine, self._registry, self._dry_run = engine, registry, dry_run
        self._missing: dict[str, set[str]] = {}
        """The keys of the first objects that were not found, by storage."""

    def rewrite_column(self, rows: _StoredRows, progress: Progress | None) -> None:
        busy: dict[Key, UUID] = {}
        for refs in rows.walk(rows.label, progress):
            busy |= self._rewrite_batch(rows, refs)
        for pause in PAUSES:
            if busy:
                time.sleep(pause)
                again, busy = rows.refs_again(busy), {}
                for refs in again:
                    busy |= self._rewrite_batch(rows, refs)
        message = "The row was locked or changed each time that it was tried. Run rewrite again."
        self.problems += (row_problem(key, message, rows.label) for key in busy)
        self.problems += rows.problem_if_hidden("rewrite", rows.label)

    def _rewrite_batch(self, rows: _StoredRows, refs: dict[Key, UUID]) -> dict[Key, UUID]:
        """Return the rows that must be tried again, as others have locked or changed them."""
        counts, problems = (self.rewritten, self.unchanged), len(self.problems)

        def afresh() -> dict[Key, UUID]:
            self.rewritten, self.unchanged = counts
            del self.problems[problems:]
            return self._try_batch(rows, refs)

        return db.reconnecting(afresh)

    def _try_batch(self, rows: _StoredRows, refs: dict[Key, UUID]) -> dict[Key, UUID]:
        with transaction(self._engine, self._registry) as session:
            saves, failures = _plan(session, rows.target, refs, dry_run=self._dry_run)
        self.unchanged += len(refs) - len(saves) - len(failures)
        busy = self._report(rows, refs, failures)
        pending = {key: refs[key] for key in saves}
        if self._dry_run or not saves:
            self.rewritten += len(saves)
            return busy
        try:
            swapped = set(self._save(rows, refs, saves))
        except (sa.exc.SQLAlchemyError, LaboxWarning):
            raise
        except Exception as error:
            _raise_if_outage(error)
            if len(pending) == 1:
                return busy | self._report(rows, refs, dict.fromkeys(pending, error))
            # A stream fails only as it is uploaded. The others are used up, and are loaded anew.
            items, middle = list(pending.items()), len(pending) // 2
            for half in (items[:middle], items[middle:]):
                busy |= self._try_batch(rows, dict(half))
            return busy
        self.rewritten += len(swapped)
        return busy | {key: ref for key, ref in pending.items() if key not in swapped}

    def _save(self, rows: _StoredRows, refs: dict[Key, UUID], saves: dict[Key, Save]) -> list[Key]:
        """Write what `_plan` has encoded, and return the rows that have taken their new refs."""
        try:
            with transaction(self._engine, self._registry) as session:
                connection = session.connection()
                # A stream in a new form is serialized only now, and may still lose a field.
                with gathering_notices() as notices:
                    ManifestWriter(session, connection).save(list(saves.values()))
                _refuse_losses(notices)
                _lock_history(connection, (save.manifest for save in saves.values()))
                return rows.swap(session, saves, refs)
        except sa.exc.OperationalError as error:
            # SQLite has one lock for all rows, which cannot be skipped.
            if getattr(error.orig, "sqlite_errorname", "").startswith("SQLITE_BUSY"):
                return []
            raise

    def _report(
        self, rows: _StoredRows, refs: dict[Key, UUID], failures: dict[Key, Exception]
    ) -> dict[Key, UUID]:
        """Note the problems of rows that still have the value at fault, and return the others."""
        changed = rows.changed({key: refs[key] for key in failures})
        for key in refs:
            if key in failures and key not in changed:
                self._check_not_all_missing(failures[key])
                self.problems.append(row_problem(key, failures[key], rows.label))
        return changed

    def _check_not_all_missing(self, error: Exception) -> None:
        """Take it for an outage if a storage is empty, as an unmounted disk or a wrong path is."""
        if not (isinstance(error, MissingContentError) and error.storage_name and error.key):
            return
        missing = self._missing.setdefault(error.storage_name, set())
        # One lost object is damage. The storage is asked once, when a second is missed.
        if len(missing) < 2:
            missing.add(error.key)
            storage = self._registry.get_storage(error.storage_name)
            prefix = error.key.partition("/")[0]
            if len(missing) == 2 and not any(storage.keys(f"{prefix}/")):
                raise StorageError(
                    f"{storage!r} has none of this database's objects. Check that it is the right "
                    "location, and that it is mounted."
                ) from error


def _lock_history(connection: sa.Connection, replacements: Iterable[db.Manifest]) -> None:
    """Keep `collect` from judging the rows' earlier versions until the transaction ends.

    It looks for a version's successors, and then for the rows that refer to those. If we committed
    between the two, it would miss the new manifest and find the old one unreferenced.
    """
    keeps = {it.previous_id: it.keep_versions for it in replacements if it.previous_id}
    links = sa.select(db.manifests.c.id, db.manifests.c.previous_id)
    while ids := [manifest_id for manifest_id, count in keeps.items() if count > 0]:
        query = links.where(db.manifests.c.id.in_(ids)).with_for_update(read=True, key_share=True)
        found = connection.execute(query)
        keeps = {row.previous_id: keeps[row.id] - 1 for row in found if row.previous_id}


class _StoredRows(Rows):
    """The rows whose storable column is not NULL."""

    def __init__(self, engine: sa.Engine, mapper: Mapper[Any], target: StorableColumn) -> None:
        self.label = f"{mapper.class_.__name__}.{target.key}"
        ref = target.column
        is_stored = unindexed(ref.is_not(None))
        super().__init__(engine, mapper, target, is_stored, state=ref, size=stored_size(ref))

    def refs_again(self, earlier: Mapping[Key, UUID]) -> Iterator[dict[Key, UUID]]:
        """Yield the present refs of these rows, in batches, unless they are gone or NULL."""
        for keys in db.batches(earlier, BATCH_ROWS):
            # A row that its key no longer finds must not pass for deleted.
            has_ref = self.target.column.in_([earlier[key] for key in keys])
            yield from self.batches(key_in(self._keys, keys) | has_ref)

    def changed(self, earlier: Mapping[Key, UUID]) -> dict[Key, UUID]:
        """Return those of a batch's rows that no longer have these refs."""
        now = {key: ref for batch in self.refs_again(earlier) for key, ref in batch.items()}
        return {key: ref for key, ref in earlier.items() if now.get(key) != ref}


def _rows_of(engine: sa.Engine, columns: Iterable[object]) -> list[_StoredRows]:
    """Return the rows of attributes and of entities, so that none comes twice for one column."""
    found = list(dict.fromkeys(pair for column in columns for pair in _columns_in(column)))
    if not found:
        raise InvalidOptionError(
            "rewrite() needs the columns to check: rewrite(engine, Run.trial). For all those of "
            "an entity or of a declarative base, pass the class: rewrite(engine, Base)."
        )
    return [
        _StoredRows(engine, mapper, column)
        for mapper, column in found
        if not any(
            parent is not mapper and mapper.isa(parent) and other.column is column.column
            for parent, other in found
        )
    ]


def _columns_in(given: Any) -> list[tuple[Mapper[Any], StorableColumn]]:
    if not isinstance(given, type):
        column = storable_column(given, "rewrite()")
        # A subclass with concrete inheritance has the attribute in a table of its own.
        pairs = _columns_in(given.parent.mapper.class_)
        return [(mapper, other) for mapper, other in pairs if other.key == column.key]
    mappers = filter(None, (sa.inspect(cls, raiseerr=False) for cls in with_subclasses(given)))
    found = [(mapper, column) for mapper in mappers for column in columns_of(mapper).values()]
    if not found:
        raise InvalidOptionError(
            f"{type_name(given)} has no storable column to rewrite. Pass an entity, or a "
            "declarative base whose entities have been imported."
        )
    return found


def with_subclasses(cls: type[Any]) -> Iterator[type[Any]]:
    yield cls
    for subclass in type.__subclasses__(cls):
        yield from with_subclasses(subclass)


def _raise_if_outage(error: BaseException) -> None:
    """Raise the `StorageError` that this is or wraps, as when an upgrade has read a file."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, StorageError):
            raise cause
        cause = cause.__cause__


def _plan(
    session: Session, column: StorableColumn, refs: Mapping[Key, UUID], *, dry_run: bool
) -> tuple[dict[Key, Save], dict[Key, Exception]]:
    """Load, check and encode the values of these rows, and write nothing.

    Return what is to be saved, and what has failed. The other rows have today's form already.
    """
    failures: dict[Key, Exception] = {}

    @contextmanager
    def trying(key: Key) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            _raise_if_outage(error)
            failures[key] = error

    connection = session.connection()
    rows = connection.execute(_INHERITED.where(db.manifests.c.id.in_(list(refs.values()))))
    inherited = {row.id: row for row in rows}
    stored = db.select_manifests(connection, inherited)
    origin = Origin(connection, registry_of(session), session, is_load=True)
    decoder, writer = Decoder(origin, {}), ManifestWriter(session, connection)

    prepared = {}
    for key, ref in refs.items():
        with trying(key):
            if ref not in stored:
                raise db.missing_manifest(connection, db.Manifest(ref))
            prepared[key] = decoder.prepare(stored[ref], column.value_type)
    decoder.fetch()

    saves = {}
    for key, (cls, unpacker) in prepared.items():
        with trying(key), gathering_notices() as notices:
            loaded = decoder.rebuild(stored[refs[key]], column.value_type, cls, unpacker)
            _refuse_losses(notices)
            _read_streams(loaded, origin, notices)
            manifest = _replacement(column, inherited[refs[key]], loaded.value)
            save = Save(manifest, column.value_type, loaded.value, loaded, replaces=loaded)
            writer.next_wave(iter([save]))
            _hash_streams(save, loaded, origin, dry_run=dry_run)
            _refuse_losses(notices)
            saves[key] = save
    writer.skip_unchanged(list(saves.values()))
    return {key: save for key, save in saves.items() if not save.is_stored_already}, failures


def _replacement(column: StorableColumn, old: sa.Row[Any], value: object) -> db.Manifest:
    """Return a manifest with the old one's position in the history, as the value is the same."""
    manifest = column.new_manifest(old.previous_id)
    manifest.label = None  # A `RowProblem` names the column already.
    manifest.created_at, manifest.keep_versions = old.created_at, old.keep_versions
    todays = value.storable_tags() if isinstance(value, Storable) else None
    manifest.tags = {name: tag for name, tag in old.tags.items() if name not in (todays or {})}
    return manifest


def _refuse_losses(notices: list[tuple[Notice, str]]) -> None:
    """Raise if saving the value would erase a stored field, or make a fact of a guess."""
    for notice, root in notices:
        if warning := str(notice):
            raise SerializationError(f"{notice.format_path(root)}: {warning}")
    if dropped := [notice.format_path(root) for notice, root in notices if notice.dropped]:
        more = f" and {len(dropped) - 5} more" if dropped[5:] else ""
        raise SerializationError(
            f"The stored value has {', '.join(dropped[:5]):.500}{more}, which today's class would "
            "drop. Give a renamed field its old name as an alias, or move or remove the field in "
            "storable_upgrade or upgrade=."
        )


def _read_streams(loaded: LoadedValue, origin: Origin, notices: list[tuple[Notice, str]]) -> None:
    """Read the streams whose items depend on the user's code. Files and plain data do not."""
    for notice, root in list(notices):
        if isinstance(notice, UnreadItems):
            _refuse_losses([(found, root) for found in notice.check()])
    for content in loaded.manifest.contents:
        name = content.serializer_name
        if not is_built_in(name) and isinstance(
            origin.registry.get_serializer(name), StreamSerializer
        ):
            for _ in ContentReader(loaded.manifest, content, origin).values():
                pass


def _hash_streams(save: Save, loaded: LoadedValue, origin: Origin, *, dry_run: bool) -> None:
    """Serialize the streams that will not be saved by their stored bytes.

    A list that is stored as a stream can be compared only so. Other streams may be good for one
    reading alone, which a real run leaves to the upload.
    """
    sizes: dict[str | None, int] = {it.hash: it.size for it in loaded.manifest.contents}
    for content in save.contents:
        if not isinstance(content, PendingStream) or content.hash is not None:
            continue
        is_list = content.wrapped and content.stream.repeatable
        if is_list or dry_run:
            content.digest()
            content.size = sizes.get(content.hash) if is_list else None
            if content.size is None:
                content.hash = None
