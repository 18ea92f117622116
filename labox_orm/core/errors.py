"""Every error and warning of the library."""

from __future__ import annotations

from typing import Any, Self
from uuid import UUID


class LaboxError(Exception):
    """The root of all labox-orm errors."""

    path: tuple[str | int, ...] = ()
    """The field names, keys and indexes that lead from the column's value to the part at fault.

    It is empty if the error is about the whole value, or about no value.
    """

    def _within(self, place: object) -> Self:
        """Put in front of the message what only an outer layer knows: the field or content."""
        self.args = (f"{place}: {self}",)
        return self


class LaboxWarning(UserWarning):
    """The category of all labox-orm warnings."""


class ConfigurationError(LaboxError):
    """A model, a registry or the installation is not set up for what was asked."""


class NotRegisteredError(LaboxError):
    """A class id, unpacker, serializer or storage is unknown to the registry."""


class SerializationError(LaboxError):
    """A value cannot be stored exactly, or stored bytes do not fit their class."""


class StorageError(LaboxError):
    """A storage refused an operation or could not be reached."""


class SchemaError(LaboxError):
    """The library's tables are absent, or at another version."""


class BusyError(LaboxError):
    """Another transaction has held a lock for longer than upkeep waits."""


class _ContentError(LaboxError):
    key: str | None = None
    """The object's key, relative to the root of its storage."""
    storage_name: str | None = None
    manifest_id: UUID | None = None


class MissingContentError(_ContentError):
    """A manifest, or the object that holds one of its contents, is gone."""


class CorruptContentError(_ContentError):
    """Stored bytes do not match their recorded size or hash."""


class WrongTypeError(SerializationError, TypeError):
    """A value is not of the type that its column or serializer takes."""


class InvalidValueError(SerializationError, ValueError):
    """A value breaks a constraint or a validator of its column's type."""


class InvalidOptionError(ConfigurationError, ValueError):
    """An argument of a class definition or a constructor is unusable."""


class MissingExtraError(ConfigurationError, ImportError):
    """An optional dependency is not installed."""

    path: Any = ()  # `ImportError` has an attribute of this name too

    def __str__(self) -> str:
        # ImportError would show its first message, without the context added later.
        return str(self.args[0])


def type_name(cls: object) -> str:
    """Name a class or a type expression for a message."""
    return cls.__qualname__ if isinstance(cls, type) else repr(cls).replace("typing.", "")
