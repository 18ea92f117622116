"""The Gapminder data that ships inside plotly (from gapminder.org)."""

import plotly.data
from models import Report
from plotly.graph_objects import Figure, Scatter

frame = plotly.data.gapminder()


def reports():
    return {name: report(name, rows) for name, rows in frame.groupby("country")}


def report(name, rows):
    years = rows["year"].tolist()
    return Report(
        continent=rows["continent"].iloc[0],
        life_expectancy=[list(row) for row in zip(years, rows["lifeExp"], strict=True)],
        population=rows["pop"].to_numpy(),
        chart=Figure(
            Scatter(x=years, y=rows["gdpPercap"].tolist()),
            layout={"title": f"GDP per person in {name}", "template": "none"},
        ),
    )
