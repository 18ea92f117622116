import json
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import plotly.express as px
import plotly.graph_objects as go
import plotly.io as pio
import pytest
from plotly.subplots import make_subplots

from labox_orm import SerializationError
from labox_orm.extra.plotly import FigureSerializer
from labox_orm.testing import check_serializer
from tests.extra.support import refusal, reloaded, self_containing

FIGURES = FigureSerializer()
DATA = pd.DataFrame(
    {
        "year": [2000, 2001, 2000, 2001],
        "size": [1.5, 2.5, 3.5, 4.5],
        "place": ["a", "a", "é", "é"],
        "day": pd.date_range("2024", periods=4),
        "zoned": pd.date_range("2024", periods=4, tz="Europe/Paris"),
    }
)
MADE = {
    "line": lambda: px.line(DATA, x="day", y="year", color="place", hover_data=["size", "zoned"]),
    "animated": lambda: px.scatter(
        DATA, "zoned", "size", facet_col="place", animation_frame="year"
    ),
    "image": lambda: px.imshow(np.asfortranarray(np.arange(6.0).reshape(2, 3))),
    "sunburst": lambda: px.sunburst(DATA, path=["place", "year"], values="size"),
    "empty": go.Figure,
    "no template": lambda: go.Figure().update_layout(template=None),
    "by hand": lambda: go.Figure(
        go.Bar(x=[date(2024, 1, 1), datetime(2024, 1, 2)], y=(Decimal("1.10"), 2**70)),
        {"meta": {"pair": (1, np.int8(2))}, "xaxis": {"range": [DATA.day[0], DATA.zoned[1]]}},
    ),
}


@pytest.mark.parametrize("name", MADE)
def test_a_figure_comes_back_equal(name):
    figure = MADE[name]()
    check_serializer(FIGURES, [figure])
    assert reloaded(FIGURES, figure) == figure


def test_gaps_and_dtypes_come_back_through_strict_json():
    arrays = [np.array([1, np.nan], "f2"), np.array([2**60]), np.array([], "i4"), np.array([True])]
    arrays += [np.array([1, np.nan]), np.array(["NaT"], "M8[ns]"), [np.nan, np.inf, None]]
    figure = go.Figure([go.Scatter(y=array) for array in arrays])
    check_serializer(FIGURES, [figure])
    json.loads(FIGURES.serialize(figure), parse_constant=pytest.fail)


def test_a_loaded_figure_can_be_read_and_edited_and_still_validates():
    figure = MADE["animated"]()
    loaded = reloaded(FIGURES, figure)
    assert loaded.frames[1].data[1].y.tolist() == [4.5]
    assert loaded.layout.template.data.bar == figure.layout.template.data.bar
    for edited in (figure, loaded):
        edited.layout.xaxis2.title.text = "When"
        edited.layout.annotations[1].text = "Where"
        edited.update_traces(marker_size=3).add_bar(y=[1])
    assert loaded == figure
    with pytest.raises(ValueError, match="opacity"):
        loaded.data[0].opacity = 5


def test_plotly_reads_it_by_itself():
    theirs = pio.from_json(FIGURES.serialize(MADE["line"]()).decode())
    assert [(trace.name, trace.y) for trace in theirs.data] == [
        ("a", (2000, 2001)),
        ("é", (2000, 2001)),
    ]


@pytest.mark.parametrize(
    "bad", [object(), "\ud800", self_containing()], ids=["object", "text", "cycle"]
)
def test_what_cannot_be_kept_is_refused_with_its_path(bad):
    figure = go.Figure(layout={"meta": {"x": 1}})
    figure.layout.meta["x"] = bad
    assert "value['layout']['meta']['x']" in refusal(FIGURES, figure)


def test_other_values_and_damage_are_reported():
    assert "of type dict" in refusal(FIGURES, {"data": []})
    with pytest.raises(SerializationError, match="not valid Plotly JSON"):
        FIGURES.deserialize(b'{"data":[')


def test_a_loaded_figure_has_its_grid_of_subplots():
    specs = [[{"secondary_y": True}, None], [{"type": "scene"}, {"type": "domain"}]]
    figure = make_subplots(2, 2, specs=specs)
    loaded = reloaded(FIGURES, figure)
    assert FIGURES.serialize(loaded) == FIGURES.serialize(figure)
    for edited in (figure, loaded):
        edited.add_bar(y=[1], row=1, col=1, secondary_y=True).add_pie(values=[1], row=2, col=2)
    assert loaded == figure
    assert loaded.get_subplot(1, 2) is None


@pytest.mark.parametrize("name", ["animated", "pixels"])
def test_reading_or_copying_a_figure_does_not_change_its_bytes(name):
    figure = px.imshow(np.zeros((2, 2, 3), "u1")) if name == "pixels" else MADE[name]()
    before = FIGURES.serialize(figure)
    figure.to_json(), figure.layout.legend.title.font, figure.data[0].hoverlabel, go.Figure(figure)
    assert FIGURES.serialize(figure) == before


def test_a_property_that_plotly_does_not_know_still_loads():
    figure = go.Figure(layout={"dropped2": {"x": 1}}, _validate=False)
    assert reloaded(FIGURES, figure).to_dict()["layout"]["dropped2"] == {"x": 1}


def test_an_array_whose_dtype_has_metadata_is_refused():
    figure = go.Figure(layout={"meta": {"x": 1}})
    figure.layout.meta["x"] = np.zeros(1, np.dtype("f8", metadata={"unit": "m"}))
    assert "metadata" in refusal(FIGURES, figure)


def test_a_numpy_date_is_drawn_as_text_and_comes_back():
    figure = go.Figure(layout={"xaxis": {"tick0": np.datetime64("2024-01-02")}})
    assert json.loads(FIGURES.serialize(figure))["layout"]["xaxis"]["tick0"] == "2024-01-02"
    assert type(reloaded(FIGURES, figure).layout.xaxis.tick0) is np.datetime64
