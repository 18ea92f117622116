"""The library's tables at the current schema version.

They have a `MetaData` of their own, so that an application's naming convention and default schema
do not change them. A change here needs the same change in a step of `labox_orm.migrations`.

This code also runs on tables of version 1. So a statement may name a later column or table only
after `require_version`. That rules out selecting or mapping all columns of a table that has one.
"""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Connection,
    DateTime,
    Dialect,
    Engine,
    ForeignKeyConstraint,
    Index,
    Integer,
    MetaData,
    PrimaryKeyConstraint,
    String,
    Table,
    Text,
    TypeDecorator,
    Uuid,
    event,
    inspect,
    text,
)
from sqlalchemy.types import TypeEngine

VERSION = 2
SUPPORTED_VERSIONS = range(1, VERSION + 1)
MIN_CODE_VERSION = 2
"""The lowest `VERSION` of a labox-orm that may use tables of this one."""

MYSQL = ("mysql", "mariadb")

# Left to choose, SQLAlchemy 2.0 and 2.1 would use types on MariaDB that cannot read each other.
ID = Uuid().with_variant(Uuid(native_uuid=False), *MYSQL)


class ManifestId(TypeDecorator[Any]):
    """The type of an application's column that refers to a manifest."""

    impl = Uuid
    cache_ok = True

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        return Uuid(native_uuid=dialect.name not in MYSQL)


class TagsJson(TypeDecorator[Any]):
    impl = JSON
    cache_ok = True

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        if dialect.name == "postgresql":
            from sqlalchemy.dialects.postgresql import JSONB

            return JSONB()
        return self.impl_instance

    def coerce_compared_value(self, op: Any, value: Any) -> Any:
        # Otherwise the key in `tags["site"]` would be bound as JSON.
        return self.impl_instance.coerce_compared_value(op, value)


class UtcDateTime(TypeDecorator[datetime]):
    """An aware time with microseconds, also where the database keeps no zone."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[datetime]:
        if dialect.name in MYSQL:
            from sqlalchemy.dialects.mysql import DATETIME

            return DATETIME(fsp=6)
        return self.impl_instance

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        value = _in_utc(value)
        return value if dialect.name == "postgresql" else value.replace(tzinfo=None)

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and _in_utc(value)


def _in_utc(value: datetime) -> datetime:
    return value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC)


def _name(length: int = 255) -> String:
    """Text that MySQL too compares exactly."""
    return String(length).with_variant(String(length, collation="utf8mb4_bin"), *MYSQL)


class _MetaData(MetaData):
    def create_all(self, bind: Any, tables: Any = None, checkfirst: Any = True) -> None:
        # Tables of version 1 must stay wholly at version 1. Adding later ones is an upgrade's job.
        if tables is None and isinstance(bind, Engine | Connection) and reflect_version(bind) == 1:
            tables = [schema, manifests, blobs, contents]
        super().create_all(bind, tables, checkfirst)


def reflect_version(bind: Engine | Connection) -> int:
    """Tell the version from the columns of labox_schema, whose row may be missing. 0 without it."""
    inspector = inspect(bind)
    translated = (bind.get_execution_options().get("schema_translate_map") or {}).get(None)
    if not inspector.has_table(schema.name, translated):
        return 0
    columns = {column["name"] for column in inspector.get_columns(schema.name, translated)}
    return VERSION if schema.c.min_code_version.name in columns else 1


metadata = _MetaData()

# It has one row, with id 1.
schema = Table(
    "labox_schema",
    metadata,
    Column("id", Integer, autoincrement=False),
    Column("version", Integer, nullable=False),
    # Every key starts with it, so that databases can share a storage.
    Column("database_id", ID, nullable=False),
    # These are what the server says of itself, and how it was reached. A clone differs in one.
    Column("location", Text, nullable=False),
    Column("address", Text),
    # Since version 2. It lets older code go on running after a step that only adds.
    Column("min_code_version", Integer),
    PrimaryKeyConstraint("id", name="pk_labox_schema"),
)

manifests = Table(
    "labox_manifests",
    metadata,
    Column("id", ID),
    Column("created_at", UtcDateTime, nullable=False),
    Column("class_id", ID),
    Column("unpacker_name", _name(), nullable=False),
    Column("tags", TagsJson, nullable=False),
    # This is "table.column" or "schema.table.column", or NULL for a manifest saved on its own.
    Column("saved_for", _name()),
    Column("keep_versions", Integer, nullable=False),
    # This has no foreign key, because the predecessor is collected first.
    Column("previous_id", ID),
    # `collect` sets this when nothing refers to the manifest. No other column ever changes.
    Column("unreferenced_at", UtcDateTime),
    PrimaryKeyConstraint("id", name="pk_labox_manifests"),
)
_by_previous = Index("ix_labox_manifests_previous_id", manifests.c.previous_id)
_by_tags = Index("ix_labox_manifests_tags", manifests.c.tags).ddl_if(dialect="postgresql")


@event.listens_for(manifests, "before_create")
def _add_index_options(*_: object, **__: object) -> None:
    # The options are added this late because naming a dialect imports it.
    has_previous = text("previous_id IS NOT NULL")
    _by_previous.kwargs.update(postgresql_where=has_previous, sqlite_where=has_previous)
    _by_tags.kwargs.update(postgresql_using="gin", postgresql_ops={"tags": "jsonb_path_ops"})


blobs = Table(
    "labox_blobs",
    metadata,
    # The key contains this id, so the primary key also makes keys unique across storages.
    Column("id", ID),
    Column("storage_name", _name(), nullable=False),
    Column("storage_key", _name(), nullable=False),
    Column("size", BigInteger, nullable=False),
    # This is the hash of an object that is one content, or NULL for a pack.
    Column("content_hash", _name(128)),
    # This is when a content last stopped referring to it. With none left, the grace starts then.
    Column("released_at", UtcDateTime),
    Column("damaged", Boolean, nullable=False),
    # `collect` inserts a tombstone for an orphan, so that a late writer cannot use its key.
    Column("tombstone", Boolean, nullable=False),
    PrimaryKeyConstraint("id", name="pk_labox_blobs"),
    Index("ix_labox_blobs_size_hash", "size", "content_hash"),
)

contents = Table(
    "labox_contents",
    metadata,
    Column("manifest_id", ID),
    Column("content_key", _name()),
    Column("position", Integer, nullable=False),
    Column("content_type", _name(), nullable=False),
    Column("content_encoding", _name()),
    Column("content_size", BigInteger, nullable=False),
    Column("content_hash", _name(128), nullable=False),
    Column("content_hash_algorithm", _name(32), nullable=False),
    Column("serializer_name", _name(), nullable=False),
    Column("storage_name", _name(), nullable=False),
    Column("blob_id", ID, nullable=False),
    Column("blob_offset", BigInteger, nullable=False),
    PrimaryKeyConstraint("manifest_id", "content_key", name="pk_labox_contents"),
    ForeignKeyConstraint(
        ["manifest_id"], [manifests.c.id], name="fk_labox_contents_manifest", ondelete="CASCADE"
    ),
    ForeignKeyConstraint(["blob_id"], [blobs.c.id], name="fk_labox_contents_blob"),
    Index("ix_labox_contents_blob_id", "blob_id"),
)
