"""A storage for tests and first tries."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from typing import NoReturn

from labox_orm.core import Buffer, ConfigurationError, StorageLocation
from labox_orm.storages.base import BuiltinStorage, check_key, check_prefix


class MemoryStorage(BuiltinStorage):
    """Keeps objects in this process's memory, and loses them when it ends.

    Args:
        name: Replaces `labox.memory@v1`, so that several can be registered.
        pack_threshold: Contents of fewer bytes share objects. 0 gives each an object of its own.
        mirror: A folder, a URL or a storage that gets a copy of each object.
        inline_threshold: Smaller contents, but for files and streams, stay in the database.
        public_url: The address under which a CDN or a web server shows its root.

    Raises:
        ConfigurationError: If it is pickled, since no other process can share its objects.

    Examples:
        >>> from labox_orm.builtin import MemoryStorage
        >>> configure(storage=MemoryStorage()).default_storage.durable
        False
    """

    name = "labox.memory@v1"
    durable = False
    can_replace = True

    def __init__(
        self,
        *,
        name: str | None = None,
        pack_threshold: int | None = None,
        mirror: StorageLocation | None = None,
        inline_threshold: int | None = None,
        public_url: str | None = None,
    ) -> None:
        super().__init__(
            name=name,
            pack_threshold=pack_threshold,
            mirror=mirror,
            inline_threshold=inline_threshold,
            public_url=public_url,
        )
        self._objects: dict[str, bytes] = {}

    def __copy__(self) -> MemoryStorage:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: object) -> MemoryStorage:
        return self  # A copy would be another location under the same name.

    def __reduce__(self) -> NoReturn:
        raise ConfigurationError(
            f"{self!r} cannot be pickled, as no other process can share its objects. Use a "
            "FileStorage."
        )

    def write(
        self, key: str, chunks: Iterable[Buffer], *, size: int | None, content_type: str
    ) -> None:
        check_key(key)
        data = io.BytesIO()
        data.writelines(chunks)
        self._objects[key] = data.getvalue()

    def read(self, key: str, start: int, end: int) -> bytes:
        data = self._objects.get(check_key(key))
        if data is None:
            raise self._missing(key, "A MemoryStorage holds only what this process wrote to it.")
        return data[start:end]

    def size(self, key: str) -> int | None:
        data = self._objects.get(check_key(key))
        return None if data is None else len(data)

    def delete(self, key: str) -> None:
        self._objects.pop(check_key(key), None)

    def keys(self, prefix: str) -> Iterator[str]:
        check_prefix(prefix)
        return (key for key in self._objects.copy() if key.startswith(prefix))
