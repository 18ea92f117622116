"""Plotly figures, as the JSON that plotly.js draws."""

from __future__ import annotations

from typing import Any

from pydantic_core import from_json, to_json

from labox_orm.core import Serializer, needs_extra
from labox_orm.extra.plotly._properties import Patch, flatten, restore
from labox_orm.serializers import VALUE, decoding, wrong_type

with needs_extra("plotly"):
    from plotly._subplots import SubplotRef
    from plotly.graph_objects import Figure

__all__ = ["FigureSerializer"]

_GRID = "labox_grid"


class FigureSerializer(Serializer[Any]):
    """A `plotly.graph_objects.Figure`: its data, layout, frames and grid of subplots."""

    name = "labox.plotly.value@v1"
    types = (Figure,)
    content_type = "application/vnd.plotly.v1+json"
    content_encoding = "utf-8"

    def serialize(self, value: Any, /) -> bytes:
        if type(value) is not Figure:
            raise wrong_type(value, VALUE, "FigureSerializer takes a plotly Figure.")
        # Not `to_dict`, which narrows the dtypes of arrays.
        traces = [_type_last(trace._props) for trace in value.data]
        properties = {"data": traces, "layout": value.layout._props}
        if value.frames:
            properties["frames"] = [frame._props for frame in value.frames]
        patches: list[Patch] = []
        document = flatten(properties, (), patches)
        if value._grid_ref is not None:
            document[_GRID] = {"text": value._grid_str, "rows": value._grid_ref}
        return to_json(document | {"labox": patches})

    def deserialize(self, data: bytes, /) -> Any:
        with decoding("Plotly JSON"):
            document = from_json(data)
            restore(document, document.pop("labox", []))
            return _figure(document)


def _type_last(trace: dict[str, Any]) -> dict[str, Any]:
    """Order the keys as copying a figure does to its original, which must not pass for an edit."""
    return dict(sorted(trace.items(), key=lambda item: item[0] == "type"))


def _figure(document: dict[str, Any]) -> Figure:
    """Build an empty figure of the right outline, and put the properties in as they were.

    The constructor would validate them again. That is slow, coerces some values, adds the default
    template, and rejects whatever a later version of plotly has dropped.
    """
    frames = document.get("frames", [])
    outlines = [_outline(frame) for frame in frames]
    figure = Figure(**_outline(document), frames=outlines, skip_invalid=True)
    figure.layout._compound_props.pop("template", None)
    for part, properties in zip(
        (figure.layout, *figure.data, *figure.frames),
        (document["layout"], *document["data"], *frames),
        strict=True,
    ):
        part._props.clear()
        part._props.update(properties)
    if grid := document.get(_GRID):
        figure._grid_str = grid["text"]
        figure._grid_ref = [[cell and _subplots(cell) for cell in row] for row in grid["rows"]]
    return figure


def _subplots(cell: list[Any]) -> tuple[SubplotRef, ...]:
    return tuple(SubplotRef(kind, tuple(keys), options) for kind, keys, options in cell)


def _outline(document: dict[str, Any]) -> dict[str, Any]:
    """Return what plotly must be told of: the traces, and numbered subplots such as `xaxis2`."""
    return {
        "data": [{"type": trace["type"]} for trace in document.get("data", [])],
        "layout": {key: {} for key in document.get("layout", {}) if key[-1].isdigit()},
    }
