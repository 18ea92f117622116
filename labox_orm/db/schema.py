"""Making and dropping the library's tables, and the one row that says whose they are.

The row also has the tables' version. This code uses tables of any version up to its own, and those
of a later version if their `min_code_version` allows it. Only the last case takes a second query.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any
from uuid import UUID, uuid4

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError

from labox_orm.core import ConfigurationError, SchemaError
from labox_orm.db import tables
from labox_orm.db.backends import BACKENDS, backend_of
from labox_orm.db.notes import MADE_ANEW, write_note
from labox_orm.db.references import find_referrers
from labox_orm.db.tables import VERSION, manifests, metadata, schema

_ROW = sa.select(schema.c.version, schema.c.database_id)
_MIGRATE = "Run `alembic revision --autogenerate` and then `alembic upgrade head`"
_UPGRADE = f"{_MIGRATE}, or without Alembic `labox-orm upgrade`."
_SAME_DATABASE = (
    " If it is the same one, reached through a pooler or as another role, run `labox-orm collect "
    "--apply` once in the old way, and then this again. That needs version 2 of the tables."
)
_OUR_TABLE = re.compile(rf"\b({'|'.join(metadata.tables)})\b(?!\.)")


class ManifestKey(sa.ForeignKeyConstraint):
    """A column's foreign key, which also finds the manifests from a copy of its table."""

    @classmethod
    def of(cls, column: sa.Column[Any]) -> ManifestKey:
        # `conv` keeps a name from the naming convention, and shortens it if it is too long.
        name = sa.schema.conv(f"fk_{column.table.name}_{column.name}_labox")
        return cls([column.key], [manifests.c.id], name=name)

    def _copy(self, *, target_table: sa.Table | None = None, **kwargs: Any) -> Any:
        # SQLAlchemy would look for them in the copy's own `MetaData` and schema.
        key = self.elements[0].parent.key
        if target_table is None or key not in target_table.c:
            return super()._copy(target_table=target_table, **kwargs)
        return self.of(target_table.c[key])


@sa.event.listens_for(sa.MetaData, "before_create")
def _create_for_copy(target: sa.MetaData, connection: sa.Connection, **kw: Any) -> None:
    """Do for a copied or unpickled `MetaData` what `attach` has done for the original."""
    keys = (key for table in target.tables.values() for key in table.constraints)
    if any(isinstance(key, ManifestKey) for key in keys) and not sa.event.contains(
        target, "before_create", _create
    ):
        _create(target, connection)


def attach(table: sa.Table) -> None:
    """Make `create_all` and `drop_all` look after our tables too, and the table's own `create`."""
    for listener in (
        (table, "before_create", _create),
        (table.metadata, "before_create", _create),
        (table.metadata, "after_drop", _drop),
    ):
        if not sa.event.contains(*listener):
            sa.event.listen(*listener)


def _create(target: sa.MetaData | sa.Table, connection: sa.Connection, **kw: Any) -> None:
    if isinstance(target, sa.MetaData) or not kw.get("_is_metadata_operation"):
        metadata.create_all(connection)


@sa.event.listens_for(metadata, "after_create")
def _add_row(target: sa.MetaData, connection: sa.Connection, **kw: Any) -> None:
    if schema in kw["tables"]:
        connection.execute(insert_row(connection, VERSION))
    elif _is_live(connection):
        _restore_row(connection)
        if tables.blobs in kw["tables"]:
            write_note(connection, MADE_ANEW, datetime.now(UTC))


def _restore_row(connection: sa.Connection) -> None:
    # Look first: applications call `create_all` at each start, also where they may only read.
    with explain_missing_tables():
        if connection.scalar(sa.select(schema.c.id)) is None:
            refuse_row_security(connection)
            connection.execute(insert_row(connection, tables.reflect_version(connection)))


