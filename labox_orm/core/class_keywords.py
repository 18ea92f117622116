"""The `class_id` and `class_version` keywords of a storable class, and the checks on them."""

from __future__ import annotations

import inspect
import re
import sys
import warnings
from typing import Any, ClassVar
from uuid import UUID, uuid4

from typing_extensions import Format, get_annotations

from labox_orm.core.errors import InvalidOptionError, LaboxWarning

CLASS_ID_PLACEHOLDER = "..."
MIN_ID_DIGITS = 8


def class_version_of(cls: object) -> int:
    config = getattr(cls, "__storable_config__", None) if isinstance(cls, type) else None
    return 1 if config is None else int(config.class_version)


def upgraders(cls: type) -> list[type]:
    """Return the user's classes that define `storable_upgrade` for this one, in MRO order."""
    owners = (base for base in cls.__mro__ if "storable_upgrade" in vars(base))
    return [base for base in owners if not base.__module__.startswith("labox_orm.")]


def fresh_class_id() -> str:
    return uuid4().hex[:16]


def class_id_digits(class_id: object) -> str | None:
    """Return the hex digits of a class id, or None if it is not one."""
    if not isinstance(class_id, str) or not re.fullmatch(r"[0-9a-fA-F]+(-[0-9a-fA-F]+)*", class_id):
        return None
    digits = class_id.replace("-", "").lower()
    return digits if len(digits) <= 32 else None


def checked_id(cls: type, class_id: str | None) -> UUID | None:
    """Return a class id padded to a UUID, or None for a class that cannot be saved."""
    if class_id is None:
        return None
    if class_id == CLASS_ID_PLACEHOLDER:
        _warn(
            f"{cls.__qualname__} has a placeholder for its class id and cannot be saved. "
            f'Use class_id="{fresh_class_id()}".'
        )
        return None
    digits = class_id_digits(class_id)
    if digits is None:
        raise InvalidOptionError(
            f"The class id of {cls.__qualname__} must be {MIN_ID_DIGITS} to 32 hex digits, not "
            f'{class_id!r:.60}. Use class_id="{fresh_class_id()}".'
        )
    if len(digits) < MIN_ID_DIGITS:
        _warn(
            f"The class id {class_id!r} of {cls.__qualname__} is short, and may clash with "
            f'another. Write it as "{digits:0<{MIN_ID_DIGITS}}" to keep what is stored, or else '
            f'use class_id="{fresh_class_id()}".'
        )
    return UUID(f"{digits:0<32}")


def checked_version(cls: type, version: object, stores_version: bool) -> int:
    """Return the version of a class, given its keyword and whether its unpacker stores one."""
    # A subclass has its parent's fields, so its stored values need the parent's upgrades too.
    parent = max(cls.__bases__, key=class_version_of)
    if version is None:
        version = class_version_of(parent)
    if type(version) is not int or not 0 < version < 2**31:
        raise InvalidOptionError(
            f"The class_version of {cls.__qualname__} must be a whole number, 1 or more, not "
            f"{version!r:.60}."
        )
    if version < class_version_of(parent):
        raise InvalidOptionError(
            f"{cls.__qualname__} has class_version={version}, but inherits the fields of version "
            f"{class_version_of(parent)} of {parent.__qualname__}. Raise it, or leave it out."
        )
    if version > 1 and not stores_version:
        raise InvalidOptionError(
            f"{cls.__qualname__} cannot have a class_version, since its unpacker stores none. "
            "Derive it from StorableModel or StorableDataclass, or give the new form an unpacker "
            "with a new name."
        )
    if version > 1 and inspect.isfunction(vars(cls).get("storable_upgrade")):
        raise InvalidOptionError(f"Decorate {cls.__qualname__}.storable_upgrade with @classmethod.")
    return version


def check_upgrade(cls: Any, given_version: int | None) -> None:
    """Refuse or warn of a class whose upgrade would not run as its author expects."""
    name, config, owners = cls.__qualname__, cls.__storable_config__, upgraders(cls)
    versioned = [it for it in owners if it is not cls and class_version_of(it) > 1]
    if len(cls.__bases__) > 1 and versioned:
        first = next(it for it in owners if it is not cls)
        other = next((it for it in versioned if not issubclass(first, it)), None)
        is_inherited = any(
            issubclass(it, first) and issubclass(it, other or first) for it in cls.__bases__
        )
        if other and not is_inherited and (owners[0] is not cls or given_version is None):
            raise InvalidOptionError(
                f"{name} inherits a storable_upgrade from both {first.__qualname__} and "
                f"{other.__qualname__}, and has one version for the two. Give it a class_version "
                "and a storable_upgrade of its own, which calls each parent's as needed."
            )
    attribute = vars(cls).get("class_version")
    # An annotation other than `ClassVar` makes it a field, and a field may have this name.
    if (
        type(attribute) is int
        and attribute != config.class_version
        and "ClassVar"
        in str(get_annotations(cls, format=Format.FORWARDREF).get("class_version", ClassVar))
    ):
        _warn(
            f"The attribute {name}.class_version does not set the version of what is stored. "
            f"Write it beside the bases: class {cls.__name__}(..., class_version={attribute})."
        )
    elif cls in owners and config.class_id and config.class_version == 1 and not given_version:
        _warn(
            f"{name}.storable_upgrade never runs, since the class is at version 1. Write "
            "class_version=2 beside its class_id, or class_version=1 if that is meant."
        )


def _warn(message: str) -> None:
    """Warn at the class statement, past any metaclasses and `__init_subclass__` hooks."""
    level, frame = 3, sys._getframe(2)
    while frame.f_back and frame.f_code.co_name in ("__init_subclass__", "__new__"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, LaboxWarning, stacklevel=level)
