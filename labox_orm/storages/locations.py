"""Folders and URLs: the locations that people type, and the options of a signed URL."""

from __future__ import annotations

import math
import os
import re
import unicodedata
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, TypeAlias
from urllib.parse import quote, unquote

from labox_orm.core import InvalidOptionError, type_name

Location: TypeAlias = str | os.PathLike[str]

S3_SCHEMES = ("s3", "s3a")
AZURE_VARIABLES = [
    f"AZURE_STORAGE_{it}" for it in ("CONNECTION_STRING", "ACCOUNT_KEY", "SAS_TOKEN")
]

_SERVICES = {"s3a": "s3", "gs": "gcs", "ssh": "sftp", "dav": "webdav"}
_SERVICES |= dict.fromkeys(("az", "abfs", "abfss"), "azure")
# These options choose the server. Without them, two locations could look the same.
_SERVER_OPTIONS = ("host", "port", "endpoint_url", "account_name", "account_host", "base_url")

# A scheme has two letters or more, unlike a Windows drive. "::" chains fsspec file systems.
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+._-]+(?:::[A-Za-z0-9+._-]+)*)://")
_ONE_SLASH = re.compile(r"(?i)(s3a?|gs|gcs|az|abfss?|s?ftp|ssh|smb|webdav|https?|memory):(?!//)")
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|auth|connection_string", re.I)
_USER = re.compile(r"(?<=://)(?:[^/@]*:(?!\d+/)[^@]*@)?(?:[^/]*@)?")

# Taken as they are, these would quietly put the objects where nobody looks for them.
_MISTAKES = {
    r"\A\s|\s\Z|[\x00-\x1f\x7f]": "has white space at an end, or a control character. Remove it",
    r"\A([\"'`]).*\1\Z": "is in quotes. Remove them",
    r"\$[A-Za-z_{(]|\A%\w+%": "holds a variable. Expand it, as os.path.expandvars does",
}
_FOLDER_MISTAKES = {
    r"(?i)://|\A(s3a?|gs|gcs|az|abfs|s?ftp|https?);?//|\Aarn:|\A[^/]*\.amazonaws\.com\b": (
        "is neither a folder nor a URL. For a bucket, write 's3://bucket/prefix'"
    ),
    r"\A(?!file:|local:)[\w.@-]{2,}:/|\A[\w.-]+@[\w.-]+:": (
        "names another machine. Give the path where its folder is mounted, or an sftp:// URL"
    ),
    r"(?i)(\A|;)(AccountKey|SharedAccessSignature)=": (
        "is a connection string. Pass it as connection_string=, with 'az://container/prefix'"
    ),
    r"\A:memory:\Z": "is SQLite's word for memory. Pass a MemoryStorage()",
}
if os.name != "nt":
    _FOLDER_MISTAKES[r"\A([A-Za-z]:[\\/]|\\\\)"] = "is a Windows path. Give one of this machine"


def text_of(location: Location) -> str:
    text = os.fspath(location) if isinstance(location, os.PathLike) else location
    if not isinstance(text, str):
        raise InvalidOptionError(
            f"The location of a storage is a folder or a URL, not {type_name(type(location))}."
        )
    _check_not_empty(text)
    if found := _ONE_SLASH.match(text):
        # Taken for a folder, it would quietly keep on this machine what was meant for a server.
        raise InvalidOptionError(
            f"The location {found[0]}... needs two slashes, as in '{found[0]}//bucket/prefix'. "
            "Pass a URL as a str, since a Path drops one of them."
        )
    mistakes = _MISTAKES if scheme_of(text) else _MISTAKES | _FOLDER_MISTAKES
    for pattern, mistake in mistakes.items():
        # The text is not shown: in a malformed URL, a password cannot be told from the rest.
        if re.search(pattern, without_credentials(text)):
            raise InvalidOptionError(
                f"The location of a storage {mistake}. If a folder really has this name, pass its "
                "Path.as_uri()."
            )
    return text


def _check_not_empty(text: str) -> None:
    if not text.strip() or "\0" in text:
        raise InvalidOptionError(
            "The location of a storage is empty, or holds a NUL. Give a folder such as './blobs', "
            "or a URL such as 's3://bucket/prefix'."
        )


def scheme_of(text: str) -> str | None:
    found = _SCHEME.match(text)
    return found[1].lower() if found else None


def service_of(text: str) -> str:
    """Return one name for all the schemes of a service, which is its extra's if it has one."""
    scheme = scheme_of(text) or "file"
    return _SERVICES.get(scheme, scheme)


def is_local(text: str) -> bool:
    return scheme_of(text) in (None, "file", "local")


