"""What the unpackers of models, dataclasses and type expressions share."""

from __future__ import annotations

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

from labox_orm.core._errors import SerializationError, type_name
from labox_orm.core._registry import Registry
from labox_orm.core._serializer import SerializerSpec
from labox_orm.core._storable import Storable
from labox_orm.core._storage import StorageSpec
from labox_orm.core._unpacker import Unpacked, Unpacker
from labox_orm.extra.pydantic._codec import (
    JSON,
    Mismatch,
    Notice,
    Problem,
    Reader,
    Writer,
    codec_for,
    too_deep,
)

T = TypeVar("T")

_CHANGED = (
    " The class has changed since this was saved. Let it read the old form with a default, an "
    "alias or a before validator, or assign a new value."
)


# `repack_object` has no argument for this, and a user's unpacker may stand between two of ours.
_notices: ContextVar[list[Notice] | None] = ContextVar("labox_notices", default=None)


def repack_with_notices(
    unpacker: Unpacker[Any], cls: Any, contents: Mapping[str, Any], registry: Registry
) -> tuple[Any, list[Notice]]:
    """Return what an unpacker builds, and what the bodies in it have to report."""
    notices: list[Notice] = []
    token = _notices.set(notices)
    try:
        return unpacker.repack_object(cls, contents, registry), notices
    finally:
        _notices.reset(token)


def root_name(annotation: Any) -> str:
    """Return the word with which the paths in a value of this type begin."""
    return annotation.__name__ if isinstance(annotation, type) else "value"


class HasBody(Storable):
    """A storable most of which goes into one content, named "body"."""

    __slots__ = ()

    def storable_body_serializer(self, registry: Registry) -> SerializerSpec:
        """Return the serializer of the body, which is plain JSON data."""
        return registry.get_serializer(JSON)

    def storable_body_storage(self, registry: Registry) -> StorageSpec:
        """Return the storage of the body."""
        return registry.default_storage


class BodyUnpacker(Unpacker[T]):
    def unpack_object(self, obj: T, registry: Registry, /) -> Mapping[str, Unpacked]:
        return self._unpack(generic_origin(type(obj)), obj, registry)

    def repack_object(self, cls: Any, contents: Mapping[str, Any], registry: Registry, /) -> T:
        reader = Reader(registry, contents)
        try:
            obj: T = self._decode(cls, contents["body"]["value"], reader)
        except Problem as problem:
            advice = _CHANGED if isinstance(problem, Mismatch) else ""
            raise problem.as_error(root_name(cls), advice) from problem.__cause__
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise SerializationError(
                f"{root_name(cls)}: the body is not in the form that {self.name} writes "
                f"({type_name(type(error))}). Restore it from a backup, or assign a new value."
            ) from error
        if reader.notices and (notices := _notices.get()) is not None:
            notices += reader.notices
        return obj

    def is_immutable(self, obj: T, /) -> bool:
        from labox_orm.extra.pydantic._codecs.frozen import is_frozen

        return is_frozen(obj, self)

    def _inlines(self, cls: type) -> bool:
        """Say whether a nested instance can go into the enclosing body, with nothing ignored."""
        own = type(self).unpack_object.__module__.startswith("labox_orm.")
        return own and not _has_own_hooks(cls)

    def _unpack(self, annotation: Any, obj: Any, registry: Registry) -> dict[str, Any]:
        writer = Writer(registry)
        try:
            data = self._encode(annotation, obj, writer)
        except Problem as problem:
            raise problem.as_error(root_name(annotation)) from problem.__cause__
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
        return codec_for(annotation).decode(data, reader)


def _has_own_hooks(cls: type) -> bool:
    return issubclass(cls, HasBody) and (
        cls.storable_body_serializer is not HasBody.storable_body_serializer
        or cls.storable_body_storage is not HasBody.storable_body_storage
    )


def generic_origin(cls: type) -> type:
    """Return `Box` for Pydantic's `Box[int]`, and any other class as it is."""
    metadata = getattr(cls, "__pydantic_generic_metadata__", None)
    return (metadata and metadata["origin"]) or cls
