"""Every error and warning of the library."""

from __future__ import annotations

from typing import Any, Self
from uuid import UUID


class LaboxError(Exception):
    """The base class of all labox-orm errors. Each message says what failed, and what to do."""

    path: tuple[str | int, ...] = ()
    """The field names, keys and indexes that lead from the column's value to what is at fault.

    It is empty if the error is about the whole value, or about no value.
    """

    def _within(self, label: object) -> Self:
        """Prefix the message with a label that only an outer layer knows, such as a field."""
        self.args = (f"{label}: {self}",)
        return self


class LaboxWarning(UserWarning):
    """The category of all labox-orm warnings.

    To make them errors, call `warnings.simplefilter("error", LaboxWarning)`.
    """


class ConfigurationError(LaboxError):
    """A model, a registry or the installation is not set up for what was asked.

    For example, no storage is configured. Trying again does not help: change the setup as the
    message says.
    """


class NotRegisteredError(LaboxError):
    """A class id, unpacker, serializer or storage is unknown to the registry.

    It is also raised for a type that has no serializer. Import the module that defines the class,
    or add the component to the `Registry`.
    """


class SerializationError(LaboxError):
    """A value cannot be stored exactly, or stored bytes do not fit their class.

    When saving, `path` leads to what is at fault: convert that, or name another serializer. When
    loading, the class has usually changed since the value was saved, and needs a
    `storable_upgrade`.
    """


class StorageError(LaboxError):
    """A storage refused an operation or could not be reached.

    It does not mean that anything stored is lost. Mend the cause, such as a full disk or expired
    credentials, and try again.
    """


class SchemaError(LaboxError):
    """The library's tables are absent, or at a version that this release cannot use.

    Create or upgrade them as the message says.
    """


class BusyError(LaboxError):
    """Upkeep or an upgrade gave up waiting for a lock that another transaction has.

    End that transaction, or run it again later.
    """


class _ContentError(LaboxError):
    key: str | None = None
    """The object's key, relative to the root of its storage."""
    storage_name: str | None = None
    manifest_id: UUID | None = None


class MissingContentError(_ContentError):
    """A manifest, or the object that has one of its contents, is gone.

    Check that the storage is the one that the value was written to. If it is, restore the object
    from a backup. `verify` lists everything that is missing.

    Attributes:
        key: The object's key, relative to the root of its storage, if known.
        storage_name: The name of that storage, if known.
        manifest_id: The id of the manifest, if known.
    """


class CorruptContentError(_ContentError):
    """Stored bytes do not match their recorded size or hash.

    Restore the object from a backup. `verify` lists all damage.

    Attributes:
        key: The object's key, relative to the root of its storage, if known.
        storage_name: The name of that storage, if known.
        manifest_id: The id of the manifest, if known.
    """


class WrongTypeError(SerializationError, TypeError):
    """A value is not of the type that its column or serializer takes.

    A subclass counts as another type if it would load as its parent. Convert the value.
    """


class InvalidValueError(SerializationError, ValueError):
    """A value breaks a constraint or a validator of its column's type.

    Correct what `path` leads to, and assign the value again.
    """


class FileRejectedError(InvalidValueError):
    """A file breaks its `FileRules`, or a direct upload cannot be finished.

    Its message is fit to show to whoever sent the file: it names no column, path or key, and
    repeats none of their text.

    Attributes:
        reason: "size" or "type" for a rule; "name" for an unusable file name; "empty" for a form
            field without a file, or no bytes where a type is asked for; "unknown", "used",
            "expired" or "unfinished" for the token of a direct upload.
    """

    reason: str = ""

    def _within(self, label: object) -> Self:
        self.add_note(f"It was meant for {label}.")
        return self


def rejected(reason: str, message: str) -> FileRejectedError:
    error = FileRejectedError(message)
    error.reason = reason
    return error


class InvalidOptionError(ConfigurationError, ValueError):
    """An argument of a class definition, a constructor or a function is unusable.

    The message names the argument, and says what it takes.
    """


class MissingExtraError(ConfigurationError, ImportError):
    """An optional dependency is not installed.

    Install the extra that the message names, such as `labox-orm[pandas]`.
    """

    path: Any = ()  # `ImportError` has an attribute of this name too.

    def __str__(self) -> str:
        # ImportError would show its first message, without the context added later.
        return str(self.args[0])


def type_name(cls: object) -> str:
    """Name a class or a type expression for a message."""
    return cls.__qualname__ if isinstance(cls, type) else repr(cls).replace("typing.", "")
