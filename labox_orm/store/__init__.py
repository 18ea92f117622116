"""The tables, and what is done with them."""

from labox_orm.store._records import ContentRecord, ManifestRecord
from labox_orm.store._ref import ManifestRef
from labox_orm.store._standalone import aload, asave, load, save

__all__ = ["ContentRecord", "ManifestRecord", "ManifestRef", "aload", "asave", "load", "save"]
