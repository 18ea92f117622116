"""The connections of one process to one fsspec file system.

An async file system serves all threads at once. Any other gets up to `MAX_CONNECTIONS`, on which
threads take turns. A turn is one step, such as the write of one chunk, and never includes the wait
for a chunk: its source may be reading from this very storage.
"""

from __future__ import annotations

import inspect
import itertools
import re
import socket
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from importlib import import_module
from typing import Any, TypeVar

from labox_orm.core import InvalidOptionError, MissingExtraError, needs_extra
from labox_orm.storages.base import NO_CACHES
from labox_orm.storages.locations import scheme_of, service_of

T = TypeVar("T")

MAX_CONNECTIONS = 4
"""OpenSSH begins to refuse logins when ten are under way."""

_PACKAGES = {"azure": "adlfs", "gcs": "gcsfs", "s3": "s3fs", "sftp": "paramiko"}
_SFTP_TIMEOUT = 60
# These are in no signature: adlfs hands them to DefaultAzureCredential, or gcsfs picks them out.
_UNDECLARED = re.compile(
    r"exclude_\w+|\w+_(client|tenant)_id|authority|process_timeout|retry_\w+|memmove_max_workers"
)


class Connection:
    def __init__(self, connect: Callable[[], tuple[Any, str]], *, is_async: bool) -> None:
        self._connect = connect
        self._found: tuple[Any, str] | None = connect() if is_async else None
        self.turn: AbstractContextManager[object] = nullcontext() if is_async else threading.Lock()

    def run(self, key: str, step: Callable[[Any, str], T]) -> T:
        """Call `step` with the file system and the key's path, and again if the server hung up."""
        with self.turn:
            if self._found is not None:
                fs, root = self._found
                try:
                    return step(fs, _join(fs, root, key))
                except Exception:
                    if fs.async_impl or _answers(fs, root):
                        raise
                self._found = None
            fs, root = self._found = self._connect()
            return step(fs, _join(fs, root, key))


def connections_to(url: str, options: dict[str, Any]) -> Iterator[Connection]:
    """Return the connections, which are to be used in rotation and are opened when first needed."""
    from fsspec import get_filesystem_class
    from fsspec.core import url_to_fs

    scheme, service = scheme_of(url) or "file", service_of(url)

    def connect() -> tuple[Any, str]:
        given = {name: value for name, value in options.items() if name not in NO_CACHES}
        with _naming_the_package(scheme):
            fs, root = url_to_fs(url, **given, skip_instance_cache=True)
        # The option of this name is no use, as SFTP and WebDAV hand it on to their clients.
        fs.dircache.use_listings_cache = False
        fs.dircache.clear()
        if service == "sftp":
            _tune_sftp(fs, options.get("timeout") or _SFTP_TIMEOUT)
        if service == "azure" and fs.connection_string:
            _check_account(fs.storage_options.get("account_name"), fs.service_client.account_name)
        return fs, root

    if service in _PACKAGES:
        with needs_extra(service):
            import_module(_PACKAGES[service])
    with _naming_the_package(scheme):
        cls = get_filesystem_class(scheme.partition("::")[0])
    if service in ("azure", "gcs"):
        _check_known(cls, options)
    count = 1 if cls.async_impl else MAX_CONNECTIONS
    return itertools.cycle([Connection(connect, is_async=cls.async_impl) for _ in range(count)])


@contextmanager
def _naming_the_package(scheme: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        raise MissingExtraError(
            f"fsspec needs another package for {scheme}:// URLs: {error}."
        ) from error


def _tune_sftp(fs: Any, timeout: float) -> None:
    # fsspec never closes a connection, nor gives up on a silent one.
    weakref.finalize(fs, fs.client.close).atexit = False
    fs.ftp.get_channel().settimeout(timeout)
    # Otherwise each 32 KiB waits for a delayed acknowledgement. A proxy command has no such option.
    with suppress(AttributeError, OSError):
        fs.client.get_transport().sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def _check_known(cls: Any, options: dict[str, Any]) -> None:
    """adlfs and gcsfs ignore a misspelt option, and then use other credentials or servers."""
    known = {*NO_CACHES, *cls.protocol}
    known.update(*(inspect.signature(it.__init__).parameters for it in cls.__mro__))
    if unknown := [it for it in options if it not in known and not _UNDECLARED.fullmatch(it)]:
        raise InvalidOptionError(
            f"{cls.__name__} has no option {', '.join(unknown)}. Correct or remove it."
        )


def _check_account(named: str | None, used: str | None) -> None:
    if named and used and named != used:
        raise InvalidOptionError(
            f"The Azure account {named!r} would be ignored for {used!r}, which connection_string= "
            "or AZURE_STORAGE_CONNECTION_STRING names. Give only one of them."
        )


def _join(fs: Any, root: str, key: str) -> str:
    return f"{root.rstrip('/')}/{key}" if root or fs.root_marker else key


def _answers(fs: Any, root: str) -> bool:
    try:
        fs.info(root)
    except Exception as error:
        return isinstance(error, FileNotFoundError | PermissionError)
    return True
