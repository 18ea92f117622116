"""Dataclasses that can be stored."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

from labox_orm.codec import BodyUnpacker, HasBody
from labox_orm.core import ConfigurationError, Registry, Unpacked, type_name


class StorableDataclassUnpacker(BodyUnpacker[Any]):
    """Stores a dataclass in the form that `StorableModelUnpacker` gives a model."""

    name = "labox.dataclass@v1"

    def unpack_object(self, obj: Any, registry: Registry, /) -> Mapping[str, Unpacked]:
        if not is_dataclass(obj):
            raise ConfigurationError(
                f"{type_name(type(obj))} is not a dataclass. Decorate it with @dataclass."
            )
        return super().unpack_object(obj, registry)

    def _inlines(self, cls: type) -> bool:
        return is_dataclass(cls) and super()._inlines(cls)


class StorableDataclass(HasBody, unpacker=StorableDataclassUnpacker()):
    """A base for dataclasses, whose fields are stored as those of a `StorableModel` are.

    The class statement takes the keywords of `Storable`. Only a class with a `class_id` can be
    saved. Raise its `class_version` when stored values need `storable_upgrade`.

    Raises:
        InvalidOptionError: If a keyword is unusable, or another class has the id.
        ConfigurationError: When it is saved, if the class is not a dataclass.

    Examples:
        >>> from dataclasses import dataclass
        >>> @dataclass
        ... class Point(StorableDataclass, class_id="c41a90e7"):
        ...     xy: tuple[float, float]
        >>> load(session, save(session, Point((1.0, 2.5))))
        Point(xy=(1.0, 2.5))
    """

    __slots__ = ()
