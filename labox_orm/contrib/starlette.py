"""Serving files with Starlette and FastAPI."""

from __future__ import annotations

import asyncio
from collections.abc import Generator
from functools import partial

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from labox_orm.contrib.http import answer, check_file
from labox_orm.core import in_thread
from labox_orm.storables import StorableFile

__all__ = ["file_response"]


def file_response(file: StorableFile, *, inline: bool = False, redirect: bool = True) -> Response:
    """Return the response to a request for a file, with ranges, conditions and safe headers.

    It needs no session, and reads in a thread. Headers that you set on it replace its own.

    Args:
        file: The file.
        inline: Have browsers show it, and not save it. A page is shown in a sandbox.
        redirect: Send the client to a signed URL, where the storage has one.

    Raises:
        WrongTypeError: If `file` is something else, such as None.

    Examples:
        >>> from fastapi import FastAPI
        >>> from fastapi.testclient import TestClient
        >>> from labox_orm.contrib.starlette import file_response
        >>> app = FastAPI()
        >>> @app.get("/counts")
        ... def counts():
        ...     return file_response(StorableFile(b"site,count", "counts.csv"))
        >>> TestClient(app).get("/counts", headers={"Range": "bytes=5-"}).text
        'count'
    """
    check_file(file)
    return _FileResponse(file, inline, redirect)


class _FileResponse(Response):
    def __init__(self, file: StorableFile, inline: bool, redirect: bool) -> None:
        super().__init__()
        del self.headers["Content-Length"]
        self._answer = partial(answer, file, inline=inline, redirect=redirect)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        sending = asyncio.ensure_future(self._send(scope, send))
        leaving = asyncio.ensure_future(_disconnect(receive))
        try:
            await asyncio.wait([sending, leaving], return_when=asyncio.FIRST_COMPLETED)
        finally:
            sending.cancel()
            leaving.cancel()
            await asyncio.wait([sending, leaving])
        if not sending.cancelled():
            sending.result()
        if self.background is not None:
            await self.background()

    async def _send(self, scope: Scope, send: Send) -> None:
        # A header that is sent twice means the same as its values with a comma between.
        headers = Headers(scope=scope)
        asked = {it.title(): ", ".join(headers.getlist(it)) for it in headers}
        found = await in_thread(self._answer, scope["method"], asked)
        if found.may_abort:
            # This keeps GZipMiddleware from dropping the length. Behind a BaseHTTPMiddleware,
            # which ends a failed body as if it were whole, only the length shows an abort.
            found.headers["Content-Encoding"] = "identity"
        own = self.raw_headers
        if "Location" in found.headers:  # A cache must not keep a URL beyond its signature.
            own = [it for it in own if it[0] != b"cache-control"]
        ours = [(name.lower().encode(), value.encode()) for name, value in found.headers.items()]
        merged = [*(it for it in ours if it[0] not in dict(own)), *own]
        await send({"type": "http.response.start", "status": found.status, "headers": merged})
        while found.body and (piece := await in_thread(_next, found.body)):
            await send({"type": "http.response.body", "body": piece, "more_body": True})
        await send({"type": "http.response.body"})


def _next(pieces: Generator[bytes, None, None]) -> bytes:
    return next(pieces, b"")


async def _disconnect(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
