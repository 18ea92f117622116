"""What the unpackers of models, dataclasses and type expressions share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

from labox_orm.codec.base import (
    JSON,
    CodecError,
    Mismatch,
    Notice,
    Reader,
    Writer,
    codec_for,
    too_deep,
    warn_of,
)
from labox_orm.core import (
    SERIALIZERS,
    LaboxError,
    Registry,
    SerializationError,
    SerializerSpec,
    Storable,
    StorageSpec,
    Unpacked,
    Unpacker,
    type_name,
)

T = TypeVar("T")

_CHANGED = (
    " The class has changed since this was saved. Let it read the old form with a default, an "
    "alias, a class_version and storable_upgrade, or the column's upgrade=, or assign a new value."
)

Upgrade = Callable[[Any], Any]

# `repack_object` has no argument for these, and a user's unpacker may stand between two of ours.
_load: ContextVar[tuple[list[Notice] | None, Upgrade | None]] = ContextVar(
    "labox_load", default=(None, None)
)


def repack_with_notices(
    unpacker: Unpacker[Any],
    cls: Any,
    contents: Mapping[str, Any],
    registry: Registry,
    upgrade: Upgrade | None = None,
) -> tuple[Any, list[Notice]]:
    """Return what an unpacker builds, and what the bodies in it have to report."""
    notices: list[Notice] = []
    token = _load.set((notices, upgrade))
    try:
        return unpacker.repack_object(cls, contents, registry), notices
    finally:
        _load.reset(token)


def report_notices(notices: list[Notice], cls: Any) -> None:
    """Hand notices to the load that is under way, or else warn of them."""
    if (gathered := _load.get()[0]) is None:
        warn_of(notices, root_name(cls))
    else:
        gathered += notices


def load_error(error: CodecError, annotation: Any) -> LaboxError:
    return error.as_error(root_name(annotation), _CHANGED if isinstance(error, Mismatch) else "")


def root_name(annotation: Any) -> str:
    """Return the word with which the paths in a value of this type begin."""
    return annotation.__name__ if isinstance(annotation, type) else "value"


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

        Example:
            class Rod(StorableModel, class_id="...", class_version=2):
                length: float  # in millimetres, and in version 1 in metres

                @classmethod
                def storable_upgrade(cls, data, version):
                    if version < 2:
                        data["length"] *= 1000
                    return data
        """
        return data

    def storable_body_serializer(self, registry: Registry) -> SerializerSpec:
        """Return the serializer of the body, which is plain JSON data."""
        return registry.get_serializer(JSON)

    def storable_body_storage(self, registry: Registry) -> StorageSpec:
        """Return the storage of the body."""
        return registry.default_storage


class BodyUnpacker(Unpacker[T]):
    _stores_class_version = True

    def unpack_object(self, obj: T, registry: Registry, /) -> Mapping[str, Unpacked]:
        return self._unpack(generic_origin(type(obj)), obj, registry)

    def repack_object(self, cls: Any, contents: Mapping[str, Any], registry: Registry, /) -> T:
        _, upgrade = _load.get()
        reader = Reader(registry, contents)
        try:
            data = contents["body"]["value"]
            if upgrade is None:
                obj: T = self._decode(cls, data, reader)
            else:
                obj = self._decode_or_upgrade(cls, data, reader, upgrade)
        except CodecError as error:
            raise load_error(error, cls) from error.__cause__
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise SerializationError(
                f"{root_name(cls)}: the body is not in the form that {self.name} writes "
                f"({type_name(type(error))}). Restore it from a backup, or assign a new value."
            ) from error
        if reader.notices:
            report_notices(reader.notices, cls)
        return obj

    def is_immutable(self, obj: T, /) -> bool:
        return _frozen_check()(obj, self)

    def _inlines(self, cls: type) -> bool:
        """Say whether a nested instance can go into the enclosing body, with nothing ignored."""
        own = type(self).unpack_object.__module__.startswith("labox_orm.")
        return own and not _has_own_hooks(cls)

    def _unpack(self, annotation: Any, obj: Any, registry: Registry) -> dict[str, Any]:
        writer = Writer(registry)
        try:
            data = self._encode(annotation, obj, writer)
        except CodecError as error:
            raise error.as_error(root_name(annotation)) from error.__cause__
        except RecursionError:
            raise too_deep().as_error(root_name(annotation)) from None
        if _has_own_hooks(type(obj)):
            serializer = registry.get_serializer(obj.storable_body_serializer(registry))
            storage = registry.get_storage(obj.storable_body_storage(registry))
        else:
            serializer, storage = registry.get_serializer(JSON), registry.default_storage
        body = {"serializer": serializer, "storage": storage, "value": data}
        return {"body": body, **writer.contents}

    def _encode(self, annotation: Any, obj: Any, writer: Writer) -> Any:
        return codec_for(annotation).encode_own(obj, writer)

    def _decode(self, annotation: Any, data: Any, reader: Reader) -> Any:
        try:
            return codec_for(annotation).decode(data, reader)
        except Mismatch:
            if not _is_built(annotation, data, reader):
                raise
            reader.notices.clear()
            return data

    def _decode_or_upgrade(
        self, annotation: Any, data: Any, reader: Reader, upgrade: Upgrade
    ) -> Any:
        with suppress(Mismatch):
            obj = self._decode(annotation, data, reader)
            if not any(notice.dropped for notice in reader.notices):
                return obj
        from labox_orm.codec.evolution.changed_class import upgrade_column

        reader.notices.clear()
        return upgrade_column(annotation, upgrade, data, reader)


def _is_built(annotation: Any, data: Any, reader: Reader) -> bool:
    """Say whether a user's serializer has read the body as the classes themselves."""
    from labox_orm.codec.type_hints import has_classes

    name = getattr(reader.contents["body"].get("serializer"), "name", JSON)
    return (
        name not in SERIALIZERS and has_classes(annotation) and codec_for(annotation).accepts(data)
    )


@cache
def _frozen_check() -> Callable[[Any, Unpacker[Any]], bool]:
    from labox_orm.codec.frozen import is_frozen

    return is_frozen


def _has_own_hooks(cls: type) -> bool:
    return issubclass(cls, HasBody) and (
        cls.storable_body_serializer is not HasBody.storable_body_serializer
        or cls.storable_body_storage is not HasBody.storable_body_storage
    )


def generic_origin(cls: type) -> type:
    """Return `SecretCodec` for Pydantic's `Box[int]`, and any other class as it is."""
    metadata = getattr(cls, "__pydantic_generic_metadata__", None)
    return (metadata and metadata["origin"]) or cls
