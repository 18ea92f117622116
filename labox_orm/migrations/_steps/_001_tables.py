"""Version 1: manifests, contents, blobs and the schema row's table."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import mysql, postgresql

MYSQL = ("mysql", "mariadb")
ID = sa.Uuid().with_variant(sa.Uuid(native_uuid=False), *MYSQL)
TIME = sa.DateTime(timezone=True).with_variant(mysql.DATETIME(fsp=6), *MYSQL)


def name(length: int = 255) -> sa.String:
    return sa.String(length).with_variant(sa.String(length, collation="utf8mb4_bin"), *MYSQL)


def create_index(index: str, table: str, columns: list[str], **options: Any) -> None:
    dialect = op.get_context().dialect
    # MySQL, unlike MariaDB, has no CREATE INDEX IF NOT EXISTS.
    optional = getattr(dialect, "is_mariadb", True)
    op.create_index(op.f(index), table, columns, if_not_exists=optional, **options)


def upgrade() -> None:
    op.create_table(
        "labox_schema",
        sa.Column("id", sa.Integer, autoincrement=False),
        sa.Column("version", sa.Integer, nullable=False),
        sa.Column("database_id", ID, nullable=False),
        sa.Column("location", sa.Text, nullable=False),
        sa.Column("address", sa.Text),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_labox_schema")),
        if_not_exists=True,
    )

    op.create_table(
        "labox_manifests",
        sa.Column("id", ID),
        sa.Column("created_at", TIME, nullable=False),
        sa.Column("class_id", ID),
        sa.Column("unpacker_name", name(), nullable=False),
        sa.Column("tags", sa.JSON().with_variant(postgresql.JSONB(), "postgresql"), nullable=False),
        sa.Column("saved_for", name()),
        sa.Column("keep_versions", sa.Integer, nullable=False),
        sa.Column("previous_id", ID),
        sa.Column("unreferenced_at", TIME),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_labox_manifests")),
        if_not_exists=True,
    )
    create_index(
        "ix_labox_manifests_previous_id",
        "labox_manifests",
        ["previous_id"],
        postgresql_where=sa.text("previous_id IS NOT NULL"),
        sqlite_where=sa.text("previous_id IS NOT NULL"),
    )
    if op.get_context().dialect.name == "postgresql":
        create_index(
            "ix_labox_manifests_tags",
            "labox_manifests",
            ["tags"],
            postgresql_using="gin",
            postgresql_ops={"tags": "jsonb_path_ops"},
        )

    op.create_table(
        "labox_blobs",
        sa.Column("id", ID),
        sa.Column("storage_name", name(), nullable=False),
        sa.Column("storage_key", name(), nullable=False),
        sa.Column("size", sa.BigInteger, nullable=False),
        sa.Column("content_hash", name(128)),
        sa.Column("released_at", TIME),
        sa.Column("damaged", sa.Boolean, nullable=False),
        sa.Column("tombstone", sa.Boolean, nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_labox_blobs")),
        if_not_exists=True,
    )
    create_index("ix_labox_blobs_size_hash", "labox_blobs", ["size", "content_hash"])

    op.create_table(
        "labox_contents",
        sa.Column("manifest_id", ID),
        sa.Column("content_key", name()),
        sa.Column("position", sa.Integer, nullable=False),
        sa.Column("content_type", name(), nullable=False),
        sa.Column("content_encoding", name()),
        sa.Column("content_size", sa.BigInteger, nullable=False),
        sa.Column("content_hash", name(128), nullable=False),
        sa.Column("content_hash_algorithm", name(32), nullable=False),
        sa.Column("serializer_name", name(), nullable=False),
        sa.Column("storage_name", name(), nullable=False),
        sa.Column("blob_id", ID, nullable=False),
        sa.Column("blob_offset", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("manifest_id", "content_key", name=op.f("pk_labox_contents")),
        sa.ForeignKeyConstraint(
            ["manifest_id"],
            ["labox_manifests.id"],
            name=op.f("fk_labox_contents_manifest"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["blob_id"], ["labox_blobs.id"], name=op.f("fk_labox_contents_blob")
        ),
        if_not_exists=True,
    )
    create_index("ix_labox_contents_blob_id", "labox_contents", ["blob_id"])


def downgrade() -> None:
    for table in ("labox_contents", "labox_blobs", "labox_manifests", "labox_schema"):
        op.drop_table(table, if_exists=True)
