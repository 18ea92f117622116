"""The checks that every storage must pass."""

from __future__ import annotations

import random
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from labox_orm.core import Buffer, MissingContentError, Storage, name_of

_LARGE = 17 * 1024 * 1024 + 1  # This is more than one part of a multipart upload.


def check_storage(storage: Storage) -> None:
    """Check that a storage keeps the promises of `Storage`.

    It writes about 35 MiB under a random prefix, and removes them again. Whether a write would
    survive a power cut is beyond it.

    Args:
        storage: The storage to check. Objects that it already has are left alone.

    Raises:
        AssertionError: With the promise that was broken, and how.

    Examples:
        >>> from labox_orm.builtin import MemoryStorage
        >>> from labox_orm.testing import check_storage
        >>> check_storage(MemoryStorage())
    """
    if not isinstance(storage, Storage):
        raise AssertionError(f"Expected an instance of Storage, not {storage!r:.80}.")
    for promise, check in _CHECKS.items():
        sandbox = _Sandbox(storage)
        try:
            check(sandbox)
        except Exception as error:
            found = error if isinstance(error, AssertionError) else f"it raised {error!r}"
            raise AssertionError(f"{storage!r} must {promise}, but {found}.") from error
        finally:
            sandbox.clean_up()


class _Sandbox:
    """A storage, and the keys that one check has used in it."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.root = uuid.uuid4().hex
        self._used: list[str] = []

    def key(self, folder: str = "00") -> str:
        self._used.append(key := f"{self.root}/{folder}/{uuid.uuid4().hex}.bin")
        return key

    def write(self, chunks: Iterable[Buffer], size: int | None = None, key: str = "") -> str:
        key = key or self.key()
        self.storage.write(key, iter(chunks), size=size, content_type="application/octet-stream")
        return key

    def listed(self, folder: str = "") -> list[str]:
        return sorted(self.storage.keys(f"{self.root}/{folder}"))

    def expect_stored(self, key: str, data: bytes) -> None:
        _expect("size()", self.storage.size(key), len(data))
        _expect("read()", self.storage.read(key, 0, len(data)), data)

    def clean_up(self) -> None:
        with suppress(Exception):
            self._used += [key for key in self.listed() if key.startswith(f"{self.root}/")]
        for key in set(self._used):
            with suppress(Exception):
                self.storage.delete(key)


def _expect(call: str, found: object, wanted: object) -> None:
    if type(found) is not type(wanted) or found != wanted:
        raise AssertionError(f"{call} gave {_brief(found)} instead of {_brief(wanted)}")


def _brief(value: object) -> str:
    if isinstance(value, bytes) and len(value) > 20:
        return f"{len(value)} bytes ({value[:8]!r}...)"
    return f"{value!r:.200}"


def _noise(size: int) -> bytes:
    return random.Random(size).randbytes(size)


def _round_trips(sandbox: _Sandbox) -> None:
    for data in (b"", b"\xff\x00\r\n\x1a", _noise(100_000)):
        sandbox.expect_stored(sandbox.write([data], len(data)), data)
    sandbox.expect_stored(sandbox.write([]), b"")
    sandbox.expect_stored(sandbox.write([b"a", b"", memoryview(b"-bc")[1:], b"d"]), b"abcd")


def _large_streams(sandbox: _Sandbox) -> None:
    data = _noise(_LARGE)
    view = memoryview(data)
    key = sandbox.write(view[start : start + 1_000_003] for start in range(0, _LARGE, 1_000_003))
    sandbox.expect_stored(key, data)


def _ranges(sandbox: _Sandbox) -> None:
    data = b"0123456789"
    key = sandbox.write([data], len(data))
    for start, end in ((0, 1), (3, 7), (9, 10), (4, 4), (0, 0), (7, 50), (10, 12), (20, 30)):
        wanted = data[start:end]
        _expect(f"read(key, {start}, {end})", sandbox.storage.read(key, start, end), wanted)
        buffer = bytearray(end - start)
        call = f"read_into(key, {start}, <{len(buffer)} bytes>)"
        _expect(call, sandbox.storage.read_into(key, start, memoryview(buffer)), len(wanted))
        _expect(call, bytes(buffer[: len(wanted)]), wanted)


def _absence(sandbox: _Sandbox) -> None:
    key = sandbox.key()
    _expect("size()", sandbox.storage.size(key), None)
    for method, last in (("read", 1), ("read_into", memoryview(bytearray(1)))):
        with suppress(MissingContentError, FileNotFoundError):
            getattr(sandbox.storage, method)(key, 0, last)
            raise AssertionError(f"{method}() did not raise MissingContentError")


def _deletes(sandbox: _Sandbox) -> None:
    gone, kept = sandbox.write([b"gone"]), sandbox.write([b"kept"])
    sandbox.storage.delete(gone)
    _expect("size() after delete()", sandbox.storage.size(gone), None)
    sandbox.storage.delete(gone)
    sandbox.storage.delete(sandbox.key("ff"))
    sandbox.expect_stored(kept, b"kept")


def _listings(sandbox: _Sandbox) -> None:
    _expect("keys() of an unused prefix", sandbox.listed(), [])
    keys = [sandbox.write([b"x"], key=sandbox.key(folder)) for folder in ("aa", "aa", "aab")]
    _expect("keys()", sandbox.listed(), sorted(keys))
    _expect("keys() of one folder", sandbox.listed("aa/"), sorted(keys[:2]))
    sandbox.storage.delete(keys.pop())
    keys.append(sandbox.write([b""]))
    _expect("keys() after more changes", sandbox.listed(), sorted(keys))


class _Interrupt(BaseException):
    """Stands in for a cancelled task, or Ctrl-C."""


def _failed_writes(sandbox: _Sandbox) -> None:
    def failing(size: int, error: BaseException) -> Iterator[bytes]:
        yield bytes(size)
        raise error

    for size, error in (
        (10, OSError("the source failed")),
        (10, _Interrupt()),
        (_LARGE, _Interrupt()),
    ):
        key = sandbox.key()
        try:
            sandbox.write(failing(size, error), key=key)
        except (Exception, _Interrupt) as raised:
            if raised is not error:
                raise AssertionError(f"write() raised {raised!r} instead of {error!r}") from raised
        else:
            raise AssertionError(f"write() swallowed {error!r}")
        _expect(f"after {error!r}, size()", sandbox.storage.size(key), None)
        _expect(f"after {error!r}, keys()", sandbox.listed(), [])


def _replacements(sandbox: _Sandbox) -> None:
    if not sandbox.storage.can_replace:
        return

    def replacing(key: str, old: bytes, new: bytes, *, fails: bool) -> Iterator[bytes]:
        yield new
        sandbox.expect_stored(key, old)  # Readers have the old object until the write ends.
        if fails:
            raise _Interrupt

    key = sandbox.write([old := b"old bytes"])
    for new in (_noise(100_000), b"new"):
        with suppress(_Interrupt):
            sandbox.write(replacing(key, old, new, fails=True), len(new), key)
        sandbox.expect_stored(key, old)
        sandbox.write(replacing(key, old, new, fails=False), len(new), key)
        sandbox.expect_stored(key, old := new)
        _expect("keys()", sandbox.listed(), [key])


def _threads(sandbox: _Sandbox) -> None:
    def work(number: int) -> None:
        data = _noise(20_000 + number)
        key = sandbox.write([data[:10_000], data[10_000:]], key=sandbox.key(f"0{number % 2}"))
        sandbox.expect_stored(key, data)
        _expect("read()", sandbox.storage.read(shared, number, number + 99), whole[number:][:99])

    shared = sandbox.write([whole := _noise(1000)])
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(16)))


_CHECKS: dict[str, Callable[[_Sandbox], object]] = {
    "have a permanent name": lambda sandbox: name_of(sandbox.storage),
    "give back what was written": _round_trips,
    "read ranges, cut short at the object's end": _ranges,
    "report an absent object": _absence,
    "delete one object, and take an absent one for deleted": _deletes,
    "list exactly the keys under a prefix": _listings,
    "take a large stream of unknown length": _large_streams,
    "pass on an error from the chunks, and publish nothing": _failed_writes,
    "replace an object in one step or not at all, as it sets can_replace": _replacements,
    "serve several threads at once": _threads,
}
