"""The contracts of the library: its components, the registry that finds them, and the errors."""

from typing import TYPE_CHECKING

from labox_orm.core.catalog import SERIALIZERS as SERIALIZERS
from labox_orm.core.catalog import VALUE_TYPES as VALUE_TYPES
from labox_orm.core.catalog import declare_specs as declare_specs
from labox_orm.core.catalog import is_built_in as is_built_in
from labox_orm.core.catalog import shipped_serializer as shipped_serializer
from labox_orm.core.catalog import type_key as type_key
from labox_orm.core.class_keywords import CLASS_ID_PLACEHOLDER as CLASS_ID_PLACEHOLDER
from labox_orm.core.class_keywords import MIN_ID_DIGITS as MIN_ID_DIGITS
from labox_orm.core.class_keywords import class_id_digits as class_id_digits
from labox_orm.core.class_keywords import class_version_of as class_version_of
from labox_orm.core.class_keywords import fresh_class_id as fresh_class_id
from labox_orm.core.class_keywords import upgraders as upgraders
from labox_orm.core.component import Buffer as Buffer
from labox_orm.core.component import Component as Component
from labox_orm.core.component import declare as declare
from labox_orm.core.component import declared as declared
from labox_orm.core.component import name_of as name_of
from labox_orm.core.errors import BusyError as BusyError
from labox_orm.core.errors import (
    ConfigurationError,
    CorruptContentError,
    InvalidValueError,
    LaboxError,
    LaboxWarning,
    MissingContentError,
    NotRegisteredError,
    SchemaError,
    SerializationError,
    StorageError,
    WrongTypeError,
)
from labox_orm.core.errors import FileRejectedError as FileRejectedError
from labox_orm.core.errors import InvalidOptionError as InvalidOptionError
from labox_orm.core.errors import MissingExtraError as MissingExtraError
from labox_orm.core.errors import rejected as rejected
from labox_orm.core.errors import type_name as type_name
from labox_orm.core.lazy import lazy_names as lazy_names
from labox_orm.core.lazy import needs_extra as needs_extra
from labox_orm.core.limits import MAX_CONTENTS as MAX_CONTENTS
from labox_orm.core.limits import MAX_DEPTH as MAX_DEPTH
from labox_orm.core.limits import MAX_INLINE_SIZE as MAX_INLINE_SIZE
from labox_orm.core.limits import MAX_NAME_LENGTH as MAX_NAME_LENGTH
from labox_orm.core.limits import MAX_TAGS_SIZE as MAX_TAGS_SIZE
from labox_orm.core.limits import check_name as check_name
from labox_orm.core.limits import check_text as check_text
from labox_orm.core.media_types import UNKNOWN_MEDIA_TYPE as UNKNOWN_MEDIA_TYPE
from labox_orm.core.media_types import extension_of as extension_of
from labox_orm.core.media_types import for_header as for_header
from labox_orm.core.media_types import is_active as is_active
from labox_orm.core.media_types import is_passive as is_passive
from labox_orm.core.media_types import media_type_of as media_type_of
from labox_orm.core.registry import Registry, Storable, UnpackedValue, UnpackedValueStream, Unpacker
from labox_orm.core.registry import StorableConfig as StorableConfig
from labox_orm.core.registry import Tags as Tags
from labox_orm.core.registry import Unpacked as Unpacked
from labox_orm.core.registry import defined_classes as defined_classes
from labox_orm.core.serializer import AnySerializer as AnySerializer
from labox_orm.core.serializer import BaseSerializer as BaseSerializer
from labox_orm.core.serializer import Serializer, StreamSerializer
from labox_orm.core.serializer import SerializerSpec as SerializerSpec
from labox_orm.core.storage import INLINE as INLINE
from labox_orm.core.storage import Storage
from labox_orm.core.storage import StorageLocation as StorageLocation
from labox_orm.core.storage import StorageSpec as StorageSpec
from labox_orm.core.stream import StoredContent as StoredContent
from labox_orm.core.stream import Stream as Stream
from labox_orm.core.stream import is_iterable as is_iterable
from labox_orm.core.threads import IO_THREADS as IO_THREADS
from labox_orm.core.threads import aiterate as aiterate
from labox_orm.core.threads import alongside as alongside
from labox_orm.core.threads import has_waiting_loop as has_waiting_loop
from labox_orm.core.threads import in_thread as in_thread
from labox_orm.core.threads import on_loop as on_loop
from labox_orm.core.threads import parallel_map as parallel_map
from labox_orm.core.threads import stop_if_cancelled as stop_if_cancelled
from labox_orm.core.truncation import WatchedChunks as WatchedChunks
from labox_orm.core.truncation import position_of as position_of
from labox_orm.core.truncation import to_the_end as to_the_end
from labox_orm.core.truncation import underlying_file as underlying_file

if TYPE_CHECKING:
    from labox_orm.storages import configure
else:
    __getattr__ = lazy_names(__name__, configure="labox_orm.storages")

__all__ = [
    "ConfigurationError",
    "CorruptContentError",
    "InvalidValueError",
    "LaboxError",
    "LaboxWarning",
    "MissingContentError",
    "NotRegisteredError",
    "Registry",
    "SchemaError",
    "SerializationError",
    "Serializer",
    "Storable",
    "Storage",
    "StorageError",
    "StreamSerializer",
    "UnpackedValue",
    "UnpackedValueStream",
    "Unpacker",
    "WrongTypeError",
    "configure",
]
