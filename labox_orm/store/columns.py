"""Storable columns, as far as the store must know them.

A `ValueType` says what a column takes, and so how its values are checked, unpacked and repacked.
A `StorableColumn` is a column that this process has mapped.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from enum import Enum
from functools import cached_property, reduce
from operator import or_
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Union, get_args, get_origin
from uuid import UUID

from pydantic import BaseModel
from sqlalchemy import Column
from sqlalchemy.orm import Mapper
from typing_extensions import is_typeddict

from labox_orm.codec import (
    JSON,
    CodecError,
    Notice,
    Reader,
    SaveRule,
    TypeUnpacker,
    codec_for,
    generic_origin,
    load_error,
    parts_of,
    repack_with_notices,
    root_name,
    serializer_for,
    too_deep,
    unaliased,
    warn_of,
)
from labox_orm.core import (
    MAX_CONTENTS,
    ConfigurationError,
    InvalidOptionError,
    InvalidValueError,
    NotRegisteredError,
    Registry,
    SerializationError,
    SerializerSpec,
    Storable,
    StorageSpec,
    Unpacker,
    WrongTypeError,
    declare_specs,
    fresh_class_id,
    is_built_in,
    type_name,
)
from labox_orm.db import Manifest, uuid7
from labox_orm.storables import PLAIN, StorableFile

if TYPE_CHECKING:
    from labox_orm.codec import Rules


class ValueType:
    """A class or a type expression, with the serializer and storage chosen for it."""

    upgraded: ClassVar[list[Any]] = []
    """The types for which some column has an `upgrade=`."""

    def __init__(
        self,
        cls: Any,
        serializer: SerializerSpec | None = None,
        storage: StorageSpec | None = None,
        upgrade: Callable[[Any], Any] | None = None,
    ) -> None:
        if cls is None or not (isinstance(cls, type) or get_origin(cls) or _is_alias(cls)):
            raise InvalidOptionError(f"Expected a class or a type expression, not {cls!r:.80}.")
        if upgrade is not None and not callable(upgrade):
            raise InvalidOptionError(
                f"upgrade= takes a function from old data to new data, not {upgrade!r:.80}."
            )
        declare_specs(serializer, storage)
        self.cls = _simplified(cls)
        self.serializer = serializer
        self.storage = storage
        self.upgrade = upgrade
        if upgrade is not None and self.cls not in self.upgraded:
            self.upgraded.append(self.cls)
        inner, *metadata = get_args(self.cls) if get_origin(self.cls) is Annotated else [self.cls]
        for rule in (it for it in metadata if isinstance(it, SaveRule)):
            rule.check_annotation(inner)
        self._typed = TypeUnpacker(self.cls)
        self._is_class = isinstance(self.cls, type) and not (
            self.cls is Any or is_typeddict(self.cls)
        )
        self._has_fields = self._is_class and (
            issubclass(self.cls, BaseModel | Enum) or is_dataclass(self.cls)
        )

    def check(self, value: object) -> None:
        if not self._is_class:
            self._typed.check(value)
        elif not isinstance(value, self.cls):
            expected, found = type_name(self.cls), type_name(type(value))
            if expected == found:
                expected, found = (f"{cls.__module__}.{found}" for cls in (self.cls, type(value)))
            raise WrongTypeError(f"expected {expected}, not {found}. Convert the value first.")

    @cached_property
    def has_rules(self) -> bool:
        """Whether the annotation has constraints or validators, other than inside its classes."""
        if self._is_class:
            return False
        from labox_orm.codec import has_rules

        return has_rules(self.cls)

    @cached_property
    def save_rules(self) -> list[SaveRule]:
        return [it for it in parts_of(self.cls, set()) if isinstance(it, SaveRule)]

    @cached_property
    def _needs_body(self) -> bool:
        """Whether the annotation has metadata that only its codec can apply to a storable."""
        if not self.save_rules:
            return get_origin(self.cls) is Annotated
        hint = _simplified(unaliased(self.cls))
        return get_origin(hint) is not Annotated or list(get_args(hint)[1:]) != self.save_rules

    @cached_property
    def may_be_file(self) -> bool:
        parts = parts_of(self.cls, set())
        return any(isinstance(it, type) and issubclass(it, StorableFile) for it in parts)

    def validated(self, value: Any) -> Any:
        """Check a new value's type and rules. Return it, or what a validator has made of it."""
        self.check(value)
        if not self.has_rules or (result := _run(self._rules.apply, value)) is value:
            return value
        try:
            self.check(result)
        except WrongTypeError as wrong:
            error = InvalidValueError(
                "a validator has returned a value that is not of the column's type. Let it keep "
                "the type, or declare a union."
            )
            error.path = wrong.path
            raise error from None
        return result

    def enforce(self, value: Any) -> None:
        """Refuse to write a value that breaks a rule, or that a validator would change."""
        if self.has_rules:
            self.check(value)
            _run(self._rules.enforce, value)

    def for_saving(self, value: Any) -> Any:
        """Enforce the rules, and return the value or what a `SaveRule` puts in its place."""
        if self.has_rules:
            self.enforce(value)
            for rule in () if self._needs_body else self.save_rules:
                value = rule.for_saving(value)
        return value

    def enforce_on_stored(self, value: Any, registry: Registry) -> None:
        """Refuse a value whose contents, as they are, cannot be shared with this column."""
        value = self.for_saving(value)
        if self.save_rules:
            for content in self.unpack(value, registry)[2].values():
                if getattr(content.get("value_stream"), "stands_in", False):
                    raise InvalidValueError(
                        "a file is stored with another type than its bytes have. Assign the "
                        "value, and not its ref, so that the type can be corrected."
                    )

    @cached_property
    def _rules(self) -> Rules:
        from labox_orm.codec import Rules

        return Rules(self.cls)

    def accepts(self, manifest: Manifest, registry: Registry) -> bool:
        """Say whether a manifest can hold this type, as far as its row tells."""
        if not self._is_class:
            return True
        if manifest.class_id is not None:
            return issubclass(registry.get_storable(manifest.class_id), generic_origin(self.cls))
        if manifest.unpacker_name == self._typed.name:
            return True
        if manifest.unpacker_name == PLAIN.name and self.upgrade is not None:
            return True
        if issubclass(self.cls, Storable):
            return False
        return not self._has_fields or any(
            self._is_own_serializer(content.serializer_name, registry)
            for content in manifest.contents
        )

    def takes(self, cls: Any) -> bool:
        """Say whether what `repacker` has found is this type, or a class that it includes."""
        if cls is self.cls:
            return True
        options = (getattr(it, "cls", it) for it in codec_for(self.cls).alternatives())
        return any(
            it is codec_for(Any) or (isinstance(it, type) and issubclass(cls, generic_origin(it)))
            for it in options
        )

    def surely_accepts(self, manifest: Manifest, registry: Registry) -> bool:
        """Say whether the row of an accepted manifest leaves no doubt that it holds this type."""
        if not self._is_class:
            return self.cls is Any and (manifest.class_id is not None or _is_plain(manifest))
        if manifest.class_id is not None:
            return True
        # JSON's serializer writes several types, and its row does not say which.
        name = manifest.contents[0].serializer_name if _is_plain(manifest) else JSON
        return name != JSON and self.cls in registry.get_serializer(name).types

    def is_like(self, other: ValueType) -> bool:
        """Say whether two types differ in no more than their constraints."""
        if self.cls == other.cls:
            return True
        is_expression = not (self._is_class and other._is_class)
        return is_expression and codec_for(self.cls).label == codec_for(other.cls).label

    def _is_own_serializer(self, name: str, registry: Registry) -> bool:
        """Say whether a serializer may have written this model, dataclass or enum as a whole."""
        types = () if is_built_in(name) else registry.get_serializer(name).types
        return any(issubclass(it, self.cls) or issubclass(self.cls, it) for it in types)

    def unpack(
        self, value: object, registry: Registry
    ) -> tuple[UUID | None, Unpacker[Any], Mapping[str, Any]]:
        """Return the value's class id, its unpacker and its contents."""
        class_id, unpacker = self._unpacker_for(value, registry)
        contents: Mapping[str, Any] = unpacker.unpack_object(value, registry)
        if len(contents) > MAX_CONTENTS:
            raise SerializationError(
                f"the value has {len(contents)} contents, and the limit is {MAX_CONTENTS}. Spread "
                "it over several rows, or use a stream."
            )
        if self.serializer is not None:
            contents = {
                key: {**content, "serializer": self.serializer}
                if key == "body" or not content.get("serializer")
                else content
                for key, content in contents.items()
            }
        return class_id, unpacker, contents

    def _unpacker_for(self, value: object, registry: Registry) -> tuple[UUID | None, Unpacker[Any]]:
        if isinstance(value, Storable) and not self._needs_body:
            return _storable_config(type(value))
        if not self._is_class:
            return None, self._typed
        if self.serializer is not None:
            types = registry.get_serializer(self.serializer).types
            return None, PLAIN if not self._has_fields or isinstance(value, types) else self._typed
        serializer = serializer_for(type(value), registry)
        # A serializer of a base class would leave out the fields that this class adds.
        if serializer is None or (self._has_fields and type(value) not in serializer.types):
            return None, self._typed
        return None, PLAIN


