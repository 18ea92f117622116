"""The library's tables at the current schema version.

They have a `MetaData` of their own, so that an application's naming convention and default schema
do not change them. A change here needs the same change in a step of `labox_orm.migrations`.

This code also runs on tables of version 1. So a statement may name a later column or table only
after `require_version`. That rules out selecting or mapping all columns of a table that has one.
"""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.types import TypeEngine

VERSION = 2
SUPPORTED_VERSIONS = range(1, VERSION + 1)
MIN_CODE_VERSION = 2
"""The lowest `VERSION` of a labox-orm that may use tables of this one."""

MYSQL = ("mysql", "mariadb")

# Left to choose, SQLAlchemy 2.0 and 2.1 would use types on MariaDB that cannot read each other.
ID = sa.Uuid().with_variant(sa.Uuid(native_uuid=False), *MYSQL)


class ManifestId(sa.TypeDecorator[Any]):
    """The type of an application's column that refers to a manifest."""

    impl = sa.Uuid
    cache_ok = True

    def load_dialect_impl(self, dialect: sa.Dialect) -> TypeEngine[Any]:
        return sa.Uuid(native_uuid=dialect.name not in MYSQL)


class TagsJson(sa.TypeDecorator[Any]):
    impl = sa.JSON
    cache_ok = True

    def load_dialect_impl(self, dialect: sa.Dialect) -> TypeEngine[Any]:
        if dialect.name == "postgresql":
            from sqlalchemy.dialects.postgresql import JSONB

            return JSONB()
        return self.impl_instance

    def coerce_compared_value(self, op: Any, value: Any) -> Any:
        # Otherwise text that is compared with the tags would be encoded as JSON.
        return self.impl_instance.coerce_compared_value(op, value)


class UtcDateTime(sa.TypeDecorator[datetime]):
    """An aware time with microseconds, also where the database keeps no zone."""

    impl = sa.DateTime(timezone=True)
    cache_ok = True

    def load_dialect_impl(self, dialect: sa.Dialect) -> TypeEngine[datetime]:
        if dialect.name in MYSQL:
            from sqlalchemy.dialects.mysql import DATETIME

            return DATETIME(fsp=6)
        return self.impl_instance

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        if value is None:
            return None
        value = _in_utc(value)
        return value if dialect.name == "postgresql" else value.replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: sa.Dialect) -> datetime | None:
        return value and _in_utc(value)


def _in_utc(value: datetime) -> datetime:
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def _name(length: int = 255) -> sa.String:
    """Text that MySQL too compares exactly."""
    return sa.String(length).with_variant(sa.String(length, collation="utf8mb4_bin"), *MYSQL)


class _MetaData(sa.MetaData):
    def create_all(self, bind: Any, tables: Any = None, checkfirst: Any = True) -> None:
        # Tables of version 1 must stay wholly at version 1. Adding later ones is an upgrade's job.
        if (
            tables is None
            and isinstance(bind, sa.Engine | sa.Connection)
            and reflect_version(bind) == 1
        ):
            tables = [schema, manifests, blobs, contents]
        super().create_all(bind, tables, checkfirst)


def reflect_version(bind: sa.Engine | sa.Connection) -> int:
    """Tell the version from the columns of labox_schema, whose row may be missing. 0 without it."""
    inspector = sa.inspect(bind)
    translated = (bind.get_execution_options().get("schema_translate_map") or {}).get(None)
    if not inspector.has_table(schema.name, translated):
        return 0
    columns = {column["name"] for column in inspector.get_columns(schema.name, translated)}
    return VERSION if schema.c.min_code_version.name in columns else 1


metadata = _MetaData()

# It has one row, with id 1.
schema = sa.Table(
    "labox_schema",
    metadata,
    sa.Column("id", sa.Integer, autoincrement=False),
    sa.Column("version", sa.Integer, nullable=False),
    # Every key starts with it, so that databases can share a storage.
    sa.Column("database_id", ID, nullable=False),
    # These are what the server says of itself, and how it was reached. A clone differs in one.
    sa.Column("location", sa.Text, nullable=False),
    sa.Column("address", sa.Text),
    # Since version 2. These tell a pooler or another role from a clone: see `check_home`.
    sa.Column("server_run", sa.Text),
    sa.Column("other_route", sa.Text),
    # Since version 2. It lets older code go on running after a step that only adds.
    sa.Column("min_code_version", sa.Integer),
    sa.PrimaryKeyConstraint("id", name="pk_labox_schema"),
)

