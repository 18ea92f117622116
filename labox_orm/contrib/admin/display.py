"""Stored values as HTML and as plain text. `Markup.format` escapes all that it is given."""

from __future__ import annotations

import json
import re

from markupsafe import Markup

from labox_orm.contrib.admin.values import Shown, size_text
from labox_orm.core import for_header, is_passive
from labox_orm.storables import StoredFile

_PICTURE = re.compile(r"image/(a?png|avif|bmp|gif|jpeg|webp)\b")
# A list has many rows, and a browser fetches each picture whole.
_MAX_LISTED_PICTURE = 1_000_000
_CODE = "max-height: 24em; overflow: auto; white-space: pre-wrap; overflow-wrap: anywhere"


def as_html(shown: Shown, url: str | None, *, in_full: bool) -> Markup:
    """`url` ends in the query to which a file's position is added. Without it, nothing links."""
    if shown.files:
        return Markup().join(
            _file(it, url and f"{url}{index}", in_full) for index, it in enumerate(shown.files)
        )
    html = Markup('<div class="text-muted">{}</div>').format(_line(shown))
    if shown.text:
        html += Markup('<pre class="border rounded p-2 m-0" style="{}">{}</pre>').format(
            _CODE, shown.text
        )
    return html


def as_text(shown: Shown) -> str:
    """Return what an export has: JSON, the names of files, or else the summary."""
    if shown.text:
        return json.dumps(json.loads(shown.text), ensure_ascii=False)
    names = ", ".join(it["filename"] or "file" for it in shown.files)
    # A spreadsheet would run a name that looks like a formula.
    return f"'{names}" if names.startswith(tuple("=+-@\t\r")) else names or _line(shown)


def _line(shown: Shown) -> str:
    return f"{shown.summary}. {shown.note}" if shown.note else shown.summary


def _file(file: StoredFile, url: str | None, in_full: bool) -> Markup:
    name, kind, size = file["filename"] or "file", for_header(file["content_type"]), file["size"]
    link = '<a href="{url}">{name}</a>' if url else "{name}"
    preview = ""
    if url and _PICTURE.match(kind) and (in_full or (size or 0) <= _MAX_LISTED_PICTURE):
        preview = '<img src="{url}&amp;inline=1" alt="" loading="lazy" class="{c}" style="{s}">'
    elif url and in_full and is_passive(kind) and kind.startswith(("audio/", "video/")):
        preview = '<{tag} src="{url}&amp;inline=1" controls class="{c}" style="{s}"></{tag}>'
    facts = '<small class="text-muted">{kind}, {size}</small>'
    return Markup(f'<div class="{"mb-2" * in_full}">{preview}{link} {facts}</div>').format(
        url=url,
        name=name,
        kind=kind,
        size=size_text(size or 0),
        tag=kind[:5],
        c="d-block rounded mb-1",
        s="max-width: 100%; max-height: 240px" if in_full else "max-width: 160px; max-height: 48px",
    )
