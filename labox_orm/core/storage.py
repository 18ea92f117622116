"""Storages keep bytes under keys."""

from __future__ import annotations

import copy
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from datetime import timedelta
from functools import cached_property
from pkgutil import resolve_name
from typing import Self, TypeAlias

from labox_orm.core.component import Buffer, Component
from labox_orm.core.errors import ConfigurationError, InvalidOptionError, StorageError

INLINE = "labox.database@v1"
"""The name under which a content is recorded whose bytes are in its own row."""
_MAX_INLINE_THRESHOLD = 1024 * 1024
_PUBLIC_URL = re.compile(r"(https?://[^\s/?#@]+|(?=/))(/[^\s?#]*)?")


class Storage(Component, ABC):
    """Keeps immutable objects under keys that the library chooses and never reuses.

    A key is a relative path of lowercase letters, digits, dots and slashes. The methods block, and
    are called from several threads at once. Whatever they raise reaches the application as a
    `StorageError`.

    Args:
        name: Replaces the class's name, so that several storages of one kind can be registered.
        pack_threshold: Contents of fewer bytes share objects. 0 gives each an object of its own.
        mirror: A folder, a URL or a storage that gets a copy of each object, under the same key,
            before its row is committed. It needs version 2 of the tables.
        inline_threshold: Contents of fewer bytes, other than files and streams, are kept in the
            database instead. It is at most 1 MiB, and needs version 2 of the tables.
        public_url: The address under which a CDN or a web server shows the storage's root, such as
            `https://cdn.example.com/blobs`.

    Raises:
        InvalidOptionError: If the name, a threshold, the mirror or the address is unusable.

    Examples:
        >>> class DictStorage(Storage):
        ...     name = "myapp.dict@v1"
        ...     durable = False
        ...     objects = {}
        ...
        ...     def write(self, key, chunks, *, size, content_type):
        ...         self.objects[key] = b"".join(chunks)
        ...
        ...     def read(self, key, start, end):
        ...         if key not in self.objects:
        ...             raise FileNotFoundError(key)
        ...         return self.objects[key][start:end]
        ...
        ...     def size(self, key):
        ...         return len(self.objects[key]) if key in self.objects else None
        ...
        ...     def delete(self, key):
        ...         self.objects.pop(key, None)
        ...
        ...     def keys(self, prefix):
        ...         return (key for key in list(self.objects) if key.startswith(prefix))
        >>> from labox_orm.testing import check_storage
        >>> check_storage(DictStorage())
        >>> configure(storage=DictStorage())
        Registry(storages=['myapp.dict@v1'], default_storage='myapp.dict@v1')
    """

    pack_threshold: int = 64 * 1024
    inline_threshold: int = 0
    read_size: int = 8 * 1024 * 1024
    """A large content is read in ranges of this many bytes, several at a time."""
    durable: bool = True
    """Whether objects outlive the process."""
    can_replace: bool = False
    """Whether `write` may be given a key in use, and then replaces the object in one step.

    A write that fails must leave the old object. `repair` and `erase` then mend an object under
    its own key, which older backups of the database name too. Otherwise they make a new one.
    """
    # The name is private, as a subclass from release 1 may have a `mirror` of its own.
    __mirror: Storage | None = None
    _public_root: str | None = None

    def __init__(
        self,
        *,
        name: str | None = None,
        pack_threshold: int | None = None,
        mirror: StorageLocation | None = None,
        inline_threshold: int | None = None,
        public_url: str | None = None,
    ) -> None:
        super().__init__(name=name)
        if public_url is not None:
            if not isinstance(public_url, str) or not _PUBLIC_URL.fullmatch(public_url):
                raise InvalidOptionError(
                    "public_url must be an address such as 'https://cdn.example.com/blobs' or "
                    "'/blobs', without credentials, a query or a space."
                )
            self._public_root = public_url.rstrip("/")
        if inline_threshold is not None:
            if (
                type(inline_threshold) is not int
                or not 0 <= inline_threshold <= _MAX_INLINE_THRESHOLD
            ):
                raise InvalidOptionError(
                    "inline_threshold must be a number of bytes from 0 to 1 MiB, not "
                    f"{inline_threshold!r:.80}. To keep everything there, configure 'database://'."
                )
            self.inline_threshold = inline_threshold
        if pack_threshold is not None:
            if type(pack_threshold) is not int or pack_threshold < 0:
                raise InvalidOptionError(
                    f"pack_threshold must be a number of bytes, 0 or more, not {pack_threshold!r}."
                )
            self.pack_threshold = pack_threshold
        if mirror is not None:
            self.__mirror = self._open_mirror(mirror)

    @cached_property
    def mirror(self) -> Storage | None:
        """The storage that has a second copy of each object."""
        return self.__mirror

    @cached_property
    def public_url(self) -> str | None:
        """The address under which the storage's root is shown."""
        return self._public_root

    @property
    def _with_mirror(self) -> tuple[Storage, ...]:
        """This storage and then its mirror, if it has one: wherever an object has a copy."""
        return (self,) if self.__mirror is None else (self, self.__mirror)

    def _mirrored_to(self, mirror: StorageLocation) -> Self:
        """Return a storage of the same name and location that has this mirror."""
        if self.name == INLINE:
            raise InvalidOptionError(
                "The database cannot have a mirror. Its backups have the bytes."
            )
        twin = copy.copy(self)
        twin.__mirror = self._open_mirror(mirror)
        twin._check_mirror()
        return twin

    def _open_mirror(self, mirror: StorageLocation) -> Storage:
        # The built-in storages are a layer above this one.
        opened: Storage = resolve_name("labox_orm.storages:open_storage")(mirror)
        if opened.name == INLINE:
            raise InvalidOptionError("The database cannot be a mirror. Give a folder or a bucket.")
        if opened.__mirror is not None:
            raise InvalidOptionError(f"The mirror {opened!r} cannot have a mirror of its own.")
        return opened

    def _check_mirror(self) -> None:
        """Refuse a mirror that is no second copy. A subclass has no location until it is made."""
        if self.__mirror is not None and self.location and self.__mirror.location == self.location:
            raise InvalidOptionError(
                f"The mirror of {self!r} is at {self.location!r}, as the storage itself is. Give "
                "it another disk, bucket or server."
            )

    @property
    def location(self) -> str | None:
        """Where the objects are, without credentials. Equal locations have the same objects."""
        return None

    @abstractmethod
    def write(
        self, key: str, chunks: Iterable[Buffer], *, size: int | None, content_type: str
    ) -> None:
        """Store the chunks as one object, and return only once it would survive a power cut.

        If `chunks` or the write raises, let the error through and publish nothing.

        Args:
            key: A key that no object has, unless `can_replace` is set.
            chunks: The bytes, which can be iterated once.
            size: Their total length, if known.
            content_type: Their media type, for a storage that serves objects over HTTP.
        """

    @abstractmethod
    def read(self, key: str, start: int, end: int) -> bytes:
        """Return a range of an object's bytes, or fewer if the object ends before the range does.

        Args:
            key: The object's key.
            start: The offset of the first byte.
            end: The offset after the last byte.

        Raises:
            MissingContentError: Only if the object is certainly absent. `FileNotFoundError` is
                taken to mean the same.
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

    def keys_with_old_versions(self, prefix: str) -> Iterator[str]:
        """Yield the keys under `prefix` of which replaced or deleted bytes are still kept.

        `erase` reports those. By default there are none.
        """
        return iter(())

    def url(
        self,
        key: str,
        *,
        expires: timedelta,
        filename: str | None = None,
        content_type: str | None = None,
        inline: bool = False,
    ) -> str:
        """Return a URL of the object, signed where the storage can.

        Args:
            key: The object's key.
            expires: How long the URL is to work.
            filename: The name that a browser is to give the download. It may be empty.
            content_type: The media type to serve it with.
            inline: Whether browsers are to show it. An override may leave this argument out.

        Raises:
            StorageError: If the storage has no URLs, which is the default.
        """
        raise StorageError(f"{self!r} has no URLs. Read the content and serve it yourself.")

    def _sign_upload(self, key: str, size: int, expires: timedelta) -> tuple[str, dict[str, str]]:
        """Return a URL to which anyone can PUT this many bytes, and the headers to send."""
        raise ConfigurationError(
            f"{self!r} cannot sign URLs for direct uploads, which need an S3Storage. Take the file "
            "in a form instead."
        )

    def _copy(self, source: str, key: str, content_type: str) -> None:
        """Copy an upload to a new key. A storage that signs uploads does so on its server."""
        raise NotImplementedError


StorageLocation: TypeAlias = Storage | str | os.PathLike[str]
"""A storage, or the folder or URL of one."""
StorageSpec: TypeAlias = Storage | type[Storage] | str
"""An instance, a registered name, or a class (the registry's instance under its default name)."""
