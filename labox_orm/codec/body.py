"""What the codecs and the unpackers share: which storables have a body, and the load under way."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from labox_orm.codec.base import JSON
from labox_orm.codec.errors import Notice, root_name, warn_of
from labox_orm.core import Registry, SerializerSpec, Storable, StorageSpec, Unpacker

T = TypeVar("T")
Upgrade = Callable[[Any], Any]


@dataclass(slots=True)
class Load:
    """What the caller of an unpacker wants of the bodies that it decodes."""

    notices: list[Notice]
    upgrade: Upgrade | None


# `repack_object` has no argument for this, and a user's unpacker may stand between two of ours.
current_load: ContextVar[Load | None] = ContextVar("labox_load", default=None)


class HasBody(Storable):
    """A storable most of which goes into one content, named "body"."""

    __slots__ = ()

    @classmethod
    def storable_upgrade(cls, data: dict[str, Any], version: int) -> Mapping[str, Any]:
        """Return today's fields for a value that an earlier `class_version` has stored.

        It is called for every such value, also one that would still fit. The fields that it
        changes are validated. Unless it is overridden, it changes none.

        Args:
            data: The stored fields by name, as JSON has them: a date is a string, an enum its
                value, and a nested model a dict. Arrays, frames, bytes and files are themselves.
            version: The `class_version` that stored them, which is 1 if the class had none.

        Examples:
            >>> class Rod(StorableModel, class_id="3b8e51c4", class_version=2):
            ...     length: float  # In millimetres. Version 1 stored metres.
            ...
            ...     @classmethod
            ...     def storable_upgrade(cls, data, version):
            ...         if version < 2:
            ...             data["length"] *= 1000
            ...         return data
            >>> Rod.storable_upgrade({"length": 1.5}, 1)
            {'length': 1500.0}
        """
        return data

    def storable_body_serializer(self, registry: Registry) -> SerializerSpec:
        """Return the serializer of the body, which is plain JSON data.

        Args:
            registry: The registry of the session that saves the value.
        """
        return registry.get_serializer(JSON)

    def storable_body_storage(self, registry: Registry) -> StorageSpec:
        """Return the storage of the body.

        Args:
            registry: The registry of the session that saves the value.
        """
        return registry.default_storage


class InliningUnpacker(Unpacker[T]):
    """An unpacker that writes a body. This is all that the codecs know of `BodyUnpacker`."""

    def _inlines(self, cls: type) -> bool:
        """Say whether a nested instance can go into the enclosing body, with nothing ignored."""
        own = type(self).unpack_object.__module__.startswith("labox_orm.")
        return own and not has_body_hooks(cls)


def has_body_hooks(cls: type) -> bool:
    """Say whether a class chooses the serializer or the storage of its body."""
    return issubclass(cls, HasBody) and (
        cls.storable_body_serializer is not HasBody.storable_body_serializer
        or cls.storable_body_storage is not HasBody.storable_body_storage
    )


def generic_origin(cls: type) -> type:
    """Return `Box` for Pydantic's `Box[int]`, and any other class as it is."""
    metadata = getattr(cls, "__pydantic_generic_metadata__", None)
    return (metadata and metadata["origin"]) or cls


def is_inlined(cls: type) -> bool:
    """Say whether instances go into the enclosing body, and not through their unpacker."""
    if not issubclass(cls, Storable):
        return True
    unpacker = cls.storable_config().unpacker
    return unpacker is None or (isinstance(unpacker, InliningUnpacker) and unpacker._inlines(cls))


def own_class_id(cls: Any) -> str | None:
    """Return the id that leads back to this very class, which that of a `Box[int]` does not."""
    if not (isinstance(cls, type) and issubclass(cls, Storable) and generic_origin(cls) is cls):
        return None
    class_id = cls.storable_config().class_id
    return class_id.hex if class_id else None


def repack_with_notices(
    unpacker: Unpacker[Any],
    cls: Any,
    contents: Mapping[str, Any],
    registry: Registry,
    upgrade: Upgrade | None = None,
) -> tuple[Any, list[Notice]]:
    """Return what an unpacker builds, and what the bodies in it have to report."""
    notices: list[Notice] = []
    token = current_load.set(Load(notices, upgrade))
    try:
        return unpacker.repack_object(cls, contents, registry), notices
    finally:
        current_load.reset(token)


def report_notices(notices: list[Notice], cls: Any) -> None:
    """Hand notices to the load that is under way, or else warn of them."""
    if (load := current_load.get()) is None:
        warn_of(notices, root_name(cls))
    else:
        load.notices.extend(notices)
