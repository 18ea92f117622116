"""Turning values into rows and objects, and back."""

from typing import TYPE_CHECKING

from labox_orm.core.lazy import lazy_names
from labox_orm.store.records import ContentRecord, ManifestRecord
from labox_orm.store.ref import ManifestRef
from labox_orm.store.standalone import aload, asave, load, save

if TYPE_CHECKING:
    from labox_orm.upkeep import (
        CollectReport,
        MoveReport,
        Problem,
        VerifyReport,
        collect,
        move,
        verify,
    )
else:
    _UPKEEP = (
        "CollectReport",
        "MoveReport",
        "Problem",
        "VerifyReport",
        "collect",
        "move",
        "verify",
    )
    __getattr__ = lazy_names(__name__, **dict.fromkeys(_UPKEEP, "labox_orm.upkeep"))

__all__ = [
    "CollectReport",
    "ContentRecord",
    "ManifestRecord",
    "ManifestRef",
    "MoveReport",
    "Problem",
    "VerifyReport",
    "aload",
    "asave",
    "collect",
    "load",
    "move",
    "save",
    "verify",
]
