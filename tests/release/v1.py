"""What the folder v1 holds. Release 1.0 wrote it, and it is never written again.

Change this file only as a user's own code might change. A later format gets a module and a folder
of its own.
"""

import enum
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from pathlib import Path, PurePosixPath
from typing import Annotated, Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import polars as pl
import pyarrow as pa
from pydantic import BaseModel, PrivateAttr, SecretStr
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from labox_orm import (
    Registry,
    StorableDataclass,
    StorableFile,
    StorableMixin,
    StorableModel,
    StorableSpec,
    StorableStream,
    StorableType,
    StorableValue,
)
from labox_orm.builtin import CsvSerializer, FileStorage, JsonStreamSerializer
from labox_orm.extra.imageio import Media

FOLDER = Path(__file__).with_suffix("")
MOMENT = datetime(2026, 10, 25, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris"))
GIF = bytes.fromhex("47494638396101000100800000ff00000000002c00000000010001000002024401003b")


def registry(folder, default="packed"):
    storages = [
        FileStorage(folder / "packed", name="packed"),
        FileStorage(folder / "loose", name="loose", pack_threshold=0),
    ]
    return Registry(storages=storages, default_storage=default)


class Color(enum.Enum):
    RED = "red"
    MIXED = (1, 2)


class Cat(BaseModel):
    name: str


class Dog(BaseModel):
    name: str


@dataclass
class Point(StorableDataclass, class_id="f0a20e00000000d1"):
    x: float
    y: tuple[int, ...]


class Survey(StorableModel, class_id="f0a20e00000000a1"):
    title: str
    fee: Decimal
    taken: datetime
    secret: SecretStr
    raw: bytes
    colors: list[Color]
    pets: list[Cat | Dog]
    by_day: dict[date, set[int]]
    counts: Annotated[list[list[int]], StorableSpec(serializer=CsvSerializer, storage="loose")]
    trace: np.ndarray
    points: Annotated[list[Point], StorableSpec(serializer=JsonStreamSerializer)]
    loose: Any
    note: str | None = None
    _seen: int = PrivateAttr(0)

    def storable_tags(self):
        return {"title": self.title, "報 告": 1.5, "done": True}


class Log(StorableModel, class_id="f0a20e00000000a2"):
    points: Annotated[Iterable[Point], StorableSpec(serializer=JsonStreamSerializer)]
    scans: list[StorableFile]


class Base(DeclarativeBase):
    pass


class Page(StorableMixin, Base):
    """Row 1 had the drafts 0, 1 and 2. Row 2 was given its ref. Row 3 was deleted."""

    __tablename__ = "pages"
    id: Mapped[int] = mapped_column(primary_key=True)
    text: Mapped[dict | None] = mapped_column(StorableType(dict, keep_versions=1))


def survey():
    loose = [
        *(float("nan"), 2**70, 1j, Fraction(1, 3), bytearray(b"\0"), UUID(int=1), (1, "a")),
        *(time(1, 2), timedelta(-1, 2, 3), datetime(2026, 1, 1, tzinfo=UTC), PurePosixPath("a/b")),
        *(frozenset({1}), deque([1], 2), OrderedDict(a=1), Counter("aab"), defaultdict(list)),
        *({"__labox__": "ref"}, {1: None}, np.float32(0.5), Point(1.0, ())),
    ]
    value = Survey(
        title="Zoë",
        fee="1.10",
        taken=MOMENT,
        secret="not a real one",
        raw=b"\xff\x00",
        colors=list(Color),
        pets=[Dog(name="a"), Cat(name="b")],
        by_day={date(2026, 1, 2): {3, 1}},
        counts=[[1, 2], []],
        trace=np.arange(3, dtype="<i2"),
        points=[Point(0.5, (1,))],
        loose=loose,
    )
    value._seen = 7
    return value


def frames():
    """A value for each of the Arrow and Parquet libraries."""
    times = pd.DatetimeIndex([MOMENT, MOMENT + timedelta(days=1)], name="when").as_unit("us")
    columns = {
        "n": pd.array([1, None], "Int64"),
        "x": [0.5, np.nan],
        "kind": pd.Categorical([2, 1], [2, 1, 3], ordered=True),
        "text": pd.array(["é", None], "string[python]"),
        "cells": [{"a": (1,)}, None],
    }
    frame = pd.DataFrame(columns, times)
    frame.columns = pd.Index(list(columns), dtype=object)
    kinds = pl.Series(["b", None], dtype=pl.Enum(["b", "a"]))
    return {
        "pandas": frame,
        "polars": pl.DataFrame({"n": [1, None], "kind": kinds, "lists": [[0.5], []]}),
        "pyarrow": pa.table({"n": [1, None], "kind": pa.array(["b", "b"]).dictionary_encode()}),
    }


def values():
    """By name, each value with the type that it was saved as."""
    array = np.asfortranarray(np.arange(6, dtype="<f4").reshape(2, 3))
    by_serializer = {
        "labox.bytes.value@v1": b"\xff\x00",
        "labox.csv@v1": [["007", 7, 7.0, True, None, 'a"\n'], [], [None]],
        "labox.imageio.media@v1": Media(GIF),
        "labox.iso8601@v1": MOMENT,
        "labox.json.value@v1": {"é": [1, 1.0, float("inf"), None]},
        "labox.msgpack.value@v1": {1: b"\xff"},
        "labox.numpy.npy@v1": array,
        "labox.plotly.value@v1": go.Figure(go.Bar(y=array[0]), layout={"template": {}}),
        "labox.bytes.stream@v1": [b"one run"],
        "labox.json.stream@v1": [{"a": 1}, "b"],
        "labox.msgpack.stream@v1": [{1: b"\xff"}, 2],
        "labox.numpy.npy.stream@v1": [array, array[0]],
    }
    for library, frame in frames().items():
        for kind in ("arrow", "parquet"):
            by_serializer[f"labox.{library}.{kind}.value@v1"] = frame
            by_serializer[f"labox.{library}.{kind}.stream@v1"] = [frame, frame[:1]]
    held = {
        name: (StorableStream if ".stream" in name else StorableValue)(value, name)
        for name, value in by_serializer.items()
    }
    file = StorableFile("a,b\r\n".encode("utf-16"), "résumé 報告.csv")
    held |= {
        "array": np.datetime64("2026-01-02") + np.arange(2),
        "model": survey(),
        "log": Log(points=[Point(1.0, (2, 3))], scans=[file, StorableFile(b"")]),
        "dataclass": Point(-0.0, (1, 2)),
        "file": file,
        "plain model": Cat(name="c"),
    }
    found = {name: (value, type(value)) for name, value in held.items()}
    return found | {"expression": ({1: [Dog(name="d")]}, dict[int, list[Dog]])}


def comparable(value):
    if isinstance(value, StorableStream):
        return list(value.value_stream)
    if isinstance(value, StorableValue):
        return [value.value]
    if isinstance(value, Log):
        return [list(value.points), [*map(comparable, value.scans)]]
    if isinstance(value, StorableFile):
        return [value.filename, value.content_type, value.read()]
    return value
