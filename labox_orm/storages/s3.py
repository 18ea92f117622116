"""A storage in an S3 bucket."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import timedelta
from typing import Any

from labox_orm.core import Buffer, InvalidOptionError, Storage, StorageLocation, WatchedChunks
from labox_orm.storages.base import PARTIAL, BuiltinStorage, PerProcess, check_key, check_prefix
from labox_orm.storages.locations import (
    S3_SCHEMES,
    content_disposition,
    scheme_of,
    seconds_of,
    secrets_in,
    text_of,
    without_credentials,
)
from labox_orm.storages.s3_client import S3Client, error_code, upload

MAX_EXPIRES = timedelta(days=7)

# s3fs takes any keyword, and fails on a wrong one only at its first request.
_OPTIONS = {
    *("anon", "key", "secret", "token", "username", "password", "profile", "session"),
    *("endpoint_url", "use_ssl", "cache_regions", "requester_pays", "version_aware"),
    *("client_kwargs", "config_kwargs", "s3_additional_kwargs", "max_concurrency"),
    *("default_block_size", "default_cache_type", "default_fill_cache", "fixed_upload_size"),
    *("use_listings_cache", "listings_expiry_time", "max_paths", "local_expiry_check"),
    "skip_instance_cache",
}

_CREDENTIALS = "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or pass key= and secret=."
_HINTS = {
    "NoSuchBucket": "Create the bucket, or correct its name or the endpoint.",
    "NoCredentialsError": _CREDENTIALS,
    "PartialCredentialsError": _CREDENTIALS,
    "InvalidAccessKeyId": f"The server does not know this key. {_CREDENTIALS}",
    "SignatureDoesNotMatch": f"The secret does not fit the key. {_CREDENTIALS}",
    "ExpiredToken": "Renew the credentials.",
    "RequestTimeTooSkewed": "Set this machine's clock.",
}
_NO_PERMISSION = (
    "Check that the credentials have permission for s3:GetObject, s3:PutObject, s3:DeleteObject, "
    "s3:AbortMultipartUpload and s3:ListBucket."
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
        **s3fs_options: Those of `s3fs.S3FileSystem`, such as `endpoint_url`, `key` and `secret`.

    Raises:
        InvalidOptionError: If the URL is malformed, or an option is unknown.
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

    def __init__(
        self,
        url: str,
        *,
        name: str | None = None,
        pack_threshold: int | None = None,
        mirror: StorageLocation | None = None,
        **s3fs_options: Any,
    ) -> None:
        self._bucket, self._prefix = _split(text_of(url))
        self._options = _checked(s3fs_options)
        self._secrets = secrets_in(s3fs_options)
        self._clients: PerProcess[S3Client] = PerProcess()
        super().__init__(name=name, pack_threshold=pack_threshold, mirror=mirror)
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
                self._client.call("list_objects_v2", Prefix=path, MaxKeys=1)
                return None

    def delete(self, key: str) -> None:
        path = self._path(key)
        with self._explaining("delete", key):
            if path.endswith(PARTIAL):
                for found in self._uploads(whole := path.removesuffix(PARTIAL)):
                    if found["Key"] == whole:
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
    ) -> str:
        """Return a signed URL, which lasts 7 days at most.

        Raises:
            InvalidOptionError: If `expires` is longer than that, or not positive.
        """
        path, seconds = self._path(key), seconds_of(expires)
        if expires > MAX_EXPIRES:
            raise InvalidOptionError(
                f"A signed S3 URL lasts at most 7 days, not {expires}. Make one when it is needed."
            )
        headers = {}
        if filename:
            headers["ResponseContentDisposition"] = content_disposition(filename)
        if content_type:
            headers["ResponseContentType"] = content_type
        with self._explaining("sign a URL for", key):
            return self._client.sign(path, seconds, **headers)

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
        if hint := _HINTS.get(error_code(error) or kinds[0]):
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


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    if unknown := sorted(options.keys() - _OPTIONS):
        raise InvalidOptionError(
            f"S3Storage has no option {', '.join(unknown)}. It takes those of s3fs, such as key=, "
            'secret=, profile=, endpoint_url= and client_kwargs={"region_name": ...}.'
        )
    for name, value in options.items():
        if name.endswith("_kwargs") and not isinstance(value, dict | None):
            raise InvalidOptionError(f"{name} must be a dict, not a {type(value).__name__}.")
    endpoint = _endpoint(options)
    if endpoint is not None and scheme_of(str(endpoint)) not in ("http", "https"):
        raise InvalidOptionError("endpoint_url must be a str that starts with https:// or http://.")
    return options


def _endpoint(options: Mapping[str, Any]) -> str | None:
    nested = options.get("client_kwargs") or {}
    endpoint: str | None = options.get("endpoint_url") or nested.get("endpoint_url")
    return endpoint
