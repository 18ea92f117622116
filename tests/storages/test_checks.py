import threading
from contextlib import suppress

import pytest

from labox_orm.builtin import MemoryStorage
from labox_orm.testing import check_storage


class ChangesLineEnds(MemoryStorage):
    promise = "give back what was written"

    def read(self, key, start, end):
        return super().read(key, start, end).replace(b"\r\n", b"\n")


class TakesAnEmptyRangeForAll(MemoryStorage):
    promise = r"read ranges.*read\(key, 4, 4\)"

    def read(self, key, start, end):
        return super().read(key, *((start, end) if start < end else (0, 99)))


class RaisesKeyError(MemoryStorage):
    promise = "report an absent object, but it raised KeyError"

    def read(self, key, start, end):
        return self._objects[key][start:end]


class DeletesOnlyOnce(MemoryStorage):
    promise = "take an absent one for deleted"

    def delete(self, key):
        del self._objects[key]


class ListsNeighbours(MemoryStorage):
    promise = "list exactly the keys"

    def keys(self, prefix):
        return super().keys(prefix.partition("/")[0] + "/")


class PublishesWhenInterrupted(MemoryStorage):
    promise = "publish nothing"

    def write(self, key, chunks, **details):
        self._objects[key] = b""
        try:
            super().write(key, chunks, **details)
        except Exception:
            self.delete(key)
            raise


class SwallowsErrors(MemoryStorage):
    promise = "swallowed OSError"

    def write(self, key, chunks, **details):
        with suppress(OSError):
            super().write(key, chunks, **details)


class BoundToOneThread(MemoryStorage):
    promise = "several threads"
    owner = threading.current_thread()

    def size(self, key):
        return super().size(key) if threading.current_thread() is self.owner else None


class ReadsAbsenceAsEmpty(MemoryStorage):
    promise = "did not raise MissingContentError"

    def read(self, key, start, end):
        return self._objects.get(key, b"")[start:end]


class WrapsErrors(MemoryStorage):
    promise = "raised RuntimeError.* instead of OSError"

    def write(self, key, chunks, **details):
        try:
            super().write(key, chunks, **details)
        except OSError as error:
            raise RuntimeError from error


class CutsLongReads(MemoryStorage):
    promise = "gave 1000 bytes .* instead of 100000 bytes"

    def read(self, key, start, end):
        return super().read(key, start, end)[:1000]


class RefusesToReplace(MemoryStorage):
    promise = "sets can_replace, but it raised FileExistsError"

    def write(self, key, chunks, **details):
        if key in self._objects:
            raise FileExistsError(key)
        super().write(key, chunks, **details)


class DeletesBeforeReplacing(MemoryStorage):
    promise = r"sets can_replace, but size\(\) gave None"

    def write(self, key, chunks, **details):
        self.delete(key)
        super().write(key, chunks, **details)


@pytest.mark.parametrize(
    "broken",
    [
        *(ChangesLineEnds, TakesAnEmptyRangeForAll, RaisesKeyError, DeletesOnlyOnce),
        *(ListsNeighbours, PublishesWhenInterrupted, SwallowsErrors, BoundToOneThread),
        *(ReadsAbsenceAsEmpty, WrapsErrors, CutsLongReads),
        *(RefusesToReplace, DeletesBeforeReplacing),
    ],
)
def test_names_the_broken_promise_and_removes_only_its_own_objects(broken):
    storage = broken()
    storage.write("mine/kept", [b"x"], size=1, content_type="text/plain")
    with pytest.raises(AssertionError, match=broken.promise):
        check_storage(storage)
    assert storage._objects == {"mine/kept": b"x"}


def test_wants_an_instance():
    with pytest.raises(AssertionError, match="an instance of Storage"):
        check_storage(MemoryStorage)