manifests = sa.Table(
    "labox_manifests",
    metadata,
    sa.Column("id", ID),
    sa.Column("created_at", UtcDateTime, nullable=False),
    sa.Column("class_id", ID),
    sa.Column("unpacker_name", _name(), nullable=False),
    sa.Column("tags", TagsJson, nullable=False),
    # This is "table.column" or "schema.table.column", or NULL for a manifest saved on its own.
    sa.Column("saved_for", _name()),
    sa.Column("keep_versions", sa.Integer, nullable=False),
    # This has no foreign key, because the predecessor is collected first.
    sa.Column("previous_id", ID),
    # `collect` sets this when nothing refers to the manifest. No other column ever changes.
    sa.Column("unreferenced_at", UtcDateTime),
    sa.PrimaryKeyConstraint("id", name="pk_labox_manifests"),
)
_by_previous = sa.Index("ix_labox_manifests_previous_id", manifests.c.previous_id)
_by_tags = sa.Index("ix_labox_manifests_tags", manifests.c.tags).ddl_if(dialect="postgresql")


@sa.event.listens_for(manifests, "before_create")
def _add_index_options(*_: object, **__: object) -> None:
    # The options are added this late because naming a dialect imports it.
    has_previous = sa.text("previous_id IS NOT NULL")
    _by_previous.kwargs.update(postgresql_where=has_previous, sqlite_where=has_previous)
    _by_tags.kwargs.update(postgresql_using="gin", postgresql_ops={"tags": "jsonb_path_ops"})


blobs = sa.Table(
    "labox_blobs",
    metadata,
    # The key contains this id, so the primary key also makes keys unique across storages.
    sa.Column("id", ID),
    sa.Column("storage_name", _name(), nullable=False),
    sa.Column("storage_key", _name(), nullable=False),
    sa.Column("size", sa.BigInteger, nullable=False),
    # This is the hash of an object that is one content, or NULL for a pack.
    sa.Column("content_hash", _name(128)),
    # This is when a content last stopped referring to it. With none left, the grace starts then.
    sa.Column("released_at", UtcDateTime),
    sa.Column("damaged", sa.Boolean, nullable=False),
    # Such a row stands for no object: it keeps a late writer from an orphan's key, or is a note.
    sa.Column("tombstone", sa.Boolean, nullable=False),
    # Since version 2. It is true once the storage's mirror has had a copy, and otherwise NULL.
    sa.Column("mirrored", sa.Boolean),
    sa.PrimaryKeyConstraint("id", name="pk_labox_blobs"),
    sa.Index("ix_labox_blobs_size_hash", "size", "content_hash"),
)

contents = sa.Table(
    "labox_contents",
    metadata,
    sa.Column("manifest_id", ID),
    sa.Column("content_key", _name()),
    sa.Column("position", sa.Integer, nullable=False),
    sa.Column("content_type", _name(), nullable=False),
    sa.Column("content_encoding", _name()),
    sa.Column("content_size", sa.BigInteger, nullable=False),
    sa.Column("content_hash", _name(128), nullable=False),
    sa.Column("content_hash_algorithm", _name(32), nullable=False),
    sa.Column("serializer_name", _name(), nullable=False),
    sa.Column("storage_name", _name(), nullable=False),
    # Since version 2 an inline content has NULL here, and its lineage in place of an offset.
    sa.Column("blob_id", ID),
    sa.Column("blob_offset", sa.BigInteger, nullable=False),
    # Since version 2. These are the storage in whose stead the row has the bytes, and the bytes.
    sa.Column("inline_for", _name()),
    sa.Column("inline_data", sa.LargeBinary(2**32 - 1)),
    sa.PrimaryKeyConstraint("manifest_id", "content_key", name="pk_labox_contents"),
    sa.ForeignKeyConstraint(
        ["manifest_id"], [manifests.c.id], name="fk_labox_contents_manifest", ondelete="CASCADE"
    ),
    sa.ForeignKeyConstraint(["blob_id"], [blobs.c.id], name="fk_labox_contents_blob"),
    sa.Index("ix_labox_contents_blob_id", "blob_id"),
)

# Since version 2. It has each column that `collect` has seen with a foreign key to the manifests.
referrers = sa.Table(
    "labox_referrers",
    metadata,
    # This is empty for the schema of these tables, whose name a restore may change.
    sa.Column("schema_name", _name()),
    sa.Column("table_name", _name()),
    sa.Column("column_name", _name()),
    # This is a JSON list of the columns of the table's primary key, which a restore may also lose.
    sa.Column("key_names", sa.Text, nullable=False),
    sa.PrimaryKeyConstraint("schema_name", "table_name", "column_name", name="pk_labox_referrers"),
)

# Since version 2. It has a row for each direct upload, until `collect` finds it long expired.
uploads = sa.Table(
    "labox_uploads",
    metadata,
    sa.Column("token_hash", _name(64)),
    sa.Column("saved_for", _name(), nullable=False),
    sa.Column("storage_name", _name(), nullable=False),
    sa.Column("storage_key", _name(), nullable=False),
    sa.Column("filename", _name()),
    sa.Column("content_type", _name(), nullable=False),
    sa.Column("size", sa.BigInteger, nullable=False),
    sa.Column("expires_at", UtcDateTime, nullable=False),
    sa.Column("used", sa.Boolean, nullable=False),
    sa.PrimaryKeyConstraint("token_hash", name="pk_labox_uploads"),
)
