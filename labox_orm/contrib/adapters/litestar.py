"""Lets Litestar return an entity that has a file or a stream, by describing those."""

from __future__ import annotations

from typing import Any

from labox_orm.storables import StorableFile, StorableStream, StorableValue


def adapt(hooks: Any) -> None:
    for cls in (StorableFile, StorableStream, StorableValue):
        hooks.DEFAULT_TYPE_ENCODERS.setdefault(cls, _encode)


def _encode(value: object) -> Any:
    from labox_orm.validation import json_form

    return json_form(value, type(value).__name__, None)