def repacker(
    manifest: Manifest, value_type: ValueType | None, registry: Registry
) -> tuple[Any, Unpacker[Any]]:
    """Return the class to build from a manifest, and the unpacker that wrote it."""
    is_converted = value_type and value_type.upgrade and manifest.class_id
    if value_type and not is_converted and not value_type.accepts(manifest, registry):
        raise WrongTypeError(
            f"it does not hold a {type_name(value_type.cls)}. Load it as the type that was saved, "
            "or assign a new value. If the column's type has changed, give it upgrade=."
        )
    if manifest.class_id is not None:
        cls = registry.get_storable(manifest.class_id)
        own = cls.storable_config().unpacker
        if own is not None and own.name == manifest.unpacker_name:
            return cls, own
        return cls, registry.get_unpacker(manifest.unpacker_name)
    if value_type is None and manifest.unpacker_name != PLAIN.name:
        raise NotRegisteredError(
            "it holds a plain model or a type expression, which has no class id. Pass its type as "
            "cls=, or import the entity whose column it was saved for."
        )
    return value_type and value_type.cls, registry.get_unpacker(manifest.unpacker_name)


def repack(
    value_type: ValueType | None,
    cls: Any,
    unpacker: Unpacker[Any],
    contents: Mapping[str, Any],
    registry: Registry,
) -> tuple[Any, tuple[str, ...]]:
    """Build a value with what `repacker` has returned.

    Return it with the paths of the stored data that it lacks, and that no upgrade has handled.
    """
    if unpacker is PLAIN and type(value := contents["value"]["value"]) is cls:
        return value, ()
    upgrade = value_type.upgrade if value_type else None
    # A storable that the column no longer takes is loaded as itself, and then converted.
    is_foreign = bool(value_type and upgrade and not value_type.takes(cls))
    value, notices = repack_with_notices(
        unpacker, cls, contents, registry, None if is_foreign else upgrade
    )
    if value_type and type(value) is not value_type.cls and unpacker.name != TypeUnpacker.name:
        try:
            value_type.check(value)
        except WrongTypeError as wrong:
            if upgrade is None:
                error = WrongTypeError(
                    f"{wrong} If the column's type has changed, give it upgrade=."
                )
                error.path = wrong.path
                raise error from None
            value, more = _upgraded(value_type.cls, upgrade, value, registry)
            notices += more
    if not notices:
        return value, ()
    warn_of(notices, root_name(cls))
    return value, tuple(notice.format_path(root_name(cls)) for notice in notices if notice.dropped)


