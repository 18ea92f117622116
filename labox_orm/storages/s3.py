"""A storage in an S3 bucket."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import timedelta
from typing import Any

from labox_orm.core import (
    Buffer,
    ConfigurationError,
    InvalidOptionError,
    Storage,
    StorageError,
    StorageLocation,
    WatchedChunks,
)
from labox_orm.storages.base import (
    NO_CACHES,
    PARTIAL,
    BuiltinStorage,
    PerProcess,
    check_fixed,
    check_key,
    check_prefix,
)
from labox_orm.storages.locations import (
    S3_SCHEMES,
    content_disposition,
    scheme_of,
    seconds_of,
    secrets_in,
    text_of,
    without_credentials,
)
from labox_orm.storages.s3_client import MIB, S3Client, error_code, upload

MAX_EXPIRES = timedelta(days=7)

# These options are for s3fs's own files and caches, which are not used. Each has the value that
# describes what happens instead.
_FIXED = {
    **NO_CACHES,
    **dict.fromkeys(("default_fill_cache", "local_expiry_check", "version_aware"), False),
    "default_cache_type": "none",
    "fixed_upload_size": True,
}
# s3fs takes any keyword, and fails on a wrong one only at its first request.
_OPTIONS = {
    *("anon", "key", "secret", "token", "username", "password", "profile", "session"),
    *("endpoint_url", "use_ssl", "cache_regions", "requester_pays", "default_block_size"),
    *("client_kwargs", "config_kwargs", "s3_additional_kwargs", "max_concurrency"),
}

_CREDENTIALS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or pass key= and secret=."
# The first pattern that is found in the kind, the code or the text of an error gives the hint.
_HINTS = {
    "NoSuchBucket": "Create the bucket, or correct its name or the endpoint.",
    "(No|Partial)CredentialsError": _CREDENTIALS,
    "InvalidAccessKeyId": f"The server does not know this key. {_CREDENTIALS}",
    "SignatureDoesNotMatch": f"The secret does not fit the key. {_CREDENTIALS}",
    "ExpiredToken": "Renew the credentials.",
    "RequestTimeTooSkewed": "Set this machine's clock.",
    "PermanentRedirect|AuthorizationHeaderMalformed|IllegalLocationConstraint": (
        'Give the region of the bucket, as in client_kwargs={"region_name": "eu-west-1"}.'
    ),
    "InvalidObjectState": (
        "The object is archived. Restore it with `aws s3api restore-object`, and keep lifecycle "
        "rules and StorageClass from archiving this prefix."
    ),
    r"(?i)\bKMS\b": (
        "Check that the KMS key (SSEKMSKeyId, or the bucket's) is enabled, and that the "
        "credentials have kms:GenerateDataKey and kms:Decrypt on it."
    ),
    "stored using a form of Server Side Encryption": (
        "Pass its SSECustomerAlgorithm and SSECustomerKey in s3_additional_kwargs."
    ),
    r"(?i)x-amz-(sdk-)?checksum|checksum ?algorithm|\(NotImplemented\)": (
        "If the server takes no checksums, pass "
        'config_kwargs={"request_checksum_calculation": "when_required"}.'
    ),
}
_NO_PERMISSION = (
    "Check that the credentials have permission for s3:GetObject, s3:PutObject, s3:DeleteObject, "
    "s3:AbortMultipartUpload and s3:ListBucket. If the requester pays, pass requester_pays=True."
)
_UNREACHABLE = "Check endpoint_url or AWS_ENDPOINT_URL, and that the server can be reached."


class S3Storage(BuiltinStorage):
    """Keeps objects in a bucket on S3, or on a server that speaks its protocol.

    Args:
        url: `s3://bucket` or `s3://bucket/prefix`. The bucket must exist.
        name: Replaces `labox.s3@v1`, so that several buckets can be registered.
        pack_threshold: Contents of fewer bytes share objects. 0 gives each an object of its own.
        mirror: A folder, a URL or a storage that gets a copy of each object. An `s3://` URL is
            opened with the same `s3fs_options`: for another server, pass an `S3Storage`.
        inline_threshold: Smaller contents, but for files and streams, stay in the database.
        public_url: The address under which a CDN or a web server shows its root.
        signing_endpoint_url: Where browsers reach the server, if not at `endpoint_url`.
        **s3fs_options: Those of `s3fs.S3FileSystem`, such as `endpoint_url`, `key` and `secret`.
            `default_block_size` is the size of a part, and `max_concurrency` the parts in flight.

    Raises:
        InvalidOptionError: If the URL is malformed, or an option is unknown or has no effect.
        MissingExtraError: At first use, if the `s3` extra is not installed.
        StorageError: From its methods, if the server refuses or cannot be reached.

    Examples:
        Nothing is sent until the storage is used.

        >>> from labox_orm.builtin import S3Storage
        >>> S3Storage("s3://lab/runs", endpoint_url="http://127.0.0.1:9000").location
        's3://lab/runs on http://127.0.0.1:9000'
    """

    name = "labox.s3@v1"
    can_replace = True
    _signing: tuple[str, PerProcess[S3Client]] | None = None

    def __init__(
        self,
        url: str,
        *,
        name: str | None = None,
        pack_threshold: int | None = None,
        mirror: StorageLocation | None = None,
        inline_threshold: int | None = None,
        public_url: str | None = None,
        signing_endpoint_url: str | None = None,
        **s3fs_options: Any,
    ) -> None:
        self._bucket, self._prefix = _split(text_of(url))
        self._options = _checked(s3fs_options)
        self._secrets = secrets_in(s3fs_options)
        self._clients: PerProcess[S3Client] = PerProcess()
        if signing_endpoint_url is not None:
            _check_endpoint("signing_endpoint_url", signing_endpoint_url)
            self._signing = signing_endpoint_url, PerProcess()
        super().__init__(
            name=name,
            pack_threshold=pack_threshold,
            mirror=mirror,
            inline_threshold=inline_threshold,
            public_url=public_url,
        )
        self._check_mirror()

    @property
    def location(self) -> str:
        url = f"s3://{self._bucket}/{self._prefix}".rstrip("/")
        endpoint = _endpoint(self._options)
        return f"{url} on {without_credentials(endpoint).rstrip('/')}" if endpoint else url

    def write(
        self, key: str, chunks: Iterable[Buffer], *, size: int | None, content_type: str
    ) -> None:
        path, source = self._path(key), WatchedChunks(chunks)
        with self._explaining("write", key, source):
            upload(self._client, path, source, size, content_type)

    def read(self, key: str, start: int, end: int) -> bytes:
        data = io.BytesIO()  # Joining a list of pieces would need twice the memory.
        self._download(key, start, end, lambda _, piece: data.write(piece))
        return data.getvalue()

    def read_into(self, key: str, start: int, buffer: memoryview) -> int:
        def take(offset: int, piece: bytes) -> None:
            buffer[offset : offset + len(piece)] = piece

        return self._download(key, start, start + len(buffer), take)

    def size(self, key: str) -> int | None:
        path = self._path(key)
        with self._explaining("look for", key):
            try:
                return int(self._client.call("head_object", Key=path)["ContentLength"])
            except FileNotFoundError:
                # The answer to a HEAD does not say whether the key or the bucket is absent.
                self._client.call("list_objects_v2", Prefix=_folder(path), MaxKeys=1)
                return None

    def delete(self, key: str) -> None:
        path = self._path(key)
        with self._explaining("delete", key):
            if path.endswith(PARTIAL):
                for found in self._uploads(_folder(path)):
                    if found["Key"] == (whole := path.removesuffix(PARTIAL)):
                        self._remove("abort_multipart_upload", whole, UploadId=found["UploadId"])
            self._remove("delete_object", path)

    def keys(self, prefix: str) -> Iterator[str]:
        path = self._prefix + check_prefix(prefix)
        markers = {"ContinuationToken": "NextContinuationToken"}
        with self._explaining("list", prefix):
            for page in self._client.pages("list_objects_v2", markers, Prefix=path):
                for found in page.get("Contents", ()):
                    if not found["Key"].endswith("/"):  # A web console makes such keys for folders.
                        yield found["Key"].removeprefix(self._prefix)
            for unfinished in {found["Key"] for found in self._uploads(path)}:
                yield unfinished.removeprefix(self._prefix) + PARTIAL

    def keys_with_old_versions(self, prefix: str) -> Iterator[str]:
        path = self._prefix + check_prefix(prefix)
        markers = {"KeyMarker": "NextKeyMarker", "VersionIdMarker": "NextVersionIdMarker"}
        with self._explaining("list the versions under", prefix):
            if self._client.is_directory_bucket:  # It has no versions, and refuses the question.
                return
            try:
                for page in self._client.pages("list_object_versions", markers, Prefix=path):
                    for found in page.get("Versions", ()):
                        if not found["IsLatest"]:
                            yield found["Key"].removeprefix(self._prefix)
            except OSError as error:
                if error_code(error) != "NotImplemented":
                    raise

    def url(
        self,
        key: str,
        *,
        expires: timedelta,
        filename: str | None = None,
        content_type: str | None = None,
        inline: bool = False,
    ) -> str:
        """Return a signed URL, which lasts 7 days at most.

        Raises:
            InvalidOptionError: If `expires` is longer than that, or not positive.
            StorageError: If the URL would not work: with SSE-C, or in a directory bucket.
        """
        path, seconds = self._path(key), _seconds(expires)
        headers = {}
        if filename is not None:
            headers["ResponseContentDisposition"] = content_disposition(filename, inline=inline)
        if content_type:
            headers["ResponseContentType"] = content_type
        with self._explaining("sign a URL for", key):
            if reason := self._signer.why_no_urls():
                raise StorageError(
                    f"{self!r} has no URLs, as {reason}. Read the content and serve it yourself."
                )
            return self._signer.sign("get_object", path, seconds, **headers)

    def _sign_upload(self, key: str, size: int, expires: timedelta) -> tuple[str, dict[str, str]]:
        path, seconds = self._path(key), _seconds(expires)
        with self._explaining("sign an upload of", key):
            if reason := self._signer.why_no_urls():
                raise ConfigurationError(
                    f"{self!r} cannot sign URLs for direct uploads, as {reason}. Take the file in "
                    "a form instead."
                )
            return self._signer.sign_upload(path, size, seconds)

    def _copy(self, source: str, key: str, content_type: str) -> None:
        with self._explaining("copy an upload to", key):
            self._client.copy(self._path(source), self._path(key), content_type)

    @property
    def _signer(self) -> S3Client:
        """A client that only signs, and so never connects to the address that browsers use."""
        if self._signing is None:
            return self._client
        endpoint, signers = self._signing
        nested = {**(self._options.get("client_kwargs") or {})}
        nested.pop("endpoint_url", None)
        own = {"endpoint_url": endpoint, "client_kwargs": nested, "cache_regions": False}
        return signers.get(lambda: S3Client(self._bucket, self._options | own, has_mirror=False))

    @property
    def _client(self) -> S3Client:
        mirrored = len(self._with_mirror) > 1
        return self._clients.get(lambda: S3Client(self._bucket, self._options, has_mirror=mirrored))

    def _open_mirror(self, mirror: StorageLocation) -> Storage:
        if isinstance(mirror, str) and scheme_of(mirror) in S3_SCHEMES:
            return S3Storage(mirror, **self._options)
        return super()._open_mirror(mirror)

    def _path(self, key: str) -> str:
        return self._prefix + check_key(key)

    def _download(
        self, key: str, start: int, end: int, take: Callable[[int, bytes], object]
    ) -> int:
        path = self._path(key)
        with self._explaining("read", key):
            try:
                return self._client.download(path, start, end, take)
            except FileNotFoundError as error:
                if error_code(error) == "NoSuchKey":
                    raise self._missing(key) from error
                raise

    def _remove(self, method: str, path: str, **parameters: str) -> None:
        try:
            self._client.call(method, Key=path, **parameters)
        except OSError as error:
            if error_code(error) not in ("NoSuchKey", "NoSuchUpload"):
                raise

    def _uploads(self, prefix: str) -> Iterator[dict[str, Any]]:
        """Yield the multipart uploads that are neither complete nor aborted."""
        markers = {"KeyMarker": "NextKeyMarker", "UploadIdMarker": "NextUploadIdMarker"}
        try:
            for page in self._client.pages("list_multipart_uploads", markers, Prefix=prefix):
                # MinIO takes a prefix for a whole key, but lists all uploads if it is given none.
                if prefix and "MinIO" in page["ResponseMetadata"]["HTTPHeaders"].get("server", ""):
                    yield from (it for it in self._uploads("") if it["Key"].startswith(prefix))
                    return
                yield from page.get("Uploads", ())
        except OSError as error:
            # Many policies leave this permission out. The uploads then wait for a lifecycle rule.
            if error_code(error) not in ("AccessDenied", "NotImplemented"):
                raise

    def _describe(self, error: Exception) -> str:
        reason, code = super()._describe(error), error_code(error)
        return f"{reason} ({code})" if code and code not in reason else reason

    def _hint(self, error: Exception) -> str:
        kinds = [cls.__name__ for cls in type(error).__mro__]
        for pattern, hint in _HINTS.items():
            if re.search(pattern, f"{kinds[0]} {self._describe(error)}"):
                return hint
        if isinstance(error, PermissionError):
            return _NO_PERMISSION
        return _UNREACHABLE if {"ConnectionError", "HTTPClientError"} & {*kinds} else ""


def _split(url: str) -> tuple[str, str]:
    """Return the bucket, and the prefix with its closing slash."""
    bucket, *folders = url.partition("://")[2].split("/")
    if scheme_of(url) not in S3_SCHEMES or not re.fullmatch(r"[A-Za-z0-9._-]{1,255}", bucket):
        raise InvalidOptionError(
            f"{without_credentials(url)!r:.80} must have the form 's3://bucket/prefix', with no "
            "credentials or host in it. Pass those as key=, secret= and endpoint_url=."
        )
    if re.search(r"\?[^/]*=", url):
        raise InvalidOptionError(
            f"{without_credentials(url)!r:.80} takes no query. Pass options as keywords, such as "
            'client_kwargs={"region_name": ...}, or set the AWS variables.'
        )
    if {".", ".."} & {*folders}:
        raise InvalidOptionError(f"S3 does not resolve the dots in {url!r}. Write the prefix out.")
    return bucket, "".join(f"{folder}/" for folder in folders if folder)


def _folder(path: str) -> str:
    """Return a prefix of the path that ends in a slash, as a directory bucket takes no other."""
    return path[: path.rfind("/") + 1]


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    check_fixed(options, _FIXED)
    if unknown := sorted(options.keys() - _OPTIONS - _FIXED.keys()):
        raise InvalidOptionError(
            f"S3Storage has no option {', '.join(unknown)}. It takes those of s3fs, such as key=, "
            'secret=, profile=, endpoint_url= and client_kwargs={"region_name": ...}.'
        )
    for name, value in options.items():
        if name.endswith("_kwargs") and not isinstance(value, dict | None):
            raise InvalidOptionError(f"{name} must be a dict, not a {type(value).__name__}.")
    for name, least in (("max_concurrency", 1), ("default_block_size", 5 * MIB)):
        if (value := options.get(name)) is not None and (type(value) is not int or value < least):
            raise InvalidOptionError(f"{name} must be an int of at least {least}, not {value!r}.")
    if (endpoint := _endpoint(options)) is not None:
        _check_endpoint("endpoint_url", endpoint)
    return options


def _check_endpoint(option: str, endpoint: object) -> None:
    if scheme_of(str(endpoint)) not in ("http", "https"):
        raise InvalidOptionError(f"{option} must be a str that starts with https:// or http://.")


def _seconds(expires: timedelta) -> int:
    seconds = seconds_of(expires)
    if expires > MAX_EXPIRES:
        raise InvalidOptionError(
            f"A signed S3 URL lasts at most 7 days, not {expires}. Make one when it is needed."
        )
    return seconds


def _endpoint(options: Mapping[str, Any]) -> str | None:
    nested = options.get("client_kwargs") or {}
    endpoint: str | None = options.get("endpoint_url") or nested.get("endpoint_url")
    return endpoint
