"""Reading from a storage's mirror when its own copy is missing, damaged or out of reach.

A read goes on in the other copy from where it failed, and the hash covers both parts. But changed
bytes show only in that hash, at the end. If earlier pieces have been handed out by then, the read
fails, and the next one in this process begins with the other copy.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Generator, Sequence
from contextlib import closing
from uuid import UUID

from labox_orm.core import LaboxError, LaboxWarning, Storage
from labox_orm.db import Blob
from labox_orm.store.read.fetching import Damage, E, Reading, fetch, found_damaged

# A storage that is slow to fail is passed over, for at least ten times as long as it took.
_SLOW_SECONDS = 0.5
_AVOID_SECONDS = 30.0
# So is a changed copy, but for longer, as each new try of it fails a read.
_AVOID_CHANGED_SECONDS = 24 * 3600.0

_avoided: dict[tuple[Storage, UUID | None], tuple[float, str]] = {}


def fetch_either(
    storage: Storage,
    blob: Blob,
    extents: Sequence[E],
    reading: Reading | None = None,
    *,
    ahead: int = 8,
) -> Generator[tuple[E, bytes], None, None]:
    """`fetch` from whichever copy serves. Several contents may then come in any order."""
    if len(storage._with_mirror) == 1:
        return fetch(storage, blob, extents, reading, ahead=ahead)
    return _fetch_either(storage, blob, list(extents), reading or Reading(), ahead)


def _fetch_either(
    storage: Storage, blob: Blob, extents: list[E], reading: Reading, ahead: int
) -> Generator[tuple[E, bytes], None, None]:
    failures: dict[Storage, Exception] = {}
    reason = avoided = _why_avoided(storage, blob)
    # Callers count on one piece for each such content, whatever the mirror's `read_size` is.
    is_whole = len(extents) > 1 or (
        extents[0].size <= storage.read_size and not (reading.position or reading.stop)
    )
    for copy in storage._with_mirror[:: -1 if avoided else 1]:
        if is_whole:
            reading = Reading(reading.into)
            reading.stop = extents[0].size
        done: set[E] = set()
        handed_out, began = reading.position, time.monotonic()
        try:
            with closing(fetch(copy, blob, extents, reading, ahead=ahead)) as pieces:
                for extent, piece in pieces:
                    if copy is not storage and not done:
                        _warn(storage, copy, reason)
                    done.add(extent)
                    handed_out = reading.position
                    yield extent, piece
                    began = time.monotonic()
            if avoided and copy is storage:  # It has served where the mirror could not.
                _avoided.pop((storage, None), None)
            return
        except LaboxWarning:
            raise
        except Exception as error:
            failures[copy] = error
            reason = reason or _explain(blob, error)
            took = time.monotonic() - began
            if copy is storage and took > _SLOW_SECONDS and not isinstance(error, Damage):
                _avoided[storage, None] = began + took + max(_AVOID_SECONDS, 10 * took), reason
            if is_whole:
                extents = [extent for extent in extents if extent not in done]
            elif reading.into or not handed_out:
                reading.position = 0
            elif reading.position != handed_out:
                # The copy that began the read is blamed, as the other may only have finished it.
                if avoided:
                    _avoided.pop((storage, None), None)
                    _avoided.pop((storage, blob.id), None)
                else:
                    _avoided[storage, blob.id] = time.monotonic() + _AVOID_CHANGED_SECONDS, reason
                error.args = (f"{error}, which showed too late for this read to change copies",)
                raise
    first = failures.pop(storage)
    first.add_note(f"In the mirror: {_explain(blob, *failures.values())}")
    raise first


def _why_avoided(storage: Storage, blob: Blob) -> str | None:
    for key in ((storage, None), (storage, blob.id)):
        until, reason = _avoided.get(key, (0.0, None))
        if time.monotonic() < until and (key[1] is None or blob.id in found_damaged):
            return reason
        _avoided.pop(key, None)
    return None


def _explain(blob: Blob, error: Exception) -> str:
    if isinstance(error, Damage):
        return f"The bytes of {blob.key!r} {error}."
    return str(error) if isinstance(error, LaboxError) else f"It failed with {error!r:.2000}."


def _warn(storage: Storage, mirror: Storage, reason: str | None) -> None:
    warnings.warn(
        f"{storage!r} was read from its mirror at {mirror.location or mirror!r}. {reason} Once "
        "both can be reached, run `labox-orm repair`.",
        LaboxWarning,
        stacklevel=2,
    )
