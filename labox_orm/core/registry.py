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
from functools import cache
from importlib import import_module
from pkgutil import resolve_name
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
from labox_orm.core.storage import INLINE, Storage, StorageSpec

T = TypeVar("T")
Tags: TypeAlias = Mapping[str, str | int | float | bool]
"""What `storable_tags` returns, and `save` takes."""

defined_classes: dict[UUID, type[Storable]] = {}


class UnpackedValue(TypedDict):
    """A content that is one value, as `Unpacker.unpack_object` returns it.

    Attributes:
        value: The value.
        serializer: An instance, a class or a name. By default the value's type decides.
        storage: An instance, a class or a name. By default the column's, or else the registry's.

    Examples:
        >>> UnpackedValue(value=[["north", 1]], serializer="labox.csv@v1")
        {'value': [['north', 1]], 'serializer': 'labox.csv@v1'}
    """

    value: Any
    serializer: NotRequired[SerializerSpec | None]
    storage: NotRequired[StorageSpec | None]


class UnpackedValueStream(TypedDict):
    """A content that is a stream of values, as `Unpacker.unpack_object` returns it.

    Attributes:
        value_stream: A plain or an async iterable, which is read when the session flushes.
        serializer: An instance, a class or a name. By default the first value's type decides.
        storage: An instance, a class or a name. By default the column's, or else the registry's.

    Examples:
        >>> UnpackedValueStream(value_stream=range(3), storage="archive")
        {'value_stream': range(0, 3), 'storage': 'archive'}
    """

    value_stream: Iterable[Any] | AsyncIterable[Any]
    serializer: NotRequired[SerializerSpec | None]
    storage: NotRequired[StorageSpec | None]


Unpacked: TypeAlias = UnpackedValue | UnpackedValueStream
"""One content, as an unpacker gives it."""


class Unpacker(Component, ABC, Generic[T]):
    """Splits a value into named contents, and puts it together again.

    A manifest is always loaded by the unpacker that wrote it. When a class moves to a new one,
    keep the old one in the registry. Test yours with `labox_orm.testing.check_unpacker`.

    Args:
        name: Replaces the class's name. It is recorded with what is written, so it must not change.

    Raises:
        InvalidOptionError: If the name is not a str of 1 to 255 characters.

    Examples:
        >>> class ClipUnpacker(Unpacker):
        ...     name = "myapp.clip@v1"
        ...
        ...     def unpack_object(self, obj, registry):
        ...         return {"rate": {"value": obj.rate}, "frames": {"value_stream": obj.frames}}
        ...
        ...     def repack_object(self, cls, contents, registry):
        ...         return cls(contents["rate"]["value"], contents["frames"]["value_stream"])
        >>> class Clip(Storable, class_id="9d41c7e0", unpacker=ClipUnpacker()):
        ...     def __init__(self, rate, frames):
        ...         self.rate, self.frames = rate, frames
        >>> clip = load(session, save(session, Clip(44_100, [[0, 1], [2, 3]])))
        >>> clip.rate, list(clip.frames)
        (44100, [[0, 1], [2, 3]])
    """

    @abstractmethod
    def unpack_object(self, obj: T, registry: Registry, /) -> Mapping[str, Unpacked]:
        """Return the contents by name, each an `UnpackedValue` or an `UnpackedValueStream`.

        Args:
            obj: The value. Do not change it, or consume its streams.
            registry: The registry that it is saved with.

        Raises:
            SerializationError: If the value cannot be stored exactly.
        """

    @abstractmethod
    def repack_object(self, cls: type[T], contents: Mapping[str, Any], registry: Registry, /) -> T:
        """Build a value from its contents.

        Args:
            cls: The class of the value that was saved.
            contents: What `unpack_object` returned, with every optional key filled in.
            registry: The registry that it is loaded with.
        """

    def is_immutable(self, obj: T, /) -> bool:
        """Return whether the value cannot be edited in place, and so needs no check at commit."""
        return False


