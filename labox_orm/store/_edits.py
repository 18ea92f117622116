"""Finding out whether a value has been edited in place since it was loaded or saved."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from labox_orm.core._errors import LaboxError
from labox_orm.store._body import Body
from labox_orm.store._encode import ValuePart, encode
from labox_orm.store._model import Content
from labox_orm.store._read import decode


def edited(bodies: Sequence[Body]) -> list[Body]:
    """Return the bodies whose values have changed. This blocks, and may read from storages."""
    changed = []
    doubtful: list[tuple[Body, object]] = []
    at_hand: dict[Content, Any] = {}
    for body in bodies:
        now, unchanged = _fingerprint(body, body.value)
        if now == (body.fingerprint or _stored_fingerprint(body)):
            continue
        if body.fingerprint:
            changed.append(body)
        else:
            doubtful.append((body, now))
            at_hand.update(unchanged)
    # Another hash is not yet a change: the class may have gained a field since the save. So what
    # is stored is loaded again, and compared as this process would write it.
    for body, now in doubtful:
        assert body.origin is not None
        try:
            [stored] = decode([(body.manifest, body.value_type)], body.origin, at_hand)
        except LaboxError:
            changed.append(body)  # which also repairs it
            continue
        body.fingerprint, _ = _fingerprint(stored, stored.value)
        if now != body.fingerprint:
            changed.append(body)
    return changed


def may_be_edited(body: Body) -> bool:
    """Say, without reading from a storage, whether `edited` could return this body."""
    return _fingerprint(body, body.value)[0] != (body.fingerprint or _stored_fingerprint(body))


def _stored_fingerprint(body: Body) -> dict[str, str]:
    return {content.key: content.hash for content in body.manifest.contents}


def _fingerprint(body: Body, value: object) -> tuple[object, dict[Content, Any]]:
    """Return the hashes that a value's contents have now, and the values of those as stored."""
    assert body.value_type is not None
    assert body.origin is not None
    stored = {content.key: content for content in body.manifest.contents}
    hashes: dict[str, str | None] = {}
    unchanged = {}
    try:
        # A process that only reads needs no default storage, but an unpacker may ask for one.
        storage = next((content.blob.storage_name for content in stored.values()), None)
        registry = body.origin.registry
        if registry._default_name is None:
            registry = registry._with_default(storage)
        contents = dict(body.value_type.unpack(value, registry)[2])
        for key, fixed in body.fixed.items():
            if key in contents and contents[key].get("value") is fixed:
                hashes[key], unchanged[stored[key]] = stored[key].hash, contents.pop(key)["value"]
        for part in encode(value, contents, registry, None):
            hashes[part.key] = part.digest() if isinstance(part, ValuePart) else part.hash
            content = stored.get(part.key)
            if isinstance(part, ValuePart) and content and content.hash == part.hash:
                unchanged[content] = part.value
    except Exception as error:
        # If an edit is the cause, the flush will report it. If not, there is nothing to save.
        return repr(error), {}
    return hashes, unchanged
