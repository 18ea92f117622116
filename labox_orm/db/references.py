"""Who refers to a manifest, as the database's own catalog tells it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import combinations
from typing import Any
from uuid import UUID

from sqlalchemy import Column, Connection, inspect, select
from sqlalchemy.exc import DBAPIError

from labox_orm.core import ConfigurationError
from labox_orm.db.backends import backend_of
from labox_orm.db.backends.base import Referrer
from labox_orm.db.rows import batches
from labox_orm.db.tables import contents, manifests


def find_referrers(connection: Connection) -> list[Referrer]:
    """Return the columns, in any schema, that have a foreign key to the manifests."""
    rows = backend_of(connection).referrers(connection, connection.schema_for_object(manifests))
    return sorted({one for one in map(Referrer._make, rows) if one.table != contents.name})


def check_same_tables(connection: Connection, column: Column[Any]) -> None:
    """Refuse a column whose key leads to other labox tables than this connection's tenant has."""
    table = column.table
    own = Referrer(connection.schema_for_object(table), table.name, column.name)
    if own not in find_referrers(connection) and any(
        key["referred_table"] == manifests.name and key["constrained_columns"] == [column.name]
        for key in inspect(connection).get_foreign_keys(table.name, own.schema)
    ):
        raise ConfigurationError(
            f"{own} refers to other labox tables than those in "
            f"{connection.schema_for_object(manifests)!r}, where schema_translate_map puts them. "
            "Use a table that tenants share through a connection without that map. Or give the "
            "tenants' tables a schema name, and translate that instead of None."
        )


def referenced(connection: Connection, referrer: Referrer, ids: Iterable[UUID]) -> set[UUID]:
    """Return those of the ids that the column holds."""
    clause, backend = referrer.clause, backend_of(connection)
    query = select(clause).where(backend.is_among(clause)).distinct()
    found: set[UUID] = set()
    with needing_access(connection, referrer):
        for batch in batches(one.hex for one in ids):
            found.update(connection.scalars(query, backend.among(batch)).all())
    return found


@contextmanager
def needing_access(connection: Connection, referrer: Referrer) -> Iterator[None]:
    """Enclose a query on a column, and explain it if this user may not see all its rows."""
    try:
        yield
    except DBAPIError as error:
        if backend_of(connection).is_denied(error):
            raise ConfigurationError(
                f"{str(referrer)!r} refers to manifests, and this user may not read all of it, so "
                "no manifest can be proved unreferenced. Connect as a user who may, and to whom "
                "no row-level security applies."
            ) from error
        raise


def refuse_if_referenced(connection: Connection, manifest_id: UUID) -> None:
    """Do what a foreign key would, where the database enforces none."""
    if backend_of(connection).enforces_foreign_keys:
        return
    for referrer in find_referrers(connection):
        if referenced(connection, referrer, [manifest_id]):
            raise ConfigurationError(
                f"Manifest {manifest_id} cannot be deleted, as {referrer.table}.{referrer.column} "
                "refers to it. Delete or change that row; `collect` then removes the manifest."
            )


def find_keyless(
    connection: Connection, saved_for: str, referrers: list[Referrer]
) -> Referrer | None:
    """Return the column that manifests were saved for, if it may exist without its foreign key."""
    return backend_of(connection).find_keyless(connection, _splits(saved_for), referrers)


def _splits(saved_for: str) -> Iterator[Referrer]:
    """Yield each way to split a name into schema, table and column, as those may hold dots."""
    dots = [index for index, character in enumerate(saved_for) if character == "."]
    for dot in dots:
        yield Referrer(None, saved_for[:dot], saved_for[dot + 1 :])
    for first, second in combinations(dots, 2):
        yield Referrer(saved_for[:first], saved_for[first + 1 : second], saved_for[second + 1 :])
