"""How a field's value is to be stored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from labox_orm.core import SerializerSpec, StorageSpec, declare_specs

if TYPE_CHECKING:
    from pydantic import GetCoreSchemaHandler
    from pydantic_core import CoreSchema


@dataclass(frozen=True, eq=False)
class StorableSpec:
    """Says how to store a value: `Annotated[T, StorableSpec(serializer=..., storage=...)]`.

    Specs apply at any depth and stack, with the outer one winning. Each argument is an instance, a
    registered name, or a class (the registry's instance under its default name).

    Args:
        serializer: Writes the value, which is then embedded in the body unless it is a stream or
            exceeds 1 MiB. If omitted, the value's type picks one.
        storage: Makes the value a content of its own, in this storage.
    """

    serializer: SerializerSpec | None = None
    storage: StorageSpec | None = None

    def __post_init__(self) -> None:
        declare_specs(self.serializer, self.storage)

    def __get_pydantic_core_schema__(
        self, source: Any, handler: GetCoreSchemaHandler
    ) -> CoreSchema:
        from labox_orm.codec.storable_spec import _for_pydantic

        return handler(_for_pydantic(source, self.serializer, handler))
