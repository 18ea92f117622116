"""Whether a value can be edited in place."""

from __future__ import annotations

from dataclasses import is_dataclass
from enum import Enum
from typing import Any

from pydantic import AnyUrl, BaseModel

from labox_orm.codec.body import InliningUnpacker
from labox_orm.codec.kinds.scalars import SCALAR_CODECS
from labox_orm.core import Storable, Stream, Unpacker

_IMMUTABLE = frozenset(SCALAR_CODECS) - {bytearray}


def is_frozen(value: Any, asking: Unpacker[Any] | None = None) -> bool:
    """Say whether neither a value nor anything in it can be edited.

    Args:
        asking: The value's own unpacker, if the question comes from it and must not go back to it.
    """
    cls = type(value)
    if cls in _IMMUTABLE:
        return True
    if cls is list or cls is dict:
        return False
    if isinstance(value, Storable) and asking is None:
        unpacker = value.storable_config().unpacker
        if unpacker is not None and not isinstance(unpacker, InliningUnpacker):
            return unpacker.is_immutable(value)
    if isinstance(value, BaseModel):
        # A frozen model's private attributes can still be set.
        if not value.model_config.get("frozen") or value.__private_attributes__:
            return False
        items = [*value.__dict__.values(), *(value.__pydantic_extra__ or {}).values()]
    elif is_dataclass(value):
        if "__dataclass_params__" not in vars(cls) or not cls.__dataclass_params__.frozen:
            return False
        names = [*cls.__dataclass_fields__, *getattr(value, "__dict__", ())]
        items = [getattr(value, name, None) for name in names]
    elif isinstance(value, tuple | frozenset) and not hasattr(value, "__dict__"):
        items = list(value)
    else:
        return isinstance(value, Enum | Stream | AnyUrl)
    return all(map(is_frozen, items))
