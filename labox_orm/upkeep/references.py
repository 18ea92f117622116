"""The columns that refer to manifests, with or without a foreign key, and their rows.

A restore of one table can take its foreign key away. Such a *keyless* column is known in four
ways: its manifests name it, `collect` has seen it with its key (on tables of version 2), this
process maps it, or, if manifests name a column that no longer exists, a sample of it has their ids.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from operator import itemgetter
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError, IntegrityError

from labox_orm import db
from labox_orm.store import mapped_names
from labox_orm.upkeep.reports import AffectedRow
from labox_orm.upkeep.survey import Survey

log = logging.getLogger("labox_orm")

_SAMPLE_ROWS = 1000
_REMEMBERED = db.tables.referrers
_SUCCESSORS: db.Query = sa.select(*db.manifests.c["id", "keep_versions"])


class References:
    def __init__(self, database: db.Database, survey: Survey) -> None:
        self._database, self._survey = database, survey
        self._primary_keys: dict[db.Referrer, list[str]] = {}
        names = survey.kept_versions
        with database.reading() as connection:
            self.keyed = db.find_referrers(connection)
            self.named = {it: db.find_keyless(connection, it, self.keyed) for it in names}
            """The keyless column that each `saved_for` names, if it does."""
            self._home = database.backend.home_schema(connection)
        self._remembered = self._recall()
        with database.reading() as connection:
            self._lost = {
                one
                for one in self._remembered.keys() - self.keyed
                if database.backend.find_keyless(connection, [one], self.keyed) == one
            }
        vanished = [
            name
            for name, column in self.named.items()
            if column is None and not any(is_named(one, name) for one in self.keyed)
        ]
        self.keyless = sorted(
            {*filter(None, self.named.values()), *self._lost, *self._discover(vanished)}
        )

    @cached_property
    def readable_keyless(self) -> list[db.Referrer]:
        # A named column that is hidden is no danger, since all its manifests are kept.
        named = self.named.values()
        return [one for one in self.keyless if one not in named or self._can_read(one)]

    @cached_property
    def visible(self) -> list[db.Referrer]:
        """Those that this user may read. A report makes do with them, as `collect` must not."""
        return list(filter(self._can_read, (*self.keyed, *self.keyless)))

    def remember(self, *, forget_keyless: bool) -> None:
        """Record the columns that have a foreign key now, where the tables have room for that."""
        new, lost = self.keyed - self._remembered.keys(), self._lost if forget_keyless else ()
        if self._survey.version > 1 and (new or lost):
            # Only another collector, which records the same columns, can be in the way.
            with (
                suppress(IntegrityError),
                self._if_allowed(),
                self._database.writing() as connection,
            ):
                for one in sorted(new):
                    names = json.dumps(self._primary_key(connection, one))
                    connection.execute(
                        _REMEMBERED.insert().values(**self._row_of(one), key_names=names)
                    )
                for one in lost:
                    connection.execute(_REMEMBERED.delete().filter_by(**self._row_of(one)))

    def dangling(self, referrer: db.Referrer) -> Iterator[list[UUID]]:
        """Yield, in batches, the ids in a column that are those of no manifest."""
        key = referrer.clause
        for window in self._survey.manifest_windows:
            is_gone = self._database.backend.is_absent(key, db.manifests.c.id, window.has)
            query: db.Query = sa.select(key).where(window.has(key), key.is_not(None), is_gone)
            # Without the manifests there is one window, however many rows the column has.
            with self._database.reading() as connection, db.needing_access(connection, referrer):
                has_any = connection.execute(query).first() is not None
            for rows in self._database.walk(query.distinct(), key) if has_any else ():
                yield [row[0] for row in rows]

    def rows(self, ids: Iterable[UUID]) -> tuple[AffectedRow, ...]:
        return tuple(row for row, _ in self.rows_and_ids(ids))

    def rows_and_ids(self, ids: Iterable[UUID]) -> list[tuple[AffectedRow, UUID]]:
        """Return the rows that refer to these manifests, each with its manifest."""
        found, ids, referrers = [], list(ids), self.visible
        with self._database.reading() as connection:
            for one in referrers:
                names = self._primary_key(connection, one)
                query: db.Query = sa.select(key := one.clause, *map(sa.column, names))
                table = one.table if one.schema == self._home else f"{one.schema}.{one.table}"
                rows = db.select_among(connection, query, key, ids)
                for manifest_id, *values in sorted(rows, key=itemgetter(0)):
                    primary_key = values[0] if len(values) == 1 else tuple(values) or None
                    found.append((AffectedRow(table, one.column, primary_key), manifest_id))
        return found

    def rows_with_history(self, ids: Iterable[UUID]) -> tuple[AffectedRow, ...]:
        """Return the rows that keep any of these manifests as an earlier version."""
        keepers, level = [], list(ids)
        for distance in range(1, max(self._survey.kept_versions.values(), default=0) + 1):
            later = self._database.read_among(_SUCCESSORS, db.manifests.c.previous_id, level)
            keepers += [row.id for row in later if row.keep_versions >= distance]
            if not (level := [row.id for row in later]):
                break
        return self.rows(keepers)

    def _recall(self) -> dict[db.Referrer, list[str]]:
        """Return the remembered columns, each with the names of its table's primary key."""
        with self._if_allowed():
            rows = self._database.read(sa.select(_REMEMBERED)) if self._survey.version > 1 else ()
            return {
                db.Referrer(schema or self._home, table, column): json.loads(names)
                for schema, table, column, names in map(tuple, rows)
            }
        return {}

    @contextmanager
    def _if_allowed(self) -> Iterator[None]:
        """Go on without the table, which a user's grants from before version 2 do not cover."""
        try:
            yield
        except DBAPIError as error:
            if not self._database.backend.is_denied(error):
                raise
            log.warning(
                "Grant this user %s, so that lost foreign keys are noticed", _REMEMBERED.name
            )

    def _row_of(self, one: db.Referrer) -> dict[str, Any]:
        schema = "" if one.schema == self._home else one.schema
        return {"schema_name": schema, "table_name": one.table, "column_name": one.column}

    def _discover(self, vanished: list[str]) -> list[db.Referrer]:
        unnamed = mapped_names() - self.named.keys()
        if not vanished and not unnamed:
            return []
        with self._database.reading() as connection:
            columns = list(map(db.Referrer._make, self._database.backend.id_columns(connection)))

        def has_any_id(one: db.Referrer) -> bool:
            """Such a column may also be that of another application, or still have old data."""
            as_hex = self._database.backend.as_hex(one.clause)
            return bool(self._try(sa.exists().where(as_hex.like("_" * 12 + "7" + "_" * 19))))

        def has_their_ids(one: db.Referrer) -> bool:
            sample = sa.select(key := one.clause).where(key.is_not(None)).limit(_SAMPLE_ROWS)
            theirs = db.manifests.c.id == sample.subquery().c[0]
            return bool(
                self._try(sa.exists().where(theirs, db.manifests.c.saved_for.in_(vanished)))
            )

        return [
            one
            for one in columns
            if one.table not in db.metadata.tables
            and (
                (vanished and has_their_ids(one))
                or (any(is_named(one, name) for name in unnamed) and has_any_id(one))
            )
        ]

    def _can_read(self, one: db.Referrer) -> bool:
        nothing = sa.exists().where(one.clause == db.manifests.c.id, db.manifests.c.id.is_(None))
        return self._try(nothing) is not None

    def _try(self, test: sa.Exists) -> bool | None:
        """Return None if a column is hidden, or is of a type that cannot have an id."""
        try:
            return bool(self._database.read(sa.select(test))[0][0])
        except DBAPIError as error:
            if not self._database.backend.is_unreadable(error):
                raise
            return None

    def _primary_key(self, connection: sa.Connection, one: db.Referrer) -> list[str]:
        """A restore of one table may leave it without this key too."""
        if one not in self._primary_keys:
            inspector = sa.inspect(connection)
            names = inspector.get_pk_constraint(one.table, one.schema)["constrained_columns"]
            if not names:
                present = {it["name"] for it in inspector.get_columns(one.table, one.schema)}
                guesses = (self._remembered.get(one), ["id"])
                names = next((it for it in guesses if it and present.issuperset(it)), [])
            self._primary_keys[one] = names
        return self._primary_keys[one]


def is_named(referrer: db.Referrer, saved_for: str) -> bool:
    """Say whether manifests name this column, in whichever schema."""
    return f".{saved_for}".lower().endswith(f".{referrer.table}.{referrer.column}".lower())
