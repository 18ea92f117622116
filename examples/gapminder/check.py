"""Load everything in a process that wrote none of it, and compare it with the source."""

import numpy as np
import pandas as pd
import source
from models import Country, Dataset
from settings import engine
from sqlalchemy import select
from sqlalchemy.orm import Session

from labox_orm import preload

with Session(engine) as session:
    countries = session.scalars(select(Country).options(preload(Country.report)))
    loaded = {country.name: country.report for country in countries}
    frame = session.get_one(Dataset, "gapminder").frame

for name, expected in source.reports().items():
    assert loaded[name].continent == expected.continent
    assert loaded[name].life_expectancy == expected.life_expectancy
    assert loaded[name].chart == expected.chart
    np.testing.assert_array_equal(loaded[name].population, expected.population, strict=True)
pd.testing.assert_frame_equal(frame, source.frame, check_exact=True)

print(f"5. A new process loads {len(loaded)} reports and the DataFrame. All equal the source.")
