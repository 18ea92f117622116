"""Serving files with Flask."""

from __future__ import annotations

from flask import Response, current_app, request

from labox_orm.contrib.http import answer, check_file
from labox_orm.storables import StorableFile

__all__ = ["file_response"]


def file_response(file: StorableFile, *, inline: bool = False, redirect: bool = True) -> Response:
    """Return the response to the present request for a file, with ranges and safe headers.

    It goes on streaming after the session has closed.

    Args:
        file: The file.
        inline: Have browsers show it, and not save it. A page is shown in a sandbox.
        redirect: Send the client to a signed URL, where the storage has one.

    Raises:
        WrongTypeError: If `file` is something else, such as None.
        LaboxError: What `StorableFile.read` does, if its first bytes cannot be had.

    Examples:
        >>> from flask import Flask
        >>> from labox_orm.contrib.flask import file_response
        >>> app = Flask("lab")
        >>> @app.get("/counts")
        ... def counts():
        ...     return file_response(StorableFile(b"site,count", "counts.csv"))
        >>> app.test_client().get("/counts", headers={"Range": "bytes=5-"}).text
        'count'
    """
    check_file(file)
    found = answer(file, request.method, dict(request.headers), inline=inline, redirect=redirect)
    response = current_app.response_class(found.body or iter(()), found.status, found.headers)
    # Otherwise whatever looks at the response, such as a compressor, might gather all of it.
    response.direct_passthrough = True
    return response
