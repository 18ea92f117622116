"""PostgreSQL."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from datetime import datetime
from functools import cache
from itertools import accumulate
from typing import Any

import sqlalchemy as sa
from pydantic_core import to_json
from sqlalchemy.exc import DBAPIError, ProgrammingError
from sqlalchemy.sql.compiler import SQLCompiler

from labox_orm.db.backends.base import Backend, InRange, Referrer, Rows, error_code, server_address
from labox_orm.db.rows import batches
from labox_orm.db.tables import VERSION, TagsJson, manifests, metadata
from labox_orm.db.tables import schema as schema_table

_ROWS_AT_ONCE = 20_000

# A partition's inherited key is left out, as reading its parent reads it too.
_REFERRERS = sa.text("""
    SELECT nspname, relname, own.attname FROM pg_constraint
    JOIN pg_class ON pg_class.oid = conrelid
    JOIN pg_namespace ON pg_namespace.oid = relnamespace
    JOIN pg_attribute id ON id.attrelid = confrelid AND id.attname = 'id'
    JOIN pg_attribute own
        ON own.attrelid = conrelid AND own.attnum = conkey[array_position(confkey, id.attnum)]
    WHERE conparentid = 0
    AND confrelid = to_regclass(concat_ws('.', quote_ident(:schema), 'labox_manifests'))
""")

# This looks in every schema: the collector's search path may not be that of the application.
_KEYLESS = sa.text("""
    SELECT nspname, relname, attname FROM pg_class
    JOIN pg_namespace ON pg_namespace.oid = relnamespace
    JOIN pg_attribute ON attrelid = pg_class.oid
    WHERE relname = :table AND attname = :column AND relkind IN ('r', 'p', 'f')
    AND relpersistence <> 't' AND atttypid = to_regtype('uuid') AND NOT EXISTS (
        SELECT FROM pg_constraint JOIN pg_class target ON target.oid = confrelid
        WHERE conrelid = attrelid AND attnum = ANY(conkey) AND target.relname = 'labox_manifests')
""")

_ID_COLUMNS = sa.text("""
    SELECT nspname, relname, attname FROM pg_class
    JOIN pg_namespace ON pg_namespace.oid = relnamespace
    JOIN pg_attribute ON attrelid = pg_class.oid
    WHERE relkind IN ('r', 'p') AND NOT relispartition AND relpersistence <> 't'
    AND atttypid = to_regtype('uuid') AND NOT EXISTS (
        SELECT FROM pg_constraint
        WHERE conrelid = attrelid AND attnum = ANY(conkey) AND contype IN ('f', 'p'))
""")

_SECURED = sa.text("""
    SELECT name FROM unnest(string_to_array(:names, ' ')) AS name
    WHERE row_security_active(to_regclass(concat_ws('.', quote_ident(:schema), name)))
