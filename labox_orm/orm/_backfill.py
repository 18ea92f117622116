"""Filling a storable column from the JSON, text or binary column that it replaces."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import sqlalchemy as sa
from pydantic import PydanticSchemaGenerationError, TypeAdapter, ValidationError
from pydantic_core import from_json
from sqlalchemy.orm import ColumnProperty, Mapper, QueryableAttribute, Session
from sqlalchemy.types import NullType

from labox_orm.builtin import StorableFile, StorableValue
from labox_orm.core._config import default_registry
from labox_orm.core._errors import InvalidOptionError, LaboxError, SerializationError, type_name
from labox_orm.core._registry import Registry
from labox_orm.core._serializer import Serializer
from labox_orm.orm._attributes import storable_column
from labox_orm.orm._type import WrittenRef
from labox_orm.store._columns import StorableColumn
from labox_orm.store._ledger import Ledger
from labox_orm.store._ref import make_ref
from labox_orm.store._schema import database_id
from labox_orm.store._tables import MYSQL
from labox_orm.store._upkeep._reports import Progress
from labox_orm.store._write import Save, write

_BATCH_ROWS = 500
_BATCH_SIZE = 32 * 1024 * 1024
_CONVERT = "give backfill a function to convert with."

_Key: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True, slots=True)
class RowProblem:
    """A row that `backfill` left as it was."""

    key: Any
    """Its primary key, as `Session.get` takes it. None for the count of rows that were busy."""
    message: str


@dataclass(frozen=True, kw_only=True)
class BackfillReport:
    """What `backfill` did."""

    rows_filled: int = 0
    rows_empty: int = 0
    """Rows whose source is JSON null, and whose target therefore stays NULL."""
    problems: tuple[RowProblem, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every row that has a source now has a target."""
        return not self.problems


