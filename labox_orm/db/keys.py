"""Making sure that an application's table can have its foreign key to the manifests.

MySQL wants both ends of a key in one collation. A column would take that of its table, and the
manifests' ids have the one that was the database's default when their table was made.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles

from labox_orm.core import ConfigurationError
from labox_orm.db.tables import MYSQL, ManifestId, manifests, metadata

_INFO = "labox_orm.collation"
_COLLATION = sa.text("""
    SELECT collation_name FROM information_schema.columns
    WHERE table_schema = coalesce(:schema, database())
    AND table_name = 'labox_manifests' AND column_name = 'id'
""")


def fit_to_mysql(
    connection: sa.Connection, table: sa.Table, options: Mapping[str, Any], column: sa.Column[Any]
) -> None:
    """Prepare a column that is about to be made, in a table with these options of the dialect."""
    options = {name.partition("_")[2].lower(): str(value) for name, value in options.items()}
    engine = options.get("engine", "")
    if "partition_by" in options or engine.lower() in ("myisam", "aria", "memory"):
        kind = "partitioned" if "partition_by" in options else engine
        raise ConfigurationError(
            f"{table.name}.{column.name} needs a foreign key to labox_manifests, which a {kind} "
            "table cannot have on MySQL or MariaDB. Put the column into an InnoDB table of its own "
            "that is not partitioned."
        )
    schema, own = map(connection.schema_for_object, (manifests, table))
    if schema is None and own not in (None, connection.dialect.default_schema_name):
        raise ConfigurationError(
            f"{table.name}.{column.name} must be in the database of the labox tables, not in "
            f"{own!r}, where MySQL would look for them. Connect to that one, or give each tenant "
            "labox tables of its own with schema_translate_map={None: ...}."
        )
    if isinstance(column.type, sa.Uuid) and column.type.as_uuid:
        column.type = ManifestId()  # A revision names no type of ours.
    column.info[_INFO] = connection.scalar(_COLLATION, {"schema": schema})


@sa.event.listens_for(sa.Table, "before_create")
def _fit_table(table: sa.Table, connection: sa.Connection, **kw: Any) -> None:
    is_live = isinstance(connection, sa.Connection)
    if is_live and connection.dialect.name in MYSQL and table.name not in metadata.tables:
        for key in table.foreign_keys:
            if key.target_fullname == str(manifests.c.id):
                fit_to_mysql(connection, table, table.kwargs, key.parent)


@compiles(ManifestId, *MYSQL)
def _with_collation(type_: ManifestId, compiler: Any, **kw: Any) -> str:
    column = kw.get("type_expression")
    collation = column.info.get(_INFO) if isinstance(column, sa.Column) else None
    return f"CHAR(32) COLLATE {collation}" if collation else "CHAR(32)"