""")

# The wait is less than `deadlock_timeout`, so that in a deadlock the application never gives way.
# With row security off, a query that a policy would filter fails instead.
_LIMIT_WAITS = sa.text(
    "SELECT set_config('lock_timeout', CASE WHEN :wait THEN '800ms' ELSE '5ms' END, true),"
    " set_config('row_security', 'off', true)"
)
_SET_LOCK_TIMEOUT = sa.text("SELECT set_config('lock_timeout', :timeout, true)")
_LOCK_MIGRATIONS = sa.text(f"SELECT pg_advisory_xact_lock({int.from_bytes(b'labox')})")


class PostgreSQL(Backend):
    new_id = "gen_random_uuid()"
    clock = "timezone('UTC', clock_timestamp())"
    # ts_stat runs a query from a string. A plain call would need the privilege even in a branch
    # that is not taken.
    location = (
        "concat_ws('/', CASE WHEN has_function_privilege('pg_control_system()', 'execute')"
        " THEN (SELECT word FROM ts_stat('SELECT CAST(CAST(system_identifier AS text)"
        " AS tsvector) FROM pg_control_system()')) END, current_database(), {schema})"
    )
    server_run = (
        "(SELECT concat(extract(epoch FROM pg_postmaster_start_time()), ' ', current_database(),"
        " '/', nspname) FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace"
        " WHERE pg_class.oid = to_regclass(concat_ws('.', quote_ident({schema}), 'labox_schema')))"
    )

    inserts_at_once = True

    def insert(self, connection: sa.Connection, groups: Sequence[Rows]) -> bool:
        groups = [group for group in groups if group.rows]
        if sum(len(group.rows) for group in groups) <= _ROWS_AT_ONCE:
            return not groups or _insert(connection, groups)
        parts = (
            it._replace(rows=rows) for it in groups for rows in batches(it.rows, _ROWS_AT_ONCE)
        )
        return all(_insert(connection, [part]) for part in parts)

    def time_as_text(self, utc: datetime) -> str:
        return f"{super().time_as_text(utc)}+00"

    def as_text(self, ids: sa.ColumnElement[Any]) -> sa.ColumnElement[str]:
        return sa.cast(ids, sa.Text)

    def as_hex(self, ids: sa.ColumnElement[Any]) -> sa.ColumnElement[str]:
        return sa.func.encode(sa.func.uuid_send(ids), "hex", type_=sa.Text)

    def is_absent(
        self, ids: sa.ColumnElement[Any], others: sa.ColumnElement[Any], in_range: InRange
    ) -> sa.ColumnElement[bool]:
        # Only this form becomes an anti-join.
        return ~sa.exists().where(others == ids, in_range(others))

    def is_among(self, ids: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        # With `= ANY(...)`, a scan would parse the list again for every row.
        return ids.in_(sa.select(sa.func.unnest(sa.cast(_text("ids"), sa.ARRAY(sa.Uuid)))))

    def among(self, ids: Sequence[str]) -> dict[str, object]:
        return {"ids": f"{{{','.join(ids)}}}"}

    def has_member(self, compiler: SQLCompiler, *operands: Any, **options: Any) -> str:
        tags, wanted, _ = operands
        return compiler.process(tags.op("@>")(sa.cast(wanted, TagsJson)).self_group(), **options)

    def referrers(self, connection: sa.Connection, schema: str | None) -> Iterable[Sequence[Any]]:
        return connection.execute(_REFERRERS, {"schema": schema})

    def id_columns(self, connection: sa.Connection) -> Iterable[Sequence[Any]]:
        return connection.execute(_ID_COLUMNS)

    def find_keyless(
        self, connection: sa.Connection, candidates: Iterable[Referrer], referrers: list[Referrer]
    ) -> Referrer | None:
        for named in candidates:
            if row := connection.execute(_KEYLESS, named._asdict()).first():
                return Referrer(*row)
        return None

    def hides_rows(self, connection: sa.Connection, query: sa.Select[Any]) -> bool:
        connection.execute(sa.text("SET LOCAL row_security = off"))
        try:
            connection.execute(query.limit(0))
        except ProgrammingError:
            return True
        return False

    def secured_table(self, connection: sa.Connection) -> str | None:
        schema, names = connection.schema_for_object(manifests), " ".join(metadata.tables)
        found: str | None = connection.scalar(_SECURED, {"schema": schema, "names": names})
        return found

    def json_as_text(self, column: sa.ColumnElement[Any]) -> sa.ColumnElement[Any]:
        return sa.cast(column, sa.Text)

    def address(self, url: sa.URL) -> str:
        return server_address(url, os.environ.get("PGHOST", ""), os.environ.get("PGPORT", "5432"))

    def limit_waits(self, connection: sa.Connection, *, wait: bool) -> None:
        connection.execute(_LIMIT_WAITS, {"wait": wait})

    @contextmanager
    def migration_lock(self, connection: sa.Connection) -> Iterator[None]:
        # Rolling back to the savepoint frees the locks taken so far, and restores the timeout.
        driver: Any = connection.connection.dbapi_connection
        with nullcontext() if driver.autocommit else connection.begin_nested():
            before = connection.scalar(sa.text("SHOW lock_timeout"))
            connection.execute(_SET_LOCK_TIMEOUT, {"timeout": "200ms"})
            connection.execute(_LOCK_MIGRATIONS)
            yield
            connection.execute(_SET_LOCK_TIMEOUT, {"timeout": before})

    def is_busy(self, error: DBAPIError) -> bool:
        return error_code(error) in ("55P03", "40P01")

    def is_missing_table(self, error: DBAPIError, message: str) -> bool:
        return error_code(error) == "42P01" and "FROM-clause" not in message

    def is_denied(self, error: DBAPIError) -> bool:
        return error_code(error) == "42501"


def _text(parameter: str) -> sa.ColumnElement[str]:
    return sa.cast(sa.bindparam(parameter, type_=sa.Text), sa.Text)


def _insert(connection: sa.Connection, groups: Sequence[Rows]) -> bool:
    """Send each table's rows as one JSON document, and all inline bytes as one string."""
    parameters: dict[str, object] = {}
    for table, names, rows in groups:
        if names[-1] == "inline_data":
            pieces = [row[-1] for row in rows]
            parameters["data"] = b"".join(filter(None, pieces))
            starts = accumulate((len(it or b"") for it in pieces), initial=1)
            rows = [
                (*it[:-1], None if it[-1] is None else at)
                for it, at in zip(rows, starts, strict=False)
            ]
        parameters[table.name] = to_json(rows).decode()
    statement = _insert_from_json(tuple((*it[:2], len(it.rows) == 1) for it in groups))
    return bool(connection.scalar(statement, parameters))


@cache
def _insert_from_json(
    targets: tuple[tuple[sa.Table, tuple[str, ...], bool], ...],
) -> sa.Select[Any]:
    is_allowed: sa.ColumnElement[bool] = sa.true()
    if any("inline_data" in names for _, names, _ in targets):
        version, oldest = schema_table.c.version, schema_table.c.min_code_version
        has_version = sa.exists().where(version > _number(1), oldest <= _number(VERSION))
        is_allowed = sa.select(sa.select(has_version).cte("checked")).scalar_subquery()
    inserts = []
    for table, names, is_one in targets:
        document = sa.cast(_text(table.name), TagsJson)
        # A function that returns a set costs a good part of the time of a small insert.
        each = sa.func.jsonb_array_elements(document)
        source = sa.func.jsonb_array_element(document, _number(0)) if is_one else each
        row = source.column_valued(f"{table.name}_row")
        texts = {name: row.op("->>")(_number(index)) for index, name in enumerate(names)}
        values = [_typed(table.c[name], texts) for name in names]
        rows = sa.select(*values).where(is_allowed)
        inserts.append(table.insert().from_select(names, rows).cte(f"new_{table.name}"))
    return sa.select(is_allowed).add_cte(*inserts)


def _typed(column: sa.Column[Any], texts: dict[str, Any]) -> Any:
    if column.name == "inline_data":
        start, size = (sa.cast(texts[it], sa.Integer) for it in (column.name, "content_size"))
        return sa.func.substr(
            sa.cast(sa.bindparam("data", type_=sa.LargeBinary), sa.LargeBinary), start, size
        )
    # A cast would cut text that is too long, where an insert refuses it.
    is_text = isinstance(column.type, sa.String)
    return texts[column.name] if is_text else sa.cast(texts[column.name], column.type)


def _number(number: int) -> sa.ColumnElement[int]:
    return sa.literal_column(f"{number:d}")
