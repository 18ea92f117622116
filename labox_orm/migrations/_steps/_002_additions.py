"""Version 2 only adds, so that no table is rewritten and release 1 can run until it is recorded."""

import sqlalchemy as sa
from alembic import op
from alembic.operations.ops import AddColumnOp, CreateIndexOp, CreateTableOp

MIN_CODE_VERSION = 2

Addition = AddColumnOp | CreateIndexOp | CreateTableOp


def additions() -> list[Addition]:
    """Return what this version adds. A column of an existing table is nullable, with no default."""
    name = sa.String(255).with_variant(sa.String(255, collation="utf8mb4_bin"), "mysql", "mariadb")
    names = ("schema_name", "table_name", "column_name")
    return [
        AddColumnOp("labox_blobs", sa.Column("mirrored", sa.Boolean)),
        CreateTableOp(
            "labox_referrers",
            [
                *(sa.Column(it, name) for it in names),
                sa.Column("key_names", sa.Text, nullable=False),
                sa.PrimaryKeyConstraint(*names, name="pk_labox_referrers"),
            ],
        ),
        AddColumnOp("labox_schema", sa.Column("server_run", sa.Text)),
        AddColumnOp("labox_schema", sa.Column("other_route", sa.Text)),
        # This stays last: where the schema row is missing, it shows that the step was finished.
        AddColumnOp("labox_schema", sa.Column("min_code_version", sa.Integer)),
    ]


def upgrade() -> None:
    for addition in additions():
        _apply(addition, undo=False)


def downgrade() -> None:
    # MySQL drops the index of a foreign key only together with its table.
    tables = {it.table_name for it in additions() if isinstance(it, CreateTableOp)}
    for addition in reversed(additions()):
        if isinstance(addition, CreateTableOp) or addition.table_name not in tables:
            _apply(addition, undo=True)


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
