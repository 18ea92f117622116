"""Finding the saves that would store just what their rows have already."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from sqlalchemy import Connection

from labox_orm.core import LaboxError
from labox_orm.db import Content, Manifest, select_manifests
from labox_orm.store.read.content import LARGE_SIZE, ContentReader, Origin
from labox_orm.store.read.fetching import found_damaged
from labox_orm.store.read.loading import LoadedValue
from labox_orm.store.sessions import run_blocking
from labox_orm.store.write.encoding import PendingStream, PendingValue
from labox_orm.store.write.upload import content_type, digest

if TYPE_CHECKING:
    from labox_orm.store.write.saving import Save


def find_unchanged(
    connection: Connection, origin: Origin, saves: Sequence[Save]
) -> dict[Save, Manifest]:
    """Return the saves that can be left out, each with the manifest that has its bytes and tags.

    Saving again is how people repair a value, so the stored bytes must be known to be sound.
    """
    alike = {
        save: body for save in saves if (body := save.unless_same_as) and _looks_alike(save, body)
    }
    if not alike:
        return {}
    rows = select_manifests(connection, {body.manifest.id for body in alike.values()}, tags=True)
    transaction = connection.get_transaction()

    def is_unchanged(save: Save, body: LoadedValue) -> bool:
        stored = rows.get(body.manifest.id)
        if stored is None or _as_text(stored.tags) != _as_text(save.manifest.tags):
            return False
        stored.label = save.manifest.label
        is_fresh = body.origin is not None and body.origin.was_read_in(transaction)
        with suppress(LaboxError):  # The write will repair it, or report what is wrong.
            for part, content in zip(save.parts, stored.contents, strict=True):
                digest(part, origin.registry)
                if not _is_same(part, content):
                    return False
                if isinstance(part, PendingValue) and not is_fresh:
                    for _ in ContentReader(stored, content, origin).chunks():
                        pass
            return True
        return False

    return run_blocking(
        lambda: {it: rows[body.manifest.id] for it, body in alike.items() if is_unchanged(it, body)}
    )


def _looks_alike(save: Save, body: LoadedValue) -> bool:
    """Compare what is known without a query, and without hashing anything large."""
    new, old = save.manifest, body.manifest
    return (
        (new.class_id, new.unpacker_name) == (old.class_id, old.unpacker_name)
        and len(save.parts) == len(old.contents)
        and all(
            (part.key, part.size) == (content.key, content.size)
            and (
                _has_whole_stream(part, content, body)
                if isinstance(part, PendingStream)
                else content.size > LARGE_SIZE or part.digest() == content.hash
            )
            for part, content in zip(save.parts, old.contents, strict=True)
        )
    )


def _has_whole_stream(part: PendingStream, content: Content, body: LoadedValue) -> bool:
    """Say whether a stream is the stored one itself, or else that one has been read to its end."""
    stored = part.stream.stored
    if isinstance(stored, ContentReader) and stored.content.blob.id == content.blob.id:
        return True
    was_read = body.origin is not None and content.blob.id in body.origin.read_whole
    return (was_read or not content.size) and (stored is not None or part.stream.repeatable)


def _is_same(part: PendingValue | PendingStream, content: Content) -> bool:
    return (
        part.serializer is not None
        and (part.hash, part.serializer.name) == (content.hash, content.serializer_name)
        and (part.storage.name, content_type(part))
        == (content.blob.storage_name, content.content_type)
        and content.blob.id not in found_damaged
    )


def _as_text(tags: object) -> str:
    return json.dumps(tags, sort_keys=True)  # in which 1, 1.0 and True differ
