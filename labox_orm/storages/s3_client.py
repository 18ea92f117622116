"""The requests of one process to one bucket, made through s3fs on its event loop.

An upload takes bounded memory, and either completes or leaves nothing. An object of one part takes
one request. A larger one is a multipart upload: the caller's thread cuts and checksums the parts,
while up to `BYTES_IN_FLIGHT` of them are sent on the loop. On any error the upload waits for the
parts under way, and is then aborted.
"""

from __future__ import annotations

import asyncio
import base64
import os
import zlib
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from labox_orm.core import IO_THREADS, UNKNOWN_MEDIA_TYPE, Buffer, InvalidOptionError, needs_extra
from labox_orm.storages.base import NO_CACHES
from labox_orm.storages.s3_sharing import shared

T = TypeVar("T")

MIB = 1024 * 1024
MAX_PARTS = 10_000
PART_SIZE = 8 * MIB
STREAM_PART_SIZE = 16 * MIB
"""For an unknown length, which this and `MAX_PARTS` limit to 156 GiB."""
BYTES_IN_FLIGHT = 48 * MIB

_SMALL_CHUNK = 16 * 1024
_SEND_SIZE = 256 * 1024

_CONFIG: dict[str, Any] = {
    "max_pool_connections": 2 * IO_THREADS,
    "response_checksum_validation": "when_required",  # The store checks its own hash.
}
# Signing the payload would hash it once more, on the one thread that all requests share.
_S3_CONFIG = {"payload_signing_enabled": False}
_ASK_FIRST_SIZE = 4 * MIB
_RECEIVE_SIZE = MIB
_UPLOAD_HEADERS = {
    "ContentType": "Content-Type",
    "RequestPayer": "x-amz-request-payer",
    "ServerSideEncryption": "x-amz-server-side-encryption",
    "SSEKMSKeyId": "x-amz-server-side-encryption-aws-kms-key-id",
}