def _drop(target: sa.MetaData, connection: sa.Connection, **kw: Any) -> None:
    if _is_live(connection):
        # `drop_all(tables=...)` may have spared some, and another MetaData may share the database.
        has_table = sa.inspect(connection).has_table
        if find_referrers(connection) or any(
            has_table(table.name, connection.schema_for_object(table))
            for table in target.tables.values()
        ):
            return
    metadata.drop_all(connection)


def insert_row(connection: sa.Connection, version: int) -> sa.Insert:
    """Build the statement that adds the schema row unless it is there. It also works offline."""
    row = sa.select(
        sa.literal_column("1", sa.Integer).label("id"),
        sa.literal_column(f"{version:d}", sa.Integer).label("version"),
        sa.literal_column(backend_of(connection).new_id, sa.Text).label("database_id"),
        _location(connection).label("location"),
        (sa.literal(address) if (address := _address(connection)) else sa.null()).label("address"),
    ).where(~sa.exists(sa.select(schema.c.id)))
    if version > 1:
        row = row.add_columns(
            _server_run(connection).label("server_run"),
            sa.literal_column(f"{tables.MIN_CODE_VERSION}").label("min_code_version"),
        )
    return schema.insert().from_select(row.selected_columns.keys(), row)


def database_id(connection: sa.Connection) -> UUID:
    """Return this database's id, having checked that this code may use its tables."""
    return identify(connection)[0]


def identify(connection: sa.Connection) -> tuple[UUID, int]:
    """Return `database_id`, and the version of the tables."""
    row = _read_row(connection)
    return row.database_id, row.version


def require_version(connection: sa.Connection, version: int, feature: str) -> None:
    """Refuse a feature, such as "Encryption", unless the tables have reached this version."""
    if (found := _read_row(connection).version) < version:
        raise SchemaError(
            f"{feature} needs version {version} of the labox tables, which are at version {found}. "
            f"First replace every process that runs an older labox-orm. {_UPGRADE}"
        )


def check_home(connection: sa.Connection) -> dict[str, str]:
    """Refuse a copy of the database, which would take the original's objects for its own.

    A physical copy of a server says all that the original says, and differs only in its address.
    But so does a pooler, and a role with fewer privileges is told less of the location. Such a
    *route* is accepted if it leads to the very run of the server that was last seen from home, as
    no copy can have started in the same microsecond. The last such route is then home too.

    Return the values that `collect` should put into the row, to know both after a restart.
    """
    row = _read_row(
        connection, *schema.c["location", "address"], _location(connection).label("here")
    )
    reached_by = _address(connection)
    route, was_at = _describe(row.here, reached_by), _describe(row.location, row.address)
    is_home = row.location == row.here and row.address in (None, reached_by)
    news = {}
    if row.version > 1 and backend_of(connection).server_run != "NULL":
        query = sa.select(schema.c.server_run, schema.c.other_route, _server_run(connection))
        seen, other_route, run = connection.execute(query).one()
        place = (seen or run).partition(" ")[2]
        if place != run.partition(" ")[2]:
            # A copy of a schema that is found through the search path differs in nothing else.
            is_home, was_at, route = False, repr(place), repr(run.partition(" ")[2])
        elif is_home or route == other_route:
            is_home, news = True, {} if seen == run else {"server_run": run}
        elif seen == run:
            is_home, news = True, {"other_route": route}
    if not is_home:
        raise ConfigurationError(
            f"This database was at {was_at} and is now at {route}. If it is a copy, it could "
            "remove objects that the original still needs: run `labox-orm claim`, after which it "
            "removes only what it has written itself. If it has moved or failed over, and the "
            "original is out of use for good, run `labox-orm claim --take-over`."
            + (_SAME_DATABASE if backend_of(connection).server_run != "NULL" else "")
        )
    return news


