"""How to answer a request for a file, by RFC 9110, whatever the framework.

A file's only validator is its hash. It has no date, so the conditions that compare dates are
ignored, as the RFC says. Of several ranges that cannot be joined, the whole file is sent.
"""

from __future__ import annotations

import re
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

from labox_orm.core import StorageError, WrongTypeError, for_header, is_passive, type_name
from labox_orm.storables import StorableFile, etag_of, stream_file
from labox_orm.storages import content_disposition

# A hash is of the whole file, so only up to this size is all of it read for the sake of a range.
_MAX_CHECKED_FOR_RANGE = 1024 * 1024
_MAX_RANGES = 100
_RANGE = re.compile(r"([0-9]{0,40})-([0-9]{0,40})")
_ENTITY_TAG = re.compile(r'(W/)?("[^"]*")')
# The page gets an origin of its own, runs no script, and fetches nothing.
_SANDBOX = "sandbox; default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass
class Answer:
    status: int
    headers: dict[str, str]
    body: Generator[bytes, None, None] | None = None
    """It raises before its last piece if the bytes are damaged, and must be closed."""
    may_abort: bool = False
    """False if all of the body has been checked already."""


def check_file(file: object) -> None:
    if not isinstance(file, StorableFile):
        raise WrongTypeError(
            f"file_response() takes a StorableFile, not {type_name(type(file))}."
            + " Answer 404 where a row has no file." * (file is None)
        )


def answer(
    file: StorableFile, method: str, asked: Mapping[str, str], *, inline: bool, redirect: bool
) -> Answer:
    """Decide on the response, and read its first piece, so that a failure can still be a 500."""
    is_safe = is_passive(file.content_type)
    # A signed URL is good for GET alone, and a storage can add no sandbox.
    if redirect and method != "HEAD" and (is_safe or not inline) and (url := _url_of(file, inline)):
        return Answer(307 if method == "GET" else 303, {"Location": url, **_EMPTY})

    etag, size = f'"{etag_of(file)}"', file.size
    headers = {"ETag": etag, "Cache-Control": "private, no-cache"}
    # Under another method, the conditions were about what the handler has already done.
    if method in ("GET", "HEAD"):
        if "If-Match" in asked and not _matches(asked["If-Match"], etag, weakly=False):
            return Answer(412, {**_EMPTY})
        if _matches(asked.get("If-None-Match", ""), etag, weakly=True):
            return Answer(304, headers)

    status, span = 200, range(size)
    if method == "GET" and size and asked.get("If-Range", etag).strip() == etag:
        wanted = _span_of(asked.get("Range", ""), size)
        if wanted:
            status, span = 206, wanted
            headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{size}"
        elif wanted is not None:
            return Answer(416, {"Content-Range": f"bytes */{size}", **_EMPTY})
    headers |= {
        "Accept-Ranges": "bytes",
        "Content-Disposition": content_disposition(file.filename, inline=inline),
        "Content-Length": str(len(span)),
        "Content-Type": for_header(file.content_type),
        "X-Content-Type-Options": "nosniff",
    }
    if not is_safe:  # A sandbox would also stop the viewers of PDFs and videos.
        headers["Content-Security-Policy"] = _SANDBOX
    if method == "HEAD":
        return Answer(status, headers)
    body = _body(file, span)
    next(body)
    return Answer(status, headers, body, may_abort=size > _MAX_CHECKED_FOR_RANGE)


_EMPTY = {"Content-Length": "0", "Cache-Control": "no-store"}


def _body(file: StorableFile, span: range) -> Generator[bytes, None, None]:
    """Yield nothing once the first piece has been read, and then the pieces."""
    pieces: Any
    if file.size <= _MAX_CHECKED_FOR_RANGE:
        pieces = iter([file.read()[span.start : span.stop]])
    else:
        pieces = stream_file(file, span)
    first = list(islice(pieces, 1))
    yield b""
    yield first.pop()
    yield from pieces


def _url_of(file: StorableFile, inline: bool) -> str | None:
    with suppress(StorageError):  # If the storage has failed, reading the file will say so.
        url = file.url(inline=True) if inline else file.url()
        return url if url.startswith(("https://", "http://")) else None
    return None


def _matches(header: str, etag: str, *, weakly: bool) -> bool:
    tags = _ENTITY_TAG.findall(header)
    return header.strip() == "*" or any(it == etag and (weakly or not weak) for weak, it in tags)


def _span_of(header: str, size: int) -> range | None:
    """Return the offsets to send, which are none if all lie outside. None ignores the header."""
    unit, _, listed = header.partition("=")
    specs = [it for part in listed.split(",", _MAX_RANGES) if (it := part.strip(" \t"))]
    if unit.strip().lower() != "bytes" or not specs:
        return None
    spans = []
    for spec in specs:
        first, last = match.groups() if (match := _RANGE.fullmatch(spec)) else ("", "")
        if not (first or last) or (first and last and int(last) < int(first)):
            return None
        start = int(first) if first else max(size - int(last), 0)
        stop = min(int(last) + 1, size) if first and last else size
        spans += [(start, stop)] * (start < stop)
    if not spans:
        return range(0)
    start, stop = min(spans)
    for other_start, other_stop in sorted(spans):
        if other_start > stop:
            return None
        stop = max(stop, other_stop)
    return range(start, stop)
