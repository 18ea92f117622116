"""Pydantic models that can be stored."""

from __future__ import annotations

from typing import Any

from pydantic import BaseModel, ConfigDict

from labox_orm.codec import BodyUnpacker, HasBody, generic_origin, give_json_forms


class StorableModelUnpacker(BodyUnpacker[BaseModel]):
    """Stores a model's fields in the content "body", and beside it what their specs ask for.

    Every `StorableModel` has it already.

    Args:
        name: Replaces the class's name, which is recorded with what it writes.

    Raises:
        SerializationError: If a field would not load as it is, or what is stored does not fit.

    Examples:
        >>> registry = configure(storage="./blobs")
        >>> list(StorableModelUnpacker().unpack_object(Trial(site="north"), registry))
        ['body']
    """

    name = "labox.pydantic@v1"


class StorableModel(BaseModel, HasBody, unpacker=StorableModelUnpacker(), defer_build=True):
    """A Pydantic model that can be stored.

    It is validated on assignment too. What loads equals what was saved, in value and type.

    The class statement takes the keywords of `Storable`. Only a class with a `class_id` can be
    saved. Raise its `class_version` when stored values need `storable_upgrade`.

    Raises:
        InvalidOptionError: If a keyword is unusable, or another class has the id.
        SerializationError: When it is saved, if a field would not load as it is.

    Examples:
        >>> from datetime import date
        >>> class Survey(StorableModel, class_id="e7302b5f"):
        ...     days: set[date]
        ...     scan: bytes = b""
        >>> load(session, save(session, Survey(days={date(2026, 5, 1)})))
        Survey(days={datetime.date(2026, 5, 1)}, scan=b'')
    """

    # Any storable, and any class that has a serializer, can be the type of a field.
    model_config = ConfigDict(validate_assignment=True, arbitrary_types_allowed=True)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        schema = handler(source)
        give_json_forms(handler.resolve_ref_schema(schema))
        return schema

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        super().__pydantic_init_subclass__()
        # `Box[int]` is a subclass only in name, and is stored under the id of `Box`.
        origin: Any = generic_origin(cls)
        cls.__storable_config__ = origin.__storable_config__


# Building a schema would slow down the import, but subclasses should report their errors at once.
del StorableModel.model_config["defer_build"]
