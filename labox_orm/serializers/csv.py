"""CSV in which quotes mark text, so that types come back without a schema."""

from __future__ import annotations

import re
from types import NoneType
from typing import Any

from labox_orm.core import Serializer
from labox_orm.serializers.errors import VALUE, decoding, wrong_type
from labox_orm.serializers.plain_data import PlainFormat

_CELL = PlainFormat(
    "CSV keeps a list of rows, each a list of str, int, float, bool and None.",
    scalars=frozenset([str, int, float, bool, NoneType]),
    keys=frozenset(),
)
_WORDS = {"": None, "null": None, "true": True, "false": False}

# The csv module cannot say whether a field was quoted, and has a process-wide limit on its size.
_FIELD = re.compile(r'(?:"((?:[^"]++|"")*+)"|([^",\n]*+))([,\n])')


class CsvSerializer(Serializer[list[list[Any]]]):
    r"""Rows of str, int, float, bool and None. Every str is quoted, and nothing else is.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If the value is not a list of lists, or a cell has another type.

    Examples:
        >>> from labox_orm.builtin import CsvSerializer
        >>> CsvSerializer().serialize([["site", "count"], ["7", 7]])
        b'"site","count"\n"7",7\n'
        >>> CsvSerializer().deserialize(_)
        [['site', 'count'], ['7', 7]]
    """

    name = "labox.csv@v1"
    content_type = "text/csv"
    content_encoding = "utf-8"

    def serialize(self, value: list[list[Any]], /) -> bytes:
        if type(value) is not list:
            raise wrong_type(value, VALUE, _CELL.takes)
        return b"".join([_line(row, index) for index, row in enumerate(value)])

    def deserialize(self, data: bytes, /) -> list[list[Any]]:
        with decoding("CSV"):
            return _rows(data.decode())


def _line(row: list[Any], index: int) -> bytes:
    if type(row) is not list:
        raise wrong_type(row, VALUE.at(index), _CELL.takes)
    try:
        line = ",".join([_field(cell) for cell in row])
        # An empty line is an empty row, so a lone None needs a word.
        return f"{line or ('null' if row else '')}\n".encode()
    except ValueError:
        # Finding the path costs time, so it is done only now, for the message.
        for column, cell in enumerate(row):
            _CELL.check_scalar(cell, VALUE.at(index).at(column), _CELL.scalars)
        raise


def _field(cell: object) -> str:
    if type(cell) is str:
        return '"' + cell.replace('"', '""') + '"'
    if type(cell) is float or (type(cell) is int and _CELL.ints.start <= cell < _CELL.ints.stop):
        return repr(cell)
    if type(cell) is bool:
        return "true" if cell else "false"
    if cell is None:
        return ""
    raise ValueError("not a CSV value")


def _rows(text: str) -> list[list[Any]]:
    rows: list[list[Any]] = []
    row: list[Any] = []
    position = 0
    while field := _FIELD.match(text, position):
        quoted, bare, end = field.groups()
        if quoted is not None:
            row.append(quoted.replace('""', '"'))
        elif bare in _WORDS:
            if bare or row or end == ",":
                row.append(_WORDS[bare])
        else:
            row.append(int(bare) if bare.lstrip("-").isdigit() else float(bare))
        if end == "\n":
            rows.append(row)
            row = []
        position = field.end()
    if row or position < len(text):
        raise ValueError(f"row {len(rows)} is malformed or cut short")
    return rows
