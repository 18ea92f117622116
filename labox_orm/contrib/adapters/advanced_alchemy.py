"""Has advanced-alchemy's async repositories save an update of a value that is not loaded.

They compare each new value with the row's. If reading that raises `MissingGreenlet`, they skip the
rest of the update and report success. So they are given the ref, which needs no loading.
"""

from __future__ import annotations

from typing import Any

from labox_orm.orm import compat, slot_of
from labox_orm.store import ManifestRef, columns_of


def adapt(repository: Any) -> None:
    if module := getattr(repository, "_async", None):
        module.getattr = _value_or_ref


def _value_or_ref(obj: object, key: str, *default: object) -> object:
    state = getattr(obj, compat.STATE, None)
    if state is not None and key in columns_of(state.mapper):
        raw = state.dict.get(key)
        if isinstance(raw, ManifestRef) and not slot_of(state, key).saved_as(raw):
            return raw
    return getattr(obj, key, *default)
