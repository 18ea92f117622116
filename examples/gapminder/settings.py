"""SQLite and a folder under ./output, unless LABOX_DATABASE_URL and LABOX_STORAGE_URL say else."""

import os
from pathlib import Path

from sqlalchemy import URL, create_engine, make_url

import labox_orm

HERE = Path(__file__).parent
OUTPUT = HERE / "output"
OUTPUT.mkdir(exist_ok=True)

default_url = URL.create("sqlite", database=str(OUTPUT / "app.db"))
url = make_url(os.environ.get("LABOX_DATABASE_URL") or default_url)
if url.drivername == "postgresql":
    url = url.set(drivername="postgresql+psycopg")  # SQLAlchemy 2.0 would look for psycopg2

engine = create_engine(url)
labox_orm.configure(storage=os.environ.get("LABOX_STORAGE_URL") or OUTPUT / "blobs")
