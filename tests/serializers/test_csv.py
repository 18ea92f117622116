import csv
import io
from math import inf, nan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labox_orm import SerializationError
from labox_orm.builtin import CsvSerializer
from labox_orm.testing import check_serializer
from tests.extra.support import refusal

CSV = CsvSerializer()
cells = st.none() | st.booleans() | st.integers() | st.floats() | st.text('",\r\n\0 1é') | st.text()


def test_types_come_back_without_a_schema():
    text = [
        "007",
        "NA",
        "",
        "null",
        "true",
        "1.5",
        'say "hi"',
        "a,b",
        "a\r\nb",
        "\ufeff",
        "x" * 10**6,
    ]
    ragged = [[], [None], [""], [None, None], [1, 2, 3], [], []]
    numbers = [1, 1.0, -0.0, nan, inf, -inf, 1e22, 2**70 + 1, True, False]
    check_serializer(CSV, [[], [[]], [[1, 2]], [text], ragged, [numbers]])


@given(st.lists(st.lists(cells, max_size=4), max_size=4))
def test_any_rows_come_back(rows):
    check_serializer(CSV, [rows])


def test_the_csv_module_reads_it():
    data = CSV.serialize([["a,b", 'c"\n'], [1, None]])
    assert data == b'"a,b","c""\n"\n1,\n'
    assert list(csv.reader(io.StringIO(data.decode()))) == [["a,b", 'c"\n'], ["1", ""]]


@pytest.mark.parametrize(
    "bad", [[1], b"x", np.float64(1), "\ud800", pytest.param(10**4299, id="long")]
)
def test_other_cells_are_refused_with_their_path(bad):
    assert "value[1][2]" in refusal(CSV, [[], [0, 0, bad]])


def test_only_lists_are_rows():
    assert "value[0] is of type tuple" in refusal(CSV, [(1, 2)])
    assert "value is of type str" in refusal(CSV, "a,b")


@pytest.mark.parametrize("data", [b"1,2", b"1,", b'"a\n', b'"a"b\n', b"word\n", b"\xff\n"])
def test_damaged_csv_is_reported(data):
    with pytest.raises(SerializationError, match="not valid CSV"):
        CSV.deserialize(data)
