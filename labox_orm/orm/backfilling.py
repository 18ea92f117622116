"""Filling a storable column from the JSON, text or binary column that it replaces.

`backfill` walks the `_UnfilledRows` as `batches` describes. A `_Converter` makes each row's value,
unless the caller has a function for that. People drop the old column afterwards, so a conversion
that would lose anything is reported instead.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import Any, NamedTuple

import sqlalchemy as sa
from pydantic import PydanticSchemaGenerationError, TypeAdapter
from pydantic_core import from_json
from sqlalchemy.orm import ColumnProperty, Mapper, QueryableAttribute
from sqlalchemy.types import NullType

from labox_orm.core import (
    BusyError,
    InvalidOptionError,
    Registry,
    SerializationError,
    Serializer,
    type_name,
)
from labox_orm.db import backend_of, reconnecting
from labox_orm.orm import compat
from labox_orm.orm.assignment import ignored_keys
from labox_orm.orm.batches import (
    BackfillReport,
    RowProblem,
    Rows,
    batch_engine,
    dotted,
    row_problem,
    transaction,
    unindexed,
)
from labox_orm.orm.filling import derivation_behind, fill_derived
from labox_orm.orm.loading import storable_column
from labox_orm.orm.row_keys import Key, key_of
from labox_orm.storables import StorableFile, StorableValue
from labox_orm.storages import default_registry
from labox_orm.store import Save, save_values
from labox_orm.upkeep import Progress

_CONVERT = "give backfill a function to convert with."
_SAMPLE_ROWS = 100

# The forms of a text that is the path of a file.
_LINE = re.compile(r'[^\0-\x1f<>"|{}]{1,1024}')
_EXTENSION = r"\.(?:[A-Za-z][A-Za-z0-9]{0,7}|7z|3gp)"
_FOLDER_AND_EXTENSION = re.compile(rf"[^\s/\\]*[/\\]\S.*{_EXTENSION}")
_FOLDER_OR_EXTENSION = re.compile(rf"\S*[/\\]\S*|(?:[/~]|[A-Za-z]:\\)\S.*|.*\S{_EXTENSION}")


def backfill(
    engine: sa.Engine,
    source: QueryableAttribute[Any],
    target: QueryableAttribute[Any],
    *,
    convert: Callable[[Any], Any] | None = None,
    overwrite: bool = False,
    registry: Registry | None = None,
    progress: Progress | None = None,
) -> BackfillReport:
    """Fill a storable column, where it is NULL, from a JSON, text or binary column.

    Or fill a derived column from its source, for the rows that are older than the column.

    Each batch is committed, so it can be interrupted and run again, also beside the application.
    A row that does not validate, or has keys that its model would drop, is reported and skipped.

    Args:
        engine: The database.
        source: The old attribute, such as `Run.old_json`, or a derived column's source. It is
            only read.
        target: The storable attribute, such as `Run.trial`, or the derived one.
        convert: Makes a storable target's value from the source's, in place of validation.
        overwrite: Compute a derived column again for all rows, as after a change of `using`.
        registry: By default the one from `configure`.
        progress: Called with a step's name, the rows done and their total.

    Raises:
        ConfigurationError: If the engine is async, no storage is configured, or the source is not a
            JSON, text or binary column of the target's entity.
        WrongTypeError: If the target is not a storable attribute.
        SchemaError: If the library's tables are absent, or too new for this release.
        StorageError: If a storage fails. The batches that were finished stay.

    Examples:
        >>> from sqlalchemy import JSON
        >>> class Survey(StorableMixin, Base):
        ...     __tablename__ = "surveys"
        ...     id: Mapped[int] = mapped_column(primary_key=True)
        ...     old_json = mapped_column(JSON)
        ...     trial: Mapped[Trial | None] = mapped_column(StorableType(Trial))
        >>> Base.metadata.create_all(engine)
        >>> session.add_all([Survey(id=1, old_json={"site": "east"}), Survey(id=2, old_json={})])
        >>> session.commit()
        >>> report = backfill(engine, Survey.old_json, Survey.trial)
        >>> report.rows_filled, report.problems
        (1, (RowProblem(key=2, message='site: Field required', column=None),))
        >>> session.get(Survey, 1).trial
        Trial(site='east', counts=[])
    """
    engine = batch_engine(engine, "backfill")
    registry = registry or default_registry()
    if derivation := derivation_behind(target, source, convert):
        return fill_derived(engine, derivation, target.parent.mapper, overwrite, registry, progress)
    if overwrite:
        raise InvalidOptionError(f"overwrite=True is for derived columns, and {target} is none.")
    rows = _UnfilledRows(engine, source, target, convert)
    convert = convert or _Converter(rows, registry)

    filled = empty = 0
    problems: list[RowProblem] = []
    for batch in rows.walk("filling", progress):
        for report in _fill(rows, list(batch), convert, registry):
            filled, empty = filled + report.rows_filled, empty + report.rows_empty
            problems += report.problems
    # Count again in the database, since people drop the old column if this report is clean.
    if (busy := rows.count() - empty - len(problems)) > 0:
        message = f"Rows that were locked, changed or added meanwhile: {busy}. Run backfill again."
        problems.append(RowProblem(None, message))
    problems += rows.problem_if_hidden("backfill")
    return BackfillReport(rows_filled=filled, rows_empty=empty, problems=tuple(problems))


def _fill(
    rows: _UnfilledRows, keys: list[Key], convert: Callable[[Any], Any], registry: Registry
) -> Iterator[BackfillReport]:
    """Fill a batch in one transaction, or in several if one of its rows spoils it."""
    try:
        yield reconnecting(lambda: _fill_at_once(rows, keys, convert, registry))
    except SerializationError as error:
        if len(keys) == 1:
            yield BackfillReport(problems=(row_problem(keys[0], error),))
        else:
            yield from _fill(rows, keys[: len(keys) // 2], convert, registry)
            yield from _fill(rows, keys[len(keys) // 2 :], convert, registry)


def _fill_at_once(
    rows: _UnfilledRows, keys: list[Key], convert: Callable[[Any], Any], registry: Registry
) -> BackfillReport:
    column, sources = rows.target, rows.read(keys)
    saves: dict[Key, Save] = {}
    problems = []
    for key, source in sources.items():
        try:
            if source.value is not None and (value := convert(source.value)) is not None:
                value = column.value_type.validated(value)
                saves[key] = Save(column.new_manifest(), column.value_type, value)
        except Exception as error:
            problems.append(row_problem(key, error))
    filled = []
    if saves:
        with transaction(rows.engine, registry) as session:
            save_values(session, session.connection(), list(saves.values()))
            states = {key: source.state for key, source in sources.items()}
            filled = rows.swap(session, saves, states)
    empty = len(sources) - len(saves) - len(problems)
    return BackfillReport(rows_filled=len(filled), rows_empty=empty, problems=tuple(problems))


class _Source(NamedTuple):
    """What the old column has in one row."""

    state: Any
    """As the driver gives it."""
    value: Any
    """As it is to be converted."""


class _UnfilledRows(Rows):
    """The rows that have a source and no target."""

    def __init__(self, engine: sa.Engine, source: Any, target: Any, convert: object) -> None:
        column = storable_column(target, "backfill(target=)")
        old = _source_column(source)
        mapper = _common_mapper(source, target)
        type_ = old.type.dialect_impl(engine.dialect)
        self.is_decorated = isinstance(type_, sa.TypeDecorator)
        type_ = compat.undecorated(type_)
        self.is_json = isinstance(type_, sa.JSON)
        if not self.is_json and not _is_text_or_binary(type_):
            raise InvalidOptionError(
                f"backfill() reads a JSON, text or binary column, and {source} is {old.type!r}."
            )
        text = backend_of(engine).json_as_text(old) if self.is_json else old
        # Without a function or a type of the application's, the database's own text is converted.
        self._typed = [old.label("labox_value")] if convert or self.is_decorated else []
        conditions = old.is_not(None), unindexed(column.column.is_(None))
        raw, size = sa.type_coerce(text, NullType()), sa.func.length(text)
        super().__init__(engine, mapper, column, *conditions, state=raw, size=size)

    def read(self, keys: list[Key]) -> dict[Key, _Source]:
        try:
            found = self._fetch(self._states(keys).add_columns(*self._typed))
        except (sa.exc.SQLAlchemyError, BusyError):
            raise
        except Exception as error:
            raise SerializationError(f"The column's type failed to read it: {error}") from error
        value = "labox_value" if self._typed else "labox_state"
        return {key_of(row, self._keys): _Source(row["labox_state"], row[value]) for row in found}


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


def _is_text_or_binary(type_: Any) -> bool:
    with suppress(NotImplementedError):  # SQLAlchemy 2.0 raises it if there is no Python type.
        return type_.python_type in (str, bytes) and not isinstance(type_, sa.Enum | sa.Uuid)
    return False


class _Converter:
    """Makes the target's value from the source's, by the target's type."""

    def __init__(self, rows: _UnfilledRows, registry: Registry) -> None:
        self._rows = rows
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
            old = _without_bom(old) if isinstance(old, str | bytes) else repr(old)
            if old.strip() in ("null", b"null"):
                return None
        old = bytes(old) if isinstance(old, memoryview) else old
        is_document = isinstance(old, str | bytes) and not self._is_decoded
        if _is_subclass(cls, StorableFile) and is_document:
            if isinstance(old, bytes):
                return cls(old)
            self._check_not_path(old)
            kind = "application/json" if self._is_json else "text/plain; charset=utf-8"
            return cls(old.encode(), content_type=kind)
        if cls is Any or _is_subclass(cls, StorableValue):
            value = from_json(old) if self._is_json else old
            return value if cls is Any else cls(value)
        if self._adapter is None:
            return self._deserialized(old)
        if not is_document or cls is bytes or (cls is str and not self._is_json):
            return self._validated(self._adapter, self._adapter.validate_python, old)
        if (old := _without_bom(old)).strip() in ("null", b"null"):
            return None
        value = self._validated(self._adapter, self._adapter.validate_json, old)
        if rounded := _rounded_numbers(old):
            for number in _decimals(self._adapter.dump_python(value, warnings=False)):
                if number in rounded:
                    raise SerializationError(
                        f"{rounded[number]} would be rounded to {number}, as Pydantic reads a JSON "
                        "number as a float. Put it in quotes in the old column."
                    )
        return value

    def _check_not_path(self, old: str) -> None:
        if _is_path(text := self._text(old), among_paths=self._has_mostly_paths):
            raise SerializationError(
                f"{text!r:.200} looks like a path, and only that text would be stored. To store "
                "the file that it names, pass convert=StorableFile (in the command, --convert "
                "labox_orm:StorableFile); for the text, convert=lambda t: StorableFile(t.encode())."
            )

    @cached_property
    def _has_mostly_paths(self) -> bool:
        texts = []
        with suppress(SerializationError):  # A row that cannot be read is reported in its turn.
            sample = self._rows.read(list(next(self._rows.batches(), ()))[:_SAMPLE_ROWS])
            texts = [self._text(it.value) for it in sample.values() if isinstance(it.value, str)]
        verdicts = [_is_path(text, among_paths=True) for text in texts if text]
        return 2 * sum(verdicts) > len(verdicts)

    def _text(self, old: str) -> str:
        """Return the text of a source. Of a JSON document, only a string counts as text."""
        if not self._is_json:
            return old
        return str(json.loads(old)) if old.startswith('"') else ""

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

    def _validated(self, adapter: TypeAdapter[Any], validate: Callable[..., Any], old: Any) -> Any:
        """Validate, and refuse to lose the keys that a model would silently ignore."""
        value = validate(old)
        if lost := [dotted(loc) for loc in ignored_keys(adapter, validate, old, value)]:
            raise SerializationError(
                f"{type_name(self._cls)} would drop {', '.join(lost[:5])}. Add the fields, or "
                + _CONVERT
            )
        return value


