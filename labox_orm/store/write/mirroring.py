"""Writing an object to a storage and to its mirror, side by side.

The bytes can be read only once. So the caller's thread writes the storage's copy, and hands each
chunk on through a short queue to a thread that writes the mirror's. If either fails, so does the
other, or its copy is removed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from queue import Queue

from labox_orm.core import Buffer, Storage, alongside
from labox_orm.store.failures import storage_error

_CHUNKS_AHEAD = 4


class _Relay:
    def __init__(self) -> None:
        self._queue: Queue[Buffer | None] = Queue(_CHUNKS_AHEAD)
        self._is_complete = self._is_closed = self._is_drained = False
        self.failure: Exception | None = None
        """What the receiving storage raised of its own accord."""

    def send(self, chunks: Iterable[Buffer]) -> Iterator[Buffer]:
        for chunk in chunks:
            if self.failure:
                raise self.failure
            self._queue.put(chunk)
            yield chunk
        self._is_complete = True
        self.close()

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._queue.put(None)

    def receive(self, write: Callable[[Iterator[Buffer]], None]) -> bool:
        """Pass the chunks to `write`, and return whether it stored them."""
        try:
            write(self._received())
        except Exception as error:
            if self._is_complete or not self._is_drained:
                self.failure = error
            return False
        finally:
            while not self._is_drained:  # The sender must never wait on a full queue for good.
                self._is_drained = self._queue.get() is None
        return True

    def _received(self) -> Iterator[Buffer]:
        while (chunk := self._queue.get()) is not None:
            yield chunk
        self._is_drained = True
        if not self._is_complete:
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
    relay, written = _Relay(), []
    mirroring = alongside(partial(relay.receive, second))
    try:
        if mirroring is None:  # No thread starts while the interpreter exits.
            first(chunks := list(chunks))
            written.append(storage)
            second(chunks)
            return
        try:
            first(relay.send(chunks))
            written.append(storage)
        except Exception:
            if relay.failure is None:
                raise
        finally:
            relay.close()
            written += [mirror] * mirroring.result()
        if len(written) < 2:
            failure = relay.failure or EOFError(f"{storage!r} did not take all the bytes")
            raise storage_error(failure, mirror, f"The mirror of {storage!r}")
    except BaseException:
        for copy in written:
            with suppress(Exception):  # What stays is an orphan, which `collect` removes.
                copy.delete(key)
        raise
