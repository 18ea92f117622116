"""Making and dropping the library's tables, and the one row that says whose they are."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import (
    URL,
    ColumnElement,
    Connection,
    Insert,
    Integer,
    MetaData,
    Table,
    Text,
    event,
    exists,
    inspect,
    literal,
    literal_column,
    null,
    select,
)
from sqlalchemy.exc import DBAPIError

from labox_orm.core.errors import ConfigurationError, SchemaError
from labox_orm.db.references import error_code, find_referrers
from labox_orm.db.tables import MYSQL, VERSION, manifests, metadata, schema

_MIGRATE = "Run `alembic revision --autogenerate` and then `alembic upgrade head`"
_OUR_TABLE = re.compile(rf"\b({'|'.join(metadata.tables)})\b(?!\.)")


class _Sql(NamedTuple):
    """What each kind of database spells in its own way."""

    new_id: str
    location: str


_MYSQL = _Sql(
    new_id="replace(uuid(), '-', '')",
    location="concat_ws('/', @@hostname, @@port, coalesce({schema}, database()))",
)
_SQL = {
    "mariadb": _MYSQL,
    "mysql": _MYSQL,
    "postgresql": _Sql(
        new_id="gen_random_uuid()",
        # ts_stat runs a query from a string. A plain call would need the privilege even in a
        # branch that is not taken.
        location=(
            "concat_ws('/', CASE WHEN has_function_privilege('pg_control_system()', 'execute')"
            " THEN (SELECT word FROM ts_stat('SELECT CAST(CAST(system_identifier AS text)"
            " AS tsvector) FROM pg_control_system()')) END, current_database(), {schema})"
        ),
    ),
    "sqlite": _Sql(
        new_id="lower(hex(randomblob(16)))",
        location="(SELECT file FROM pragma_database_list WHERE name = coalesce({schema}, 'main'))",
    ),
}


def attach(target: MetaData | Table) -> None:
    """Make `create_all` and `drop_all` look after our tables too, and a table's own `create`."""
    listeners: list[tuple[Any, str, Any]] = []
    if isinstance(target, Table):
        listeners.append((target, "before_create", _create))
        target = target.metadata
    listeners += [(target, "before_create", _create), (target, "after_drop", _drop)]
    for listener in listeners:
        if not event.contains(*listener):
            event.listen(*listener)


def _create(target: MetaData | Table, connection: Connection, **kw: Any) -> None:
    if isinstance(target, MetaData) or not kw.get("_is_metadata_operation"):
        metadata.create_all(connection)


@event.listens_for(metadata, "after_create")
def _add_row(target: MetaData, connection: Connection, **kw: Any) -> None:
    # Look first: applications call `create_all` at each start, also where they may only read.
    if not _is_live(connection) or connection.scalar(select(schema.c.id)) is None:
        connection.execute(insert_row(connection, VERSION))


def _drop(target: MetaData, connection: Connection, **kw: Any) -> None:
    if _is_live(connection):
        # `drop_all(tables=...)` may have spared some, and another MetaData may share the database.
        has_table = inspect(connection).has_table
        if find_referrers(connection) or any(
            has_table(table.name, connection.schema_for_object(table))
            for table in target.tables.values()
        ):
            return
    metadata.drop_all(connection)


def insert_row(connection: Connection, version: int) -> Insert:
    """Build the statement that adds the schema row unless it is there. It also works offline."""
    row = select(
        literal_column("1", Integer).label("id"),
        literal_column(f"{version:d}", Integer).label("version"),
        literal_column(_sql(connection).new_id, Text).label("database_id"),
        _location(connection).label("location"),
        (literal(address) if (address := _address(connection)) else null()).label("address"),
    ).where(~exists(select(schema.c.id)))
    return schema.insert().from_select(row.selected_columns.keys(), row)


def database_id(connection: Connection) -> UUID:
    """Return this database's id, having checked that its tables are at our version."""
    found: UUID = _read_row(connection, schema.c.database_id)[0]
    return found


