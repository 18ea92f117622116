"""Storables, their unpackers, and the registry that finds both from what a manifest records.

The three share a module because each is defined in terms of the next: a storable class names its
unpacker, an unpacker is handed the registry, and the registry returns storable classes.
"""

from __future__ import annotations

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, ClassVar, Generic, Literal, NotRequired, TypeAlias, TypedDict, TypeVar, cast
from uuid import UUID

from labox_orm.core import catalog
from labox_orm.core.class_keywords import check_upgrade, checked_id, checked_version, fresh_class_id
from labox_orm.core.component import Component, declare, declared, name_of
from labox_orm.core.errors import (
    ConfigurationError,
    InvalidOptionError,
    NotRegisteredError,
    type_name,
)
from labox_orm.core.serializer import (
    AnySerializer,
    BaseSerializer,
    Serializer,
    SerializerSpec,
    StreamSerializer,
)
from labox_orm.core.storage import Storage, StorageSpec

T = TypeVar("T")
Tags: TypeAlias = Mapping[str, str | int | float | bool]

defined_classes: dict[UUID, type[Storable]] = {}


class UnpackedValue(TypedDict):
    """One value. By default its type picks the serializer, and the registry the storage."""

    value: Any
    serializer: NotRequired[SerializerSpec | None]
    storage: NotRequired[StorageSpec | None]


class UnpackedValueStream(TypedDict):
    """A stream. By default its first value picks the serializer, and the registry the storage."""

    value_stream: Iterable[Any] | AsyncIterable[Any]
    serializer: NotRequired[SerializerSpec | None]
    storage: NotRequired[StorageSpec | None]


Unpacked: TypeAlias = UnpackedValue | UnpackedValueStream


class Unpacker(Component, ABC, Generic[T]):
    """Splits an object into named contents, and puts it together again.

    A manifest is always loaded by the unpacker that wrote it. When a class moves to a new one,
    keep the old one in the registry.
    """

    @abstractmethod
    def unpack_object(self, obj: T, registry: Registry, /) -> Mapping[str, Unpacked]:
        """Return the object's contents by name, without changing it or consuming its streams."""

    @abstractmethod
    def repack_object(self, cls: type[T], contents: Mapping[str, Any], registry: Registry, /) -> T:
        """Build a `cls` from the shape that `unpack_object` returned, with every key filled in."""

    def is_immutable(self, obj: T, /) -> bool:
        """Say whether the object cannot be edited in place, and so needs no check at commit."""
        return False


@dataclass(frozen=True)
class StorableConfig:
    """How a class is stored. An abstract class has no id."""

    class_id: UUID | None
    unpacker: Unpacker[Any] | None
    class_version: int = 1


