"""Version 2 only adds and relaxes, so that release 1 can run until it is recorded."""

import sqlalchemy as sa
from alembic import op
from alembic.operations.ops import AddColumnOp, CreateIndexOp, CreateTableOp

from labox_orm.migrations._steps._001_tables import ID, TIME, name

MIN_CODE_VERSION = 2

Addition = AddColumnOp | CreateIndexOp | CreateTableOp


def additions() -> list[Addition]:
    """Return what this version adds. A column of an existing table is nullable, with no default."""
    names = ("schema_name", "table_name", "column_name")
    return [
        AddColumnOp("labox_blobs", sa.Column("mirrored", sa.Boolean)),
        CreateTableOp(
            "labox_referrers",
            [
                *(sa.Column(it, name()) for it in names),
                sa.Column("key_names", sa.Text, nullable=False),
                sa.PrimaryKeyConstraint(*names, name="pk_labox_referrers"),
            ],
        ),
        CreateTableOp(
            "labox_uploads",
            [
                sa.Column("token_hash", name(64)),
                sa.Column("saved_for", name(), nullable=False),
                sa.Column("storage_name", name(), nullable=False),
                sa.Column("storage_key", name(), nullable=False),
                sa.Column("filename", name()),
                sa.Column("content_type", name(), nullable=False),
                sa.Column("size", sa.BigInteger, nullable=False),
                sa.Column("expires_at", TIME, nullable=False),
                sa.Column("used", sa.Boolean, nullable=False),
                sa.PrimaryKeyConstraint("token_hash", name="pk_labox_uploads"),
            ],
        ),
        AddColumnOp("labox_contents", sa.Column("inline_for", name())),
        AddColumnOp("labox_contents", sa.Column("inline_data", sa.LargeBinary(2**32 - 1))),
        AddColumnOp("labox_schema", sa.Column("server_run", sa.Text)),
        AddColumnOp("labox_schema", sa.Column("other_route", sa.Text)),
        # This stays last: where the schema row is missing, it shows that the step was finished.
        AddColumnOp("labox_schema", sa.Column("min_code_version", sa.Integer)),
    ]


def upgrade() -> None:
    _set_blob_nullable(True)
    for addition in additions():
        _apply(addition, undo=False)


def downgrade() -> None:
    # MySQL drops the index of a foreign key only together with its table.
    tables = {it.table_name for it in additions() if isinstance(it, CreateTableOp)}
    for addition in reversed(additions()):
        if isinstance(addition, CreateTableOp) or addition.table_name not in tables:
            _apply(addition, undo=True)
    _set_blob_nullable(False)


def _set_blob_nullable(nullable: bool) -> None:
    context, table = op.get_context(), "labox_contents"
    schema = op.get_bind().schema_for_object(sa.Table(table, sa.MetaData()))
    if not context.as_sql:
        columns = sa.inspect(op.get_bind()).get_columns(table, schema)
        if any(it["name"] == "blob_id" and it["nullable"] == nullable for it in columns):
            return
    if context.dialect.name != "sqlite":
        op.alter_column(table, "blob_id", nullable=nullable, existing_type=ID, schema=schema)
        return
    # SQLite copies the table. The setting lets it do so while a view names the table.
    op.execute("PRAGMA legacy_alter_table = ON")
    known = _contents_table(not nullable, schema) if context.as_sql else None
    with op.batch_alter_table(table, schema, copy_from=known) as batch:
        batch.alter_column("blob_id", nullable=nullable)
    op.execute("PRAGMA legacy_alter_table = OFF")


def _contents_table(nullable: bool, schema: str | None) -> sa.Table:
    """Describe the table of version 1, which an offline script cannot ask for."""
    return sa.Table(
        "labox_contents",
        sa.MetaData(),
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
        sa.Column("blob_id", ID, nullable=nullable),
        sa.Column("blob_offset", sa.BigInteger, nullable=False),
        sa.PrimaryKeyConstraint("manifest_id", "content_key", name="pk_labox_contents"),
        sa.ForeignKeyConstraint(
            ["manifest_id"],
            ["labox_manifests.id"],
            "fk_labox_contents_manifest",
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(["blob_id"], ["labox_blobs.id"], "fk_labox_contents_blob"),
        sa.Index("ix_labox_contents_blob_id", "blob_id"),
        schema=schema,
    )


def _apply(addition: Addition, *, undo: bool) -> None:
    """Make an addition or undo it, unless that has been done."""
    context = op.get_context()
    # Alembic 1.20 ignores `schema_translate_map` in ALTER TABLE.
    addition.schema = op.get_bind().schema_for_object(sa.Table(addition.table_name, sa.MetaData()))
    directive = addition.reverse() if undo else addition
    if context.as_sql:
        # SQLite and MySQL have no IF EXISTS for a column, so there the script fails instead.
        if context.dialect.name in ("postgresql", "mariadb"):
            setattr(directive, "if_exists" if undo else "if_not_exists", True)
    elif _exists(addition) != undo:
        return
    op.invoke(directive)


def _exists(addition: Addition) -> bool:
    inspector, table, schema = sa.inspect(op.get_bind()), addition.table_name, addition.schema
    if isinstance(addition, CreateTableOp):
        return inspector.has_table(table, schema)
    if isinstance(addition, CreateIndexOp):
        return inspector.has_index(table, str(addition.index_name), schema)
    return any(it["name"] == addition.column.name for it in inspector.get_columns(table, schema))
