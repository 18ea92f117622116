"""Telling the path of a file from the text of one, when a text column fills a file column.

The files need not be on this machine, so the form of the text counts too. A word such as "n/a" or
"example.com" passes for a path only in a column where most values do.
"""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

_LINE = re.compile(r'[^\0-\x1f<>"|{}]{1,1024}')
_EXTENSION = r"\.(?:[A-Za-z][A-Za-z0-9]{0,7}|7z|3gp)"
_FOLDER_AND_EXTENSION = re.compile(rf"[^\s/\\]*[/\\]\S.*{_EXTENSION}")
_FOLDER_OR_EXTENSION = re.compile(rf"\S*[/\\]\S*|(?:[/~]|[A-Za-z]:\\)\S.*|.*\S{_EXTENSION}")


def are_mostly_paths(texts: Sequence[str]) -> bool:
    return 2 * sum(is_path(text, among_paths=True) for text in texts) > len(texts)


def is_path(text: str, *, among_paths: bool) -> bool:
    form = _FOLDER_OR_EXTENSION if among_paths else _FOLDER_AND_EXTENSION
    text = text.rstrip(" ")  # CHAR columns are padded
    return bool(_LINE.fullmatch(text) and (form.fullmatch(text) or os.path.isfile(text)))
