"""Thread pools, and the bridges between blocking code and an event loop.

The library's logic is blocking code. There are two pools, and a forked child makes its own:

- The I/O pool runs `parallel_map`. Its tasks must never wait for another task, or the pool could
  fill up with waiters and deadlock.
- The caller pool runs `in_thread`, for coroutines, and `alongside`. Its tasks may wait for each
  other, so its size is only a safety limit.

A thread that `in_thread` started knows the coroutine that waits for it. `on_loop` sends work back
to that coroutine's loop, as reading a user's async iterable requires. If the coroutine is
cancelled, so is that work, and the thread stops at its next `stop_if_cancelled`.
"""

from __future__ import annotations

import asyncio
import contextvars
import os
import queue
import threading
import time
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Callable, Coroutine, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

IO_THREADS = 32


@cache
def _io_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(IO_THREADS, "labox-io")


@cache
def _caller_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1024, "labox-call")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_io_pool.cache_clear)
    os.register_at_fork(after_in_child=_caller_pool.cache_clear)


def submit(function: Callable[..., R], *args: Any) -> Future[R]:
    """Start a task that waits for no other task."""
    try:
        return _io_pool().submit(_context().run, function, *args)
    except RuntimeError:
        # Pools take no work once the interpreter is exiting, but an atexit hook may still commit.
        future: Future[R] = Future()
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)
        return future


def alongside(function: Callable[[], R]) -> Future[R] | None:
    """Start a task that any thread may wait for. None if the interpreter is exiting."""
    with suppress(RuntimeError):
        return _caller_pool().submit(_context().run, function)
    return None


def parallel_map(
    function: Callable[[T], R], items: Iterable[T], *, ahead: int = 2 * IO_THREADS
) -> Generator[R, None, None]:
    """Yield `function(item)` in order, with up to `ahead` calls under way.

    No call is still running when the generator ends, however it ends.
    """
    items = iter(items)
    first = list(islice(items, max(ahead, 2)))
    if len(first) == 1:
        yield function(first[0])
        return
    running = deque(submit(function, item) for item in first)
    try:
        while running:
            wait([running[0]])
            running.extend(submit(function, item) for item in islice(items, 1))
            yield running.popleft().result()
    finally:
        wait([future for future in running if not future.cancel()])


@dataclass
class _Caller:
    """The coroutine for which a worker thread is running."""

    loop: asyncio.AbstractEventLoop
    started: set[Future[Any]] = field(default_factory=set)
    cancelled: bool = False


_caller: contextvars.ContextVar[_Caller | None] = contextvars.ContextVar("caller", default=None)


def _context(caller: _Caller | None = None) -> contextvars.Context:
    """Return the context for a task, which has the application's variables, such as a trace's."""
    context = contextvars.copy_context()
    context.run(_caller.set, caller)
    return context


async def in_thread(function: Callable[..., R], *args: Any) -> R:
    """Run a blocking call while the event loop goes on."""
    caller = _Caller(asyncio.get_running_loop())
    try:
        return await asyncio.wrap_future(
            _caller_pool().submit(_context(caller).run, function, *args)
        )
    except asyncio.CancelledError:
        caller.cancelled = True
        for future in list(caller.started):
            future.cancel()
        raise


def stop_if_cancelled() -> None:
    """End a long blocking call whose coroutine no longer waits for it."""
    caller = _caller.get()
    if caller is not None and caller.cancelled:
        raise asyncio.CancelledError


def on_loop(coroutine: Coroutine[Any, Any, R]) -> Future[R]:
    """Start a coroutine from blocking code: on the loop that waits for it, or on a new one."""
    caller = _caller.get()
    if caller is None:
        future: Future[R] = Future()

        def run() -> None:
            try:
                future.set_result(asyncio.run(coroutine))
            except BaseException as error:
                future.set_exception(error)

        future.set_running_or_notify_cancel()
        threading.Thread(target=_context().run, args=[run], name="labox-loop", daemon=True).start()
        return future
    future = _context().run(asyncio.run_coroutine_threadsafe, coroutine, caller.loop)
    caller.started.add(future)
    if caller.cancelled:
        future.cancel()
    return future


def has_waiting_loop() -> bool:
    """Return whether this thread runs a call for a coroutine."""
    return _caller.get() is not None


def iterate(source: AsyncIterable[T]) -> Generator[T, None, None]:
    """Iterate over an async iterable from blocking code, never reading ahead."""
    handed: queue.SimpleQueue[tuple[T, Future[bool]] | None] = queue.SimpleQueue()

    # One task reads the whole stream, as a generator may keep a task group or a timeout open.
    async def pump() -> None:
        iterator = aiter(source)
        try:
            async for item in iterator:
                wanted: Future[bool] = Future()
                wanted.set_running_or_notify_cancel()
                handed.put((item, wanted))
                if not await asyncio.wrap_future(wanted):
                    return
        finally:
            if hasattr(iterator, "aclose"):
                await iterator.aclose()

    pumping = on_loop(pump())
    pumping.add_done_callback(lambda _: handed.put(None))
    while entry := handed.get():
        item, wanted = entry
        try:
            yield item
        except BaseException:
            wanted.set_result(False)
            raise
        wanted.set_result(True)
    pumping.result()


async def aiterate(source: Generator[T, None, None]) -> AsyncIterator[T]:
    """Iterate over a blocking generator without blocking the loop."""
    lock = threading.Lock()

    def take() -> list[T]:
        # Switching threads costs more than a small item, so batch the items of one millisecond.
        deadline = time.monotonic() + 0.001
        batch = []
        with lock:
            for item in source:
                batch.append(item)
                if time.monotonic() > deadline:
                    break
        return batch

    def close() -> None:
        with lock:
            source.close()

    try:
        while batch := await in_thread(take):
            for item in batch:
                yield item
    finally:
        # Closing waits for reads that are under way, so it too happens off the loop.
        with suppress(RuntimeError):
            _caller_pool().submit(close)
