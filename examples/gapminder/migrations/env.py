"""An ordinary environment: it knows nothing of labox-orm."""

from alembic import context
from models import Base
from settings import engine

with engine.connect() as connection:
    context.configure(connection, target_metadata=Base.metadata, version_table="gapminder_version")
    with context.begin_transaction():
        context.run_migrations()
