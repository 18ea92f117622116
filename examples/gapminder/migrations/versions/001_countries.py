"""Add countries"""

import sqlalchemy as sa
from alembic import op

revision = "001"
down_revision = None


def upgrade():
    op.create_table(
        "gapminder_countries",
        sa.Column("name", sa.String(50), primary_key=True),
        sa.Column("continent", sa.String(50), nullable=False),
    )


def downgrade():
    op.drop_table("gapminder_countries")