def folder_of(location: Location) -> str:
    """Return an absolute path, so that a later change of directory moves nothing."""
    text = text_of(location)
    if not is_local(text):
        raise InvalidOptionError(
            f"{without_credentials(text)!r} is not a folder. Use S3Storage or FsspecStorage."
        )
    if scheme_of(text) or text.startswith("file:/"):
        if re.match(r"\w+://(?!localhost/|(\.\.?|~[^/]*|[A-Za-z]:)([/\\]|\Z))[^/]", text):
            raise InvalidOptionError(
                f"{without_credentials(text)!r} names a host. For a share, give the path where it "
                "is mounted. For a folder of this machine, write 'file:///srv/blobs' or './blobs'."
            )
        text = re.sub(r"^\w+:(//(localhost(?=/))?)?", "", text)
        text = unquote(text, errors="surrogateescape")
        _check_not_empty(text)
        if os.name == "nt":
            text = re.sub(r"^/(?=[A-Za-z]:)", "", text)
    return os.path.abspath(os.path.expanduser(text))


def place_of(url: str, options: Mapping[str, Any]) -> str:
    """Describe a location of fsspec's without secrets, and so that no other has the same text."""
    place, service = without_credentials(url).rstrip("/"), service_of(url)
    given = {**(options.get("client_kwargs") or {}), **options}
    server = [str(given[name]) for name in _SERVER_OPTIONS if given.get(name)]
    user = re.match(r"\w+://([^/:@]+)(:.*)?@", url)
    if service == "azure":
        if user:  # In `abfs://container@account.dfs.core.windows.net`, that is no user.
            place = place.replace("://", f"://{user[1]}@", 1)
        server = _azure_account(options) or server
    text = without_credentials(f"{place} on {' '.join(server)}") if server else place
    # Many servers show each user a folder of their own as the root.
    name = options.get("username") or (user and user[1])
    return f"{text} as {name}" if service == "sftp" and name else text


def _azure_account(options: Mapping[str, Any]) -> list[str]:
    """Return what a connection string names. adlfs prefers one, even that of the environment."""
    text = options.get("connection_string") or os.environ.get(AZURE_VARIABLES[0], "")
    fields = {name.lower(): value for name, value in re.findall(r"(\w+)=([^;]*)", text)}
    found = fields.get("blobendpoint", "").rstrip("/") or fields.get("accountname")
    return [re.sub(r"\Ahttps://(\w+)\.blob\.core\.windows\.net\Z", r"\1", found)] if found else []


def without_credentials(url: str) -> str:
    """Drop the user and password of a URL, and a query, which may contain a token."""
    return re.sub(r"\?[^/]*=.*", "", _USER.sub("", url))


def secrets_in(value: object, name: str = "") -> tuple[str, ...]:
    """Return the passwords and tokens in a URL, or in options at any depth."""
    if isinstance(value, Mapping):
        return tuple(found for key in value for found in secrets_in(value[key], str(key)))
    if isinstance(value, tuple | list) and value:
        return secrets_in(value[-1], name)  # As in auth=(user, password).
    if not isinstance(value, str):
        return ()
    if _SECRET_OPTION.search(name):
        found = [value, *re.findall(r"(?i)\b(?:AccountKey|sig)=([^;&]+)", value)]
    else:
        found = [user[:-1].partition(":")[2] for user in _USER.findall(value)]
        found += re.findall(r"[?&][^=&/]+=([^&]+)", value)
    # A very short secret would be found in every message.
    return tuple(form for text in found if len(text) > 3 for form in (text, unquote(text)))


def seconds_of(expires: timedelta) -> int:
    if not isinstance(expires, timedelta) or expires <= timedelta(0):
        raise InvalidOptionError(
            f"expires must be a positive timedelta, such as timedelta(hours=1), not {expires!r}."
        )
    return math.ceil(expires.total_seconds())


def content_disposition(filename: str | None, *, inline: bool = False) -> str:
    """Return the header that names a download, as RFC 6266 has it, without any folders."""
    kind = "inline" if inline else "attachment"
    name = re.split(r"[/\\]", filename or "")[-1]
    name = "".join("_" if _is_control(c) else c for c in name)
    if not name.strip(". "):
        return kind
    plain = "".join(c for c in unicodedata.normalize("NFD", name) if not unicodedata.combining(c))
    plain = re.sub(r'[^ -~]|["%]', "_", plain)
    header = f'{kind}; filename="{plain}"'
    return header if plain == name else f"{header}; filename*=UTF-8''{quote(name, safe='')}"


def _is_control(character: str) -> bool:
    """Direction marks count, as they can disguise an extension. Joiners are part of spelling."""
    category = unicodedata.category(character)
    return category in ("Cc", "Cf", "Cs", "Zl", "Zp") and character not in "\u200c\u200d"
