"""Bring the labox tables to version 2"""

import labox_orm.migrations

revision = "labox_002"
down_revision = "labox_001"


def upgrade():
    # First replace every process that runs release 1, which refuses version 2.
    labox_orm.migrations.upgrade(to=2, from_version=1)


def downgrade():
    labox_orm.migrations.downgrade(to=1, from_version=2)
