"""Tables, JSON, progress and complaints. Stored text stays text, and secrets stay out."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

from rich import filesize
from rich.cells import cell_len
from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from labox_orm.storages import secrets_in
from labox_orm.upkeep import Progress as ProgressCallback

_VARIABLES = ("LABOX_DATABASE_URL", "LABOX_STORAGE_URL", "LABOX_MIRROR_URL", "AWS_ENDPOINT_URL")
_SECRET_VARIABLES = ("PGPASSWORD", "MYSQL_PWD", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_IN_A_URL = re.compile(r"(://[^\s:/]*:)\S*(?=@)")
_IN_AN_OPTION = re.compile(r"(?i)\b(\w*(?:password|passwd|pwd|secret|token)=)[^\s&;]+")
# This matches controls, surrogates, line breaks, and the marks that reverse the direction of text.
_UNSAFE = re.compile("[\0-\x1f\x7f-\x9f\ud800-\udfff\u2028-\u202e\u2066-\u2069]")
_MIN_LAST_COLUMN_WIDTH = 6

_secrets: set[str] = set()


def hide_secrets_of(arguments: Iterable[str]) -> None:
    """Start a run, whose complaints must not show the passwords that it was given."""
    _secrets.clear()
    for url in (*arguments, *(os.environ.get(name, "") for name in _VARIABLES)):
        hide(url)
    for name in _SECRET_VARIABLES:
        _secrets.update(secrets_in(os.environ.get(name), "secret"))


def hide(url: str) -> None:
    """Keep the secrets in this URL out of all later complaints."""
    _secrets.update(secrets_in(url.partition("?")[0]))
    for option in _IN_AN_OPTION.finditer(url):
        _secrets.update(secrets_in(option[0].partition("=")[2], "secret"))


def without_secrets(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        # Match whole words, since a password such as "postgres" also occurs inside other words.
        text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "***", text)
    return _IN_AN_OPTION.sub(r"\1***", _IN_A_URL.sub(r"\1***", text))


def printable(text: str) -> str:
    """Spell out what a terminal would obey, or what its encoding lacks."""
    text = _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def is_terminal() -> bool:
    return sys.stdout.isatty()


def say(line: str = "") -> None:
    print(printable(line))


def complain(message: str) -> None:
    print(printable(re.sub(r"\s*\n\s*", " ", without_secrets(message))), file=sys.stderr)


def print_json(data: object) -> None:
    def plain(value: object) -> str:
        if isinstance(value, datetime):
            return value.isoformat()
        return value.hex() if isinstance(value, bytes) else str(value)

    print(json.dumps(data, indent=2, default=plain))


def print_fields(fields: Mapping[str, Any]) -> None:
    width = max(map(len, fields)) + 2
    for name, value in fields.items():
        say(f"{_heading(name) + ':':{width}}{_cell(name, value)}")


def print_table(rows: Sequence[Mapping[str, Any]], *names: str) -> None:
    """Print a table on a terminal, and elsewhere lines of cells between tabs."""
    names = names or tuple(rows[0])
    cells = [[printable(_cell(name, row[name])) for name in names] for row in rows]
    if not is_terminal():
        for line in (map(_heading, names), *cells):
            print(*line, sep="\t")
        return
    console, table = Console(), Table(box=None, pad_edge=False)
    room = console.width - _MIN_LAST_COLUMN_WIDTH
    for name, column in zip(names, zip(*cells, strict=True), strict=True):
        # Columns stay on one line for as long as there is room, so that ids can be copied.
        room -= max(map(cell_len, (name, *column))) + 2
        justify: Any = "right" if isinstance(rows[0][name], int) else "left"
        table.add_column(_heading(name), justify=justify, overflow="fold", no_wrap=room >= 0)
    for line in cells:
        table.add_row(*map(Text, line))
    console.print(table)


def _heading(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _cell(name: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) and ("bytes" in name or "size" in name):
        return filesize.decimal(value)
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}Z"
    if isinstance(value, tuple):
        return ", ".join(value)
    if isinstance(value, dict):
        pairs = (f"{key}={json.dumps(it, ensure_ascii=False)}" for key, it in value.items())
        return " ".join(pairs)
    return str(value)


@contextmanager
def progress_bars() -> Iterator[ProgressCallback | None]:
    """Yield a callback that draws a bar for each step, or None if nobody would see it."""
    if not sys.stderr.isatty():
        yield None
        return
    console = Console(stderr=True)
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bars:

        def advance(step: str, done: int, total: int | None) -> None:
            if step not in tasks:
                tasks[step] = bars.add_task(escape(printable(step)), total=total)
            bars.update(tasks[step], completed=done, total=total)

        yield advance