def check_home(connection: Connection) -> None:
    """Refuse a copy of the database, which would take the original's objects for its own."""
    location, address, here = _read_row(
        connection, schema.c.location, schema.c.address, _location(connection)
    )
    reached_by = _address(connection)
    if location != here or address not in (None, reached_by):
        raise ConfigurationError(
            f"This database was at {_place(location, address)} and is now at "
            f"{_place(here, reached_by)}. If it is a copy, it could remove objects that the "
            "original still needs. If it has only moved, or has a storage of its own, run "
            "`labox-orm claim`."
        )


def claim(connection: Connection) -> None:
    """Record the database's present place as its home, in the caller's transaction."""
    with explain_missing_tables():
        connection.execute(insert_row(connection, VERSION))
    _read_row(connection)
    connection.execute(
        schema.update().values(location=_location(connection), address=_address(connection))
    )


@contextmanager
def explain_missing_tables() -> Iterator[None]:
    """Turn a driver's "no such table" about one of our tables into a `SchemaError`."""
    try:
        yield
    except DBAPIError as error:
        # Later lines quote the statement, which may name our tables when another is missing.
        message = str(error.orig).partition("\n")[0]
        if _is_missing_table(error, message) and (table := _OUR_TABLE.search(message)):
            raise SchemaError(
                f"The database has no table {table[0]}. {_MIGRATE}, or call "
                "`Base.metadata.create_all(engine)`. With no storable column, call "
                "`labox_orm.ManifestRecord.metadata.create_all(engine)`."
            ) from error
        raise


def _is_missing_table(error: DBAPIError, message: str) -> bool:
    # By code where there is one, as servers translate their messages.
    if (code := error_code(error)) == "42P01":
        return "FROM-clause" not in message
    return code == 1146 or "no such table" in message


def _read_row(connection: Connection, *columns: ColumnElement[Any]) -> tuple[Any, ...]:
    with explain_missing_tables():
        row = connection.execute(select(schema.c.version, *columns)).first()
    if row is None:
        raise SchemaError(
            "The one row of labox_schema has been deleted. Restore it from a backup, or run "
            "`labox-orm claim` to make a new one."
        )
    if row.version != VERSION:
        raise SchemaError(
            f"The labox tables are at version {row.version}, and this labox-orm needs {VERSION}. "
            + (f"{_MIGRATE}." if row.version < VERSION else "Install a later labox-orm.")
        )
    return tuple(row[1:])


def _is_live(connection: object) -> bool:
    """False for a mock engine, which is also what Alembic has offline."""
    return isinstance(connection, Connection)


def _sql(connection: Connection) -> _Sql:
    name = connection.dialect.name
    if name not in _SQL:
        raise ConfigurationError(
            f"labox-orm does not support {name}. Use SQLite, PostgreSQL, MariaDB or MySQL."
        )
    return _SQL[name]


def _in_our_schema(connection: Connection, template: str) -> str:
    """Fill in the schema that a `schema_translate_map` gives our tables."""
    name = connection.schema_for_object(manifests)
    if name is None:
        return template.format(schema="NULL")
    # Inline, as a mock engine's script has no parameters.
    escaped = name.replace("'", "''")
    if connection.dialect.name in MYSQL:
        escaped = escaped.replace("\\", "\\\\")
    return template.format(schema=f"'{escaped}'")


def _location(connection: Connection) -> ColumnElement[str]:
    return literal_column(_in_our_schema(connection, _sql(connection).location), Text)


def _address(connection: Connection) -> str | None:
    if not _is_live(connection) or connection.dialect.name == "sqlite":
        return None
    return address_of(connection.engine.url)


def address_of(url: URL) -> str:
    """Spell a server's host and port in one way, however the URL does."""
    host, port = "", "3306"
    if url.get_backend_name() == "postgresql":
        host, port = os.environ.get("PGHOST", ""), os.environ.get("PGPORT", "5432")
    hosts = ",".join(url.normalized_query.get("host", ())) or url.host or host
    port = ",".join(url.normalized_query.get("port", ())) or str(url.port or port)
    if re.fullmatch(r"|[/@].*|localhost|127(\.\d+){3}|::1", hosts.lower()):
        hosts = "localhost"
    return f"{hosts.lower()}:{port}"


def _place(location: str, address: str | None) -> str:
    return f"{location!r} on {address!r}" if address else repr(location)
