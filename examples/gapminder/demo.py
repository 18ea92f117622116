"""Give an existing table a storable column, fill it, query it, and read it back."""

import subprocess
import sys

import source
from alembic import command
from alembic.config import Config
from models import Country, Dataset
from settings import HERE, engine
from sqlalchemy import func, insert, select
from sqlalchemy.orm import Session

from labox_orm import ContentRecord, ManifestRecord

alembic = Config(HERE / "alembic.ini")


def start_as_the_old_application():
    command.upgrade(alembic, "001")
    countries = source.frame.rename(columns={"country": "name"})[["name", "continent"]]
    with engine.begin() as connection:
        if not connection.scalar(select(func.count(Country.name))):
            connection.execute(insert(Country), countries.drop_duplicates().to_dict("records"))
        count = connection.scalar(select(func.count(Country.name)))
    print(f"1. An application on {engine.name} has a table of {count} countries.")


def upgrade():
    command.upgrade(alembic, "head")
    print("2. `alembic upgrade head` gives it storable columns and the labox tables.")


def store():
    reports = source.reports()
    with Session(engine) as session:
        for country in session.scalars(select(Country)).all():
            country.report = reports[country.name]
        session.merge(Dataset(name="gapminder", frame=source.frame))
        session.commit()
    print(
        f"3. One commit stores {len(reports)} reports (CSV, array, figure)"
        f" and a DataFrame of {len(source.frame):,} rows."
    )


def find():
    long_lived = (
        select(Country.name)
        .join(Country.report_manifest)
        .where(ManifestRecord.has_tags(continent="Asia", long_lived=True))
        .order_by(Country.name)
    )
    large = (
        select(Dataset.name, ContentRecord.content_type, ContentRecord.content_size)
        .join(Dataset.frame_manifest)
        .join(ManifestRecord.contents)
        .where(ContentRecord.content_size > 10_000)
    )
    print("4. select() finds them without reading the storage.")
    with Session(engine) as session:
        print("   Tagged Asia and long-lived:", "; ".join(session.scalars(long_lived)))
        for name, content_type, size in session.execute(large):
            print(f"   Larger than 10 kB: {name}, {size / 1000:.0f} kB of {content_type}")


if __name__ == "__main__":
    start_as_the_old_application()
    upgrade()
    store()
    find()
    sys.stdout.flush()
    subprocess.run([sys.executable, HERE / "check.py"], check=True)
