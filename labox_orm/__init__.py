"""SQLAlchemy columns for models, arrays, frames, files and streams, stored on disk or S3."""

from typing import TYPE_CHECKING

from labox_orm.builtin import StorableDataclass, StorableFile, StorableStream, StorableValue
from labox_orm.core import (
    ConfigurationError,
    CorruptContentError,
    LaboxError,
    LaboxWarning,
    MissingContentError,
    NotRegisteredError,
    Registry,
    SchemaError,
    SerializationError,
    Serializer,
    Storable,
    Storage,
    StorageError,
    StreamSerializer,
    UnpackedValue,
    UnpackedValueStream,
    Unpacker,
    configure,
)
from labox_orm.core._lazy import lazy_names as _lazy_names
from labox_orm.extra.pydantic import StorableSpec
from labox_orm.orm import (
    BackfillReport,
    RowProblem,
    StorableMixin,
    StorableType,
    ahistory,
    backfill,
    history,
    preload,
)
from labox_orm.store import (
    CollectReport,
    ContentRecord,
    ManifestRecord,
    ManifestRef,
    MoveReport,
    Problem,
    VerifyReport,
    aload,
    asave,
    collect,
    load,
    move,
    save,
    verify,
)

if TYPE_CHECKING:
    from labox_orm.extra.pydantic import StorableModel, StorableModelUnpacker
    from labox_orm.orm import ModelMixin
else:
    __getattr__ = _lazy_names(
        __name__,
        ModelMixin=".orm",
        StorableModel=".extra.pydantic",
        StorableModelUnpacker=".extra.pydantic",
    )

__all__ = [
    "BackfillReport",
    "CollectReport",
    "ConfigurationError",
    "ContentRecord",
    "CorruptContentError",
    "LaboxError",
    "LaboxWarning",
    "ManifestRecord",
    "ManifestRef",
    "MissingContentError",
    "ModelMixin",
    "MoveReport",
    "NotRegisteredError",
    "Problem",
    "Registry",
    "RowProblem",
    "SchemaError",
    "SerializationError",
    "Serializer",
    "Storable",
    "StorableDataclass",
    "StorableFile",
    "StorableMixin",
    "StorableModel",
    "StorableModelUnpacker",
    "StorableSpec",
    "StorableStream",
    "StorableType",
    "StorableValue",
    "Storage",
    "StorageError",
    "StreamSerializer",
    "UnpackedValue",
    "UnpackedValueStream",
    "Unpacker",
    "VerifyReport",
    "ahistory",
    "aload",
    "asave",
    "backfill",
    "collect",
    "configure",
    "history",
    "load",
    "move",
    "preload",
    "save",
    "verify",
]
