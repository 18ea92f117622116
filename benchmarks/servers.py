"""The servers that benchmarks use, all on loopback."""

import asyncio
import multiprocessing
import uuid
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from tests.fixtures import servers
from tests.fixtures.databases import scratch_database
from tests.fixtures.s3 import client_for, seaweedfs_server

BUCKET = "labox"
DELAY = 0.020


def s3_server():
    return seaweedfs_server(BUCKET)


@contextmanager
def s3_prefix(endpoint):
    """Yield a new prefix in the bucket, and empty it afterwards."""
    prefix = uuid.uuid4().hex
    yield prefix
    client = client_for(endpoint)
    for page in client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix):
        if keys := [{"Key": found["Key"]} for found in page.get("Contents", ())]:
            client.delete_objects(Bucket=BUCKET, Delete={"Objects": keys})


@contextmanager
def postgres():
    """Yield the URL of a new database."""
    with servers.postgres(durable=True) as server, scratch_database(server) as url:
        yield url


@contextmanager
def mariadb():
    with servers.mariadb(durable=True) as server, scratch_database(server) as url:
        yield url


@contextmanager
def delayed(endpoint):
    """Yield the endpoint of a proxy that holds back each request, as a distant server would."""
    [port] = servers.free_ports(1)
    context = multiprocessing.get_context("spawn")
    ready = context.Event()
    process = context.Process(target=_serve, args=(port, urlsplit(endpoint).port, ready))
    process.start()
    try:
        if not ready.wait(60):
            raise RuntimeError("The proxy did not start.")
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()
        process.join()


def _serve(port, upstream_port, ready):
    async def connect(from_client, to_client):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", upstream_port)
        answered = True

        async def relay(source, target, is_request):
            nonlocal answered
            with suppress(ConnectionError):
                while data := await source.read(1024 * 1024):
                    # What a client sends after an answer starts a request. Being told to go on
                    # with the body is no answer, so asking for that costs no second delay.
                    if is_request and answered:
                        answered = False
                        await asyncio.sleep(DELAY)
                    elif not is_request and not data.startswith(b"HTTP/1.1 100"):
                        answered = True
                    target.write(data)
                    await target.drain()
            target.close()

        await asyncio.gather(
            relay(from_client, to_server, True), relay(from_server, to_client, False)
        )

    async def main():
        server = await asyncio.start_server(connect, "127.0.0.1", port, limit=1024 * 1024)
        ready.set()
        await server.serve_forever()

    asyncio.run(main())
