"""A file of 1 GiB through FastAPI under uvicorn, in a process of its own. Needs Linux."""

import http.client
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated

from fastapi import FastAPI, UploadFile
from fastapi.responses import FileResponse
from sqlalchemy.orm import Session

import labox_orm
from benchmarks.contenders import database, labox_entity
from benchmarks.timing import Comparison, Figure, Round
from labox_orm import FileRules, StorableFile

MIB = 2**20
SIZE = 1024 * MIB


def serve(folder, descriptor):
    import uvicorn

    from labox_orm.contrib.starlette import file_response

    labox_orm.configure(storage=folder / "blobs")
    row, app = labox_entity(Annotated[StorableFile, FileRules(max_size=SIZE)]), FastAPI()
    with database(Round(folder), row) as engine:

        @app.post("/{key}")
        def upload(key: int, file: UploadFile):
            with Session(engine) as session, session.begin():
                session.add(row(id=key, body=file))

        @app.get("/plain")
        def plain():
            return FileResponse(max(folder.rglob("*.*"), key=os.path.getsize))

        @app.get("/{key}")
        def ours(key: int):
            with Session(engine) as session:
                return file_response(session.get_one(row, key).body)

        uvicorn.run(app, fd=descriptor, log_level="warning")


@contextmanager
def _server():
    with tempfile.TemporaryDirectory() as folder, socket.create_server(("127.0.0.1", 0)) as door:
        command = [sys.executable, "-m", __name__, folder, str(door.fileno())]
        with subprocess.Popen(command, pass_fds=[door.fileno()]) as process:
            try:
                yield door.getsockname(), Path(f"/proc/{process.pid}")
            finally:
                process.terminate()


def _upload(address, key, size):
    def form():
        yield b'--b\r\nContent-Disposition: form-data; name="file"; filename="a.bin"\r\n\r\n'
        yield from (os.urandom(MIB) for _ in range(size // MIB))
        yield b"\r\n--b--\r\n"

    with closing(http.client.HTTPConnection(*address)) as client:
        client.request(
            "POST", f"/{key}", form(), {"Content-Type": "multipart/form-data; boundary=b"}
        )
        assert client.getresponse().status == 200


def _download(address, path, size=SIZE):
    buffer, start = bytearray(MIB), time.perf_counter()
    with closing(http.client.HTTPConnection(*address)) as client:
        client.request("GET", path)
        response = client.getresponse()
        assert sum(iter(lambda: response.readinto(buffer), 0)) == size
    return time.perf_counter() - start


def _added(process, work, *arguments):
    """Return the most MiB that the work adds to the server."""

    def status(name):
        return int(re.search(rf"{name}:\s*(\d+)", (process / "status").read_text())[1]) / 1024

    (process / "clear_refs").write_text("5")
    idle = status("VmRSS")
    work(*arguments)
    return status("VmHWM") - idle


def run():
    with _server() as (address, process):
        _upload(address, 0, MIB)
        _download(address, "/0", MIB)
        uploading = _added(process, _upload, address, 1, SIZE)
        serving = _added(process, _download, address, "/1")
        times = defaultdict(list)
        for _ in range(7):
            times["labox-orm"].append(_download(address, "/1"))
            times["Starlette's FileResponse"].append(_download(address, "/plain"))
    yield Comparison("Serving 1 GiB from a folder", times, 1.3)
    yield Figure("Memory that uploading it adds", uploading, "MiB", 100)
    yield Figure("Memory that serving it adds", serving, "MiB", 100)


if __name__ == "__main__":
    serve(Path(sys.argv[1]), int(sys.argv[2]))
