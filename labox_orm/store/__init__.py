"""Turning values into rows and objects, and back."""

from typing import TYPE_CHECKING

from labox_orm.core import lazy_names
from labox_orm.store.columns import StorableColumn as StorableColumn
from labox_orm.store.columns import ValueType as ValueType
from labox_orm.store.columns import columns_of as columns_of
from labox_orm.store.columns import find_column as find_column
from labox_orm.store.columns import mapped_names as mapped_names
from labox_orm.store.columns import register_column as register_column
from labox_orm.store.fingerprints import Fingerprint as Fingerprint
from labox_orm.store.fingerprints import fingerprint as fingerprint
from labox_orm.store.fingerprints import is_reproducible as is_reproducible
from labox_orm.store.fingerprints import load_again as load_again
from labox_orm.store.fingerprints import stored_fingerprint as stored_fingerprint
from labox_orm.store.read.content import ContentReader as ContentReader
from labox_orm.store.read.fetching import Damage as Damage
from labox_orm.store.read.fetching import Extent as Extent
from labox_orm.store.read.fetching import check_size as check_size
from labox_orm.store.read.fetching import fetch as fetch
from labox_orm.store.read.fetching import found_damaged as found_damaged
from labox_orm.store.read.loading import Decoder as Decoder
from labox_orm.store.read.loading import Load as Load
from labox_orm.store.read.loading import LoadedValue as LoadedValue
from labox_orm.store.read.loading import decode as decode
from labox_orm.store.read.loading import load_values as load_values
from labox_orm.store.read.mirroring import fetch_either as fetch_either
from labox_orm.store.read.origin import Origin as Origin
from labox_orm.store.records import ContentRecord, ManifestRecord, ManifestRef
from labox_orm.store.records import make_ref as make_ref
from labox_orm.store.records import select_record as select_record
from labox_orm.store.routing import Route as Route
from labox_orm.store.sessions import AwaitableAttributes as AwaitableAttributes
from labox_orm.store.sessions import async_session as async_session
from labox_orm.store.sessions import is_awaited as is_awaited
from labox_orm.store.sessions import listen as listen
from labox_orm.store.sessions import real_session as real_session
from labox_orm.store.sessions import registry_of as registry_of
from labox_orm.store.sessions import run_blocking as run_blocking
from labox_orm.store.sessions import run_sync as run_sync
from labox_orm.store.standalone import aload, asave, load, save
from labox_orm.store.write.encoding import PendingStream as PendingStream
from labox_orm.store.write.encoding import Save as Save
from labox_orm.store.write.pending import PendingUploads as PendingUploads
from labox_orm.store.write.pending import current_transaction as current_transaction
from labox_orm.store.write.pending import is_within as is_within
from labox_orm.store.write.precautions import SAMPLE_SIZE as SAMPLE_SIZE
from labox_orm.store.write.precautions import describe_lack as describe_lack
from labox_orm.store.write.precautions import lacks_all as lacks_all
from labox_orm.store.write.saving import ManifestWriter as ManifestWriter
from labox_orm.store.write.saving import Share as Share
from labox_orm.store.write.saving import save_values as save_values
from labox_orm.store.write.staging import STAGED_EXTENSION as STAGED_EXTENSION
from labox_orm.store.write.staging import DirectUpload as DirectUpload
from labox_orm.store.write.staging import begin_staging as begin_staging
from labox_orm.store.write.staging import finish_staging as finish_staging
from labox_orm.store.write.upload import PACK_EXTENSION as PACK_EXTENSION
from labox_orm.store.write.upload import PACK_SIZE as PACK_SIZE
from labox_orm.store.write.upload import describe_limit as describe_limit
from labox_orm.store.write.upload import write_object as write_object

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

# Release 1 had the upkeep functions here too.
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
    __getattr__ = lazy_names(__name__, **dict.fromkeys(__all__, "labox_orm.upkeep"))
