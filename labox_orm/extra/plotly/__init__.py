"""Plotly figures, as the JSON that plotly.js draws."""

from __future__ import annotations

from typing import Any

from pydantic_core import from_json, to_json

from labox_orm.builtin._serializers._refusals import decoding, wrong_type
from labox_orm.core._catalog import needs_extra
from labox_orm.core._serializer import Serializer
from labox_orm.extra.plotly._properties import Patch, flatten, restore

with needs_extra("plotly"):
    from plotly.graph_objects import Figure

__all__ = ["FigureSerializer"]


class FigureSerializer(Serializer[Any]):
    """A `plotly.graph_objects.Figure`: its data, layout and frames, and its arrays' dtypes."""

    name = "labox.plotly.value@v1"
    types = (Figure,)
    content_type = "application/vnd.plotly.v1+json"
    content_encoding = "utf-8"

    def serialize(self, value: Any, /) -> bytes:
        if type(value) is not Figure:
            raise wrong_type(value, "value", "FigureSerializer takes a plotly Figure.")
        # Not `to_dict`, which narrows the dtypes of arrays.
        properties = {"data": [trace._props for trace in value.data], "layout": value.layout._props}
        if value.frames:
            properties["frames"] = [frame._props for frame in value.frames]
        patches: list[Patch] = []
        document = flatten(properties, (), patches)
        return to_json(document | {"labox": patches})

    def deserialize(self, data: bytes, /) -> Any:
        with decoding("Plotly JSON"):
            document = from_json(data)
            restore(document, document.pop("labox", []))
            return _figure(document)


def _figure(document: dict[str, Any]) -> Figure:
    """Build an empty figure of the right outline, and put the properties in as they were.

    The constructor would validate them again. That is slow, coerces some values, adds the default
    template, and rejects whatever a later version of plotly has dropped.
    """
    frames = document.get("frames", [])
    figure = Figure(**_outline(document), frames=[_outline(frame) for frame in frames])
    figure.layout._compound_props.pop("template", None)
    for part, properties in zip(
        (figure.layout, *figure.data, *figure.frames),
        (document["layout"], *document["data"], *frames),
        strict=True,
    ):
        part._props.clear()
        part._props.update(properties)
    return figure


def _outline(document: dict[str, Any]) -> dict[str, Any]:
    """Return what plotly must be told of: the traces, and numbered subplots such as `xaxis2`."""
    return {
        "data": [{"type": trace["type"]} for trace in document.get("data", [])],
        "layout": {key: {} for key in document.get("layout", {}) if key[-1].isdigit()},
    }