def first_server_run(connection: sa.Connection) -> sa.Update:
    """Build the statement that records the server's run at version 2, unless this is a copy."""
    is_home: sa.ColumnElement[bool] = schema.c.address.is_(None)
    if address := _address(connection):
        is_home |= schema.c.address == address
    run = sa.case((is_home & (schema.c.location == _location(connection)), _server_run(connection)))
    row = schema.update().where(schema.c.version == sa.literal_column("1"))
    return row.values(server_run=run, other_route=sa.null())


def set_home(connection: sa.Connection, *, new_id: bool) -> None:
    """Record the database's present location as its home, in the caller's transaction."""
    _restore_row(connection)
    home = schema.update().values(location=_location(connection), address=_address(connection))
    if _read_row(connection).version > 1:
        home = home.values(server_run=_server_run(connection), other_route=None)
    connection.execute(home.values(database_id=uuid4()) if new_id else home)


def refuse_row_security(connection: sa.Connection) -> None:
    """Raise if rows of our tables may be hidden from this user, and so would pass for deleted."""
    if table := backend_of(connection).secured_table(connection):
        raise ConfigurationError(
            f"Row-level security applies to this user on {table}, and may hide rows that exist. "
            "Connect as the tables' owner or as a role with BYPASSRLS, or disable it on the labox "
            "tables and revoke their privileges from the roles that must not see them."
        )


@contextmanager
def explain_missing_tables() -> Iterator[None]:
    """Turn a driver's "no such table" about one of our tables into a `SchemaError`."""
    try:
        yield
    except DBAPIError as error:
        # Later lines quote the statement, which may name our tables when another is missing.
        message = str(error.orig).partition("\n")[0]
        is_missing = any(it.is_missing_table(error, message) for it in BACKENDS.values())
        if is_missing and (table := _OUR_TABLE.search(message)):
            raise SchemaError(
                f"The database has no table {table[0]}. If it had one, restore all tables from a "
                f"backup: an empty one brings no value back. Otherwise: {_MIGRATE}, or call "
                "`Base.metadata.create_all(engine)`. With no storable column, call "
                "`labox_orm.ManifestRecord.metadata.create_all(engine)`."
            ) from error
        raise


def _read_row(connection: sa.Connection, *columns: sa.ColumnElement[Any]) -> sa.Row[Any]:
    with explain_missing_tables():
        row = connection.execute(_ROW.add_columns(*columns) if columns else _ROW).first()
    if row is None:
        refuse_row_security(connection)
        raise SchemaError(
            "The one row of labox_schema has been deleted. Restore it from a backup, or run "
            "`labox-orm claim --take-over` to make a new one."
        )
    is_later = row.version > VERSION
    needed = connection.scalar(sa.select(schema.c.min_code_version)) if is_later else row.version
    if needed not in tables.SUPPORTED_VERSIONS:
        raise SchemaError(
            f"The labox tables are at version {row.version}, and this labox-orm needs {VERSION}. "
            + ("Install a later labox-orm." if is_later else _UPGRADE)
        )
    return row


def _is_live(connection: object) -> bool:
    """Return False for a mock engine, which is also what Alembic has offline."""
    return isinstance(connection, sa.Connection)


def _location(connection: sa.Connection) -> sa.ColumnElement[str]:
    return _for_our_schema(connection, backend_of(connection).location)


def _server_run(connection: sa.Connection) -> sa.ColumnElement[str]:
    return _for_our_schema(connection, backend_of(connection).server_run)


def _for_our_schema(connection: sa.Connection, sql: str) -> sa.ColumnElement[str]:
    """Fill in the schema that `schema_translate_map` gives our tables."""
    backend, name = backend_of(connection), connection.schema_for_object(manifests)
    # The name is inline, as a mock engine's script has no parameters.
    quoted = "NULL" if name is None else backend.quote_text(name)
    return sa.literal_column(sql.format(schema=quoted), sa.Text)


def _address(connection: sa.Connection) -> str | None:
    return backend_of(connection).address(connection.engine.url) if _is_live(connection) else None


def _describe(location: str, address: str | None) -> str:
    return f"{location!r} on {address!r}" if address else repr(location)
