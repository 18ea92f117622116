"""Finding the saves that would store just what their rows have already."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress

from sqlalchemy import Connection

from labox_orm.core import LaboxError
from labox_orm.db import Content, Manifest, select_manifests
from labox_orm.store.read.content import LARGE_SIZE, ContentReader, Origin
from labox_orm.store.read.fetching import found_damaged
from labox_orm.store.read.loading import LoadedValue
from labox_orm.store.sessions import run_blocking
from labox_orm.store.write.encoding import PendingContent, PendingStream, PendingValue, Save


def find_unchanged(
    connection: Connection, origin: Origin, saves: Sequence[Save]
) -> dict[Save, Manifest]:
    """Return the saves that can be left out, each with the manifest that has its bytes and tags.

    Saving again is how people repair a value, so the stored bytes must be known to be sound.
    """
    alike = {
        save: old for save in saves if (old := save.unless_same_as) and _looks_alike(save, old)
    }
    if not alike:
        return {}
    rows = select_manifests(connection, {old.manifest.id for old in alike.values()}, tags=True)
    transaction = connection.get_transaction()

    def is_unchanged(save: Save, old: LoadedValue) -> bool:
        stored = rows.get(old.manifest.id)
        if stored is None or _as_text(stored.tags) != _as_text(save.manifest.tags):
            return False
        stored.label = save.manifest.label
        is_fresh = old.origin is not None and old.origin.was_read_in(transaction)
        with suppress(LaboxError):  # The write will repair it, or report what is wrong.
            for pending, content in zip(save.contents, stored.contents, strict=True):
                pending.digest()
                if not _is_same(pending, content):
                    return False
                if isinstance(pending, PendingValue) and not is_fresh:
                    for _ in ContentReader(stored, content, origin).chunks():
                        pass
            return True
        return False

    return run_blocking(
        lambda: {it: rows[old.manifest.id] for it, old in alike.items() if is_unchanged(it, old)}
    )


def _looks_alike(save: Save, old: LoadedValue) -> bool:
    """Compare what is known without a query, and without hashing anything large."""
    new, was = save.manifest, old.manifest
    return (
        (new.class_id, new.unpacker_name) == (was.class_id, was.unpacker_name)
        and len(save.contents) == len(was.contents)
        and all(
            (pending.key, pending.size) == (content.key, content.size)
            and (
                _has_whole_stream(pending, content, old)
                if isinstance(pending, PendingStream)
                else content.size > LARGE_SIZE or pending.digest() == content.hash
            )
            for pending, content in zip(save.contents, was.contents, strict=True)
        )
    )


def _has_whole_stream(pending: PendingStream, content: Content, old: LoadedValue) -> bool:
    """Say whether a stream is the stored one itself, or else that one has been read to its end."""
    stored = pending.stream.stored
    if isinstance(stored, ContentReader) and stored.content.blob.id == content.blob.id:
        return True
    was_read = old.origin is not None and content.blob.id in old.origin.read_whole
    return (was_read or not content.size) and (stored is not None or pending.stream.repeatable)


def _is_same(pending: PendingContent, content: Content) -> bool:
    return (
        pending.serializer is not None
        and (pending.hash, pending.serializer.name) == (content.hash, content.serializer_name)
        and (pending.storage.name, pending.content_type())
        == (content.blob.storage_name, content.content_type)
        and content.blob.id not in found_damaged
    )


def _as_text(tags: object) -> str:
    return json.dumps(tags, sort_keys=True)  # As text, 1, 1.0 and True differ.
