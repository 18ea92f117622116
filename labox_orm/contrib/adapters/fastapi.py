"""Has FastAPI's `jsonable_encoder` give an entity's values, and not the refs in its `__dict__`."""

from __future__ import annotations

from typing import Any

from sqlalchemy.orm import object_session

from labox_orm.orm import compat
from labox_orm.storables import StorableFile, StorableStream, StorableValue
from labox_orm.store import columns_of


def adapt(encoders: Any) -> None:
    # An encoder for entities would get no `include` or `exclude`, which may be guarding a secret.
    encoders.vars = _attributes
    encoders.encoders_by_class_tuples[_encode] = (
        _Unread,
        StorableFile,
        StorableStream,
        StorableValue,
    )


class _Unread:
    """An attribute that is loaded only if it is not excluded."""

    def __init__(self, entity: object, key: str) -> None:
        self.entity, self.key = entity, key


def _attributes(obj: object) -> dict[str, Any]:
    attributes = vars(obj)
    if (state := attributes.get(compat.STATE)) is None:
        return attributes
    keys = (key for key in columns_of(state.mapper) if attributes.get(key) is not None)
    return attributes | {key: _Unread(obj, key) for key in keys}


def _encode(value: object) -> Any:
    from labox_orm.validation import json_form

    if not isinstance(value, _Unread):
        return json_form(value, type(value).__name__, None)
    label = f"{type(value.entity).__name__}.{value.key}"
    return json_form(getattr(value.entity, value.key), label, object_session(value.entity))