class Storable:
    """A class whose instances can be stored: `class C(Storable, class_id="...", unpacker=U())`.

    The class id is 8 to 32 hex digits. It alone identifies the class, which may therefore be
    renamed or moved. Subclasses inherit the unpacker, never the id.

    A `StorableModel` or a `StorableDataclass` also takes `class_version=2` and up, for when its
    stored values need `storable_upgrade`. Subclasses inherit that version, and may raise it.
    """

    __slots__ = ()
    __storable_config__: ClassVar[StorableConfig] = StorableConfig(None, None)

    def __init_subclass__(
        cls,
        *,
        class_id: str | None = None,
        unpacker: Unpacker[Any] | None = None,
        class_version: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init_subclass__(**kwargs)
        # `dataclass(slots=True)` builds the class a second time, from the first one's namespace.
        if "__storable_config__" not in vars(cls):
            used = _checked_unpacker(cls, unpacker)
            stores_version = getattr(used, "_stores_class_version", False)
            cls.__storable_config__ = StorableConfig(
                checked_id(cls, class_id), used, checked_version(cls, class_version, stores_version)
            )
            if stores_version:
                check_upgrade(cls, class_version)
        if cls.__storable_config__.class_id is not None:
            _define(cls, cls.__storable_config__.class_id)
        declare(Unpacker, unpacker)

    @classmethod
    def storable_config(cls) -> StorableConfig:
        """Return the class's `class_id`, `unpacker` and `class_version`."""
        return cls.__storable_config__

    @classmethod
    def get_storable_config(cls) -> StorableConfig:
        """The same as `storable_config`."""
        return cls.storable_config()

    def storable_tags(self) -> Tags:
        """Return the tags of this object's manifest, which `ManifestRecord.has_tags` finds."""
        return {}


class Registry:
    """Knows the classes, unpackers, serializers and storages that manifests name.

    Without being told, it knows the serializers that ship with the library, every storable class
    defined so far, and the components that those classes and their columns name.

    Args:
        modules: Modules, or their names, to scan through `__all__`. A component class counts if it
            can be made without arguments.
        registries: Registries whose entries to take over.
        storables: Storable classes.
        unpackers: Unpackers, such as those that only old manifests need.
        serializers: Serializers, for values and for streams.
        storages: Storages.
        default_storage: A storage, a name, or True for the last one registered. If omitted, the
            only one in `storages`, or else the default of the last of `registries` that has one.

    A later entry wins over an earlier one, in the order of these arguments.
    """

    def __init__(
        self,
        modules: Iterable[ModuleType | str] = (),
        registries: Iterable[Registry] = (),
        storables: Iterable[type[Storable]] = (),
        unpackers: Iterable[Unpacker[Any]] = (),
        serializers: Iterable[AnySerializer] = (),
        storages: Iterable[Storage] = (),
        default_storage: Storage | str | Literal[True] | None = None,
    ) -> None:
        self._storables: dict[UUID, type[Storable]] = {}
        self._unpackers: dict[str, Unpacker[Any]] = {}
        self._serializers: dict[str, AnySerializer] = {}
        self._storages: dict[str, Storage] = {}
        self._default_name: str | None = None

        for module in [modules] if isinstance(modules, str) else modules:
            for entry in _exports(module):
                self._add(entry)
        for registry in registries:
            for entry in registry._entries():
                self._add(entry)
            self._default_name = registry._default_name or self._default_name
        storages = list(storages)
        for entry in (*storables, *unpackers, *serializers, *storages):
            if not self._add(entry):
                raise InvalidOptionError(
                    f"A registry cannot hold {entry!r:.80}. It takes storable classes that have a "
                    "class id, and instances of unpackers, serializers and storages."
                )
        if default_storage is None and len(storages) == 1:
            default_storage = self._default_name or True
        if default_storage:
            self._set_default(default_storage)
        self._by_type = {
            (cls, isinstance(serializer, StreamSerializer)): serializer
            for serializer in self._serializers.values()
            for cls in serializer.types
        }
        self._inferred: dict[tuple[type, bool], Any] = {}

    def __repr__(self) -> str:
        return f"Registry(storages={list(self._storages)}, default_storage={self._default_name!r})"

    @property
    def storages(self) -> Mapping[str, Storage]:
        """Every known storage, by name."""
        return cast("dict[str, Storage]", declared(Storage)) | self._storages

    @property
    def default_storage(self) -> Storage:
        """The storage of contents that name none."""
        if self._default_name is None:
            raise ConfigurationError(
                'No storage is configured. Call labox_orm.configure(storage="./blobs"), set '
                "LABOX_STORAGE_URL, or give the Registry a default_storage."
            )
        return self._storages[self._default_name]

    def get_storage(self, storage: StorageSpec | None = None) -> Storage:
        """Return the storage for a name, a class or an instance, or else the default one."""
        if storage is None:
            return self.default_storage
        name = catalog.spec_name(storage, Storage)
        found = self._storages.get(name) or self.storages.get(name)
        if found is None:
            raise NotRegisteredError(
                f"The storage {name!r} is not registered (known: {list(self.storages)}). Pass it "
                "to configure(storage=...) or Registry(storages=[...]), or set LABOX_STORAGE_URL."
            )
        if isinstance(storage, Storage) and not _same_place(storage, found):
            raise ConfigurationError(
                f"Two different storages are named {name!r}, so what is written to one would be "
                "looked for in the other. Give one of them another name=."
            )
        return found

    def get_serializer(self, serializer: SerializerSpec) -> AnySerializer:
        """Return the serializer for a name, a class or an instance."""
        name = catalog.spec_name(serializer, BaseSerializer)
        found: Component | None = self._serializers.get(name)
        if found is None and name in catalog.SERIALIZERS:
            found = catalog.shipped_serializer(name)
        if found is None and (found := declared(BaseSerializer).get(name)) is None:
            raise NotRegisteredError(
                f"The serializer {name!r} is not registered. Add it to Registry(serializers=[...])."
            )
        if not isinstance(serializer, str):
            cls = serializer if isinstance(serializer, type) else type(serializer)
            if not isinstance(found, cls):
                raise ConfigurationError(
                    f"{cls.__name__} has the name of {found!r}, which would read what it writes. "
                    "Give it a name of its own."
                )
        # An instance may carry options for writing, such as a level of compression.
        return cast("AnySerializer", serializer if isinstance(serializer, Component) else found)

    def infer_serializer(self, cls: type) -> Serializer[Any]:
        """Return the serializer for values of this type."""
        found: Serializer[Any] = self._inferred.get((cls, False)) or self._infer(cls, stream=False)
        return found

    def infer_stream_serializer(self, cls: type) -> StreamSerializer[Any]:
        """Return the serializer for streams of values of this type."""
        found: StreamSerializer[Any] = self._infer(cls, stream=True)
        return found

    def get_unpacker(self, name: str) -> Unpacker[Any]:
        """Return the unpacker of this name."""
        found = self._unpackers.get(name) or declared(Unpacker).get(name)
        if found is None:
            raise NotRegisteredError(
                f"The unpacker {name!r} is not registered. What it wrote needs it, also after its "
                "class has moved to another: add it to Registry(unpackers=[...])."
            )
        return cast("Unpacker[Any]", found)

    def get_storable(self, class_id: UUID) -> type[Storable]:
        """Return the class that has this id."""
        found = self._storables.get(class_id) or defined_classes.get(class_id)
        if found is None:
            raise NotRegisteredError(
                f"No class has the class id {class_id.hex.rstrip('0'):0<8}. Import the module that "
                "defines it. If the class was given a new id, put the old one back."
            )
        return found

    def _with_default(self, storage: StorageSpec | None) -> Registry:
        """Return this registry as a column with a storage of its own sees it."""
        if storage is None:
            return self
        view = copy.copy(self)
        view._storages = dict(self._storages)
        view._set_default(self.get_storage(storage))
        return view

    def _infer(self, cls: type, *, stream: bool) -> Any:
        shipped = catalog.STREAM_TYPES if stream else catalog.VALUE_TYPES
        for base in cls.__mro__:
            found = self._by_type.get((base, stream))
            if found is None and (name := shipped.get(catalog.type_key(base))):
                found = self.get_serializer(name)
            if found is not None:
                self._inferred[cls, stream] = found
                return found
        raise NotRegisteredError(
            f"No {'stream ' if stream else ''}serializer is registered for {type_name(cls)}. Name "
            "one with serializer=, or add one for this type to Registry(serializers=[...])."
        )

    def _entries(self) -> list[object]:
        tables = (self._storables, self._unpackers, self._serializers, self._storages)
        return [entry for table in tables for entry in table.values()]

    def _add(self, entry: object) -> bool:
        if isinstance(entry, type) and issubclass(entry, Storable):
            if class_id := entry.storable_config().class_id:
                self._storables[class_id] = entry
            return class_id is not None
        tables: dict[type[Component], dict[str, Any]] = {
            Unpacker: self._unpackers,
            BaseSerializer: self._serializers,
            Storage: self._storages,
        }
        for kind, table in tables.items():
            if isinstance(entry, kind):
                table.pop(name_of(entry), None)  # so that the order is that of registration
                table[entry.name] = entry
                return True
        return False

    def _set_default(self, storage: Storage | str | Literal[True]) -> None:
        if storage is True:
            if not self._storages:
                raise InvalidOptionError("default_storage=True needs at least one storage.")
            self._default_name = next(reversed(self._storages))
        else:
            found = storage if isinstance(storage, Storage) else self.get_storage(storage)
            self._add(found)
            self._default_name = found.name


def _checked_unpacker(cls: type[Storable], unpacker: object) -> Unpacker[Any] | None:
    if unpacker is None:
        inherited = (base.storable_config() for base in cls.__mro__ if issubclass(base, Storable))
        return next((config.unpacker for config in inherited if config.unpacker), None)
    if not isinstance(unpacker, Unpacker):
        raise InvalidOptionError(
            f"The unpacker of {cls.__qualname__} must be an Unpacker instance, not {unpacker!r}."
        )
    return unpacker


def _define(cls: type[Storable], class_id: UUID) -> None:
    other = defined_classes.get(class_id)
    if other is not None and not _is_redefinition(cls, other):
        raise InvalidOptionError(
            f"{cls.__module__}.{cls.__qualname__} has the class id {class_id.hex}, which "
            f"{other.__module__}.{other.__qualname__} has taken. Give the newer class its own, "
            f'such as class_id="{fresh_class_id()}".'
        )
    defined_classes[class_id] = cls


def _is_redefinition(cls: type[Storable], other: type[Storable]) -> bool:
    def origin(of: type) -> tuple[str, str]:
        # By file, since a script that is also imported runs under two module names.
        file = getattr(sys.modules.get(of.__module__), "__file__", None)
        return file or of.__module__, of.__qualname__

    return cls.__storable_config__ is other.__storable_config__ or origin(cls) == origin(other)


def _same_place(one: Storage, other: Storage) -> bool:
    return one is other or (one.location is not None and one.location == other.location)


def _exports(module: ModuleType | str) -> list[object]:
    if isinstance(module, str):
        module = import_module(module)
    if not hasattr(module, "__all__"):
        raise InvalidOptionError(
            f"The module {module.__name__} has no __all__. List in it what is to be registered."
        )
    return [catalog.instantiated(getattr(module, name)) for name in module.__all__]