class S3Client:
    def __init__(self, bucket: str, options: Mapping[str, Any], *, has_mirror: bool) -> None:
        with needs_extra("s3"):
            from fsspec.config import apply_config
            from s3fs import S3FileSystem

        self.is_directory_bucket = bucket.endswith("--x-s3")
        # Otherwise URLs get version 2. A directory bucket has a signature of its own.
        signature: dict[str, Any] = (
            {} if self.is_directory_bucket else {"signature_version": "s3v4"}
        )
        config = _CONFIG | signature | (options.get("config_kwargs") or {})
        config["s3"] = _S3_CONFIG | (config.get("s3") or {})
        given = {name: value for name, value in options.items() if value is not None}
        self._bucket = bucket
        settings = apply_config(S3FileSystem, given | NO_CACHES | {"config_kwargs": config})
        # A frozen storage must not take up the connections of its mirror.
        self._fs = shared(_connect, settings, group=has_mirror)
        self.part_size: int | None = options.get("default_block_size")
        self.parts_in_flight: int | None = options.get("max_concurrency")
        meta = self._fs.s3.meta
        _check_parameters(self._fs.s3_additional_kwargs, meta.service_model)
        attempts = meta.config.retries.get("total_max_attempts")
        self._attempts: int = attempts or self._fs.retries
        if attempts:  # s3fs would make botocore's attempts five times over.
            self._fs.retries = 1
        # With all its retries, a read would wait minutes for a frozen server, not using the mirror.
        timeouts = meta.config.connect_timeout, meta.config.read_timeout
        self._patience = sum(timeouts) if has_mirror and all(timeouts) else None
        chosen = self._fs.s3_additional_kwargs.get("ChecksumAlgorithm")
        self.computes_crc32 = (
            not chosen and meta.config.request_checksum_calculation != "when_required"
        )
        self.checksum: str | None = "CRC32" if self.computes_crc32 else chosen

    def start(self, method: str, **parameters: Any) -> Future[dict[str, Any]]:
        return asyncio.run_coroutine_threadsafe(self._call(method, **parameters), self._fs.loop)

    def call(self, method: str, **parameters: Any) -> Any:
        return self._run(self._call(method, **parameters))

    def pages(self, method: str, markers: Mapping[str, str], **parameters: Any) -> Iterator[Any]:
        """Yield the pages of a listing. `markers` maps a parameter to a field of each page."""
        while True:
            page = self.call(method, **parameters)
            yield page
            if not page.get("IsTruncated"):
                return
            # A directory bucket gives only the first marker.
            if not (
                found := {it: page[source] for it, source in markers.items() if source in page}
            ):
                raise OSError("the server cut a listing short, and did not say where it goes on")
            parameters |= found

    def download(self, key: str, start: int, end: int, take: Callable[[int, bytes], object]) -> int:
        """Pass on each piece of a range, with its offset in the range, and return their length."""
        return self._run(self._download(key, start, end, take))

    def why_no_urls(self) -> str | None:
        if "SSECustomerKey" in self._fs.s3_additional_kwargs:
            return "a request would need the SSECustomerKey in its headers"
        return "those of a directory bucket expire in minutes" if self.is_directory_bucket else None

    def sign(self, method: str, key: str, seconds: int, **parameters: object) -> str:
        async def sign() -> str:
            await self._fs.set_session()
            client = await self._fs.get_s3(self._bucket)
            request = {"Bucket": self._bucket, "Key": key, **self._fs.req_kw, **parameters}
            return str(await client.generate_presigned_url(method, request, seconds))

        return self._run(sign())

    def sign_upload(self, key: str, size: int, seconds: int) -> tuple[str, dict[str, str]]:
        """The server refuses another length or type, so nothing unchecked is served as a page."""
        # A bucket's policy may demand encryption. An ACL, a lock or a class is for the copy alone.
        given = self._fs.s3_additional_kwargs | self._fs.req_kw
        signed = {it: given[it] for it in _UPLOAD_HEADERS.keys() & given.keys()}
        signed["ContentType"] = UNKNOWN_MEDIA_TYPE
        url = self.sign("put_object", key, seconds, ContentLength=size, **signed)
        return url, {_UPLOAD_HEADERS[name]: value for name, value in signed.items()}

    def copy(self, source: str, key: str, content_type: str) -> None:
        directives = {"MetadataDirective": "REPLACE"}
        if "Tagging" in self._fs.s3_additional_kwargs:
            directives["TaggingDirective"] = "REPLACE"
        origin = {"Bucket": self._bucket, "Key": source}
        self.call("copy_object", Key=key, CopySource=origin, ContentType=content_type, **directives)

    def _run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._fs.loop)
        try:
            return future.result()
        finally:
            future.cancel()  # This stops the request if the wait was interrupted.

    async def _call(self, method: str, **parameters: Any) -> Any:
        # s3fs 2025.9 does not add `requester_pays` itself.
        return await self._fs._call_s3(method, self._fs.req_kw, Bucket=self._bucket, **parameters)

    async def _download(
        self, key: str, start: int, end: int, take: Callable[[int, bytes], object]
    ) -> int:
        from botocore.exceptions import IncompleteReadError
        from s3fs.core import S3_RETRYABLE_ERRORS

        position, tries = start, 0
        while position < end:
            try:
                async with asyncio.timeout(self._patience) as limit:
                    response = await self._call(
                        "get_object", Key=key, Range=f"bytes={position}-{end - 1}"
                    )
            except OSError as error:
                if limit.expired():
                    raise TimeoutError(f"there was no answer in {self._patience} seconds") from None
                if error_code(error) != "InvalidRange":
                    raise
                break
            body = response["Body"]
            try:
                if "ContentRange" not in response and response["ContentLength"] and position:
                    raise OSError("the server ignored the range that was asked for")
                while piece := (await body.read(_RECEIVE_SIZE))[: end - position]:
                    take(position - start, piece)
                    position += len(piece)
                break
            except (*S3_RETRYABLE_ERRORS, IncompleteReadError):
                # s3fs retries a request, but not a response that breaks off.
                if (tries := tries + 1) == self._attempts:
                    raise
            finally:
                body.close()
        return position - start


