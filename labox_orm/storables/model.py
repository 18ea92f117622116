"""Pydantic models that can be stored."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel, ConfigDict

from labox_orm.codec import BodyUnpacker, HasBody, generic_origin


class StorableModelUnpacker(BodyUnpacker[BaseModel]):
    """Stores a model's fields in the content "body", and beside it what their specs ask for."""

    name = "labox.pydantic@v1"


class StorableModel(BaseModel, HasBody, unpacker=StorableModelUnpacker(), defer_build=True):
    """A Pydantic model that can be stored: `class Trial(StorableModel, class_id="...")`.

    It is validated on assignment too. What loads equals what was saved, in value and type, or the
    save raises `SerializationError`.
    """

    # Arbitrary types, since any storable or class with a serializer can be a field.
    model_config = ConfigDict(validate_assignment=True, arbitrary_types_allowed=True)

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        super().__pydantic_init_subclass__()
        # `Box[int]` is a subclass only in name, and is stored under the id of `Box`.
        origin: Any = generic_origin(cls)
        cls.__storable_config__ = origin.__storable_config__


# Building a schema would slow down the import, but subclasses should report their errors at once.
del StorableModel.model_config["defer_build"]
