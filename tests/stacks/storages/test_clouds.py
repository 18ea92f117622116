"""What is particular to Azure, Cloud Storage and MinIO."""

import os
import uuid
from datetime import UTC, datetime, timedelta
from urllib.parse import parse_qsl, urlsplit
from urllib.request import urlopen

import pytest
from azure.storage.blob import generate_container_sas
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

import labox_orm
from labox_orm import InvalidOptionError, MissingContentError, StorageError
from labox_orm.builtin import FsspecStorage
from labox_orm.store import collect, verify
from tests.fixtures.app import Base, Run, add, stored
from tests.fixtures.databases import only_on
from tests.fixtures.s3 import PASSWORD, client_for
from tests.stacks.storages.places import (
    ACCOUNTS,
    AZURE_KEY,
    azure_container,
    every_call_fails,
)
from tests.storages.common import KEY, MIB, PREFIX, put

HOUR = timedelta(hours=1)


def on(*servers):
    return pytest.mark.parametrize("place", servers, indirect=True)


@only_on("sqlite")
def test_a_container_of_the_same_name_in_another_account_is_a_mirror(azurite_endpoint, engine):
    url = f"az://labox/{uuid.uuid4().hex}"
    first, second = (azure_container(azurite_endpoint, it) for it in ACCOUNTS)
    mirror = FsspecStorage(url, connection_string=second)
    storage = labox_orm.configure(url, connection_string=first, mirror=mirror).default_storage
    Base.metadata.create_all(engine)
    add(engine, Run(id=1, raw=b"north"))
    [key] = storage.keys("")
    storage.delete(key)
    assert [it.location for it in verify(engine).problems] == [f"{url} on {azurite_endpoint}/north"]
    with pytest.warns(labox_orm.LaboxWarning, match="read from its mirror"):
        assert stored(engine, Run.raw) == b"north"


def test_an_account_that_the_environment_would_override_is_refused(azurite_endpoint, monkeypatch):
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", azure_container(azurite_endpoint))
    with pytest.raises(InvalidOptionError, match="'south' would be ignored for 'north'"):
        put(FsspecStorage("az://labox/x", account_name="south"), b"x")


def with_sas(endpoint, container, permission="racwdl"):
    expiry = datetime.now(UTC) + HOUR
    sas = generate_container_sas(
        "north", container, account_key=AZURE_KEY, permission=permission, expiry=expiry
    )
    text = f"BlobEndpoint={endpoint}/north;SharedAccessSignature={sas}"
    return FsspecStorage(f"az://{container}/app", connection_string=text)


@pytest.mark.filterwarnings("ignore:Failed to fetch container properties")
def test_with_the_sas_of_a_container_an_absent_object_is_missing(azurite_endpoint):
    azure_container(azurite_endpoint, container=(container := uuid.uuid4().hex))
    storage = with_sas(azurite_endpoint, container)
    for neighbour in ("one", "two"):  # The container is empty at first.
        assert (storage.size(KEY), list(storage.keys(PREFIX))) == (None, [])
        storage.delete(KEY)
        with pytest.raises(MissingContentError):
            storage.read(KEY, 0, 1)
        put(storage, b"north", key=neighbour)
    assert storage.read("two", 1, 3) == b"or"
    with pytest.raises(StorageError, match="To sign a URL.*account_key"):
        storage.url("two", expires=HOUR)
    with pytest.raises(StorageError, match="Could not delete"):
        with_sas(azurite_endpoint, container, "rl").delete("two")


def test_with_the_sas_of_a_missing_container_no_object_is_absent(azurite_endpoint):
    every_call_fails(with_sas(azurite_endpoint, "mistyped"), "(?i)bucket|container")


@on("azurite", "gcs")
def test_a_misspelt_option_is_refused(place):
    with pytest.raises(InvalidOptionError, match="no option time_out"):
        put(place.open(time_out=5), b"x")


@on("gcs")
def test_cloud_storage_signs_with_the_key_of_a_service_account(place, gcs_endpoint):
    put(anonymous := place.open(), b"north", content_type="text/csv")
    with pytest.raises(StorageError, match="To sign a URL.*token="):
        anonymous.url(KEY, expires=HOUR)

    key = rsa.generate_private_key(65537, 2048).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    account = {"client_email": "ann@lab.invalid", "private_key": key.decode()}
    storage = place.open(token=account | {"token_uri": f"{gcs_endpoint}/token"}, project="lab")
    url = storage.url(KEY, expires=HOUR, filename="a b.csv")
    assert url.startswith(f"{gcs_endpoint}/labox/")
    query = dict(parse_qsl(urlsplit(url).query))
    assert query["GoogleAccessId"] == "ann@lab.invalid"
    assert query["response-content-disposition"] == 'attachment; filename="a b.csv"'
    with urlopen(url) as response:  # The emulator does not check the signature.
        assert (response.read(), response.headers["Content-Type"]) == (b"north", "text/csv")


@on("minio")
@only_on("sqlite")
def test_an_upload_that_was_abandoned_on_minio_is_collected(place, minio_endpoint, engine):
    storage, client = place.open(), client_for(minio_endpoint, PASSWORD)
    Base.metadata.create_all(engine)
    add(engine, Run(id=1, raw=b"north"))
    [key] = storage.keys("")
    other = key[:36] + "0" * 12 + key[48:]
    root = place.url.removeprefix("s3://labox/")
    for prefix in (root, f"{root}2"):
        client.create_multipart_upload(Bucket="labox", Key=f"{prefix}/{other}")
    assert sorted(storage.keys("")) == [f"{other}.partial", key]
    assert collect(engine, grace=timedelta(0)).orphans_removed == 1
    left = [it["Key"] for it in client.list_multipart_uploads(Bucket="labox")["Uploads"]]
    assert [it for it in left if it.startswith(root)] == [f"{root}2/{other}"]


@on("minio")
@pytest.mark.parametrize(
    "options",
    [
        {"s3_additional_kwargs": {"ChecksumAlgorithm": "SHA256"}},
        {"config_kwargs": {"request_checksum_calculation": "when_required"}},
    ],
    ids=["another checksum", "none"],
)
def test_parts_are_taken_with_the_checksum_that_the_user_chose(place, options):
    put(storage := place.open(default_block_size=5 * MIB, **options), data := os.urandom(6 * MIB))
    assert storage.read(KEY, 0, 7 * MIB) == data