@dataclass(frozen=True)
class StorableConfig:
    """How a class is stored. An abstract class has no id.

    Examples:
        >>> Trial.storable_config().class_id
        UUID('5d1c07e2-0000-0000-0000-000000000000')
    """

    class_id: UUID | None
    unpacker: Unpacker[Any] | None
    class_version: int = 1


class Storable:
    """The base of a class whose instances can be stored by an unpacker.

    For a Pydantic model or a dataclass, derive from `StorableModel` or `StorableDataclass`, which
    have one. The class statement takes these keywords, all optional:

    - `class_id`: 8 to 32 hex digits. It alone identifies the class, which may therefore be renamed
      or moved. It is never inherited, and a class without one cannot be saved.
    - `unpacker`: Splits an instance into contents. Subclasses inherit it.
    - `class_version`: 2 and up, for a `StorableModel` or a `StorableDataclass` whose stored values
      need `storable_upgrade`. Subclasses inherit it, and may raise it.

    Raises:
        InvalidOptionError: If a keyword is unusable, or another class has the id.

    Examples:
        >>> class NoteUnpacker(Unpacker):
        ...     name = "myapp.note@v1"
        ...
        ...     def unpack_object(self, obj, registry):
        ...         return {"text": {"value": obj.text}}
        ...
        ...     def repack_object(self, cls, contents, registry):
        ...         return cls(contents["text"]["value"])
        >>> class Note(Storable, class_id="7be04c19", unpacker=NoteUnpacker()):
        ...     def __init__(self, text):
        ...         self.text = text
        ...
        ...     def storable_tags(self):
        ...         return {"length": len(self.text)}
        >>> manifest = save(session, Note("Calibrate first."))
        >>> load(session, manifest).text, manifest.tags
        ('Calibrate first.', {'length': 16})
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
        """Return the tags of this value's manifest, which `ManifestRecord.has_tags` finds."""
        return {}


