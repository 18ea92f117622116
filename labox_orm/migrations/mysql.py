"""Foreign keys to the manifests on MySQL and MariaDB."""

from __future__ import annotations

import sqlalchemy as sa
from alembic import op

from labox_orm.migrations.versions import MigrationError


def drop_foreign_keys(table: str, column: str, schema: str | None, declared: str | None) -> None:
    """Drop a column's foreign keys. Until then, MySQL drops neither the column nor its index."""
    names = [declared] if declared else []
    if not op.get_context().as_sql:
        keys = sa.inspect(op.get_bind()).get_foreign_keys(table, schema)
        names = [op.f(str(key["name"])) for key in keys if key["constrained_columns"] == [column]]
    elif declared is None:
        raise MigrationError(f"Offline, dropping {table}.{column} needs foreign_key=<its name>.")
    for name in names:
        op.drop_constraint(name, table, type_="foreignkey", schema=schema)