def backfill(
    engine: sa.Engine,
    source: QueryableAttribute[Any],
    target: QueryableAttribute[Any],
    *,
    convert: Callable[[Any], Any] | None = None,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> BackfillReport:
    """Fill a storable column, where it is NULL, from a JSON, text or binary column.

    Each batch is committed, so it can be interrupted and run again, also beside the application.
    A row that does not validate, or has keys that its model would drop, is reported and skipped.

    Args:
        engine: The database.
        source: The old attribute, such as `Run.old_json`. It is only read.
        target: The storable attribute, such as `Run.trial`.
        convert: Makes the target's value from the source's, in place of validation.
        registry: By default the one from `configure`.
        progress: Called with a step's name, the rows done and their total.
    """
    if not isinstance(engine, sa.Engine) or engine.dialect.is_async:
        raise InvalidOptionError(
            f"backfill() takes an Engine with a blocking driver, not {type_name(type(engine))}. "
            "Make one with create_engine()."
        )
    if engine.dialect.name != "sqlite":
        engine = engine.execution_options(isolation_level="READ COMMITTED")
    registry = registry or default_registry()
    rows = _Rows(engine, source, target, convert)
    convert = convert or _Validator(rows, registry)
    with engine.connect() as connection:
        database_id(connection)  # raises if the migration has not run

    filled = empty = done = 0
    problems: list[RowProblem] = []
    total = rows.count() if progress else None
    for batch in rows.batches():
        for report in _fill(rows, batch, convert, registry):
            filled, empty = filled + report.rows_filled, empty + report.rows_empty
            problems += report.problems
        done += len(batch)
        if progress:
            progress("filling", done, max(done, total or 0))
    # Asked of the database, since people drop the old column on the strength of this report.
    if (busy := rows.count() - empty - len(problems)) > 0:
        message = f"Rows that were locked, changed or added meanwhile: {busy}. Run backfill again."
        problems.append(RowProblem(None, message))
    return BackfillReport(rows_filled=filled, rows_empty=empty, problems=tuple(problems))


def _fill(
    rows: _Rows, keys: list[_Key], convert: Callable[[Any], Any], registry: Registry
) -> Iterator[BackfillReport]:
    """Fill a batch in one transaction, or in several if one of its rows spoils it."""
    try:
        yield _fill_at_once(rows, keys, convert, registry)
    except SerializationError as error:
        if len(keys) == 1:
            yield BackfillReport(problems=(_problem(keys[0], error),))
        else:
            yield from _fill(rows, keys[: len(keys) // 2], convert, registry)
            yield from _fill(rows, keys[len(keys) // 2 :], convert, registry)


def _fill_at_once(
    rows: _Rows, keys: list[_Key], convert: Callable[[Any], Any], registry: Registry
) -> BackfillReport:
    column, sources = rows.target, rows.read(keys)
    saves: dict[_Key, Save] = {}
    problems = []
    for key, (_, old) in sources.items():
        try:
            if old is not None and (value := convert(old)) is not None:
                column.value_type.check(value)
                saves[key] = Save(column.new_manifest(), column.value_type, value)
        except Exception as error:
            problems.append(_problem(key, error))
    refs = {}
    if saves:
        with Session(rows.engine, info={"labox": registry}) as session, session.begin():
            connection = session.connection()
            with Ledger.of(session).statement():
                # Rows are locked only after the upload. What was stored in vain is collected.
                write(session, connection, list(saves.values()))
                for key, raw in rows.lock(connection, list(saves)).items():
                    if raw == sources[key][0]:
                        refs[key] = make_ref(WrittenRef, saves[key].manifest.id, column)
                rows.update(connection, refs)
    empty = len(sources) - len(saves) - len(problems)
    return BackfillReport(rows_filled=len(refs), rows_empty=empty, problems=tuple(problems))


def _problem(key: _Key, error: Exception) -> RowProblem:
    message = str(error) if isinstance(error, LaboxError) else f"{type(error).__name__}: {error}"
    if isinstance(error, ValidationError):
        message = "; ".join(f"{_path(it['loc'])}: {it['msg']}" for it in error.errors()[:5])
    return RowProblem(key[0] if len(key) == 1 else key, message[:1000])


class _Rows:
    """The rows that have a source and no target."""

    def __init__(self, engine: sa.Engine, source: Any, target: Any, convert: object) -> None:
        self.engine = engine
        self.target: StorableColumn = storable_column(target, "backfill(target=)")
        old = _source_column(source)
        mapper = _common_mapper(source, target)
        type_ = old.type.dialect_impl(engine.dialect)
        self.is_decorated = isinstance(type_, sa.TypeDecorator)
        while isinstance(type_, sa.TypeDecorator):
            type_ = type_.impl_instance
        self.is_json = isinstance(type_, sa.JSON)
        if not self.is_json and not _holds_text_or_bytes(type_):
            raise InvalidOptionError(
                f"backfill() reads a JSON, text or binary column, and {source} is {old.type!r}."
            )
        text = sa.cast(old, sa.Text) if self.is_json and engine.name == "postgresql" else old
        self._raw, self._size = sa.type_coerce(text, NullType()), sa.func.length(text)
        # What the application would read, where that is more than the database's own text.
        self._typed = [old] if convert or self.is_decorated else []
        self._keys = list(self.target.column.table.primary_key or mapper.primary_key)
        self._pending = (
            sa.select(*self._keys)
            .select_from(mapper.persist_selectable)
            .where(old.is_not(None), self.target.column.is_(None))
        )
        if mapper.single and mapper.polymorphic_on is not None:
            kinds = [sub.polymorphic_identity for sub in mapper.self_and_descendants]
            self._pending = self._pending.where(mapper.polymorphic_on.in_(kinds))

    def count(self) -> int:
        return int(self._fetch(self._pending.with_only_columns(sa.func.count()))[0][0])

    def batches(self) -> Iterator[list[_Key]]:
        """Yield the keys in order, in batches whose sources fit in memory."""
        # MySQL sorts an ENUM by position, but compares it as text.
        as_text = sa.func.concat if self.engine.name in MYSQL else lambda key: key
        order = [as_text(key) if isinstance(key.type, sa.Enum) else key for key in self._keys]
        query = self._pending.add_columns(self._size).order_by(*order).limit(_BATCH_ROWS)
        page, last = self._fetch(query), None
        while page and page[-1][:-1] != last:
            batch: list[_Key] = []
            size = 0
            for row in page:
                if batch and size + row[-1] > _BATCH_SIZE:
                    yield batch
                    batch, size = [], 0
                batch.append(row[:-1])
                size += row[-1]
            yield batch
            page = self._fetch(query.where(_after(self._keys, last := batch[-1])))

    def read(self, keys: list[_Key]) -> dict[_Key, tuple[Any, Any]]:
        """Return each row's source as the driver gives it, and as it is to be converted."""
        try:
            found = self._fetch(self._among(keys).add_columns(*self._typed))
        except sa.exc.SQLAlchemyError:
            raise
        except Exception as error:
            raise SerializationError(f"The column's type failed to read it: {error}") from error
        width = len(self._keys)
        return {row[:width]: (row[width], row[-1]) for row in found}

    def lock(self, connection: sa.Connection, keys: list[_Key]) -> dict[_Key, Any]:
        """Lock the rows that still have no target, and return their sources as they are now."""
        # Waiting could deadlock with the application. SQLite's one lock is ours already.
        query = self._among(keys).with_for_update(skip_locked=True, key_share=True)
        return {row[:-1]: row[-1] for row in connection.execute(query)}

    def update(self, connection: sa.Connection, refs: dict[_Key, WrittenRef]) -> None:
        column = self.target.column
        names = [f"labox_{index}" for index in range(len(self._keys) + 1)]
        *keys, ref = (sa.BindParameter[Any](name, required=True) for name in names)
        # To the application the row is unchanged, so its `updated_at` stays.
        kept = {other: other for other in column.table.c if other.onupdate is not None}
        statement = (
            column.table.update()
            .where(*(key == value for key, value in zip(self._keys, keys, strict=True)))
            .values({**kept, column: ref})
        )
        if rows := [dict(zip(names, (*key, ref), strict=True)) for key, ref in refs.items()]:
            connection.execute(statement, rows)

    def _among(self, keys: list[_Key]) -> sa.Select[Any]:
        if len(self._keys) == 1:
            among = self._keys[0].in_([one for (one,) in keys])
        else:
            among = sa.tuple_(*self._keys).in_(keys)
        return self._pending.add_columns(self._raw.label("labox_raw")).where(among)

    def _fetch(self, query: sa.Select[Any]) -> Sequence[Any]:
        with self.engine.connect() as connection:
            return connection.execute(query).all()


def _source_column(source: object) -> sa.Column[Any]:
    prop = source.property if isinstance(source, QueryableAttribute) else None
    if not isinstance(prop, ColumnProperty) or not isinstance(prop.columns[0], sa.Column):
        raise InvalidOptionError(
            f"backfill(source=) takes a mapped column such as Run.old_json, not {source!s:.80}."
        )
    return prop.columns[0]


def _common_mapper(source: Any, target: Any) -> Mapper[Any]:
    one: Mapper[Any] = source.parent.mapper
    other: Mapper[Any] = target.parent.mapper
    if not (one.isa(other) or other.isa(one)):
        raise InvalidOptionError(f"backfill() needs {source} and {target} to be on one entity.")
    return one if one.isa(other) else other


def _holds_text_or_bytes(type_: Any) -> bool:
    with suppress(NotImplementedError):
        return type_.python_type in (str, bytes) and not isinstance(type_, sa.Enum | sa.Uuid)
    return False


def _after(keys: Sequence[Any], last: _Key) -> Any:
    """Compare key by key, since MySQL uses no index to compare tuples."""
    value = sa.literal(last[0], keys[0].type)
    if len(keys) == 1:
        return keys[0] > value
    return (keys[0] >= value) & ((keys[0] > value) | _after(keys[1:], last[1:]))


class _Validator:
    """Makes the target's value from the source's, by the target's type."""

    def __init__(self, rows: _Rows, registry: Registry) -> None:
        self._cls = cls = rows.target.value_type.cls
        self._is_json = rows.is_json and not rows.is_decorated
        self._is_decoded = rows.is_json and rows.is_decorated
        self._registry, self._serializer = registry, rows.target.value_type.serializer
        self._adapter: TypeAdapter[Any] | None = None
        with suppress(PydanticSchemaGenerationError):
            self._adapter = TypeAdapter(cls)

    def __call__(self, old: Any) -> Any:
        cls = self._cls
        if self._is_json:
            # SQLite keeps a JSON number as a number.
            old = old if isinstance(old, str | bytes) else repr(old)
            if old.strip() in ("null", b"null"):
                return None
        old = bytes(old) if isinstance(old, memoryview) else old
        is_document = isinstance(old, str | bytes) and not self._is_decoded
        if _is_subclass(cls, StorableFile) and is_document:
            if isinstance(old, bytes):
                return cls(old)
            kind = "application/json" if self._is_json else "text/plain; charset=utf-8"
            return cls(old.encode(), content_type=kind)
        if cls is Any or _is_subclass(cls, StorableValue):
            value = from_json(old) if self._is_json else old
            return value if cls is Any else cls(value)
        if self._adapter is None:
            return self._deserialized(old)
        if not is_document or cls is bytes or (cls is str and not self._is_json):
            return self._whole(self._adapter, self._adapter.validate_python, old)
        if old.strip() in ("null", b"null"):
            return None
        return self._whole(self._adapter, self._adapter.validate_json, old)

    def _deserialized(self, old: Any) -> Any:
        """Read bytes that are in the column's own format, such as NPY or Parquet."""
        cls, registry, named = self._cls, self._registry, self._serializer
        if _is_subclass(type(old), cls):
            return old
        if isinstance(old, bytes):
            found = registry.get_serializer(named) if named else registry.infer_serializer(cls)
            if isinstance(found, Serializer):
                return found.deserialize(old)
        raise SerializationError(f"To make a {type_name(cls)} of it, {_CONVERT}")

    def _whole(self, adapter: TypeAdapter[Any], validate: Callable[..., Any], old: Any) -> Any:
        """Validate, and refuse to lose the keys that a model would silently ignore."""
        value = validate(old)
        try:
            validate(old, extra="forbid")
        except ValidationError as error:
            kept = adapter.dump_python(value, by_alias=True, warnings=False)
            extras = ("extra_forbidden", "unexpected_keyword_argument")
            unknown = [it["loc"] for it in error.errors() if it["type"] in extras]
            if lost := [_path(loc) for loc in unknown if not _has(kept, loc)]:
                raise SerializationError(
                    f"{type_name(self._cls)} would drop {', '.join(lost[:5])}. Add the fields, or "
                    + _CONVERT
                ) from None
        return value


def _is_subclass(cls: Any, base: Any) -> bool:
    return isinstance(cls, type) and isinstance(base, type) and issubclass(cls, base)


def _has(data: Any, loc: tuple[Any, ...]) -> bool:
    for part in loc[:-1]:
        with suppress(LookupError, TypeError):  # the name of a union's member is no key
            data = data[part]
    return isinstance(data, dict) and loc[-1] in data


def _path(loc: tuple[Any, ...]) -> str:
    return ".".join(map(str, loc)) or "value"
