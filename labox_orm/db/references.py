"""Who refers to a manifest, as the database's own catalog tells it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple
from uuid import UUID

from sqlalchemy import ColumnClause, Connection, column, false, select, table, text
from sqlalchemy.exc import DBAPIError

from labox_orm.core.errors import ConfigurationError
from labox_orm.db.many import among, is_among
from labox_orm.db.rows import batches
from labox_orm.db.tables import ID, MYSQL, contents, manifests

_MYSQL_KEYS = """
    SELECT table_schema, table_name, column_name FROM information_schema.key_column_usage
    WHERE referenced_table_schema = coalesce(:schema, database())
    AND referenced_table_name = 'labox_manifests' AND referenced_column_name = 'id'"""
_KEYS = {
    "mariadb": _MYSQL_KEYS,
    "mysql": _MYSQL_KEYS,
    # A partition's inherited key is left out, as reading its parent reads it too.
    "postgresql": """
        SELECT nspname, relname, own.attname FROM pg_constraint
        JOIN pg_class ON pg_class.oid = conrelid
        JOIN pg_namespace ON pg_namespace.oid = relnamespace
        JOIN pg_attribute id ON id.attrelid = confrelid AND id.attname = 'id'
        JOIN pg_attribute own
            ON own.attrelid = conrelid AND own.attnum = conkey[array_position(confkey, id.attnum)]
        WHERE conparentid = 0
        AND confrelid = to_regclass(concat_ws('.', quote_ident(:schema), 'labox_manifests'))""",
    "sqlite": """
        SELECT coalesce(:schema, 'main'), t.name, k."from" FROM {prefix}sqlite_master t,
            pragma_foreign_key_list(t.name, coalesce(:schema, 'main')) k
        WHERE t.type = 'table' AND lower(k."table") = 'labox_manifests'""",
}

# In every schema: the collector's search path may not be that of the application, or its tenants.
_POSTGRESQL_KEYLESS = text("""
    SELECT nspname, relname, attname FROM pg_class
    JOIN pg_namespace ON pg_namespace.oid = relnamespace
    JOIN pg_attribute ON attrelid = pg_class.oid
    WHERE relname = :table AND attname = :column AND relkind IN ('r', 'p', 'f')
    AND relpersistence <> 't' AND atttypid = to_regtype('uuid') AND NOT EXISTS (
        SELECT FROM pg_constraint JOIN pg_class target ON target.oid = confrelid
        WHERE conrelid = attrelid AND attnum = ANY(conkey) AND target.relname = 'labox_manifests')
""")

_MYSQL_ABSENT = {1049, 1054, 1146}
_DENIED = {"42501", 1044, 1142, 1143}


class Referrer(NamedTuple):
    """A column of the application that holds ids of manifests."""

    schema: str | None
    table: str
    column: str

    def __str__(self) -> str:
        return ".".join(filter(None, self))

    @property
    def clause(self) -> ColumnClause[UUID]:
        return table(self.table, column(self.column, ID), schema=self.schema).c[self.column]


def find_referrers(connection: Connection) -> list[Referrer]:
    """Return the columns, in any schema, that have a foreign key to the manifests."""
    schema = connection.schema_for_object(manifests)
    prefix = connection.dialect.identifier_preparer.quote_schema(schema) + "." if schema else ""
    query = text(_KEYS[connection.dialect.name].format(prefix=prefix.replace(":", r"\:")))
    rows = connection.execute(query, {"schema": schema})
    return sorted({Referrer(*row) for row in rows if row[1] != contents.name})


def referenced(connection: Connection, referrer: Referrer, ids: Iterable[UUID]) -> set[UUID]:
    """Return those of the ids that the column holds."""
    clause, dialect = referrer.clause, connection.dialect.name
    query = select(clause).where(is_among(dialect, clause)).distinct()
    found: set[UUID] = set()
    try:
        for batch in batches(one.hex for one in ids):
            found.update(connection.scalars(query, among(dialect, batch)).all())
    except DBAPIError as error:
        if error_code(error) in _DENIED:
            raise ConfigurationError(
                f"{str(referrer)!r} refers to manifests, and this user may not read all of it, so "
                "no manifest can be proved unreferenced. Connect as a user who may, and to whom "
                "no row-level security applies."
            ) from error
        raise
    return found


def refuse_if_referenced(connection: Connection, manifest_id: UUID) -> None:
    """Do what a foreign key would on SQLite, which enforces none by default."""
    if connection.dialect.name != "sqlite":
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
    schemas = connection.get_execution_options().get("schema_translate_map") or {}
    for named in _readings(saved_for):
        if connection.dialect.name == "postgresql":
            if row := connection.execute(_POSTGRESQL_KEYLESS, named._asdict()).first():
                return Referrer(*row)
            continue
        schema = schemas.get(named.schema, named.schema) or connection.dialect.default_schema_name
        named = named._replace(schema=schema)
        alike = [one for one in referrers if _folded(one)[1:] == _folded(named)[1:]]
        if _folded(named) in map(_folded, alike):
            return None
        exists = _exists(connection, named)
        # A schema that cannot be seen may be one that the application translates to ours.
        if exists or (exists is None and not alike):
            return named
    return None


def _readings(saved_for: str) -> Iterator[Referrer]:
    """Yield each way to split a name into schema, table and column, as those may hold dots."""
    dots = [index for index, character in enumerate(saved_for) if character == "."]
    for dot in dots:
        yield Referrer(None, saved_for[:dot], saved_for[dot + 1 :])
    for first, second in combinations(dots, 2):
        yield Referrer(saved_for[:first], saved_for[first + 1 : second], saved_for[second + 1 :])


def _folded(referrer: Referrer) -> list[str]:
    return [(name or "").lower() for name in referrer]


def _exists(connection: Connection, named: Referrer) -> bool | None:
    """Say whether SQLite or MySQL has a column. None if this connection cannot tell."""
    if connection.dialect.name in MYSQL:
        # Its catalog leaves out what the user may not read, but its errors tell the two apart.
        try:
            connection.execute(select(named.clause).where(false()))
        except DBAPIError as error:
            if error_code(error) not in _MYSQL_ABSENT | _DENIED:
                raise
            return None if error_code(error) in _DENIED else False
        return True
    if named.schema not in connection.scalars(text("SELECT name FROM pragma_database_list")).all():
        return None
    query = "SELECT 1 FROM pragma_table_info(:table, :schema) WHERE name = :column COLLATE NOCASE"
    return bool(connection.scalar(text(query), named._asdict()))


def error_code(error: DBAPIError) -> object:
    """Return PostgreSQL's SQLSTATE, MySQL's number, or the name of SQLite's code."""
    for name in ("sqlite_errorname", "errno", "pgcode"):
        if code := getattr(error.orig, name, None):
            return code
    first = next(iter(getattr(error.orig, "args", ())), None)
    return first if isinstance(first, int) else getattr(error.orig, "sqlstate", None)
