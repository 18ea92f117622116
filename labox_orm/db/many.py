"""Statements over many rows, each in the way that its database takes fastest.

Values are text and numbers already. Having SQLAlchemy's types convert each one would cost more
than the database spends on the row.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from functools import cache
from typing import Any

from pydantic_core import to_json
from sqlalchemy import (
    ARRAY,
    JSON,
    ColumnElement,
    Connection,
    Insert,
    String,
    Table,
    Text,
    Uuid,
    bindparam,
    cast,
    column,
    func,
    select,
    type_coerce,
)

from labox_orm.db.rows import batches


def insert_rows(
    connection: Connection, table: Table, names: tuple[str, ...], rows: Iterable[tuple[Any, ...]]
) -> None:
    """Insert rows whose ids are hex digits, and whose JSON and times are text."""
    dialect = connection.dialect
    for batch in batches(rows):
        if dialect.name == "postgresql":
            document = to_json([dict(zip(names, row, strict=True)) for row in batch])
            connection.execute(_insert_from_json(table, names), {"rows": document.decode()})
            continue
        preparer, schema = dialect.identifier_preparer, connection.schema_for_object(table)
        target = f"{preparer.quote_schema(schema)}.{table.name}" if schema else table.name
        mark = "%s" if "format" in dialect.paramstyle else "?"
        columns, marks = ", ".join(map(preparer.quote, names)), ", ".join([mark] * len(names))
        connection.exec_driver_sql(f"INSERT INTO {target} ({columns}) VALUES ({marks})", batch)


def now_as_text(connection: Connection) -> str:
    zone = "+00" if connection.dialect.name == "postgresql" else ""
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S.%f}{zone}"


def is_among(dialect: str, ids: ColumnElement[Any]) -> ColumnElement[bool]:
    """Test a column against the parameters from `among`. One parameter keeps the SQL the same."""
    wanted = bindparam("ids", type_=Text, expanding=dialect not in ("postgresql", "sqlite"))
    if dialect == "postgresql":
        # Not `= ANY(...)`, for which a scan would parse the list again for every row.
        return ids.in_(select(func.unnest(cast(cast(wanted, Text), ARRAY(Uuid)))))
    if dialect == "sqlite":
        return ids.in_(select(func.json_each(wanted).table_valued("value")))
    return type_coerce(ids, Text).in_(wanted)


def among(dialect: str, hex_ids: Sequence[str]) -> dict[str, object]:
    if dialect == "postgresql":
        return {"ids": f"{{{','.join(hex_ids)}}}"}
    return {"ids": to_json(hex_ids).decode() if dialect == "sqlite" else hex_ids}


def as_hex(dialect: str, ids: ColumnElement[Any]) -> ColumnElement[str]:
    if dialect == "postgresql":
        return func.encode(func.uuid_send(ids), "hex", type_=Text)
    return type_coerce(ids, Text)


@cache
def _insert_from_json(table: Table, names: tuple[str, ...]) -> Insert:
    records = func.json_to_recordset(cast(cast(bindparam("rows", type_=Text), Text), JSON))
    source = records.table_valued(*(column(name, Text) for name in names))
    values = [
        # A cast would cut text that is too long, where an insert refuses it.
        value if isinstance(kind := table.c[value.name].type, String) else cast(value, kind)
        for value in source.render_derived(with_types=True).c
    ]
    return table.insert().from_select(names, select(*values))