class Registry:
    """Knows the classes, unpackers, serializers and storages that manifests name.

    Without being told, it knows the serializers that ship with the library, every storable class
    defined so far, and the components that those classes and their columns name. A later entry
    wins over an earlier one, in the order of the arguments.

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

    Raises:
        InvalidOptionError: If an entry cannot be registered, or a module has no `__all__`.
        NotRegisteredError: If `default_storage` names an unknown storage.

    Examples:
        >>> from labox_orm.builtin import FileStorage
        >>> fast, cold = FileStorage("./ssd", name="fast"), FileStorage("./hdd", name="cold")
        >>> registry = Registry(storages=[fast, cold], default_storage="fast")
        >>> registry.get_storage("cold")
        FileStorage("cold")
        >>> registry.infer_serializer(dict)
        JsonSerializer("labox.json.value@v1")

        Pass it to `configure`, or give it to one session:

        >>> other_session = Session(engine, info={"labox": registry})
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
            self._storables |= registry._storables
            for table in (registry._unpackers, registry._serializers, registry._storages):
                for entry in table.values():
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
        """The storage of contents that name none.

        Raises:
            ConfigurationError: If there is none.
        """
        if self._default_name is None:
            raise ConfigurationError(
                'No storage is configured. Call labox_orm.configure(storage="./blobs"), set '
                "LABOX_STORAGE_URL, or give the Registry a default_storage."
            )
        return self._storages[self._default_name]

    def get_storage(self, storage: StorageSpec | None = None) -> Storage:
        """Return a registered storage.

        Args:
            storage: A name, a class or an instance, or None for the default storage.

        Raises:
            NotRegisteredError: If no storage has the name.
            ConfigurationError: If there is no default, or the name is that of another location.
        """
        if storage is None:
            return self.default_storage
        name = catalog.spec_name(storage, Storage)
        found = self._storages.get(name) or self.storages.get(name)
        if found is None and name == INLINE:
            found = _database()
        if found is None:
            raise NotRegisteredError(
                f"The storage {name!r} is not registered (known: {list(self.storages)}). Pass it "
                "to configure(storage=...) or Registry(storages=[...]), or set LABOX_STORAGE_URL. "
                f"If its objects were copied to another place, configure that with name={name!r}."
            )
        if isinstance(storage, Storage) and not _same_location(storage, found):
            raise ConfigurationError(
                f"Two different storages are named {name!r}, so what is written to one would be "
                "looked for in the other. Give one of them another name=."
            )
        return found

    def get_serializer(self, serializer: SerializerSpec) -> AnySerializer:
        """Return a registered serializer.

        Args:
            serializer: A name, a class, or an instance, which is checked and returned as it is.

        Raises:
            NotRegisteredError: If no serializer has the name.
            ConfigurationError: If one of another class has it, or an extra is not installed.
        """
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
        """Return the serializer for values of this type.

        Args:
            cls: The type. The serializer of its nearest base class is used if it has none.

        Raises:
            NotRegisteredError: If there is no such serializer.
        """
        found: Serializer[Any] = self._inferred.get((cls, False)) or self._infer(cls, stream=False)
        return found

    def infer_stream_serializer(self, cls: type) -> StreamSerializer[Any]:
        """Return the serializer for streams of values of this type.

        Args:
            cls: The type. The serializer of its nearest base class is used if it has none.

        Raises:
            NotRegisteredError: If there is no such serializer.
        """
        return cast("StreamSerializer[Any]", self._infer(cls, stream=True))

    def get_unpacker(self, name: str) -> Unpacker[Any]:
        """Return the unpacker of this name.

        Raises:
            NotRegisteredError: If no unpacker has the name.
        """
        found = self._unpackers.get(name) or declared(Unpacker).get(name)
        if found is None:
            raise NotRegisteredError(
                f"The unpacker {name!r} is not registered. What it wrote needs it, also after its "
                "class has moved to another: add it to Registry(unpackers=[...])."
            )
        return cast("Unpacker[Any]", found)

    def get_storable(self, class_id: UUID) -> type[Storable]:
        """Return the class that has this id.

        Raises:
            NotRegisteredError: If no class that has been imported has the id.
        """
        found = self._storables.get(class_id) or defined_classes.get(class_id)
        if found is None:
            raise NotRegisteredError(
                f"No class has the class id {class_id.hex.rstrip('0'):0<8}. Import the module that "
                "defines it. If the class was given a new id, put the old one back."
            )
        return found

    def _with_default(self, storage: StorageSpec | None) -> Registry:
        """Return a copy with another default storage, for a column that names its own."""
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

    def _add(self, entry: object) -> bool:
        """Register an entry, and return whether it is of a kind that can be registered."""
        if isinstance(entry, type) and issubclass(entry, Storable):
            if class_id := entry.storable_config().class_id:
                self._storables[class_id] = entry
            return class_id is not None
        if isinstance(entry, Storage):
            entry._check_mirror()
        tables: dict[type[Component], dict[str, Any]] = {
            Unpacker: self._unpackers,
            BaseSerializer: self._serializers,
            Storage: self._storages,
        }
        for kind, table in tables.items():
            if isinstance(entry, kind):
                table.pop(name_of(entry), None)  # This keeps the order of registration.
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
        # Compare files, because a script that is also imported runs under two module names.
        file = getattr(sys.modules.get(of.__module__), "__file__", None)
        return file or of.__module__, of.__qualname__

    return cls.__storable_config__ is other.__storable_config__ or origin(cls) == origin(other)


def _same_location(one: Storage, other: Storage) -> bool:
    return one is other or (one.location is not None and one.location == other.location)


def _exports(module: ModuleType | str) -> list[object]:
    if isinstance(module, str):
        module = import_module(module)
    if not hasattr(module, "__all__"):
        raise InvalidOptionError(
            f"The module {module.__name__} has no __all__. List in it what is to be registered."
        )
    return [catalog.instantiated(getattr(module, name)) for name in module.__all__]


@cache
def _database() -> Storage:
    # The built-in storages are a layer above this one.
    return cast("Storage", resolve_name("labox_orm.storages:DATABASE"))