def _without_bom(document: str | bytes) -> str | bytes:
    """Return JSON without the byte order mark that Windows programs put before it."""
    if isinstance(document, bytes):
        encoding = json.detect_encoding(document)
        return document if encoding == "utf-8" else document.decode(encoding)
    return document.removeprefix("\ufeff")


def _rounded_numbers(document: str | bytes) -> dict[Decimal, str]:
    """Return the numbers of a JSON text that a float would round, by their rounded values."""
    texts: list[str] = []
    json.loads(document, parse_float=texts.append, parse_int=str)
    return {near: text for text in texts if (near := Decimal(repr(float(text)))) != Decimal(text)}


def _decimals(data: object) -> Iterator[Decimal]:
    if isinstance(data, Decimal):
        yield data
    elif isinstance(data, Collection) and not isinstance(data, str | bytes):
        for item in data.values() if isinstance(data, dict) else data:
            yield from _decimals(item)


def _is_subclass(cls: Any, base: Any) -> bool:
    return isinstance(cls, type) and isinstance(base, type) and issubclass(cls, base)


def _is_path(text: str, *, among_paths: bool) -> bool:
    """Tell the path of a file from the text of one.

    The files need not be on this machine, so the form of the text counts too. A word such as "n/a"
    or "example.com" passes for a path only in a column where most values do.
    """
    form = _FOLDER_OR_EXTENSION if among_paths else _FOLDER_AND_EXTENSION
    text = text.rstrip(" ")  # CHAR columns are padded.
    return bool(_LINE.fullmatch(text) and (form.fullmatch(text) or os.path.isfile(text)))
