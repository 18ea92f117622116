"""An error about a part of a value has the keys that lead to it."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go
import polars as pl
import pyarrow as pa
import pytest
from sqlalchemy.orm import Session

from labox_orm import SerializationError, StorableStream, StorableValue, save
from labox_orm.builtin import CsvSerializer
from labox_orm.extra.msgpack import MsgPackSerializer


@pytest.fixture
def backend():
    return "sqlite"


@pytest.mark.parametrize(
    ("value", "path"),
    [
        (StorableValue({"a": [0, (1,)]}), ("a", 1)),
        (StorableValue({"a": ["\ud800"]}), ("a", 0)),
        (StorableValue({"a": {1: 0}}), ("a", 1, "[key]")),
        (StorableValue({None: [2**64]}, MsgPackSerializer), ("None", 0)),
        (StorableValue([[1], [2, b""]], CsvSerializer), (1, 1)),
        (StorableValue(np.array([{}])), ()),
        (StorableValue(pd.DataFrame({"x": [1, {"k": object()}]})), ("x", 1, "k")),
        (StorableValue(pd.DataFrame({7: np.ones(1, np.longdouble)})), (7,)),
        (StorableValue(pl.DataFrame({"x": pl.Series([object()], dtype=pl.Object)})), ("x",)),
        (StorableValue(pa.table({"x": pa.array([b"\xff"]).view(pa.string())})), ("x",)),
        (StorableValue(go.Figure(layout={"meta": {"x": object()}})), ("layout", "meta", "x")),
        (StorableStream([{}, {"a": set()}]), (1, "a")),
        (StorableStream([b"", "text"]), (1,)),
        (StorableStream([np.ones(1), [1]]), (1,)),
        (StorableStream([pd.DataFrame({"x": [object()]})]), (0, "x", 0)),
    ],
    ids=lambda it: str(it) if isinstance(it, tuple) else "",
)
def test_a_refusal_has_the_path(app, value, path):
    with Session(app) as session, pytest.raises(SerializationError) as raised:
        save(session, value)
    assert raised.value.path == path
