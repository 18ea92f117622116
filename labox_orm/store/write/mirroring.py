"""Writing an object to a storage and to its mirror, side by side.

The bytes can be read only once. So the caller's thread writes the storage's copy, and hands each
chunk on through a short queue to a thread that writes the mirror's. If either fails, so does the
other, or its copy is removed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from tempfile import SpooledTemporaryFile
from threading import Semaphore

from labox_orm.core import Buffer, Storage, alongside
from labox_orm.store.failures import storage_error

_CHUNKS_AHEAD = 4
_SPOOL_SIZE = 8 * 1024 * 1024


class _Relay:
    def __init__(self) -> None:
        # The queue itself has no limit, so that closing never waits and Ctrl-C cannot prevent it.
        self._queue: SimpleQueue[Buffer | None] = SimpleQueue()
        self._room = Semaphore(_CHUNKS_AHEAD)
        self.is_complete = self._is_cut_off = self._has_ended = False
        self.failure: BaseException | None = None
        """What the receiving storage raised of its own accord."""

    def send(self, chunks: Iterable[Buffer]) -> Iterator[Buffer]:
        for chunk in chunks:
            if not self._has_ended:
                self._room.acquire()
                self._queue.put(chunk)
            if self.failure:
                raise self.failure
            yield chunk
        self.is_complete = True
        self.close()

    def close(self) -> None:
        self._queue.put(None)

    def receive(self, write: Callable[[Iterator[Buffer]], None]) -> bool:
        """Pass the chunks to `write`, and return whether it stored them."""
        try:
            write(self._received())
        except BaseException as error:
            self.failure = None if self._is_cut_off else error
            return False
        finally:
            self._has_ended = True
            self._room.release()
        return True

    def _received(self) -> Iterator[Buffer]:
        while (chunk := self._queue.get()) is not None:
            self._room.release()
            yield chunk
        if not self.is_complete:
            self._is_cut_off = True
            raise EOFError("the write of the first copy has failed")


def write_both(
    storage: Storage,
    mirror: Storage,
    key: str,
    chunks: Iterable[Buffer],
    size: int | None,
    content_type: str,
) -> None:
    first, second = (
        partial(copy.write, key, size=size, content_type=content_type) for copy in (storage, mirror)
    )
    relay, mirroring, is_written = _Relay(), None, False
    try:
        mirroring = alongside(partial(relay.receive, second))
        if mirroring is None:  # No thread starts while the interpreter exits.
            with SpooledTemporaryFile(_SPOOL_SIZE) as spool:
                for chunk in chunks:
                    spool.write(chunk)
                for write in (first, second):
                    spool.seek(0)
                    write(iter(partial(spool.read, _SPOOL_SIZE), b""))
                    is_written = True
            return
        try:
            first(sending := relay.send(chunks))
            is_written = True
            # A storage that knows the size may stop at the last byte, before the chunks end.
            if any(map(len, sending)) or not relay.is_complete:
                raise EOFError("it did not take all the bytes")
        except Exception:
            if relay.failure is None:
                raise
        finally:
            relay.close()
            mirroring.result()
        if isinstance(relay.failure, Exception):
            raise storage_error(relay.failure, mirror, f"The mirror of {storage!r}")
        if relay.failure:
            raise relay.failure
    except BaseException:
        relay.close()
        if mirroring:  # It is still under way if the wait for it was interrupted.
            mirroring.add_done_callback(lambda it: _remove(mirror, key) if it.result() else None)
        if is_written:
            _remove(storage, key)
        raise


def _remove(copy: Storage, key: str) -> None:
    with suppress(Exception):  # What stays is an orphan, which `collect` removes.
        copy.delete(key)
