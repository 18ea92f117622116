"""Plotly figures, as the JSON that plotly.js draws.

What strict JSON has no form for, such as a tuple, an array or a date, is written as plotly.js is to
draw it. A list of patches under the key "labox" then brings back the exact value on loading.
"""

from __future__ import annotations

import base64
import math
from datetime import date, time
from decimal import Decimal
from functools import reduce
from typing import Any, TypeAlias

from pydantic_core import from_json, to_json

from labox_orm.codec import import_library, object_array
from labox_orm.core import Serializer, needs_extra, type_key
from labox_orm.extra import _literals
from labox_orm.serializers import VALUE, ValuePath, decoding, descend, wrong_type

with needs_extra("plotly"):
    from plotly._subplots import SubplotRef
    from plotly.graph_objects import Figure

__all__ = ["FigureSerializer"]

_GRID = "labox_grid"

_Keys: TypeAlias = tuple[str | int, ...]
_Patch: TypeAlias = tuple[_Keys, str, Any]
"""The path of a value, the kind of patch, and its argument."""

# The typed arrays of plotly.js, which has none for 64-bit ints.
_TYPED = ("|i1", "|u1", "<i2", "<u2", "<i4", "<u4", "<f4", "<f8")


class FigureSerializer(Serializer[Any]):
    """A `plotly.graph_objects.Figure`: its data, layout, frames and grid of subplots.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If the value is not exactly a `Figure`, or a property cannot be kept.

    Examples:
        >>> import plotly.graph_objects as go
        >>> manifest = save(session, go.Figure(go.Bar(y=[1, 2])))
        >>> load(session, manifest).data[0].y
        (1, 2)
    """

    name = "labox.plotly.value@v1"
    types = (Figure,)
    content_type = "application/vnd.plotly.v1+json"
    content_encoding = "utf-8"

    def serialize(self, value: Any, /) -> bytes:
        if type(value) is not Figure:
            raise wrong_type(value, VALUE, "FigureSerializer takes a plotly Figure.")
        # `to_dict` would narrow the dtypes of arrays.
        traces = [_type_last(trace._props) for trace in value.data]
        properties = {"data": traces, "layout": value.layout._props}
        if value.frames:
            properties["frames"] = [frame._props for frame in value.frames]
        patches: list[_Patch] = []
        document = _flatten(properties, (), patches)
        if value._grid_ref is not None:
            document[_GRID] = {"text": value._grid_str, "rows": value._grid_ref}
        return to_json(document | {"labox": patches})

    def deserialize(self, data: bytes, /) -> Any:
        with decoding("Plotly JSON"):
            document = from_json(data)
            _apply_patches(document, document.pop("labox", []))
            return _figure(document)


def _type_last(trace: dict[str, Any]) -> dict[str, Any]:
    """Put "type" last. Copying a figure does that to the original, and is not an edit."""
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
    for owner, properties in zip(
        (figure.layout, *figure.data, *figure.frames),
        (document["layout"], *document["data"], *frames),
        strict=True,
    ):
        owner._props.clear()
        owner._props.update(properties)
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


def _flatten(value: Any, keys: _Keys, patches: list[_Patch], parents: tuple[int, ...] = ()) -> Any:
    """Return the value as JSON data. Patches are added inner first, the order to apply them in."""
    cls = type(value)
    if _is_json_scalar(value):
        return value
    path = reduce(ValuePath.at, keys, VALUE)
    if cls is dict and all(type(key) is str and _is_json_scalar(key) for key in value):
        parents = descend(value, path, parents)
        return {key: _flatten(item, (*keys, key), patches, parents) for key, item in value.items()}
    if cls in (list, tuple):
        items = _items(value, keys, patches, descend(value, path, parents))
        if cls is tuple:
            patches.append((keys, "tuple", None))
        return items
    if type_key(cls) == "numpy.ndarray" and value.ndim and value.size and not value.dtype.metadata:
        if value.dtype.str in _TYPED:
            patches.append((keys, "typed", None))
            return {
                "dtype": value.dtype.str[1:],
                "bdata": base64.b64encode(value.tobytes()).decode(),
                "shape": ",".join(map(str, value.shape)),
            }
        if value.dtype.kind == "O":
            items = _items(value.tolist(), keys, patches, descend(value, path, parents))
            patches.append((keys, "objects", value.shape))
            return items
        if value.dtype.kind in "biuUM":
            items = (value.astype(str) if value.dtype.kind == "M" else value).tolist()
            items = _items(items, keys, patches, parents)
            patches.append((keys, "array", value.dtype.str))
            return items
    patches.append((keys, "literal", _literals.dumps(value, path)))
    return _drawn(value)


def _apply_patches(document: dict[str, Any], patches: list[_Patch]) -> None:
    for (*keys, last), kind, argument in patches:
        parent: Any = document
        for key in keys:
            parent = parent[key]
        parent[last] = _rebuilt(parent[last], kind, argument)


def _is_json_scalar(value: Any) -> bool:
    if type(value) is str:
        return value.isascii() or value.encode(errors="ignore").decode() == value
    if type(value) is float:
        return math.isfinite(value)
    return value is None or type(value) is bool or (type(value) is int and abs(value) < 2**64)


def _items(values: Any, keys: _Keys, patches: list[_Patch], parents: tuple[int, ...]) -> list[Any]:
    return [
        item if _is_json_scalar(item) else _flatten(item, (*keys, index), patches, parents)
        for index, item in enumerate(values)
    ]


def _drawn(value: Any) -> Any:
    """Return what plotly.js is to make of a value that only its patch keeps exactly."""
    if isinstance(value, date | time):
        return value.isoformat()
    if type_key(type(value)) == "numpy.datetime64":
        return str(value)
    if type(value).__module__ == "numpy":
        value = value.tolist()
    if isinstance(value, list):
        return [_drawn(item) for item in value]
    if isinstance(value, Decimal) and value.is_finite():
        value = float(value)
    if _is_json_scalar(value):
        return value
    return None if isinstance(value, float | Decimal | dict | set | frozenset) else str(value)


def _rebuilt(data: Any, kind: str, argument: Any) -> Any:
    if kind == "tuple":
        return tuple(data)
    if kind == "literal":
        return _literals.loads(argument)
    numpy = import_library("numpy")
    if kind == "typed":
        shape = [int(length) for length in data["shape"].split(",")]
        items = base64.b64decode(data["bdata"])
        array = numpy.frombuffer(items, "<" + data["dtype"]).reshape(shape)
    elif kind == "objects":
        for _ in argument[1:]:
            data = [item for row in data for item in row]
        array = object_array(argument, data)
    else:
        array = numpy.array(data, argument)
    array.flags.writeable = False  # Plotly keeps its arrays read-only.
    return array
