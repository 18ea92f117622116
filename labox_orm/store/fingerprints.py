"""The hashes of what a value serializes to, so that two of its states can be compared."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from labox_orm.core import SERIALIZERS, Registry
from labox_orm.storables import PLAIN
from labox_orm.store.columns import ValueType
from labox_orm.store.read.loading import LoadedValue, decode
from labox_orm.store.write.encoding import PendingValue, encode


class Fingerprint(NamedTuple):
    """Each field is by the name of a content."""

    hashes: Mapping[str, str | None]
    storages: Mapping[str, str]


def fingerprint(
    value: object, value_type: ValueType, registry: Registry, loaded: LoadedValue | None
) -> Fingerprint | None:
    """Serialize a value that began as `loaded`. Return None if it cannot be stored. This blocks."""
    stored = {content.key: content for content in loaded.manifest.contents} if loaded else {}
    hashes: dict[str, str | None] = {}
    storages: dict[str, str] = {}
    try:
        # A process that only reads needs no default storage, but an unpacker may ask for one.
        if registry._default_name is None and stored:
            registry = registry._with_default(next(iter(stored.values())).blob.storage_name)
        registry = registry._with_default(value_type.storage)
        contents = dict(value_type.unpack(value, registry)[2])
        for key, fixed in loaded.fixed.items() if loaded else ():
            if key in contents and contents[key].get("value") is fixed:
                hashes[key] = stored[key].hash
                storages[key] = registry.get_storage(contents.pop(key).get("storage")).name
        for pending in encode(value, contents, registry, None):
            hashes[pending.key] = (
                pending.digest() if isinstance(pending, PendingValue) else pending.hash
            )
            storages[pending.key] = pending.storage.name
    except Exception:
        return None  # If an edit is the cause, the flush will report it.
    return Fingerprint(hashes, storages)


def stored_fingerprint(loaded: LoadedValue) -> Fingerprint:
    contents = loaded.manifest.contents
    return Fingerprint(
        {content.key: content.hash for content in contents},
        {it.key: it.blob.meant_for for it in contents},
    )


def is_reproducible(loaded: LoadedValue, value_type: ValueType) -> bool:
    """Say whether only a shipped serializer, and no code of the application, made the value.

    Such a value is the same each time that it loads, and its bytes hold no time or nonce.
    """
    manifest = loaded.manifest
    is_plain = manifest.unpacker_name == PLAIN.name and value_type.upgrade is None
    return is_plain and all(content.serializer_name in SERIALIZERS for content in manifest.contents)


def load_again(loaded: LoadedValue, value_type: ValueType) -> Any:
    assert loaded.origin is not None
    known = {it: loaded.fixed[it.key] for it in loaded.manifest.contents if it.key in loaded.fixed}
    return decode([(loaded.manifest, value_type)], loaded.origin, known)[0].value
