"""Storages keep bytes under keys."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import TypeAlias

from labox_orm.core.component import Buffer, Component
from labox_orm.core.errors import InvalidOptionError, StorageError


class Storage(Component, ABC):
    """Keeps immutable objects under keys that the library chooses and never reuses.

    A key is a relative path of lowercase letters, digits, dots and slashes. The methods block, and
    are called from several threads at once. Whatever they raise reaches the application as a
    `StorageError`.

    Args:
        name: Replaces the class's name, so that several storages of one kind can be registered.
        pack_threshold: Contents of fewer bytes share objects. 0 gives each an object of its own.
    """

    pack_threshold: int = 64 * 1024
    read_size: int = 8 * 1024 * 1024
    """A large content is read in ranges of this many bytes, several at a time."""
    durable: bool = True
    """Whether objects outlive the process."""

    def __init__(self, *, name: str | None = None, pack_threshold: int | None = None) -> None:
        super().__init__(name=name)
        if pack_threshold is not None:
            if type(pack_threshold) is not int or pack_threshold < 0:
                raise InvalidOptionError(
                    f"pack_threshold must be a number of bytes, 0 or more, not {pack_threshold!r}."
                )
            self.pack_threshold = pack_threshold

    @property
    def location(self) -> str | None:
        """Where the objects are, without credentials. Equal locations hold the same objects."""
        return None

    @abstractmethod
    def write(
        self, key: str, chunks: Iterable[Buffer], *, size: int | None, content_type: str
    ) -> None:
        """Store the chunks as one object, and return only once it would survive a power cut.

        `size` is their total length, if known. If `chunks` or the write raises, publish nothing.
        """

    @abstractmethod
    def read(self, key: str, start: int, end: int) -> bytes:
        """Return the bytes from `start` up to `end`, or fewer if the object ends before that.

        Raise `MissingContentError` or `FileNotFoundError` only if the object is certainly absent.
        """

    def read_into(self, key: str, start: int, buffer: memoryview) -> int:
        """Fill `buffer` as `read` would, and return the count. Override it to save a copy."""
        data = self.read(key, start, start + len(buffer))
        buffer[: len(data)] = data
        return len(data)

    @abstractmethod
    def size(self, key: str) -> int | None:
        """Return the object's length, or None if it is certainly absent. In doubt, raise."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove the object. One that is already absent is no error."""

    @abstractmethod
    def keys(self, prefix: str) -> Iterator[str]:
        """Yield every key under `prefix`, which ends in a slash, in any order.

        Include what killed writers left, under their key plus any suffix. In doubt, raise.
        """

    def url(
        self,
        key: str,
        *,
        expires: timedelta,
        filename: str | None = None,
        content_type: str | None = None,
    ) -> str:
        """Return a URL of the object, signed where the storage can."""
        raise StorageError(f"{self!r} has no URLs. Read the content and serve it yourself.")


StorageSpec: TypeAlias = Storage | type[Storage] | str
"""An instance, a registered name, or a class (the registry's instance under its default name)."""
