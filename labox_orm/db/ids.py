"""Time-ordered ids, and the storage keys made from them."""

from __future__ import annotations

import os
import time
from uuid import UUID

_VERSION_AND_VARIANT = 7 << 76 | 2 << 62


def uuid7() -> UUID:
    """Return a version 7 UUID, whose order keeps index inserts local."""
    milliseconds, rest = divmod(time.time_ns(), 1_000_000)
    fraction = rest * 4096 // 1_000_000
    random = int.from_bytes(os.urandom(8)) >> 2
    return UUID(int=milliseconds << 80 | fraction << 64 | _VERSION_AND_VARIANT | random)


def blob_key(database_id: UUID, blob_id: UUID, extension: str) -> str:
    # The middle part is random. It keeps folders small and spreads the load over S3's partitions.
    return f"{database_id.hex}/{blob_id.hex[-2:]}/{blob_id.hex}{extension}"
