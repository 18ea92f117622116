"""Small Python values as JSON data, with a tag on each that JSON has no form for.

This is for the loose values inside frames and figures: labels, `attrs` and cells of dtype object.
A tag is only ever looked up in the table below.
"""

from __future__ import annotations

import base64
import json
from collections.abc import Callable
from decimal import Decimal
from types import NoneType
from typing import Any
from uuid import UUID

from labox_orm.builtin._serializers import _iso8601
from labox_orm.builtin._serializers._plain import PlainFormat, descend
from labox_orm.builtin._serializers._refusals import wrong_type
from labox_orm.core import _catalog
from labox_orm.core._errors import SerializationError
from labox_orm.extra._zones import decode_zone, encode_zone

TAG = "__labox__"
SCALARS = PlainFormat(
    "Kept here are Python's own scalars and containers, dates and times, Decimal, UUID, NumPy "
    "arrays, and the scalars of NumPy and pandas.",
    scalars=frozenset([str, int, float, bool, NoneType]),
    keys=frozenset([str]),
)
_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), check_circular=False)
_CONTAINERS: dict[type, str] = {tuple: "tuple", set: "set", frozenset: "frozenset"}


def dumps(value: Any, path: str, parents: tuple[int, ...] = ()) -> str:
    return _ENCODER.encode(encode(value, path, parents))


def loads(text: str) -> Any:
    return decode(json.loads(text))


def encode(value: Any, path: str, parents: tuple[int, ...] = ()) -> Any:
    cls = type(value)
    if cls in SCALARS.scalars:
        SCALARS.check_scalar(value, path, SCALARS.scalars)
        return value
    if cls is dict:
        parents = descend(value, path, parents)
        pairs = [
            [
                encode(key, f"A key of {path}", parents),
                encode(item, f"{path}[{key!r:.60}]", parents),
            ]
            for key, item in value.items()
        ]
        plain = all(type(key) is str and key != TAG for key in value)
        return dict(pairs) if plain else {TAG: ["dict", *pairs]}
    if cls is list:
        return _items(value, path, descend(value, path, parents))
    if cls in _CONTAINERS:
        items = _items(value, path, descend(value, path, parents))
        # The order of a set differs between processes.
        return {
            TAG: [_CONTAINERS[cls], *(items if cls is tuple else sorted(items, key=json.dumps))]
        }
    return {TAG: _tagged(value, path, parents)}


def decode(data: Any) -> Any:
    if type(data) is list:
        return [decode(item) for item in data]
    if type(data) is not dict:
        return data
    if TAG not in data:
        return {key: decode(item) for key, item in data.items()}
    tag, *arguments = data[TAG]
    return _BUILDERS[tag](*[decode(argument) for argument in arguments])


def _items(values: Any, path: str, parents: tuple[int, ...]) -> list[Any]:
    return [
        item if type(item) is float else encode(item, f"{path}[{index}]", parents)
        for index, item in enumerate(values)
    ]


def _tagged(value: Any, path: str, parents: tuple[int, ...]) -> list[Any]:
    cls = type(value)
    if cls is bytes:
        return ["bytes", base64.b64encode(value).decode()]
    if cls is complex:
        return ["complex", value.real, value.imag]
    if cls is Decimal:
        return ["decimal", str(value)]
    if cls is UUID:
        return ["uuid", str(value)]
    if cls in _iso8601.Iso8601Serializer.types:
        return ["iso8601", _iso8601.to_text(value, path)]
    match _catalog.type_key(cls).split("."):
        case ["numpy", "ndarray"] if value.dtype == object:
            items = _items(value.flat, f"{path}.flat", descend(value, path, parents))
            return ["objects", list(value.shape), *items]
        case ["numpy", _]:
            try:
                return ["npy", base64.b64encode(b"".join(_npy().serialize(value))).decode()]
            except SerializationError as error:
                raise error._within(path) from None
        case ["pandas", "NAType"]:
            return ["NA"]
        case ["pandas", "NaTType"]:
            return ["NaT"]
        case ["pandas", "Timestamp"]:
            return [
                "timestamp",
                int(value.asm8.view("i8")),
                value.unit,
                encode_zone(value.tz, path),
            ]
        case ["pandas", "Timedelta"]:
            return ["timedelta", int(value.asm8.view("i8")), value.unit]
        case ["pandas", "Period"]:
            return ["period", value.ordinal, value.freqstr]
        case ["pandas", "Interval"]:
            return ["interval", *_items([value.left, value.right], path, parents), value.closed]
    raise wrong_type(value, path, SCALARS.takes)


def _npy() -> Any:
    return _catalog.serializer("labox.numpy.npy@v1")


def _pandas() -> Any:
    with _catalog.needs_extra("pandas"):
        import pandas
    return pandas


def numpy() -> Any:
    with _catalog.needs_extra("numpy"):
        import numpy
    return numpy


def _array(text: str) -> Any:
    value = _npy().deserialize(base64.b64decode(text))
    return value.copy("K") if type(value) is numpy().ndarray else value


def objects(shape: list[int], *items: Any) -> Any:
    return numpy().fromiter(items, object, len(items)).reshape(shape)


def _timestamp(ticks: int, unit: str, zone: Any) -> Any:
    naive = _pandas().Timestamp(numpy().datetime64(ticks, unit))
    return naive.tz_localize("UTC").tz_convert(decode_zone(zone)) if zone else naive


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda *pairs: dict(pairs),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "bytes": base64.b64decode,
    "complex": complex,
    "decimal": Decimal,
    "uuid": UUID,
    "iso8601": _iso8601.from_text,
    "objects": objects,
    "npy": _array,
    "NA": lambda: _pandas().NA,
    "NaT": lambda: _pandas().NaT,
    "timestamp": _timestamp,
    "timedelta": lambda ticks, unit: _pandas().Timedelta(numpy().timedelta64(ticks, unit)),
    "period": lambda ordinal, freq: _pandas().Period(ordinal=ordinal, freq=freq),
    "interval": lambda left, right, closed: _pandas().Interval(left, right, closed),
}
