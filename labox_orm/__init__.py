"""SQLAlchemy columns for models, arrays, frames, files and streams, stored on disk or S3."""

from typing import TYPE_CHECKING

from labox_orm import release1 as _release1  # noqa: F401
from labox_orm.codec import StorableSpec
from labox_orm.contrib import adapt_libraries as _adapt_libraries
from labox_orm.core import (
    Buffer,
    BusyError,
    ConfigurationError,
    CorruptContentError,
    InvalidOptionError,
    InvalidValueError,
    LaboxError,
    LaboxWarning,
    MissingContentError,
    MissingExtraError,
    NotRegisteredError,
    Registry,
    SchemaError,
    SerializationError,
    Serializer,
    SerializerSpec,
    Storable,
    StorableConfig,
    Storage,
    StorageError,
    StorageLocation,
    StorageSpec,
    Stream,
    StreamSerializer,
    Tags,
    Unpacked,
    UnpackedValue,
    UnpackedValueStream,
    Unpacker,
    WrongTypeError,
)
from labox_orm.core import lazy_names as _lazy_names
from labox_orm.orm import (
    BackfillReport,
    RewriteReport,
    RowProblem,
    StaleValueError,
    StorableMixin,
    StorableType,
    ahistory,
    backfill,
    history,
    preload,
    rewrite,
)
from labox_orm.storables import (
    AsyncReader,
    StorableDataclass,
    StorableFile,
    StorableStream,
    StorableValue,
)
from labox_orm.storages import configure
from labox_orm.store import ContentRecord, ManifestRecord, ManifestRef, aload, asave, load, save
from labox_orm.upkeep import (
    AffectedRow,
    CollectReport,
    EraseReport,
    MoveReport,
    Problem,
    Progress,
    RepairReport,
    VerifyReport,
    collect,
    erase,
    move,
    repair,
    verify,
)

if TYPE_CHECKING:
    from labox_orm.migrations import MigrationError
    from labox_orm.storables import StorableModel, StorableModelUnpacker
    from labox_orm.validation import ModelMixin
else:
    __getattr__ = _lazy_names(
        __name__,
        MigrationError=".migrations",
        ModelMixin=".validation",
        StorableModel=".storables",
        StorableModelUnpacker=".storables",
    )

__version__ = "2.0.0.dev0"

__all__ = [
    "AffectedRow",
    "AsyncReader",
    "BackfillReport",
    "Buffer",
    "BusyError",
    "CollectReport",
    "ConfigurationError",
    "ContentRecord",
    "CorruptContentError",
    "EraseReport",
    "InvalidOptionError",
    "InvalidValueError",
    "LaboxError",
    "LaboxWarning",
    "ManifestRecord",
    "ManifestRef",
    "MigrationError",
    "MissingContentError",
    "MissingExtraError",
    "ModelMixin",
    "MoveReport",
    "NotRegisteredError",
    "Problem",
    "Progress",
    "Registry",
    "RepairReport",
    "RewriteReport",
    "RowProblem",
    "SchemaError",
    "SerializationError",
    "Serializer",
    "SerializerSpec",
    "StaleValueError",
    "Storable",
    "StorableConfig",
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
    "StorageLocation",
    "StorageSpec",
    "Stream",
    "StreamSerializer",
    "Tags",
    "Unpacked",
    "UnpackedValue",
    "UnpackedValueStream",
    "Unpacker",
    "VerifyReport",
    "WrongTypeError",
    "ahistory",
    "aload",
    "asave",
    "backfill",
    "collect",
    "configure",
    "erase",
    "history",
    "load",
    "move",
    "preload",
    "repair",
    "rewrite",
    "save",
    "verify",
]

_adapt_libraries()
