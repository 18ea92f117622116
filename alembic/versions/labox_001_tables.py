"""Create the labox tables"""

import labox_orm.migrations

revision = "labox_001"
down_revision = None


def upgrade():
    labox_orm.migrations.upgrade(to=1)


def downgrade():
    labox_orm.migrations.downgrade(to=0)
