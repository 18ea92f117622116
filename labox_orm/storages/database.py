"""The database as a storage. The store keeps such bytes in their contents' rows itself."""

from __future__ import annotations

from typing import Any, NoReturn

from labox_orm.core import INLINE, Storage, StorageError


class DatabaseStorage(Storage):
    """Keeps every content in its own row of the database, up to 15 MiB each.

    Its location is `database://`. The bytes commit and roll back with their rows, and need version
    2 of the tables. Every registry knows it, so `move` can take contents out of it or into it.

    Raises:
        SerializationError: When a larger content is saved.

    Examples:
        >>> configure(storage="database://").default_storage
        DatabaseStorage("labox.database@v1")
        >>> save(session, Trial(site="south")).contents[0].storage_name
        'labox.database@v1'
    """

    name = INLINE
    read_size = pack_threshold = 2**62

    def __init__(self) -> None:
        super().__init__()

    @property
    def location(self) -> str:
        return "database://"

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise StorageError(f"{self!r} has no objects. Its bytes are reached through a session.")

    write = read = size = delete = keys = _refuse


DATABASE = DatabaseStorage()
