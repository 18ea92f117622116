"""Storages share a file system, and so a client, if a new one would be the same."""

from __future__ import annotations

import copy
import hashlib
import json
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from labox_orm.storages.base import PerProcess

_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
# These credentials are in the digest, or are those of the machine's role. A program or a login may
# give other ones each time, and a search that found none may succeed later.
_SHARED_CREDENTIALS = {
    *("explicit", "env", "shared-credentials-file", "config-file"),
    *("iam-role", "container-role", "assume-role-with-web-identity"),
}

_lock: PerProcess[threading.Lock] = PerProcess()


def shared(make: Callable[[dict[str, Any]], Any], options: dict[str, Any], group: object) -> Any:
    """Return `make(options)`, or what it gave for the same options, group and environment."""
    if (digest := _digest(options, group)) is None:
        return make(options)
    own = None

    def make_for_all() -> Any:
        nonlocal own
        own = make(copy.deepcopy(options))  # The caller may change its dicts, and botocore does.
        # The method is private. If botocore drops it, clients are no longer shared.
        credentials = getattr(own.s3, "_get_credentials", lambda: None)()
        is_known = own.anon or getattr(credentials, "method", None) in _SHARED_CREDENTIALS
        # Another thread may have changed the environment meanwhile.
        return own if is_known and _digest(options, group) == digest else None

    with _lock.get(threading.Lock):
        slot = _slot(digest)
    return slot.get(make_for_all) or own


@lru_cache(maxsize=8)
def _slot(digest: bytes) -> PerProcess[Any]:
    """Only the latest are kept, as each tenant may have credentials of its own."""
    return PerProcess()


def _digest(options: dict[str, Any], group: object) -> bytes | None:
    """Hash all that a client is made from, or return None if some of it cannot be compared."""
    files = {}
    for variable, default in _FILES.items():
        path = os.path.expanduser(os.path.expandvars(os.environ.get(variable, default)))
        with suppress(OSError):
            files[variable] = os.path.isfile(path) and Path(path).read_bytes()
    try:
        text = json.dumps(
            [options, group, os.environ.copy(), files], sort_keys=True, default=bytes.__repr__
        )
    except TypeError:  # An object, such as a session, may change unseen.
        return None
    # So may the file of a client certificate.
    return None if 'client_cert"' in text else hashlib.sha256(text.encode()).digest()
