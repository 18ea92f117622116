"""Computing derived columns, for every way of writing their sources.

This comes after the sources have been saved. By then a file can be read as often as `using` likes,
and a value that its row has already has been left out.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, NamedTuple
from uuid import UUID

from pydantic_core import to_jsonable_python
from sqlalchemy import JSON, Connection, DateTime
from sqlalchemy.orm import InstanceState, Mapper, Session
from sqlalchemy.types import TypeEngine

from labox_orm.core import LaboxError, SerializationError, StorageError, type_name
from labox_orm.db import DERIVED_FROM
from labox_orm.orm.attributes import checked_assignment, is_sql
from labox_orm.orm.column_type import WrittenRef
from labox_orm.orm.derivations import Derivation, derived_from
from labox_orm.orm.row_keys import Key, current_refs
from labox_orm.orm.tracking import Snapshot, cached_by_class, deep_copy
from labox_orm.store import (
    ManifestRef,
    Route,
    Save,
    Share,
    StorableColumn,
    columns_of,
    load_values,
    make_ref,
    run_blocking,
    save_values,
)

_PLAIN_DATA = (str, bytes, int, float, list, tuple)

Derived = dict[Derivation, Any]
"""What to bind for each derived column of a row."""


class Source(NamedTuple):
    """What one row has, or is about to have, in a storable column."""

    mapper: Mapper[Any]
    key: str
    stored: Save | Share | UUID | None
    row: Key | None
    state: InstanceState[Any] | None = None
    """A new entity, by which to name a row that has no key yet."""
    only: Derivation | None = None

    @property
    def derivations(self) -> list[Derivation]:
        return [self.only] if self.only else derived_from(self.mapper, self.key)


def derive(session: Session, connection: Connection, sources: Sequence[Source]) -> list[Derived]:
    """Return the columns that follow from each source, and save those that are storable."""
    values = _values(session, connection, sources)

    def compute() -> list[Derived]:
        pairs = zip(sources, values, strict=True)
        return [{it: _compute(it, one, value) for it in one.derivations} for one, value in pairs]

    may_block = any(it.using for source in sources for it in source.derivations)
    results = run_blocking(compute) if may_block else compute()

    # A storable column is saved, and may be the source of others in its turn.
    stored = [
        (source, result, derivation, column)
        for source, result in zip(sources, results, strict=True)
        for derivation in result
        if (column := columns_of(source.mapper).get(derivation.key))
    ]
    if not stored:
        return results
    previous = _previous(connection, [(source, column) for source, *_, column in stored])
    further = []
    for source, result, derivation, column in stored:
        write = None
        if (value := result[derivation]) is not None:
            write = save_or_share(column, value, previous[column].get(source.row or ()))
            write.manifest.tags = {DERIVED_FROM: str(_id_of(source.stored))}
            result[derivation] = make_ref(WrittenRef, write.manifest.id, column)
        further.append(source._replace(key=column.key, stored=write, only=None))
    if writes := [it.stored for it in further if isinstance(it.stored, Save | Share)]:
        save_values(session, connection, writes)
    for (_, result, *_), more in zip(stored, derive(session, connection, further), strict=True):
        result |= more
    return results


def save_or_share(column: StorableColumn, value: object, previous: object) -> Save | Share:
    manifest = column.new_manifest(previous if isinstance(previous, UUID) else None)
    if isinstance(value, ManifestRef):
        return Share(manifest, column.value_type, value)
    return Save(manifest, column.value_type, value)


def _values(session: Session, connection: Connection, sources: Sequence[Source]) -> list[Any]:
    """Return each source's value, and load those together that are not at hand."""
    values: list[Any] = [None] * len(sources)
    loads = {}
    for index, source in enumerate(sources):
        stored = source.stored
        if stored is None or not source.derivations:
            continue
        if isinstance(stored, Save) and stored.result and stored.result.readable:
            values[index] = _without_caches(stored.value)
        else:
            column = columns_of(source.mapper)[source.key]
            loads[index] = (_id_of(stored), column.value_type, column.label)
    if loads:
        loaded = load_values(
            Route(session, sources[0].mapper, only=connection), list(loads.values())
        )
        for index, one in zip(loads, loaded, strict=True):
            values[index] = one.value
    return values


def _id_of(stored: Save | Share | UUID | None) -> UUID:
    assert stored is not None
    return stored if isinstance(stored, UUID) else stored.manifest.id


def _without_caches(value: Any) -> Any:
    """Return the value as a load would give it: a `cached_property` may be older than an edit."""
    snapshot = Snapshot(value)
    if not any(_cached_names(type(part)) for part in snapshot.parts.values()):
        return value
    copy = snapshot.rebuild()
    for key, part in Snapshot(copy).parts.items():
        for name in () if key in snapshot.parts else _cached_names(type(part)):
            vars(part).pop(name, None)
    return copy


@cached_by_class
def _cached_names(cls: type) -> list[str]:
    members = (pair for base in cls.__mro__ for pair in vars(base).items())
    return [name for name, member in members if isinstance(member, cached_property)]


def _previous(
    connection: Connection, wanted: list[tuple[Source, StorableColumn]]
) -> dict[StorableColumn, dict[Key, object]]:
    """Find the values that are being replaced, so that `erase` can follow the link."""
    rows: dict[StorableColumn, list[Key]] = defaultdict(list)
    for source, column in wanted:
        rows[column] += [source.row] if source.row and source.stored else []
    return {column: current_refs(connection, column, keys) for column, keys in rows.items()}


def _compute(derivation: Derivation, source: Source, value: Any) -> Any:
    try:
        for index, step in enumerate(derivation.steps):
            if value is not None:
                value = _at(value, step, is_known=index < derivation.checked)
        if value is not None and derivation.using is not None:
            value = derivation.using(value)
        if is_sql(value):
            raise SerializationError("using= must return a value, and not an SQL expression.")
        if column := columns_of(source.mapper).get(derivation.key):
            return checked_assignment(column, value)
        return _for_column(value, derivation.column.type)
    except StorageError:
        raise
    except Exception as error:
        cause = (
            str(error) if isinstance(error, LaboxError) else f"{type_name(type(error))}: {error}"
        )
        raise SerializationError(
            f"{derivation.label} could not be derived for {_describe(source)}. {cause:.500}"
        ) from error


def _for_column(value: Any, type_: TypeEngine[Any]) -> Any:
    if isinstance(type_, JSON):
        return to_jsonable_python(value)
    if isinstance(type_, DateTime) and isinstance(value, datetime) and value.tzinfo:
        # Most databases drop the offset, and times would then sort by their clocks' faces.
        return value.astimezone(UTC).replace(tzinfo=UTC if type_.timezone else None)
    # The entity keeps it, so a later edit of the source must not show in it.
    return value if isinstance(value, str | int | float | None) else deep_copy(value)


def _at(value: Any, step: str, *, is_known: bool) -> Any:
    if isinstance(value, Mapping):
        return value.get(step)
    try:
        return getattr(value, step) if is_known or type(value) not in _PLAIN_DATA else None
    except AttributeError:
        # Another member of a union may have it. A property that fails is an error all the same.
        if is_known and not hasattr(type(value), step):
            return None
        raise


def _describe(source: Source) -> str:
    row = source.row
    if row is None and source.state is not None:
        row = tuple(source.mapper.primary_key_from_instance(source.state.obj()))
    if row and all(part is not None for part in row):
        return f"the row with the key {row[0] if len(row) == 1 else row!r}"
    return "a new row" if source.state is not None or row else "the statement's rows"
