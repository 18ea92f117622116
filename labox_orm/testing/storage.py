"""The checks that every storage must pass."""

from __future__ import annotations

import random
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from labox_orm.core import Buffer, MissingContentError, Storage, name_of

_LARGE = 17 * 1024 * 1024 + 1  # more than one part of a multipart upload


def check_storage(storage: Storage) -> None:
    """Check that a storage keeps the promises of `Storage`, or raise `AssertionError`.

    It writes about 35 MiB under a random prefix, and removes them again. Whether a write would
    survive a power cut is beyond it.
    """
    if not isinstance(storage, Storage):
        raise AssertionError(f"Expected an instance of Storage, not {storage!r:.80}.")
    for promise, check in _CHECKS.items():
        trial = _Trial(storage)
        try:
            check(trial)
        except Exception as error:
            found = error if isinstance(error, AssertionError) else f"it raised {error!r}"
            raise AssertionError(f"{storage!r} must {promise}, but {found}.") from error
        finally:
            trial.clean_up()


class _Trial:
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


def _round_trips(trial: _Trial) -> None:
    for data in (b"", b"\xff\x00\r\n\x1a", _noise(100_000)):
        trial.expect_stored(trial.write([data], len(data)), data)
    trial.expect_stored(trial.write([]), b"")
    trial.expect_stored(trial.write([b"a", b"", memoryview(b"-bc")[1:], b"d"]), b"abcd")


def _large_streams(trial: _Trial) -> None:
    data = _noise(_LARGE)
    view = memoryview(data)
    key = trial.write(view[start : start + 1_000_003] for start in range(0, _LARGE, 1_000_003))
    trial.expect_stored(key, data)


def _ranges(trial: _Trial) -> None:
    data = b"0123456789"
    key = trial.write([data], len(data))
    for start, end in ((0, 1), (3, 7), (9, 10), (4, 4), (0, 0), (7, 50), (10, 12), (20, 30)):
        wanted = data[start:end]
        _expect(f"read(key, {start}, {end})", trial.storage.read(key, start, end), wanted)
        buffer = bytearray(end - start)
        call = f"read_into(key, {start}, <{len(buffer)} bytes>)"
        _expect(call, trial.storage.read_into(key, start, memoryview(buffer)), len(wanted))
        _expect(call, bytes(buffer[: len(wanted)]), wanted)


def _absence(trial: _Trial) -> None:
    key = trial.key()
    _expect("size()", trial.storage.size(key), None)
    for method, last in (("read", 1), ("read_into", memoryview(bytearray(1)))):
        with suppress(MissingContentError, FileNotFoundError):
            getattr(trial.storage, method)(key, 0, last)
            raise AssertionError(f"{method}() did not raise MissingContentError")


def _deletes(trial: _Trial) -> None:
    gone, kept = trial.write([b"gone"]), trial.write([b"kept"])
    trial.storage.delete(gone)
    _expect("size() after delete()", trial.storage.size(gone), None)
    trial.storage.delete(gone)
    trial.storage.delete(trial.key("ff"))
    trial.expect_stored(kept, b"kept")


def _listings(trial: _Trial) -> None:
    _expect("keys() of an unused prefix", trial.listed(), [])
    keys = [trial.write([b"x"], key=trial.key(folder)) for folder in ("aa", "aa", "aab")]
    _expect("keys()", trial.listed(), sorted(keys))
    _expect("keys() of one folder", trial.listed("aa/"), sorted(keys[:2]))
    trial.storage.delete(keys.pop())
    keys.append(trial.write([b""]))
    _expect("keys() after more changes", trial.listed(), sorted(keys))


class _Interrupt(BaseException):
    """Stands in for a cancelled task, or Ctrl-C."""


def _failed_writes(trial: _Trial) -> None:
    def failing(size: int, error: BaseException) -> Iterator[bytes]:
        yield bytes(size)
        raise error

    for size, error in (
        (10, OSError("the source failed")),
        (10, _Interrupt()),
        (_LARGE, _Interrupt()),
    ):
        key = trial.key()
        try:
            trial.write(failing(size, error), key=key)
        except (Exception, _Interrupt) as raised:
            if raised is not error:
                raise AssertionError(f"write() raised {raised!r} instead of {error!r}") from raised
        else:
            raise AssertionError(f"write() swallowed {error!r}")
        _expect(f"after {error!r}, size()", trial.storage.size(key), None)
        _expect(f"after {error!r}, keys()", trial.listed(), [])


def _threads(trial: _Trial) -> None:
    def work(number: int) -> None:
        data = _noise(20_000 + number)
        key = trial.write([data[:10_000], data[10_000:]], key=trial.key(f"0{number % 2}"))
        trial.expect_stored(key, data)
        _expect("read()", trial.storage.read(shared, number, number + 99), whole[number:][:99])

    shared = trial.write([whole := _noise(1000)])
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(16)))


_CHECKS: dict[str, Callable[[_Trial], object]] = {
    "have a permanent name": lambda trial: name_of(trial.storage),
    "give back what was written": _round_trips,
    "read ranges, cut short at the object's end": _ranges,
    "report an absent object": _absence,
    "delete one object, and take an absent one for deleted": _deletes,
    "list exactly the keys under a prefix": _listings,
    "take a large stream of unknown length": _large_streams,
    "pass on an error from the chunks, and publish nothing": _failed_writes,
    "serve several threads at once": _threads,
}
