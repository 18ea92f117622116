"""Migrates the labox tables alone, beside whatever else the database holds."""

import logging
import os

from alembic import context
from sqlalchemy import NullPool, create_engine, make_url

from labox_orm import ManifestRecord

logging.basicConfig(format="%(message)s")
logging.getLogger("alembic.runtime.migration").setLevel(logging.INFO)

url = make_url(os.environ.get("LABOX_DATABASE_URL") or "sqlite:///labox.db")
if url.drivername == "postgresql":
    url = url.set(drivername="postgresql+psycopg")  # SQLAlchemy 2.0 would look for psycopg2


def migrate(**target):
    context.configure(
        **target,
        target_metadata=ManifestRecord.metadata,
        version_table="labox_alembic_version",
        include_name=lambda name, kind, parents: kind != "table",  # never another's tables
    )
    with context.begin_transaction():
        context.run_migrations()


if context.is_offline_mode():
    migrate(url=url, literal_binds=True)
else:
    with create_engine(url, poolclass=NullPool).connect() as connection:
        migrate(connection=connection)
