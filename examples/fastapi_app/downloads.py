"""A `StorableFile` as an HTTP response."""

import re
from collections.abc import AsyncIterator, Mapping
from datetime import timedelta
from urllib.parse import quote

from fastapi import HTTPException, Response
from fastapi.responses import RedirectResponse, StreamingResponse

from labox_orm import StorableFile

CHUNK_SIZE = 1024 * 1024
ONE_RANGE = re.compile(r"bytes=([0-9]{0,20})-([0-9]{0,20})", re.IGNORECASE)


async def file_response(file: StorableFile, etag: str, asked: Mapping[str, str]) -> Response:
    """Redirect to a signed URL, or else send the bytes that the headers in `asked` ask for."""
    url = await file.aurl(expires=timedelta(minutes=5))
    if url.startswith(("https://", "http://")):  # a folder gives a file:// URL
        return RedirectResponse(url, headers={"Cache-Control": "no-store"})

    headers = {
        "Accept-Ranges": "bytes",
        "ETag": etag,
        # The name and the type came from a client, so no browser is to render the file.
        "Content-Disposition": attachment(file.filename or "download"),
        "Content-Type": file.content_type,
        "X-Content-Type-Options": "nosniff",
    }
    same_file = asked.get("If-Range", etag) == etag
    span = parse_range(asked.get("Range", ""), file.size) if same_file else None
    if span is None:
        return StreamingResponse(file, headers=headers | {"Content-Length": str(file.size)})
    if not span:
        raise HTTPException(416, headers={"Content-Range": f"bytes */{file.size}"})
    headers["Content-Length"] = str(len(span))
    headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{file.size}"
    return StreamingResponse(read_span(file, span), 206, headers)


def parse_range(header: str, size: int) -> range | None:
    """Return those of the offsets asked for that exist, or None to send the whole file.

    HTTP lets a server ignore the header, as is done here if it is malformed or has several ranges.
    """
    match = ONE_RANGE.fullmatch(header)
    first, last = match.groups() if match else ("", "")
    if first and not last:
        return range(int(first), size)
    if last and not first:
        return range(max(size - int(last), 0), size)
    if first and int(first) <= int(last):
        return range(int(first), min(int(last) + 1, size))
    return None


async def read_span(file: StorableFile, span: range) -> AsyncIterator[bytes]:
    async with file.aopen() as reader:
        await reader.seek(span.start)
        for offset in span[::CHUNK_SIZE]:
            yield await reader.read(min(CHUNK_SIZE, span.stop - offset))


def attachment(filename: str) -> str:
    """Return a Content-Disposition with the name, less its folders and control characters."""
    name = re.sub(r".*[/\\]", "", "".join(filter(str.isprintable, filename))) or "download"
    plain = re.sub(r"[^\w. -]", "_", name, flags=re.ASCII)
    return f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"
