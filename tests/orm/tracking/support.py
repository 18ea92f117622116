import numpy as np
import pandas as pd
import plotly.graph_objects as go
from sqlalchemy import select
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

from labox_orm import StorableFile, StorableMixin, StorableModel, StorableType, StorableValue
from tests.fixtures.databases import only_on

on_sqlite = only_on("sqlite")

LARGE = 20_000
"""An array of so many numbers is opaque, but still loads writable."""


class Scan(StorableModel, class_id="7e57a11000000002", arbitrary_types_allowed=True):
    title: str
    pixels: np.ndarray


class Base(DeclarativeBase):
    pass


class Doc(StorableMixin, Base):
    __tablename__ = "docs"
    id: Mapped[int] = mapped_column(primary_key=True)
    frame = mapped_column(StorableType(pd.DataFrame))
    figure = mapped_column(StorableType(go.Figure))
    scan = mapped_column(StorableType(Scan))
    any_model = mapped_column(StorableType(StorableModel))
    holder = mapped_column(StorableType(StorableValue))
    untracked = mapped_column(StorableType(dict, track_changes=False))
    data = mapped_column(StorableType(dict))
    file = mapped_column(StorableType(StorableFile))


def all_stored(engine, attribute):
    """Read an attribute of every row that has it, in the order of their keys."""
    entity = attribute.class_
    with Session(engine) as session:
        query = select(attribute).where(attribute.is_not(None)).order_by(entity.id)
        return [ref.load(session) for ref in session.scalars(query).all()]
