"""The tables, and what is done with them."""

from labox_orm.store._records import ContentRecord, ManifestRecord
from labox_orm.store._ref import ManifestRef
from labox_orm.store._standalone import aload, asave, load, save
from labox_orm.store._upkeep._collect import collect
from labox_orm.store._upkeep._move import move
from labox_orm.store._upkeep._reports import CollectReport, MoveReport, Problem, VerifyReport
from labox_orm.store._upkeep._verify import verify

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
