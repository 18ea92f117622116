"""The application's models. Its first version had only a country's name and continent."""

from typing import Annotated

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure
from sqlalchemy import String
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from labox_orm import StorableMixin, StorableModel, StorableSpec, StorableType
from labox_orm.builtin import CsvSerializer
from labox_orm.extra.numpy import NpySerializer
from labox_orm.extra.plotly import FigureSerializer


class Report(StorableModel, class_id="6a9d41c7e2b0"):
    continent: str
    life_expectancy: Annotated[list[list[int | float]], StorableSpec(serializer=CsvSerializer)]
    population: Annotated[np.ndarray, StorableSpec(serializer=NpySerializer)]
    chart: Annotated[Figure, StorableSpec(serializer=FigureSerializer)]

    def storable_tags(self):
        _, latest = self.life_expectancy[-1]
        return {"continent": self.continent, "long_lived": latest >= 80}


class Base(DeclarativeBase):
    pass


class Country(StorableMixin, Base):
    __tablename__ = "gapminder_countries"

    name: Mapped[str] = mapped_column(String(50), primary_key=True)
    continent: Mapped[str] = mapped_column(String(50))
    report: Mapped[Report | None] = mapped_column(StorableType(Report))


class Dataset(StorableMixin, Base):
    __tablename__ = "gapminder_datasets"

    name: Mapped[str] = mapped_column(String(50), primary_key=True)
    frame: Mapped[pd.DataFrame] = mapped_column(StorableType(pd.DataFrame))