def _upgraded(
    cls: Any, upgrade: Callable[[Any], Any], value: Any, registry: Registry
) -> tuple[Any, list[Notice]]:
    """Convert a value of another type, such as the dict that a column held before its model."""
    from labox_orm.codec import upgrade_value

    reader = Reader(registry, {})
    try:
        return upgrade_value(cls, upgrade, value, reader), reader.notices
    except CodecError as problem:
        raise load_error(problem, cls) from problem.__cause__


def _is_plain(manifest: Manifest) -> bool:
    return manifest.unpacker_name == PLAIN.name


def _run(rule: Callable[[Any], Any], value: Any) -> Any:
    try:
        return rule(value)
    except CodecError as problem:
        raise problem.as_error("value") from None
    except RecursionError:
        raise too_deep().as_error("value") from None


def _storable_config(cls: type[Storable]) -> tuple[UUID, Unpacker[Any]]:
    config = cls.storable_config()
    if config.class_id is None:
        raise ConfigurationError(
            f"{type_name(cls)} has no class id, so it cannot be saved. Define it with "
            f'class_id="{fresh_class_id()}".'
        )
    if config.unpacker is None:
        raise ConfigurationError(
            f"{type_name(cls)} has no unpacker, so it cannot be saved. Define it with unpacker=, "
            "or derive it from StorableModel or StorableDataclass."
        )
    return config.class_id, config.unpacker


