"""What is sent to S3, against the API reference that botocore has, since AWS cannot be asked."""

import os
from datetime import timedelta

import pytest
import s3fs
from botocore.validate import validate_parameters
from werkzeug.wrappers import Response

from labox_orm import InvalidOptionError, StorageError
from labox_orm.builtin import S3Storage
from tests.storages.common import KEY, MIB, PREFIX, failing, put, stream

HOUR = timedelta(hours=1)


@pytest.fixture
def calls(monkeypatch):
    """Each call's method and parameters, before s3fs drops those that S3 does not know."""
    made, call = [], s3fs.S3FileSystem._call_s3

    def note(self, method, *more, **parameters):
        made.append((method, parameters))
        return call(self, method, *more, **parameters)

    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", note)
    return made


def test_every_request_is_as_the_reference_says(s3_url, s3_client, s3_traffic, calls):
    storage = S3Storage(s3_url, requester_pays=True, default_block_size=5 * MIB, max_concurrency=1)
    put(storage, b"x", key="small")

    def is_alone(request):
        assert [it for it in s3_traffic if not it.status] == [request]

    s3_traffic.intercept = is_alone
    put(storage, data := os.urandom(5 * MIB + 1))
    s3_traffic.intercept = None
    assert [it.received for it in s3_traffic if "partNumber" in it.query] == [5 * MIB, 1]
    assert storage.read(KEY, 5 * MIB - 1, 6 * MIB) == data[-2:]
    with pytest.raises(EOFError):
        stream(storage, failing(EOFError(), data), key="broken")
    storage.delete(KEY)
    assert storage.size(KEY) is None
    assert [*storage.keys(""), *storage.keys_with_old_versions("")] == ["small"]

    names = s3_client.meta.method_to_api_mapping
    for method, parameters in calls:
        operation = s3_client.meta.service_model.operation_model(names[method])
        validate_parameters(parameters, operation.input_shape)
    assert len({method for method, _ in calls}) == 11
    assert {it.headers.get("x-amz-request-payer") for it in s3_traffic} == {"requester"}

    # The algorithm of each part must be the one that the upload was created with.
    [created], parts, [completed] = (
        [parameters for name, parameters in calls[:5] if name == method]
        for method in ("create_multipart_upload", "upload_part", "complete_multipart_upload")
    )
    assert created["ChecksumAlgorithm"] == "CRC32"
    assert [(it["PartNumber"], it["ChecksumCRC32"]) for it in parts] == [
        (it["PartNumber"], it["ChecksumCRC32"]) for it in completed["MultipartUpload"]["Parts"]
    ]


def test_a_parameter_that_would_be_dropped_or_do_harm_is_refused(s3_url, s3_traffic):
    parameters = {"ServerSideEncrytion": "AES256", "ContentType": "a/b", "Delimiter": "/"}
    storage = S3Storage(s3_url, s3_additional_kwargs=parameters | {"StorageClass": "STANDARD"})
    with pytest.raises(
        InvalidOptionError, match="have ContentType, Delimiter, ServerSideEncrytion"
    ):
        put(storage, b"x")
    assert s3_traffic.methods == []


def test_no_url_is_signed_for_an_object_that_needs_a_key_in_the_headers(s3_url):
    parameters = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "hunter" + "2" * 26}
    with pytest.raises(StorageError, match="no URLs.*SSECustomerKey") as raised:
        S3Storage(s3_url, s3_additional_kwargs=parameters).url(KEY, expires=HOUR)
    assert "hunter" not in str(raised.value)


def test_a_directory_bucket_is_asked_only_what_it_supports(s3_endpoint, s3_traffic):
    bucket = "lab--use1-az4--x-s3"
    fields = {"SessionToken": "s", "SecretAccessKey": "dummy", "AccessKeyId": "id"}
    fields["Expiration"] = "2999-01-01T00:00:00Z"
    session = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
    pages = {
        None: "<IsTruncated>true</IsTruncated><NextKeyMarker>next</NextKeyMarker>",
        "next": f"<Upload><Key>app/{KEY}</Key><UploadId>7</UploadId></Upload>",
    }

    def answer(request):
        query = request.query
        if "session" in query:
            return Response(f"<Result><Credentials>{session}</Credentials></Result>")
        if "x-amz-s3session-token" not in request.headers:
            return 403, "AccessDenied"
        if not query.get("prefix", "/").endswith("/") or {"versions", "upload-id-marker"} & {
            *query
        }:
            return 400, "InvalidRequest"
        if "uploads" in query:
            return Response(f"<Result>{pages[query.get('key-marker')]}</Result>")
        return (404, "NoSuchKey") if request.key else Response("<Result/>")

    s3_traffic.intercept = answer
    storage = S3Storage(f"s3://{bucket}/app", endpoint_url=s3_endpoint)
    assert storage.size(KEY) is None
    assert list(storage.keys(PREFIX)) == [f"{KEY}.partial"]
    assert list(storage.keys_with_old_versions(PREFIX)) == []
    storage.delete(f"{KEY}.partial")
    assert [it.query for it in s3_traffic if it.method == "DELETE"] == [{"uploadId": "7"}, {}]
    with pytest.raises(StorageError, match="no URLs.*directory bucket"):
        storage.url(KEY, expires=HOUR)
