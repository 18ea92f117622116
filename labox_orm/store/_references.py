"""Who refers to a manifest."""

from __future__ import annotations

from uuid import UUID

from sqlalchemy import Connection, Uuid, column, exists, select, table

from labox_orm.core._errors import ConfigurationError


def refuse_if_referenced(connection: Connection, manifest_id: UUID) -> None:
    """Do what a foreign key would on SQLite, which enforces none by default."""
    if connection.dialect.name != "sqlite":
        return
    keys = connection.exec_driver_sql(
        'SELECT m.name, k."from" FROM sqlite_master m, pragma_foreign_key_list(m.name) k '
        "WHERE m.type = 'table' AND k.\"table\" = 'labox_manifests' AND m.name <> 'labox_contents'"
    )
    for table_name, column_name in keys.all():
        referrer = table(table_name, column(column_name, Uuid)).c[column_name]
        if connection.scalar(select(exists().where(referrer == manifest_id))):
            raise ConfigurationError(
                f"Manifest {manifest_id} cannot be deleted, as {table_name}.{column_name} refers "
                "to it. Delete or change that row; `collect` then removes the manifest."
            )