def _is_alias(cls: object) -> bool:
    return hasattr(cls, "__value__") or hasattr(cls, "__supertype__")


def _simplified(cls: Any) -> Any:
    origin = get_origin(cls)
    if origin in (Union, UnionType):
        # None is SQL NULL, and never reaches an unpacker.
        members = [member for member in get_args(cls) if member is not NoneType]
        return _simplified(members[0]) if len(members) == 1 else reduce(or_, members)
    if isinstance(origin, type) and (issubclass(origin, Storable) or origin.__module__ == "numpy"):
        return origin  # The arguments of `NDArray[float64]` are for type checkers alone.
    return cls


@dataclass(frozen=True, eq=False)
class StorableColumn:
    name: str
    """As manifests record it: "table.column" or "schema.table.column"."""
    label: str
    """As messages name it: "Class.attribute"."""
    mapper: Mapper[Any]
    key: str
    column: Column[Any]
    value_type: ValueType
    keep_versions: int
    track_changes: bool
    lazy: str = "select"

    def new_manifest(self, previous_id: UUID | None = None) -> Manifest:
        return Manifest(
            uuid7(), self.label, None, "", {}, self.name, self.keep_versions, previous_id
        )

    @property
    def path(self) -> str:
        """Tells it from a column of the same name that another entity maps."""
        return f"{self.mapper.class_.__module__}:{self.label}"


def columns_of(mapper: Mapper[Any]) -> dict[str, StorableColumn]:
    """Return a mapper's storable columns, by attribute name."""
    columns: dict[str, StorableColumn] = mapper.class_manager.info.setdefault("labox_orm", {})
    return columns


_mapped: dict[str | None, dict[str | None, StorableColumn]] = {}


def register_column(column: StorableColumn) -> StorableColumn:
    _mapped.setdefault(column.name, {})[column.path] = column
    return column


def mapped_names() -> set[str]:
    return {name for name in _mapped if name}


def find_column(name: str | None, path: str | None = None) -> StorableColumn | None:
    """Return the column of this name, unless entities disagree on what it holds."""
    found = _mapped.get(name, {})
    if path in found:
        return found[path]
    candidates = list(found.values())
    if candidates and all(
        other.value_type.cls == candidates[0].value_type.cls for other in candidates
    ):
        return candidates[-1]
    return None
