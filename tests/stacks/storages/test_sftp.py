import gc
import os
import socket
import threading
from contextlib import suppress

import pytest

from labox_orm import StorageError
from labox_orm.builtin import FsspecStorage
from tests.fixtures.app import Base, Run, add, stored
from tests.fixtures.databases import only_on
from tests.storages.common import KEY, put, stream

pytestmark = pytest.mark.parametrize("place", ["sftp"], indirect=True)


class Relay:
    """Stands between a storage and its server, to count connections and to break them."""

    def __init__(self, listener, port):
        self.clients, self.silenced, self.ended = [], [], threading.Semaphore(0)
        threading.Thread(target=self._accept, args=[listener, port], daemon=True).start()

    def hang_up(self):
        for client in self.clients:
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def fall_silent(self):
        self.silenced += self.clients

    def _accept(self, listener, port):
        with suppress(OSError):
            while True:
                self.clients.append(client := listener.accept()[0])
                server = socket.create_connection(("127.0.0.1", port))
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._copy, args=ends, daemon=True).start()

    def _copy(self, source, target):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError):
            while data := source.recv(65536):
                if source not in self.silenced:
                    target.sendall(data)
        if source in self.clients:
            self.ended.release()


@pytest.fixture
def relay(place, sftp_server):
    port, _ = sftp_server
    with socket.create_server(("127.0.0.1", 0)) as listener:
        place.url = place.url.replace(f":{port}/", f":{listener.getsockname()[1]}/")
        yield (relay := Relay(listener, port))
        relay.hang_up()


@only_on("sqlite")
def test_a_flush_of_many_objects_opens_four_connections(place, relay, engine):
    place.open(pack_threshold=0)
    Base.metadata.create_all(engine)
    add(engine, *(Run(id=n, raw=b"%d" % n) for n in range(40)))
    assert [stored(engine, Run.raw, n) for n in (0, 39)] == [b"0", b"39"]
    assert len(relay.clients) == 4


def test_a_write_may_take_its_chunks_from_the_same_storage(place):
    put(storage := place.open(), b"0123456789", key="source")
    stream(storage, (storage.read("source", n, n + 1) for n in range(10)))
    assert storage.read(KEY, 0, 99) == b"0123456789"


def test_a_connection_that_the_server_has_closed_is_opened_again(place, relay):
    storage = place.open()
    for _ in range(4):
        assert storage.size(KEY) is None
    relay.hang_up()
    put(storage, b"north")
    assert (storage.size(KEY), storage.read(KEY, 0, 9)) == (5, b"north")
    assert list(storage.keys("")) == [KEY]


def test_a_connection_that_has_fallen_silent_is_given_up(place, relay):
    put(storage := place.open(timeout=3), b"north")
    relay.fall_silent()
    assert [storage.size(KEY) for _ in range(4)] == [5] * 4


def test_a_write_that_loses_its_connection_publishes_nothing(place, relay):
    def chunks():
        yield b"north"
        relay.hang_up()
        yield b"south"

    with pytest.raises(StorageError, match="Could not write"):
        stream(storage := place.open(), chunks())
    assert storage.size(KEY) is None


def test_a_storage_that_is_dropped_closes_its_connection(place, relay):
    storage = FsspecStorage(place.url, **place.options)
    assert storage.size(KEY) is None
    del storage
    gc.collect()
    assert relay.ended.acquire(timeout=20)


def test_a_forked_child_has_connections_of_its_own(place):
    put(storage := place.open(), b"parent")
    if (child := os.fork()) == 0:
        try:
            put(storage, storage.read(KEY, 0, 6) + b", child", key="from/child")
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert {storage.read("from/child", 0, 99) for _ in range(4)} == {b"parent, child"}
