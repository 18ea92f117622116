"""The requests of one process to one bucket, made through s3fs on its event loop."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

from labox_orm.core import IO_THREADS, needs_extra

T = TypeVar("T")

_CONFIG: dict[str, Any] = {
    "max_pool_connections": 2 * IO_THREADS,
    "signature_version": "s3v4",
    "response_checksum_validation": "when_required",  # The store checks its own hash.
}
# Signing the payload would hash it once more, on the one thread that all requests share.
_S3_CONFIG = {"payload_signing_enabled": False}
_ASK_FIRST_SIZE = 4 * 1024 * 1024
_RECEIVE_SIZE = 1024 * 1024


class S3Client:
    def __init__(self, bucket: str, options: Mapping[str, Any]) -> None:
        with needs_extra("s3"):
            import s3fs

        config = _CONFIG | (options.get("config_kwargs") or {})
        config["s3"] = _S3_CONFIG | (config.get("s3") or {})
        fixed = {"config_kwargs": config, "use_listings_cache": False, "skip_instance_cache": True}
        self._bucket = bucket
        self._fs = s3fs.S3FileSystem(**{**options, **fixed})
        meta = self._fs.s3.meta
        meta.events.register_last("before-call.s3", _send_small_bodies_at_once)
        self.sends_checksums: bool = (
            meta.config.request_checksum_calculation != "when_required"
            and "ChecksumAlgorithm" not in self._fs.s3_additional_kwargs
        )

    def start(self, method: str, **parameters: Any) -> Future[dict[str, Any]]:
        return asyncio.run_coroutine_threadsafe(self._call(method, **parameters), self._fs.loop)

    def call(self, method: str, **parameters: Any) -> dict[str, Any]:
        return self._run(self._call(method, **parameters))

    def pages(self, method: str, markers: Mapping[str, str], **parameters: Any) -> Iterator[Any]:
        """Yield the pages of a listing. `markers` maps a parameter to a field of each page."""
        while True:
            page = self.call(method, **parameters)
            yield page
            if not page.get("IsTruncated"):
                return
            parameters |= {marker: page[source] for marker, source in markers.items()}

    def download(self, key: str, start: int, end: int, take: Callable[[int, bytes], object]) -> int:
        """Pass on each piece of a range, with its offset in the range, and return their length."""
        return self._run(self._download(key, start, end, take))

    def sign(self, key: str, seconds: int, **parameters: str) -> str:
        async def sign() -> str:
            await self._fs.set_session()
            client = await self._fs.get_s3(self._bucket)
            request = {"Bucket": self._bucket, "Key": key, **self._fs.req_kw, **parameters}
            return str(await client.generate_presigned_url("get_object", request, seconds))

        return self._run(sign())

    def _run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        future = asyncio.run_coroutine_threadsafe(coroutine, self._fs.loop)
        try:
            return future.result()
        finally:
            future.cancel()  # This stops the request if the wait was interrupted.

    async def _call(self, method: str, **parameters: Any) -> dict[str, Any]:
        response: dict[str, Any] = await self._fs._call_s3(
            method, Bucket=self._bucket, **parameters
        )
        return response

    async def _download(
        self, key: str, start: int, end: int, take: Callable[[int, bytes], object]
    ) -> int:
        from botocore.exceptions import IncompleteReadError
        from s3fs.core import S3_RETRYABLE_ERRORS

        position, tries = start, 0
        while position < end:
            try:
                response = await self._call(
                    "get_object", Key=key, Range=f"bytes={position}-{end - 1}"
                )
            except OSError as error:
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
                if (tries := tries + 1) == self._fs.retries:
                    raise
            finally:
                body.close()
        return position - start


def error_code(error: BaseException) -> str | None:
    """Return the code in the server's answer, which s3fs keeps as the cause of its own error."""
    response = getattr(error.__cause__, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _send_small_bodies_at_once(params: dict[str, Any], **_: object) -> None:
    """Save the round trip in which botocore asks whether it may send a body."""
    if "Expect" in params["headers"] and len(params["body"]) <= _ASK_FIRST_SIZE:
        del params["headers"]["Expect"]