def error_code(error: BaseException) -> str | None:
    """Return the code in the server's answer, which s3fs keeps as the cause of its own error."""
    response = getattr(error.__cause__, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _connect(settings: dict[str, Any]) -> Any:
    from s3fs import S3FileSystem

    fs = S3FileSystem(**settings)
    fs.s3.meta.events.register_last("before-call.s3", _send_small_bodies_at_once)
    return fs


def _check_parameters(parameters: Mapping[str, object], model: Any) -> None:
    """Refuse what s3fs would drop from a request, and what would change a request's meaning."""
    small, large = (
        model.operation_model(name).input_shape.members.keys()
        for name in ("PutObject", "CreateMultipartUpload")
    )
    usable = (small & large) - {"Bucket", "Key", "ContentType"}
    usable |= {"BypassGovernanceRetention", "ChecksumMode", "ChecksumType"}
    if unusable := sorted(parameters.keys() - usable):
        raise InvalidOptionError(
            f"s3_additional_kwargs cannot have {', '.join(unusable)}. It takes "
            f"{', '.join(sorted(usable))}."
        )


def _send_small_bodies_at_once(params: dict[str, Any], **_: object) -> None:
    """Save the round trip in which botocore asks whether it may send a body."""
    if "Expect" in params["headers"] and len(params["body"]) <= _ASK_FIRST_SIZE:
        del params["headers"]["Expect"]


class RequestBody:
    """A request's body that refers to the caller's chunks instead of copying them.

    To botocore it is a file. To aiohttp it is an async iterable, as it would read a file in small
    pieces on yet another thread.
    """

    def __init__(self) -> None:
        self._pieces: list[bytearray | memoryview] = []
        self._size = self._position = 0

    def __len__(self) -> int:
        return self._size

    async def __aiter__(self) -> AsyncIterator[memoryview]:
        for piece in self._pieces:
            for start in range(0, len(piece), _SEND_SIZE):
                yield memoryview(piece)[start : start + _SEND_SIZE]

    def add(self, chunk: memoryview) -> None:
        self._size += len(chunk)
        if len(chunk) >= _SMALL_CHUNK:
            self._pieces.append(chunk)
        elif self._pieces and isinstance(last := self._pieces[-1], bytearray) and len(last) < MIB:
            last += chunk
        else:
            self._pieces.append(bytearray(chunk))

    def release(self) -> None:
        """Free the chunks now: a finished request is a cycle, which Python frees only later."""
        self._pieces = []

    def crc32(self) -> str:
        crc = 0
        for piece in self._pieces:
            crc = zlib.crc32(piece, crc)
        return base64.b64encode(crc.to_bytes(4)).decode()

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = (0, self._position, self._size)[whence] + offset
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        start = self._position
        end = self._size if size is None or size < 0 else start + size
        found = []
        for piece in self._pieces:
            found.append(piece[max(start, 0) : max(end, 0)])
            start, end = start - len(piece), end - len(piece)
        data = b"".join(found)
        self._position += len(data)
        return data


def part_size_for(size: int | None, wanted: int | None = None) -> int:
    if size is None:
        return wanted or STREAM_PART_SIZE
    return max(wanted or PART_SIZE, -(-size // (MAX_PARTS * MIB)) * MIB)


def upload(
    client: S3Client, key: str, chunks: Iterable[Buffer], size: int | None, content_type: str
) -> None:
    part_size = part_size_for(size, client.part_size)
    in_flight = client.parts_in_flight or max(BYTES_IN_FLIGHT // part_size, 2)
    parts = _cut(chunks, part_size)
    body, last = next(parts)
    if last:
        try:
            client.call("put_object", Key=key, ContentType=content_type, **_payload(client, body))
        finally:
            body.release()
        return

    # The checksums of the parts must be of the kind that the upload was begun with.
    declared = {"ChecksumAlgorithm": client.checksum} if client.checksum else {}
    created = client.call("create_multipart_upload", Key=key, ContentType=content_type, **declared)
    target = {"Key": key, "UploadId": created["UploadId"]}
    running: dict[Future[dict[str, Any]], tuple[int, dict[str, Any]]] = {}
    finished: dict[int, dict[str, Any]] = {}

    def finish_until(left: int) -> None:
        while len(running) > left:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                number, sent = running.pop(future)
                sent["Body"].release()
                finished[number] = _receipt(number, future.result() | sent, client.checksum)

    try:
        for number in range(1, MAX_PARTS + 1):
            payload = _payload(client, body)
            finish_until(in_flight - 1)
            future = client.start("upload_part", PartNumber=number, **target, **payload)
            running[future] = number, payload
            if last:
                break
            body, last = next(parts)
        else:
            raise OSError(
                f"a stream of unknown length can have at most {MAX_PARTS * part_size // MIB} MiB "
                "on S3. Raise default_block_size, or store it as a file"
            )
        finish_until(0)
        listed = {"Parts": [finished[number] for number in sorted(finished)]}
        client.call("complete_multipart_upload", MultipartUpload=listed, **target)
    except BaseException:
        try:
            wait(running)  # S3 would keep a part that arrives after the abort.
        finally:
            with suppress(Exception):  # If this fails, `keys` lists the upload for `collect`.
                client.call("abort_multipart_upload", **target)
        raise


def _cut(chunks: Iterable[Buffer], part_size: int) -> Iterator[tuple[RequestBody, bool]]:
    """Yield parts of equal size, each with whether it is the last, which may be shorter."""
    body = RequestBody()
    for chunk in chunks:
        rest = memoryview(chunk)
        while rest:
            if len(body) == part_size:
                yield body, False
                body = RequestBody()
            room = part_size - len(body)
            body.add(rest[:room])
            rest = rest[room:]
    yield body, True


def _payload(client: S3Client, body: RequestBody) -> dict[str, Any]:
    # botocore would compute the checksum on the one thread that all requests share.
    checksum = {"ChecksumCRC32": body.crc32()} if client.computes_crc32 else {}
    return {"Body": body, **checksum}


def _receipt(number: int, part: dict[str, Any], checksum: str | None) -> dict[str, Any]:
    """Describe a part for the last request, with its checksum if the upload was begun with one."""
    names = ("ETag", f"Checksum{checksum}")
    return {"PartNumber": number} | {name: part[name] for name in names if name in part}
